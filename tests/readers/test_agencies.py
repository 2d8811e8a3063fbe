"""Invented tables of the kinds that agencies hand out, and the remedies for those that stump us."""

import gzip
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import xsynth
from tests.readers.test_tables import DAYS, ONE, WIDE, assert_holds, rows

YEARS = pd.date_range("2001", "2003-12-31")
DAILY = pd.Series(np.random.default_rng(1).gamma(1, 9, len(YEARS)).round(1), YEARS)
MONTHLY = DAILY.resample("MS").first()
NAMES = [f"{month:%b}" for month in MONTHLY.index[:12]]


def by_month(template, series=MONTHLY, between=","):
    years = series.to_numpy().reshape(-1, 12)
    return "".join(
        template.format(y=2001 + n, v=between.join(map(str, year)), total=round(year.sum(), 1))
        + "\n"
        for n, year in enumerate(years)
    )


def by_day(template, between=";", padding=""):
    return "".join(
        template.format(d=month, v=between.join([*map(str, days), *[padding] * (31 - len(days))]))
        + "\n"
        for month, days in DAILY.resample("MS")
    )


def days_down_months_across():
    def cell(year, month, day):
        return f"{DAILY.get(f'{year}-{month:02d}-{day:02d}', '')},"

    body = (
        f"05AA001,1,{y},{d}," + ",".join(cell(y, m, d) for m in range(1, 13)) + "\n"
        for y in (2001, 2002, 2003)
        for d in range(1, 32)
    )
    return "ID,PARAM,YEAR,DD," + ",".join(f"{name},SYM" for name in NAMES) + "\n" + "".join(body)


