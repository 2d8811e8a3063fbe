"""The largest demand that a reservoir meets. Arrays are as in `reservoir`.

The demand is a yield times a (case, season, series) `pattern`.
"""

from typing import Any, NamedTuple

import numpy as np

from xsynth.kernels.runtime import Array, Floats, compiled, inlined
from xsynth.kernels.supply.reservoir import Steps, operate, volume

_NO_LIMIT = 1e200


class MassCurve(NamedTuple):
    """Rippl's (1883) curve of inflow against demand, both summed. Each is (case, realization,
    series, ...). Only the corners of its upper hull can begin the worst drawdown.
    """

    yields: Floats
    n_corners: Array
    corners: Floats  # (..., corner, 2)

    @classmethod
    def empty(cls, shape: tuple[int, ...], room: int = 1) -> "MassCurve":
        return cls(np.full(shape, _NO_LIMIT), np.ones(shape, np.int64), np.zeros((*shape, room, 2)))

    @classmethod
    def starting(cls, deficit: Floats) -> "MassCurve":
        """A reservoir that is not full is like one that has just lost that much at once."""
        curve = cls.empty(deficit.shape, 2)
        curve.corners[..., 1, 1] = -deficit
        return curve._replace(n_corners=1 + (deficit > 0))


def firm_yields(
    inflow: Floats,
    pattern: Floats,
    steps: Steps,
    capacity: Floats,
    before: MassCurve,
    last: bool,
) -> MassCurve:
    """The yields that never fail, in one pass. The `last` part need not keep its corners."""
    room = before.corners.shape[-2]
    while True:
        after = MassCurve.empty(capacity.shape, room)
        hull = np.empty((before.corners.shape[-2] + inflow.shape[1], 2))
        _firm_yields(inflow, pattern, steps, capacity, before, after, hull)
        if last or after.n_corners.max() <= room:
            return after
        room = 2 * after.n_corners.max()


@inlined()
def _lack(hull: Floats, corner: int, asked: float, arrived: float, level: float) -> float:
    """The drawdown at a yield of `level`, from a corner to the point (asked, arrived)."""
    return level * (asked - hull[corner, 0]) - (arrived - hull[corner, 1])


@compiled
def _firm_yields(
    inflow: Floats,
    pattern: Floats,
    steps: Steps,
    capacity: Floats,
    before: MassCurve,
    after: MassCurve,
    hull: Floats,
) -> None:
    for at in np.ndindex(capacity.shape):
        (k, r, s), first, end, level = at, 0, before.n_corners[at] - 1, float(before.yields[at])
        for i in range(end + 1):
            hull[i, 0], hull[i, 1] = before.corners[at][i, 0], before.corners[at][i, 1]
        for t in range(len(steps.days)):
            if np.isnan(inflow[r, t, s]):
                continue
            demanded = pattern[k, steps.seasons[t], s] * volume(steps.demand, steps, t, s)
            asked = hull[end, 0] + demanded
            arrived = hull[end, 1] + inflow[r, t, s] * volume(steps.inflow, steps, t, s)
            # Lower the yield to that of the hull's tangent. Earlier corners then drop out.
            while True:
                if _lack(hull, first, asked, arrived, level) > capacity[at]:
                    available = capacity[at] + arrived - hull[first, 1]
                    level = max(available / (asked - hull[first, 0]), 0)
                if (
                    first == end
                    or _lack(hull, first, hull[first + 1, 0], hull[first + 1, 1], level) > 0
                ):
                    break
                first += 1
            while (
                end > first
                and (hull[end, 1] - hull[end - 1, 1]) * (asked - hull[end, 0])
                <= (arrived - hull[end, 1]) * (hull[end, 0] - hull[end - 1, 0])
                and (asked > hull[end, 0] or arrived >= hull[end, 1])
            ):
                end -= 1
            end += 1
            hull[end, 0], hull[end, 1] = asked, arrived
        after.yields[at], after.n_corners[at] = level, end + 1 - first
        for i in range(min(end + 1 - first, after.corners.shape[-2])):
            after.corners[at][i, 0] = hull[first + i, 0]
            after.corners[at][i, 1] = hull[first + i, 1]


class Failures(NamedTuple):
    """Each is (case, realization, series, yield)."""

    deficit: Floats
    failing: Floats  # 1 if the year has failed so far
    failed_last: Floats
    years: Floats  # that failed
    spells: Floats  # runs of those
    early: Floats  # those in the first half of the run

    @classmethod
    def starting(cls, deficit: Floats, n_yields: int) -> "Failures":
        shape = *deficit.shape, n_yields
        nothing = [np.broadcast_to(0.0, shape)] * (len(cls._fields) - 1)
        return cls(np.broadcast_to(deficit[..., None], shape), *nothing)


def count_failures(
    inflow: Floats,
    pattern: Floats,
    steps: Steps,
    capacity: Floats,
    yields: Floats,
    closing: Array,
    before: Failures,
) -> Failures:
    """For (case, series, yield) `yields`. `closing` is 1 at the last step of each year in the first
    half of the run, 2 at that of each later one, and else 0.
    """
    state = Failures(*np.array(before))
    _count_failures(inflow, pattern, steps, capacity, yields, closing, state)
    return state


@compiled
def _count_failures(
    inflow: Floats,
    pattern: Floats,
    steps: Steps,
    capacity: Floats,
    yields: Floats,
    closing: Array,
    state: Failures,
) -> None:
    """No yield fails unless the highest does, and all are full when it is. So that one goes ahead,
    and the rest catch up only in a drawdown that ends in its failure.
    """
    n_steps = len(steps.days)
    asked, arriving = np.empty(n_steps), np.empty(n_steps)
    for at in np.ndindex(capacity.shape):
        (k, r, s), full, deficit, failing = at, capacity[at], state.deficit[at], state.failing[at]
        levels, top = yields[k, s], yields[k, s].argmax()
        highest, behind, refilled = deficit[top], 0, False
        for t in range(n_steps):
            asked[t] = pattern[k, steps.seasons[t], s] * volume(steps.demand, steps, t, s)
            arriving[t] = inflow[r, t, s] * volume(steps.inflow, steps, t, s)
            highest += levels[top] * asked[t] - arriving[t] if arriving[t] == arriving[t] else 0
            if highest <= 0:
                highest, behind, refilled = 0.0, t + 1, True
            if highest > full or t == n_steps - 1:
                if refilled:
                    deficit[:] = 0
                for u in range(behind, t + 1):
                    _step(levels, asked[u], arriving[u], full, deficit, failing)
                highest, behind, refilled = deficit[top], t + 1, False
            # A year in which even the highest yield holds, as it did in the last, changes no count.
            if not closing[t] or not failing[top] + state.failed_last[k, r, s, top]:
                continue
            for i in range(len(levels)):
                state.years[k, r, s, i] += failing[i]
                state.spells[k, r, s, i] += failing[i] > state.failed_last[k, r, s, i]
                state.early[k, r, s, i] += failing[i] * (closing[t] == 1)
                state.failed_last[k, r, s, i], failing[i] = failing[i], 0.0


@inlined()
def _step(
    levels: Floats, asked: float, arriving: float, full: Any, deficit: Floats, failing: Floats
) -> None:
    for i in range(0 if np.isnan(arriving) else len(levels)):
        deficit[i], short, _ = operate(deficit[i], levels[i] * asked, arriving, full)
        failing[i] = 1.0 if short > 0 else failing[i]
