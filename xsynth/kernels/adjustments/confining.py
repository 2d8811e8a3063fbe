"""Keep values between their floors and ceilings and in their order, and keep each period's sum.

Series are settled in turn. One that is settled is a floor or a ceiling for those that follow, as
the flow that arrives at a reach is for a gauge that never loses water.
"""

from typing import NamedTuple

import numpy as np

from xsynth.kernels.runtime import Array, Floats


class Tie(NamedTuple):
    """Some series of a variable lie on one side of others that are settled already."""

    own: Array  # positions in the variable
    others: Array  # columns
    above: bool


class Confined(NamedTuple):
    """One variable."""

    columns: Array
    floor: Floats  # (step,)
    ceiling: Floats
    ties: list[Tie]
    turn: float  # of a direction, which goes round; otherwise 0

    def during(self, steps: slice | Array) -> "Confined":
        return self._replace(floor=self.floor[steps], ceiling=self.ceiling[steps])

    def limits(self, values: Floats) -> tuple[Floats, Floats]:
        """Like its part of (..., step, column) values. Where the two conflict, order wins."""
        shape = (*values.shape[:-1], len(self.columns))
        low, high = (np.broadcast_to(x[:, None], shape).copy() for x in (self.floor, self.ceiling))
        for own, others, above in self.ties:
            for limit in (low, high):
                limit[..., own] = (np.fmax if above else np.fmin)(
                    limit[..., own], values[..., others]
                )
        return low, high


def confine(
    values: Floats,
    variables: list[Confined],
    edges: Array | None = None,
    before: Floats | None = None,
) -> None:
    """Change (..., step, column) `values` in place.

    With `edges`, what is cut from a step goes to the others of its period, if they have room.
    A step that was out of bounds in the values `before` some change may stay as far out.
    """
    for variable in variables:
        own = values[..., variable.columns]
        if variable.turn:
            floor = variable.floor[:, None]
            outside = (own < floor) | (own > floor + variable.turn)
            values[..., variable.columns] = np.where(
                outside, (own - floor) % variable.turn + floor, own
            )
            continue
        low, high = variable.limits(values)
        if before is not None:
            old, (old_low, old_high) = before[..., variable.columns], variable.limits(before)
            low, high = low - np.fmax(old_low - old, 0), high + np.fmax(old - old_high, 0)
        if ((own < low) | (own > high)).any():
            kept = own.clip(low, high)
            values[..., variable.columns] = (
                kept if edges is None else _refilled(kept, own, low, high, edges)
            )


def _refilled(kept: Floats, wanted: Floats, low: Floats, high: Floats, edges: Array) -> Floats:
    """First the days that are at neither limit give way, so dry and saturated ones stay so."""

    def over_period(x: Floats) -> Floats:
        return np.repeat(np.add.reduceat(np.nan_to_num(x), edges[:-1], axis=-2), np.diff(edges), -2)

    for free_only in (True, False):
        lacking = over_period(wanted - kept)
        lacking[abs(lacking) <= 1e-12 * over_period(abs(wanted))] = 0  # no dust on dry days
        ahead = np.where(lacking > 0, high - kept, kept - low)
        behind = np.where(lacking > 0, kept - low, high - kept)
        give = np.minimum(ahead, behind) if free_only else ahead
        # No day needs more room than the whole period lacks, and unbounded days share it evenly.
        give = np.where(np.isinf(give), abs(lacking), give)
        total = over_period(give)
        share = np.divide(lacking, total, out=np.zeros(total.shape), where=total > 0)
        kept = (kept + share.clip(-1, 1) * give).clip(low, high)
    return kept
