"""Floods and droughts in a series: return levels, runs and troughs."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from xsynth.kernels.runtime import Array, Floats, compiled, inlined

# --------------------------------------------------------------------------------------------------
# Frequency analysis of annual extremes by their ranks, with no fitted distribution.

# Cunnane's (1978) plotting position, whose quantiles are nearly unbiased for any usual tail.
_CUNNANE = 0.4


def return_periods(n_years: int) -> Floats:
    """Of each of that many years, from the most extreme on."""
    return (n_years + 1 - 2 * _CUNNANE) / (np.arange(1, n_years + 1) - _CUNNANE)


def rank_at(period: Floats | float, n_years: Array | int) -> Floats:
    """The rank of a return period, from 1 for the most extreme year. It may be a fraction."""
    return np.asarray((n_years + 1 - 2 * _CUNNANE) / period + _CUNNANE)


def levels_of_ranked(ranked: Floats, n_years: Array, periods: Floats) -> Floats:
    """(..., period), from (..., rank) extremes of (...) years. NaN beyond their number."""
    n_years = n_years[..., None]
    last = np.maximum(np.minimum(n_years, ranked.shape[-1]) - 1, 0)
    place = np.clip(rank_at(periods, n_years) - 1, 0, last)
    rarer, commoner = (
        np.take_along_axis(ranked, whole(place).astype(np.intp), -1)
        for whole in (np.floor, np.ceil)
    )
    return np.where(periods <= n_years, rarer + place % 1 * (commoner - rarer), np.nan)


def ranked(extremes: Floats, highest: bool) -> Floats:
    """Along the last axis, from the most extreme year on. Unknown years come last."""
    return -np.sort(-extremes) if highest else np.sort(extremes)


# --------------------------------------------------------------------------------------------------
# Runs of steps, such as spells and droughts (Yevjevich, 1967).


def window_means(values: Floats, window: int) -> Floats:
    """(..., window, series) from (..., step, series); NaN where a window lacks any step."""
    if window == 1:
        return values

    def totals(x: Array) -> Array:
        sums = np.pad(x, [(0, 0)] * (values.ndim - 2) + [(1, 0), (0, 0)]).cumsum(axis=-2)
        return sums[..., window:, :] - sums[..., :-window, :]

    if not (gaps := np.isnan(values)).any():
        return totals(values) / window
    return np.where(totals(gaps) == 0, totals(np.nan_to_num(values)) / window, np.nan)


def running_mean(values: Floats, window: int) -> Floats:
    """The same at each window's middle step."""
    if window == 1:
        return values
    means, centred = window_means(values, window), np.full(values.shape, np.nan)
    centred[..., window // 2 : window // 2 + means.shape[-2], :] = means
    return centred


def shortfalls(values: Floats, level: Floats, to_volume: Floats) -> Floats:
    """What each step lacks of the drought level. A drought is a run of steps that lack some."""
    lacking = level - values
    lacking *= to_volume
    return np.fmax(lacking, 0, out=lacking)


def runs(inside: Array, amounts: Floats, restarts: Array) -> Floats:
    """(..., 2, 2): the (length, summed amount) of runs along the last axis, as (mean, largest).

    A run is a stretch of steps that are `inside`. It also ends before each step in `restarts`.
    """
    rows = np.ascontiguousarray(inside).reshape(-1, inside.shape[-1])
    out = np.zeros((len(rows), 2, 2))
    _runs(rows, np.ascontiguousarray(amounts).reshape(rows.shape), restarts, out)
    return out.reshape(*inside.shape[:-1], 2, 2)


def run_totals(amounts: Floats) -> tuple[Floats, Floats]:
    """The length and sum of each run of positive amounts along the last axis, at its last step.

    Every other step holds 0.
    """
    rows = np.ascontiguousarray(amounts).reshape(-1, amounts.shape[-1])
    lengths, totals = np.zeros(rows.shape), np.zeros(rows.shape)
    _run_totals(rows, lengths, totals)
    return lengths.reshape(amounts.shape), totals.reshape(amounts.shape)


@inlined()
def _extended(
    length: float, total: float, inside: bool, amount: float, restart: bool
) -> tuple[float, float]:
    """A run's length and total after one more step, without a branch to mispredict."""
    now = 1.0 if inside else 0.0
    going_on = now * (not restart)
    return length * going_on + now, total * going_on + now * amount


@compiled
def _runs(inside: Array, amounts: Floats, restarts: Array, out: Floats) -> None:
    for row in range(len(inside)):
        count = length = total = steps = summed = longest = largest = 0.0
        for t in range(inside.shape[1]):
            now, amount = inside[row, t], amounts[row, t]
            length, total = _extended(length, total, now, amount, restarts[t])
            count += length == 1
            steps, summed = steps + now, summed + now * amount
            longest, largest = max(longest, length), max(largest, total)
        out[row, 0, 0], out[row, 0, 1] = steps / max(count, 1.0), longest
        out[row, 1, 0], out[row, 1, 1] = summed / max(count, 1.0), largest


@compiled
def _run_totals(amounts: Floats, lengths: Floats, totals: Floats) -> None:
    last = amounts.shape[1] - 1
    for row in range(len(amounts)):
        length = total = 0.0
        for t in range(last + 1):
            length, total = _extended(length, total, amounts[row, t] > 0, amounts[row, t], False)
            if t == last or amounts[row, t + 1] <= 0:
                lengths[row, t], totals[row, t] = length, total


# --------------------------------------------------------------------------------------------------
# Separate droughts: the running means that are the lowest of all that overlap them.


class Troughs(NamedTuple):
    """Each is by trough, from the lowest up."""

    level: Floats
    realization: Array
    start: Array  # the window's first step
    usable: Array  # whether the stretch around it fits in its realization, and holds no lower one

    def lowest(self, count: int) -> "Troughs":
        order = np.lexsort((self.start, self.realization, self.level))[:count]
        return Troughs(*(field[order] for field in self))

    @classmethod
    def merged(cls, parts: "list[Troughs]", count: int) -> "Troughs":
        return cls(*map(np.concatenate, zip(*parts, strict=True))).lowest(count)


class Stretch(NamedTuple):
    """The whole years that are cut out around a trough. All are in steps."""

    lead: int  # before the year in which the window starts
    length: int
    per_year: int
    first_new_year: int

    def begins(self, start: Array) -> Array:
        return start - (start - self.first_new_year) % self.per_year - self.lead


def find_troughs(values: Floats, window: int, stretch: Stretch | None = None) -> Troughs:
    """In (realization, step) values. Of equal windows that overlap, the first counts."""
    n_windows = values.shape[1] - window + 1
    means = window_means(values[..., None], window)[..., 0]
    # Running sums leave rounding errors in a dry spell, which would split it into many.
    size = np.nanmax(abs(values), axis=1, keepdims=True, initial=0) + 1e-300
    rough = np.nan_to_num((means / size).round(10), nan=np.inf, posinf=np.inf)
    reach = max(window - 1, 1)
    padded = np.pad(rough, ((0, 0), (reach, reach)), constant_values=np.inf)
    ahead = minimum_filter1d(padded, reach, origin=-(reach // 2))  # from each step onwards
    rows, starts = np.nonzero(
        (rough < ahead[:, :n_windows]) & (rough <= ahead[:, reach + 1 :][:, :n_windows])
    )
    usable = np.ones(len(rows), bool)
    if stretch:
        begins, span = stretch.begins(starts), stretch.length - window + 1
        usable = (begins >= 0) & (begins + stretch.length <= values.shape[1])
        lowest = minimum_filter1d(rough, span, origin=-(span // 2))[rows, begins.clip(0)]
        usable &= rough[rows, starts] <= lowest
    return Troughs(means[rows, starts], rows, starts, usable)
