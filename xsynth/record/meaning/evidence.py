"""Decide what a variable is. This is the one place that reads meaning into names and units.

The evidence has an order: what the user states, the CF standard name, the units, and last the words
of a name, which only choose among the kinds that the units allow. Values can only veto a guess.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from xsynth import checks
from xsynth.kernels.runtime import Floats
from xsynth.record.meaning import standard_names, time_methods, units, words
from xsynth.record.meaning.decided import MEANING, STATED_KIND, Basis, Meaning
from xsynth.record.meaning.kinds import (
    DIRECTION,
    FLOW,
    KINDS,
    LEVEL,
    LOSS,
    POSITIVE,
    PRECIPITATION,
    SHARE,
    SIGNED,
    STORE,
    TEMPERATURE,
    Kind,
)
from xsynth.record.meaning.words import QUANTITIES, Quantity

# Each holds dimensions, and the kinds that they allow. The first is taken if no name says more.
_BY_DIMENSION: tuple[tuple[tuple[str, ...], tuple[Kind, ...]], ...] = (
    (("K",), (TEMPERATURE, POSITIVE, SIGNED)),
    (("Pa",), (LEVEL, POSITIVE, SIGNED)),
    (("m3 s-1", "kg s-1", "kg m-2 s-1", "m s-1"), (FLOW, PRECIPITATION, LOSS, SIGNED)),
    (("m3", "kg", "kg m-2"), (FLOW, PRECIPITATION, STORE, LOSS, SIGNED)),
    (("m",), (FLOW, PRECIPITATION, STORE, LOSS, LEVEL, SIGNED)),
)
_OF_SPEEDS = POSITIVE, SIGNED, PRECIPITATION, FLOW, LOSS  # CF gives rates of water in m s-1 too.
_ANY = tuple(KINDS.values())
_KNOWN_DIMENSIONS = (
    *(text for dimensions, _ in _BY_DIMENSION for text in dimensions), "1", "s", "K s", "K s-1",
    "K m-1", "Pa s-1", "W", "J", "W m-2", "J m-2", "m2", "m2 s-1", "m2 s-2", "kg m-3", "mol m-3",
    "kg m-1 s-1", "S m-1",
)  # fmt: skip
# A unit of this many m s-1 or more, such as km d-1, is for wind and not for a depth of water.
_SLOWEST_SPEED = 0.008
_FASTEST_WATER = 1e-3  # in m s-1; no rain is as heavy, and no wind as light
_OFTEN = 0.02  # of the values; fewer negative ones may be an instrument's noise

_DEPARTURES = {"anomaly", "anomalies", "anom", "difference", "deviation", "departure"}
_COMPONENTS = {"u", "v", "eastward", "northward", "zonal", "meridional", "component"}
_NOT_SUNLIGHT = {"longwave", "thermal", "upwelling", "outgoing"}
_PARTS = {"snowfall", "rainfall", "convective", "stratiform", "solid", "liquid", "prsn", "prc"}

Sample = Callable[[], Floats]  # some of a variable's values, which are read only if they matter


def decide(
    name: str, attrs: Mapping[Any, Any], stated: str | None = None, sample: Sample | None = None
) -> Meaning:
    """What was decided before still holds, unless the attributes have come to say otherwise."""
    stated = stated or attrs.get(STATED_KIND)
    kind = KINDS[checks.choice(f"the kind of {name}", stated, list(KINDS))] if stated else None
    if MEANING in attrs:
        earlier = Meaning.from_json(str(attrs[MEANING]))
        if kind is earlier.kind and earlier.basis is not Basis.STATED:
            return earlier._replace(basis=Basis.STATED, evidence="stated", often_negative=False)
        if kind is earlier.kind or (kind is None and _still_holds(earlier, attrs)):
            return earlier
    meaning = _by_statement(name, attrs, kind) if kind else _by_description(name, attrs)
    if sample and meaning.basis < Basis.STANDARD_NAME:
        meaning = _unless_vetoed(meaning, _units(attrs), sample)
    return _completed(meaning, name, attrs)


def named_otherwise(name: str, attrs: Mapping[Any, Any], carried: Meaning) -> Kind | None:
    """The other kind that a variable's new name plainly says, if it does."""
    if carried.name in ("", name) or len(name) <= 2 or not words.is_only_a_quantity(name):
        return None
    said = _by_description(name, {"units": _units(attrs)})
    return said.kind if said.basis is Basis.NAME and said.kind is not carried.kind else None


