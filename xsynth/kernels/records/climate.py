"""Find how a record's climate has changed, where that can be told from its own persistence.

A change is one curve through the years, with an amplitude for each month. Series with a natural
zero change by a factor, so their curves are of logarithms.
"""

from typing import NamedTuple

import numpy as np

from xsynth.kernels.dependence import fractional_noise
from xsynth.kernels.runtime import Array, Floats

NONE, LINE, _N_RAMPS = 0, 1, 3  # shapes; one above _N_RAMPS is a step, at the year of that number
# The t that a ramp and a step must pass; a step's is higher since every year is tried. Lower finds
# more changes, and takes more long droughts for one.
_RAMP_T, _STEP_T = 3.0, 3.8
# A few decades can hide low-frequency variability, so a series is taken to have at least this Hurst
# exponent. That of water is typical of rivers. Warming is expected, so a temperature needs less
# proof.
_LEAST_HURST = {False: 0.7, True: 0.55}
_FEWEST_YEARS = 5  # on either side of a step
# A step must fit better than a ramp by this many residual variances, and so must a series' own
# shape against its region's.
_BETTER = 5.0
_NEIGHBOURHOOD, _NEIGHBOUR_CORRELATION = 256, 0.6  # of their changes from year to year
_NOISE_LEFT = 0.55  # The share of a month's noise variance that smoothing leaves.


class Trend(NamedTuple):
    shapes: Array  # (series,)
    amplitudes: Floats  # (month, series)
    first: int  # the record's years, between which a ramp runs from 0 to 1
    last: int

    def curves(self, years: Array) -> Floats:
        """(year, series). Beyond the record a ramp goes on straight."""
        time = ((years - self.first) / max(self.last - self.first, 1))[:, None]
        power, inside = self.shapes.clip(LINE, _N_RAMPS), time.clip(0, 1)
        ramps = inside**power + (time - inside) * np.where(time > 1, power, power == LINE)
        return np.where(self.shapes > _N_RAMPS, years[:, None] >= self.shapes, ramps) * (
            self.shapes != NONE
        )

    def to(self, year: int, years: Array, seasons: Floats) -> Floats:
        """(step, series): what brings steps of these `years` and shares of the year to `year`."""
        place = seasons * 12 - 0.5
        before, share = np.floor(place).astype(int), (place % 1)[:, None]
        after = (before + 1) % 12
        amplitudes = (1 - share) * self.amplitudes[before] + share * self.amplitudes[after]
        return amplitudes * (self.curves(np.array([year])) - self.curves(years))


def is_step(shape: int) -> bool:
    return shape > _N_RAMPS


def find_shapes(values: Floats, years: Array, shifted: Array) -> Array:
    """By series, of (year, month, series) values with NaN in gaps."""
    shapes = np.concatenate([np.arange(LINE, _N_RAMPS + 1), years[years > _N_RAMPS]])
    curves = Trend(shapes, np.zeros(0), years[0], years[-1]).curves(years)
    annual = np.where(shifted, values, abs(values)).mean(axis=1)
    usual = np.nansum(annual, axis=0) / np.maximum((~np.isnan(annual)).sum(axis=0), 1)
    # A year without flow has no log, and a nearly dry one must not decide alone.
    levels = np.where(shifted, annual, np.log(abs(annual) + 0.05 * abs(usual) + 1e-300))
    chosen = np.zeros(len(shifted), np.int64)
    for first in range(0, len(shifted), _NEIGHBOURHOOD):
        some = slice(first, first + _NEIGHBOURHOOD)
        best = _best_shapes(levels[:, some], curves, shapes > _N_RAMPS, shifted[some])
        chosen[some] = np.where(best < 0, NONE, shapes[best])
    return chosen


def _best_shapes(levels: Floats, curves: Floats, steps: Array, shifted: Array) -> Array:
    """The column of `curves` for each series, or -1. A change that neighbours share is surer."""
    t, misfit = np.transpose(
        [_evidence(x, curves, steps, s) for x, s in zip(levels.T, shifted, strict=True)], (1, 0, 2)
    )
    changes = np.diff(levels, axis=0)
    changes = np.nan_to_num(changes) / (np.sqrt(np.nansum(changes**2, axis=0)) + 1e-300)
    near = (changes.T @ changes > _NEIGHBOUR_CORRELATION) & (shifted == shifted[:, None])
    near = (near | np.eye(len(near), dtype=bool)) * 1.0
    near /= near.sum(axis=1, keepdims=True)
    regional_t, rows = near @ t, np.arange(len(t))
    alone, regional = misfit.argmin(axis=1), (near @ misfit).argmin(axis=1)
    best = np.where(misfit[rows, regional] < misfit[rows, alone] + _BETTER, regional, alone)
    needed = np.where(steps, _STEP_T, _RAMP_T)
    shown = (abs(t) > needed) | (
        (abs(regional_t) > needed) & (t * np.sign(regional_t) > needed / 2)
    )
    return np.where(shown[rows, best], best, -1)


