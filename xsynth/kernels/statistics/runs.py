"""Statistics that follow a series step by step: spells, droughts and reservoir storage."""

import numpy as np

from xsynth.kernels.runtime import Array, Floats, compiled


def runs(inside: Array, amounts: Floats, restarts: Array) -> Floats:
    """(..., 2, 2): the (length, summed amount) of runs along the last axis, as (mean, largest).

    A run is a stretch of steps that are `inside`. It also ends before each step in `restarts`.
    """
    rows = np.ascontiguousarray(inside).reshape(-1, inside.shape[-1])
    out = np.zeros((len(rows), 2, 2))
    _runs(rows, np.ascontiguousarray(amounts).reshape(rows.shape), restarts, out)
    return out.reshape(*inside.shape[:-1], 2, 2)


def sequent_peak(inflow: Floats, draft: Floats, yields: Floats, restarts: Array) -> Floats:
    """(..., yield): the storage that supplies `yields` times `draft` at every step without fail.

    The reservoir is full at the start, at each step in `restarts`, and after a gap (NaN).
    """
    rows = np.ascontiguousarray(inflow).reshape(-1, inflow.shape[-1])
    out = np.zeros((len(rows), len(yields)))
    _sequent_peak(rows, draft, yields, restarts, out)
    return out.reshape(*inflow.shape[:-1], len(yields))


@compiled
def _runs(inside: Array, amounts: Floats, restarts: Array, out: Floats) -> None:
    for row in range(len(inside)):
        count = length = total = steps = summed = longest = largest = 0.0
        for t in range(inside.shape[1]):
            now = 1.0 if inside[row, t] else 0.0
            going_on = now * (not restarts[t])
            length, total = length * going_on + now, total * going_on + now * amounts[row, t]
            count += length == 1
            steps, summed = steps + now, summed + now * amounts[row, t]
            longest, largest = max(longest, length), max(largest, total)
        out[row, 0, 0], out[row, 0, 1] = steps / max(count, 1.0), longest
        out[row, 1, 0], out[row, 1, 1] = summed / max(count, 1.0), largest


@compiled
def _sequent_peak(
    inflow: Floats, draft: Floats, yields: Floats, restarts: Array, out: Floats
) -> None:
    deficits = np.empty(len(yields))
    for row in range(len(inflow)):
        for t in range(inflow.shape[1]):
            for k in range(len(yields)):
                carried = 0.0 if restarts[t] or t == 0 else deficits[k]
                deficit = carried + yields[k] * draft[t] - inflow[row, t]
                deficits[k] = deficit if deficit > 0 else 0.0
                out[row, k] = max(out[row, k], deficits[k])
