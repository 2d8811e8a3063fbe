"""Units, parsed by UDUNITS through cf-units, and judged by their dimension."""

import functools
import re
from typing import Any, NamedTuple

# Spellings in hydrology that UDUNITS lacks, or takes for something else. Each is a whole word.
_ALIASES = {
    "cfs|cusecs?": "ft3 s-1",
    "cms|cumecs?|m3s$": "m3 s-1",
    "kcfs": "1e3 ft3 s-1",
    "mgd": "1e6 gallon d-1",
    "mld": "ML d-1",
    "af|ac(re)?[-_ .]*(ft|feet|foot)": "acre_foot",
    "[kt]af": "1e3 acre_foot",
    "maf": "1e6 acre_foot",
    "mcm|(?-i:Mm3)": "1e6 m3",
    "bcm": "1e9 m3",
    r"(deg(rees?)?[ _]?|°\s?)c(elsius)?|^c$": "degC",
    r"(deg(rees?)?[ _]?|°\s?)f(ahrenheit)?|^f$": "degF",
    "(?<=/)a|annum": "year",
    "a-1": "year-1",
    "(?<=/)mon?|mth": "month",
    "mph": "mile h-1",
    "thousands?( of)?": "1e3",
    "millions?( of)?": "1e6",
    "tenths( of)?": "0.1",
    "(?<=[a-z] )a[.]?m?[.]?s[.]?l[.]?|(?<=m)asl|maod": "",
}
_WATER_EQUIVALENT = re.compile(r"(?i)[ _](of[ _])?(water([ _]equivalent)?|w\.?e\.?|h2o)(?=$|[ /])")
_POWERS = {"cubic": 3, "cu": 3, "square": 2, "sq": 2}
_SUPERSCRIPTS = str.maketrans("⁻¹²³", "-123", "{}")
_FINEST_LEVEL = 0.1  # in metres; levels are given in coarser units, and depths of rain in finer


class Volume(NamedTuple):
    """What a rate adds up to."""

    units: str
    per_day: float  # the volume of one day at a rate of 1


@functools.lru_cache(1024)
def parse(text: str) -> Any:
    """A cf_units.Unit, or None if the text is not understood."""
    import cf_units

    for spelling in dict.fromkeys([text, text.lower()]):
        try:
            with cf_units.suppress_errors():
                unit = cf_units.Unit(_in_udunits(spelling))
        except ValueError:
            continue
        return None if unit.is_unknown() or unit.is_time_reference() else unit
    return None


def _in_udunits(text: str) -> str:
    text = _WATER_EQUIVALENT.sub("", text.strip().translate(_SUPERSCRIPTS))
    for pattern, meaning in _ALIASES.items():
        text = re.sub(rf"(?i)(?<![a-z_])(?:{pattern})(?![a-z_\d])", meaning, text)
    text = re.sub(
        r"(?i)\b(cubic|cu|square|sq)[ _.]+([a-z]+)",
        lambda found: f"{found[2]}{_POWERS[found[1].lower()]}",
        text,
    )
    text = re.sub(r"(?i)_?(?<![a-z])per(?![a-z])_?", "/", text)
    text = re.sub(r"(?<=[a-z]\d)(?=[a-z])|(?<=[a-z]-\d)(?=[a-z])", " ", text)  # m3s-1
    return "1" if text in ("-", "none", "unitless", "dimensionless", "fraction") else text.strip()


def same(one: object, other: object) -> bool:
    a, b = parse(str(one)), parse(str(other))
    if a is None or b is None:
        return str(one).strip() == str(other).strip()
    # The two definitions of the acre-foot differ by less than this.
    return bool(a.is_convertible(b)) and all(abs(a.convert(x, b) - x) < 1e-5 for x in (0.0, 1.0))


def spelled(text: str) -> str:
    """The same units in CF's style, so that 'm^3/s' and 'cms' are both 'm3 s-1'."""
    unit = parse(text)
    usual = "m3 s-1", "ft3 s-1", "mm d-1", "mm", "in", "m", "ft", "m3", "degC", "degF", "acre-ft"
    if unit is not None and (known := next((u for u in usual if same(text, u)), None)):
        return known
    text = re.sub(r"\*\*|\^", "", text.strip().translate(_SUPERSCRIPTS))
    text = re.sub(r"\s*(/| per )\s*([A-Za-z]+)(\d?)", lambda m: f" {m[2]}-{m[3] or 1}", text)
    return re.sub(r"\bday\b", "d", text)


def has_dimension(text: str, *like: str) -> bool:
    unit = parse(text)
    # UDUNITS also counts a reciprocal as convertible, so divide instead.
    return unit is not None and any((unit / parse(other)).is_dimensionless() for other in like)


def is_rate(text: str) -> bool:
    unit = parse(text)
    return unit is not None and bool(re.search(r"(^|[. ])s-\d", unit.definition))


def is_amount(text: str) -> bool:
    """Whether it can only be an amount of water, unless it is of a store."""
    if has_dimension(text, "m"):
        return bool(_WATER_EQUIVALENT.search(text)) or parse(text).convert(1, "m") < _FINEST_LEVEL
    return has_dimension(text, "m3", "kg m-2", "kg")


def could_be_amount(text: str) -> bool:
    return is_amount(text) or has_dimension(text, "m", "J m-2")


def volume_of(text: str) -> Volume | None:
    """For a rate of water: the units in which it is written, without their time."""
    if not has_dimension(text, "m s-1", "m3 s-1", "kg m-2 s-1", "kg s-1"):
        return None
    rate = parse(text)
    per_time = r"[ .*]*(/\s*[a-z]+$|(?<![a-z])[a-z]+(\^|\*\*)?-1$)"
    written = re.sub(per_time, "", _in_udunits(text), flags=re.IGNORECASE).strip()
    day = rate * parse("d")
    units = next(
        spelled(units)
        for units in (written, "m3", "mm", "kg m-2", "kg")
        if parse(units) is not None and (day / parse(units)).is_dimensionless()
    )
    return Volume(units, float(day.convert(1.0, parse(units))))
