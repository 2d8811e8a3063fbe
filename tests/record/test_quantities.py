"""What a variable is, from its name, units and attributes."""

import pytest
from numpy.testing import assert_allclose

from tests.helpers import cube, natural_aggregation, observed
from xsynth.record.meaning import units

AMOUNTS = [
    "mm", "inches", "centimeters", "0.1 mm", "kg m-2", "L m-2", "m^3", "cubic metres", "1e6 m3",
    "megalitres", "ML", "Mm3", "million m3", "acre-feet", "1000 acre-ft", "TAF", "MM",
    "m of water equivalent",
]  # fmt: skip
OTHERS = [
    "", "m", "K", "deg C", "%", "m**3 s**-1", "m3s-1", "cfs", "mgd", "mm/day", "kg m-2 s-1",
    "ac-ft/month", "mm a-1", "cubic feet per second", "l/s/km2",
]  # fmt: skip
STATES = [
    "SNWD", "WTEQ", "swe_mm", "snowDepth", "reservoir_storage", "ZZ_STORAGE_AF", "Water level",
    "Rainbow Reservoir storage", "Stage, Rainy Lake", "Storage at Rain Creek", "gage_height",
    "Snow Water Equivalent",
]  # fmt: skip
FLUXES = ["tp", "Rain depth", "snowfall depth", "storage_change", "Inflow at Storage Dam"]


@pytest.mark.parametrize(
    ("name", "attrs", "expected"),
    [
        *(("x", {"units": text}, "sum") for text in AMOUNTS),
        *(("x", {"units": text}, "mean") for text in OTHERS),
        *((name, {"units": "mm"}, "mean") for name in STATES),
        *((name, {"units": "m"}, "sum") for name in FLUXES),
        ("rain", {"units": "kg m-2", "standard_name": "surface_snow_amount"}, "mean"),
        ("x", {"units": "cm", "standard_name": "surface_snow_thickness"}, "mean"),
        ("level", {"units": "m", "standard_name": "lwe_thickness_of_precipitation_amount"}, "sum"),
        ("sd", {"units": "m of water equivalent", "long_name": "Snow depth"}, "mean"),
        ("pr", {"units": "mm/day", "cell_methods": "time: sum"}, "mean"),
        ("storage", {"cell_methods": "area: mean time: sum"}, "sum"),
        ("rain", {"units": "mm", "cell_methods": "time: point"}, "mean"),
    ],
)
def test_aggregation_keeps_units_true(name, attrs, expected):
    assert natural_aggregation(name, attrs, "time") == expected


@pytest.mark.parametrize("text", AMOUNTS + OTHERS[1:])
def test_usual_units_are_understood(text):
    assert units.parse(text) is not None


def test_unknown_units_are_announced(basin):
    obs = basin.rain.assign_attrs(units="bucketfuls")
    with pytest.warns(UserWarning, match="'bucketfuls' of rain are not understood"):
        assert_allclose(observed(obs), cube(obs.resample(time="MS").mean()))


@pytest.mark.filterwarnings("ignore:the units 's m-3'")
def test_units_are_compared_by_meaning(basin):
    ens = basin.flow.synth.kirsch(n_years=1)
    for spelling in ("m3s-1", "m3/s", "m³/s", "cumecs", "1000 L/s"):
        assert ens.synth.disaggregate(basin.flow.assign_attrs(units=spelling)).sizes["time"] == 365
    for other in ("mm", "s m-3", "bucketfuls"):
        with pytest.raises(ValueError, match="units of 'flow' differ"):
            ens.synth.disaggregate(basin.flow.assign_attrs(units=other))


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("area: mean where land time: point", "area: mean where land time: mean"),
        ("area: time: mean (interval: 1 hour)", "area: mean (interval: 1 hour) time: mean"),
        ("time: minimum", "time: mean (comment: of each day's minimum)"),
        ("time: maximum within days", "time: maximum within days time: mean over days"),
        ("time: maximum within days time: mean over days",) * 2,
    ],
)
def test_cell_methods_keep_what_still_holds(months, before, after):
    assert months.flow.assign_attrs(cell_methods=before).synth.kirsch().cell_methods == after


@pytest.mark.parametrize(
    "text",
    ["10^6 m3", "10**6 m**3", "10⁶ m³", "10^{6} m^3", "x10^6 m3", "m3 x 10^6", "Mm^3", "Mio m3"],
)
def test_powers_of_ten_survive_in_every_spelling(text):
    for spelling in (text, units.spelled(text), units.volume_of(f"{text}/month").units):
        assert units.conversion(spelling, "m3").scale == pytest.approx(1e6)


CF_STORES = """liquid_water_content_of_surface_snow atmosphere_mass_content_of_snow
    groundwater_amount land_water_amount canopy_snow_amount mass_content_of_water_in_soil
    surface_water_amount""".split()  # noqa: SIM905
CF_FLUXES = """snowfall_amount hail_fall_amount runoff_amount_excluding_baseflow
    surface_snow_melt_amount water_evaporation_amount_from_canopy
    change_over_time_in_mass_content_of_water_in_soil""".split()  # noqa: SIM905


@pytest.mark.parametrize("name", CF_STORES + CF_FLUXES)
def test_cf_stores_are_averaged_and_fluxes_summed(name):
    found = natural_aggregation("rain", {"standard_name": name, "units": "kg m-2"}, "time")
    assert found == ("sum" if name in CF_FLUXES else "mean")