NUMBERED = [f"{day:02d}" for day in range(1, 32)]
# name: (text, the series, then what the summary must say)
KINDS = {
    "24:00 on days": ("Date,Time,Flow (cfs)\n" + rows("{d:%d %b %Y},24:00,{v}"), ONE, "ft3 s-1"),
    "24:00 on month ends": (
        "Date,Flow\n" + rows("{d:%d%b%Y} 2400,{v}", MONTHLY.resample("ME").first()),
        MONTHLY.resample("ME").first(),
        "2001-01 to 2003-12",
    ),
    "a store in the heading": (
        "date,AB_STORAGE_AF\n" + rows("{d:%Y-%m-%d},{v}"),
        ONE,
        "ft, averaged",
    ),
    "a store at a lake": (
        'date,"Stage, Rainy Lake (mm)"\n' + rows("{d:%Y-%m-%d},{v}"),
        ONE,
        "averaged",
    ),
    "a creek's name": ("date,Pool Creek (ML)\n" + rows("{d:%Y-%m-%d},{v}"), ONE, "ML, summed"),
    "only units for a heading": ("Date,mm\n" + rows("{d:%Y-%m-%d},{v}"), ONE, "(mm, summed)"),
    "units in words": (
        "Product code,Bureau station number,Year,Month,Day,Rainfall amount (millimetres),"
        "Period over which rainfall was measured (days),Quality\n"
        + rows("IDX009,000123,{d:%Y,%m,%d},{v},1,Y"),
        ONE,
        "rainfall_amount (mm, summed) at 000123",
    ),
    "units and id above": (
        "# GRDC-No.: 77001\n# Area (km²): 12\n# Unit of measure: m³/s\nYYYY-MM-DD;hh:mm; Original;"
        " Flag\n" + rows("{d:%Y-%m-%d};--:--; {v}; -999"),
        ONE,
        "(m3 s-1, averaged) at 77001",
    ),
    "a heading explained above": (
        "# RH : Daily precipitation amount (in 0.1 mm) (-1 for <0.05 mm)\n"
        "#\n# STN,YYYYMMDD,   RH\n\n" + rows("  260,{d:%Y%m%d},  {v}"),
        ONE,
        "rh (0.1 mm, summed) at 260",
    ),
    "dated metadata": (
        "Gauge:;Brook\nDatum from:;Height\n01.01.1976;316,78\nEinheit:;[m³/s]\nWerte:\n"
        + "".join(f"{d:%d.%m.%Y %H:%M:%S}   ;{str(v).replace('.', ',')}\n" for d, v in ONE.items()),
        ONE,
        "m3 s-1",
    ),
    "a path in rows": (
        ",A,BASIN\n,B,UPPER DAM\n,C,STORAGE\n,F,OBS\n,Units,AC-FT\n,Type,INST-VAL\n"
        + "".join(f"{n},{d:%d%b%Y} 2400,{v}\n" for n, (d, v) in enumerate(ONE.items(), 1)),
        ONE,
        "(acre-ft, averaged) at UPPER DAM",
    ),
    "an id and a parameter": (
        "agency_cd\tsite_no\tdatetime\t41234_00060\t41234_00060_cd\n5s\t15s\t20d\t14n\t10s\n"
        + rows("USGS\t0123400\t{d:%Y-%m-%d}\t{v}\tA"),
        ONE,
        "streamflow (ft3 s-1",
    ),
    "a sensor table": (
        "STATION_ID,DURATION,SENSOR_NUMBER,SENSOR_TYPE,DATE TIME,OBS DATE,VALUE,DATA_FLAG,UNITS\n"
        + rows("ABC,D,15,STORAGE,{d:%Y%m%d} 0000,{d:%Y%m%d} 0000,{v}, ,AF"),
        ONE,
        "storage (acre-ft, averaged) at ABC",
    ),
    "flags on some rows": (
        "station,id,39001\ndataType,units,m3/s\ndata,last,2001-03-13\n"
        + rows("{d:%Y-%m-%d},{v}").replace(f",{ONE.iloc[5]}\n", ",,M\n"),
        ONE.mask(ONE.index == DAYS[5]),
        "(m3 s-1, averaged) at 39001",
    ),
    "marks and trailing words": (
        "yyyy mm rain\n"
        + rows("{d:%Y %m} {v}*", MONTHLY[:9])
        + "Site moved\n"
        + rows("{d:%Y %m} {v} Provisional", MONTHLY[9:]),
        MONTHLY,
        "'Provisional'",
    ),
    "a footer of means": (
        "date,A1\n" + rows("{d:%Y-%m-%d},{v}") + "1999-2001,5.5",
        ONE,
        "the footer",
    ),
    "twelve digits": (rows("{d:%Y%m%d}0000 {v}"), ONE, "daily"),
    "fourteen digits": ("#SANR1|*|CUNITm3/s|*|\n" + rows("{d:%Y%m%d}000000 {v}"), ONE, "daily"),
    "a slash before the time": (rows("{d:%Y%m%d}/0000 {v}"), ONE, "daily"),
    "days of the year": ("year,yday,prcp (mm/day)\n" + rows("{d:%Y,%j},{v}"), ONE, "mm d-1"),
    "serial dates": (
        "Date,Flow\n" + "".join(f"{36514 + n},{v}\n" for n, v in enumerate(ONE)),
        ONE,
        "serial numbers",
    ),
    "error cells": (
        "Date,Flow\n" + rows("{d:%Y-%m-%d},{v}").replace(f",{ONE.iloc[5]}\n", ",#DIV/0!\n"),
        ONE.mask(ONE.index == DAYS[5]),
        "#DIV/0! are missing",
    ),
    "months, with seasons": (
        f"Monthly rainfall (mm)\n\nyear {' '.join(NAMES).lower()} win ann\n"
        + by_month("{y} {v} 1.5 {total}", between="  "),
        MONTHLY,
        "(mm, summed)",
    ),
    "months by number": (
        f"Name,Year,{','.join(map(str, range(1, 13)))},Total\n" + by_month("Hill,{y},{v},{total}"),
        MONTHLY,
        "at Hill",
    ),
    "months in German": (
        "Jahr;Jan;Feb;Mär;Apr;Mai;Jun;Jul;Aug;Sep;Okt;Nov;Dez\n" + by_month("{y};{v}", between=";"),
        MONTHLY,
        "monthly",
    ),
    "months under a span of years": (
        " 2001 2003\n" + by_month(" {y} {v}", between=" ") + "  -99.99\n An index\n",
        MONTHLY,
        "monthly",
    ),
    "days, beside a date": (
        f"EstacaoCodigo;Data;Maxima;DiaMaxima;{';'.join(f'Vazao{n}' for n in NUMBERED)};"
        f"{';'.join(f'Vazao{n}Status' for n in NUMBERED)}\n"
        + by_day("123;{d:%d/%m/%Y};{d.month}.5;{d.month};{v}" + ";1" * 31),
        DAILY,
        "vazao (no units, averaged) at 123",
    ),
    "days, padded with a code": (
        f"Year,Month,{','.join(NUMBERED)}\n" + by_day("{d:%Y,%m},{v}", ",", "-99.9"),
        DAILY,
        "0.0% missing",
    ),
    "days without a header": (by_day("{d:%Y %m} {v}", " "), DAILY, "daily"),
    "days down and months across": (days_down_months_across(), DAILY, "at 05AA001"),
}


