"""Catch what is not a measurement: infinities, missing-value codes and rounding noise."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xsynth.kernels.runtime import Floats

_ENDS = 6  # distinct values kept from each end of a series
_NEGATIVE_NOISE = 1e-6  # of the series' largest value
_POSITIVE_NOISE = 1e-10
_HUGE = 1e19
_EMBEDDED_CODES = np.array([-999.0, -9999.0, -99999.0, -999999.0])
_CODE_DIGITS = re.compile(r"9{2,}(\.9+)?|9\.99+|[78]{4,}|999\.25|3276[78]|65535|1\.2345")


class ValueCounts(NamedTuple):
    """The few distinct values of a series that screening needs, ascending, with their counts."""

    values: NDArray[np.float64]
    counts: NDArray[Any]

    @classmethod
    def of(cls, column: NDArray[np.float64]) -> "ValueCounts":
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        kept = np.zeros(len(values), bool)
        kept[:_ENDS] = kept[-_ENDS:] = True
        if len(values) and values[0] < _EMBEDDED_CODES[0]:
            kept |= _near(values[:, None], _EMBEDDED_CODES).any(axis=1)
        return cls(values[kept], counts[kept])

    @classmethod
    def merge(cls, parts: Sequence["ValueCounts"]) -> "ValueCounts":
        values, where = np.unique(np.concatenate([p.values for p in parts]), return_inverse=True)
        return cls(values, np.bincount(where, np.concatenate([p.counts for p in parts])))


def undeclared_codes(tally: ValueCounts, *, temperature: bool) -> dict[float, int]:
    """Values that look like codes for missing data, and how often each occurs."""
    values, counts = tally
    if not len(values):
        return {}
    codelike = np.array([_is_codelike(value) for value in values])
    suspect = np.abs(values) >= _HUGE
    ordinary = values[~codelike & ~suspect]
    if len(ordinary):
        low, high = ordinary[0], ordinary[-1]
        spread = max(high - low, abs(high) / 2)
        suspect |= codelike & (values < min(low - spread, 0))
        suspect |= codelike & (values > max(high + 2 * spread, 99))
        suspect |= codelike & (values > max(high, 998)) & (counts >= 3)
        if not temperature:
            negative = (values < 0) & ~_is_noise(values, high)
            if (negative & ~codelike).sum() == 0:
                suspect |= negative
            elif (negative & ~codelike).sum() == 1 and high > 0:
                # Real negative values vary, so a single one that is repeated must be a code.
                suspect |= negative & ((counts > 1) | codelike)
    else:
        suspect |= codelike & (values < 0)
    for code in np.intersect1d(values, _EMBEDDED_CODES):
        neighbours = counts[_near(values, code) & (values != code)].sum()
        suspect |= (values == code) & (counts > max(neighbours, 1))
    return {float(v): int(n) for v, n in zip(values[suspect], counts[suspect], strict=True)}


def is_code(values: Any, code: float) -> Any:
    """Whether values equal a code, allowing for single precision or seven printed digits."""
    return abs(values - code) <= 5e-7 * abs(code) if np.isfinite(code) else values == code


def could_hold_codes(low: float, high: float, nearest: float, *, temperature: bool) -> bool:
    """Whether a series needs `ValueCounts`, from its ends and its negative `nearest` to zero."""
    if _is_codelike(low) or _is_codelike(high) or low <= _EMBEDDED_CODES[0] or high >= _HUGE:
        return True
    if temperature or not low < 0 or (low > -1 and _is_noise(low, high)):
        return False
    return bool(nearest == low or _is_codelike(nearest) or _is_noise(nearest, high))


def _is_codelike(value: float) -> bool:
    return bool(_CODE_DIGITS.fullmatch(f"{abs(value):.7g}"))


def noise_level(low: Floats, high: Floats, packing_step: float) -> Floats:
    """Values no larger than this, of either sign, are a zero that rounding has disturbed."""
    disturbed = (abs(low) <= packing_step / 2) | ((low < 0) & _is_noise(low, high))
    level = np.where(low >= 0, _POSITIVE_NOISE * high, 0)
    return np.where(disturbed, np.maximum(abs(low), _POSITIVE_NOISE * high), level)


def _is_noise(value: Any, largest: Any) -> Any:
    return (np.abs(value) <= _NEGATIVE_NOISE * largest) & (value != np.round(value))


def _near(values: Any, code: Any) -> Any:
    return np.abs(values - code) <= 0.01 * np.abs(code)
