"""What a variable is. This is the one place that reads meaning into names and units."""

import re
from collections.abc import Mapping
from enum import Enum
from typing import Any

from xsynth.record import cell_methods, units


class Quantity(Enum):
    PRECIPITATION = "precipitation"
    FLOW = "flow"
    OTHER_FLUX = "evaporation or another flux"
    STORE = "storage or level"
    TEMPERATURE = "temperature"
    WEATHER = "wind or other weather"


_FLUXES = (Quantity.PRECIPITATION, Quantity.FLOW, Quantity.OTHER_FLUX)
_VOCABULARY = {
    Quantity.PRECIPITATION: """precipitation precip prec prcp pcp ppt pr p tp rr rain rainfall snow
        snowfall prsn niederschlag pluie lluvia chuva precipitacao precipitacion""",
    Quantity.FLOW: """flow flows streamflow discharge q qobs runoff inflow inflows outflow release
        releases spill baseflow mrro abfluss durchfluss debit débit caudal vazao vazão""",
    Quantity.OTHER_FLUX: """evaporation evap evapotranspiration transpiration sublimation et pet aet
        eto melt snowmelt recharge infiltration drainage throughfall change gain gains loss losses
        withdrawal diversion demand radiation""",
    Quantity.STORE: """storage stored stor level levels stage elevation altitude head content
        contents moisture swe snwd wteq wesd snd snw snowpack snowdepth pool wasserstand niveau
        nivel cota""",
    Quantity.TEMPERATURE: "temperature temp t tas tasmin tasmax tmin tmax tavg tmean tobs",
    Quantity.WEATHER: "wind humidity pressure srad vp dayl sun sunshine frost",
}
_MEANINGS = {word: kind for kind, words in _VOCABULARY.items() for word in words.split()}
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
    provisional valid validity completeness count id nu number type duration""".split()  # noqa: SIM905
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
    standard = str(attrs.get("standard_name", ""))
    if standard.startswith("water_volume_transport"):
        return Quantity.FLOW
    # A long name outranks a name of a letter or two, which could mean anything.
    names = [name, attrs.get("long_name", "")][:: -1 if len(name) <= 2 else 1]
    return next(filter(None, map(named_in, [standard, *names])), None)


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


def natural_aggregation(name: str, attrs: Mapping[Any, Any], time_dim: str) -> str:
    """'sum' for an amount, 'mean' for a rate or a state: whichever keeps the units true."""
    text = str(attrs.get("units", ""))
    if units.is_rate(text):
        return "mean"
    if stated := cell_methods.for_time(attrs, time_dim):
        return "sum" if stated == "sum" else "mean"
    quantity = quantity_of(name, attrs)
    if quantity in _FLUXES:
        return "sum" if units.could_be_amount(text) else "mean"
    return "sum" if quantity is None and units.is_amount(text) else "mean"


def has_unknown_units(attrs: Mapping[Any, Any], time_dim: str) -> bool:
    """Whether units are given, are not understood, and would have decided the aggregation."""
    text = str(attrs.get("units", "")).strip()
    return bool(text) and units.parse(text) is None and not cell_methods.for_time(attrs, time_dim)
