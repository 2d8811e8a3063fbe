"""CF standard names. Each pattern must match a whole name, as CF's rules build it."""

import functools
import re

from xsynth.record.meaning import kinds
from xsynth.record.meaning.kinds import Kind

# What may follow a name without changing what it is, as in 'runoff_amount_excluding_baseflow'.
_QUALIFIER = r"(_(at|in|of|on|onto|from|where|due_to|assuming|excluding|corrected|along)_.*)?"
_OF_WATER = r"(amount|flux|rate)"

# The first that matches decides: a pattern, the kind, and the quantity.
_PATTERNS: tuple[tuple[str, Kind, str], ...] = (
    (
        r"(\w+_)?(tendency_of|derivative_of|change_over_time_in|change_in)_.*",
        kinds.SIGNED,
        "change",
    ),
    (r".*_(anomaly|difference)|(difference_of|difference_between)_.*", kinds.SIGNED, ""),
    (r".*_(from|to)_direction", kinds.DIRECTION, "direction"),
    (r".*temperature_range|dew_point_depression", kinds.POSITIVE, "temperature range"),
    # These are made of words that would pass for water, or for a share.
    (r".*_heat_flux(_\w+)?|thermal_energy_content_of_\w+", kinds.SIGNED, ""),
    (
        r"\w+_rate_of_\w+|(number|spell_length)_of_days_with_\w+|\w+_resistance_to_\w+",
        kinds.POSITIVE,
        "",
    ),
    (
        r"\w*mass_content_of_(?!\w*(water|ice|rain|snow|graupel|hail))\w+|\w+_expressed_as_\w+",
        kinds.POSITIVE,
        "",
    ),
    (r"dew_point_temperature", kinds.TEMPERATURE, "dew point"),
    (
        r"(air|soil|surface|canopy|land_ice|sea_ice|(sea_)?water|sea_surface|virtual|wet_bulb)"
        r"(_potential|_surface|_skin)?_temperature|temperature_in_\w+",
        kinds.TEMPERATURE,
        "temperature",
    ),
    (
        r"(geostrophic_|grid_)?(eastward|northward|upward|x|y)_wind(_gust)?",
        kinds.SIGNED,
        "wind component",
    ),
    (r".*_(velocity|stress)", kinds.SIGNED, ""),
    (r"wind_speed", kinds.POSITIVE, "wind"),
    (r".*net_(up|down)ward_(shortwave|longwave|radiative)_flux", kinds.SIGNED, "radiation"),
    (
        r"(integral_wrt_time_of_)?(surface_(direct_|diffuse_)?downwelling|toa_incoming)"
        r"_shortwave_flux|duration_of_sunshine",
        kinds.POSITIVE,
        "sunlight",
    ),
    (r".*(welling|outgoing)_(shortwave|longwave)_flux", kinds.POSITIVE, "radiation"),
    (r"relative_humidity", kinds.SHARE, "humidity"),
    (r"specific_humidity|humidity_mixing_ratio", kinds.POSITIVE, "humidity"),
    (r"(\w+_)?cloud_area_fraction", kinds.SHARE, "cloud"),
    (r"\w+_(area_fraction\w*|albedo)|(mass|mole)_fraction", kinds.SHARE, ""),
    (r"water_vapor_(partial_pressure|saturation_deficit)", kinds.POSITIVE, "vapour pressure"),
    (r"(surface_)?air_pressure", kinds.LEVEL, "air pressure"),
    (
        r"(water|sea)_surface_height(_above_\w+)?|water_table_depth|geopotential_height",
        kinds.LEVEL,
        "level",
    ),
    (r"thickness_of_(\w+_)?snowfall_amount", kinds.POSITIVE, "new snow"),
    (rf"(\w+_)?(snowfall|solid_precipitation)_{_OF_WATER}", kinds.PRECIPITATION, "snowfall"),
    (
        rf"(\w+_)?(precipitation|rainfall|_fall|fall)_{_OF_WATER}",
        kinds.PRECIPITATION,
        "precipitation",
    ),
    (
        rf"(\w+_)?(evaporation|evapotranspiration|transpiration|sublimation)_{_OF_WATER}",
        kinds.LOSS,
        "evaporation",
    ),
    (
        rf"(\w+_)?(runoff|baseflow)_{_OF_WATER}|(incoming_|outgoing_)?water_volume_transport\w*",
        kinds.FLOW,
        "flow",
    ),
    (r"water_flux_into_sea_water_from_rivers", kinds.FLOW, "flow"),
    (rf"(\w+_)?(melt|drainage)_{_OF_WATER}", kinds.FLOW, "other inflow"),
    (
        r"(\w+_of_)?(surface|canopy)_snow_(amount|mass|thickness)|\w+_content_of_surface_snow",
        kinds.STORE,
        "snowpack",
    ),
    (
        r"(\w+_of_)?((land|surface|canopy)_water|groundwater)_amount|(\w+_)?soil_moisture_content"
        r"|(\w+_)?(mass|water|moisture)_content|(sea_ice_and_surface_)?snow_amount"
        r"|(volume_fraction|mass_concentration)_of_(condensed_|frozen_|liquid_)?water_in_soil\w*"
        r"|volume_fraction_of_condensed_water",
        kinds.STORE,
        "storage",
    ),
)


@functools.lru_cache(256)
def look_up(standard_name: str) -> tuple[Kind, str] | None:
    """The kind and the quantity. A name that is not known here leaves that to the units."""
    for pattern, kind, quantity in _PATTERNS:
        if re.fullmatch(f"({pattern}){_QUALIFIER}", standard_name):
            return kind, quantity
    return None