@pytest.mark.filterwarnings("ignore:.*twelve columns after the year")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:.*left out Period over which")
def test_each_kind(read, kind):
    text, series, said = KINDS[kind]
    ds = read(text)
    assert_holds(ds, series)
    assert said in ds.xsynth_read


def test_units_go_to_the_heading_that_they_stand_under(read):
    head = "  yyyy  mm  dd  tmax  tmin  af    rain\n                degC  degC        mm\n"
    ds = read(head + rows("{d:%Y %m %d} {v} {v} {v} {v}"))
    units = {name: variable.attrs.get("units") for name, variable in ds.items()}
    assert units == {"tmax": "degC", "tmin": "degC", "af": None, "rain": "mm"}


def test_quantities_are_variables_and_not_sites(read):
    head = "46.8\n353.0\nYear Mnth Day Hr\tdayl(s)\tprcp(mm/day)\tsrad(W/m2)\ttmax(C)\tzz(Pa)\n"
    ds = read(head + rows("{d:%Y %m %d} 12" + "\t{v}" * 5))
    assert (list(ds), list(ds.site)) == (["dayl", "prcp", "srad", "tmax", "zz"], ["gauge"])
    assert ds.tmax.units == "degC"


def test_a_stacked_header(read):
    head = "Gauge number,0123400,0056700\nGauge name,Upper,Lower\n,(ac-ft/month),(ac-ft/month)\n"
    ds = read(head + WIDE.to_csv(header=False))
    assert_holds(ds)
    assert ds.value.units == "ac-ft month-1"


def test_stores_and_flows_in_the_same_units_are_kept_apart(read):
    ds = read(WIDE.set_axis(["Mead storage (ML)", "Mead inflow (ML)"], axis=1).to_csv())
    assert "storage_or_level (ML, averaged), value (ML, summed)" in ds.xsynth_read


def test_gauges_of_different_years_are_not_spliced(tmp_path):
    for gauge, part in (("71", ONE[:200]), ("72", ONE[200:])):
        head = f"# GRDC-No.: {gauge}\nYYYY-MM-DD;hh:mm; Messwert\n"
        (tmp_path / f"{gauge}.day").write_text(
            head + rows("{d:%Y-%m-%d};--:--;{v}", part), encoding="utf-8"
        )
    assert list(xsynth.open_record(tmp_path / "*.day").site) == ["71", "72"]


def test_hours_that_end_at_24_stay_in_their_day(read):
    ds = read(
        "Date,Time,Rain\n" + "".join(rows(f"{{d:%Y-%m-%d}},{h}:00,{{v}}") for h in (6, 12, 18, 24))
    )
    assert_array_equal(ds.rain[:, 0].resample(time="D").sum(), 4 * ONE)


def test_month_columns_for_several_sites(read):
    north, south = by_month("N,{y},{v}"), by_month("S,{y},{v}", 2 * MONTHLY)
    expected = pd.DataFrame({"N": MONTHLY, "S": 2 * MONTHLY})
    assert_holds(read(f"Zone,Year,{','.join(NAMES)}\n{north}{south}"), expected)
    with pytest.warns(UserWarning, match="January to December"):
        ds = read((north + south).replace(",", " ").replace("N", "1").replace("S", "2"))
    assert_holds(ds, expected.set_axis(["1", "2"], axis=1))


def test_31_gauges_are_not_31_days(read):
    table = pd.DataFrame({f"G{n}": MONTHLY + n for n in range(1, 32)}).rename_axis("date")
    assert_holds(read(table.to_csv()), table)


