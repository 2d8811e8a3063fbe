"""Runs of steps, such as spells and droughts (Yevjevich, 1967)."""

import numpy as np

from xsynth.kernels.runtime import Array, Floats, compiled, inlined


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
