"""uncertainty=True: realizations stray from the record as far as another record would."""

import warnings

import numpy as np
import pytest
import xarray as xr

import xsynth
from tests.helpers import cube, from_cube, generate, made_up_rivers, nothing_computed
from xsynth.kernels.adjustments.uncertainty import with_shared_tail
from xsynth.kernels.distributions.marginals import TABLE_DEVIATES, TABLE_MASSES
from xsynth.kernels.distributions.quantiles import Quantiles


def own_statistics(ensemble):
    """(realization, series): each realization's log mean, and log spread and lag 1 of its years."""
    annual = ensemble.to_numpy().reshape(len(ensemble), -1, 12, ensemble.shape[-1]).mean(axis=2)
    anomalies = (annual - annual.mean(axis=1, keepdims=True)) / annual.std(axis=1, keepdims=True)
    lag1 = (anomalies[:, 1:] * anomalies[:, :-1]).mean(axis=1)
    return np.log(annual.mean(axis=1)), np.log(annual.std(axis=1)), lag1


def doubt_in_mean(obs, **options):
    ensemble = obs.synth.kirsch(
        n_realizations=200, n_years=400, seed=1, uncertainty=True, **options
    )
    return own_statistics(ensemble)[0].std(axis=0)


def test_mean_spread_and_persistence_all_vary(method):
    obs, size = from_cube(made_up_rivers(30, 2)), {"n_realizations": 40, "n_years": 1000}
    plain, doubting = (
        own_statistics(generate(obs, method, uncertainty=flag, **size)) for flag in (False, True)
    )
    for without, with_doubt, least in zip(plain, doubting, (4, 2.5, 1.5), strict=True):
        assert (with_doubt.std(axis=0) > least * without.std(axis=0)).all()


@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_the_true_mean_is_usually_inside():
    truth = made_up_rivers(20_000, 1, slow=0.15).mean()
    obs = from_cube(made_up_rivers(25, 120, seed=1, slow=0.15))
    ensemble = obs.synth.kirsch(n_realizations=100, n_years=150, seed=1, uncertainty=True)
    low, high = np.quantile(ensemble.to_numpy().mean(axis=1), [0.05, 0.95], axis=0)
    assert 0.8 < ((low < truth) & (truth < high)).mean() < 0.97


@pytest.mark.parametrize("freq", ["monthly", "weekly"])
def test_the_ensembles_mean_and_zeros_stay_the_records(basin, method, freq):
    obs = basin.isel(time=slice(15 * 365 + 3)).assign(gain=lambda d: d.flow - d.flow.mean("time"))
    size = {"n_realizations": 6000, "n_years": 1, "freq": freq}
    plain, doubting = (
        cube(generate(obs, method, uncertainty=flag, **size), 12 if freq == "monthly" else 52)
        for flag in (False, True)
    )
    annual = plain.mean(axis=1)
    assert (abs(doubting.mean(axis=(0, 1)) - annual.mean(axis=0)) < 0.06 * annual.std(axis=0)).all()
    assert (doubting[..., :6] >= 0).all()
    assert (doubting[..., 6:] < 0).any(axis=(0, 1)).all()
    np.testing.assert_allclose((doubting == 0).mean((0, 1)), (plain == 0).mean((0, 1)), atol=0.02)


def test_rare_months_pile_up_at_no_ceiling_or_floor(method):
    obs = from_cube(made_up_rivers(25, 4))
    values = cube(generate(obs, method, n_realizations=1000, n_years=10, uncertainty=True))
    for extreme in (values.min(axis=0), values.max(axis=0)):
        assert (values == extreme).sum(axis=0).mean() < 5


@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_a_flashy_rivers_rarest_months_are_near_the_truth():
    def rare_level(values):
        return np.exp(np.log(np.quantile(values.max(axis=1), 0.999, axis=0)).mean())

    # These flows have a standard deviation of 1.2 in logs.
    truth = rare_level(made_up_rivers(20_000, 10, seed=1) ** 2)
    obs, size = from_cube(made_up_rivers(40, 150) ** 2), {"n_realizations": 1600, "n_years": 5}
    plain, uncertain = (
        cube(obs.synth.kirsch(seed=1, uncertainty=flag, **size)) for flag in (False, True)
    )
    # The two share the luck of the record, so their ratio is steady. Wider scores alone give 1.2.
    assert 1.35 < rare_level(uncertain) / rare_level(plain) < 1.75
    assert 0.72 < rare_level(uncertain) / truth < 1.15
    assert np.median(uncertain.mean(axis=(0, 1)) / obs.mean("time")) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("n_periods", [12, 52])
