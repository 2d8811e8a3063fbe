"""Kinds of file that could be misread: each gives the right result, or says why it cannot."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xsynth
from tests.helpers import observed
from tests.readers.test_tables import DAYS, LONG, ONE, WIDE, assert_holds, rows
from tests.record.test_findings import remedy


def described(ds):
    return {name: variable.attrs.get("units") for name, variable in ds.items()}, list(ds.site.data)


@pytest.mark.parametrize(
    ("head", "cells", "units", "sites"),
    [
        ("#Unit Name,cubic meter per second\nDate,Value,701_release_[ML]", "{v},{v}",
         {"value": "m3 s-1", "value_ml": "ML"}, ["gauge", "701_release"]),
        ("Date,Value,701_release_[ML]", "{v},{v}", {"value": None, "value_ml": "ML"},
         ["gauge", "701_release"]),
        ("Date,701_P,701_Q,702_Q", "{v},{v},{v}", {"p": None, "q": None}, ["701", "702"]),
        ("Date,Rain_Oak (mm),Flow_Oak (cfs)", "{v},{v}",
         {"rain": "mm", "flow": "ft3 s-1"}, ["Oak"]),
        ("Date,USGS:09990001:00060:00003", "{v}", {"streamflow": "ft3 s-1"}, ["09990001"]),
        ("Date,Q (m3/s),Q (mm/d)", "{v},{v}", {"q_m3_s": "m3 s-1", "q_mm_d": "mm d-1"}, ["gauge"]),
        ("date,abbrev,Flow Value,Flow Meas Units,", "OAKCRKCO,{v},cfs,",
         {"flow_value": "ft3 s-1"}, ["OAKCRKCO"]),
        ("date,flow,flow_units,stage,stage_units", "{v},cfs,{v},ft",
         {"flow": "ft3 s-1", "stage": "ft"}, ["gauge"]),
        ("date,PRCP,PRCP_ATTRIBUTES", '{v},",Z,{d:%j},"', {"prcp": None}, ["gauge"]),
    ],
)  # fmt: skip
def test_each_column_has_its_own_units_and_site(read, head, cells, units, sites):
    assert described(read(f"{head}\n" + rows("{d:%Y-%m-%d}," + cells))) == (units, sites)


def test_empty_brackets_are_no_units(read):
    ds = read("year day radn maxt rain\n() () (MJ/m^2) (oC) (mm)\n" + rows("{d:%Y %j} {v} {v} {v}"))
    assert described(ds)[0] == {"radn": "MJ m-2", "maxt": "degC", "rain": "mm"}


def test_units_do_not_pass_between_files(tmp_path):
    for name, heading in (("a", "flow (cfs)"), ("b", "flow")):
        (tmp_path / f"{name}.csv").write_text(
            f"date,{heading}\n" + rows("{d:%Y-%m-%d},{v}"), encoding="utf-8"
        )
    with pytest.raises(ValueError, match="no units at b") as refusal:
        xsynth.open_record(tmp_path / "*.csv")
    assert xsynth.open_record(tmp_path / "*.csv", **remedy(str(refusal.value))).sizes["site"] == 2


@pytest.mark.parametrize(
    "text",
    [
        "ID,DATE,VALUE,FLAG,UNITS\n" + rows("ZZA,{d:%Y%m%d},0000,{v}, ,AF"),
        "date,flow,gate\n" + rows("{d:%Y-%m-%d},{v},{d:%j} x"),
        "date,flow\n" + rows("{d:%Y-%m-%d},{v}") + "2001-03-14,ice?\n2001-03-15,lost\n",
    ],
)
def test_the_remedy_works_as_printed(read, text):
    with pytest.raises(ValueError, match="pass") as refusal:
        read(text)
    ds = read(text, **remedy(str(refusal.value).split(", or zero_values")[0]))
    assert_holds(ds.dropna("time"), ONE)


def test_a_code_is_found_by_the_digits_that_are_offered(read):
    text = "date,flow\n" + rows("{d:%Y-%m-%d},{v}", ONE.mask(DAYS[9] == DAYS, -3.4028235e38))
    with pytest.raises(ValueError, match="looks like a code") as refusal:
        xsynth.Kirsch.fit(read(text))
    assert_holds(read(text, **remedy(str(refusal.value).split(";")[0])), ONE.mask(DAYS[9] == DAYS))


@pytest.mark.parametrize(("first", "second", "n_sites"), [("OAKC", "ELMC", 2), ("Oak", "Elm", 1)])
def test_text_that_changes_between_blocks_is_never_ignored(read, first, second, n_sites):
    lines = (
        rows(f"{s},{{d:%Y-%m-%d}},{{v}}", p) for s, p in ((first, ONE[:99]), (second, ONE[99:]))
    )
    text = "abbrev,date,flow\n" + "".join(lines)
    with pytest.warns(UserWarning, match="'abbrev' changes between blocks.*site_column='abbrev'"):
        assert read(text).sizes["site"] == n_sites
    assert list(read(text, site_column="abbrev").site) == [first, second]
    assert_holds(read(text, site_column=0), ONE)


def test_readings_at_uneven_hours():
    days = pd.date_range("2001", "2012-12-31")
    level = np.random.default_rng(0).gamma(9, 1, len(days))
    hours = np.where(days.year.to_numpy()[:, None] < 2007, [6, 12, 18], [6, 9, 18])
    time = (days.to_numpy()[:, None] + hours.astype("timedelta64[h]")).ravel()
    obs = xr.DataArray(level.repeat(3), {"time": time}, name="flow")
    wanted = observed(xr.DataArray(level, {"time": days}, name="flow"))
    assert_allclose(observed(obs), wanted, rtol=0.01)
    assert_allclose(observed(obs.assign_attrs(units="mm")).sum(), 3 * level.sum(), rtol=0.002)


def test_era5_conventions(months):
    rain = months.rain.isel(site=0, drop=True)
    late = xr.DataArray(np.arange(len(rain)) > 470, dims="time")
    versions = xr.concat([rain.where(~late), rain.where(late)], pd.Index([1, 5], name="expver"))
    assert_array_equal(observed(versions), observed(rain))
    daily_means = (rain / 30_000).assign_attrs(units="m", GRIB_stepType="avgad")
    ens = daily_means.synth.kirsch()
    assert (ens.units, ens.cell_methods) == ("m d-1", "time: mean")


def test_ghcn_daily(read):
    def line(element, month, values, flags="  7"):
        days = "".join(f"{value:5d}{flags}" for value in values)
        return f"ZZC000000012001{month:02d}{element}{days}{'-9999   ' * (31 - len(values))}\n"

    text = line("PRCP", 1, [25] * 30 + [-9999]) + line("PRCP", 2, [0] * 28, "T 7")
    text += line("TMAX", 1, [-105] * 31) + line("TMAX", 2, [999] * 28, " X7") + line("WT01", 1, [1])
    ds = read(text)
    assert described(ds) == ({"prcp": "mm", "tmax": "degC"}, ["ZZC00000001"])
    assert_array_equal(ds.prcp[:, 0], [2.5] * 30 + [np.nan] + [0] * 28)
    assert_array_equal(ds.tmax[:, 0], [-10.5] * 31 + [np.nan] * 28)
    assert all(part in ds.xsynth_read for part in ("WT01", "28 values of TMAX", "(mm, summed)"))


@pytest.mark.parametrize("step", ["monthly", "daily"])
def test_hec_dss(basin, tmp_path, step):
    ens = basin.synth.kirsch(n_years=3, seed=1)
    ens = (ens.synth.disaggregate(basin) if step == "daily" else ens).compute()
    ens.flow[0, 5, 0] = np.nan
    ens.synth.to_dss(tmp_path / "a.dss")
    before = (tmp_path / "a.dss").read_bytes()
    ds = xsynth.open_record(tmp_path / "a.dss").sel(site=ens.site.data)
    assert_array_equal(ds.time, ens.time)
    assert_allclose(ds.flow, ens.flow[0], rtol=1e-6)
    assert_allclose(ds.precip_inc, ens.rain[0], rtol=1e-6)
    assert (ds.flow.units, ds.precip_inc.cell_methods) == ("m3 s-1", "time: sum")
    assert (tmp_path / "a.dss").read_bytes() == before


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"%PDF-1.7 1", "a PDF file"),
        (np.random.default_rng(0).bytes(999), "a binary file"),
        (np.arange(999, dtype="<i4").tobytes(), "a binary file"),
        (b":Data\n4.5\n5.5\n3.1\n", "no column of dates"),
    ],
    ids=range(4),
)
def test_other_formats_point_to_pandas(read, content, said):
    with pytest.raises(ValueError, match=f"{said}.*open_record\\(frame"):
        read(content)


def test_pandas_tables():
    for table in (WIDE, WIDE.reset_index(), WIDE.rename_axis(None).tz_localize("UTC"), LONG):
        assert_holds(xsynth.open_record(table))
    assert_holds(xsynth.open_record(LONG.set_index(["site", "date"]).flow))
    assert_holds(
        xsynth.open_record(WIDE.set_axis([7, 8], axis=1)), WIDE.set_axis(["7", "8"], axis=1)
    )
    ds = xsynth.open_record((ONE / 3).rename(None).to_period("D"), name="q", units="cfs")
    assert_holds(ds, ONE / 3)
    assert ds.q.units == "cfs"
    usgs = ONE.to_frame("00060_Mean").assign(**{"00060_Mean_cd": "A, e", "site_no": "01434000"})
    assert described(xsynth.open_record(usgs)) == ({"streamflow": "ft3 s-1"}, ["01434000"])


@pytest.mark.parametrize("first", [1, 762, 1416])
def test_a_table_of_years(read, first):
    text = "water_year,Oak\n" + "".join(f"{first + n},{v}\n" for n, v in enumerate(ONE))
    for ds in (read("# Tree rings\n" + text), xsynth.open_record(pd.read_csv(io.StringIO(text)))):
        assert_array_equal(ds.year, first + np.arange(len(ONE)))
        assert_array_equal(ds.value.sel(site="Oak"), ONE)
