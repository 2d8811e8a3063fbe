"""The upper tail of daily rain and flow: storms and floods larger than any in the record.

Scaling an observed window cannot make one great storm, so the excess of a period's peak over a high
threshold is multiplied by a random factor, and the period's other days take up the difference. An
exponential excess whose scale is random has a Pareto tail, as peaks over a threshold do (Pickands,
1975). The factor does not depend on the peak's size, so a wetter climate scales the whole tail.

Its constants were chosen on rivers_daily.nc.
"""

import math
from typing import NamedTuple

import numpy as np

from xsynth.kernels.runtime import Array, Floats, inlined
from xsynth.kernels.streams import normal

# The threshold is passed this many times in a year. A higher rate changes ordinary years, and a
# lower one leaves the rarest floods to the patterns of a handful of observed ones.
_PEAKS_PER_YEAR = 0.7
_BLOCK_DAYS = 30  # Peaks in different blocks count as separate events.
# The standard deviation of the factor's logarithm, for a record whose tail is of the usual weight.
# More covers more real floods that a record lacked, and overstates those of a known catchment.
_SPREAD_OF_RAIN, _SPREAD_OF_FLOW = 0.46, 0.32
# That standard deviation stays within these, so that one flood more or less cannot decide it.
_LEAST_SPREAD, _MOST_SPREAD = 0.2, 0.7
# The usual logarithm of E[x^2] / (2 E[x]^2) of a record's excesses x. An exponential has 0.
_USUAL_WEIGHT = 0.05
# The share of a record's departure from that weight which is put down to chance, and made up for.
# More trusts the prior further, and hides a tail that is really heavier or lighter.
_SHRINKAGE = 0.5
# A month with more rain than its window has more storms, and not only larger ones. So the excess is
# divided by this power of the window's stretch. Less makes the year's wettest day too wet where
# many sites share their windows, and more blunts the storms of a wetter climate.
_DAMPING_OF_RAIN = 0.38
# With parameter uncertainty, the standard deviation of the logarithm of a realization's variance.
_UNCERTAINTY = 0.7
_MOST_MIXED = 0.9  # Beyond this share, the days beside a storm would all but vanish.


class Tails(NamedTuple):
    """Each is by series."""

    threshold: Floats  # infinite in a series that has no floods
    variance: Floats  # of the factor's logarithm
    damping: Floats

    @classmethod
    def of(cls, record: Array, rows: Array, flooding: Array, rain: Array) -> "Tails":
        """For `rows` of a (series, day) `record`, with NaN in its gaps. The marks are by row."""
        blocks = np.arange(0, record.shape[1], _BLOCK_DAYS)
        threshold, weight = np.full(len(rows), np.inf), np.full(len(rows), _USUAL_WEIGHT)
        for i in np.flatnonzero(flooding):
            peaks = np.fmax.reduceat(record[rows[i]], blocks).astype(np.float64)
            peaks = np.sort(peaks[~np.isnan(peaks)])[::-1]
            count = math.ceil(_PEAKS_PER_YEAR * len(peaks) * _BLOCK_DAYS / 365)
            if count < len(peaks) and peaks[0] > max(peaks[count], 0):
                threshold[i] = max(peaks[count], 0)
                excesses = np.maximum(peaks[:count] - threshold[i], 0)
                # A small sample understates the weight, by this ratio if it is exponential.
                expected = 2 * count / (count + 1)
                weight[i] = math.log(np.mean(excesses**2) / np.mean(excesses) ** 2 / expected)
        # Moments multiply, so what the record's weight lacks is added to the factor's variance.
        usual = np.where(rain, _SPREAD_OF_RAIN, _SPREAD_OF_FLOW) ** 2
        variance = usual - _SHRINKAGE * (weight - _USUAL_WEIGHT)
        variance = variance.clip(_LEAST_SPREAD**2, _MOST_SPREAD**2)
        return cls(threshold, variance, _DAMPING_OF_RAIN * rain)


@inlined()
def own_heaviness(stream: tuple[np.uint64, np.uint64]) -> float:
    """What multiplies the variance in one realization. Its mean is 1."""
    return math.exp(_UNCERTAINTY * normal(stream, 0) - _UNCERTAINTY**2 / 2)


@inlined()
def excess_factor(tails: Tails, i: int, heaviness: float, stretch: float, deviate: float) -> float:
    """All series share the `deviate`, so a flood comes with its rain and with its neighbours."""
    variance = heaviness * tails.variance[i]
    factor = math.exp(math.sqrt(variance) * deviate - variance / 2)
    return factor / stretch ** tails.damping[i] if stretch > 1 else factor


@inlined()
def move_peak(days: Floats, peak: float, excess: float, factor: float, shaped: Floats) -> None:
    """Multiply the `excess` of the highest day, and keep the days' sum, order and lowest.

    What lies above the lowest day is mixed with its own fourth power, or with its square root.
    """
    base = peak
    for k in range(len(days)):
        base = min(base, days[k])
    if base < 0 or base == peak:
        return
    rise = _reshape(days, base, peak, True, shaped) - peak
    if rise <= 1e-9 * peak:  # One day holds everything already.
        return
    mixed = (factor - 1) * excess / rise
    if factor < 1:
        # A peak that can hardly rise must hardly fall, or the mean flood would sink.
        fall = peak - _reshape(days, base, peak, False, shaped)
        mixed = (1 - factor) * min(excess, rise) / fall
    for k in range(len(days)):
        days[k] += min(mixed, _MOST_MIXED) * (shaped[k] - days[k])


@inlined()
def _reshape(days: Floats, base: float, peak: float, sharper: bool, shaped: Floats) -> float:
    """Fill `shaped` with sharper or flatter days of the same sum, and return their highest."""
    total = shaped_total = 0.0
    for k in range(len(days)):
        share = (days[k] - base) / (peak - base)
        shaped[k] = (share * share) ** 2 if sharper else math.sqrt(share)
        total, shaped_total = total + days[k] - base, shaped_total + shaped[k]
    for k in range(len(days)):
        shaped[k] = base + shaped[k] * total / shaped_total
    return base + total / shaped_total
