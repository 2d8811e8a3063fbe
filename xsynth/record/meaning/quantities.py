"""What a variable is. This is the one place that reads meaning into names and units."""

import math
import re
from collections.abc import Mapping
from enum import Enum
from typing import Any

from xsynth.record.meaning import cell_methods, units


class Quantity(Enum):
    PRECIPITATION = "precipitation"
    FLOW = "flow"
    OTHER_FLUX = "evaporation or another flux"
    STORE = "storage or level"
    TEMPERATURE = "temperature"
    WEATHER = "wind or other weather"
    DIRECTION = "direction"


# Other tools leave "time: sum" on daily rates that have since been averaged, so only with this
# attribute beside it does it say that a rate's steps were summed.
SUMMED_RATE = "xsynth_summed_rate"

_FLUXES = (Quantity.PRECIPITATION, Quantity.FLOW, Quantity.OTHER_FLUX)
_VOCABULARY = {
    Quantity.PRECIPITATION: """precipitation precip prec prcp pcp ppt pr p tp rr rain rainfall snow
        snowfall prsn niederschlag pluie lluvia chuva precipitacao precipitacion""",
    Quantity.FLOW: """flow flows streamflow discharge q qobs runoff inflow inflows outflow release
        releases spill baseflow mrro abfluss durchfluss debit débit caudal vazao vazão""",
    Quantity.OTHER_FLUX: """evaporation evap evapotranspiration transpiration sublimation et pet aet
        eto melt snowmelt recharge infiltration drainage throughfall change gain gains loss losses
        withdrawal diversion demand radiation""",
    Quantity.STORE: """storage stored stor level levels stage elevation elev wse wsel altitude head
        content vapour vapor precipitable prw tcw tcwv pwat iwv
        contents moisture swe snwd wteq wesd snd snw snowpack snowdepth pool wasserstand niveau
        nivel cota""",
    Quantity.TEMPERATURE: "temperature temp t tas tasmin tasmax tmin tmax tavg tmean tobs"
    " maxt mint",
    Quantity.WEATHER: "wind humidity pressure srad radn vp dayl sun sunshine frost"
    " hurs hursmin hursmax huss rh rsds cloud",
    Quantity.DIRECTION: "direction wdir wdf windrichtung",
}
_OF_WATER = "1", "s", "m", "m3", "kg", "kg m-2", "m s-1", "m3 s-1", "kg s-1", "kg m-2 s-1"
_SUITING: dict[Quantity | None, tuple[str, ...]] = {
    Quantity.PRECIPITATION: _OF_WATER,
    Quantity.FLOW: _OF_WATER,
    Quantity.TEMPERATURE: ("K", "K s", "K s-1", "K m-1", "1", "s"),
    Quantity.WEATHER: ("1", "s", "m", "m s-1", "K", "Pa", "W m-2", "J m-2", "kg m-2", "kg m-3"),
}
_KNOWN_DIMENSIONS = (
    *_OF_WATER, "K", "K s", "Pa", "Pa s-1", "W", "J", "W m-2", "J m-2", "m2", "m2 s-1", "m2 s-2",
    "kg m-3", "mol m-3", "kg m-1 s-1", "S m-1",
)  # fmt: skip
_SUNLIGHT = {"shortwave", "solar", "sun", "sunshine", "srad", "radn", "rsds", "radiation"}
_NOT_SUNLIGHT = {"net", "longwave", "thermal", "upwelling", "outgoing"}
_SHARES = {"fraction", "humidity", "hurs", "rh", "albedo", "cover"}
_DIFFERENCES = {"anomaly", "difference", "range", "change", "depression", "deviation"}
_PARTS = {"snowfall", "rainfall", "convective", "stratiform", "solid", "liquid", "prsn", "prc"}
_MEANINGS = {word: kind for kind, words in _VOCABULARY.items() for word in words.split()}
_LEVELS = set(
    """level levels stage elevation elev wse wsel altitude head height
    table wasserstand niveau nivel cota""".split()  # noqa: SIM905
)
_STREAMS = {"creek", "river", "brook", "fork", "run"}
_EXTENTS = {"depth", "height", "thickness", "equivalent", "amount", "cover", "pack"}
# Words that may stand beside a quantity's without making a heading the name of a place.
_QUALIFIERS = _EXTENTS | set(
    """value values val va result data volume original corrected calculated daily monthly mean
    total sum avg average obs observed min max minimum maximum water air river gage gauge potential
    accumulated of""".split()  # noqa: SIM905
)
_PLACES = {"gage", "gauge", "river", "water", "head", "pool", "of"}  # by themselves
_FLAGS = {"flag", "flags", "qc", "qa", "qflag", "mflag", "quality", "cd", "code", "bnds", "bounds"}
_TABLE_FLAGS = _FLAGS | set(
    """codes qn qcode sflag qf qual qualifier qualifiers sym symbol symbole grade approval approved
    status attributes remark remarks comment comments note notes source interpolation estimated
    provisional consistencia version revision valid validity
    completeness count id nu number type duration""".split()  # noqa: SIM905
)
CALENDAR_PARTS = {
    "year": r"year|yr|yyyy|year_nu|jahr|annee|année|año|ano|water_?year|wy",
    "month": r"month|mon|mo|mnth|mm|month_nu|monat|mois|mes",
    "day": r"day|dd|dy|da|day_nu|tag|jour|dia|día",
    "doy": r"doy|day_?of_?year|jday|julian_?day|yday",
    "hour": r"hour|hr|hh",
    "minute": r"minute|mi",
}


