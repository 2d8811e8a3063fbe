import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import xsynth
from tests.helpers import cube, from_cube, generate, observed
from xsynth.kernels.ilich import targets, three_steps


@pytest.fixture(scope="module")
def pool(months):
    return cube(months.synth.ilich(n_years=1000, seed=1))


def correlations(values, ranked=False):
    columns = values.reshape(len(values), -1)
    with np.errstate(invalid="ignore"):
        return np.corrcoef(stats.rankdata(columns, axis=0).T if ranked else columns.T)


def mean_error(a, b):
    return np.nanmean(abs(a - b))


def annual_autocorrelation(values, lags):
    totals = values.sum(axis=1) - values.sum(axis=1).mean(axis=0)
    products = [(totals[:-k] * totals[k:]).sum(axis=0) for k in range(1, lags + 1)]
    return np.array(products) / (totals**2).sum(axis=0)


def low_score(values):
    if (values == 0).mean() >= 0.01:
        return (values > 0).astype(float)
    deviates = stats.norm.ppf((stats.rankdata(values) - 0.5) / len(values))
    return np.minimum(deviates, 1) + np.minimum(deviates, -0.7)


def transition(values, term):
    kind, before, a, after, b = term
    score = (np.asarray, stats.rankdata, low_score)[kind]
    pair = score(values[:-1, before, a]), score(values[1:, after, b])
    return stats.pearsonr(*pair).statistic if np.ptp(pair, axis=1).all() else 0


def test_values_have_the_records_moments_and_new_extremes(months, pool):
    wanted = cube(months)
    assert_allclose(pool.mean(0), wanted.mean(0), rtol=1e-6)
    assert_allclose(pool.std(0), wanted.std(0, ddof=1), rtol=1e-5)
    assert_allclose((pool == 0).mean(0), (wanted == 0).mean(0), atol=0.0005)
    assert (pool.max(0) > wanted.max(0)).mean() > 0.95


def test_matching_logs_meets_the_papers_tolerances(months):
    got, wanted = cube(generate(months, "ilich", n_years=1000, match="logs")), cube(months)
    for p, s in np.ndindex(12, 6):
        ours, theirs = (np.log(x[x > 0]) for x in (got[:, p, s], wanted[:, p, s]))
        if len(theirs) > 2:
            assert abs(ours.mean() - theirs.mean()) < 0.001
            assert ours.std() == pytest.approx(theirs.std(ddof=1), rel=0.001)
            assert abs(stats.skew(ours) - stats.skew(theirs)) < 0.03


def test_each_pool_draws_its_own_tails(months):
    ens = generate(months.flow, "ilich", n_realizations=3, n_years=1000)
    assert len(np.unique(ens[:, ::12, 0].max("time"))) == 3


def test_refinement_matches_both_correlations(months, pool):
    wanted, plain = cube(months), cube(generate(months, "ilich", n_years=1000, refine=0))
    refined, unrefined = (
        np.array([mean_error(correlations(x, k), correlations(wanted, k)) for k in (False, True)])
        for x in (pool, plain)
    )
    # Iman-Conover alone aims at one of the two, so it is the worse one that refinement must mend.
    assert refined.max() < min(0.015, unrefined.min(), unrefined.max() / 4)
    assert unrefined[0] < 0.06


def test_years_follow_one_another_as_in_the_record(months, pool):
    wanted = cube(months)
    terms = [
        (k, a, s, b, s) for k in (0, 1) for a, b in ((11, 0), (10, 0), (11, 1)) for s in range(6)
    ]
    terms += [(1, 11, a, 0, b) for a in range(6) for b in range(6)]
    assert max(abs(transition(pool, t) - transition(wanted, t)) for t in terms) < 0.05


def test_sample_persistence_is_the_records_as_it_stands(months):
    got, wanted = cube(months.synth.ilich(n_years=1000, seed=1, persistence="sample")), cube(months)
    assert_allclose(annual_autocorrelation(got, 10), annual_autocorrelation(wanted, 10), atol=0.04)
    assert_allclose(got.sum(1).std(0), wanted.sum(1).std(0, ddof=1), rtol=0.02)


def test_the_running_distance_equals_a_full_recomputation(months):
    wanted, start = (
        cube(months),
        cube(generate(months, "ilich", n_years=1000, tolerance=9, refine=0)),
    )
    goal = targets.fit_targets(wanted.T, np.arange(40), 2, 10, unbiased=False)
    terms = goal.transition_terms

    def distance(values):
        errors = [transition(values, term) - transition(wanted, term) for term in terms]
        annual = annual_autocorrelation(values, 10) - annual_autocorrelation(wanted, 10)
        return targets.term_weights(terms) @ np.square(errors) + (annual**2).sum()

    distances = []
    for tolerance in (9, 0.05, 0):
        order, running = three_steps.order_years(
            start.T, goal, tolerance, False, np.random.default_rng(0)
        )
        assert_array_equal(np.sort(order), np.arange(1000))
        assert running == pytest.approx(distance(start[order]), rel=2e-3)
        distances.append(running)
    assert distances[0] > 10 * distances[1] > 20 * distances[2]


