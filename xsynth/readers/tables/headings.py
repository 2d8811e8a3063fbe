"""What column headings mean. The words for quantities are in `xsynth.record.meaning.words`."""

import re
from collections.abc import Iterable

from xsynth.record.meaning import units
from xsynth.record.meaning.words import is_only_a_quantity, named_in

DERIVED_FROM_DATE = re.compile(r"water_?year|wy|week|weekday|season|dec(imal)?_?(year|date)")
_PLACE = r"(sites?|stations?|stn|sta|gau?ge|location|basin|catchment|well|estacao|estacion)"
SITE_ID = re.compile(
    rf"(\w+_)?{_PLACE}_?(id|no|nr|num|number|code|codigo|ref)|(code|id)_{_PLACE}|{_PLACE}|id|grdc_no"
)
SITE_NAME = re.compile(rf"({_PLACE}_?)?(name|nm)|river|region|(sub)?division")
PARAMETER = re.compile(
    r"(param|parameter|parm|variable|var|element|quantity)(_?(cd|code|id|name))?"
    r"|sensor_type|data_?type|pcode"
)
STATISTIC = re.compile(r"stat(istic)?(_?(cd|code|id))?")
UNITS = re.compile(r"(?P<of>\w+?_)??(meas_)?(units?(_of_measure(ment)?|_name|_code)?|uom)")
PLACE_PROPERTY = re.compile(
    r"(dec_)?(lat|latitude|lon|long|longitude|elev|elevation|alt|altitude)(_va|_m|_ft|_x|_y|_deg)?"
    r"|x|y|(drainage_)?area(_\w+)?|easting|northing|huc\w*"
)
ROW_NUMBER = re.compile(r"|index|row|n|no|x|ordinate|unnamed_\d+")

# Almost any short word is some unit to UDUNITS, so only these dimensions count in a heading.
_DIMENSIONS = (
    "m", "m3", "m s-1", "m3 s-1", "kg m-2", "kg m-2 s-1", "K", "Pa", "W m-2", "J m-2", "s",
    "kg m-3",
)  # fmt: skip
_SHORT_CAPITALS = {"C", "F", "K", "AF", "ML", "GL", "MM", "FT", "M3"}  # others are states' codes
_SUFFIXES = {"mm", "cfs", "cms", "m3s", "af", "taf"}

# From the USGS parameter and statistic code lists.
_USGS_PARAMETERS = {
    "00060": ("streamflow", "ft3 s-1"),
    "30208": ("streamflow", "m3 s-1"),
    "00054": ("storage", "acre-ft"),
    "00062": ("elevation", "ft"),
    "00065": ("gage_height", "ft"),
    "00045": ("precipitation", "in"),
    "00010": ("water_temperature", "degC"),
    "00020": ("air_temperature", "degC"),
}
_USGS_STATISTICS = {"00001": "_max", "00002": "_min", "00003": "", "00006": "", "": ""}
_USGS_INSTANT = {"00000": "", "00011": ""}
_USGS_WORDS = {"maximum": "00001", "minimum": "00002", "mean": "00003", "sum": "00006"}
_USGS_HEADING = re.compile(
    rf"(?:x?_?\w*?\d+_|x_)?(\d{{5}})[_:](0000\d|00011|{'|'.join(_USGS_WORDS)})"
    rf"|(?:\d+_|x_|(?={'|'.join(_USGS_PARAMETERS)}))(\d{{5}})"
)
_USGS_SITE = re.compile(r"(?i)usgs[:_-](\d{8,15})[:_](\d{5}(?:[:_]\d{5})?)")


def plain(heading: str) -> str:
    return re.sub(r"[\W_]+", "_", heading.lower()).strip("_")


def as_units(text: str) -> str:
    """`text` without its brackets if it is a unit of something that a gauge measures."""
    text = re.sub(r"^in (?=\S)", "", text.strip("()[] "))
    text = text.replace("º", "°").replace("˚", "°").replace("℃", "°C").replace("℉", "°F")
    if text == "°":
        return "degree"
    if not re.search(r"[^\W\d_]|%", text) or len(text) > 40:
        return ""
    if len(text) <= 2 and text.isalnum() and text.isupper() and text not in _SHORT_CAPITALS:
        return ""
    return text if text == "%" or units.has_dimension(text, *_DIMENSIONS) else ""


def are_units(cells: Iterable[str]) -> bool:
    """Of the different entries of a column. One letter is more likely a flag."""
    entries = [cell for cell in cells if cell]
    return bool(entries) and all(len(x) > 1 and as_units(x) and not named_in(x) for x in entries)


def unmangled(heading: str) -> str:
    """R makes 'prcp (mm/day)' into 'prcp..mm.day.', and 'RH (%)' into 'RH....'."""
    if match := re.fullmatch(r"(\w[\w.]*?)(?:\.{3,4}|\.{1,2}(\w[\w.]*)\.)", heading):
        stated = _without_marks(match[2]) if match[2] else "%"
        return f"{match[1]} ({stated})" if stated else heading
    return heading


