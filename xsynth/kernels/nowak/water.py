"""Days of water: each window is scaled, has its storm drawn again, and meets its neighbours."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xsynth.kernels.nowak.windows import Draws, Library, Schedule, Windows
from xsynth.kernels.runtime import Array, Floats, compiled, inlined
from xsynth.kernels.streams import normal, open_stream

# --------------------------------------------------------------------------------------------------
# The upper tail of daily rain and flow: storms and floods larger than any in the record.
# Scaling an observed window cannot make one great storm, so the excess of a period's peak over a
# high threshold is multiplied by a random factor, and the period's other days take up the
# difference. An exponential excess whose scale is random has a Pareto tail, as peaks over a
# threshold do (Pickands, 1975). The factor does not depend on the peak's size, so a wetter climate
# scales the whole tail.
# This section's constants were chosen on rivers_daily.nc.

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
def _own_heaviness(stream: tuple[np.uint64, np.uint64]) -> float:
    """What multiplies the variance in one realization. Its mean is 1."""
    return math.exp(_UNCERTAINTY * normal(stream, 0) - _UNCERTAINTY**2 / 2)


@inlined()
def _excess_factor(tails: Tails, i: int, heaviness: float, stretch: float, deviate: float) -> float:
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


# --------------------------------------------------------------------------------------------------
# Fill each period with its window's days, sharpen them, and bend their ends.

# On a grid, windows are chosen for regions. A cell may scale its region's this far, and otherwise
# seeks another. More keeps it in step with its neighbours, and turns showers into great storms.
_MOST_STRETCH = 30.0
_FAIR_STRETCH = 2.0  # ends the search for another window; less leaves fewer shapes to choose from
# Where positive and negative days nearly cancel, both may go this far beyond the record's extremes.
_SIGNED_HEADROOM = 1.5
_BEYOND_EXTREMES = 1e6  # the stretch of a window that goes further; any other is better
# Months are bent towards their neighbours in this many passes, and weeks in half as many. More
# passes close a gap better, and wear down floods and low flows.
PASSES = 4
_CLOSE = 0.02  # a gap that is left as it is, which saves most of the later passes
# A day is a flood above this many times its series' mean. A lower level spares more peaks from
# bending, and fewer low flows.
_FLOOD = 3.0
_STRIDE = 7919  # a prime, so that steps through the windows visit every year
_DAYS_BEFORE_1970 = 10**6  # keeps the day number of any date above zero


class Water(NamedTuple):
    """Each is by series of water. Values are in units of its mean magnitude."""

    series: Array  # its row in the record
    guide: Array
    extremes: Floats  # (series, 2): its lowest and its highest day
    memory: Floats  # 1 in a store, which changes only when its window does
    sharpening: Floats  # the slope of a window's exponent on the logarithm of its size
    tails: Tails


def sharpening(days: Array, kinds: Sequence[Windows]) -> Floats:
    """By guide: how fast the exponent of the days must grow with the log of their mean.

    That is the slope of log(peak / mean) on log(mean), over the effect of an exponent on it.
    """
    sums, logs = np.zeros((2, len(days))), np.log(np.where(days > 0, days, 1))
    for kind in kinds:
        inside = kind.of(days)
        mean = inside.mean(axis=-1, dtype=np.float64)
        wet = (mean > 0) & (inside.min(axis=-1) >= 0)
        count = np.maximum(wet.sum(axis=1, keepdims=True), 1)
        size, peak = np.log(np.where(wet, [mean, inside.max(axis=-1)], 1))
        centre = (inside * kind.of(logs)).mean(axis=-1) / np.where(wet, mean, 1)
        effect = ((peak - centre) * wet).sum(axis=1, keepdims=True) / count
        offset = (size - size.sum(axis=1, keepdims=True) / count) * wet
        sums += (offset * np.stack([peak - size, offset * effect])).sum(axis=-1)
    # A flashy river's slope is negative only because its trickles last a day, so it counts as 0.
    return np.maximum(sums[0], 0) / np.maximum(sums[1], 1e-12)


@compiled
def fill_water(
    record: Array,
    water: Water,
    library: Library,
    periods: Schedule,
    means: Floats,
    chosen: Array,
    draws: Draws,
    realizations: Array,
    out: Floats,
) -> None:
    """Fill (realization, series, day) `out`, to the (realization, period, series) `means`."""
    edges, n_periods = periods.edges, len(periods.kinds)
    lasting, lead_ins = np.empty((2, out.shape[2])), np.empty(n_periods)
    passes = PASSES if edges[1] - edges[0] > 14 else PASSES // 2
    for i, s in enumerate(water.series):
        source, g = record[s], water.guide[i]
        knee = library.guides.knees[g] if library.guides.rivers[g] else 0.0
        most = _MOST_STRETCH if (water.guide == g).sum() > 1 else _BEYOND_EXTREMES
        for r in range(len(out)):
            stream = open_stream(draws.storm_key, realizations[r])
            heaviness = _own_heaviness(stream) if draws.uncertain else 1.0
            for t, kind in enumerate(periods.kinds):
                first, stop = edges[t] - edges[0], edges[t + 1] - edges[0]
                days, wanted = out[r, s, first:stop], means[r, t, s]
                starts = library.starts[kind, : library.counts[kind]]
                start, up, down = _usable(
                    source, starts, chosen[r, t, g], len(days), wanted, water.extremes[i], most
                )
                for k in range(len(days)):
                    day = source[np.uint64(start + k)]
                    days[k] = wanted if up != up else day * (up if day >= 0 else down)
                lead_in = source[start - 1] * up
                slope, threshold = water.sharpening[i], water.tails.threshold[i]
                if slope and wanted > 0 and down == up:
                    lead_in = _sharpen(days, lead_in, slope * math.log(up), lasting[0, first:stop])
                peak = _highest(days)
                if peak > threshold:
                    # Each period has its own place in the random stream, after the first.
                    deviate = normal(stream, edges[t] + _DAYS_BEFORE_1970)
                    factor = _excess_factor(water.tails, i, heaviness, up, deviate)
                    excess, before = peak - threshold, days[0]
                    move_peak(days, peak, excess, factor, lasting[0, first:stop])
                    lead_in *= days[0] / before if before > 0 else 1.0
                lead_ins[t] = lead_in / days[0] if days[0] > 0 else math.nan
                _trace(
                    days, lead_in, water.memory[i], lasting[0, first:stop], lasting[1, first:stop]
                )
            for _ in range(passes if library.guides.memory[g] else 0):
                _bend(out[r, s], edges, means[r, :, s], lead_ins, lasting, knee)


@inlined(fastmath={"nnan", "nsz"})
def _highest(days: Floats) -> float:
    peak = days[0]
    for k in range(len(days)):
        peak = days[k] if days[k] > peak else peak
    return peak


@inlined()
def _strain(days: Array, wanted: float, extremes: Floats) -> tuple[float, float, float]:
    """How far a window must be stretched, and the factors for its positive and negative days."""
    total = below = peak = trough = 0.0
    for k in range(len(days)):
        total, below = total + days[k], below - min(days[k], 0.0)
        peak, trough = max(peak, days[k]), min(trough, days[k])
    if wanted == 0:
        return 0.0, 0.0, 0.0
    if total != total or not (peak if wanted > 0 else below):
        return math.inf, math.nan, math.nan
    up, down = _factors_by_sign((total + below) / len(days), below / len(days), wanted)
    excess = max(
        peak * up / extremes[1] if peak else 0, trough * down / extremes[0] if below else 0
    )
    stretch = max(up, 1 / up)
    if below and excess > _SIGNED_HEADROOM:
        return _BEYOND_EXTREMES * excess, up, down
    return stretch, up, down


@inlined()
def _usable(
    source: Array, starts: Array, window: int, n: int, wanted: float, extremes: Floats, most: float
) -> tuple[int, float, float]:
    """The start and the factors of the chosen window or, if it cannot serve, of one that can.

    Series try the others in one order, so neighbours tend to meet again. If the season was never
    wet, any season will do. The factors are NaN if the series has no such days at all.
    """
    best, least, up, down = starts[window], math.inf, math.nan, math.nan
    for step in range(len(starts) + len(source) // 7):
        if step == len(starts) and least < math.inf:
            break
        place = window + step * _STRIDE
        start = starts[place % len(starts)] if step < len(starts) else 1 + place % (len(source) - n)
        strain = _strain(source[start : start + n], wanted, extremes)
        if strain[0] < least:
            best, (least, up, down) = start, strain
            if least <= (_FAIR_STRETCH if step else most):
                break
    return best, up, down


@inlined()
def _sharpen(days: Floats, lead_in: float, power: float, raised: Floats) -> float:
    """Raise the days to about 1 + `power`, and likewise the day before them.

    It is a mix with their power of 1.5 or 0.5, since square roots cost far less than powers.
    """
    share, total, raised_total = min(2 * abs(power), 1.0), 0.0, 0.0
    for k in range(len(days)):
        raised[k] = math.sqrt(days[k]) * (days[k] if power > 0 else 1.0)
    for k in range(len(days)):
        total, raised_total = total + days[k], raised_total + raised[k]
    factor = share * total / raised_total
    for k in range(len(days)):
        days[k] = (1 - share) * days[k] + factor * raised[k]
    return (1 - share) * lead_in + factor * math.sqrt(lead_in) * (lead_in if power > 0 else 1.0)


@inlined()
def _trace(
    days: Floats, lead_in: float, memory: float, from_start: Floats, from_end: Floats
) -> None:
    """How much of a change at either end reaches each day.

    It fades by the series' memory, and by the ratio of each day to the next. So it goes mostly
    where the window itself moves: a recession stays one, and nothing passes a dry day.
    """
    before, share = lead_in or days[0], 1.0
    for k in range(len(days)):
        low, high = min(before, days[k]), max(before, days[k])
        from_end[k] = memory * low / high if low > 0 else 0.0
        share *= from_end[k]
        from_start[k], before = share, days[k]
    share = 1.0
    for k in range(len(days) - 1, -1, -1):
        from_end[k], share = share, share * from_end[k]


@inlined()
def _bend(
    days: Floats, edges: Array, means: Floats, lead_ins: Floats, lasting: Floats, knee: float
) -> None:
    """Bring each period's last day towards the day before the next one's window, and vice versa.

    The side that is nearer a flood moves less. Only a river, with a `knee`, bends to a dry day.
    """
    at_start = 1.0
    for t in range(len(means)):
        first, stop = edges[t] - edges[0], edges[t + 1] - edges[0]
        ratio = at_end = at_next_start = 1.0
        if t + 1 < len(means):
            left, right = days[stop - 1], days[stop] * lead_ins[t + 1]
            right = days[stop] if left > 0 and knee and not right else right  # no day before it
            if right > 0 and (left > 0 or (left == 0 and knee > 0)):
                ratio = right / left if left else 1 + right / knee
            if abs(ratio - 1) > _CLOSE:
                stiff, next_stiff = _FLOOD**2 + left**2, _FLOOD**2 + right**2
                at_end = ratio ** (next_stiff / (stiff + next_stiff))
                at_next_start = at_end / ratio
        if means[t] > 0 and not at_start == 1 == at_end:
            period, from_start, from_end = days[first:stop], lasting[0, first:], lasting[1, first:]
            for k in range(len(period)):
                factor = (1 + (at_start - 1) * from_start[k]) * (1 + (at_end - 1) * from_end[k])
                period[k] *= factor if period[k] > 0 else 1.0
            scale_to_mean(period, means[t])
        at_start = at_next_start


# --------------------------------------------------------------------------------------------------
# Scale days of water to a given mean, so that each keeps its sign and zeros stay zeros.


@inlined()
def _factors_by_sign(above: float, below: float, wanted: float) -> tuple[float, float]:
    """Factors for the positive and the negative days, with ``up * above - down * below = wanted``.

    One is the inverse of the other. A single factor would explode where the two nearly cancel.
    """
    if below == 0 or above <= 1e-12 * below:
        return wanted / (above - below), wanted / (above - below)
    root = math.sqrt(wanted * wanted + 4 * above * below)
    up = (wanted + root) / (2 * above) if wanted >= 0 else 2 * below / (root - wanted)
    return up, 1 / up


@inlined()
def scale_to_mean(days: Floats, wanted: float) -> None:
    mean = below = 0.0
    for day in range(len(days)):
        mean, below = mean + days[day], below - min(days[day], 0.0)
    mean, below = mean / len(days), below / len(days)
    flat = mean == 0 and below == 0
    up, down = _factors_by_sign(mean + below, below, wanted)
    for day in range(len(days)):
        days[day] = wanted if flat else days[day] * (up if days[day] >= 0 else down)
