import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import cube, from_cube, generate, nothing_computed, without_provenance

pytestmark = pytest.mark.filterwarnings("ignore:the std factor is out of reach")


@pytest.fixture(scope="module")
def ens(months):
    return months.synth.kirsch(n_realizations=200, seed=1, chunks=64)


def foreign(ens):
    """As another tool would have made it, with nothing said of its population."""
    return without_provenance(ens)


def ratios(changed, ens):
    after, before = cube(changed), cube(ens)
    return after.mean(0) / before.mean(0), after.std(0) / before.std(0)


def test_a_mean_alone_multiplies(ens):
    changed = ens.synth.rescale(mean={"flow": 0.8})
    xr.testing.assert_equal(changed, ens.assign(flow=0.8 * ens.flow))
    assert without_provenance(changed).flow.attrs == without_provenance(ens).flow.attrs
    assert "rescaled with mean={flow: 0.8}" in changed.history


@pytest.mark.parametrize(("mean", "std"), [(0.8, 1), (1, 1.3), (0.6, 1.2), (1.05, 1)])
def test_factors_are_achieved_and_zeros_and_ranks_kept(months, mean, std):
    ens = months.synth.kirsch(n_realizations=800, seed=1, chunks=256)
    changed = foreign(ens).synth.rescale(mean=mean, std=std)
    found_mean, found_std = ratios(changed, ens)
    assert_allclose(found_mean, mean, rtol=0.01)
    assert_allclose(found_std, std, rtol=0.01)
    after, before = cube(changed), cube(ens)
    assert_array_equal(np.sign(after), np.sign(before))
    assert (np.diff(np.take_along_axis(after, before.argsort(axis=0), axis=0), axis=0) >= 0).all()


def assert_spreads_change_by(found, factor):
    """A few floods make a skewed month's spread noisy, so months are judged closely together."""
    assert abs(found / factor - 1).mean() < 0.004
    assert_allclose(found, factor, rtol=0.025)


def test_an_ensemble_larger_than_the_sample(months):
    large = months.flow.synth.kirsch(n_realizations=1500, n_years=100, seed=1)
    found_mean, found_std = ratios(large.synth.rescale(mean=0.8, std=1.1), large)
    assert_allclose(found_mean, 0.8, rtol=0.01)
    assert_spreads_change_by(found_std, 1.1)


@pytest.mark.parametrize(
    ("method", "options"),
    [("ilich", {}), ("ilich", {"match": "logs"}), ("kirsch", {"drought_weight": 3})],
)
def test_the_population_is_the_one_that_is_generated(delaware, method, options):
    count = 1000 if method == "kirsch" else 200
    ens = generate(delaware, method, n_realizations=count, n_years=100, **options).compute()
    found_mean, found_std = ratios(ens.synth.rescale(mean=0.9, std=1.0), ens)
    assert_allclose(found_mean, 0.9, rtol=0.01)
    assert_spreads_change_by(found_std, 1.0)


@pytest.mark.filterwarnings("error:the values of")
@pytest.mark.parametrize("freq", ["monthly", "weekly"])
def test_any_part_rescales_as_the_whole(basin, method, freq, tmp_path):
    obs = basin.sel(time=slice("1961-10", "2000-09"))
    ens = generate(obs, method, n_realizations=6, freq=freq, year_start_month=10).compute()
    ens.synth.write(tmp_path / "whole.nc")

    def change(part):
        return part.synth.rescale(mean=0.9).synth.rescale(mean=0.8, std=1.1).compute()

    whole = change(ens)
    for select in (
        lambda e: e.isel(realization=[4]),
        lambda e: e.isel(time=slice(17, 90)),
        lambda e: e.rain.isel(time=slice(5, None), site=[2, 0]),
        lambda e: e.flow.sel(site="003"),
    ):
        for source in (ens, xr.load_dataset(tmp_path / "whole.nc")):
            xr.testing.assert_allclose(change(select(source)), select(whole), rtol=1e-6)


