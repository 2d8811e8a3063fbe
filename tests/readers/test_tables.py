"""One small record, saved in every form that open_record takes."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xsynth

DAYS = pd.date_range("1999-12-20", periods=450)
WIDE = pd.DataFrame(
    np.random.default_rng(0).gamma(1, 900, (450, 2)).round(2), DAYS, ["0123400", "0056700"]
).rename_axis("date")
WIDE.iloc[7, 1] = np.nan
LONG = WIDE.rename_axis(columns="site").stack().rename("flow").reset_index()
ONE = WIDE.iloc[:, 0]


def rows(template, series=ONE):
    return "".join(template.format(d=day, v=value) + "\n" for day, value in series.items())


def assert_holds(ds, table=WIDE):
    (values,) = ds.data_vars.values()
    assert_array_equal(values.time, table.index)
    assert_array_equal(values, table.to_numpy().reshape(len(table), -1))
    if table.ndim == 2:
        assert list(values.site) == list(table.columns)


def with_parts(table):
    parts = pd.DataFrame({"Year": DAYS.year, "MONTH": DAYS.month, "day": DAYS.day}, DAYS)
    return parts.join(table).to_csv(index=False)


FORMS = {
    "wide": WIDE.to_csv(),
    "tabs": WIDE.to_csv(sep="\t"),
    "blanks": WIDE.to_csv(sep=" ", na_rep="NA"),
    "padded": WIDE.to_csv().replace(",", " , "),
    "quoted": WIDE.to_csv(quoting=1),
    "decimal commas": WIDE.to_csv(sep=";", decimal=","),
    "quoted decimal commas": WIDE.to_csv(decimal=","),
    "thousands": WIDE.map("{:,.2f}".format).to_csv(),
    "unnamed dates": WIDE.rename_axis(None).to_csv(),
    "row numbers": WIDE.reset_index().to_csv(),
    "newest first": WIDE[::-1].to_csv(),
    "repeated rows": pd.concat([WIDE, WIDE[:9]]).to_csv(),
    "windows lines": WIDE.to_csv(lineterminator="\r\n"),
    "old mac lines": WIDE.to_csv(lineterminator="\r"),
    "empty rows": WIDE.to_csv().replace("\n2000-02", "\n\n,,\n2000-02"),
    "trailing separators": WIDE.to_csv().replace("\n", ",,\n"),
    "title and footer": f"Flows, 1999\nExported,2020-01-01\n\n{WIDE.to_csv()}Total,1,2\nThe end",
    "flags": WIDE.assign(Quality=1, **{"0123400_cd": "A", "flag 2": np.arange(450) % 3}).to_csv(),
    "parts": with_parts(WIDE),
    "parts beside dates": WIDE.assign(year=DAYS.year, doy=DAYS.day_of_year).to_csv(),
    "long": LONG.to_csv(index=False),
    "long, upper case": LONG.assign(lat=45.5, qc=1).to_csv(index=False).upper(),
    "long, unknown key": LONG.rename(columns={"site": "Pegel"}).to_csv(),
    "long, parameter": LONG.assign(parameter_code="00060").to_csv(index=False),
    "long, serial dates": LONG.assign(
        date=(LONG.date - pd.Timestamp("1899-12-30")).dt.days
    ).to_csv(index=False),
    "long, no header": LONG.to_csv(index=False, header=False),
    "gzip": gzip.compress(WIDE.to_csv().encode()),
    **{name: WIDE.to_csv().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{
        spelling: WIDE.to_csv(date_format=spelling)
        for spelling in (
            "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y",
            "%d %B %Y", "%Y-%m-%dT00:00:00Z", "%Y-%m-%d 00:00:00.000", "%m/%d/%Y 12:00 AM",
            "%Y-%m-%dT00:00:00+10:00",
        )
    },
}  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(read, form):
    assert_holds(read(FORMS[form]))


AGENCIES = {
    "USGS RDB": "# notes, 2020\n#\nagency_cd\tsite_no\tdatetime\t5_00060_00003\t5_00060_00003_cd\n"
    "5s\t15s\t20d\t14n\t10s\n" + rows("USGS\t0123400\t{d:%Y-%m-%d}\t{v}\tA:e"),
    "USGS API": "x,y,monitoring_location_id,parameter_code,statistic_id,time,value,"
    "unit_of_measure,approval_status,qualifier,last_modified\n"
    + rows("-74.1,41.3,0123400,00060,00003,{d:%Y-%m-%d},{v},ft^3/s,Approved,,2025-03-10 20:48:25"),
    "Canada": "Daily Discharge (m3/s) (PARAM = 1)\n ID,PARAM,Date,Value,SYM\n"
    + rows("0123400,1,{d:%Y/%m/%d},{v},B")
    + "\nDISCLAIMER\nNo warranty, of any kind.",
    "UK": "file,timestamp,2020-01-01T10:00:00\nstation,id,0123400\ndata,last,2001-03-13\n"
    + rows("{d:%Y-%m-%d},{v}"),
    "GRDC": "# GRDC-No.:   0123400\n# DATA\nYYYY-MM-DD;hh:mm; Value\n"
    + rows("{d:%Y-%m-%d};--:--; {v}"),
    "Australia": "#Station Number,0123400\n#Timestamp,Value,Quality Code,Interpolation Type\n"
    + rows("{d:%Y-%m-%d}T00:00:00.000+10:00,{v},10,603"),
    "CAMELS": rows("0123400 {d:%Y %m %d}   {v} A"),
    "GHCN": '"STATION","NAME","LATITUDE","ELEVATION","DATE","PRCP","PRCP_ATTRIBUTES"\n'
    + rows('"0123400","HILL, NY US","40.7","42","{d:%Y-%m-%d}","{v}",",,W,2400"'),
}


@pytest.mark.parametrize("agency", AGENCIES)
def test_agency_downloads(read, agency):
    assert_holds(read(AGENCIES[agency]), ONE.to_frame())


def test_an_rdb_of_several_gauges_with_words_for_gaps(read):
    first = AGENCIES["USGS RDB"]
    second = first.replace("0123400", "0056700").replace(f"\t{ONE.iloc[0]}\t", "\tIce\t")
    flow = read(first + second.replace("5_000", "77_000")).streamflow
    assert (flow.units, list(flow.site)) == ("ft3 s-1", list(WIDE.columns))
    assert_array_equal(flow[:, 1], ONE.mask(ONE.index == DAYS[0]))


def test_variables_and_units_come_from_headings(read):
    ds = read("Date,Flow (m3/s),Precipitation [mm]\n" + rows("{d:%Y-%m-%d},{v},T")[:-2] + "0")
    assert (ds.flow.units, ds.precipitation.units, ds.precipitation.sum()) == ("m3 s-1", "mm", 0)
    assert read("date,flow\n,cfs\n" + rows("{d:%Y-%m-%d},{v}")).flow.units == "ft3 s-1"
    assert read(WIDE.to_csv(), name="rain", units="mm").rain.units == "mm"


def test_headings_that_only_resemble_keys_stay_series(read):
    table = (WIDE * 100).round().set_axis(["Station", "Gauge ID 7"], axis=1)
    assert_holds(read(table.to_csv()), table)


def test_unlabelled_codes_are_left_out_with_a_warning(read):
    text = pd.DataFrame({"a": ONE, "b": np.arange(450) % 3}).to_csv(header=False)
    with pytest.warns(UserWarning, match="left out column 3"):
        assert_holds(read(text), ONE)
    assert read(text, columns=[2, 3]).sizes["site"] == 2


def test_flags_under_any_heading_or_of_mixed_kinds_are_not_series(read):
    assert_holds(read(WIDE.assign(qc=np.resize(["1", "2.5", "1", "E"], 450)).to_csv()))
    with pytest.warns(UserWarning, match="left out Pruefung"):
        assert_holds(read(WIDE.assign(Pruefung=np.arange(450) % 3).to_csv()))


def test_it_says_what_was_read(read):
    assert read(WIDE.drop(DAYS[1:5]).assign(flag="A").to_csv()).xsynth_read == (
        "2 series of value (no units, averaged) at 0123400, 0056700; daily, 1999-12-20 to "
        "2001-03-13; 1.0% missing; columns that are not series: flag"
    )


@pytest.mark.parametrize("spelling", ["%Y-%m", "%b %Y", "%m/%Y", "%Y%m"])
def test_monthly_spellings(read, spelling):
    table = WIDE.resample("MS").first()
    assert_holds(read(table.to_csv(date_format=spelling)), table)


def test_a_column_for_each_month(read):
    table = ONE[:24].set_axis(pd.date_range("1990", periods=24, freq="MS"))
    grid = pd.DataFrame(
        table.to_numpy().reshape(2, 12), [1990, 1991], table.index[:12].month_name()
    )
    assert_holds(read(grid.assign(Total=1.5).rename_axis("Year").to_csv()), table)
    with pytest.raises(ValueError, match="do not start in January"):
        read(grid.iloc[:, np.roll(range(12), 3)].rename_axis("Year").to_csv())


def test_daylight_saving_neither_repeats_nor_skips_an_hour(read):
    hours = pd.date_range("2000-10-28", periods=72, freq="h", tz="America/New_York")
    series = ONE[:72].set_axis(hours)
    for header, row in (("time,q", "{d},{v}"), ("datetime,tz_cd,q", "{d:%Y-%m-%d %H:%M,%Z},{v}")):
        ds = read(f"{header}\n{rows(row, series)}")
        assert (ds.time.diff("time") == np.timedelta64(1, "h")).all()
        assert_array_equal(ds.q[:, 0], series)


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"])
def test_monthly_dates_have_one_regular_reading(read, spelling):
    table = WIDE.resample("MS").first()
    assert_holds(read(table.to_csv(date_format=spelling)), table)


def test_ambiguous_dates(read):
    table = WIDE.resample("MS").first().loc["2000"]
    text = table.to_csv(date_format="%d/%m/%Y")
    with pytest.raises(ValueError, match=r"line 3: '01/02/2000'.*dayfirst=True"):
        read(text)
    assert_holds(read(text, dayfirst=True), table)
    with pytest.raises(ValueError, match="dayfirst=False"):
        read(FORMS["%d/%m/%Y"], dayfirst=False)


def test_two_digit_years_are_announced(read):
    with pytest.warns(UserWarning, match="read as 1999-2001"):
        assert_holds(read(WIDE.to_csv(date_format="%d/%m/%y")))


def test_ambiguous_thousands(read):
    whole = ONE.round()
    text = whole.map("{:,.0f}".format).to_csv()
    with pytest.raises(ValueError, match="decimals or thousands"):
        read(text)
    assert_holds(read(text, decimal="."), whole)


def test_legacy_encodings(read):
    text = WIDE.set_axis(["Rhône", "Łódź"], axis=1).to_csv()
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read(text.encode("cp1250")).site[0] == "Rhône"
    assert read(text.encode("cp1250"), encoding="cp1250").site[1] == "Łódź"


def test_declared_codes(read):
    assert_holds(read(WIDE.to_csv(na_rep="broken"), missing_values="Broken"))
    assert_holds(read(WIDE.to_csv(na_rep="-999.0"), missing_values=[-999]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no column of dates"),
        (b"PK\x03\x04 a workbook", "cannot be unpacked"),
        (WIDE.to_csv(na_rep="12 e"), "line 9: '12 e' in column '0056700'"),
        (WIDE.to_csv(na_rep="inf"), "line 9: 'inf'"),
        (WIDE.to_csv().replace("2000-02-28", "2000-02-31"), "line 72: '2000-02-31'"),
        (WIDE.to_csv().replace("2000-02-28", "28/02/2000"), "line 72: '28/02/2000'"),
        (WIDE.to_csv().replace("2000-02-28", "oops"), "line 72: expected a date"),
        (WIDE.to_csv().replace("2001-03-13", "2001-03-1x"), "line 451: expected a date"),
        (WIDE.to_csv().replace("1999-12-20", "199-12-20"), "line 2: expected a date"),
        (WIDE.to_csv().replace("2000-02-28", "2000-02-28,5"), "line 72: found 4 cells"),
        (WIDE.to_csv().replace("2000-02-28", "2000-02-27"), "duplicate.*line 71.*line 72"),
        (WIDE.to_csv().replace("0056700", "0123400"), "two columns called"),
        (with_parts(WIDE).replace("2000,2,28", "2000,2,30"), "line 72: there is no such date"),
        (LONG.drop(columns="site").to_csv(index=False), "add a 'site' column"),
    ],
    ids=lambda value: value[:30] if len(value) < 60 else "",
)
def test_faults_name_their_line(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("heading", ["flow", "Vazao", False])
def test_single_gauge_files_combine(tmp_path, heading):
    for site, series in WIDE.items():
        series.dropna().to_csv(tmp_path / f"{site}.csv", header=heading and [heading])
    assert_holds(xsynth.open_record([tmp_path / f"{site}.csv" for site in WIDE]))


def test_files_of_different_years_combine(tmp_path):
    WIDE[:200].to_csv(tmp_path / "a.csv")
    WIDE[190:].to_csv(tmp_path / "b.csv")
    assert_holds(xsynth.open_record(tmp_path / "?.csv"))


@pytest.mark.parametrize(
    ("series", "heading", "message"),
    [(ONE, "flow (cfs)", "mixed units"), (ONE.resample("MS").mean(), "flow (m3/s)", "steps")],
)
def test_files_that_do_not_combine(tmp_path, series, heading, message):
    ONE.to_csv(tmp_path / "a.csv", header=["flow (m3/s)"])
    series.to_csv(tmp_path / "b.csv", header=[heading])
    with pytest.raises(ValueError, match=message):
        xsynth.open_record(tmp_path / "*.csv")


def test_single_gauge_netcdf_files_combine(months, tmp_path):
    for site in months.site.to_numpy():
        months.sel(site=site).to_netcdf(tmp_path / f"{site}.nc")
    combined = xsynth.open_record(tmp_path / "*.nc")
    assert_allclose(combined.flow.transpose("time", "site"), months.flow)
    xr.testing.assert_equal(combined.area, months.area)
