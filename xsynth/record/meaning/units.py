"""Units, parsed by UDUNITS through cf-units, and judged by their dimension."""

import functools
import math
import re
from typing import Any, NamedTuple

# Spellings in hydrology that UDUNITS lacks, or takes for something else. Each is a whole word.
_ALIASES = {
    "cms|cumecs?|m3s$": "m3 s-1",
    "kcfs": "1e3 ft3 s-1",
    "cfs[-_ ]?d(ays?)?|sfd": "ft3 s-1 d",
    "cfs|cusecs?": "ft3 s-1",
    "mgd": "1e6 gallon d-1",
    "gpd": "gallon d-1",
    "gpm": "gallon min-1",
    "(us[ _]?)?gals?": "gallon",  # to UDUNITS, an acceleration
    "kgals?": "1e3 gallon",
    "mgals?|(?-i:MG)(?!/l)": "1e6 gallon",
    "imp(erial)?[ _.]*gallons?": "UK_liquid_gallon",
    "afy|afa": "acre_foot year-1",
    "mld": "ML d-1",
    "af|ac(re)?[-_ .]*(ft|feet|foot)": "acre_foot",
    "[kt]af": "1e3 acre_foot",
    "maf": "1e6 acre_foot",
    "mcm|m ?m3": "1e6 m3",  # no river is measured in cubic millimetres
    "bcm": "1e9 m3",
    r"(deg(rees?)?[-_ ]?|°\s?)c(elsius)?|^o?c$": "degC",
    r"(deg(rees?)?[-_ ]?|°\s?)f(ahrenheit)?|^o?f$": "degF",
    r"(deg(rees?)?[-_ ]?|°\s?)k(elvins?)?|^k$": "K",
    "mb(ars?)?|hpa": "hPa",
    "in[-_ ]?hg": "inch_Hg",
    "w/m2": "W m-2",
    "w[-.]?hr?": "W h",
    "kw[-.]?hr?": "kW h",
    "kph": "km h-1",
    "ly|langleys?": "41840 J m-2",
    "kpa": "kPa",
    "^pa$": "Pa",
    "kts?|kn": "knot",
    "^ms-1$": "m s-1",
    "(?<=/)a|annum": "year",
    "a-1": "year-1",
    "(?<=/)mon?|mth": "month",
    "mph": "mile h-1",
    "thousands?( of)?": "1e3",
    "millions?( of)?|mio[.]?": "1e6",
    "billions?( of)?": "1e9",
    "tenths( of)?": "0.1",
    "(?<=[a-z] )a[.]?m?[.]?s[.]?l[.]?|(?<=m)asl|maod": "",
}
_WATER_EQUIVALENT = re.compile(r"(?i)[ _](of[ _])?(water([ _]equivalent)?|w\.?e\.?|h2o)(?=$|[ /])")
_PLAIN_NUMBER = re.compile(r"-|~|none|unitless|dimensionless|fraction|[(\[]?0 ?- ?1[)\]]?")
_POWERS = {"cubic": 3, "cu": 3, "square": 2, "sq": 2}
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
# In capitals these would be other units, and lowering them all would make ML millilitres.
_CAPITAL_TIMES = re.compile(r"(?<=[/ ])(S|SEC|MIN|H|HR|D|DAY|Day|MONTH|Month|YR|Yr|YEAR|Year)\b")
_POWER_OF_TEN = re.compile(r"(?<![\d.])(?:1 ?[x\u00d7*] ?)?10 ?(?:\*\*|\^) ?([+-]?\d+)[ *]*")
_LEADING_MULTIPLE = re.compile(  # as in 'x1000 m3' and '1000s of acre-feet'
    r"^(?:[x\u00d7*] ?)?(1(?:[eE][+-]?\d+|0+))(?![\d.]|[eE][+-]?\d)(?:s(?: of)? | ?[x\u00d7] )?"
)
_STEP = r"\(?(\d+(?:\.\d+)?)[ -]?(min|minutes?|h|hr|hours?|d|days?|months?|yr|years?)s?\)?"
_PER_STEP = re.compile(rf" ?/ ?{_STEP}$| {_STEP}-1$")  # in 'mm/3h', the 3 is below the line too
YEAR_DAYS = 365.242198781  # in UDUNITS
_DENSITY = "1000 kg m-3"  # so that a mass of water converts to a depth or a volume
_FINEST_LEVEL = 0.1  # in metres; levels are given in coarser units, and depths of rain in finer


