"""Make totals and gains that were generated side by side add up, by the least change.

Each step minimises the sum of (y - x)**2 / variance(x), subject to every total being its gain plus
the totals above (Wickramasuriya, Athanasopoulos and Hyndman, 2019, JASA 114, 804-819). On a tree
that takes one pass down the river and one back up. A value's variance is the squared slope of its
quantile function, so the change is least in normal scores, and low flows hardly move.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from xsynth.kernels.distributions.marginals import TABLE_DEVIATES
from xsynth.kernels.distributions.quantiles import Quantiles
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.runtime import Array, Floats, compiled, inlined

SCORES = np.linspace(-2.4, 2.4, 9)  # at which quantiles are needed

# A value that is never negative may fall to this share of itself. More protects low flows better,
# and leaves the other series more of the change.
_FLOOR = 0.3
_MOST_RELATIVE_VARIANCE = 4.0  # of such a value, so that a trickle stays one
# Values give way in the order of these variances: one at its floor, a zero, and a fixed one.
_AT_FLOOR, _AT_ZERO, _FIXED = 1e-6, 1e-12, 1e-24
# A zero that gave way by less than this share of a spread is zero again. More would dry real flows.
_TRICKLE = 1e-3
# Values are held at their floors for at most this many rounds. Nearly every step needs one or two.
_ROUNDS = 64
_TILE = 96  # steps that are solved side by side
_CORRECTIONS = 3  # rounds; each costs one reconciling of the sample
# The correction may change a spread by these shares. Wider limits would chase spreads that cannot
# all hold at once.
_STRETCHES = -0.03, 0.1


class Weights(NamedTuple):
    """Each is (period, column). Johnson's form of variance is exact for normal and log-normal
    values: `constant + relative * (x - centre)**2`.
    """

    constant: Floats
    relative: Floats
    centre: Floats
    size: Floats  # a typical variance
    # Values are corrected first: to `x * (factor + bend * x / (x + mean)) + offset`, unless zero.
    factor: Floats
    bend: Floats  # 0 in a column that can be negative
    mean: Floats
    offset: Floats  # 0 in any other

    @classmethod
    def of(cls, quantiles: Floats) -> "Weights":
        """From (period, column, node) quantiles at SCORES."""
        x, squares = quantiles, np.gradient(quantiles, SCORES, axis=-1) ** 2
        size = squares.mean(axis=-1) + 1e-12 * (x**2).max(axis=(0, 2)) + 1e-200
        squares = np.maximum(squares / size[..., None], 1e-3)
        trust = np.exp(-(SCORES**2) / 4) * ((x != 0) + 1e-6) / squares**2
        width = (x[..., 4:5] - x[..., :1]) * np.array([0.3, 1, 3])
        best = np.full(size.shape, np.inf), np.ones(size.shape), *np.zeros((2, *size.shape))
        for centre in np.moveaxis(np.concatenate([x[..., :1] - width, x[..., :6]], axis=-1), -1, 0):
            far = (x - centre[..., None]) ** 2 / size[..., None]
            constant, relative = _line(far, squares, trust)
            misfit = (trust * (constant[..., None] + relative[..., None] * far - squares) ** 2).sum(
                -1
            )
            better = misfit < best[0]
            terms = misfit, constant, relative, centre
            best = tuple(np.where(better, new, old) for new, old in zip(terms, best, strict=True))
        ones, zero = np.ones(size.shape), np.zeros(size.shape)
        return cls(best[1] * size, best[2], best[3], size, ones, zero, ones, zero)

    @classmethod
    def of_tables(cls, quantiles: Quantiles) -> "Weights":
        return cls.of(quantiles.at_nodes()[..., np.searchsorted(TABLE_DEVIATES, SCORES - 1e-6)])

    @classmethod
    def of_sample(cls, values: Floats) -> "Weights":
        """From (draw, period, column) values, which may have NaN."""
        return cls.of(np.moveaxis(np.nanquantile(values, ndtr(SCORES), axis=0), 0, -1))


def _line(x: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Least squares along the last axis, with a positive intercept and no negative slope."""

    def mean(values: Floats) -> Floats:
        return (weights * values).sum(axis=-1) / weights.sum(axis=-1)

    slope = (mean(x * y) - mean(x) * mean(y)) / np.maximum(mean(x * x) - mean(x) ** 2, 1e-30)
    slope = np.clip(slope, 0, mean(x * y) / np.maximum(mean(x * x), 1e-30))
    return np.maximum(mean(y) - slope * mean(x), 1e-4), slope


