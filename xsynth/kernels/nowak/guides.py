"""What windows are chosen on: each series itself or, among many, the means of regions."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from xsynth.kernels.dependence.correlation import standardise
from xsynth.kernels.runtime import Array, Floats, inlined

# The k-NN search compares at most this many series, or else the means of regions. More suit each
# series better, and cost memory and time in proportion.
MOST_GUIDES, N_REGIONS = 128, 32
# The quantile of a guide's non-zero days below which its logarithm turns straight, to pass through
# zero. Lower tells trickles apart more finely, and lets them decide more.
_KNEE = 0.02
# A series is a river if its daily autocorrelation passes this. Rain has about 0.3, and rivers 0.8.
_RIVER_MEMORY = 0.6


class Guides(NamedTuple):
    days: Array  # (guide, day)
    knees: Floats  # (guide,): 0 for weather, which takes no logarithm
    memory: Floats  # (guide,): the correlation of one day with the next; 0 if it is not carried on
    rivers: Array  # (guide,): whether it is water that remembers the past months

    @classmethod
    def of(
        cls, days: Array, dates: Array, water: Array, flowing: Array, carried: Array
    ) -> "Guides":
        """`dates` number each day's time of year. The last three are by guide."""
        knees, memory = np.zeros((2, len(days)))
        for g, row in enumerate(days):
            known = ~np.isnan(row)
            if water[g]:
                sizes = abs(row[known & (row != 0)])
                knees[g] = np.quantile(sizes, _KNEE) if len(sizes) else 1
            own = np.where(known, levels(row.astype(np.float64), knees[g]), 0)
            usual = np.bincount(dates, own) / np.maximum(np.bincount(dates, known), 1)
            own = (own - usual[dates]) * known
            memory[g] = (own[1:] * own[:-1]).sum() / max((own * own).sum(), 1e-20)
        memory = memory.astype(np.float32).clip(0, 1).astype(np.float64) * carried
        return cls(days, knees, memory, water & flowing & (memory > _RIVER_MEMORY))


@inlined()
def level(value: Any, knee: Any) -> Any:
    return np.arcsinh(value / knee)


def levels(values: Array, knees: Any) -> Array:
    """Of (..., guide) values: logarithms of water, and weather as it is."""
    return np.where(
        knees > 0, level(values, np.where(knees > 0, knees, 1).astype(values.dtype)), values
    )


def regions(days: Array, families: Array) -> Array:
    """The guide of each of the (series, day) rows. A region holds series of one family only."""
    if len(days) <= MOST_GUIDES:
        return np.arange(len(days))
    from scipy.cluster.vq import vq

    guide, months = np.empty(len(days), np.int64), np.arange(0, days.shape[1], 30)
    for family in np.unique(families):
        members = np.flatnonzero(families == family)
        sums = np.array([np.add.reduceat(np.nan_to_num(days[s]), months) for s in members])
        anomalies = standardise(np.cbrt(sums), axis=1)
        # Each next centre is the series that is least like any so far.
        centres, likeness = [0], np.full(len(members), -np.inf)
        while len(centres) < N_REGIONS * len(members) // len(days):
            likeness = np.maximum(likeness, anomalies @ anomalies[centres[-1]])
            likeness[centres] = np.inf
            centres.append(int(likeness.argmin()))
        guide[members] = family * N_REGIONS + vq(anomalies, anomalies[centres])[0]
    return np.unique(guide, return_inverse=True)[1]


def averaging(guide: Array, counted: Array) -> Any:
    """The sparse (guide, series) matrix that takes the means of the series that are `counted`."""
    shares = (counted / np.bincount(guide)[guide]).astype(np.float32)
    return sparse.csr_array((shares, (guide, np.arange(len(guide)))))
