"""Values stay under their headings, and only measurements become series."""

import functools
import http.server
import threading

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsynth
from xsynth.cli import main

DAYS = pd.date_range("1999-01-01", "2002-12-31", name="date")
RNG = np.random.default_rng(0)
SEASON = np.cos(2 * np.pi * (DAYS.day_of_year.to_numpy() - 200) / 365)
WEATHER = pd.DataFrame(
    {
        "TMAX": 20 + 9 * SEASON + RNG.normal(0, 2, len(DAYS)),
        "TMIN": 8 + 7 * SEASON + RNG.normal(0, 2, len(DAYS)),
        "RAIN": RNG.gamma(0.3, 8, len(DAYS)),
    },
    DAYS,
).round(1)


def assert_weather(ds, expected=WEATHER):
    assert list(ds) == [name.lower() for name in expected]
    assert (ds.indexes["time"] == expected.index).all()
    assert_allclose(ds.squeeze("site").to_dataarray().T, expected)


def fixed(table, stamp="%Y%j"):
    def field(value):
        return " " * 6 if np.isnan(value) else f"{value:6.1f}"

    return "".join(f"{day:{stamp}}{''.join(map(field, row))}\n" for day, *row in table.itertuples())


@pytest.mark.filterwarnings("ignore:two-digit years")
@pytest.mark.parametrize(
    ("opening", "stamp"),
    [("@DATE", "%y%j"), ("@  DATE", "%Y%j"), ("# DATE", "%Y-%j"), ("@ DATE", "%Y-%m-%d")],
)
@pytest.mark.parametrize("n_days", [400, len(DAYS)])
def test_a_marker_shifts_no_column(read, opening, stamp, n_days):
    assert_weather(
        read(f"{opening}  TMAX  TMIN  RAIN\n" + fixed(WEATHER[:n_days], stamp)), WEATHER[:n_days]
    )


def test_a_crop_models_file_has_its_units_its_gaps_and_its_flags(read):
    text = "*WEATHER : Somewhere\n\n@ INSI      LAT\n  SOME   41.000\n@  DATE  TMAX  TMIN  RAIN\n"
    lines = fixed(WEATHER.assign(RAIN=WEATHER.RAIN.mask(DAYS.day == 9, -99))).splitlines()
    lines[1200] += "N"
    ds = read(text + "\n".join(lines))
    assert_weather(ds, WEATHER.assign(RAIN=WEATHER.RAIN.mask(DAYS.day == 9)))
    assert [x.units for x in ds.values()] == ["degC", "degC", "mm"]


def test_a_crop_models_yearly_files_are_one_station(tmp_path):
    text = "@ INSI      LAT\n  SOME   41.000\n@  DATE  TMAX  TMIN  RAIN\n"
    for year, table in WEATHER.groupby(DAYS.year):
        (tmp_path / f"SOME{year}.WTH").write_text(text + fixed(table), encoding="utf-8")
    ds = xsynth.open_record(tmp_path / "*.WTH")
    assert_weather(ds)
    assert ds.site.item() == "SOME"


@pytest.mark.parametrize("empty", [DAYS.day > 0, DAYS.day == 5, DAYS == "2002-06-01"])
def test_an_empty_field_is_a_gap_under_its_own_heading(read, empty):
    table = WEATHER.assign(TMIN=WEATHER.TMIN.mask(empty))
    assert_weather(read("   DATE  TMAX  TMIN  RAIN\n" + fixed(table)), table)


def test_fields_that_cannot_be_lined_up_are_refused(read):
    table = WEATHER.assign(TMIN=WEATHER.TMIN.mask(DAYS.day == 5))
    with pytest.raises(ValueError, match=r"line 6.*under their headings"):
        read("DATE TMAX TMIN RAIN\n" + fixed(table))


def test_day_366_of_a_common_year_is_no_date(read):
    with pytest.raises(ValueError, match="1999366"):
        read("date,rain\n1999364,1.5\n1999365,2.5\n1999366,0.5\n2000001,3.5\n2000002,1.0\n")