def reconcile(
    values: Floats, periods: Array, reaches: Reaches, weights: Weights, fixed: Array | None = None
) -> Floats:
    """(..., step, series) totals and other series, from (..., step, column) values.

    Those that `fixed` marks, by (step, column), give way last.
    """
    n_columns = values.shape[-1]
    flat = np.ascontiguousarray(values).reshape(-1, n_columns)
    out = np.empty((len(flat), n_columns - np.count_nonzero(reaches.gain >= 0)))
    fixed = np.zeros((1, n_columns), bool) if fixed is None else fixed
    _reconcile(flat, np.asarray(periods, np.int64), reaches, weights, fixed, out)
    others = np.setdiff1d(np.arange(out.shape[1]), reaches.series)
    out[:, others] = flat[:, others]
    return out.reshape(*values.shape[:-1], -1)


def keeping_the_moments(
    sample: Floats, periods: Array, reaches: Reaches, plain: Weights
) -> Weights:
    """Reconciling averages, and trusts small values more, so it lowers both spreads and means.

    These weights make up for that. `sample` is (realization, step, column), from the generator.
    """
    n_periods, signed = len(plain.size), reaches.signed
    order = np.argsort(periods, kind="stable")
    starts = np.searchsorted(periods[order], range(n_periods))
    counts = np.bincount(periods)[:, None]

    def moments(values: Floats) -> tuple[Floats, Floats]:
        mean, square = (
            np.add.reduceat(x.mean(axis=0)[order], starts) / counts for x in (values, values**2)
        )
        return mean, np.sqrt(np.maximum(square - mean**2, 0))

    # A sample's own means do not quite add up, and chasing them would never settle.
    mean, std = moments(sample)
    linear = plain._replace(constant=plain.size, relative=0 * plain.size)
    wanted = reaches.with_gains(reconcile(mean, np.arange(n_periods), reaches, linear))
    pivot = np.abs(mean) + 1e-300
    bent = moments(sample**2 / (np.abs(sample) + pivot[periods]))[0]
    weights, stretch, level = plain, np.zeros(mean.shape), mean
    for _ in range(_CORRECTIONS):
        got, spread = moments(reaches.with_gains(reconcile(sample, periods, reaches, weights)))
        lacking, narrow = (
            np.divide(a, b, out=np.ones(a.shape), where=(b > 0) & (a > 0))
            for a, b in ((wanted, got), (std, spread))
        )
        stretch = np.clip(stretch + np.log(narrow / np.where(signed, 1, lacking)), *_STRETCHES)
        level = np.where(signed, level + wanted - got, np.clip(level * lacking, mean / 2, mean * 2))
        # This bend widens a distribution by about `stretch`, and the factor then sets its mean.
        bend = np.where(signed, 0, 4 * stretch / (1 - 2 * stretch))
        scale = np.divide(level, mean + bend * bent, out=np.ones(mean.shape), where=mean > 0)
        weights = plain._replace(
            factor=np.where(signed, 1 + stretch, scale),
            bend=bend * scale,
            mean=pivot,
            offset=np.where(signed, level - (1 + stretch) * mean, 0),
        )
    return weights


class _Tile(NamedTuple):
    """Each is (side, gauge, step). Side 0 is the gauge's total, and side 1 its gain."""

    value: Floats
    variance: Floats
    floor: Floats
    solved: Floats


