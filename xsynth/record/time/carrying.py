"""Carry values from their own steps to longer ones, by their time method."""

from typing import NamedTuple

import numpy as np

from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.statistics.directions import mean_directions


class Carried(NamedTuple):
    """Each is (series, longer step)."""

    means: Floats  # for each of the shorter steps; NaN where none is known
    covered: Floats  # how many of the shorter steps are known


def carry(
    values: Floats,
    spans: Floats | float,
    targets: Array,
    days: Array,
    methods: Array,
    turns: Floats,
) -> Carried:
    """`values` are (series, step) and NaN in gaps, and are used up.

    `spans` say how many steps each value stands for. By step, `targets` number the longer steps, in
    order, and `days` the days. By series, `methods` are time methods, and `turns` the full turn of
    a direction or else 0. A sum is its mean times the steps that the caller counts.
    """
    known, firsts = ~np.isnan(values), run_starts(targets)
    for method, pick in (("maximum", np.fmax), ("minimum", np.fmin)):
        if (chosen := methods == method).any():
            # A month's maximum temperature is the mean of each day's highest.
            parts = np.union1d(firsts, run_starts(days))
            extremes = pick.reduceat(values[chosen], parts, axis=1)
            values[chosen] = np.repeat(extremes, np.diff(parts, append=len(targets)), axis=1)
    values[~known] = 0
    turning = turns > 0
    bearings = mean_directions(values[turning], known[turning], firsts, turns[turning, None])
    if np.ndim(spans):
        values *= np.where(methods[:, None] == "sum", 1, spans)
    covered = np.add.reduceat(known * spans, firsts, axis=1)
    means = np.add.reduceat(values, firsts, axis=1) / np.where(covered > 0, covered, np.nan)
    means[turning] = np.where(covered[turning] > 0, bearings, np.nan)
    return Carried(means, covered)


def run_starts(ordered: Array) -> Array:
    return np.flatnonzero(np.diff(ordered, prepend=ordered[0] - 1))
