"""Units and attributes that would be misread if they were taken at their word."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsynth
from tests.helpers import generate, natural_aggregation, observed
from xsynth.record.cleaning import as_record
from xsynth.record.meaning import units


def series(mean, freq, name, start="2001", **attrs):
    time = pd.date_range(start, "2012-12-31 23:00", freq=freq)
    values = np.random.default_rng(0).gamma(25, mean / 25, len(time))
    return xr.DataArray(values, {"time": time}, "time", name, attrs)


@pytest.mark.parametrize(
    ("value", "source", "wanted", "target"),
    [
        (280, "degrees Kelvin", 6.85, "degC"),
        (280, "deg K", 280, "K"),
        (155, "0.1 degC", 15.5, "degC"),
        (155, "tenths of degrees C", 288.65, "K"),
        (500, "degF/10", 10, "degC"),
        (1, "mm 3h-1", 8, "mm d-1"),
        (1, "mm/3h", 8, "mm d-1"),
        (1, "mm per 6 hours", 4, "mm d-1"),
        (1, "kg m-2 (3 h)-1", 8, "mm d-1"),
        (1, "mm/15min", 4, "mm h-1"),
        (1013, "mb", 101_300, "Pa"),
        (2, "MM3", 2e6, "m3"),
        (36, "kt", 18.52, "m s-1"),
        (3, "ms-1", 3, "m s-1"),
        (1, "10 m3/s", 10, "m3 s-1"),
    ],
)
def test_spellings(value, source, wanted, target):
    found = units.conversion(source, target)
    assert_allclose(value * found.scale + found.offset, wanted, rtol=1e-6)


@pytest.mark.parametrize(("name", "text"), [("x", "mbarn s"), ("rain", "mm h"), ("temp", "rad K")])
@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_units_that_parse_to_something_unlikely_get_a_warning(name, text):
    with pytest.warns(UserWarning, match=f"{text!r} of {name} were read as"):
        observed(series(10, "MS", name, units=text))


@pytest.mark.parametrize(
    ("mean", "attrs", "wanted"),
    [
        (0.003, {"units": "m"}, "m d-1"),
        (3, {"units": "mm", "GRIB_stepType": "avgad"}, "mm d-1"),
        (90, {"units": "mm", "GRIB_stepType": "avgad"}, "mm"),
        (0.09, {"units": "m", "GRIB_stepType": "avgad"}, "m"),
    ],
)
def test_era5_months_are_judged_by_their_values_too(mean, attrs, wanted):
    with pytest.warns(UserWarning, match="seems to be from ERA5"):
        assert as_record(series(mean, "MS", "tp", **attrs), {}).tp.units == wanted
    settled = series(mean, "MS", "tp", cell_methods="time: sum", **attrs)
    assert as_record(settled, {}).tp.units == attrs["units"]
    assert as_record(series(mean, "D", "tp", **attrs), {}).tp.units == attrs["units"]


@pytest.mark.parametrize("lazy", [True, False])
def test_an_ensemble_and_a_record_on_different_scales(lazy):
    days = series(3, "D", "rain", units="mm")
    months = generate(days.resample(time="MS").mean().assign_attrs(units="mm"), "kirsch")
    with pytest.warns(UserWarning, match="3[01] times smaller.*days and months"):
        (months if lazy else months.compute()).synth.disaggregate(days)


def test_a_running_total_that_falls_and_turns_back_at_night():
    hourly = -series(6e-5, "h", "e", "2000-12-31 01:00", units="m of water equivalent")[:-23]
    hourly = hourly.where(hourly.time.dt.hour > 3, -0.1 * hourly)
    totals = hourly.copy(data=hourly.data.reshape(-1, 24).cumsum(axis=1).ravel())
    with pytest.raises(ValueError, match="running_totals"):
        xsynth.Kirsch.fit(totals.sel(time=slice("2001", None)))
    found = observed(totals, running_totals=["e"], since=2001)
    assert_allclose(found, observed(hourly, since=2001), rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "attrs", "how"),
    [
        ("count", {"units": "1", "cell_methods": "Time: Sum"}, "sum"),
        ("ELEV", {"units": "cm"}, "mean"),
        ("tcwv", {"units": "kg m-2"}, "mean"),
        ("x", {"units": "mm", "long_name": "Total column water vapour"}, "mean"),
    ],
)
def test_what_is_summed(name, attrs, how):
    assert natural_aggregation(name, attrs, "time") == how


def test_a_days_amount_is_its_rate_per_day():
    days = series(3, "D", "rain", units="mm")
    rates = (days / 1000).assign_attrs(units="m d-1")
    for fitted, other in ((days, rates), (rates, days)):
        months = generate(fitted, "kirsch", n_realizations=20)
        found, wanted = (months.synth.validate(x).statistics.record for x in (other, fitted))
        assert_allclose(found, wanted)