def words_of(text: object) -> list[str]:
    """In lower case, split at every mark, digit and inner capital."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(text))
    return re.findall(r"[^\W\d_]+", spaced.lower())


def named_in(text: object) -> Quantity | None:
    """The quantity that a name speaks of, by whole words.

    The last such word decides, as in 'Rain Lake storage', but not one that follows a comma or an
    'at', as in 'Stage at Rain Lake'.
    """
    for clause in re.split(r"(?i)[,;:(@]|[ _](?:at|near|in|from|above|below)[ _]", str(text)):
        found, words = None, words_of(clause)
        for before, word in zip(["", *words], words, strict=False):
            if before in ("snow", "water") and word in _EXTENTS and _is_stored(words):
                found = Quantity.STORE
            elif word in _STREAMS and _MEANINGS.get(before) not in (None, Quantity.FLOW):
                found = None  # part of a name, as in Pool Creek
            elif word == "level" and _MEANINGS.get(before) is Quantity.PRECIPITATION:
                continue
            elif word in _MEANINGS and (len(word) > 2 or found is None):
                found = _MEANINGS[word]
        if found is None and {"height", "thickness"} & set(words):
            found = Quantity.STORE
        if found:
            return found
    return None


def _is_stored(words: list[str]) -> bool:
    """Whether a depth of snow or water lies on the ground, rather than falls."""
    moving = (_MEANINGS.get(word) in _FLUXES for word in words if word != "snow")
    return not any(moving) and not {"new", "fresh"} & set(words)


def quantity_of(name: str, attrs: Mapping[Any, Any]) -> Quantity | None:
    """By the CF standard name if there is one, and else by the name or the long name."""
    if units.has_dimension(str(attrs.get("units", "")), "K"):
        return Quantity.TEMPERATURE
    if units.is_angle(str(attrs.get("units", ""))):
        return Quantity.DIRECTION
    if found := _by_standard_name(str(attrs.get("standard_name", ""))):
        return found
    # A long name outranks a name of a letter or two, which could mean anything.
    names = [name, attrs.get("long_name", "")][:: -1 if len(name) <= 2 else 1]
    return next(filter(None, map(named_in, names)), None)


def _by_standard_name(name: str) -> Quantity | None:
    """In CF, snow lies and snowfall falls, and an amount is stored unless a word says it moves."""
    words = words_of(name)
    if name.startswith("water_volume_transport"):
        return Quantity.FLOW
    if {"change", "increment", "tendency"} & set(words):
        return Quantity.OTHER_FLUX
    if "fall" in words:
        return Quantity.PRECIPITATION
    lying = "content" in words or "radius" in words
    moving = [_MEANINGS.get(word) for word in words if word != "snow" and not lying]
    if fluxes := [kind for kind in moving if kind in _FLUXES]:
        return fluxes[-1]
    if "flux" in words:
        return Quantity.OTHER_FLUX
    stored = lying or {"amount", "mass", "volume", "depth", "size", "snow"} & set(words)
    return Quantity.STORE if stored else named_in(name)


def _words_about(name: str, attrs: Mapping[Any, Any]) -> set[str]:
    return set(words_of(f"{attrs.get('standard_name') or name} {attrs.get('long_name', '')}"))


def is_shifted(name: str, attrs: Mapping[Any, Any]) -> bool:
    """Whether it lacks a natural zero, as temperatures, air pressures and levels do.

    Only differences of such a variable mean anything, so it is shifted. All others are scaled.
    """
    text, quantity = str(attrs.get("units", "")), quantity_of(name, attrs)
    words, unknown = _words_about(name, attrs), units.parse(text) is None
    if quantity is Quantity.DIRECTION:
        return True
    if units.has_dimension(text, "Pa") or (unknown and "pressure" in words):
        return not words & {"vapor", "vapour", "vp", "vpd", "deficit"}
    if quantity is Quantity.STORE and words & _LEVELS and not words & {"snow", "content"}:
        return unknown or units.has_dimension(text, "m")
    return quantity is Quantity.TEMPERATURE and (unknown or units.has_dimension(text, "K"))


def is_water(name: str, attrs: Mapping[Any, Any]) -> bool:
    """Whether it is a rate, an amount or a store of water, as any series of unknown kind may be."""
    text, quantity = str(attrs.get("units", "")), quantity_of(name, attrs)
    if is_shifted(name, attrs) or (quantity is Quantity.WEATHER and not units.is_amount(text)):
        return False
    if units.parse(text) is None or units.has_dimension(text, "1"):
        return text.strip() != "%" and "radiation" not in words_of(name)
    return units.has_dimension(text, "m", "m3", "kg m-2", "kg") or bool(units.volume_of(text))


def full_turn(name: str, attrs: Mapping[Any, Any]) -> float:
    """Of a direction, in its units, which are degrees unless it says; 0 for any other variable."""
    if quantity_of(name, attrs) is not Quantity.DIRECTION:
        return 0.0
    text = str(attrs.get("units", ""))
    found = units.conversion("degree", text) if units.is_angle(text) else None
    return 360 * (found.scale if found else 1)


def ceiling_of(name: str, attrs: Mapping[Any, Any]) -> float:
    """What its units and its name allow: all of a share, a full turn, or a whole day."""
    text, words = str(attrs.get("units", "")).strip(), _words_about(name, attrs)
    if turn := full_turn(name, attrs):
        return turn
    if text.lower() in ("%", "percent", "pct"):
        return 100.0
    if text in ("1", "fraction") and words & _SHARES and not words & {"specific", "absolute"}:
        return 1.0
    whole_day = units.conversion("d", text) if is_sunlight(name, attrs) else None
    return whole_day.scale if whole_day else math.inf


def is_sunlight(name: str, attrs: Mapping[Any, Any]) -> bool:
    """Whether the clear sky limits it, and so the time of year."""
    words = _words_about(name, attrs)
    return bool(words & _SUNLIGHT) and not words & _NOT_SUNLIGHT


def is_a_difference(name: str, attrs: Mapping[Any, Any]) -> bool:
    return bool(_DIFFERENCES & (_words_about(name, attrs) | set(words_of(name))))


def rank_in_family(name: str, attrs: Mapping[Any, Any]) -> tuple[str, int]:
    """Of two variables of one family, that of lower rank never exceeds the other.

    A minimum, a mean and a maximum are a family, and so are precipitation and a part of it.
    """
    quantity, words = quantity_of(name, attrs), _words_about(name, attrs)
    if quantity is Quantity.PRECIPITATION:
        return "precipitation", -bool(words & _PARTS)
    said = f"{name} {attrs.get('long_name', '')} {attrs.get('cell_methods', '')}".lower()
    extreme = re.search(r"(min|max)(imum|t)?(?![a-z])", said)
    rank = {"min": -1, "max": 1}[extreme[1]] if extreme else 0
    stem = re.sub(r"(?i)(min|max)(imum)?|mean|avg|[\W_]", "", name).lower()
    family = str(attrs.get("standard_name") or stem)
    return ("air_temperature", -1) if family == "dew_point_temperature" else (family, rank)


def is_only_a_quantity(heading: str) -> bool:
    """Whether a heading says what was measured, and not where."""
    words = words_of(heading)
    numbered = re.search(r"\d", heading) and not re.search(r"(?i)\d\s?m\b", heading)
    plain = all(word in _MEANINGS or word in _QUALIFIERS for word in words)
    return plain and not numbered and not set(words) <= _PLACES


def is_flag(name: object, *, in_table: bool = False) -> bool:
    """Tables have many more kinds of flag, and their values are looked at too."""
    words = words_of(name)
    return bool(_TABLE_FLAGS & set(words) if in_table else _FLAGS & set(words[-1:]))


def is_calendar_part(name: object) -> bool:
    """Names of two letters do not count: they are as likely a variable's."""
    patterns = *CALENDAR_PARTS.values(), "date|datesec"
    text = str(name).lower()
    return len(text) > 2 and any(re.fullmatch(pattern, text) for pattern in patterns)


