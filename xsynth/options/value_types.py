"""Types of option value: how each is checked, described and typed on a command line."""

import math
import os
import re
import reprlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import xarray as xr

from xsynth import checks


@dataclass(frozen=True)
class ValueType:
    check: Callable[[str, Any], Any]  # (the option's name, a value) -> the value to use
    described: str
    metavar: str = "NAME"
    parse: Callable[[str], Any] = str
    many: bool = False  # whether a flag takes several words
    choices: tuple[Any, ...] = ()


class PerVariable(dict[Any, Any]):
    """An option's values for some variables, and its `default` for the rest."""

    default: Any = None


class Implied(int):
    """A default that can be told from the same number when it is given."""


@dataclass(frozen=True)
class Option:
    default: Any
    takes: ValueType
    help: str
    by_variable: bool = False
    flag: str | None = None  # if it is not the keyword with hyphens
    can_be_off: bool = False  # whether False switches off what a later call would inherit

    def check(self, name: str, value: Any) -> Any:
        if (value is None and self.default is None) or isinstance(value, Implied):
            return value
        if self.can_be_off and (value is False or (isinstance(value, list) and value == [False])):
            return False
        if not (self.by_variable and isinstance(value, Mapping)):
            return self.takes.check(name, value)
        checked = PerVariable({k: self.check(f"{name}[{k!r}]", v) for k, v in value.items()})
        checked.default = self.default
        return checked

    @property
    def described(self) -> str:
        return self.takes.described + (", or a mapping by variable" if self.by_variable else "")

    def parse(self, text: str) -> Any:
        """A word of a command."""
        return False if self.can_be_off and text == "none" else self.takes.parse(text)


def whole(low: int, high: int | None = None) -> ValueType:
    return ValueType(partial(checks.whole_number, low=low, high=high), "int", "N", int)


def number(low: float, high: float = math.inf, *, above: bool = False) -> ValueType:
    return ValueType(partial(checks.number, low=low, high=high, above=above), "float", "X", float)


def choice(*allowed: Any) -> ValueType:
    *most, last = (f'"{item}"' if isinstance(item, str) else str(item) for item in allowed)
    return ValueType(
        partial(checks.choice, allowed=allowed),
        f"{', '.join(most)} or {last}",
        "{" + "|".join(str(item).lower() for item in allowed) + "}",
        _switch,
        choices=allowed,
    )


def several(takes: ValueType) -> ValueType:
    """A list, or one item by itself."""

    def check(name: str, value: Any) -> list[Any]:
        many = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
        return [takes.check(name, item) for item in (value if many else [value])]

    return ValueType(check, f"list of {takes.described}", takes.metavar, takes.parse, many=True)


def ascending(takes: ValueType) -> ValueType:
    def check(name: str, value: Any) -> list[Any]:
        if not (items := sorted(set(several(takes).check(name, value)))):
            raise ValueError(f"{name} is empty; give at least one")
        return items

    return replace(several(takes), check=check)


def instance(
    described: str, metavar: str, *types: Any, parse: Callable[[str], Any] = str
) -> ValueType:
    def check(name: str, value: Any) -> Any:
        if isinstance(value, bool) or not isinstance(value, types):
            raise ValueError(f"{name} takes {described}, not {reprlib.repr(value)}")
        return value.item() if isinstance(value, np.generic) else value

    return ValueType(check, described, metavar, parse)


def _switch(text: str) -> bool | str:
    return {"true": True, "yes": True, "false": False, "no": False}.get(text.lower(), text)


def _whole_or_text(text: str) -> int | str:
    return int(text) if re.fullmatch(r"-?\d+", text) else text


def _seed(name: str, value: Any) -> int:
    """Digits are accepted, since that is how attributes hold a seed."""
    digits = isinstance(value, str) and value.isdecimal()
    return checks.whole_number(name, int(value) if digits else value, 0)


