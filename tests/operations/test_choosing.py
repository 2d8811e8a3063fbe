"""Design droughts and representative realizations."""

import numpy as np
import pandas as pd
import pytest
import tables
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

from tests.helpers import generate
from xsynth.cli import main
from xsynth.kernels.statistics import extremes


def plain_troughs(rows, window):
    found = []
    for r, row in enumerate(np.asarray(rows)):
        means = [row[t : t + window].mean() for t in range(len(row) - window + 1)]
        reach = max(window - 1, 1)
        for t, mean in enumerate(means):
            if mean < min(means[max(t - reach, 0) : t], default=np.inf) and mean <= min(
                means[t : t + reach + 1]
            ):
                found.append((mean, r, t))
    return sorted(found)


@pytest.fixture(scope="module")
def ensemble(months):
    return generate(months, "ilich", n_realizations=100, n_years=20).compute()


@given(arrays(float, (2, 30), elements=st.integers(0, 3).map(float)), st.integers(1, 9))
def test_troughs_against_a_plain_loop(values, window):
    found = extremes.find_troughs(values, window).lowest(100)
    assert_allclose(np.transpose(found[:3]), plain_troughs(values, window))


def test_events_are_as_rare_as_asked_and_are_cut_from_the_ensemble(ensemble, basin):
    asked = {"return_period": 50, "window": 18, "n_events": 4, "series": "flow at 002"}
    events = ensemble.synth.design_droughts(**asked)
    xr.testing.assert_identical(
        ensemble.chunk(realization=3).synth.design_droughts(**asked), events
    )
    levels = np.array(plain_troughs(ensemble.flow.sel(site="002"), 18))[:, 0]
    for event in (events.isel(realization=r) for r in range(4)):
        means = event.flow.sel(site="002").rolling(time=18).mean()
        assert_allclose(means.min(), event.level)
        assert event.time[means.argmin("time") - 17] == event.drought_start >= event.time[24]
        assert_allclose(event.return_period, 2000 / (levels <= event.level.item() + 1e-9).sum())
        source = ensemble.sel(
            realization=event.source_realization, time=slice(event.source_start, None)
        )
        assert_allclose(source.rain[:72], event.rain)
    assert_allclose(events.return_period, 50, rtol=0.15)
    assert events.synth.disaggregate(basin, seed=1).return_period.equals(events.return_period)
    table = ensemble.synth.drought_levels(
        windows=[18], return_periods=[10, 50], series="flow at 002"
    )
    assert_allclose(table[0], levels[[199, 39]])


def test_each_scenario_has_its_own_events_and_the_region_weighs_series_alike(ensemble):
    factors = xr.DataArray([0.5, 1.5], {"climate": ["dry", "wet"]})
    events = ensemble.synth.rescale(mean=factors).synth.design_droughts(
        return_period=100, lead_in=0
    )
    assert events.flow.sizes == {"climate": 2, "realization": 5, "time": 36, "site": 3}
    shares = (
        (ensemble / ensemble.mean(["realization", "time"]))
        .to_dataarray()
        .mean(["variable", "site"])
    )
    levels = np.array(plain_troughs(shares, 12))[:, 0]
    assert_allclose(
        events.level / factors, levels[np.rint(2000 / events.return_period.data).astype(int) - 1]
    )


def test_what_cannot_be_told_is_said(ensemble, basin):
    with pytest.warns(UserWarning, match="too few to tell"):
        assert ensemble.synth.drought_levels(return_periods=5000).isnull().all()
    with pytest.raises(ValueError, match="and then disaggregate"):
        ensemble.synth.disaggregate(basin).synth.design_droughts(return_period=10)
    with pytest.raises(ValueError, match="generate longer realizations"):
        ensemble.synth.design_droughts(return_period=10, lead_in=18)
    with pytest.warns(UserWarning, match="no random sample"):
        ensemble.synth.representative(50).synth.drought_levels(return_periods=5)


def test_the_plot_has_the_records_own_droughts(ensemble, months):
    ax = ensemble.synth.plot_drought_levels(months, windows=[6], series="flow at 001")
    seen = np.array(plain_troughs([months.flow[:, 0]], 6))[:8, 0]
    assert_allclose(ax.lines[1].get_xydata(), np.transpose([41 / np.arange(1, 9), seen]))


def quantile_error(values, rows, weights=None):
    levels = np.linspace(0.025, 0.975, 39)
    few = np.quantile(values[rows], levels, weights=weights, method="inverted_cdf")
    return abs(few - np.quantile(values, levels)).mean() / values.std()


def test_a_few_match_far_better_than_random_ones(ensemble, months):
    few, rng = ensemble.synth.representative(10), np.random.default_rng(0)
    xr.testing.assert_equal(few.drop_vars("weight"), ensemble.sel(realization=few.realization.data))
    assert_allclose(few.weight.sum(), 1)
    assert few.weight.min() > 0
    assert "rarer than about 1 in 10" in few.xsynth_representative

    # One choice is 0.5 to 0.75 as far off as chance, so the test takes the mean of six.
    ours, random, shares = [], [], xr.DataArray([0.45, 0.6, 0.8, 0.95], dims="share")
    for seed in range(6):
        flow = generate(months.flow, "ilich", n_realizations=100, seed=seed).compute()
        few, demand = flow.synth.representative(10), shares * flow.mean(["realization", "time"])
        needed = flow.synth.storage(demand=demand.drop_attrs()).stack(case=["share", "site"]).data.T
        ours += [quantile_error(x, few.realization.data, few.weight.data) for x in needed]
        random += [quantile_error(x, rng.choice(100, 10, False)) for x in needed for _ in range(5)]
    assert np.mean(ours) < 0.7 * np.mean(random)


def test_a_statistic_of_ones_own_is_matched_by_label(ensemble):
    def peak(ens):
        return ens.rain[..., 0].max("time")

    own, usual = (ensemble.synth.representative(8, statistic=x) for x in (peak, None))
    errors = [
        quantile_error(peak(ensemble).data, x.realization.data, x.weight.data) for x in (own, usual)
    ]
    assert errors[0] < 0.6 * errors[1]
    xr.testing.assert_equal(ensemble.synth.representative(8, statistic=peak(ensemble)[::-1]), own)


def test_the_commands_and_the_exports_carry_weights(
    ensemble, months, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    ensemble[["flow"]].synth.write("e.nc")
    months.to_netcdf("r.nc")
    for command in (
        "representative e.nc -n 4 -o few.nc",
        "export few.nc -o tables",
        "export few.nc -o few.h5",
        "export few.nc -o few.dss",
        "design-droughts e.nc --return-period 100 -o design.nc --plot p.png --record r.nc",
        "export design.nc -o design",
    ):
        assert main(command.split()) == 0
    assert "lowest running mean of the region" in capsys.readouterr().out
    weights = ensemble[["flow"]].synth.representative(4).weight
    assert_allclose(
        pd.read_csv("tables/realizations.csv"), np.transpose([weights.realization, weights])
    )
    with tables.open_file("few.h5") as file:
        assert_allclose(file.root.weight[:], weights)
    with pytest.importorskip("hecdss").HecDss("few.dss") as file:
        assert_allclose(np.ravel(file.get("///MEMBER-WEIGHT///XSYNTH/").values), weights)
    assert_allclose(pd.read_csv("design/realizations.csv").return_period, 100, rtol=0.25)
