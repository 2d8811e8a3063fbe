"""Give reconciled days their periods' means again, without undoing the network."""

import numpy as np

from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.nowak.water import scale_to_mean
from xsynth.kernels.runtime import Array, Floats, compiled

_ROUNDING = 1e-5  # of a period's flow, which may have been stored in single precision


@compiled
def restore_means(
    days: Floats, edges: Array, totals: Floats, gains: Floats, reaches: Reaches
) -> None:
    """Change (realization, day, series) `days` in place, from the headwaters down.

    `totals` and `gains` are the (realization, period, series) means, and `edges` count from 0.
    """
    n_gauges = len(reaches.series)
    arriving, its_days = np.empty((n_gauges, np.diff(edges).max())), np.empty(np.diff(edges).max())
    for r in range(len(days)):
        for t in range(len(edges) - 1):
            period, n = days[r, edges[t] : edges[t + 1]], edges[t + 1] - edges[t]
            arriving[:] = 0
            for g in range(n_gauges):
                s, column, below = reaches.series[g], reaches.gain[g], reaches.below[g]
                may_lose = not reaches.nested[g] or (column >= 0 and reaches.signed[column])
                # A reach that never loses has its gain scaled, and any other its total.
                as_gain = not may_lose and gains[r, t, s] >= 0
                signed = not as_gain and (reaches.signed[s] or totals[r, t, s] < 0)
                for day in range(n):
                    its_days[day] = period[day, s] - (arriving[g, day] if as_gain else 0.0)
                    its_days[day] = its_days[day] if signed else max(its_days[day], 0.0)
                wanted = gains[r, t, s] if as_gain else totals[r, t, s]
                scale_to_mean(its_days[:n], wanted)
                for day in range(n):
                    its_days[day] = its_days[day] if wanted else 0.0
                    period[day, s] = its_days[day] + (arriving[g, day] if as_gain else 0.0)
                    if below >= 0:
                        arriving[below, day] += period[day, s]


def inferred_from_below(days: Floats, usual: Floats, reaches: Reaches) -> Floats:
    """(day, series) totals, where a gauge that lacks a day takes it from the gauge below.

    What the gauges that have reported leave unexplained is divided as in the (series,) `usual`
    totals. A reach that can lose water says too little of the gauges above it.
    """
    inferred, known = days.copy(), ~np.isnan(days)
    # By gauge: what those above it are known to bring, on each day and on a usual one.
    arriving, usually = np.zeros((2, *days.shape))
    certain, usually_certain = np.zeros((2, *days.shape))
    for s, below in zip(reaches.series, reaches.below, strict=True):
        certain[:, s] = np.where(known[:, s], days[:, s], arriving[:, s])
        usually_certain[:, s] = np.where(known[:, s], usual[s], usually[:, s])
        if below >= 0:
            arriving[:, reaches.series[below]] += certain[:, s]
            usually[:, reaches.series[below]] += usually_certain[:, s]
    for s, below in zip(reaches.series[::-1], reaches.below[::-1], strict=True):
        if below < 0 or (reaches.gain[below] >= 0 and reaches.signed[reaches.gain[below]]):
            continue
        lower = reaches.series[below]
        unexplained = np.maximum(inferred[:, lower] - arriving[:, lower], 0)
        usual_part, whole = usual[s] - usually_certain[:, s], usual[lower] - usually[:, lower]
        share = np.divide(usual_part, whole, out=np.zeros(len(days)), where=whole > 0).clip(0, 1)
        inferred[:, s] = np.where(known[:, s], days[:, s], certain[:, s] + share * unexplained)
    return inferred


def around_observed(days: Floats, observed: Floats, reaches: Reaches) -> None:
    """Where a gauge has not reported a day and those above it have, keep its reach from losing.

    `days` are the (realization, day, series) of one period, and change in place but keep their
    sums. `observed` are its first (day, series), with NaN for those that are not known.
    """
    is_open = np.ones(days.shape[1:], bool)
    is_open[: len(observed)] = np.isnan(observed)
    np.copyto(days[:, : len(observed)], observed, where=~np.isnan(observed))
    arriving = np.zeros(days.shape)
    for s, below, column in zip(reaches.series, reaches.below, reaches.gain, strict=True):
        open_days, inflow = days[:, is_open[:, s], s], arriving[:, is_open[:, s], s]
        if column < 0 or not reaches.signed[column]:
            gains = np.maximum(open_days - inflow, 0)
            wanted, total = ((x.sum(axis=1, keepdims=True)) for x in (open_days - inflow, gains))
            rescaled = inflow + gains * np.maximum(wanted, 0) / np.where(total > 0, total, 1)
            has_water = wanted >= -_ROUNDING * inflow.sum(axis=1, keepdims=True)
            days[:, is_open[:, s], s] = np.where(has_water, rescaled, open_days)
        if below >= 0:
            arriving[..., reaches.series[below]] += days[..., s]