WATER_YEARS = f"Year,{','.join(NAMES[9:] + NAMES[:9])}\n" + by_month("{y},{v}")
TWO_SITES = pd.concat([ONE, ONE + 1]).to_frame("q").assign(Source=np.repeat(["a", "b"], 450))


@pytest.mark.parametrize(
    ("text", "remedy", "expected"),
    [
        (WATER_YEARS, {"row_year": "last"}, MONTHLY.shift(-3, "MS")),
        (WATER_YEARS, {"row_year": "first"}, MONTHLY.shift(9, "MS")),
        (rows("{d:%Y_%j},{v}"), {"date_format": "%Y_%j"}, ONE),
        (rows("{d:%y %m %d} {v}"), {"date_columns": [1, 2, 3], "date_format": "%y %m %d"}, ONE),
        (
            "J,q,M,T\n" + rows("{d:%Y},{v},{d:%m,%d}", ONE[:99]),
            {"date_columns": ["J", "M", "T"]},
            ONE[:99],
        ),
        (TWO_SITES.to_csv(), {"site_column": "Source"}, pd.DataFrame({"a": ONE, "b": ONE + 1})),
        (WIDE.to_csv().replace("\n", "\ndate,x,x\n", 1), {"header_line": 1}, WIDE),
        ("date,q\n" + rows("{d:%Y-%m-%d},{v},{v}"), {"header_line": 0, "columns": [2]}, ONE),
        (WIDE.to_csv(na_rep="<0.1"), {"zero_values": ["<0.1"]}, WIDE.fillna(0)),
        (WIDE.to_csv(na_rep="<0.1"), {"missing_values": ["<0.1"]}, WIDE),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
@pytest.mark.filterwarnings("ignore:two-digit years")
def test_the_remedy_that_is_offered_works(read, text, remedy, expected):
    with pytest.raises(ValueError, match=f"{next(iter(remedy))}="):
        read(text)
    assert_holds(read(text, **remedy), expected)


def test_water_years_that_name_both_years(read):
    text = re.sub(r"(?m)^200(\d)", lambda year: f"200{year[1]}/0{int(year[1]) + 1}", WATER_YEARS)
    assert_holds(read(text), MONTHLY.shift(9, "MS"))


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "Empty"
    sheet = book.create_sheet("Flows")
    for row in (["Our gauges"], [], ["date", *WIDE]):
        sheet.append(row)
    for day, values in WIDE.astype(object).where(WIDE.notna(), "#DIV/0!").iterrows():
        sheet.append([day.to_pydatetime(), *values])
    return book, tmp_path / "book.xlsx"


def test_a_workbook(workbook):
    book, path = workbook
    book.save(path)
    assert_holds(ds := xsynth.open_record(path))
    assert "sheet 'Flows'; error cells" in ds.xsynth_read
    book.create_sheet("Notes").append(["by hand"])
    book.save(path)
    with pytest.raises(ValueError, match=r"'Empty', 'Flows', 'Notes'.*sheet="):
        xsynth.open_record(path)
    for sheet in ("Flows", 2):
        assert_holds(xsynth.open_record(path, sheet=sheet))


def test_parquet_and_zip(tmp_path):
    WIDE.to_parquet(tmp_path / "a.parquet")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("README.txt", "About")
        archive.writestr("data/flows.csv", WIDE.to_csv())
    for name in ("a.parquet", "a.zip"):
        assert_holds(xsynth.open_record(tmp_path / name))
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("more.csv", WIDE.to_csv())
    with pytest.raises(ValueError, match=r"holds data/flows\.csv, more\.csv"):
        xsynth.open_record(tmp_path / "a.zip")


def test_what_unpacks_beyond_the_limit_is_refused(workbook, tmp_path, monkeypatch):
    book, path = workbook
    book["Flows"]["XFD1000000"] = 1
    book.save(path)
    with pytest.raises(ValueError, match="cells, over the limit"):
        xsynth.open_record(path)
    monkeypatch.setattr("xsynth.checks.MAX_UNPACKED_BYTES", 5000)
    (tmp_path / "a.gz").write_bytes(gzip.compress(WIDE.to_csv().encode()))
    WIDE.to_csv(tmp_path / "a.zip")
    for name in (path, tmp_path / "a.gz", tmp_path / "a.zip"):
        with pytest.raises(ValueError, match="unpacks to more than"):
            xsynth.open_record(name)
