"""Fill the gaps of a (year, period, series) record from the other series and from its own past.

Each series in turn is regressed on its neighbours, in scores. The residual is a seasonal
autoregression, and is drawn between the observed values on either side, so that variance and
persistence are kept. The neighbours' own gaps hold earlier draws, so a few sweeps settle a record
in which no series is complete: chained equations (van Buuren and Groothuis-Oudshoorn, 2011).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.special import ndtr, ndtri

from xsynth.kernels.dependence import ranks, standardise
from xsynth.kernels.distributions.marginals import CEILING, TABLE_DEVIATES, coarsen, fit_marginals
from xsynth.kernels.distributions.quantiles import REACH, Quantiles
from xsynth.kernels.runtime import Array, Floats

_DRAWS = (20,) * 7 + (200,)  # to choose among, in each sweep over the series
# A series is regressed on at most this many others. More explain more, and fit more noise.
_NEIGHBOURS = 6
# A positive series takes whichever of these powers makes it most nearly normal; 0 is the logarithm.
_POWERS = np.array([0.0, 0.125, 0.25, 0.375, 0.5, 0.75, 1.0])
# These ridge penalties count as so many observations. Larger ones trust the record's slopes less.
_RIDGE, _LAG_RIDGE, _SEASONAL_RIDGE = 1.0, 10.0, 30.0
_NORMAL_OVER_RANK = 1.04  # how much more normal scores correlate than a short sample's ranks
_MAX_MEMORY = 0.99  # keeps a long gap from wandering off
# Each period's mean and spread weigh this much, against the moments of the whole record.
_PERIOD_WEIGHT = 3.0
# A period's residual spread is shrunk towards its season's, which counts as this many years.
_SPREAD_PRIOR = 8.0


class Filled(NamedTuple):
    values: Floats
    explained: Floats  # (series,): the share of its scores' variance that neighbours explain


def fill(record: Floats, threshold: Floats) -> Filled:
    """`record` is free of units and has consecutive years, with NaN in its gaps."""
    n_years, n_periods, n_series = record.shape
    periods = np.tile(np.arange(n_periods), n_years)
    values = record.reshape(-1, n_series)
    # Seeded by the record's ranks: repeatable in any units, yet no two rivers share their luck.
    rng = np.random.default_rng(np.argsort(values[:, 0], kind="stable")[:32])
    quantiles, known = _scales(record, threshold), ~np.isnan(values)
    scores = np.nan_to_num(quantiles.scores(values, periods))
    neighbours = _neighbours(scores, known, n_periods)
    settled, explained = np.array(known.all(axis=0)), np.full(n_series, np.nan)
    gappy = [s for s in np.argsort(-known.sum(axis=0), kind="stable") if not settled[s]]
    for count in _DRAWS:
        for s in gappy:
            # At first, only series that have been filled can stand as neighbours.
            others = scores[:, [other for other in neighbours[s] if settled[other]]]
            zero_span = np.where(values[:, s, None] == 0, quantiles.zero_span[periods, s], np.nan)
            series = _Series(scores[:, s], known[:, s], zero_span, n_periods)
            scores[:, s], explained[s] = _redraw(series, others, count, rng)
            settled[s] = True
    drawn = coarsen(quantiles.values(scores, periods))
    return Filled(np.where(known, values, drawn).reshape(record.shape), explained)


def _scales(record: Floats, threshold: Floats) -> Quantiles:
    """Each series' own distributions, or a power law if it is never zero or negative.

    A power keeps the size of a flood, which ranks lose, and so carries it to the next gauge.
    """
    low = np.nanmin(record, axis=(0, 1))
    marginals = fit_marginals(record, low >= 0, threshold)
    tables = marginals.tabulated()
    for s in np.flatnonzero((low > 0) & (marginals.nonzero_std > 0).all(axis=0)):
        tables[:, s] = np.maximum(_power_table(record[..., s]), np.exp(marginals.bounds[:, s, :1]))
    return Quantiles.of(tables, marginals.zero_probability)


def _power_table(values: Floats) -> Floats:
    """(period, node): the quantiles of the likeliest Box-Cox normal distributions."""
    logs = np.log(values)
    centre = np.nanmean(logs, axis=0)
    powers = np.maximum(_POWERS, 1e-6)[:, None, None]
    transformed = np.expm1(powers * (logs - centre)) / powers
    mean, std = np.nanmean(transformed, axis=1), np.nanstd(transformed, axis=1, ddof=1)
    best = np.log(std).sum(axis=1).argmin()
    power, at_nodes = powers[best], mean[best, :, None] + std[best, :, None] * TABLE_DEVIATES
    relative = np.log1p(np.maximum(power * at_nodes, 1e-12 - 1)) / power
    return np.exp(np.minimum(centre[:, None] + relative, np.log(CEILING)))


def _neighbours(scores: Floats, known: Array, n_periods: int) -> list[Array]:
    """For each series, the others whose correlation with it is beyond chance, strongest first."""
    seen = known.astype(np.float64)
    shared, squares = seen.T @ seen, (scores**2).T @ seen
    strength = np.abs(scores.T @ scores) / np.sqrt(np.maximum(squares * squares.T, 1e-12))
    # Values within a season or so of one another are hardly independent.
    independent = shared * 5 / n_periods
    strength[(strength**2 * independent < 6) | (shared < 2 * n_periods)] = 0
    np.fill_diagonal(strength, 0)
    order = np.argsort(-strength.round(9), axis=1, kind="stable")[:, :_NEIGHBOURS]
    return [best[strength[s, best] > 0] for s, best in enumerate(order)]


class _Series(NamedTuple):
    scores: Floats  # (step,), with the latest draws in its gaps
    known: Array
    zero_span: Floats  # (step, 2): NaN unless a zero was observed
    n_periods: int

    def by_period(self, values: Floats) -> Floats:
        """(period, ...): the mean of (step, ...) values over the steps that were observed."""
        weights = self.known.reshape(-1, self.n_periods)
        cube = values.reshape(*weights.shape, *values.shape[1:])
        return np.einsum("yp,yp...->p...", weights / weights.sum(axis=0), cube)

    def each_step(self, by_period: Floats) -> Floats:
        return by_period[np.arange(len(self.scores)) % self.n_periods]

    def waves(self, count: int) -> Floats:
        """(step, 2 * count): the first harmonics of the year."""
        angles = np.outer(np.arange(len(self.scores)), 1 + np.arange(count)) * 2 * np.pi
        return np.hstack([np.cos(angles / self.n_periods), np.sin(angles / self.n_periods)])


def _redraw(
    series: _Series, others: Floats, count: int, rng: np.random.Generator
) -> tuple[Floats, float]:
    """The series' scores with its gaps drawn afresh, and the share of them that is explained."""
    predicted, spread, explained = _regress(series, others)
    residuals = (series.scores - predicted) / spread
    operator = _whitening(series, residuals)
    # A zero only bounds its score, so that is drawn too, given the steps around it.
    dry = np.flatnonzero(series.zero_span[:, 0] < series.zero_span[:, 1])
    precision = (operator.T @ operator).tocsr()
    for steps in (dry[dry % 2 == parity] for parity in (0, 1)):
        std = precision.diagonal()[steps] ** -0.5
        mean = residuals[steps] - (precision @ residuals)[steps] * std**2
        limits = (series.zero_span[steps].T - predicted[steps]) / spread[steps]
        low, high = ndtr((limits - mean) / std)
        drawn = mean + std * ndtri(low + (high - low) * rng.random(len(steps))).clip(-8, 8)
        residuals[steps] = drawn.clip(*limits)
    noise = rng.standard_normal((len(residuals), count))
    bridged = _bridge(series.known, operator, residuals, noise)
    draws = predicted[:, None] + spread[:, None] * bridged
    return _most_typical(draws, series.n_periods).clip(-REACH, REACH), explained


