"""Verdicts, windows, mismatches, plots and the page."""

import re
import sys
from base64 import b64decode
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from tests.helpers import cube
from xsynth.validation.summary import failures, summarise


def process(n_realizations, seed, n_years=40):
    """Another tool's ensemble, from a process of which the record is one more sample."""
    rng = np.random.default_rng(seed)
    shape = n_realizations, 12 * n_years
    shocks = 0.8 * rng.normal(size=(*shape, 1)) + 0.6 * rng.normal(size=(*shape, 3))
    flow = np.maximum(np.exp(0.5 * lfilter([0.7], [1, -0.7], shocks, axis=1)) - 0.5, 0)
    coords = {"time": pd.date_range("1950", periods=shape[1], freq="ME"), "site": ["a", "b", "c"]}
    return xr.Dataset({"q": (("realization", "time", "site"), flow, {"units": "m3 s-1"})}, coords)


@pytest.fixture(scope="module")
def sound():
    return process(300, 0)


@pytest.fixture(scope="module")
def record():
    return process(1, 1).isel(realization=0)


@pytest.fixture(scope="module")
def report(sound, record):
    return sound.synth.validate(record)


def failed(ensemble, record):
    summary = ensemble.synth.validate(record).summary()
    return {name for name, _ in summary.index[~summary["ok"]]}


def test_a_sound_ensemble_passes_as_often_as_chance_allows(sound, report):
    assert report.summary()["ok"].dtype == bool
    failures = [len(failed(sound, process(1, seed).isel(realization=0))) for seed in range(1, 61)]
    assert np.mean(failures) / len(report.summary()) < 0.02
    assert np.median(failures) == 0


def test_our_own_ensemble_passes(months):
    assert not failed(months.synth.ilich(n_realizations=50, seed=1), months)


def test_faults_are_flagged(sound, record):
    assert {"mean", "annual_mean", "rank_sum"} <= failed(sound * 1.4, record)
    assert {"std", "levene"} <= failed(sound + 1.5 * (sound - sound.mean()), record)
    order = np.random.default_rng(0).permutation(sound.sizes["time"])
    shuffled = failed(sound.isel(time=order).assign_coords(time=sound.time), record)
    assert {"lag1", "autocorrelation", "storage"} <= shuffled
    assert "mean" not in shuffled
    assert {"zero_share", "dry_spell"} <= failed(sound.clip(min=1e-6), record)
    apart = sound.copy(deep=True)
    apart.q[..., 0] = apart.q[::-1, :, 0].to_numpy()
    assert "cross_correlation" in failed(apart, record)


def test_the_error_of_a_known_bias(record):
    copies = (1.2 * record).expand_dims(realization=20)
    row = copies.synth.validate(record).summary().loc["mean", "q"]
    assert_allclose([row.error, row.bias, row.outside], [0.2, 0.2, 1], rtol=1e-5)


def test_long_realizations_are_cut_to_the_records_length(record, report):
    statistics = process(30, 2, n_years=210).synth.validate(record).statistics
    assert (statistics.sizes["window"], statistics.window_years) == (5, 40)
    for name in ("maximum", "storage"):
        assert_allclose(statistics[name].mean(), report.statistics[name].mean(), rtol=0.05)


def test_a_long_record_is_cut_to_the_realizations_length(record):
    statistics = process(50, 2, n_years=10).synth.validate(record).statistics
    expected = cube(record).reshape(4, 10, 12, 3).max(axis=1).mean(axis=0)
    assert_allclose(statistics["maximum_record"], expected.T)


def test_each_chunk_is_computed_once(sound, record, report):
    calls = []

    def count(block):
        calls.append(len(block))
        return block

    lazy = sound.q.chunk(realization=70).data.map_blocks(count, meta=np.empty((0, 0, 0)))
    statistics = sound.q.copy(data=lazy).synth.validate(record).statistics
    assert sorted(calls) == [20, 70, 70, 70, 70]
    xr.testing.assert_allclose(statistics, report.statistics)


def test_order_and_spelling_do_not_matter(sound, record, report):
    other = record.isel(site=[2, 0, 1]).transpose().rename(time="date")
    other.q.attrs["units"] = "m^3/s"
    pd.testing.assert_frame_equal(
        sound.transpose().synth.validate(other).summary(), report.summary()
    )


@pytest.mark.filterwarnings("ignore:left out")
def test_weeks_water_years_and_reading_options_carry_over(basin):
    options = {"freq": "weekly", "year_start_month": 10, "zero_threshold": {"flow": 0.3}}
    obs = basin.where(basin.site != "002")
    ens = obs.synth.kirsch(n_realizations=20, seed=1, aggregate={"rain": "mean"}, **options)
    summary = ens.synth.validate(obs).summary()
    assert summary.loc[["mean", "zero_share"], "ok"].all()


