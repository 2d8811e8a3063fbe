"""The causes of mild droughts, on made-up rivers whose tails and persistence are known."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import xsynth
from tests.helpers import cube, from_cube, generate, made_up_rivers
from xsynth.kernels import dependence


def windows(record, method="ilich", count=40, **options):
    """(window, year, 12, series), each as long as the record."""
    ens = getattr(from_cube(record).synth, method)(n_realizations=count, seed=1, **options)
    return ens.to_numpy().reshape(count, *record.shape)


def storage(flows, demand):
    """Of (..., year, 12, series) flows."""
    lacking = worst = 0
    for inflow in np.moveaxis(flows.reshape(*flows.shape[:-3], -1, flows.shape[-1]), -2, 0):
        lacking = np.maximum(lacking + demand - inflow, 0)
        worst = np.maximum(worst, lacking)
    return worst


@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_a_sample_undercuts_the_records_minimum_half_of_the_time(method):
    record = made_up_rivers(50, 6) ** 2.5  # great floods must not squeeze the bottom
    found = windows(record, method, 80)
    assert (found.min(axis=1) < record.min(axis=0)).mean() == pytest.approx(0.5, abs=0.04)
    wanted = np.quantile(record, 0.05, axis=0, method="median_unbiased")
    assert np.median(np.quantile(found, 0.05, axis=(0, 1)) / wanted) == pytest.approx(1, abs=0.02)


def test_low_flows_stay_together_in_time_across_new_year_and_between_sites():
    # A shared base flow rules the dry months, and each site's own storms the wet ones.
    rng = np.random.default_rng(0)
    storms = rng.lognormal(1, 1, (200, 12, 2)) * (rng.random((200, 12, 2)) < 0.3)
    record = made_up_rivers(200, 2, monthly=0.95, shared=0.97) + storms

    def together(values):
        low = values <= np.quantile(values, 0.15, axis=0)
        pairs = (low[:, :-1], low[:, 1:]), (low[:-1, -1], low[1:, 0]), (low[..., 0], low[..., 1])
        return np.array([(a & b).mean() / 0.15 for a, b in pairs])

    refined, unrefined = (
        together(record) - together(np.vstack(windows(record, count=20, **options)))
        for options in ({}, {"refine": 0})
    )
    # The record has only 60 low Decembers, so each error is judged beside that of no refinement.
    assert (unrefined > 0.2).all()
    assert (abs(refined) < unrefined / 2).all()
    assert abs(refined).mean() < 0.1


def test_dry_spells_last_as_long_as_the_records():
    rng = np.random.default_rng(0)
    record = np.maximum(made_up_rivers(80, 4, monthly=0.9) - 0.6, 0)
    record *= rng.lognormal(0, 1.5, record.shape)

    def mean_spell(values):
        dry = values.reshape(-1, 4) == 0
        return dry.sum(axis=0) / (dry[1:] & ~dry[:-1]).sum(axis=0)

    assert_allclose(mean_spell(windows(record, count=26)), mean_spell(record), rtol=0.08)


@pytest.mark.parametrize("rate", [0, 0.3, 0.6])
def test_the_estimate_of_persistence_is_unbiased_where_the_samples_is_not(rate):
    totals = lfilter([1], [1, -rate], np.random.default_rng(0).normal(size=(90, 600)), axis=0)[50:]
    years = np.arange(40)
    unbiased = dependence.unbiased_persistence(totals, years, 10)
    sample = dependence.sample_persistence(totals, years, 10)
    assert unbiased.autocorrelation[0].mean() == pytest.approx(rate, abs=0.03)
    assert sample.autocorrelation[0].mean() < unbiased.autocorrelation[0].mean() - 0.03
    variance = unbiased.variance_ratio * totals.var(axis=0, ddof=1)
    assert variance.mean() == pytest.approx(1 / (1 - rate**2), rel=0.05)


def test_expected_sample_sums_against_simulation():
    places, memory = np.array([0, 1, 2, 3, 4, 9, 10, 11]), np.array([1, 2 / 3, 1 / 3, 0])
    noise = np.random.default_rng(0).normal(size=(14, 200_000))
    samples = ((noise[:-2] + noise[1:-1] + noise[2:]) / np.sqrt(3))[places]
    simulated = dependence._lag_sums(samples - samples.mean(axis=0), places, 3).mean(axis=1)
    assert_allclose(dependence._expected_lag_sums(memory, places), simulated, atol=0.03)


@pytest.mark.parametrize("slow", [0, 0.25])
@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_windows_swing_and_need_storage_as_the_record_does(slow):
    record = made_up_rivers(50, 30, slow=slow)
    found, annual = windows(record, count=100), record.sum(axis=1)

    def variance_of_means(totals, n_years):
        return sliding_window_view(totals, n_years, axis=-2).mean(axis=-1).var(axis=-2)

    def typical(ours, theirs):
        return np.median(np.median(ours, axis=0) / theirs)

    # A short sample's variance is skewed, so its median over windows lies well below its mean.
    for n_years in (1, 5):
        ours, theirs = (variance_of_means(x, n_years) for x in (found.sum(axis=2), annual))
        assert np.median(np.sqrt(ours.mean(axis=0) / theirs)) == pytest.approx(1, abs=0.05)
    for share in (0.5, 0.8):
        demand = share * record.mean(axis=(0, 1))
        assert typical(storage(found, demand), storage(record, demand)) == pytest.approx(1, abs=0.1)


def test_long_swings_lean_the_way_that_the_records_do():
    record = made_up_rivers(60, 2, monthly=0.3)
    record[20:26, :, 0] *= 0.5
    record[20:26, :, 1] *= 1.6

    def skew_of_four_years(flows):
        return stats.skew(sliding_window_view(flows.sum(axis=1), 4, axis=0).sum(axis=-1))

    skew, unmatched = (
        skew_of_four_years(np.vstack(windows(record, count=102, persistence=persistence)))
        for persistence in ("unbiased", "sample")
    )
    wanted = skew_of_four_years(record)
    assert wanted[0] < 0 < wanted[1]
    # Each month's values lean upwards, so a lean towards droughts is only partly reached.
    assert skew[0] < 0 < unmatched[0]
    assert abs(skew - wanted)[0] < 0.4 * abs(unmatched - wanted)[0]
    assert_allclose(skew[1], wanted[1], atol=0.2)


def test_a_years_lowest_and_highest_weeks_average_as_the_records(delaware):
    model = xsynth.Ilich.fit(delaware, freq="weekly")
    got, wanted = cube(model.generate(n_years=1000, seed=1), 52), model.parameters["observed"].data
    for extreme in (np.min, np.max):
        assert_allclose(extreme(got, 1).mean(0), extreme(wanted, 1).mean(0), rtol=0.025)


@pytest.mark.parametrize("options", [{}, {"refine": 0}, {"dry_year_fraction": 0.05}])
def test_proportional_gauges_stay_so(months, options):
    record = cube(months)[..., [0, 2, 3, 0, 2, 0]] * [1, 1, 1, 1, 0.37, 1234.5]
    got = cube(generate(from_cube(record), "ilich", n_years=1000, **{"refine": 36, **options}))
    assert_allclose(got[..., 3:], got[..., [0, 1, 0]] * [1, 0.37, 1234.5], rtol=1e-5)
