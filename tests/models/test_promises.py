"""What holds for an ensemble whichever method made it."""

import pickle

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import xsynth
from tests.helpers import METHODS, cube, from_cube, generate, nothing_computed


def test_labels_come_back(basin, method):
    ens = generate(basin, method, n_realizations=3, n_years=5)
    assert ens.flow.dims == ("realization", "time", "site")
    xr.testing.assert_identical(ens.area, basin.area)
    assert basin.flow.attrs.items() <= ens.flow.attrs.items()
    assert (ens.record_source, ens.xsynth_method, ens.xsynth_seed) == ("made up", method, "1")
    assert str(ens.indexes["time"][0].date()) == "2001-01-01"
    assert_array_equal(ens.time_bnds[:, 0], ens.time)
    assert_array_equal(ens.time_bnds[:-1, 1], ens.time[1:])
    assert "time_bnds" in ens.coords
    assert generate(basin, method, start_year=1900).time.dt.year[[0, -1]].values.tolist() == [
        1900,
        1939,
    ]


def test_every_shape_of_input_gives_the_same_series(months, method):
    expected = cube(generate(months, method, n_years=5))
    apart = xr.Dataset({"flow": months.flow, "rain": months.rain.rename(site="station", area="a")})
    assert generate(apart, method).rain.dims == ("realization", "time", "station")
    assert_array_equal(cube(generate(apart, method, n_years=5)), expected)

    stacked = months.to_dataarray().transpose("variable", "time", "site")
    ens = generate(stacked, method, n_years=5)
    assert (ens.name, ens.dims) == (None, ("realization", "time", "variable", "site"))
    assert_array_equal(ens.to_numpy().reshape(expected.shape), expected)

    singles = xr.Dataset(
        {f"{v}{i}": months[v][:, i].reset_coords(drop=True) for v in months for i in range(3)}
    )
    ens = generate(singles, method, n_years=5)
    assert ens.flow0.dims == ("realization", "time")
    assert_array_equal(np.stack(list(ens.values()), axis=-1).reshape(expected.shape), expected)


def test_options_by_name_reach_a_variable_dimension(basin, months):
    stacked = basin.to_dataarray()
    model = xsynth.Kirsch.fit(stacked, aggregate={"rain": "sum"})
    assert_allclose(model.parameters["observed"], cube(months))
    assert list(model.generate().cell_methods) == ["time: mean", "time: sum"]
    assert list(stacked.synth.kirsch(variables="rain")["variable"]) == ["rain"]


def test_a_series_missing_throughout_comes_back_as_nan(months, method):
    ens = generate(months.assign(rain=months.rain.where(months.site != "002")), method).compute()
    assert ens.rain.isnull().all(["realization", "time"]).values.tolist() == [False, True, False]
    assert ens.rain.count() == 2 * ens.sizes["time"]


def test_nothing_is_generated_until_asked(basin, method):
    with nothing_computed():
        ens = generate(basin, method, n_realizations=1_000_000, n_years=100)
        few = generate(basin, method, n_realizations=10, chunks=4)
    assert few.flow.chunks == ((4, 4, 2), (480,), (3,))
    layers = ens.flow.data.dask.layers
    assert sum(name.startswith("model-") for name in layers) == 1
    (selected,) = dask.optimize(ens.flow[[5, 900_000]].data)
    assert len(dict(selected.dask)) < 20


def test_a_realization_never_depends_on_how_it_is_computed(months, method):
    def run(scheduler="threads", **options):
        ens = generate(months, method, n_years=300, **options)
        return ens.compute(scheduler=scheduler)

    whole = run(n_realizations=9)
    assert len(np.unique(whole.flow[:, 0, 0])) == 9
    xr.testing.assert_identical(run("synchronous", n_realizations=9, chunks=2), whole)
    xr.testing.assert_identical(run(n_realizations=2), whole.isel(realization=slice(2)))
    part = run(n_realizations=6, first_realization=3, chunks=5)
    xr.testing.assert_identical(part, whole.isel(realization=slice(3, None)))
    for blas_threads in (1, 2):
        with threadpool_limits(blas_threads):
            xr.testing.assert_identical(run(n_realizations=9), whole)
            assert {library["num_threads"] for library in threadpool_info()} == {blas_threads}


def test_a_drawn_seed_is_recorded(months, method):
    first, second = (generate(months, method, seed=None) for _ in range(2))
    assert not first.flow.equals(second.flow)
    xr.testing.assert_identical(generate(months, method, seed=first.xsynth_seed), first)
    assert generate(months, method, seed=2**127).xsynth_seed == str(2**127)


@pytest.mark.parametrize("factor", [1 / 86_400, 35.3147])
def test_units_only_rescale(basin, method, factor):
    converted = basin.assign(rain=basin.rain.copy(data=basin.rain.data * factor))
    one, other = (getattr(o.synth, method)(seed=1).compute() for o in (basin, converted))
    assert_allclose(other.rain, one.rain * factor, rtol=1e-12)
    assert_array_equal(other.flow, one.flow)


def test_float32(months, method):
    single = generate(months, method, dtype="float32").flow.compute()
    assert single.dtype == np.float32
    assert_array_equal(single, generate(months, method).flow.astype("float32"))


