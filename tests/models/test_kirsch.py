import itertools

import numpy as np
import pytest
import synhydro
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import xsynth
from tests.helpers import cube, from_cube, nothing_computed, observed
from xsynth.kernels import kirsch


def rank_correlation(a, b):
    return stats.pearsonr(stats.rankdata(a, axis=0), stats.rankdata(b, axis=0), axis=0).statistic


def published_scores(record, draws):
    """The method as its summary states it, for one series, up to the inverse transform."""
    y = stats.norm.ppf((stats.rankdata(record, axis=0) - 0.5) / len(record))
    y = (y - y.mean(0)) / y.std(0)
    x = y[draws, np.arange(12)]

    def shift(table):
        return np.hstack([table[:-1, 6:], table[1:, :6]])

    z = x @ np.linalg.cholesky(np.corrcoef(y.T)).T
    z_shifted = shift(x) @ np.linalg.cholesky(np.corrcoef(shift(y).T)).T
    return np.hstack([z_shifted[:, 6:], z[1:, 6:]])


def test_the_kernel_is_the_published_method(months):
    model = xsynth.Kirsch.fit(months)
    draws = np.random.default_rng(0).integers(40, size=(2, 301, 12))
    with nothing_computed():
        ens = model.generate_from_indices(draws)
    got, parameters = cube(ens)[300:], model.parameters
    for s, p in np.ndindex(2, 12):  # the two rivers that never tie
        scores = published_scores(cube(months)[..., s], draws[1])[:, p]
        cell = parameters.isel(series=s, period=p)
        expected = np.interp(scores, np.linspace(*cell.table_span.values, kirsch.NODES), cell.table)
        assert_allclose(got[:, p, s], expected, rtol=1e-7)


def test_years_rank_as_in_synhydro(delaware):
    peer = synhydro.KirschGenerator()
    peer.fit(delaware.streamflow.to_pandas())
    draws = np.random.default_rng(0).integers(80, size=(201, 12))
    theirs = peer.generate_from_indices(draws).reshape(200, 12, 4)
    ours = cube(xsynth.Kirsch.fit(delaware).generate_from_indices(draws[None]))
    assert rank_correlation(ours, theirs).min() > 0.995


@pytest.mark.parametrize(
    ("logs", "scores"), list(itertools.product(["auto", False], [True, False]))
)
def test_every_combination_keeps_zeros_and_moments(months, logs, scores):
    options = {"log_transform": logs, "normal_scores": scores}
    got = cube(months.synth.kirsch(n_realizations=600, n_years=100, seed=1, **options))
    wanted = cube(months)
    assert got.min() == 0
    assert (wanted == 0).mean(0).max() > 0.5
    assert_allclose((got == 0).mean(0), (wanted == 0).mean(0), atol=0.01)
    assert (abs(got.mean(0) - wanted.mean(0)) < 0.02 * wanted.std(0) + 1e-12).all()
    assert_allclose(got.std(0), wanted.std(0, ddof=1), rtol=0.06)
    assert (got.max(0) > wanted.max(0)).mean() > 0.95


def test_every_option_changes_the_result(months):
    short = months.isel(time=slice(12 * 11))  # so that the matrices need repair
    variants = [
        {},
        {"log_transform": False},
        {"normal_scores": False},
        {"normal_scores": False, "log_transform": False},
        {"normal_scores": {"rain": False}},
        {"matrix_repair_method": "nearest"},
        {"drought_weight": 2},
        {"drought_weight": 2, "drought_quantile": 0.4},
        {"zero_threshold": 0.3},
    ]
    results = {cube(short.synth.kirsch(seed=1, **options)).tobytes() for options in variants}
    assert len(results) == len(variants)


def test_logs_of_negative_values_are_refused(months):
    with pytest.raises(ValueError, match=r"flow at 001.*negative"):
        (months - 1 + 1e-3 * months.flow).synth.kirsch(log_transform=True, missing_values=[])