def allowed_by(attrs: Mapping[Any, Any]) -> tuple[Kind, ...]:
    """The kinds that a variable in these units can be, with the likeliest first."""
    text = _units(attrs)
    if units.is_angle(text):
        return (DIRECTION, SIGNED) if "rad" in text.lower() else (DIRECTION, TEMPERATURE, SIGNED)
    if units.is_percent(text):
        return SHARE, STORE, SIGNED
    if units.is_ratio(text):
        return POSITIVE, SHARE, STORE, SIGNED
    if units.parse(text) is None or units.has_dimension(text, "1"):
        return _ANY
    if "difference" in str(attrs.get("units_metadata")) and units.has_dimension(text, "K"):
        return SIGNED, POSITIVE
    if units.has_dimension(text, "m s-1") and units.scale_to(text, "m s-1") > _SLOWEST_SPEED:
        return _OF_SPEEDS
    matching = (some for like, some in _BY_DIMENSION if units.has_dimension(text, *like))
    return next(matching, (POSITIVE, SIGNED))


def has_unlikely_units(name: str, attrs: Mapping[Any, Any], meaning: Meaning) -> bool:
    """Whether UDUNITS reads them as something that this variable, or any other, cannot be."""
    text = _units(attrs)
    if units.parse(text) is None or units.is_angle(text):
        return False
    if "rad" in units.reading(text) or not units.has_dimension(text, *_KNOWN_DIMENSIONS):
        return True
    if meaning.basis is Basis.STANDARD_NAME:
        return meaning.kind not in (*allowed_by(attrs), POSITIVE)
    # A name of a letter or two could mean anything, and days of rain are counted in units of time.
    named = words.named_in(name) if len(name) > 2 and meaning.basis is Basis.UNITS else None
    moving = named is not None and named.kinds[0] in (FLOW, PRECIPITATION)
    return moving and not units.has_dimension(text, "s", "K", "1") and not meaning.kind.water


def _units(attrs: Mapping[Any, Any]) -> str:
    return str(attrs.get("units", "")).strip()


def _standard_name(attrs: Mapping[Any, Any]) -> str:
    return str(attrs.get("standard_name", "")).strip()


def _still_holds(earlier: Meaning, attrs: Mapping[Any, Any]) -> bool:
    if earlier.basis is Basis.STATED:
        return True
    if _standard_name(attrs) not in ("", earlier.standard_name):
        return False
    if earlier.kind.shifted and time_methods.stated_of_each_day(attrs) == "range":
        return False
    allowed = allowed_by(attrs)
    if earlier.basis is Basis.NOTHING:
        return allowed[0] is FLOW
    if earlier.basis is Basis.STANDARD_NAME and earlier.kind is not TEMPERATURE:
        return True
    return earlier.kind in allowed or (earlier.traits.accumulates and earlier.kind is POSITIVE)


def _by_statement(name: str, attrs: Mapping[Any, Any], kind: Kind) -> Meaning:
    guessed = _by_description(name, attrs)
    return Meaning(kind, Basis.STATED, "stated", guessed.quantity if guessed.kind is kind else "")


def _by_description(name: str, attrs: Mapping[Any, Any]) -> Meaning:
    allowed, text, standard = allowed_by(attrs), _units(attrs), _standard_name(attrs)
    is_difference = allowed == (SIGNED, POSITIVE)
    known = standard_names.look_up(standard)
    is_range = time_methods.stated_of_each_day(attrs) == "range"
    if is_range and (known[0] if known else allowed[0]).shifted:
        of_heat = units.has_dimension(text, "K")
        quantity_name = "temperature range" if of_heat else ""
        return Meaning(POSITIVE, Basis.STANDARD_NAME, "cell method 'range'", quantity_name)
    if known and not (is_difference and known[0] is TEMPERATURE):
        return Meaning(known[0], Basis.STANDARD_NAME, f"standard name {standard}", known[1])

    by_units = f"units {text!r}" + (" of a difference" if is_difference else "")
    # A long name outranks a name of a letter or two, which could mean anything.
    names = [name, str(attrs.get("long_name", ""))][:: -1 if len(name) <= 2 else 1]
    said = _words_about(name, attrs)
    for description in filter(None, [standard, *names]):
        quantity = words.named_in(words.spelled_out(description), allowed, _vocabulary(text))
        if chosen := _qualified(quantity, said, allowed):
            evidence = (f"{by_units} and " if text else "") + f"the name {description!r}"
            return Meaning(chosen[0], Basis.NAME, evidence, chosen[1])
    if chosen := _qualified(None, said, allowed):
        return Meaning(chosen[0], Basis.NAME, f"{by_units} and its name", chosen[1])
    if allowed is _ANY:
        return Meaning(FLOW, Basis.NOTHING, "nothing is known")
    return Meaning(allowed[0], Basis.UNITS, by_units)


def _vocabulary(text: str) -> words.Vocabulary:
    """The words that count in the name of a variable in these units."""
    if not text:
        return words.WORDS_WITHOUT_UNITS
    return words.WORDS_OF_RIVERS if units.has_dimension(text, "m3 s-1") else words.EVERY_WORD


