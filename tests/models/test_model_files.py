from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import rankdata, zscore

import xsynth
from tests.helpers import QUICK, cube, from_cube
from xsynth.models.files import FORMAT_VERSION

SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture
def saved(months, tmp_path):
    xsynth.Kirsch.fit(months).to_netcdf(tmp_path / "model.nc")
    return tmp_path / "model.nc"


@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.parametrize(
    "form",
    [
        lambda m: m.assign_attrs(checked=True, nothing=None, nested={"a": 1}, sizes=[1, 2]),
        lambda m: m.flow.isel(site=0).rename(None),
        lambda m: m.to_dataarray().stack(both=["variable", "site"]),
        lambda m: m.where(m.site != "002").convert_calendar("noleap"),
    ],
)
def test_a_reopened_model_generates_the_same(months, method, form, tmp_path):
    kind = getattr(xsynth, method.title())
    model = kind.fit(form(months), year_start_month=np.int64(10), **QUICK[method])
    model.to_netcdf(tmp_path / "model.nc")
    reopened = xsynth.open_model(tmp_path / "model.nc")
    assert type(reopened) is kind
    xr.testing.assert_identical(reopened.generate(seed=5), model.generate(seed=5))


def test_a_model_without_lags_reopens(months, tmp_path):
    model = xsynth.Ilich.fit(months, transition_lags=0, annual_lags=0, refine=0)
    model.to_netcdf(tmp_path / "model.nc")
    reopened = xsynth.open_model(tmp_path / "model.nc")
    xr.testing.assert_identical(reopened.generate(seed=5), model.generate(seed=5))


@pytest.mark.filterwarnings("ignore:.*is an older fit")
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_files_of_every_format_open_whole(method, version, tmp_path):
    """Each file was saved by the commit that made its format. Never write them again."""
    path = SAVED / f"{method}-format-{version}.nc"
    model = xsynth.open_model(path)
    ens, parameters = (
        model.generate(n_realizations=200, n_years=100, seed=1).compute(),
        model.parameters,
    )
    assert (ens.flow.units, list(ens.site)) == ("m3 s-1", ["003"])
    assert (abs(cube(ens).mean(0) - parameters["mean"]) <= 0.04 * parameters["std"]).all()
    assert_allclose((cube(ens) == 0).mean(0), parameters["zero_probability"], atol=0.02)
    for name, stored in xr.load_dataset(path).items():
        xr.testing.assert_identical(parameters[name], stored)
    model.to_netcdf(tmp_path / "again.nc")
    again = xsynth.open_model(tmp_path / "again.nc")
    xr.testing.assert_identical(again.generate(seed=1), model.generate(seed=1))


@pytest.mark.filterwarnings("ignore:.*is an older fit")
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_files_of_every_format_keep_their_persistence_and_correlations(method, version):
    def correlations(years):
        """Between two series, from one month to the next, and from a month to its year."""
        ranks = rankdata(years, axis=0)
        scores = (ranks - ranks.mean(0)) / ranks.std(0).clip(1e-9)
        flow, other = scores[..., 0], scores[..., 1]
        whole = zscore(rankdata(years[..., 0].sum(1)))[:, None]
        pairs = (
            (flow, other),
            (flow[:, :-1], flow[:, 1:]),
            (flow[:-1, -1], flow[1:, 0]),
            (flow, whole),
        )
        return [np.mean(a * b) for a, b in pairs]

    model = xsynth.open_model(SAVED / f"{method}-format-{version}.nc")
    made = cube(model.generate(n_years=3000, seed=1))
    expected = model.parameters["observed"].to_numpy()
    if method == "kirsch":
        # It keeps only part of so short a record's correlations, so a new fit shows how much.
        again = xsynth.Kirsch.fit(from_cube(expected), check=False, missing_values=[])
        expected = cube(again.generate(n_years=3000, seed=2))
    assert_allclose(correlations(made), correlations(expected), atol=0.1)


def test_format_1_generates_as_it_was_fitted_and_says_so():
    with pytest.warns(UserWarning, match="fit the record again"):
        model = xsynth.open_model(SAVED / "ilich-format-1.nc")
    totals = cube(model.generate(n_years=1000, seed=1)).sum(axis=1)
    totals -= totals.mean(axis=0)
    for lag, wanted in enumerate(model.parameters["annual_autocorrelation"].to_numpy(), 1):
        found = (totals[:-lag] * totals[lag:]).sum(axis=0) / (totals**2).sum(axis=0)
        assert_allclose(found, wanted, atol=0.06)  # as near as its own release came


def test_a_foreign_file(months, tmp_path):
    months.to_netcdf(tmp_path / "record.nc")
    (tmp_path / "text.nc").write_text("hello", encoding="utf-8")
    for name in ("record.nc", "text.nc"):
        with pytest.raises(ValueError, match="not an xsynth model"):
            xsynth.open_model(tmp_path / name)
    with pytest.raises(FileNotFoundError, match=r"absent\.nc"):
        xsynth.open_model(tmp_path / "absent.nc")


def test_a_newer_format(saved):
    with netCDF4.Dataset(saved, "a") as file:
        file.xsynth_model_format = FORMAT_VERSION + 1
    with pytest.raises(ValueError, match=rf"version {FORMAT_VERSION + 1}.*upgrade"):
        xsynth.open_model(saved)


@pytest.mark.parametrize(
    "damage",
    [
        lambda file: file["table"].__setitem__((0, 0, 5), 1.0),
        lambda file: file["labels/flow"].__setitem__(0, 1),
        lambda file: file.setncattr("next_year", 1),
        lambda file: file.renameVariable("scores", "other"),
        lambda file: file.renameGroup("labels", "other"),
    ],
)
def test_a_changed_file(saved, damage):
    with netCDF4.Dataset(saved, "a") as file:
        damage(file)
    with pytest.raises(ValueError, match="damaged"):
        xsynth.open_model(saved)


def test_a_truncated_file(saved):
    saved.write_bytes(saved.read_bytes()[:-5000])
    with pytest.raises(ValueError, match="damaged"):
        xsynth.open_model(saved)


def test_a_path_may_start_at_home(saved, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(saved.parent))
    assert isinstance(xsynth.open_model("~/model.nc"), xsynth.Kirsch)