def test_an_overwritten_store_and_changed_values_get_their_own_maps(ens, tmp_path):
    ens.synth.write(tmp_path / "a.zarr")
    xr.open_dataset(tmp_path / "a.zarr", engine="zarr").synth.rescale(mean=0.8, std=1).compute()
    july = xr.where(ens.time.dt.month == 7, 0.5, 1)
    for other in (3 * ens.flow, ens.flow * july):
        other.rename("flow").synth.write(tmp_path / "a.zarr", overwrite=True)
        with pytest.warns(UserWarning, match="flow at 001.*no longer as they were generated"):
            changed = (
                xr.open_dataset(tmp_path / "a.zarr", engine="zarr")
                .synth.rescale(mean=0.8, std=1)
                .compute()
            )
        assert_allclose(ratios(changed, other)[0][:, :2], 0.8, rtol=0.01)


@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_signed_and_constant_series():
    values = np.random.default_rng(0).normal(1, 2, (40, 12, 2))
    values[..., 1] = 3
    ens = from_cube(values).synth.kirsch(n_years=5000, seed=1, kind="flow")
    after, before = cube(foreign(ens).synth.rescale(mean=1.5, std=0.5)), cube(ens)
    assert_allclose(after, 1.5 * before.mean(0) + 0.5 * (before - before.mean(0)), atol=0.005)


def test_a_spread_that_zeros_forbid_is_announced(ens):
    with pytest.warns(UserWarning, match="out of reach.*flow at 003"):
        changed = foreign(ens).synth.rescale(std=0.31).compute()
    assert_allclose(ratios(changed, ens)[0], 1, rtol=0.01)


def test_factors_by_month_and_site_follow_their_labels(basin, ens):
    by_month = xr.DataArray(np.linspace(0.5, 1.6, 12), {"month": np.arange(1, 13)})
    by_site = xr.DataArray([3, 1, 2], {"site": ["003", "001", "002"]})
    changed = ens.flow.synth.rescale(mean=by_month[::-1] * by_site)
    assert_allclose(ratios(changed, ens.flow)[0], np.outer(by_month, [1, 2, 3]))
    weekly = basin.flow.sel(time=slice("1961-10", "2000-09")).synth.kirsch(
        freq="weekly", year_start_month=10
    )
    middles = (weekly.time + np.timedelta64(3, "D")).dt.month
    assert_allclose(weekly.synth.rescale(mean=by_month), weekly * by_month.sel(month=middles))


def test_a_grid_of_climates_is_one_lazy_call(ens):
    mean = xr.DataArray([0.8, 1.0], {"drier": [20, 0]})
    std = xr.DataArray([1.0, 1.1, 1.2], dims="wilder")
    with nothing_computed():
        grid = ens.synth.rescale(mean={"flow": mean}, std=std)
    assert grid.rain.dims == ("drier", "wilder", "realization", "time", "site")
    single = ens.synth.rescale(mean={"flow": 0.8}, std=1.2)
    xr.testing.assert_equal(grid.sel(drier=20, drop=True).isel(wilder=2), single)
    xr.testing.assert_equal(
        ens.chunk(realization=7).synth.rescale(mean={"flow": 0.8}, std=1.2), single
    )


def test_factors_by_name_reach_a_variable_dimension(ens):
    stacked = ens.to_dataarray()
    assert_allclose(
        stacked.synth.rescale(mean={"rain": 2}).transpose(*stacked.dims),
        stacked * xr.DataArray([1, 2], dims="variable"),
    )


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ({"mean": 0}, "above 0"),
        ({"std": float("nan")}, "above 0"),
        ({"mean": [0.8, 0.9]}, "give a DataArray"),
        ({"mean": {"snow": 1}}, "'snow'"),
        ({"mean": xr.DataArray([1, -1], dims="x")}, "above 0"),
        ({"mean": xr.DataArray([1.0], {"site": ["001"]})}, "no factor for site 002, 003"),
        ({"mean": xr.DataArray([1.0, 2], dims="month")}, "2 factors along 'month', not 12"),
        ({"mean": xr.DataArray([1.0], dims="time")}, "1 factors along 'time', not 480"),
        ({"mean": xr.DataArray([1, 2], dims="x"), "std": xr.DataArray([1], dims="x")}, "disagree"),
    ],
)
def test_senseless_factors(ens, factors, message):
    with pytest.raises(ValueError, match=message):
        ens.synth.rescale(**factors)