def test_steps_2_and_3_only_permute(months, pool):
    others = {"refine": 0, "transition_lags": 0, "annual_lags": 0}, {"dry_year_fraction": 0.05}
    for options in others:
        got = cube(generate(months, "ilich", n_years=1000, **options))
        assert_array_equal(np.sort(got, axis=0), np.sort(pool, axis=0))
    unordered = cube(months.synth.ilich(n_years=1000, seed=1, tolerance=9))
    assert {year.tobytes() for year in unordered} == {year.tobytes() for year in pool}


@pytest.mark.filterwarnings("ignore:left out")
def test_no_target_spans_a_gap():
    values = np.random.default_rng(0).lognormal(size=(60, 12, 1))
    values[1:, 0] = values[:-1, 11]
    values[2::3, 5] = np.nan
    parameters = xsynth.Ilich.fit(from_cube(values), transition_lags=1).parameters
    terms = parameters["transition_terms"].to_numpy()
    adjacent = (terms[:, 1] == 11) & (terms[:, 3] == 0)
    assert_allclose(parameters["transitions"][adjacent], [1, 1, 1], atol=1e-6)
    assert (
        parameters["annual_autocorrelation"][:, 0].notnull().values.tolist() == [True] + [False] * 9
    )


def test_more_columns_than_years_or_pool_rows():
    rng = np.random.default_rng(0)
    values = np.exp(rng.normal(size=(15, 12, 1)) + 0.5 * rng.normal(size=(15, 12, 120)))
    got = cube(generate(from_cube(values), "ilich", n_years=1000, refine=20, tolerance=9))
    for ranked in (False, True):
        assert mean_error(correlations(got, ranked), correlations(values, ranked)) < 0.04


def test_extreme_years(months):
    options = {"dry_year_fraction": 0.1, "wet_year_fraction": {"rain": 0.15}}
    totals = cube(generate(months, "ilich", n_years=1000, **options)).sum(axis=1)
    wanted = cube(months).sum(axis=1)
    assert ((totals <= wanted.min(0)).mean(0) >= 0.1).all()
    assert ((totals >= wanted.max(0)).mean(0) >= 0.15).tolist() == [False] * 3 + [True] * 3


@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_a_year_of_zeros_ends_and_says_when_it_falls_short():
    values = np.random.default_rng(0).lognormal(size=(20, 12, 1))
    values[3] = 0
    reachable = cube(generate(from_cube(values), "ilich", n_years=1000, dry_year_fraction=0.04))
    assert (reachable.sum(axis=1) == 0).mean() >= 0.04
    with pytest.warns(UserWarning, match="dry_year_fraction will fall short for x at site 0"):
        ens = generate(from_cube(values), "ilich", n_years=1000, dry_year_fraction=0.2)
    with pytest.warns(UserWarning, match="dry_year_fraction fell short"):
        ens.compute()


def test_short_realizations_vary_as_samples_do():
    values = np.random.default_rng(0).lognormal(0, 0.5, (120, 12, 3))
    options = {"n_realizations": 340, "n_years": 30, "seed": 1, "persistence": "sample"}
    got = cube(from_cube(values).synth.ilich(**options))
    means = got.sum(axis=1).reshape(340, 30, 3).mean(axis=1)
    persistence = 1 + 2 * (1 - np.arange(1, 30) / 30) @ annual_autocorrelation(values, 29)
    theory = values.sum(axis=1).std(axis=0, ddof=1) * np.sqrt(persistence / 30)
    assert_allclose(means.std(axis=0), theory, rtol=0.15)


def test_every_option_changes_the_result(months):
    variants = [
        {},
        {"match": "logs"},
        {"refine": 0},
        {"refine": 4},
        {"transition_lags": 1},
        {"annual_lags": 3},
        {"persistence": "sample"},
        {"persistence": "sample", "annual_lags": 3},
        {"tolerance": 0.1},
        {"dry_year_fraction": 0.1},
        {"wet_year_fraction": 0.1},
        {"matrix_repair_method": "nearest"},
    ]
    results = {cube(generate(months, "ilich", **options)).tobytes() for options in variants}
    assert len(results) == len(variants)


@pytest.mark.parametrize(
    "options",
    [
        {"match": "ranks"},
        {"refine": -1},
        {"persistence": "long"},
        {"transition_lags": 13},
        {"annual_lags": 39},
        {"tolerance": float("nan")},
        {"dry_year_fraction": 0.6},
        {"wet_year_fraction": {"snow": 0.1}},
    ],
)
def test_senseless_options(months, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        months.synth.ilich(**options)


def test_gauges_that_are_nearly_twins_stay_as_close(delaware):
    def closeness(years):
        return np.mean([np.corrcoef(years[:, p, :2].T)[0, 1] for p in range(12)])

    pools = delaware.synth.ilich(n_realizations=9, n_years=1000, seed=1).compute()
    # One great flood can spoil Pearson's correlation in a pool, so the median pool is judged.
    ours = np.median([closeness(cube(pools.isel(realization=r))) for r in range(9)])
    theirs = closeness(observed(delaware))
    assert theirs > 0.995
    assert theirs - ours < 0.005
