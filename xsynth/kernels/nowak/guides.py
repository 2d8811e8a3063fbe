"""What windows are chosen on: each series itself or, among many, the means of regions."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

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
# A river answers to each rain gauge by this power of their correlation. More ties it to its own
# basin's rain, and less to its neighbours' floods.
_LINK_POWER = 4


class Guides(NamedTuple):
    days: Array  # (guide, day)
    knees: Floats  # (guide,): 0 for weather, which takes no logarithm
    memory: Floats  # (guide,): the correlation of one day with the next; 0 if it is not carried on
    rivers: Array  # (guide,): whether it is water that remembers the past months
    storms: Array  # (guide, day): the heavy rain that drives it
    responses: Array  # (guide, day): its own answer to that: a river's rise on the day after

    @classmethod
    def of(
        cls, days: Array, dates: Array, water: Array, rain: Array, flowing: Array, carried: Array
    ) -> "Guides":
        """`dates` number each day's time of year. The last four are by guide."""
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
        rivers = water & flowing & (memory > _RIVER_MEMORY)
        return cls(days, knees, memory, rivers, *_storms_and_responses(days, water, rain))


def _storms_and_responses(days: Array, water: Array, rain: Array) -> tuple[Array, Array]:
    """Both are blurred by a day. In a record without rain, the rivers' rises stand for it."""
    storms, responses = np.zeros((2, *days.shape), np.float32)
    if not water.any():
        return storms, responses
    amounts, rain = np.nan_to_num(days[water]).clip(0), rain[water]
    rises = np.diff(amounts, prepend=amounts[:, :1]).clip(0)
    pulses, drivers = np.where(rain[:, None], amounts, rises), rain if rain.any() else ~rain
    timing = standardise(uniform_filter1d(np.sqrt(pulses), 3).astype(np.float64), axis=1)
    links = (timing @ timing[drivers].T / days.shape[1]).clip(0) ** _LINK_POWER
    links = (links / links.sum(axis=1, keepdims=True).clip(1e-30)).round(6)
    storms[water] = gaussian_filter1d(links @ (pulses[drivers] ** (2 if rain.any() else 1)), 1)
    answers = gaussian_filter1d(np.roll(rises, -1 if rain.any() else 0, axis=1), 1)
    responses[water] = np.where(rain[:, None], storms[water], answers)
    return storms, responses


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