@compiled
def _reconcile(
    values: Floats, periods: Array, reaches: Reaches, weights: Weights, fixed: Array, out: Floats
) -> None:
    shape = 2, len(reaches.series), _TILE
    tile = _Tile(np.zeros(shape), np.zeros(shape), np.full(shape, -np.inf), np.zeros(shape))
    work = np.empty((4, shape[1], _TILE))
    rows, places = np.empty(_TILE, np.int64), np.empty(_TILE, np.int64)
    # Steps of one period lie a year apart, or else in a run. Either way they share their weights.
    order = np.argsort(periods, kind="mergesort")
    n_runs, done = len(values) // len(periods), 0
    while done < len(values):
        period, n = periods[order[done // n_runs]], 0
        while n < _TILE and done < len(values) and periods[order[done // n_runs]] == period:
            rows[n] = done % n_runs * len(periods) + order[done // n_runs]
            n, done = n + 1, done + 1
        for k in range(n):
            _load(values[rows[k]], reaches, tile, k)
        _weigh(rows[:n], period, reaches, weights, fixed, tile)
        for attempt in range(_ROUNDS):
            _solve(reaches, tile, n, work)
            n_again = _sort_by_floors(tile, n, work[0, 0], places) if attempt + 1 < _ROUNDS else 0
            if n_again < n:
                _find_dry(reaches, tile, n, weights.size[period], work[1])
                _sum_totals(reaches, tile, n, work[1], work[0])
            for j in range(n_again, n):
                k = places[j] if n_again else j
                row = out[rows[k]]
                for g in range(shape[1]):
                    row[np.uint64(reaches.series[g])] = work[0, g, k]
            if not n_again:
                break
            n = n_again
            _hold_at_floors(tile, rows, places[:n])


@inlined()
def _load(row: Floats, reaches: Reaches, tile: _Tile, k: int) -> None:
    for g in range(len(reaches.series)):
        tile.value[0, g, k] = row[np.uint64(reaches.series[g])]
        if reaches.gain[g] >= 0:
            tile.value[1, g, k] = row[np.uint64(reaches.gain[g])]


@inlined()
def _weigh(rows: Array, p: int, reaches: Reaches, w: Weights, fixed: Array, tile: _Tile) -> None:
    """Correct the tile's values, and give each its variance and its floor."""
    for g in range(len(reaches.series)):
        for side in range(2):
            c = reaches.gain[g] if side else reaches.series[g]
            value = tile.value[side, g]
            variance = tile.variance[side, g]
            floor = tile.floor[side, g]
            if c < 0:
                continue
            constant, relative, centre = w.constant[p, c], w.relative[p, c], w.centre[p, c]
            factor, offset, least = w.factor[p, c], w.offset[p, c], _AT_ZERO * w.size[p, c]
            signed, bend, mean = reaches.signed[c], w.bend[p, c], w.mean[p, c]
            for k in range(len(rows)):
                x = value[k]
                x = x * (factor + bend * x / (abs(x) + mean)) + (offset if x != 0 else 0.0)
                free = constant + relative * (x - centre) ** 2
                most = np.inf if signed and x != 0 else _MOST_RELATIVE_VARIANCE * x * x
                value[k], variance[k] = x, min(free, most) + least
                floor[k] = -np.inf if signed or x == 0 else _FLOOR * x
            for k in range(len(rows) if len(fixed) > 1 or fixed[0, c] else 0):
                if fixed[rows[k] % len(fixed), c]:
                    variance[k], floor[k] = _FIXED * w.size[p, c], -np.inf


@inlined()
def _solve(reaches: Reaches, tile: _Tile, n: int, work: Floats) -> None:
    """Fill `tile.solved`, for its first `n` steps."""
    # Each total is estimated from its gain and the gauges above, and then with its own value too.
    summed, summed_variance, best, best_variance = work[0], work[1], work[2], work[3]
    for g in range(len(reaches.below)):
        for k in range(n):
            summed[g, k], summed_variance[g, k] = tile.value[1, g, k], tile.variance[1, g, k]
    for g in range(len(reaches.below)):
        generated, variance, below = tile.value[0, g], tile.variance[0, g], reaches.below[g]
        if reaches.nested[g]:
            for k in range(n):
                share = variance[k] / (variance[k] + summed_variance[g, k])
                best[g, k] = generated[k] + share * (summed[g, k] - generated[k])
                best_variance[g, k] = share * summed_variance[g, k]
        else:
            for k in range(n):
                best[g, k], best_variance[g, k] = generated[k], variance[k]
        for k in range(n if below >= 0 else 0):
            summed[below, k] += best[g, k]
            summed_variance[below, k] += best_variance[g, k]

    # Back up the river, the change of each total is shared out among its parts by their variances.
    change_by_variance = summed
    for g in range(len(reaches.below) - 1, -1, -1):
        total, gain, below = tile.solved[0, g], tile.solved[1, g], reaches.below[g]
        for k in range(n):
            total[k] = best[g, k]
        for k in range(n if below >= 0 else 0):
            total[k] += best_variance[g, k] * change_by_variance[below, k]
        for k in range(n if reaches.nested[g] else 0):
            change_by_variance[g, k] = (total[k] - summed[g, k]) / summed_variance[g, k]
            gain[k] = tile.value[1, g, k] + tile.variance[1, g, k] * change_by_variance[g, k]


@inlined()
def _find_dry(reaches: Reaches, tile: _Tile, n: int, size: Floats, dry: Floats) -> None:
    """A zero, and whatever it has drained above it, comes out of the solution as a mere trickle.

    `dry` gets, by (gauge, step), the largest flow that counts as one, or 0 if the gauge runs.
    """
    for g in range(len(reaches.below) - 1, -1, -1):
        value, floor, solved = tile.value[0, g], tile.floor[0, g], tile.solved[0, g]
        trickle_here, below = _TRICKLE * np.sqrt(size[reaches.series[g]]), reaches.below[g]
        for k in range(n):
            beneath = dry[below, k] if below >= 0 else 0.0
            trickle, sank = max(trickle_here, beneath), (floor[k] == 0) & (solved[k] < value[k] / 2)
            drained = (value[k] == 0) | (sank & (beneath > 0))
            dry[g, k] = trickle if drained & (abs(solved[k]) < trickle) else 0.0


@inlined()
def _sum_totals(reaches: Reaches, tile: _Tile, n: int, dry: Floats, arriving: Floats) -> None:
    """Sum the totals anew, into `arriving`, so that no rounding leaves a forbidden value."""
    for g in range(len(reaches.below)):
        for k in range(n):
            arriving[g, k] = 0
    for g in range(len(reaches.below)):
        s, below, side = reaches.series[g], reaches.below[g], int(reaches.nested[g])
        may_lose = not side or (reaches.gain[g] >= 0 and reaches.signed[reaches.gain[g]])
        least_gain, least = -np.inf if may_lose else 0.0, -np.inf if reaches.signed[s] else 0.0
        total = arriving[g]
        for k in range(n):
            gain, above = max(tile.solved[side, g, k], least_gain), total[k]
            if tile.value[side, g, k] == 0 and abs(gain) < 1e-5 * abs(above):
                gain = 0.0
            if dry[g, k] or (not side and tile.value[0, g, k] == 0):
                gain = max(-above, least_gain)
            total[k] = max(above + gain, least)
        for k in range(n if below >= 0 else 0):
            arriving[below, k] += total[k]


@inlined()
def _sort_by_floors(tile: _Tile, n: int, breaches: Floats, places: Array) -> int:
    """List in `places` the steps that fell below a floor, then the rest. Returns how many fell."""
    for k in range(n):
        breaches[k] = 0
    for side in range(2):
        for g in range(tile.value.shape[1]):
            solved, floor = tile.solved[side, g], tile.floor[side, g]
            for k in range(n):
                breaches[k] += 1.0 if solved[k] < floor[k] else 0.0
    count = 0
    for k in range(n):
        places[count if breaches[k] else n - 1 - (k - count)] = k
        count += 1 if breaches[k] else 0
    return count


@inlined()
def _hold_at_floors(tile: _Tile, rows: Array, places: Array) -> None:
    """Move the steps at these rising `places` to the front, to be solved again."""
    for j in range(len(places)):
        rows[j] = rows[places[j]]
    for side in range(2):
        for g in range(tile.value.shape[1]):
            value, variance = tile.value[side, g], tile.variance[side, g]
            solved, floor = tile.solved[side, g], tile.floor[side, g]
            for j in range(len(places)):
                k = np.uint64(places[j])
                least, held = floor[k], solved[k] < floor[k]
                value[j], variance[j], floor[j] = value[k], variance[k], least
                if held:
                    value[j], variance[j] = least, variance[j] * _AT_FLOOR
                    # If the floors cannot all hold, they are lowered to zero.
                    floor[j] = 0.0 if least > 0 else -np.inf
