"""Keep values between their floors and ceilings and in their order, and keep each period's sum.

Series are settled in turn. One that is settled is a floor or a ceiling for those that follow, as
the flow that arrives at a reach is for a gauge that never loses water.
"""

from typing import NamedTuple

import numpy as np

from xsynth.kernels.runtime import Array, Floats


class Tie(NamedTuple):
    """Some series of a variable lie on one side of a sum of others that are settled already."""

    positions: Array  # in the variable
    others: Array  # (term, position): columns
    above: bool
    factors: tuple[float, ...] = (1.0,)  # of the terms
    offset: float = 0.0  # such as the least gap between night and day

    def limit(self, values: Floats) -> Floats:
        total = np.full((*values.shape[:-1], len(self.positions)), self.offset)
        for columns, factor in zip(self.others, self.factors, strict=True):
            total += factor * values[..., columns]
        return total


class Confined(NamedTuple):
    """One variable. Steps that are alike share their limits, which keeps a task graph small."""

    columns: Array
    table: Floats  # (3, kind of step): the floor, the ceiling and the weight
    kinds: Array  # (step,)
    ties: list[Tie]
    turn: float  # of a direction, which goes round; otherwise 0

    @property
    def floor(self) -> Floats:
        return self.table[0, self.kinds]

    @property
    def ceiling(self) -> Floats:
        return self.table[1, self.kinds]

    @property
    def weights(self) -> Floats:
        """What each step counts for in the sum of its period."""
        return self.table[2, self.kinds]

    def during(self, steps: slice | Array) -> "Confined":
        return self._replace(kinds=self.kinds[steps])

    def without_floor_or_ceiling(self) -> "Confined":
        return self._replace(table=self.table + np.array([[-np.inf], [np.inf], [0]]))

    def limits(self, values: Floats) -> tuple[Floats, Floats]:
        """Like its part of (..., step, column) values. The floor and ceiling outrank any tie."""
        shape, ends = (*values.shape[:-1], len(self.columns)), (self.floor, self.ceiling)
        low, high = (np.broadcast_to(x[:, None], shape).copy() for x in ends)
        for tie in self.ties:
            limit = tie.limit(values).clip(*(x[:, None] for x in ends))
            for side in (low, high):
                tighter = np.fmax if tie.above else np.fmin
                side[..., tie.positions] = tighter(side[..., tie.positions], limit)
        return low, high


class Shortfall(NamedTuple):
    """By column: what limits took from the means of periods, as a share of the values' size."""

    net: Floats  # of all periods together; negative if they gained
    worst: Floats  # of any one period, in the values' own units and for each step


def confine(
    values: Floats,
    variables: list[Confined],
    edges: Array | None = None,
    before: Floats | None = None,
) -> Shortfall:
    """Change (..., step, column) `values` in place.

    With `edges`, what is cut from a step goes to the others of its period, if they have room.
    A step that was out of bounds in the values `before` some change may stay as far out.
    """
    shortfall = Shortfall(*np.zeros((2, values.shape[-1])))
    for variable in variables:
        its_values = values[..., variable.columns]
        if variable.turn:
            floor = variable.floor[:, None]
            outside = (its_values < floor) | (its_values > floor + variable.turn)
            values[..., variable.columns] = np.where(
                outside, (its_values - floor) % variable.turn + floor, its_values
            )
            continue
        low, high = variable.limits(values)
        if before is not None:
            old, (old_low, old_high) = before[..., variable.columns], variable.limits(before)
            low, high = low - np.fmax(old_low - old, 0), high + np.fmax(old - old_high, 0)
        if not ((its_values < low) | (its_values > high)).any():
            continue
        kept = its_values.clip(low, high)
        if edges is not None:
            weights = variable.weights[:, None]
            kept = _refilled(kept, its_values, (low, high), weights, edges)
            cut = _summed((its_values - kept) * weights, edges).reshape(
                -1, len(edges) - 1, its_values.shape[-1]
            )
            size = np.nansum(abs(its_values) * weights, axis=tuple(range(its_values.ndim - 1)))
            shortfall.net[variable.columns] = cut.sum(axis=(0, 1)) / (size + 1e-300)
            shortfall.worst[variable.columns] = abs(cut / _summed(weights, edges)).max(axis=(0, 1))
        values[..., variable.columns] = kept
    return shortfall


def _summed(values: Floats, edges: Array) -> Floats:
    return np.add.reduceat(np.nan_to_num(values), edges[:-1], axis=-2)


def _refilled(
    kept: Floats, wanted: Floats, limits: tuple[Floats, Floats], weights: Floats, edges: Array
) -> Floats:
    """First the steps that are at neither limit give way, so dry and saturated ones stay so."""
    low, high = limits

    def over_period(x: Floats) -> Floats:
        return np.repeat(_summed(x * weights, edges), np.diff(edges), -2)

    for free_only in (True, False):
        lacking = over_period(wanted - kept)
        lacking[abs(lacking) <= 1e-12 * over_period(abs(wanted))] = 0  # no dust on dry days
        ahead = np.where(lacking > 0, high - kept, kept - low)
        behind = np.where(lacking > 0, kept - low, high - kept)
        give = np.minimum(ahead, behind) if free_only else ahead
        # No step needs more room than the whole period lacks, and unbounded ones share it evenly.
        give = np.where(np.isinf(give), abs(lacking), give)
        total = over_period(give)
        share = np.divide(lacking, total, out=np.zeros(total.shape), where=total > 0)
        kept = (kept + share.clip(-1, 1) * give).clip(low, high)
    return kept