@pytest.mark.parametrize(
    "change",
    [
        lambda e: e.where(e.realization < 280, 1.5 * e),
        lambda e: e.where(e.realization != 200, 20 * e),
        lambda e: e.where((e.realization < 110) | (e.time.dt.year < 2080), 0.6 * e),
    ],
)
@pytest.mark.parametrize("chunks", [1, 300])
def test_a_change_anywhere_is_noticed(months, change, chunks):
    ens = months.flow[:, :1].synth.kirsch(n_realizations=300, n_years=100, seed=1).compute()
    changed = change(ens).assign_attrs(ens.attrs).chunk(realization=chunks)
    with pytest.warns(UserWarning, match="flow at 001 are no longer as they were generated"):
        changed.synth.rescale(std=1.2).compute()


def test_the_remedy_for_a_joined_ensemble_keeps_its_mean(months):
    size = {"n_realizations": 150, "n_years": 100, "seed": 1}
    flow = months.flow[:, :1]
    parts = [flow.synth.kirsch(**size), flow.synth.kirsch(**size, drought_weight=5)]
    joined = xr.concat(parts, "realization").assign_coords(realization=range(300)).compute()
    assert_allclose(ratios(joined.synth.rescale(std=1.5), joined)[0], 1, atol=0.02)


def test_factors_by_year_are_a_trend_that_combines_with_month_and_site(ens):
    years = np.unique(ens.time.dt.year)
    trend = xr.DataArray(np.linspace(1, 0.7, len(years)), {"year": years})
    season = xr.DataArray(np.linspace(0.9, 1.1, 12), {"month": range(1, 13)})
    place = xr.DataArray([1, 2, 3], {"site": ["003", "002", "001"]})
    with nothing_computed():
        changed = ens.flow.synth.rescale(mean=(trend * season * place)[::-1])
    by_step = trend.sel(year=ens.time.dt.year) * season.sel(month=ens.time.dt.month)
    assert changed.dims == ens.flow.dims
    assert_allclose(changed, ens.flow * by_step * place.sel(site=ens.site))
    assert_allclose(ens.flow.synth.rescale(mean=by_step.drop_vars("year")), ens.flow * by_step)
    with pytest.raises(ValueError, match=f"no factor for year {years[-1]}"):
        ens.synth.rescale(mean=trend[:-1])


@pytest.mark.filterwarnings("ignore:invalid value encountered in divide")
@pytest.mark.filterwarnings("ignore:left out 2 of 41 years")
def test_a_trend_in_water_years_goes_by_the_year_in_which_each_ends(months):
    ens = generate(months.flow, "kirsch", year_start_month=10, start_year=2030, n_years=2)
    changed = ens.synth.rescale(mean=xr.DataArray([1, 2], {"year": [2031, 2032]}))
    assert_allclose((changed / ens)[0, :, 0], [1] * 12 + [2] * 12)


def test_each_realization_can_have_its_own_future(ens):
    mean = xr.DataArray(np.tile([0.7, 1.0], 100), {"realization": ens.realization.values})
    std = mean.copy(data=np.tile([0.8, 1.2], 100))
    with nothing_computed():
        changed = ens.flow.synth.rescale(mean=mean[::-1], std=std)
    for first in (0, 1):
        alone = ens.flow.synth.rescale(mean=mean[first].item(), std=std[first].item())
        assert_allclose(changed[first::2], alone[first::2], rtol=2e-3, atol=1e-6)


def test_a_shift_takes_the_same_forms(ens):
    air = (ens.flow * 0 + 10).rename("air").assign_attrs(units="degC", long_name="air temperature")
    years = np.unique(ens.time.dt.year)
    warming = xr.DataArray(np.linspace(0, 4, len(years)), {"year": years})
    warming = warming * xr.DataArray(np.linspace(0, 1, 200), dims="realization")
    wanted = 10 + warming.sel(year=ens.time.dt.year).T
    assert_allclose(air.synth.rescale(shift=warming)[..., 0], wanted)
