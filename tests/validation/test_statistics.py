"""Each statistic of the report against a plain calculation."""

from itertools import groupby

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.helpers import cube, from_cube

CLOSE = {"rtol": 2e-5, "atol": 2e-6}


@pytest.fixture(scope="module")
def ens(months):
    return months.synth.kirsch(n_realizations=25, seed=1).compute()


@pytest.fixture(scope="module")
def found(ens, months):
    return ens.synth.validate(months).statistics


@pytest.fixture(params=["record", "realization"])
def case(request, ens, months, found):
    """The values, and a way to look up the report's statistic of them."""
    if request.param == "record":
        return cube(months), lambda name: found[f"{name}_record"].to_numpy()
    return cube(ens.isel(realization=7)), lambda name: found[name][7, 0].to_numpy()


def spells(flags):
    return [len(list(run)) for inside, run in groupby(flags) if inside] or [0]


def mean_and_largest(values):
    return [np.mean(values), np.max(values)]


def test_by_period(case):
    values, lookup = case
    for name, expected in {
        "mean": values.mean(0),
        "std": values.std(0, ddof=1),
        "skew": stats.skew(values),
        "zero_share": (values == 0).mean(0),
        "minimum": values.min(0),
        "maximum": values.max(0),
    }.items():
        assert_allclose(lookup(name), expected.T, **CLOSE, err_msg=name)


def test_two_sample_tests(ens, months, found):
    ours, theirs = cube(ens.isel(realization=3)), cube(months)
    rank_sum = stats.mannwhitneyu(ours, theirs, use_continuity=False, method="asymptotic")
    assert_allclose(found["rank_sum"][3, 0], rank_sum.pvalue.T, **CLOSE)
    assert_allclose(found["levene"][3, 0], stats.levene(ours, theirs, axis=0).pvalue.T, **CLOSE)


@pytest.mark.parametrize("suffix", ["", "_rank"])
def test_dependence(case, suffix):
    values, lookup = case
    flat = values.reshape(-1, 6)
    measure = stats.spearmanr if suffix else stats.pearsonr
    lag1 = [[measure(x[p:-1:12], x[p + 1 :: 12]).statistic for p in range(12)] for x in flat.T]
    assert_allclose(lookup("lag1" + suffix), lag1, **CLOSE)
    if suffix:
        assert_allclose(
            [lookup("mid_year"), lookup("new_year")], np.transpose(lag1)[[5, 11]], **CLOSE
        )
    z = stats.zscore(stats.rankdata(values, axis=0) if suffix else values).reshape(-1, 6)
    acf = [np.correlate(x, x, "full")[len(x) : len(x) + 12] / len(x) for x in z.T]
    assert_allclose(lookup("autocorrelation" + suffix), acf, **CLOSE)
    assert_allclose(lookup("cross_correlation" + suffix), np.corrcoef(z.T), **CLOSE)
    assert_allclose(lookup("cross_correlation_lag1" + suffix), z[:-1].T @ z[1:] / len(z), **CLOSE)


def volumes(values):
    days = np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]) / 365.25
    return values * np.where(np.arange(6) < 3, days[:, None], 1), days


def test_annual(case):
    values, lookup = case
    annual = volumes(values)[0].sum(axis=1)
    z = stats.zscore(annual)
    for name, expected in {
        "annual_mean": annual.mean(0),
        "annual_std": annual.std(0, ddof=1),
        "annual_autocorrelation": [np.correlate(x, x, "full")[40:45] / 40 for x in z.T],
        "annual_cross_correlation": np.corrcoef(annual.T),
        "hurst": np.log(np.ptp(z.cumsum(0), axis=0)) / np.log(20),
        "annual_minima": np.quantile(values.min(1), [0.1, 0.25, 0.5, 0.75, 0.9], axis=0).T,
        "annual_maxima": np.quantile(values.max(1), [0.1, 0.25, 0.5, 0.75, 0.9], axis=0).T,
    }.items():
        assert_allclose(lookup(name), expected, **CLOSE, err_msg=name)


@pytest.mark.parametrize("s", [0, 2, 4])
def test_spells_droughts_and_storage(case, months, found, s):
    values, lookup = case
    x, record = values[..., s], cube(months)[..., s]
    assert_allclose(lookup("duration_curve")[s], np.quantile(x, 1 - found.exceedance), **CLOSE)
    dry = (x <= (0 if record.min() == 0 else np.median(record, axis=0))).ravel()
    assert_allclose(lookup("dry_spell")[s], mean_and_largest(spells(dry)), **CLOSE)
    assert_allclose(lookup("wet_spell")[s], mean_and_largest(spells(~dry)), **CLOSE)

    mean_inflow = volumes(cube(months))[0][..., s].sum(axis=1).mean()
    lacking = volumes(np.quantile(cube(months), 0.2, axis=0) - values)[0][..., s].ravel()
    deficits = [sum(run) / mean_inflow for low, run in groupby(lacking, lambda d: d > 0) if low]
    assert_allclose(lookup("drought_duration")[s], mean_and_largest(spells(lacking > 0)), **CLOSE)
    assert_allclose(lookup("drought_deficit")[s], mean_and_largest(deficits), **CLOSE)

    inflow, days = volumes(values)
    for k, share in enumerate(found["yield"].to_numpy()):
        # Rippl's mass curve: the storage is its deepest fall from an earlier peak.
        mass = np.append(0, (inflow[..., s] / mean_inflow - share * days).cumsum())
        assert_allclose(
            lookup("storage")[s, k], (np.maximum.accumulate(mass) - mass).max(), **CLOSE
        )


def test_daily(basin, ens):
    days = ens.synth.disaggregate(basin, seed=1).compute()
    found = days.synth.validate(basin).statistics
    assert_allclose(found["mean"][2, 0], cube(ens.isel(realization=2)).mean(0).T, **CLOSE)
    for data, lookup in (
        (basin, lambda name: found[f"{name}_record"]),
        (days.isel(realization=2), lambda name: found[name][2, 0]),
    ):
        table = pd.concat([data.flow.to_pandas(), data.rain.to_pandas()], axis=1, ignore_index=True)
        years, change = table.index.year, np.log(table[table > 0]).diff().abs()
        for name, expected in {
            "daily_change": change.mean(),
            "boundary_change": change[table.index.day == 1].mean(),
            "low_flow_7day": table.rolling(7, center=True).mean().groupby(years).min().mean(),
            "annual_peak": table.groupby(years).max().mean(),
            "dry_day_share": (table == 0).mean(),
            "daily_duration_curve": table.quantile(
                1 - found.exceedance.values, interpolation="nearest"
            ).T,
        }.items():
            assert_allclose(lookup(name), expected, **CLOSE, err_msg=name)
        assert_allclose(
            lookup("daily_dry_spell")[4], mean_and_largest(spells(table[4] == 0)), **CLOSE
        )
        assert_allclose(lookup("daily_autocorrelation")[0, 1], table[0].autocorr(2), atol=1e-3)


@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_nothing_is_measured_across_a_gap():
    values = np.random.default_rng(0).uniform(1, 2, (21, 12, 1))
    values[9, 8:], values[10], values[11, :5] = 0, np.nan, 0
    obs = from_cube(values)
    found = obs.synth.kirsch(n_realizations=20, seed=1).synth.validate(obs).statistics
    assert found["dry_spell_record"].sel(measure="largest") == 5
    before = np.delete(np.arange(20), [9, 10])
    expected = stats.pearsonr(values[before, 11, 0], values[before + 1, 0, 0]).statistic
    assert_allclose(found["lag1_record"][0, -1], expected)
