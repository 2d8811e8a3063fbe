"""``stamps=``, ``timezone=`` and ``absent=``, and rows that are checked before they are sorted."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xsynth
from tests.helpers import generate
from xsynth.cli import main
from xsynth.record.cleaning import as_record
from xsynth.record.time import calendars


def showers(n_days, step="h", start="2001"):
    time = pd.date_range(start, pd.Timestamp(start) + pd.Timedelta(days=n_days), freq=step)[:-1]
    rng = np.random.default_rng(0)
    wet = np.convolve(rng.random(len(time)) < 0.04, np.ones(3), "same") > 0
    wet[[0, -1]] = True
    values = wet * (0.1 + rng.gamma(0.8, 2, len(time)).round(1))
    return xr.DataArray(values, {"time": time}, name="rain", attrs={"units": "mm"})


def as_table(rain):
    return rain.to_series().rename("rain (mm)").to_csv(index_label="time", float_format="%.1f")


@pytest.mark.parametrize(
    ("step", "moved"),
    [("h", "1h"), ("D", "1D"), ("D", "33h"), ("D", "1439min"), ("MS", "MS"), ("MS", "ME")],
)
def test_stamps_that_end_their_step(read, step, moved):
    rain = showers(800, step)
    late = rain.assign_coords(time=rain.indexes["time"] + pd.tseries.frequencies.to_offset(moved))
    found = read(as_table(late), stamps="end")
    assert_array_equal(found.time, rain.time)
    assert_allclose(found.rain[:, 0], rain)
    assert not np.array_equal(read(as_table(late)).time, rain.time)


def test_no_option_moves_a_record_twice(read):
    rain = showers(366 * 11)
    late = rain.assign_coords(time=rain.time + np.timedelta64(1, "h"))
    asked = {"return_periods": [2], "windows": [24]}
    opened = read(as_table(late), stamps="end").isel(site=0, drop=True)
    for record in (late, opened.rain):
        model = xsynth.Kirsch.fit(record, stamps="end", until=2011, check=False)
        assert_allclose(model.parameters.observed.sum(), rain.sel(time=slice("2011")).sum())
        assert_allclose(
            record.synth.return_levels(stamps="end", min_coverage=1e-9, **asked),
            rain.synth.return_levels(min_coverage=1e-9, **asked),
        )


def test_a_later_call_inherits_the_clock_only_for_a_record_of_that_step():
    hours = showers(365 * 11 + 2)
    days = hours.coarsen(time=24, coord_func="min").sum().assign_attrs(units="mm")
    late = days.assign_coords(time=days.time + np.timedelta64(1, "D"))
    made, right = (
        generate(record, "kirsch", n_years=1, check=False, stamps=stamps)
        .synth.disaggregate(record, seed=1)
        .synth.disaggregate(hours, freq="hourly", seed=1)
        for record, stamps in ((late, "end"), (days, None))
    )
    assert_array_equal(made, right)


def test_midnight_written_as_hour_24(read):
    def table(hours):
        rows = [f"2015,1,{day},{hour},{n % 7 + 0.5}" for n, (day, hour) in enumerate(hours)]
        return "year,month,day,hour,rain (mm)\n" + "\n".join(rows)

    starts = pd.date_range("2015", periods=96, freq="h")
    ending = table((day, hour) for day in range(1, 5) for hour in range(1, 25))
    for options in ({}, {"stamps": "end"}):
        assert_array_equal(read(ending, **options).time, starts)
    slip = table((1, 24) if n == 24 else (n // 24 + 1, n % 24) for n in range(96))
    assert_array_equal(read(slip).time, starts)


def test_era5s_accumulations_move_and_its_instants_stay():
    rain = showers(5).assign_attrs(GRIB_stepType="accum")
    heat = rain.copy(data=np.arange(120.0)).assign_attrs(units="K", GRIB_stepType="instant")
    found = as_record(as_record(xr.Dataset({"tp": rain, "t2m": heat}), {}), {})
    assert_array_equal(found.t2m.sel(time=heat.time), heat)
    assert_array_equal(found.tp.sel(time=rain.time - np.timedelta64(1, "h")), rain)
    assert_array_equal(as_record(rain, {"stamps": "start"}).time, rain.time)


@pytest.mark.parametrize(("zone", "hours"), [("Europe/Vienna", 1), ("Australia/Sydney", 10)])
def test_clock_time_becomes_standard_time(read, zone, hours):
    rain = showers(730, "30min")
    rain = rain.copy(data=np.arange(rain.size) % 97 + 0.5)
    zoned = (rain.indexes["time"] - pd.Timedelta(hours=hours)).tz_localize("UTC").tz_convert(zone)
    on_the_wall = rain.assign_coords(time=zoned.tz_localize(None))
    with pytest.raises(ValueError, match="timezone="):
        read(as_table(on_the_wall))
    found = read(as_table(on_the_wall), timezone=zone)
    assert_array_equal(found.time, rain.time)
    assert_allclose(found.rain[:, 0], rain)
    right = rain.synth.storage(demand=48)
    assert rain.assign_coords(time=zoned).synth.storage(demand=48) == right
    assert on_the_wall.synth.storage(demand=48, timezone=zone) == right
    with pytest.raises(ValueError, match=r"skipped.*leave out timezone="):
        read(as_table(rain), timezone=zone)
    with pytest.raises(ValueError, match="IANA"):
        read(as_table(rain), timezone="Middle/Earth")


def test_a_gauge_that_lists_only_its_wet_steps(tmp_path, capsys):
    rain = showers(365 * 11 + 2)
    wet = rain[rain > 0]
    with pytest.raises(ValueError, match="absent='zero'") as refusal:
        wet.synth.kirsch(gaps="fill", min_coverage=0.01)
    assert "min_coverage" not in str(refusal.value)
    fitted = xsynth.Kirsch.fit(wet, absent="zero", check=False).parameters.observed
    assert_allclose(fitted.sum(), rain.sum())
    (tmp_path / "wet.csv").write_text(as_table(wet), encoding="utf-8")
    command = ["kirsch", str(tmp_path / "wet.csv"), "-o", str(tmp_path / "out.nc"), "--no-check"]
    assert main(command) == 1
    assert "--absent zero" in capsys.readouterr().err
    assert main([*command, "--absent", "zero"]) == 0


def test_wet_steps_among_a_few_listed_zeros_or_with_short_dry_spells():
    hours, days = showers(365 * 11 + 2), showers(365 * 11 + 2, "D")
    monthly_mark = (hours.time.dt.day == 1) & (hours.time.dt.hour == 0)
    drizzly = days.copy(data=days + (np.random.default_rng(0).random(len(days)) < 0.85))
    for wet in (hours[(hours > 0) | monthly_mark], drizzly[drizzly > 0]):
        with pytest.raises(ValueError, match="absent='zero'"):
            wet.synth.kirsch(gaps="fill")
    wet = drizzly[drizzly > 0]
    pair = xr.concat([wet.where(wet > 1, 0), wet], pd.Index(["a", "b"], name="site"))
    for form in (pair, pair.to_dataset(name="pr").to_dataarray().assign_attrs(pair.attrs)):
        with pytest.raises(ValueError, match=r"^\w+ at b is hardly ever zero"):
            form.synth.kirsch(gaps="fill")
    on_working_days = days[days.time.dt.dayofweek < 5]
    assert xsynth.Kirsch.fit(on_working_days, min_coverage=0.5, check=False)


def test_absent_rows_are_zero_only_for_water_and_within_a_gauges_own_days(read):
    rows = [("A", 1, 2.5), ("A", 2, "NA"), ("A", 6, 1.5), ("B", 3, 4.5), ("B", 5, 3.5)]
    text = "".join(f"{site},2001-01-0{day},{rain},{day + 0.5}\n" for site, day, rain in rows)
    found = read("site,date,rain (mm),temperature (degC)\n" + text, absent="zero")
    assert_array_equal(found.rain.sel(site="A"), [2.5, np.nan, 0, 0, 0, 1.5])
    assert_array_equal(found.rain.sel(site="B"), [np.nan, np.nan, 4.5, 0, 3.5, np.nan])
    assert found.temperature.count() == 5


def test_dates_that_jump_back_and_forth(read):
    rain = showers(800, "D")
    dates = [f"{d.day}/{d.month}/{d.year}" if d.day <= 12 else f"{d.month}/{d.day}/{d.year}"
             for d in rain.indexes["time"]]  # fmt: skip
    with pytest.warns(UserWarning, match="day and month are exchanged"):
        assert_allclose(read(as_table(rain.assign_coords(time=dates))).rain[:, 0], rain)
    with pytest.warns(UserWarning, match="jump back and forth .* were sorted"):
        read(as_table(rain[np.random.default_rng(0).permutation(800)]))
    assert_allclose(read(as_table(rain[::-1])).rain[:, 0], rain)


def test_amounts_between_the_regular_steps(read):
    rain = showers(20)
    regular = pd.DataFrame({"report": "hourly", "rain (mm)": rain.to_series()})
    special = regular[regular["rain (mm)"] > 1].assign(report="special")
    special.index -= pd.to_timedelta(5 + np.arange(len(special)) % 30, "min")
    both = pd.concat([regular, special]).sort_index()
    with pytest.raises(ValueError, match=r"count twice; pass prefer=\{'report': 'hourly'\}"):
        read(both.to_csv())
    assert_allclose(read(both.to_csv(), prefer={"report": "hourly"}).rain[:, 0], rain)
    with pytest.warns(UserWarning, match="between its regular steps"):
        read(both.drop(columns="report").to_csv())


@pytest.mark.parametrize("layout", ["%Y %m %d %H", "%Y-%m-%d %H", "700123 %Y %m %d %H %M"])
def test_the_column_after_a_date_that_runs_through_the_hours(read, layout):
    rain = showers(400)
    stamps = rain.indexes["time"].strftime(layout).str.replace(" ", "\t")
    found = read("".join(f"{stamp}\t{x:.1f}\n" for stamp, x in zip(stamps, rain.data, strict=True)))
    assert_array_equal(found.time, rain.time)
    assert_allclose(found.value[:, 0], rain)


@pytest.mark.parametrize(
    ("headings", "date"),
    [("date,time", "%Y%m%d"), ("Date,Hour (PST)", "%m/%d/%Y"), ("year,doy,hour", "%Y,%j")],
)
@pytest.mark.parametrize(("step", "digits"), [("h", "04d"), ("h", "d"), ("15min", "d")])
def test_a_clock_without_colons(read, headings, date, step, digits):
    time = pd.date_range("2001-01-01", "2001-03-01", freq=step, inclusive="left")
    rain = np.random.default_rng(0).gamma(0.3, 2, len(time)).round(2)
    hours, minutes = np.divmod(60 * time.hour + time.minute + (time[1] - time[0]).seconds // 60, 60)
    rows = zip(time.strftime(date), 100 * hours + minutes, rain, strict=True)
    found = read(f"{headings},rain (mm)\n" + "".join(f"{d},{c:{digits}},{x}\n" for d, c, x in rows))
    assert_array_equal(found.time, time)
    assert_allclose(found.rain[:, 0], rain)


def test_hours_that_pass_for_sites_are_pointed_out(read):
    rain = showers(400).to_series().rename("rain (mm)")
    days, hours = rain.index.strftime("%Y-%m-%d").rename("date"), rain.index.hour.rename("h")
    hour_first = rain.set_axis([hours, days]).to_csv()
    across = rain.set_axis([days, rain.index.strftime("%H:%M")]).unstack().to_csv()
    for text in (hour_first, across):
        with pytest.warns(UserWarning, match="24 sites .* look like times of day"):
            read(text)
    found = read(hour_first, date_columns=["date", "h"], date_format="%Y-%m-%d %H")
    assert_allclose(found.rain[:, 0], rain)
    assert read(hour_first, site_column="h").sizes["site"] == 24


def test_a_heading_that_says_end_is_not_passed_over(read):
    rain = showers(20)
    late = rain.to_series().shift(freq="h").rename("rain (mm)").rename_axis("period_end").to_csv()
    with pytest.warns(UserWarning, match="'period_end' seems to mark the end.*stamps='end'"):
        read(late)
    assert_array_equal(read(late, stamps="end").time, rain.time)


def test_units_and_codes_that_stand_elsewhere(read):
    rows = "".join(
        f"2015-01-{d:02d},{d * 11.5},{990 if d == 3 else d * 7.5}\n" for d in range(1, 29)
    )
    keys = read("Origin,GHI Units,Dew Point Units\nours,w/m2,c\nDate,GHI,Dew Point\n" + rows)
    assert list(keys.synth.describe(missing_values=[]).kind) == ["positive", "temperature"]
    commas = read('Date,"Net radiation, W/m2","Evaporation, in."\n' + rows)
    assert [x.units for x in commas.values()] == ["W m-2", "in"]
    legend = "SQ = sunshine (in 0.1 hour)\nDD = wind direction (in degrees), 990=variable\n"
    assert read(f"{legend}\n# date,SQ,DD\n{rows}").dd.count() == 27


def test_a_zip_with_notes_and_a_value_with_a_flag(read):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("place.txt", "A hill")
        archive.writestr("values.csv", as_table(showers(9)).replace(",0.0\n", ",0.5s\n", 1))
    with pytest.warns(UserWarning, match=r"0\.5s .* number with a flag"):
        found = read(packed.getvalue())
    assert_allclose(found.rain.sum(), showers(9).sum() + 0.5)
    assert "left out place.txt" in found.xsynth_read


@pytest.mark.parametrize("edit", [lambda x: x, lambda x: np.delete(x, 777), lambda x: x[::-1]])
def test_a_long_axis_is_read_as_date_by_date(edit):
    seconds = edit(np.arange(30_000) * calendars.DAY)
    assert_array_equal(calendars.to_seconds(calendars.to_dates("noleap", seconds))[1], seconds)