class Volume(NamedTuple):
    """What a rate adds up to."""

    units: str
    per_day: float  # the volume of one day at a rate of 1


class Conversion(NamedTuple):
    scale: float = 1.0
    offset: float = 0.0  # between scales of temperature

    def of(self, values: Any) -> Any:
        return values * self.scale + self.offset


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
        # UDUNITS can neither multiply nor divide a logarithmic unit, such as dBm.
        if unit.is_unknown() or unit.is_time_reference() or "(re " in unit.definition:
            return None
        scale = re.search("deg[CF]", _in_udunits(spelling))
        return _with_its_zero(unit, cf_units.Unit(scale[0])) if scale else unit
    return None


def _with_its_zero(unit: Any, scale: Any) -> Any:
    """UDUNITS takes a multiple of a degree, such as a tenth, for a multiple of a kelvin."""
    if not unit.is_convertible("K") or unit.convert(0.0, "K"):
        return unit
    size = unit.convert(1.0, "K")
    return type(unit)(f"({size!r} K) @ {scale.convert(0.0, 'K') / size!r}")


def reading(text: str) -> str:
    """How it is understood, in base units."""
    return str(parse(text).definition)


def _in_udunits(text: str) -> str:
    text = _without_substance(_with_plain_powers(text))
    text = _CAPITAL_TIMES.sub(lambda match: match[0].lower(), text)
    for pattern, meaning in _ALIASES.items():
        text = re.sub(rf"(?i)(?<![a-z_])(?:{pattern})(?![a-z_\d])", meaning, text)
    text = re.sub(
        r"(?i)\b(cubic|cu|square|sq)[ _.]+([a-z]+)",
        lambda match: f"{match[2]}{_POWERS[match[1].lower()]}",
        text,
    )
    text = re.sub(r"(?i)_?(?<![a-z])per(?![a-z])_?", "/", text)
    text = _PER_STEP.sub(lambda match: f"/({match[1] or match[3]} {match[2] or match[4]})", text)
    text = re.sub(r"(?<=[a-z]\d)(?=[a-z])|(?<=[a-z]-\d)(?=[a-z])", " ", text)  # m3s-1
    return "1" if _PLAIN_NUMBER.fullmatch(text) else text.strip()


def _with_plain_powers(text: str) -> str:
    """'10^6 m³' as '1e6 m3'. The power of a number must not go the way of a unit's."""
    text = re.sub(r"[⁻⁰¹²³⁴-⁹]+", lambda match: f"^{match[0].translate(_SUPERSCRIPTS)}", text)
    text = re.sub(r"(?:\*\*|\^) ?[{(]([+-]?\d+)[})]", r"^\1", text.strip())
    text = _POWER_OF_TEN.sub(r"1e\1 ", text)
    text = re.sub(r"^['\u2019]?000s?\b", "1000", re.sub(r"(?<=\d),(?=000)", "", text))
    text = _LEADING_MULTIPLE.sub(r"\1 ", text)
    text = re.sub(r" ?\u00d7 ?| x ?(?=\d)", " ", text)
    return " ".join(re.sub(r"(?<![\d.])(\*\*|\^)", "", text).split())


@functools.lru_cache(1024)
def conversion(source: str, target: str) -> Conversion | None:
    """The one place where units are converted. None if they are of different kinds, or unknown."""
    a, b = parse(source), parse(target)
    if a is None or b is None:
        return Conversion() if source.strip() == target.strip() else None
    for unit in (a, a / parse(_DENSITY), a * parse(_DENSITY)):
        if (unit / b).is_dimensionless():
            zero, unity = (float(unit.convert(x, b)) for x in (0.0, 1.0))
            # The two definitions of the acre-foot differ by less than this.
            alike = abs(zero) + abs(unity - 1) < 1e-5
            return Conversion() if alike else Conversion(unity - zero, zero)
    return None