def stated_aggregation(attrs: Mapping[Any, Any], time_dim: str) -> str | None:
    """'sum' or 'mean', if `cell_methods` says. This is its one reader."""
    if not (stated := cell_methods.for_time(attrs, time_dim)):
        return None
    return "sum" if stated == "sum" and not has_doubtful_sums(attrs, time_dim) else "mean"


def natural_aggregation(name: str, attrs: Mapping[Any, Any], time_dim: str) -> str:
    """'sum' for an amount, 'mean' for a rate or a state: whichever keeps the units true."""
    if stated := stated_aggregation(attrs, time_dim):
        return stated
    text, quantity = str(attrs.get("units", "")), quantity_of(name, attrs)
    if quantity in _FLUXES:
        return "sum" if units.could_be_amount(text) else "mean"
    return "sum" if quantity is None and units.is_amount(text) else "mean"


def has_unknown_units(attrs: Mapping[Any, Any], time_dim: str) -> bool:
    """Whether units are given, are not understood, and would have decided the aggregation."""
    text = str(attrs.get("units", "")).strip()
    return bool(text) and units.parse(text) is None and not stated_aggregation(attrs, time_dim)


def has_unlikely_units(name: str, attrs: Mapping[Any, Any]) -> bool:
    """Whether UDUNITS reads them as something that this variable, or any other, cannot be."""
    text = str(attrs.get("units", "")).strip()
    if units.parse(text) is None or units.is_angle(text):
        return False
    # A name of a letter or two could mean anything.
    quantity = quantity_of(name if len(name) > 2 else "", attrs)
    suiting = _SUITING.get(quantity, _KNOWN_DIMENSIONS)
    return "rad" in units.reading(text) or not units.has_dimension(text, *suiting)


def has_doubtful_sums(attrs: Mapping[Any, Any], time_dim: str) -> bool:
    """Whether its units say that it is a rate, and its `cell_methods` that it was summed."""
    rate = units.is_rate(str(attrs.get("units", ""))) and not attrs.get(SUMMED_RATE)
    return rate and cell_methods.for_time(attrs, time_dim) == "sum"
