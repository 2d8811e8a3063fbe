"""Step 2.2: make some years as dry, or as wet, as the record's most extreme."""

import math

import numpy as np
from scipy.special import ndtri

from xsynth.kernels.ilich.columns import arrange
from xsynth.kernels.runtime import Array, Floats

_ROUNDS = 200
_MARGIN = 1e-6  # of the record's spread, so that rounding cannot undo a bare success


def force_extreme_years(
    values: Floats, observed_totals: Floats, dry_fraction: float, wet_fraction: float
) -> tuple[Floats, tuple[float, float]]:
    """Permute one series' (period, year) values within periods; also the shares that it reached.

    The years that are already driest sink a little in every period's ranking, round after round,
    until they pass the record. The published swap of a year's largest value with its column's
    smallest needs fewer moves, but each one tears a hole in that year's hydrograph.
    """
    n_years = values.shape[1]
    margin = _MARGIN * np.ptp(observed_totals)
    driest, wettest = observed_totals.min(), observed_totals.max()
    by_total = np.argsort(values.sum(axis=0), kind="stable")
    dry = by_total[: _count(dry_fraction, n_years)]
    wet = by_total[n_years - _count(wet_fraction, n_years) :]
    dry_limit = driest - margin if driest else 0.0

    ordered = np.sort(values, axis=1)
    latent = np.empty(values.shape)
    deviates = np.broadcast_to(ndtri((np.arange(n_years) + 0.5) / n_years), values.shape)
    np.put_along_axis(latent, np.argsort(values, axis=1, kind="stable"), deviates, axis=1)
    for attempt in range(_ROUNDS):
        totals = values.sum(axis=0)
        too_wet, too_dry = dry[totals[dry] > dry_limit], wet[totals[wet] < wettest + margin]
        if not len(too_wet) and not len(too_dry):
            break
        push = 0.02 * (1 + attempt / 20)
        latent[:, too_wet] -= push
        latent[:, too_dry] += push
        values = arrange(ordered, latent)
    totals = values.sum(axis=0)
    return values, (float(np.mean(totals <= driest)), float(np.mean(totals >= wettest)))


def within_reach(ordered: Floats, observed_totals: Floats, fraction: Array, wet: bool) -> Array:
    """Whether, series by series, the most extreme values of every period would be enough."""
    n_years = ordered.shape[-1]
    sign = -1 if wet else 1
    best = (sign * ordered.sum(axis=1))[:, ::sign]
    needed = (sign * observed_totals).min(axis=1)
    counts = [_count(share, n_years) for share in fraction]
    return np.array([not n or best[s, :n].mean() <= needed[s] + 1e-9 for s, n in enumerate(counts)])


def _count(fraction: float, n_years: int) -> int:
    return math.ceil(fraction * n_years - 1e-9)
