"""Real files, found through XSYNTH_TEST_DATA."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xsynth
from tests.helpers import QUICK
from xsynth.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:left out", "ignore:the ensemble holds only")

# file: (series, years fitted, options)
RECORDS = {
    "susquehanna.nc": (24, 54, {}),
    "arid.nc": (16, 54, {}),
    "colorado.csv": (29, 115, {"year_start_month": 10}),
    "wild/salmon_river.nc": (6, 46, {"missing_values": -1.2345}),
    "wild/ahccd.nc": (6, 41, {}),
    "wild/quebec_simulated.nc": (2, 146, {}),
    "wild/climate_divisions.nc": (344, 124, {}),
    "wild/wildcat_creek.rdb.txt": (1, 64, {}),
}


@pytest.mark.parametrize("name", RECORDS)
@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_every_record_through_both_methods(real_records, tmp_path, name, method):
    n_series, n_years, options = RECORDS[name]
    obs = xsynth.open_record(real_records / name)
    getattr(xsynth, method.title()).fit(obs, **options, **QUICK[method]).to_netcdf(
        tmp_path / "m.nc"
    )
    model = xsynth.open_model(tmp_path / "m.nc")
    record = model.parameters["observed"].to_numpy()
    assert record.shape == (n_years, 12, n_series)

    # One pool of Ilich's has the record's zeros exactly, and Kirsch's only on average.
    count = 6 if method == "kirsch" and n_series < 100 else 2
    ens = model.generate(n_realizations=count, n_years=500, seed=1).compute()
    values = np.concatenate([v.values.reshape(500 * count, 12, -1) for v in ens.values()], -1)
    assert (abs(values.mean(0) - record.mean(0)) <= 0.16 * record.std(0)).all()
    assert_allclose((values == 0).mean(0), (record == 0).mean(0), atol=0.06)
    scaled = ~model.parameters["origin"].any("period").to_numpy()
    assert (values.min((0, 1))[scaled & (record.min((0, 1)) >= 0)] >= 0).all()
    assert ens.synth.validate(obs).summary().loc["mean", "ok"].all()
    ens.synth.write(tmp_path / "ensemble.nc")


def test_the_code_in_salmon_river_is_named(real_records):
    with pytest.raises(ValueError, match=r"qobs.*-1\.2345"):
        xsynth.open_record(real_records / "wild/salmon_river.nc").synth.kirsch()


def test_tables_keep_their_values(real_records):
    creek = xsynth.open_record(real_records / "wild/wildcat_creek.rdb.txt")
    assert round(creek.streamflow.sel(site="03335000").mean().item()) == 822
    colorado = xsynth.open_record(real_records / "colorado.csv")
    assert colorado.value.sel(site="09302000").min() == -168_501


@pytest.mark.parametrize("name", ["susquehanna.nc", "arid.nc"])
@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_daily_rain_and_boundaries(real_records, name):
    obs = xsynth.open_record(real_records / name)
    days = obs.synth.kirsch(n_realizations=20, seed=1).synth.disaggregate(obs, seed=1)
    found = days.synth.validate(obs).statistics.mean(["realization", "window"])
    flow, rain = (
        found.isel(series=found["variable"] == v) for v in ("streamflow", "precipitation")
    )
    assert (flow.boundary_change / flow.boundary_change_record).max() < 1.5
    assert_allclose(rain.dry_day_share, rain.dry_day_share_record, atol=0.02)


def test_the_colorado_workbook_has_the_values_of_its_table(real_records):
    book = xsynth.open_record(real_records / "wild/colorado.xlsx", sheet="TotalNaturalFlow")
    table = xsynth.open_record(real_records / "colorado.csv")
    assert list(book.site) == list(table.site)
    assert_allclose(book.value, table.value, rtol=1e-12)


@pytest.mark.filterwarnings("default::UserWarning")  # the command prints them
def test_the_colorado_runs_as_a_network_on_tree_rings(real_records, tmp_path):
    rings, out = real_records / "lees_ferry_tree_rings.csv", tmp_path / "paleo.nc"
    flags = {
        "--downstream": real_records / "colorado_network.csv",
        "--annual": rings,
        "--annual-site": "09380000",
        "--year-start-month": 10,
        "--units": "acre-ft",
        "-o": out,
    }
    words = [str(word) for pair in flags.items() for word in pair]
    assert main(["ilich", str(real_records / "colorado.csv"), *words]) == 0
    flows = xsynth.open_record(out)["value"]
    years = flows.sel(site="09380000").to_numpy().reshape(600, 12).sum(axis=1)
    assert_allclose(years, np.loadtxt(rings, delimiter=",", skiprows=1)[:, 1])
    assert flows.sizes["site"] == 29


def test_the_drought_since_2000_is_the_worst_at_lees_ferry(real_records):
    obs = xsynth.open_record(real_records / "colorado.csv", units="acre-ft").sel(site=["09380000"])
    table = obs.synth.ilich(n_realizations=20, seed=1).synth.droughts(obs, window=60)
    assert table["start"][0].year == 2000
