import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import rankdata

import xsynth
from tests.helpers import LINKS, cube, from_cube, made_up_network, made_up_rivers, plain_gains
from xsynth.kernels.ilich import leaders, three_steps


@pytest.fixture(scope="module")
def rivers():
    flows = made_up_rivers(40, 40, slow=0.2, shared=0.6)
    flows[..., 0] = np.maximum(flows[..., 0] - 0.7, 0)
    flows[..., 1] = 3 * flows[..., 2]
    return from_cube(flows)


@pytest.fixture(scope="module")
def model(rivers):
    return xsynth.Ilich.fit(rivers, leaders=10, check=False)


def test_followers_keep_their_distributions_and_the_region_its_droughts(rivers, model):
    seen, made = cube(rivers), cube(model.generate(n_years=2000, seed=1))
    assert_allclose(made.mean(axis=(0, 1)), seen.mean(axis=(0, 1)), rtol=0.02)
    assert_allclose(np.median(made.std(axis=0) / seen.std(axis=0, ddof=1)), 1, atol=0.02)
    assert_allclose((made[..., 0] == 0).mean(axis=0), (seen[..., 0] == 0).mean(axis=0), atol=0.04)
    assert_allclose(made[..., 1], 3 * made[..., 2], rtol=1e-3)
    assert_allclose(made.mean(axis=(1, 2)).std(), seen.mean(axis=(1, 2)).std(ddof=1), rtol=0.12)

    def correlations(x):
        ranks = rankdata(x, axis=0)
        december, january = ranks[:-1, -1].T, ranks[1:, 0].T
        return np.corrcoef(ranks[:, 5].T), np.corrcoef(december, january).diagonal(40)

    between, new_year = map(np.subtract, correlations(made), correlations(seen))
    assert abs(between).mean() < 0.06
    assert abs(new_year.mean()) < 0.05


def test_the_moving_average_is_the_start_of_step_2():
    rng, record = np.random.default_rng(0), made_up_rivers(40, 3).T.copy()
    start = three_steps.fit_start(record, np.arange(1, 40), False, "spectral")
    noise = three_steps.draw_noise(start, 500, rng)
    lagged = np.concatenate([np.roll(noise, lag, axis=1) for lag in range(3)])
    errors = leaders.noise_weights(start) @ lagged - three_steps.iman_conover(start, noise, rng)
    assert errors[..., 3:].std() < 0.05


def test_a_few_gauges_beside_many_cells_get_a_leader():
    rng = np.random.default_rng(0)
    cells = rng.standard_normal((500, 4)) @ rng.standard_normal((4, 300)) / 2
    scores = np.vstack([cells, rng.standard_normal((2, 300))])
    assert {500, 501} <= set(leaders.choose(scores, np.arange(502) >= 500, 4).tolist())


def test_any_part_is_the_same_alone_and_after_saving(model, tmp_path):
    asked = {"n_years": 30, "seed": 1}
    whole = model.generate(n_realizations=40, **asked)
    model.to_netcdf(tmp_path / "model.nc")
    reopened = xsynth.open_model(tmp_path / "model.nc")
    part = reopened.generate(first_realization=31, n_realizations=5, chunks=2, **asked)
    xr.testing.assert_equal(part, whole[31:36])
    assert "10 leading series are refined" in repr(reopened)
    assert "10 leading series" in whole.xsynth_remarks


def test_leaders_are_used_only_for_many_series_and_can_be_refused(rivers, monkeypatch):
    def n_refined(**options):
        fitted = xsynth.Ilich.fit(rivers, refine=1, check=False, **options)
        return fitted.parameters.refined.sum()

    assert n_refined() == 40
    monkeypatch.setattr("xsynth.models.ilich.MOST_REFINED", 39)
    monkeypatch.setattr("xsynth.models.ilich._N_LEADERS", 5)
    assert [n_refined(), n_refined(leaders="all"), n_refined(persistence=0.8)] == [5, 40, 40]
    with pytest.raises(ValueError, match="only in a series that is refined"):
        n_refined(leaders=5, dry_year_fraction=0.05)


@pytest.mark.filterwarnings("ignore:these gauges carry less")
def test_networks_and_given_years_work_with_leaders():
    obs = made_up_network().flow
    model = xsynth.Ilich.fit(obs, downstream=LINKS, leaders=3, refine=3)
    years = obs.sel(site="c").groupby("time.year").mean()
    made = model.generate(annual=years, seed=1).compute()
    days = made.time.dt.days_in_month
    means = (made.sel(site="c") * days).groupby("time.year").sum() / days.groupby("time.year").sum()
    assert_allclose(means[0], years)
    assert plain_gains(made).sel(site="c").min() >= -1e-9