def _without_substance(text: str) -> str:
    """'m of water equivalent' is 'm'."""
    return _WATER_EQUIVALENT.sub("", text)


def per_day(amount: str) -> str:
    return f"{_without_substance(amount)} d-1"


def same(first: object, second: object) -> bool:
    alike = parse(str(second)) is None or has_dimension(str(first), str(second))
    return alike and conversion(str(first), str(second)) == Conversion()


def spelled(text: str) -> str:
    """The same units in CF's style, so that 'm^3/s' and 'cms' are both 'm3 s-1'."""
    usual = (
        "m3 s-1",
        "ft3 s-1",
        "mm d-1",
        "mm",
        "in",
        "m",
        "ft",
        "m3",
        "degC",
        "degF",
        "acre-ft",
        "W m-2",
    )
    if known := next((u for u in usual if same(text, u)), None):
        return known
    styled = _with_plain_powers(text)
    styled = re.sub(r"\s*(/| per )\s*([A-Za-z]+)(\d?)", lambda m: f" {m[2]}-{m[3] or 1}", styled)
    styled = re.sub(r"\bday\b", "d", styled)
    return styled if same(styled, text) else text.strip()


@functools.lru_cache(4096)
def has_dimension(text: str, *like: str) -> bool:
    unit = parse(text)
    # UDUNITS also counts a reciprocal as convertible, so divide instead.
    return unit is not None and any((unit / parse(other)).is_dimensionless() for other in like)


def is_angle(text: str) -> bool:
    """UDUNITS takes an angle for a plain number, and `deg` for nothing."""
    return bool(re.fullmatch(r"(?i)(arc_?)?deg(rees?)?([ _]true)?|°|rad(ians?)?", text.strip()))


def is_percent(text: str) -> bool:
    return text.strip().lower() in ("%", "percent", "pct")


def is_ratio(text: str) -> bool:
    """Whether it is a mass in a mass or a volume in a volume, such as 'g/kg' or 'm3 m-3'."""
    numerator = re.match(r"[^/ ]*", _in_udunits(text))
    of_matter = numerator is not None and has_dimension(numerator[0], "kg", "m3", "mol")
    return of_matter and has_dimension(text, "1")


def scale_to(text: str, target: str) -> float:
    """The size of one unit in those of the `target`; NaN if they are of different kinds."""
    converter = conversion(text, target)
    return converter.scale if converter else math.nan


def is_rate(text: str) -> bool:
    """Energy is an amount, although seconds appear in its base units."""
    if (unit := parse(text)) is None or has_dimension(text, "J", "J m-2"):
        return False
    return bool(re.search(r"(^|[. ])s-\d", unit.definition))


def is_monthly(text: str) -> bool:
    """Whether it is a rate of water for a month, which UDUNITS takes for a twelfth of a year."""
    rate = volume_of(text)
    return rate is not None and math.isclose(rate.per_day * YEAR_DAYS, 12, rel_tol=1e-5)


def is_amount(text: str) -> bool:
    """Whether it can only be an amount of water, unless it is of a store."""
    if has_dimension(text, "m"):
        in_metres = conversion(text, "m") or Conversion()
        return bool(_WATER_EQUIVALENT.search(text)) or in_metres.scale < _FINEST_LEVEL
    return has_dimension(text, "m3", "kg m-2", "kg")


def could_be_amount(text: str) -> bool:
    return is_amount(text) or has_dimension(text, "m", "J m-2")


@functools.lru_cache(1024)
def volume_of(text: str) -> Volume | None:
    """For a rate of water: the units in which it is written, without their time."""
    if not has_dimension(text, "m s-1", "m3 s-1", "kg m-2 s-1", "kg s-1"):
        return None
    per_time = r"[ .*]*(/\s*[a-z]+$|/\([^()]*\)$|(?<![a-z])[a-z]+-1$)"
    written = re.sub(per_time, "", _in_udunits(text), flags=re.IGNORECASE).strip()
    day = (parse(text) * parse("d")).definition
    for name in (written, "m3", "mm", "kg m-2", "kg"):
        if has_dimension(name, day) and (converter := conversion(day, spelled(name))):
            return Volume(spelled(name), converter.scale)
    return None
