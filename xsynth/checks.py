"""Checks of option values, and the limits on the size of a request."""

import math
import os
import re
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

MIN_RECORD_YEARS = 10
MAX_YEARS = 100_000
MAX_DAILY_YEARS = 20_000
MAX_HOURLY_YEARS = 2_000
MAX_HOURLY_MODEL_YEARS = 500  # in a calendar such as 'noleap'
MAX_HOURLY_SERIES = 2_000
MAX_SERIES = 20_000
MAX_LEADERS = 1_000
MAX_REALIZATIONS = 10_000_000
MAX_TASK_VALUES = 250_000_000
MAX_UNPACKED_BYTES = 500_000_000
MAX_CELLS = 50_000_000  # of a sheet or a Parquet file


def whole_number(name: str, value: object, low: int, high: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    whole = int(value)
    if whole < low:
        raise ValueError(f"{name} must be at least {low:,}, not {whole:,}")
    if high is not None and whole > high:
        raise ValueError(f"{name} is {whole:,}, over the limit of {high:,}")
    return whole


def number(
    name: str, value: object, low: float, high: float = math.inf, *, above: bool = False
) -> float:
    """A finite number from `low` (or strictly `above` it) to `high`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        real = float(value)
        if math.isfinite(real) and low <= real <= high and not (above and real == low):
            return real
    span = f"above {low:g}" if above else f"of at least {low:g}"
    span += f" and at most {high:g}" if math.isfinite(high) else ""
    raise ValueError(f"{name} must be a number {span}, not {value!r}")


def choice(name: str, value: object, allowed: Sequence[object]) -> Any:
    plain = value.item() if isinstance(value, np.generic) else value
    if not any(type(plain) is type(option) and plain == option for option in allowed):
        options = ", ".join(repr(option) for option in allowed)
        raise ValueError(f"{name} must be one of {options}, not {value!r}")
    return plain


def task_size(what: str, n_values: int, remedy: str) -> None:
    """Refuse work that one task would have to hold in memory and could not."""
    if n_values > MAX_TASK_VALUES:
        raise ValueError(
            f"{what} would hold {n_values:,} values, over the limit of {MAX_TASK_VALUES:,}; "
            f"{remedy}"
        )


def is_url(name: object) -> bool:
    """A scheme has two letters at least, since one is a Windows drive."""
    return isinstance(name, str | os.PathLike) and bool(
        re.match(r"[A-Za-z][\w+.-]+:(/|:)", os.fspath(name))
    )