@pytest.mark.parametrize("sign", ["°F", "ºF", "℉"])
def test_a_degree_sign_is_a_unit(read, sign):
    ds = read(WEATHER.TMAX.rename(f"temperature_2m_max ({sign})").to_csv())
    assert ds.temperature_2m_max.units == "degF"


def test_headings_in_a_comment_and_another_language(read):
    ds = read(
        "# Dato;Nedbør (mm);Varme (°C)\n" + WEATHER[["RAIN", "TMAX"]].to_csv(sep=";", header=False)
    )
    assert [x.units for x in ds.values()] == ["mm", "degC"]


def test_parts_of_the_date_are_no_series_whatever_their_headings(read):
    table = WEATHER.assign(LOCAL_YEAR=DAYS.year, xx=DAYS.month, n=DAYS.day_of_year)
    assert_weather(read(table.to_csv()))


def test_a_count_of_stations_is_left_out_aloud(station):
    counted = station[["pr"]].assign(stn=xr.ones_like(station.pr).drop_attrs() * 4)
    with pytest.warns(UserWarning, match="left out.*stn"):
        assert list(counted.synth.kirsch(n_realizations=1, n_years=1)) == ["pr"]


def test_unlike_columns_are_variables_and_like_ones_are_sites(read):
    assert_weather(
        read(WEATHER.set_axis(["AA", "BB", "CC"], axis=1).to_csv()).rename(
            aa="tmax", bb="tmin", cc="rain"
        )
    )
    for like in (WEATHER[["TMAX", "TMIN"]], np.exp(WEATHER[["TMAX", "TMIN"]] / 5)):
        assert read(like.set_axis(["AA", "BB"], axis=1).to_csv()).sizes["site"] == 2


def test_rain_beside_a_steady_column_is_another_quantity_and_a_creek_is_not(read):
    rng = np.random.default_rng(1)
    showers = pd.Series((rng.gamma(1, 9, len(DAYS)) - 6).clip(0), DAYS)
    creek = (showers.ewm(halflife=4).mean() - 2).clip(0)
    steady = 27 + rng.normal(0, 1, len(DAYS))
    assert list(read(pd.DataFrame({"Hujan": showers, "Suhu": steady}).to_csv())) == [
        "hujan",
        "suhu",
    ]
    rivers = read(pd.DataFrame({"Creek": creek, "Spring": steady}).to_csv())
    assert list(rivers.site) == ["Creek", "Spring"]


def test_a_heading_keeps_the_words_that_its_capitals_show(read):
    table = pd.DataFrame(
        {"MinTemp": 15 + SEASON, "Rain": 2 + SEASON, "ReferenceET": 3 + SEASON}, DAYS
    )
    kinds = read(table.to_csv()).synth.describe().kind
    assert list(kinds) == ["temperature", "precipitation", "loss"]


def test_indicators_and_places_are_no_series_and_a_duration_is_one(read):
    sun = (5 + 4 * SEASON).round()
    columns = [-75.7, 0, 3 + SEASON, 0, sun + 0.5]
    table = pd.DataFrame(dict(enumerate(columns)), DAYS)
    table.columns = ["Longitude (x)", "ind", "rain", "ind", "sunshine duration (h)"]
    assert list(read(table.to_csv())) == ["rain", "sunshine_duration"]


def test_a_remark_after_a_crop_models_values_is_left_out(read):
    lines = [f"{day:%Y%j}{rain:6.1f}" for day, rain in zip(DAYS, 3 + SEASON, strict=True)]
    lines[40] += "  ! gauge replaced in 2 days"
    ds = read("\n".join(["@ INSI   LAT", "  ABCD  10.0", "@  DATE  RAIN", *lines]))
    np.testing.assert_allclose(ds.rain[:, 0], 3 + SEASON, atol=0.051)


def test_a_parameters_number_gives_way_to_the_heading(read):
    table = pd.DataFrame({"ID": "00ZZ001", "PARAM": 1, "Date": DAYS, "Flow": WEATHER.TMAX})
    assert list(read(table.to_csv(index=False))) == ["flow"]