def _words_about(name: str, attrs: Mapping[Any, Any]) -> set[str]:
    described = f"{name} {_standard_name(attrs)} {attrs.get('long_name', '')}"
    return set(words.words_of(words.spelled_out(described)))


def _qualified(
    quantity: Quantity | None, said: set[str], allowed: tuple[Kind, ...]
) -> tuple[Kind, str] | None:
    """The kind and the quantity, once words such as 'range' or 'net' have had their say."""
    name = quantity.name if quantity else ""
    of_heat = name in ("temperature", "dew point") or TEMPERATURE in allowed[:1] or not allowed[2:]
    of_pressure = name == "air pressure" or allowed[0] is LEVEL
    if said & _DEPARTURES and (quantity or allowed is not _ANY):
        return SIGNED, name
    if of_heat and said & {"range", "depression", "amplitude"} and allowed[0] is not POSITIVE:
        return POSITIVE, "temperature range"
    if of_pressure and said & {"vapor", "vapour", "deficit"}:
        return POSITIVE, "vapour pressure"
    if name == "wind" and said & {"direction", "dir"} and DIRECTION in allowed:
        return DIRECTION, "direction"
    if name == "wind" and said & _COMPONENTS and "speed" not in said:
        return SIGNED, "wind component"
    if name in ("sunlight", "radiation") and "net" in said:
        return SIGNED, "radiation"
    if name == "sunlight" and said & _NOT_SUNLIGHT:
        return POSITIVE, "radiation"
    if name == "snowfall" and said & {"new", "fresh", "depth", "thickness"}:
        return (PRECIPITATION, name) if said & {"water", "lwe"} else (POSITIVE, "new snow")
    if name == "temperature" and said & set(QUANTITIES["dew point"].abbreviations.split()):
        return TEMPERATURE, "dew point"
    if quantity is None:
        return None
    return next(kind for kind in quantity.kinds if kind in allowed), name


def _unless_vetoed(guess: Meaning, text: str, sample: Sample) -> Meaning:
    by_units = guess.basis is Basis.UNITS
    unsigned = guess.kind in (POSITIVE, SHARE) or (guess.kind is DIRECTION and by_units)
    doubtful = unsigned or (guess.is_assumed and not units.volume_of(text))
    if not doubtful or not len(values := sample()):
        return guess

    def instead(kind: Kind, reason: str) -> Meaning:
        evidence = f"{guess.evidence}, but {reason}"
        return guess._replace(kind=kind, basis=Basis.UNITS, evidence=evidence, quantity="")

    if guess.kind is SHARE and not text and np.quantile(values, 0.95) > 100:
        return instead(FLOW, "values above 100")
    slow = units.scale_to(text, "m s-1") * abs(values).max() < _FASTEST_WATER
    if guess.kind is POSITIVE and by_units and units.volume_of(text) and slow:
        return instead(FLOW, "values too small for a wind")
    # Real negative values vary, and a code for missing data does not.
    negative = values[values < -0.02 * np.quantile(abs(values), 0.9)]
    if len(negative) <= _OFTEN * len(values) or len(np.unique(negative)) <= 3:
        return guess
    if unsigned:
        return instead(SIGNED, "negative values")
    return guess._replace(often_negative=True, evidence=f"{guess.evidence}; it is often negative")


def _completed(meaning: Meaning, name: str, attrs: Mapping[Any, Any]) -> Meaning:
    """Add all else that its name says, so that later calls need not read the name."""
    standard, said = _standard_name(attrs), _words_about(name, attrs)
    named = words.statistic_in(name, str(attrs.get("long_name", "")))
    if meaning.kind.supply and not said & {named, named[:3]}:
        named = ""  # A river may be called Maxwell or Minden.
    statistic = time_methods.stated_of_each_day(attrs) or named
    family, rank = standard or words.stem_of(name), {"minimum": -1, "maximum": 1}.get(statistic, 0)
    if meaning.kind is PRECIPITATION:
        family, rank, statistic = "precipitation", -bool(said & _PARTS), ""
    elif standard == "dew_point_temperature":
        family, rank = "air_temperature", -1
    # Energy that is called radiation is an amount in each step; srad or rsds is one in each day.
    traits = meaning.traits
    energy = traits.radiant and bool(said & {"radiation", "flux"})
    of_a_flux = any(kind.accumulates for kind in traits.kinds[:1])
    accumulates = meaning.kind.accumulates or energy or of_a_flux or traits.accumulates
    return meaning._replace(
        name=name,
        statistic=statistic,
        family=family,
        rank=rank,
        accumulates=accumulates,
        standard_name=standard,
    )
