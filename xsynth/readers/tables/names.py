"""What column headings mean."""

import re

CALENDAR = {
    "year": r"year|yr|yyyy|year_nu|jahr|annee|année|año|ano",
    "month": r"month|mon|mo|mnth|mm|month_nu|monat|mois|mes",
    "day": r"day|dd|dy|da|day_nu|tag|jour|dia|día",
    "doy": r"doy|day_?of_?year|jday|julian_?day|yday",
    "hour": r"hour|hr|hh",
    "minute": r"minute|mi",
}
DERIVED_FROM_DATE = re.compile(r"water_?year|wy|week|weekday|season|dec(imal)?_?(year|date)")
_PLACE = r"(site|station|stn|sta|gau?ge|location|monitoring_location|basin|catchment|well)"
SITE_ID = re.compile(rf"(\w+_)?{_PLACE}_?(id|no|nr|num|number|code|ref)|{_PLACE}|id|grdc_no")
SITE_NAME = re.compile(rf"({_PLACE}_?)?(name|nm)|river")
PARAMETER = re.compile(
    r"(param|parameter|parm|variable|var|element|quantity)(_?(cd|code|id|name))?"
    r"|sensor_type|data_?type|pcode"
)
STATISTIC = re.compile(r"stat(istic)?(_?(cd|code|id))?")
UNITS = re.compile(r"units?|unit_of_measure(ment)?|uom")
FLAG = re.compile(
    r"(^|_)(cd|codes?|q_?code|[a-z]?flags?|qc|qa|qf|quality|qual|qualifiers?|sym|symbol|symbole"
    r"|grade|approval|approved|status|attributes|remarks?|comments?|notes?|source|interpolation"
    r"|estimated|provisional|valid|validity|completeness|count|id|nu|number|type|duration)(_|\d*$)"
)
PLACE_PROPERTY = re.compile(
    r"(dec_)?(lat|latitude|lon|long|longitude|elev|elevation|alt|altitude)(_va|_m|_ft)?"
    r"|x|y|(drainage_)?area(_\w+)?|easting|northing|huc\w*"
)
ROW_NUMBER = re.compile(r"|index|row|n|no|x|unnamed_\d+")
QUANTITY = re.compile(
    r"((daily|monthly|mean|total|avg|obs|observed)_)*(value|values|val|mean|va|result|data|q|qobs"
    r"|flow|streamflow|discharge|runoff|inflow|volume|p|pr|prcp|precip|precipitation|ppt|rain"
    r"|rainfall|snow|snwd|swe|pet|et|evap|evaporation|t|tmin|tmax|tavg|tmean|temp|temperature"
    r"|level|stage|abfluss|durchfluss|debit|débit|caudal)(_(daily|mean|total|obs|min|max|va))*"
)

_UNIT = (
    r"(mm|cm|m|in|inch|inches|ft|feet|m3|m³|m\^3|ft3|ft³|ft\^3|l|ml|gl|af|taf|ac(re)?[- ]?f(ee)?t"
    r"|mcm|kg[ /]m-?2)(\s*(/|per)\s*\w+|[ .]?(s|d|day|h)(\^?-1)?)?"
    r"|cfs|cms|cumecs?|mgd|(deg|°) ?[cf]|k|cubic (feet|met(er|re)s) per second"
)
_SUFFIX_UNITS = {"mm": "mm", "cfs": "ft3 s-1", "cms": "m3 s-1", "m3s": "m3 s-1", "af": "acre-ft"}

# From the USGS parameter and statistic code lists.
_USGS_PARAMETERS = {
    "00060": ("streamflow", "ft3 s-1"),
    "30208": ("streamflow", "m3 s-1"),
    "00065": ("gage_height", "ft"),
    "00045": ("precipitation", "in"),
    "00010": ("water_temperature", "degC"),
    "00020": ("air_temperature", "degC"),
}
_USGS_STATISTICS = {"00001": "_max", "00002": "_min", "00003": "", "00006": "", "": ""}
_USGS_HEADING = re.compile(r"(?:x?_?\w*?\d+_|x_)?(\d{5})_(000\d\d)|(?:\d+_|x_)(\d{5})")


def plain(heading: str) -> str:
    return re.sub(r"[\W_]+", "_", heading.lower()).strip("_")


def is_unit(text: str) -> bool:
    return bool(re.fullmatch(_UNIT, text.strip("()[] "), re.IGNORECASE))


def split_units(heading: str) -> tuple[str, str]:
    """'Flow (m3/s)' is ('Flow', 'm3/s'); 'Delaware (Trenton)' has no units."""
    bracketed = re.fullmatch(r"(.+?)[\s_]*[(\[]([^()\[\]]+)[)\]]", heading)
    if bracketed and is_unit(bracketed[2]):
        return bracketed[1], bracketed[2].strip()
    return heading, _SUFFIX_UNITS.get(plain(heading).rpartition("_")[2], "") * ("_" in heading)


def is_quantity(heading: str) -> bool:
    """Whether a heading names what was measured, rather than where."""
    return bool(QUANTITY.fullmatch(re.sub(rf"_({'|'.join(_SUFFIX_UNITS)})$", "", plain(heading))))


def from_usgs_heading(heading: str) -> tuple[str, str] | None:
    if found := _USGS_HEADING.fullmatch(heading.lower()):
        return from_parameter(found[1] or found[3], found[2] or "")
    return None


def from_parameter(parameter: str, statistic: str) -> tuple[str, str]:
    """A variable's name and units. Spreadsheets strip the leading zeros of USGS codes."""
    code = statistic.zfill(5) if statistic.isdigit() else statistic
    suffix = _USGS_STATISTICS.get(code, f"_{plain(statistic)}")
    if not parameter.isdigit():
        return plain(parameter) + suffix, ""
    name, units = _USGS_PARAMETERS.get(parameter.zfill(5), (f"parameter_{parameter}", ""))
    return name + suffix, units