def _chunks(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return checks.choice(f"{name}, unless it is a number of realizations,", value, ("auto",))
    return checks.whole_number(name, value, 1)


def _leaders(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return checks.choice(f"{name}, unless it is a number of series,", value, ("auto", "all"))
    return checks.whole_number(name, value, 1, checks.MAX_LEADERS)


def _float_type(name: str, value: Any) -> str:
    try:
        spelled: object = np.dtype(value).name
    except TypeError:
        spelled = value
    return str(checks.choice(name, spelled, ("float64", "float32")))


def _shares(name: str, value: Any) -> list[float]:
    if isinstance(value, Real) or not len(value):
        raise ValueError(f"{name} must be a list of shares of the mean inflow, not {value!r}")
    return sorted({checks.number(f"each of {name}", share, 0, 1, above=True) for share in value})


def _date(name: str, value: Any) -> str:
    if not re.fullmatch(r"\d{1,4}(-(0[1-9]|1[0-2])(-(0[1-9]|[12]\d|3[01]))?)?", str(value)):
        raise ValueError(f"{name} must be like 1985, '1984-10' or '1984-10-01', not {value!r}")
    return str(value)


def _zone(name: str, value: Any) -> str:
    try:
        return ZoneInfo(str(value)).key
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"{name} must be a zone of the IANA database, such as 'Europe/Vienna', not {value!r}"
        ) from None


def _monthly_factors(name: str, value: Any) -> Any:
    """A command gives a list."""
    if isinstance(value, list) and len(value) in (1, 12):
        return xr.DataArray(value, dims="month").squeeze()
    if isinstance(value, xr.DataArray):
        return value
    return checks.number(
        f"{name}, unless it is a DataArray or twelve numbers,", value, 0, above=True
    )


def _persistence(name: str, value: Any) -> Any:
    if isinstance(value, xr.Dataset | xr.DataArray):
        return value
    if isinstance(value, str) and value in ESTIMATES:
        return value
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    raise ValueError(
        f"{name} must be one of 'unbiased', 'sample', a Hurst exponent between 0 and 1, or a "
        f"DataArray of annual values, not {reprlib.repr(value)}"
    )


def _bounds(name: str, value: Any) -> tuple[float, float]:
    ends = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else []
    if len(ends) == 2 and all(end is None or isinstance(end, Real) for end in ends):
        low, high = (
            sign * math.inf if x is None else float(x)
            for x, sign in zip(ends, (-1, 1), strict=True)
        )
        if low < high:
            return low, high
    raise ValueError(
        f"{name} must be a floor and a higher ceiling, like (0, 100) or (0, None), not {value!r}"
    )


def _two_ends(text: str) -> list[float | None]:
    return [float(end) if end else None for end in text.split(":")]


def _chains(name: str, value: Any) -> list[Any]:
    """Lists of names, and False if no others are to be sought."""
    listed = list(value) if isinstance(value, list | tuple) else [value]
    listed = [listed] if listed and all(isinstance(item, str) for item in listed) else listed
    for chain in listed:
        names = isinstance(chain, list | tuple) and all(isinstance(item, str) for item in chain)
        if chain is not False and not (names and 1 < len(set(chain)) == len(chain)):
            raise ValueError(
                f"{name} takes lists of two or more variables, lowest first, such as "
                f"[('tmin', 'tmean', 'tmax')], or False; not {chain!r}"
            )
    return [chain and list(chain) for chain in listed] or [False]


def _chain(text: str) -> list[str] | bool:
    return text != "none" and text.split(",")


def _preferences(name: str, value: Any) -> dict[Any, list[Any]]:
    """A command gives pairs."""
    pairs = isinstance(value, list) and all(isinstance(p, tuple) and len(p) == 2 for p in value)
    if not (pairs or isinstance(value, Mapping)):
        raise ValueError(
            f"{name} takes a heading and its entry, like {{'level': 2}}, not {value!r}"
        )
    return {k: list(v) if isinstance(v, list | tuple) else [v] for k, v in dict(value).items()}


def _preference(text: str) -> tuple[str, list[str]]:
    heading, entries = text.rsplit("=", 1)
    return heading, entries.split(",")


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


ESTIMATES = "unbiased", "sample"
SWITCH = choice(True, False)
FLAG = ValueType(lambda name, value: bool(value), "bool", choices=SWITCH.choices)
SHARES = ValueType(_shares, "list of float", "X", float, many=True)
MONTHLY_FACTORS = ValueType(_monthly_factors, "float or DataArray", "X", float, many=True)
ZONE = ValueType(_zone, "str", "ZONE")
TEXT = instance("str", "TEXT", str)
NAME = instance("str", "NAME", str, int, tuple)
POSITION_OR_NAME = instance("str or int", "NAME", str, int, np.integer)
CODES = several(instance("float", "[NAME=]CODE", Real))
CODES_OR_WORDS = several(instance("float or str", "[NAME=]CODE", Real, str))
RECORD = replace(instance("a Dataset or DataArray", "FILE", xr.Dataset, xr.DataArray), many=True)
YEARS = instance("a DataArray", "FILE", xr.Dataset, xr.DataArray)
PERSISTENCE = ValueType(
    _persistence,
    '"unbiased", "sample", float or DataArray',
    "{unbiased|sample|HURST|FILE}",
    _number_or_text,
)
BOUNDS = ValueType(_bounds, "(float, float)", "LOW:HIGH", _two_ends)
CHAINS = ValueType(_chains, "list of tuples of str, or False", "LOW,...,HIGH", _chain, many=True)
PREFERENCES = ValueType(_preferences, "a mapping", "HEADING=ENTRY", _preference, many=True)
SEED = ValueType(_seed, "int", "N", int)
LEADERS = ValueType(_leaders, 'int, "auto" or "all"', "N", _whole_or_text)
CHUNKS = ValueType(_chunks, 'int or "auto"', "N", _whole_or_text)
FLOAT_TYPE = ValueType(_float_type, '"float64" or "float32"', "{float64|float32}")
DATE = ValueType(_date, "int or str", "DATE")
STRETCHES = several(instance("str", "SERIES:FROM:TO", str))
LINKS = instance(
    "a mapping, DataArray, table or path",
    "FILE",
    Mapping,
    xr.DataArray,
    pd.DataFrame,
    pd.Series,
    str,
    os.PathLike,
)
