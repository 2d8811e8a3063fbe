"""A river network as arrays. A gain is a gauge's total less the totals just above it."""

from typing import NamedTuple

import numpy as np

from xsynth.kernels.runtime import Array, Floats

_ROUNDING = 5e-7  # of a total, which may have been stored in single precision


class Tree(NamedTuple):
    """Each is (gauge,), with every gauge before the one below it."""

    series: Array  # its column among the values
    below: Array  # the position here of the next gauge down, or -1

    @property
    def nested(self) -> Array:
        """Whether any gauge lies above it."""
        return np.isin(np.arange(len(self.below)), self.below)

    def arriving(self, totals: Floats) -> Floats:
        """Like (..., series) `totals`: the sum of those just above each."""
        sums = np.zeros(totals.shape)
        for gauge, below in zip(self.series, self.below, strict=True):
            if below >= 0:
                sums[..., self.series[below]] += totals[..., gauge]
        return sums

    def gains(self, totals: Floats) -> Floats:
        """Of (..., series) values. A gain that only rounding leaves is zero."""
        arriving = self.arriving(totals)
        gains = totals - arriving
        return np.where(np.abs(gains) <= _ROUNDING * np.abs(arriving), 0, gains)

    def totals(self, gains: Floats, never_negative: Array | None = None) -> Floats:
        """Add gains up along the river. Where `never_negative`, none loses more than arrives."""
        totals, arriving = np.array(gains, np.float64), np.zeros(gains.shape)
        for gauge, below in zip(self.series, self.below, strict=True):
            total = gains[..., gauge] + arriving[..., gauge]
            dry = np.abs(total) <= _ROUNDING * np.abs(arriving[..., gauge])
            if never_negative is not None:
                dry |= never_negative[..., gauge] & (total < 0)
            totals[..., gauge] = np.where(dry, 0, total)
            if below >= 0:
                arriving[..., self.series[below]] += totals[..., gauge]
        return totals

    def never_newly_losing(
        self, totals: Floats, before: Floats, gained: Floats | None = None
    ) -> Floats:
        """Raise changed `totals` wherever a reach would lose water that did not `before`.

        By series, `gained` is what a reach is known to have gained in a part of the step.
        """
        gained = np.zeros(totals.shape[-1]) if gained is None else gained
        raised, arriving = np.array(totals, np.float64), np.zeros(totals.shape)
        gaining = self.gains(before) >= 0
        for gauge, below in zip(self.series, self.below, strict=True):
            least = np.where(gaining[..., gauge], arriving[..., gauge] + gained[gauge], -np.inf)
            raised[..., gauge] = np.maximum(raised[..., gauge], least)
            if below >= 0:
                arriving[..., self.series[below]] += raised[..., gauge]
        return raised


class Reaches(NamedTuple):
    """A tree whose gains have columns of their own, after all the other series."""

    series: Array
    below: Array
    gain: Array  # its column, or -1 at a headwater and in a reach that has no gain at all
    nested: Array
    signed: Array  # (column,): whether the record has it negative

    @classmethod
    def of(cls, tree: Tree, gain_of: Array, record: Floats) -> "Reaches":
        """`gain_of` is the series of each gain. `record` is (..., column), with NaN in its gaps."""
        first = record.shape[-1] - len(gain_of)
        column = dict(zip(gain_of.tolist(), range(first, record.shape[-1]), strict=True))
        gain = np.array([column.get(s, -1) for s in tree.series.tolist()], np.int64)
        flat = record.reshape(-1, record.shape[-1])
        signed = (flat < 0).any(axis=0) | np.isnan(flat).all(axis=0)
        return cls(*tree, gain, tree.nested, np.asarray(signed))

    @property
    def tree(self) -> Tree:
        return Tree(self.series, self.below)

    def with_gains(self, values: Floats) -> Floats:
        """(..., column) from (..., series)."""
        having = self.gain >= 0
        gain_of = self.series[having][np.argsort(self.gain[having])]
        return np.concatenate([values, self.tree.gains(values)[..., gain_of]], axis=-1)
