"""Statistics of directions, which go round."""

from typing import Any

import numpy as np

from xsynth.kernels.runtime import Array, Floats

N_SECTORS = 8


def mean_directions(steps: Floats, known: Any, starts: Array, turn: Floats) -> Floats:
    """Along the last axis, of the `known` steps of the periods that begin at `starts`."""
    if len(starts) == steps.shape[-1]:
        return steps
    arrows = np.add.reduceat(np.exp(2j * np.pi * steps / turn) * known, starts, axis=-1)
    return np.angle(arrows) / (2 * np.pi) % 1 * turn


def wind_rose(days: Floats, turn: Floats) -> Floats:
    """(series, sector) shares of (series, day) values; NaN for a series whose `turn` is 0."""
    sectors = np.floor(days / np.where(turn > 0, turn, np.nan)[:, None] * N_SECTORS + 0.5)
    counts = np.stack([(sectors % N_SECTORS == k).sum(axis=1) for k in range(N_SECTORS)], -1)
    total = counts.sum(axis=1, keepdims=True)
    return counts / np.where(total > 0, total, np.nan)