def _without_marks(text: str) -> str:
    """Units whose slashes and powers have all become dots or underscores, as in 'W.m.2'."""
    parts = re.findall(r"([^\W\d_]+)[._]*(\d?)", text)
    if not parts or not text[0].isalpha():
        return ""
    words = re.sub(r"[._]+", " ", text)
    below = [f"{unit}-{power or 1}" for unit, power in parts[1:]]
    return (
        words
        if units.has_dimension(words, "K") and as_units(words)
        else as_units(" ".join(["".join(parts[0]), *below]))
    )


def bracketed_units(text: str) -> list[re.Match[str]]:
    return [
        match
        for match in re.finditer(r"[\s_]*[(\[][^()\[\]]+[)\]]", text)
        if as_units(match[0].strip("_"))
    ]


def units_in(text: str) -> str:
    """From a description such as 'Rain (mm)' or 'precipitation amount in 0.1 mm'."""
    if brackets := bracketed_units(text):
        return as_units(brackets[0][0].strip("_"))
    return as_units(text.rpartition(" in ")[2]) if " in " in text else ""


def split_units(heading: str) -> tuple[str, str]:
    """'Flow (m3/s)' is ('Flow', 'm3/s'); 'Delaware (Trenton)' has no units."""
    if (brackets := bracketed_units(heading)) and brackets[0].start():
        return heading[: brackets[0].start()] + heading[brackets[0].end() :], units_in(heading)
    name, comma, rest = heading.rpartition(", ")
    if comma and named_in(name) and (stated := as_units(rest.rstrip("."))):
        return name, stated
    for gap in re.finditer(r"[_ ,]+", heading):
        name, rest = heading[: gap.start()], heading[gap.end() :]
        if rest.lower() in _SUFFIXES and "_" in gap[0]:
            return heading, rest.lower()
        stated = as_units(rest) or _without_marks(rest) * ("_" in rest)
        if is_only_a_quantity(name) and not is_only_a_quantity(rest) and stated:
            return heading, stated
    return heading, ""


def is_quantity(heading: str) -> bool:
    """Whether a heading names what was measured, rather than where."""
    name, stated = split_units(heading)
    if name in _USGS_PARAMETERS:
        return True
    # Units that are found in the name itself follow a quantity, unless they are a bare suffix.
    if stated and name.lower().endswith(stated.lower()):
        return is_only_a_quantity(name[: -len(stated)])
    return is_only_a_quantity(name) or bool(stated and name == heading and stated not in _SUFFIXES)


def site_and_quantity(heading: str) -> tuple[str, str] | None:
    """'900001_PET (mm)' is ('900001', 'PET (mm)'), and so is 'PET_900001 (mm)'."""
    if match := _USGS_SITE.fullmatch(heading):
        return match[1], match[2]
    for match in bracketed_units(heading)[:1]:  # as in 'Head [m] Well 7'
        if named_in(heading[: match.start()]) and re.search(r"\d", heading[match.end() :]):
            return heading[match.end() :].strip(" _-:"), heading[: match.end()]
    name, stated = split_units(heading)
    if stated and is_quantity(heading):
        return None  # what follows the quantity is its units
    brackets = f" ({stated})" if name != heading else ""
    for gap in re.finditer(r"[_:.| -]+", name):
        parts = name[: gap.start()], name[gap.end() :]
        for site, quantity in (parts, parts[::-1]):
            is_id = re.search(r"\d", site) or " " not in name
            if (
                is_id
                and site
                and named_in(quantity)
                and is_quantity(quantity)
                and not is_quantity(site)
            ):
                return site, quantity + brackets
    return None


def from_usgs_heading(heading: str) -> tuple[str, str] | None:
    if match := _USGS_HEADING.fullmatch(heading.lower()):
        return from_parameter(match[1] or match[3], _USGS_WORDS.get(match[2], match[2] or ""))
    return None


def from_legend(legend: str, parameter: str) -> tuple[str, str] | None:
    """A name and units, from a line such as 'Daily Discharge (m3/s) (PARAM = 1) and ...'."""
    pattern = rf"(?:^|\band |[,;] *)\W*([^()]+?) *\(([^()]+)\) *\(\w+ = {re.escape(parameter)}\)"
    match = re.search(pattern, legend)
    return (plain(match[1]), as_units(match[2])) if match else None


def from_parameter(parameter: str, statistic: str) -> tuple[str, str]:
    """A variable's name and units. Spreadsheets strip the leading zeros of USGS codes."""
    code = statistic.zfill(5) if statistic.isdigit() else statistic
    suffix = (_USGS_STATISTICS | _USGS_INSTANT).get(code, f"_{plain(statistic)}")
    if not parameter.isdigit():
        return plain(parameter) + suffix, ""
    name, stated = _USGS_PARAMETERS.get(parameter.zfill(5), (f"parameter_{parameter}", ""))
    return name + suffix, stated


def codes_in(legend: str) -> list[float]:
    """The codes that a column's legend explains in words, as in '990=variable'."""
    return [float(code) for code in re.findall(r"(?<![\w.-])(-?9\d{2,}) ?= ?[^\W\d]", legend)]