def _evidence(levels: Floats, curves: Floats, steps: Array, shifted: bool) -> Floats:
    """(2, shape): each amplitude's t under the series' persistence, and its penalised misfit."""
    known = np.flatnonzero(~np.isnan(levels))
    n = len(known)
    if n < 2 * _FEWEST_YEARS or not np.ptp(levels[known]):
        return np.zeros((2, len(steps)))
    later = curves[known].sum(axis=0)
    allowed = ~steps | (np.minimum(later, n - later) >= _FEWEST_YEARS)
    x, y = curves[known] - later / n, levels[known] - levels[known].mean()
    squares = np.maximum((x * x).sum(axis=0), 1e-12)
    amplitudes = y @ x / squares
    residuals = np.maximum(y @ y - amplitudes**2 * squares, 1e-12 * y @ y)
    # The simpler shape is preferred: a line has no penalty, and a step the largest.
    misfit = (
        n * np.log(residuals / residuals[allowed].min())
        + _BETTER * steps
        + (np.arange(len(steps)) > 0)
    )
    misfit = np.where(allowed, misfit, 1e3)
    left = y - amplitudes[misfit.argmin()] * x[:, misfit.argmin()]
    lag_1 = (left[1:] * left[:-1])[np.diff(known) == 1].sum() / max(left @ left, 1e-300)
    lag_1 = np.clip(lag_1 + (2 + 4 * lag_1) / n, 0, 0.9)  # a fitted curve takes some of it away
    lags = np.arange(len(levels))
    memory = np.append(1, fractional_noise(_LEAST_HURST[bool(shifted)], len(lags) - 1).ravel())
    correlation = np.maximum(memory, lag_1**lags)[abs(known - known[:, None])]
    inflation = np.einsum("ys,ys->s", x, correlation @ x) / squares
    variance = residuals / np.maximum(n - correlation.sum() / n - inflation, 1)
    t = amplitudes * np.sqrt(squares / (variance * np.maximum(inflation, 1e-12)))
    return np.array([t * allowed, misfit])


def fit_change(values: Floats, years: Array, shifted: Array, shapes: Array) -> Trend:
    """The amplitudes of these `shapes`. Months differ only as far as the record shows they do."""
    curves = Trend(shapes, np.zeros(0), int(years[0]), int(years[-1]))
    return with_amplitudes(curves, values, years, shifted)


def with_amplitudes(change: Trend, values: Floats, years: Array, shifted: Array) -> Trend:
    """The same curves, fitted to (year, month, series) `values`."""
    change = change._replace(amplitudes=np.zeros(values.shape[1:]))
    curves = change.curves(years)
    for s in np.flatnonzero(change.shapes != NONE):
        its_values, fit = (
            (values[..., s], _shift) if shifted[s] else (abs(values[..., s]), _log_factor)
        )
        by_month, noise, weights = fit(
            np.nan_to_num(its_values), ~np.isnan(its_values), curves[:, s, None]
        )
        change.amplitudes[:, s] = _shrunk(by_month, noise, weights / max(weights.sum(), 1e-300))
    return change


def _shrunk(by_month: Floats, noise: Floats, weights: Floats) -> Floats:
    """Smooth the months' amplitudes, and draw them towards the year's as far as they are noise."""

    def smooth(months: Floats) -> Floats:
        return _smoothed(weights * months) / np.maximum(_smoothed(weights), 1e-300)

    level = weights @ by_month
    # Smoothing what the first pass left restores the height of a summer peak (Tukey's twicing).
    seasonal = smooth(by_month - level)
    seasonal += smooth(by_month - level - seasonal)
    noise_left = _NOISE_LEFT * weights @ noise
    signal = np.maximum(weights @ seasonal**2 - noise_left, 0)
    seasonal *= signal / (signal + noise_left + 1e-300)
    return level + seasonal - weights @ seasonal


def _smoothed(months: Floats) -> Floats:
    return (np.roll(months, 1) + 2 * months + np.roll(months, -1)) / 4


def _shift(values: Floats, known: Array, curve: Floats) -> tuple[Floats, Floats, Floats]:
    """By month: the least-squares amplitude, its variance, and the month's weight in the year."""
    count = np.maximum(known.sum(axis=0), 1)
    x, y = ((a - (a * known).sum(axis=0) / count) * known for a in (curve, values))
    squares = np.maximum((x * x).sum(axis=0), 1e-12)
    slope = (x * y).sum(axis=0) / squares
    return slope, ((y - slope * x) ** 2).sum(axis=0) / count / squares, 1.0 * (squares > 1e-12)


def _log_factor(values: Floats, known: Array, curve: Floats) -> tuple[Floats, Floats, Floats]:
    """Likewise for `exp(amplitude * curve)`, by Poisson's equations, which allow for zeros."""
    totals, slope = values.sum(axis=0), np.zeros(values.shape[1])
    for _ in range(12):
        expected = np.exp(slope * curve) * known
        shares = expected / np.maximum(expected.sum(axis=0), 1e-300)
        x = curve - (shares * curve).sum(axis=0)
        information = totals * (shares * x * x).sum(axis=0) + 1e-300
        slope = (slope + ((values * x).sum(axis=0) / information).clip(-1, 1)).clip(-4, 4)
    noise = (((values - totals * shares) * x / information) ** 2).sum(axis=0)
    return slope, noise, totals
