import base64
import io
import re

import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread
from numpy.testing import assert_allclose

import xsynth
from tests.helpers import generate, made_up_grid
from xsynth.cli import main


@pytest.fixture(scope="module")
def grid():
    return made_up_grid(6, 9)


@pytest.fixture(scope="module")
def report(grid):
    made = generate(grid, "kirsch", n_realizations=20)
    made = made.where(made.lat < 49.9, made * 1.5)
    return made.synth.validate(grid)


def test_maps_show_the_record_and_where_the_ensemble_is_off(grid, report):
    record, error = (ax.collections[0].get_array().filled(np.nan) for ax in report.plot.map())
    assert_allclose(record, grid.mean("time").sortby("lat"), rtol=0.002)
    assert_allclose(error[-1, 1:], 50, atol=4)
    assert_allclose(error[:-1], 0, atol=3)
    with pytest.raises(ValueError, match="statistic must be one of"):
        report.plot.map("cross_correlation")


def test_the_page_has_maps_with_north_at_the_top(report, tmp_path):
    report.to_html(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    svg = base64.b64decode(re.search(r'Maps of pr: annual mean" src=".*?,(.*?)"', page)[1]).decode()
    error = imread(io.BytesIO(base64.b64decode(re.findall(r'png;base64,(.*?)"', svg)[2])))
    assert error.shape == (6, 9, 4)
    assert error[0, 0, 3] == 0
    assert (error[0, 1:, 0] < 0.1).all()
    assert (error[1:, :, 0] > 0.8).all()
    assert "6 of 53 series are drawn" in page


def test_the_check_and_inspect_speak_of_a_grid_as_a_whole(grid, tmp_path, capsys):
    stepped = grid.where(grid.time.dt.year < 1991, 0.3 * grid)
    with pytest.warns(
        xsynth.RecordWarning, match=r"with a like flaw in \d\d more series"
    ) as caught:
        xsynth.Kirsch.fit(stepped)
    assert str(caught[0].message).count("\n") < 5
    stepped.to_netcdf(tmp_path / "grid.nc")
    assert main(["inspect", str(tmp_path / "grid.nc")]) == 0
    told = capsys.readouterr().out
    assert re.search(rf"pr \(53 series\).* {stepped.mean().item():.4g} ", told)
    assert told.count("\n") < 16


@pytest.mark.parametrize("chunks", [{"time": 1000}, {"lat": 2, "lon": 4}, None])
@pytest.mark.filterwarnings("ignore:The specified chunks separate")
def test_a_record_is_read_alike_in_any_tiles(grid, chunks, tmp_path, monkeypatch):
    coded = grid.copy()
    coded[100, 5, 8] = -99
    wanted = xsynth.Kirsch.fit(coded, missing_values=[-99]).parameters.observed
    coded.to_netcdf(tmp_path / "grid.nc", encoding={"pr": {"chunksizes": (2000, 3, 3)}})
    monkeypatch.setattr("xsynth.record.periods._TILE_VALUES", 6000)
    with xr.open_dataarray(tmp_path / "grid.nc", chunks=chunks) as lazy:
        with pytest.raises(ValueError, match=r"pr at 47.5, 4.0 holds -99 \(1 time\)"):
            xsynth.Kirsch.fit(lazy)
        found = xsynth.Kirsch.fit(lazy, missing_values=[-99]).parameters.observed
    xr.testing.assert_equal(found, wanted)