def test_another_tools_true_weeks(basin):
    weeks = basin.flow.resample(time="7D").mean()
    statistics = weeks.expand_dims(realization=20).synth.validate(weeks).statistics
    assert_allclose(statistics["mean"][0, 0], statistics["mean_record"], rtol=1e-5)


def test_options_change_the_result(sound, record, report):
    other = sound.synth.validate(record, drought_quantile=0.5, yields=[0.4]).statistics
    assert other["drought_duration"].mean() > report.statistics["drought_duration"].mean()
    assert other["yield"].values.tolist() == [0.4]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda e, r: (e, r.isel(site=[0, 1])), "Only in the ensemble: c"),
        (lambda e, r: (e.isel(site=[0, 1]), r), "Only in the record: c"),
        (lambda e, r: (e, r.drop_vars("site").rename(site="gauge")), "'gauge'"),
        (lambda e, r: (e, r.rename(q="flow")), "ensemble has 'q'.*'flow'"),
        (lambda e, r: (e, r.assign(rain=r.q)), "record has 'rain'"),
        (lambda e, r: (e, r.assign(q=r.q.assign_attrs(units="mm"))), "'mm' cannot be.*'m3 s-1'"),
        (lambda e, r: (e, r.where(r.site != "b")), "q at b has values in the ensemble but none"),
        (lambda e, r: (e.where(e.q < 3), r), "missing or infinite"),
        (lambda e, r: (e.expand_dims(climate=2), r), "'climate'"),
        (lambda e, r: (e.drop_isel(time=50), r), "breaks after 1954-02"),
        (lambda e, r: (e.isel(realization=[0]), r), "only 1 window"),
        (lambda e, r: (r, e), "no 'realization' dimension"),
    ],
)
def test_mismatches(sound, record, change, message):
    ensemble, obs = change(sound, record)
    with pytest.raises(ValueError, match=message):
        ensemble.synth.validate(obs)


def test_few_windows_get_a_warning(sound, record):
    with pytest.warns(UserWarning, match="only 5 windows"):
        sound.isel(realization=slice(5)).synth.validate(record)


def test_the_repr_is_short(sound, record):
    report = (sound * 3).synth.validate(record)
    assert repr(report).count("\n") == 1
    assert max(len(repr(report)), len(report._repr_html_())) < 400


@pytest.mark.parametrize(
    ("plot", "statistic", "label"),
    [
        ("seasonal", "mean", "m3 s-1"),
        ("duration_curve", "duration_curve", "m3 s-1"),
        ("autocorrelation", "autocorrelation", "autocorrelation"),
        ("storage_yield", "storage", "years of mean inflow"),
    ],
)
def test_plots_draw_the_record_on_the_axes_given(report, plot, statistic, label):
    figure, ax = plt.subplots()
    assert getattr(report.plot, plot)("b", ax=ax) is ax
    (line,) = [line for line in ax.lines if line.get_label() == "record"]
    assert_allclose(line.get_ydata(), report.statistics[f"{statistic}_record"][1])
    assert label in ax.get_ylabel()
    plt.close(figure)


def test_plots_make_their_own_axes(report):
    assert len(report.plot.traces().lines) == 4
    left, _ = report.plot.correlation()
    assert_allclose(left.images[0].get_array(), report.statistics["cross_correlation_record"])
    plt.close("all")


def test_the_page_leads_with_failures_and_keeps_names_as_text(sound, record, tmp_path):
    names = {"site": ['<script>alert("x")</script>', r"$\oops$", "{{ 7 * 7 }}"]}
    ens, obs = (x.assign_coords(names).rename(q="<b>q") for x in (sound * 1.5, record))
    ens.synth.validate(obs).to_html(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "<b>" not in page
    assert "&lt;script&gt;" in page
    assert "{{ 7 * 7 }}" in page
    assert page.index("the mean of each period is too high") < page.index("<table")
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}
    images = [ElementTree.fromstring(b64decode(x)) for x in re.findall('base64,([^"]+)', page)]
    assert r"$\oops$" in images[0].itertext()
    assert any("<b>q" in text for text in images[1].itertext())


def test_without_matplotlib(report, tmp_path, monkeypatch):
    for module in ("matplotlib.figure", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match="'matplotlib' extra"):
        report.plot.seasonal()
    report.to_html(tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text(encoding="utf-8").count("<img") == 1 + 3 * 6


def test_a_difference_too_small_to_matter_passes_and_failures_come_by_size():
    rng = np.random.default_rng(0)
    factors = {"annual_std": 1.03, "annual_mean": 1.03, "hurst": 1.1}
    statistics = xr.Dataset(coords={"series": ["q"], "variable": ("series", ["q"])})
    for name, factor in factors.items():
        windows = factor + 0.001 * rng.standard_normal((200, 1, 1))
        statistics[name] = ("realization", "window", "series"), windows
        statistics[f"{name}_record"] = "series", [1.0]
    summary = summarise(statistics)
    assert list(summary.outside) == [1, 1, 1]
    assert list(failures(summary).index.get_level_values(0)) == ["hurst", "annual_mean"]