def test_a_name_lent_by_the_file_stops_no_match(tmp_path):
    months = pd.date_range("1990", periods=240, freq="MS", name="date")
    heat = pd.Series(WEATHER.TMAX.to_numpy()[:240], months, name="tmax (degC)")
    heat.to_csv(tmp_path / "past.csv")
    (heat + 3).to_csv(tmp_path / "future.csv")
    past, future = (xsynth.open_record(tmp_path / f"{name}.csv") for name in ("past", "future"))
    assert_allclose(xsynth.change_factors(past, future)["shift"]["tmax"], 3)


def test_a_preference_holds_across_files(tmp_path):
    rain = WEATHER[["RAIN"]].assign(station="a")
    rain.assign(status="raw").to_csv(tmp_path / "raw.csv")
    rain[:500].assign(RAIN=rain.RAIN + 1, status="final").to_csv(tmp_path / "final.csv")
    ds = xsynth.open_record(tmp_path / "*.csv", prefer={"status": "final"})
    assert_allclose(ds.rain[:, 0] - rain.RAIN.to_numpy(), np.arange(len(DAYS)) < 500, atol=1e-9)


def test_a_preference_never_joins_two_units(read):
    metric = WEATHER.TMAX.rename("flow").to_frame().assign(u="m3/s")
    both = pd.concat([metric[:-10], metric.assign(flow=metric.flow * 35.3, u="cfs")])
    with pytest.warns(UserWarning, match="10 rows whose dates come only in cfs"):
        ds = read(both.to_csv(), prefer={"u": "m3/s"})
    assert ds.flow.units == "m3 s-1"
    assert_allclose(ds.flow[:, 0], metric.flow[:-10])


def test_no_message_offers_to_drop_a_value(read):
    with pytest.raises(ValueError, match=r"'12\.5 q'") as caught:
        read(WEATHER.astype(object).mask(WEATHER.iloc[7] == WEATHER, "12.5 q").to_csv())
    assert "missing_values" not in str(caught.value)


def test_a_url_is_read_or_refused_as_one(capsys):
    with fsspec.open("memory://gauges/weather.csv", "w") as file:
        WEATHER.to_csv(file)
    assert_weather(xsynth.open_record("memory://gauges/weather.csv"))
    assert_weather(xsynth.open_record("memory://gauges/*.csv"))
    assert main(["inspect", "memory://gauges/weather.csv"]) == 0
    assert "tmax" in capsys.readouterr().out
    with pytest.raises(OSError, match=r"the URL memory://gauges/none\.csv cannot be read"):
        xsynth.open_record("memory://gauges/none.csv")


def test_an_http_url_is_read(tmp_path):
    WEATHER.to_csv(tmp_path / "weather.csv")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            assert_weather(xsynth.open_record(f"http://127.0.0.1:{server.server_port}/weather.csv"))
        finally:
            server.shutdown()


def crop_weather(year, head, odd=None):
    lines = [f"{year}{day:03d}{day / 10:6.1f}{-day / 10:6.1f}" for day in range(1, 366)]
    lines[130] = odd or lines[130]
    return "\n".join([head, "@  DATE  RAIN  TMIN", *lines])


@pytest.mark.parametrize(
    "odd",
    ["2001131  13.1e-13.1", "2001131e 13.1 -13.1", "2001131  13.1 -13.1   Wind from Ames 8 WSW"],
)
@pytest.mark.parametrize("head", ["@ INSI  LAT\n  SOME 41.0", "$WEATHER: X\n*GENERAL\n*DAILY DATA"])
def test_a_crop_models_columns_are_fixed(read, head, odd):
    ds = read(crop_weather(2001, head, odd))
    assert (ds.rain.units, ds.rain[130].item(), ds.tmin[130].item()) == ("mm", 13.1, -13.1)


def test_a_crop_models_station_code_may_be_in_either_case(tmp_path):
    for year, code in ((2001, "some"), (2002, "SOME")):
        text = crop_weather(year, f"@ INSI  LAT\n  {code} 41.0")
        (tmp_path / f"{year}.WTH").write_text(text, encoding="utf-8")
    assert dict(xsynth.open_record(tmp_path / "*.WTH").sizes) == {"time": 730, "site": 1}