def test_weeks_join_at_mid_year_and_new_year(delaware):
    obs = delaware.sel(time=slice("1971", None))  # hardly more years than weeks
    wanted = observed(obs, freq="weekly").reshape(-1, 4)
    got = cube(obs.synth.kirsch(n_realizations=60, n_years=500, freq="weekly", seed=1), 52).reshape(
        -1, 4
    )
    for week in range(52):
        lag1 = [rank_correlation(x[week:-1:52], x[week + 1 :: 52]) for x in (got, wanted)]
        assert_allclose(*lag1, atol=0.15)


def test_the_banded_factor_keeps_the_band():
    matrix = np.corrcoef(np.random.default_rng(0).normal(size=(20, 60)).cumsum(axis=0))
    factor = kirsch.banded_cholesky(matrix, 3)
    band = abs(np.subtract.outer(range(20), range(20))) <= 3
    assert_allclose((factor @ factor.T)[band], matrix[band])
    assert_allclose(np.linalg.inv(factor @ factor.T)[~band], 0, atol=1e-8)


@pytest.mark.filterwarnings("ignore:left out")
def test_no_transition_is_learnt_across_a_gap():
    values = np.random.default_rng(0).lognormal(size=(120, 12, 1))
    values[1:, 0] = values[:-1, 11] * np.random.default_rng(1).lognormal(0, 0.1, (119, 1))
    values[2::3, 5] = np.nan
    got = cube(from_cube(values).synth.kirsch(n_years=3000, seed=1))
    assert rank_correlation(got[:-1, 11], got[1:, 0]) > 0.85


@pytest.mark.parametrize(("quantile", "weight"), [(0.2, 3), (0.1, 0.5), (0.5, 10)])
def test_dry_years_are_drawn_as_often_as_asked(months, monkeypatch, quantile, weight):
    drawn = []
    real = kirsch.generate
    monkeypatch.setattr(kirsch, "generate", lambda i, *rest: drawn.append(i) or real(i, *rest))
    options = {"drought_quantile": quantile, "drought_weight": weight}
    months.synth.kirsch(n_years=40_000, seed=1, **options).compute()
    wetness = stats.norm.ppf((stats.rankdata(cube(months).round(9), axis=0) - 0.5) / 40).mean(
        axis=2
    )
    dry = stats.rankdata(wetness, axis=0) <= 40 * quantile
    share = dry[drawn[0][0], np.arange(12)].mean(axis=0)
    assert_allclose(share, weight * quantile / (weight * quantile + 1 - quantile), atol=0.01)


def test_drought_weight_makes_every_month_drier(delaware):
    plain, dry = (
        cube(delaware.synth.kirsch(n_years=2000, seed=1, drought_weight=w)) for w in (1, 3)
    )
    assert (dry.mean(0) < 0.95 * plain.mean(0)).all()


def test_own_draws_can_be_chunked_and_labelled(months):
    model = xsynth.Kirsch.fit(months.flow)
    draws = np.random.default_rng(0).integers(40, size=(5, 4, 12))
    ens = model.generate_from_indices(draws.astype(float), chunks=2, start_year=2050)
    assert isinstance(ens, xr.DataArray)
    assert (ens.chunks[0], ens.indexes["time"][0].year) == ((2, 2, 1), 2050)
    assert_array_equal(ens, model.generate_from_indices(draws))


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (np.zeros((5, 12)), "shape"),
        (np.zeros((1, 1, 12)), "shape"),
        (np.zeros((1, 5, 52)), "shape"),
        (np.full((1, 5, 12), 0.5), "whole numbers"),
        (np.full((1, 5, 12), 40), "from 0 to 39"),
        (np.full((1, 5, 12), -1), "from 0 to 39"),
    ],
)
def test_bad_draws(months, draws, message):
    with pytest.raises(ValueError, match=message):
        xsynth.Kirsch.fit(months).generate_from_indices(draws)