def test_the_periods_of_supply_share_one_tail_and_its_mean_and_zeros_stay(n_periods):
    # The series are a river, the same as weather, and one that goes negative. One month is flashy.
    slopes = np.where(np.arange(n_periods) * 12 // n_periods == 6, 1.6, 0.8)[:, None, None]
    table = np.exp(slopes * TABLE_DEVIATES.clip(max=2.5)) + np.array([0, 0, -1])[:, None]
    before = Quantiles.of(table, np.full((n_periods, 3), 0.2))
    after = with_shared_tail(before, np.array([True, False, True]), np.zeros(3, bool))
    np.testing.assert_array_equal(after.table[:, 1:], before.table[:, 1:])
    np.testing.assert_array_equal(after.at_nodes() == 0, before.at_nodes() == 0)
    assert (np.diff(after.table) >= 0).all()
    np.testing.assert_allclose(*((x.at_nodes() @ TABLE_MASSES).sum(0) for x in (after, before)))
    rare = [x.table[:, 0, np.searchsorted(TABLE_DEVIATES, 3.1)] for x in (before, after)]
    flashy, beside, far = (int((month + 0.5) * n_periods / 12) for month in (6, 7, 0))
    assert rare[1][flashy] / rare[1][beside] < 0.5 * rare[0][flashy] / rare[0][beside]
    assert rare[1][beside] > 1.3 * rare[1][far]


def test_a_shorter_or_more_filled_record_leaves_more_doubt():
    rivers = made_up_rivers(80, 8)
    whole, short = doubt_in_mean(from_cube(rivers)), doubt_in_mean(from_cube(rivers[:20]))
    assert 1.35 < np.median(short / whole) < 2.3
    rivers[20:, :, :4] = np.nan
    with pytest.warns(UserWarning, match="filled gaps"):
        filled = doubt_in_mean(from_cube(rivers), gaps="fill")
    assert np.median(filled[:4] / whole[:4]) > 1.35
    np.testing.assert_allclose(filled[4:], whole[4:], rtol=0.1)


def test_neighbours_and_seasons_stray_together(method):
    rivers = np.concatenate([made_up_rivers(40, 2, shared=0.9), made_up_rivers(40, 1, seed=1)], -1)
    obs = from_cube(np.concatenate([rivers, 3 * rivers[..., :1]], -1))
    values = generate(obs, method, n_realizations=150, n_years=200, uncertainty=True).to_numpy()
    between_sites = np.corrcoef(values.mean(axis=1).T)
    assert between_sites[0, 1] > 0.75
    assert abs(between_sites[0, 2]) < 0.45
    assert np.corrcoef(values[:, 2::12, 0].mean(1), values[:, 3::12, 0].mean(1))[0, 1] > 0.5
    np.testing.assert_allclose(values[..., 3], 3 * values[..., 0], rtol=1e-5)


@pytest.mark.parametrize("given", [False, True])
def test_lazy_and_the_same_for_any_chunks_parts_units_or_saved_model(
    months, method, given, tmp_path
):
    def run(model, obs=months, **options):
        recent = obs.isel(time=slice(-7)) if given else None
        with nothing_computed():
            return model.generate(n_years=3, seed=5, uncertainty=True, given=recent, **options)

    fit = getattr(xsynth, method.title()).fit
    model = fit(months)
    whole = run(model, n_realizations=9).compute()
    xr.testing.assert_identical(run(model, n_realizations=9, chunks=2).compute(), whole)
    part = run(model, n_realizations=3, first_realization=4)
    xr.testing.assert_equal(part, whole.isel(realization=slice(4, 7)))
    model.to_netcdf(tmp_path / "model.nc")
    xr.testing.assert_equal(run(xsynth.open_model(tmp_path / "model.nc"), n_realizations=9), whole)
    other = months.assign(flow=(months.flow * 35.3).assign_attrs(units="cfs"))
    np.testing.assert_allclose(
        run(fit(other), other, n_realizations=9).flow, 35.3 * whole.flow, rtol=1e-4, atol=1e-6
    )


def test_any_part_rescales_as_the_whole_does(months, method):
    ensemble = generate(months.flow, method, n_realizations=300, n_years=30, uncertainty=True)
    with warnings.catch_warnings(action="error"):
        whole = ensemble.synth.rescale(mean=0.9, std=1.1).compute()
        part = ensemble[:2].synth.rescale(mean=0.9, std=1.1).compute()
    xr.testing.assert_equal(part, whole[:2])
    before, after = cube(ensemble)[..., :2], cube(whole)[..., :2]
    np.testing.assert_allclose(after.std(axis=0) / before.std(axis=0), 1.1, rtol=0.04)


def test_weighted_droughts_stay_as_dry(months):
    size = {"n_realizations": 2000, "n_years": 2, "seed": 1, "drought_weight": 4}
    plain, doubting = (months.flow.synth.kirsch(uncertainty=u, **size) for u in (False, True))
    dims = ["realization", "time"]
    np.testing.assert_allclose(doubting.mean(dims)[:2], plain.mean(dims)[:2], rtol=0.015)