def _ridge(design: Floats, target: Floats, penalties: Floats) -> tuple[Floats, float]:
    """The slopes, and how many degrees of freedom they use."""
    gram = design.T @ design
    inverse = np.linalg.inv(gram + np.diag(penalties))
    return inverse @ (design.T @ target), float((inverse * gram).sum())


def _regress(series: _Series, others: Floats) -> tuple[Floats, Floats, float]:
    """By step, the prediction from the neighbours now, before and after, and its error."""
    centred = others - series.each_step(series.by_period(others))
    now = centred / series.each_step(np.sqrt(series.by_period(centred**2) + 1e-3))
    padded = np.pad(now, ((1, 1), (0, 0)))
    seasonal = (now[..., None] * series.waves(1)[:, None]).reshape(len(now), -1)
    design = np.hstack([now, padded[:-2], padded[2:], seasonal])
    design -= series.each_step(series.by_period(design))
    penalties = np.repeat([_RIDGE, _LAG_RIDGE, _LAG_RIDGE, *[_SEASONAL_RIDGE] * 2], now.shape[1])
    level = series.each_step(series.by_period(series.scores))
    anomalies, known = series.scores - level, series.known
    slopes, used = _ridge(design[known], anomalies[known], penalties * series.n_periods / 12)

    errors = series.by_period((anomalies - design @ slopes) ** 2)
    total = series.by_period(anomalies**2).mean()
    explained = 1 - errors.mean() / max(total, 1e-12) / max(1 - used / known.sum(), 0.1)
    reach = max(1, series.n_periods // 12)
    season = np.mean([np.roll(errors, shift) for shift in range(-reach, reach + 1)], axis=0)
    count = known.sum() / series.n_periods
    variance = (count * errors + _SPREAD_PRIOR * season) / (count - 1 + _SPREAD_PRIOR)
    spread = series.each_step(np.sqrt(variance + 1e-8))
    return level + design @ slopes, spread, float(np.clip(explained, 0, 1)) if total else 0.0


def _whitening(series: _Series, residuals: Floats) -> sparse.csr_array:
    """The matrix that turns residuals into independent standard normal numbers.

    Each is regressed on the one before, by season, and on the means of the last quarter and year.
    """
    n, n_periods = len(residuals), series.n_periods
    spans = np.array([1, n_periods // 4, n_periods])[:, None]
    weights = (np.arange(n_periods) < spans) / spans  # (summary, lag - 1)
    waves = series.waves(3)

    def predictors(values: Floats) -> Floats:
        past = np.column_stack([np.convolve(values, np.append(0, w))[:n] for w in weights])
        return np.hstack([past, past[:, :1] * waves])

    # By rank, since a few floods would hide how steadily a river recedes.
    ranked = standardise(ranks(residuals.reshape(-1, n_periods))).ravel()
    ranked -= series.each_step(series.by_period(ranked))
    ranked /= series.each_step(np.sqrt(series.by_period(ranked**2) + 1e-9))
    design, rows = predictors(ranked), series.known & np.append(False, series.known[:-1])
    penalties = np.repeat([_RIDGE, _SEASONAL_RIDGE], [len(spans), waves.shape[1]])
    slopes = _NORMAL_OVER_RANK * _ridge(design[rows], ranked[rows], penalties)[0]
    memory = slopes[: len(spans)] @ weights
    slopes *= min(1, _MAX_MEMORY / max(memory.sum(), 1e-9))

    by_lag = np.tile(slopes[: len(spans)] @ weights, (n, 1))
    by_lag[:, 0] += waves @ slopes[len(spans) :]
    # The new noise is whatever the past leaves of a unit variance.
    noise = 1 - series.by_period((design @ slopes) ** 2)
    scale = 1 / series.each_step(np.sqrt(np.maximum(noise, 1 - _MAX_MEMORY**2)))
    scale[0] = 1
    bands = [scale, *(-(scale * by_lag[:, lag - 1])[lag:] for lag in range(1, n_periods + 1))]
    return sparse.diags_array(bands, offsets=-np.arange(n_periods + 1), format="csr")


def _bridge(known: Array, operator: sparse.csr_array, residuals: Floats, noise: Floats) -> Floats:
    """(step, draw) residuals, with the gaps drawn given the rest: least squares against `noise`."""
    gaps = operator[:, ~known]
    precision = gaps.T @ gaps
    reach = int(np.ptp(np.array(precision.nonzero()), axis=0).max())
    bands = np.array([np.pad(precision.diagonal(k), (0, k)) for k in range(reach + 1)])
    target = gaps.T @ (noise - (operator @ (residuals * known))[:, None])
    draws = np.repeat(residuals[:, None], noise.shape[1], axis=1)
    draws[~known] = cho_solve_banded((cholesky_banded(bands, lower=True), True), target)
    return draws


def _most_typical(draws: Floats, n_periods: int) -> Floats:
    """The most typical of (step, draw) scores, lest a fit learn from a chance drought."""
    by_year = draws.reshape(-1, n_periods, draws.shape[1])
    annual = by_year.mean(axis=1)
    overall = [draws, draws**2, draws[1:] * draws[:-1], annual**2, annual[1:] * annual[:-1]]
    distances = sum(standardise(products.mean(axis=0)) ** 2 for products in overall)
    for products in (by_year, by_year**2):
        distances += _PERIOD_WEIGHT * (standardise(products.mean(axis=0), -1) ** 2).mean(axis=0)
    return draws[:, np.argmin(distances)]
