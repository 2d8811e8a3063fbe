"""gaps="fill": fitting, validating and disaggregating a record whose gauges come and go."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import xsynth
from tests.helpers import cube, from_cube, generate, made_up_rivers, observed

pytestmark = pytest.mark.filterwarnings("ignore:filled gaps")


def hide(data, **spans):
    """A copy without the (first, last) years of the sites that are named as at_001."""
    year, holed = data.time.dt.year, data
    for name, (first, last) in spans.items():
        holed = holed.where((data.site != name[3:]) | (year < first) | (year > last))
    return holed


@pytest.fixture(scope="module")
def ragged(basin):
    """No year is complete."""
    return hide(basin, at_001=(1961, 1975), at_002=(1985, 2000), at_003=(1974, 1986))


def filled(values, **options):
    return xsynth.Kirsch.fit(from_cube(values), gaps="fill", **options).parameters


def lag1(logs):
    anomalies = (logs - logs.mean(axis=0)).reshape(-1, logs.shape[-1])
    return (anomalies[1:] * anomalies[:-1]).mean() / anomalies.var()


def test_the_default_drops_years_and_names_the_option(months, ragged):
    with pytest.warns(UserWarning, match="left out 2 of 40 years.*gaps='fill'"):
        xsynth.Kirsch.fit(hide(months, at_001=(1970, 1971)))
    with pytest.raises(ValueError, match=r"0 complete years.*gaps='fill'"):
        xsynth.Kirsch.fit(ragged)


@pytest.mark.parametrize("freq", ["monthly", "weekly"])
def test_observed_values_stay_and_filled_ones_are_marked(basin, ragged, method, freq):
    with pytest.warns(UserWarning, match=r"flow at 002 \(40.0% filled, \d+%\)"):
        model = getattr(xsynth, method.title()).fit(ragged, gaps="fill", freq=freq)
    found, whole = model.parameters, observed(basin, freq=freq)
    marked = found["filled"].to_numpy()
    assert_array_equal(found["observed"].to_numpy()[~marked], whole[~marked])
    assert_allclose(found["filled_share"], np.tile([15, 16, 13], 2) / 40)
    assert (found["explained"] > 0.4).all()
    assert found["observed"].min() == 0
    zeros = [
        (values[..., 2][marked[..., 2]] == 0).mean() for values in (found["observed"].data, whole)
    ]
    assert zeros[0] == pytest.approx(zeros[1], abs=0.07)


def test_a_complete_record_is_fitted_alike_either_way(months):
    dropped, kept = (xsynth.Kirsch.fit(months, gaps=gaps) for gaps in ("drop", "fill"))
    xr.testing.assert_equal(dropped.parameters, kept.parameters)
    assert not kept.parameters["filled"].any()


def test_filling_is_repeatable_and_free_of_units(ragged):
    first, again = (observed(ragged, gaps="fill") for _ in range(2))
    assert_array_equal(first, again)
    assert_allclose(observed(ragged * 35.3, gaps="fill"), first * 35.3, rtol=1e-5)


def test_filled_years_keep_variance_persistence_and_correlation():
    found = []
    for seed in range(20):
        whole = made_up_rivers(60, 3, seed, shared=0.7)
        holed = whole.copy()
        holed[:35, :, 0] = np.nan
        found.append([np.log(x[:35]) for x in (filled(holed)["observed"].to_numpy(), whole)])
    ours, truth = (np.concatenate(part) for part in zip(*found, strict=True))
    assert ours[..., 0].std(axis=0).mean() == pytest.approx(truth[..., 0].std(axis=0).mean(), 0.05)
    assert lag1(ours[..., :1]) == pytest.approx(lag1(truth[..., :1]), abs=0.04)
    between = [np.corrcoef((x - x.mean(axis=0)).reshape(-1, 3).T)[0, 1] for x in (ours, truth)]
    assert between[0] == pytest.approx(between[1], abs=0.04)


@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_a_long_neighbour_mends_the_mean_of_a_short_record():
    whole = made_up_rivers(60, 2, shared=0.95)
    whole[:40] *= 0.7
    holed = whole.copy()
    holed[:40, :, 0] = np.nan
    assert np.nanmean(holed[..., 0]) > 1.2 * whole[..., 0].mean()
    assert float(filled(holed)["mean"][:, 0].mean()) == pytest.approx(whole[..., 0].mean(), 0.05)


@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_a_series_without_a_useful_neighbour_keeps_its_own_statistics():
    holed = made_up_rivers(70, 2)
    holed[:35, :, 1] *= 0.3
    holed[:35, :, 0] = np.nan
    found = filled(holed)
    own, ours = holed[35:, :, :1], found["observed"].to_numpy()[..., :1]
    assert found["explained"][0] < 0.05
    assert ours.mean() == pytest.approx(own.mean(), 0.04)
    assert ours.std(axis=0).mean() == pytest.approx(own.std(axis=0).mean(), 0.08)
    assert lag1(np.log(ours)) == pytest.approx(lag1(np.log(own)), abs=0.04)


def test_a_short_gap_is_joined_to_the_values_beside_it():
    whole = made_up_rivers(60, 1, monthly=0.95)
    holed = whole.copy()
    holed[::2, 5] = np.nan
    errors = np.log(filled(holed)["observed"].to_numpy() / whole)[::2, 5]
    assert errors.std() < 0.5 * np.log(whole[:, 5]).std()


@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_signed_and_constant_series_are_filled():
    holed = np.log(made_up_rivers(40, 3, shared=0.8))
    holed[..., 2] = 7.0
    holed[:15, :, [0, 2]] = np.nan
    values = filled(holed)["observed"].to_numpy()
    assert 0.3 < (values[:15, :, 0] < 0).mean() < 0.7
    assert_allclose(values[..., 2], 7.0)


def test_too_short_a_series_is_refused_by_name(months):
    with pytest.raises(ValueError, match=r"at least 10 years.*flow at 002 \(period 1 has 6 years"):
        xsynth.Ilich.fit(hide(months, at_002=(1961, 1994)), gaps="fill")


def test_validation_measures_observed_values_only(months):
    holed = hide(months[["flow"]], at_001=(1961, 1975), at_002=(1990, 2000)).copy(deep=True)
    holed.flow[::7, 1] = np.nan  # so that this site has no complete year
    report = generate(holed, "ilich", gaps="fill", n_realizations=30).synth.validate(holed)
    found, years = report.statistics, cube(holed)
    assert_allclose(found["mean_record"].T, np.nanmean(years, axis=0))
    assert_allclose(found["std_record"].T, np.nanstd(years, axis=0, ddof=1))
    assert_allclose(found["maximum_record"].T, np.nanmax(years, axis=0))
    rank = stats.spearmanr(years[:, 0, 1], years[:, 1, 1], nan_policy="omit").statistic
    assert found["lag1_rank_record"][1, 0] == pytest.approx(rank)
    anomalies = pd.DataFrame(stats.zscore(years, nan_policy="omit").reshape(-1, 3))
    assert_allclose(found["cross_correlation_record"], anomalies.corr(), atol=0.01)
    assert np.isnan(found["annual_std_record"][1])
    assert report.summary().loc[["mean", "std", "lag1_rank"], "ok"].all()


@pytest.mark.parametrize("n_years", [15, 40])
def test_validation_of_a_ragged_record_finds_a_fault(ragged, n_years):
    ens = generate(ragged, "kirsch", gaps="fill", n_realizations=40, n_years=n_years).compute()
    assert ens.synth.validate(ragged).summary().loc["mean", "ok"].all()
    assert not ens.synth.rescale(mean=1.4).synth.validate(ragged).summary().loc["mean", "ok"].any()


def test_windows_of_the_ensemble_take_the_gaps_of_the_record(ragged):
    ens = generate(ragged, "kirsch", gaps="fill", n_realizations=20).compute()
    first = cube(ens.isel(realization=[0]))[15:, :, 0]
    found = ens.synth.validate(ragged).statistics.isel(realization=0, window=0, series=0)
    assert_allclose(found["mean"], first.mean(axis=0), rtol=1e-5)
    own = cube(ragged.flow.resample(time="MS").mean())[15:, :, 0]
    assert_allclose(found["levene"], stats.levene(first, own).pvalue, rtol=1e-4)
    test = stats.mannwhitneyu(first, own, use_continuity=False, method="asymptotic")
    assert_allclose(found["rank_sum"], test.pvalue, rtol=1e-4)


def test_a_record_without_a_common_day_gives_daily_patterns(basin, ragged):
    ens = generate(ragged, "kirsch", gaps="fill", n_realizations=20, n_years=10).compute()
    days = ens.synth.disaggregate(ragged, seed=1).compute()
    assert_allclose(days.rain.resample(time="MS").sum(), ens.rain, atol=1e-9)
    assert_allclose(
        (days.rain == 0).mean(["realization", "time"]), (basin.rain == 0).mean("time"), atol=0.02
    )
    assert xr.corr(days.rain.sel(site="001"), days.rain.sel(site="002")) > 0.6
    found = days.synth.validate(ragged).statistics
    change = found["daily_change"].mean(["realization", "window"]) / found["daily_change_record"]
    assert_allclose(change[:2], 1, atol=0.15)
    with pytest.raises(ValueError, match="gaps='fill'"):
        ens.synth.disaggregate(ragged, gaps="drop")