@pytest.mark.filterwarnings("ignore:Unable to decode time axis")
def test_ten_thousand_years(months, tmp_path):
    ens = generate(months.isel(site=[0]), "ilich", n_years=10_000).compute()
    ens.to_netcdf(tmp_path / "long.nc")
    for one in (ens, xr.load_dataset(tmp_path / "long.nc")):
        assert_array_equal(one.flow.sel(time="2900"), ens.flow[:, 899 * 12 : 900 * 12])
        assert one.indexes["time"][-1].year == 12_000
        around_2262 = one.sel(time=slice("2250", "2270"))
        assert around_2262.resample(time="YS").mean().sizes["time"] == 21
        assert around_2262.groupby("time.month").mean().sizes["month"] == 12


def test_files_follow_cf_and_suit_xclim(months, method, tmp_path):
    import xclim.ensembles  # It takes seconds, which only one test process then spends.

    ens = generate(months, method, n_realizations=5, n_years=3)
    ens.to_netcdf(tmp_path / "ens.nc")
    raw = xr.load_dataset(tmp_path / "ens.nc", decode_cf=False)
    assert raw.realization.standard_name == "realization"
    assert raw.time.bounds == "time_bnds"
    assert "xsynth" in raw.history
    assert not [name for name in ens.coords if "_FillValue" in raw[name].attrs]
    reopened = xr.load_dataset(tmp_path / "ens.nc")
    xr.testing.assert_identical(reopened, ens.compute())
    statistics = xclim.ensembles.ensemble_mean_std_max_min(reopened)
    assert_allclose(statistics.flow_mean, reopened.flow.mean("realization"))
    median = xclim.ensembles.ensemble_percentiles(reopened.rain, [50], split=False).squeeze()
    assert_allclose(median.transpose("time", "site"), reopened.rain.median("realization"))


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), n_years=st.integers(10, 40))
@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_awkward_periods_have_a_defined_result(method, seed, n_years):
    rng = np.random.default_rng(seed)
    values = rng.lognormal(0, rng.uniform(0.1, 2.5, (12, 5)), (n_years, 12, 5))
    values[..., 0] *= rng.random((n_years, 12)) < rng.random(12)
    values[:, 0, 0], values[:, 1, 0], values[1:, 2, 0], values[2:, 3, 0] = 0, 0.3, 0, 0
    values[..., 1] = values[..., 1].clip(0, 3).round()
    values[..., 2], values[..., 3] = 0, values[..., 4]
    got = cube(generate(from_cube(values), method, n_years=4000))
    assert np.isfinite(got).all()
    assert got.min() == 0
    assert (got[:, 0, 0] == 0).all()
    assert_allclose(got[:, 1, 0], 0.3, rtol=1e-14)
    assert (got.max(0) <= 5.000001 * values.max(0)).all()
    assert_allclose((got == 0).mean(0), (values == 0).mean(0), atol=0.04)
    assert (abs(got.mean(0) - values.mean(0)) <= 0.09 * values.std(0) + 1e-12).all()
    assert np.corrcoef(got[:, 5, 3], got[:, 5, 4])[0, 1] > 0.99


def test_signed_series_keep_their_negatives_and_their_zeros(method):
    rng = np.random.default_rng(0)
    values = rng.normal(1, 2, (60, 12, 2))
    values[:, 4:9, 0] = rng.lognormal(0, 1, (60, 5))
    values[..., 1] *= abs(values[..., 1]) > 0.8
    got = cube(generate(from_cube(values), method, n_years=20_000))
    assert_allclose(got.mean(0), values.mean(0), atol=0.06)
    assert_allclose(got.std(0), values.std(0, ddof=1), rtol=0.05)
    assert_allclose((got == 0).mean(0), (values == 0).mean(0), atol=0.015)
    assert (got[:, :4].min(0) < 0).all()
    assert got[:, 5:8, 0].min() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_realizations": 0}, "n_realizations must be at least 1"),
        ({"n_realizations": 10**9}, "over the limit"),
        ({"n_years": 2.5}, "n_years must be a whole number"),
        ({"n_years": True}, "n_years must be a whole number"),
        ({"n_years": 10**9}, "over the limit"),
        ({"n_realizations": 10**6, "chunks": 10**6}, "lower chunks"),
        ({"first_realization": -1}, "first_realization"),
        ({"seed": -1}, "seed"),
        ({"chunks": "big"}, "chunks"),
        ({"dtype": "int32"}, "dtype"),
        ({"start_year": 0}, "start_year"),
        ({"freq": "daily"}, "freq must be one of"),
        ({"variables": ["snow"]}, "'snow'.*flow, rain"),
        ({"aggregate": "max"}, "aggregate"),
        ({"aggregate": {"snow": "sum"}}, "'snow'"),
        ({"year_start_month": 13}, "year_start_month"),
        ({"zero_threshold": -1}, "zero_threshold"),
        ({"min_coverage": 0}, "min_coverage"),
        ({"missing_values": "x"}, "missing_values"),
        ({"matrix_repair_method": "glue"}, "matrix_repair_method"),
    ],
)
def test_senseless_options(months, method, options, message):
    with pytest.raises(ValueError, match=message):
        generate(months, method, **options)


def test_models_are_immutable_and_made_only_by_fit(months, method):
    kind = getattr(xsynth, method.title())
    with pytest.raises(TypeError, match="fit"):
        kind()
    model = kind.fit(months)
    with pytest.raises(AttributeError):
        model.anything = 1
    model.parameters["zero_probability"][:] = 1
    assert_allclose(model.parameters["zero_probability"], (cube(months) == 0).mean(0))
    xr.testing.assert_identical(pickle.loads(pickle.dumps(model)).parameters, model.parameters)
