"""Legends, declared codes, pandas' own structure, and the two ways out: header= and prefer=."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xsynth
from xsynth.cli import main

DAYS = pd.date_range("2001", periods=400, name="date")
RNG = np.random.default_rng(0)
RAIN, HEAT = (pd.Series(x.round(1), DAYS) for x in (RNG.gamma(1, 3, 400), RNG.normal(15, 5, 400)))


def units_of(ds):
    return {name: variable.attrs.get("units") for name, variable in ds.items()}


def test_a_legend_gives_each_column_its_own_units_and_its_code(read):
    legend = "Gaps in the source are marked as missing with: -999\n"
    legend += "XA   Air at 2 m (C)\nXB   Rainfall (mm/day)\n"
    table = pd.DataFrame({"XA": HEAT.mask(DAYS.day == 3, -999), "XB": RAIN, "Q_XB": DAYS.day % 3})
    ds = read(legend + table.to_csv())
    assert (units_of(ds), ds.sizes["site"]) == ({"xa": "degC", "xb": "mm d-1"}, 1)
    assert_allclose(ds.xa[:, 0], HEAT.mask(DAYS.day == 3))
    assert "-999 is missing" in ds.xsynth_read
    assert "Q_XB" in ds.xsynth_read
    assert read(legend + table.to_csv(), missing_values=[]).xa.min() == -999


@pytest.mark.filterwarnings("default::UserWarning")  # the command prints them
def test_inspect_leaves_a_code_out_of_its_figures(tmp_path, capsys):
    RAIN.mask(DAYS.day == 3, -999).rename("rain").to_csv(tmp_path / "r.csv")
    assert main(["inspect", str(tmp_path / "r.csv")]) == 0
    told = capsys.readouterr()
    assert "looks like a code" in told.err
    assert f"{RAIN.mask(DAYS.day == 3).mean():.4g}" in told.out


@pytest.mark.parametrize(
    ("headings", "units"),
    [
        (["prcp..mm.day.", "srad..W.m.2."], {"prcp": "mm d-1", "srad": "W m-2"}),
        (["rain.mm.", "RH...."], {"rain": "mm", "rh": "%"}),
        (["rain_mm_day", "wind_m_s"], {"rain_mm_day": "mm d-1", "wind_m_s": "m s-1"}),
        (["Prec [mm] 260_B", "Temp [C] 260_B"], {"prec": "mm", "temp": "degC"}),
        (["regn (mm)", "varme (degC)"], {"regn": "mm", "varme": "degC"}),
        (["prcp", "tmax", "qq", "zz", "ww"], dict.fromkeys(["prcp", "tmax", "qq", "zz", "ww"])),
    ],
)
def test_different_quantities_are_variables_at_one_site(read, headings, units):
    ds = read(pd.DataFrame({heading: RAIN + n for n, heading in enumerate(headings)}).to_csv())
    assert (units_of(ds), ds.sizes["site"]) == (units, 1)


def test_a_no_break_space_is_a_space(read):
    names = np.where(DAYS.month < 6, "Lark Hill", "Lark\xa0Hill")
    assert list(read(pd.DataFrame({"station": names, "rain": RAIN}).to_csv()).site) == ["Lark Hill"]


@pytest.mark.parametrize("own", [True, False])
def test_header_supplies_or_replaces_the_headings(read, own):
    table = pd.DataFrame(
        {"a": DAYS.year, "b": DAYS.month, "c": DAYS.day, "d": RAIN, "e": HEAT, "f": HEAT}
    )
    text = table.to_csv(index=False, header=own)
    ds = read(text, header=["year", "month", "day", "pr (mm)", "", "tmax (degC)"])
    assert units_of(ds) == {"pr": "mm", "tmax": "degC"}
    assert_allclose(ds.pr.sel(time=DAYS.values)[:, 0], RAIN)
    with pytest.raises(ValueError, match="each of the 6 cells, not 2"):
        read(text, header=["date", "pr"])


@pytest.mark.filterwarnings("ignore:.*changes between blocks")
def test_prefer_takes_the_checked_row_even_where_it_is_blank(read, tmp_path, capsys):
    checked = (2 * RAIN[:50]).mask(DAYS.day[:50] == 5)
    table = pd.concat(
        pd.DataFrame({"station": "A1", "level": n, "rain": x})
        for n, x in (("raw", RAIN), ("seen", checked))
    )
    with pytest.raises(ValueError, match=r"prefer=\{'level': 'seen'\}"):
        read(table.to_csv())
    assert_allclose(
        read(table.to_csv(), prefer={"level": "seen"}).rain[:, 0], [*checked, *RAIN[50:]]
    )
    assert_allclose(read(table.to_csv(), prefer={"level": ["raw", "seen"]}).rain[:, 0], RAIN)
    with pytest.raises(ValueError, match="holds only raw, seen"):
        read(table.to_csv(), prefer={"level": 2})
    assert main(["inspect", str(tmp_path / "gauge.csv")]) == 1
    assert "--prefer 'level=seen'" in capsys.readouterr().err
    assert main(["inspect", str(tmp_path / "gauge.csv"), "--prefer", "level=seen"]) == 0


@pytest.mark.parametrize("whole", [True, False])
def test_gauges_may_be_called_like_parts_of_a_date(read, whole):
    names = ["WY", "MO", "HR", "MI", "DA"]
    table = pd.DataFrame({name: np.roll(RAIN, n) for n, name in enumerate(names)}, DAYS)
    table = table.round() if whole else table
    for ds in (xsynth.open_record(table), read(table.assign(Month=DAYS.month).to_csv())):
        assert list(ds.site) == names
        assert_allclose(ds.value.sel(time=DAYS.values), table)
    assert "other columns of dates: Month" in ds.xsynth_read


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_columns_in_two_levels(read, order):
    table = pd.DataFrame(
        {(v, s): x + n for v, x in (("flow", RAIN), ("t2m", HEAT)) for n, s in enumerate("AB")}
    )
    table = table.reorder_levels(order, axis=1)
    for ds in (xsynth.open_record(table), read(table.to_csv())):
        assert_allclose(ds.t2m.sel(site="B"), HEAT + 1)
        assert_allclose(ds.flow.sel(site="A"), RAIN)


def test_no_row_is_lost_to_an_old_time_zone_or_a_lacking_date():
    old = RAIN.set_axis(pd.date_range("1883-06-01", periods=400, tz="America/New_York"))
    assert_allclose(xsynth.open_record(old).value[:, 0], RAIN)
    with pytest.raises(ValueError, match="expected a date"):
        xsynth.open_record(RAIN.set_axis(DAYS.where(DAYS[1] < DAYS)))


@pytest.mark.parametrize("counted", [True, False])
def test_ghcn_totals_of_several_days_are_shared_out(read, counted):
    def line(month, element, values, other=-9999):
        return f"XX0000000011990{month:02}{element}" + "".join(
            f"{values.get(d, other):5}   " for d in range(1, 32)
        )

    lines = [
        line(1, "PRCP", {31: -9999, 2: 70}, 0),
        line(2, "PRCP", {1: -9999, 2: -9999}, 0),
        line(2, "MDPR", {2: 900}),
    ]
    ds = read("\n".join(lines + [line(2, "DAPR", {2: 3})] * counted))
    assert list(ds) == ["prcp"]
    assert_allclose(ds.prcp[29:34, 0], [0, 30, 30, 30, 0])
    assert "shared evenly" in ds.xsynth_read


@pytest.mark.parametrize(
    ("kind", "first", "how"), [("PER-CUM", 1, "sum"), ("INST-VAL", 2, "point")]
)
def test_dss_flags_types_and_morning_stamps(tmp_path, kind, first, how):
    hecdss = pytest.importorskip("hecdss")
    stamps = list(pd.date_range("1990-01-02 07:00", periods=5).to_pydatetime())
    about = {
        "units": "AC-FT",
        "data_type": kind,
        "path": "/A/B/VOLUME//1Day/F/",
        "quality": [3, 17, 5, 9, 0],
    }
    with hecdss.HecDss(str(tmp_path / "r.dss")) as file:
        file.put(hecdss.RegularTimeSeries.create([1.0, 2, 3, 4, 5], stamps, **about))
    ds = xsynth.open_record(tmp_path / "r.dss")
    assert_allclose(ds.volume[:, 0], [1, np.nan, np.nan, 4, 5])
    assert (ds.time.dt.day[0], ds.volume.cell_methods) == (first, f"time: {how}")
    assert "flagged questionable, and kept: 1 value of B VOLUME" in ds.xsynth_read
