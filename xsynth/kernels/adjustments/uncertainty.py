"""Give each realization its own mean, spread and persistence (Stedinger and Taylor, 1982).

The work is on normal scores. A realization weights the record's years with random normal numbers,
a wild bootstrap (Wu, 1986), so its statistics stray together, across periods and sites, as those
of another record as long would.

Its constants were chosen on the 90 rivers, with half of dry_rivers.nc for the shared tail.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

from xsynth.kernels import streams
from xsynth.kernels.dependence import standardise, unbiased_persistence
from xsynth.kernels.distributions.change_factors import Summary
from xsynth.kernels.distributions.marginals import TABLE_DEVIATES, TABLE_MASSES
from xsynth.kernels.distributions.quantiles import Quantiles
from xsynth.kernels.runtime import Array, Floats, compiled, inlined

_MEMORIES = np.array([0.5, 3.0])  # in years: the running means whose weight is uncertain
# A few decades can hide low-frequency variability, so a record is taken to have at least this Hurst
# exponent. A higher one widens the spread too far for a river that has no memory.
_LEAST_HURST = 0.64
_MEAN, _LOW_SPREAD, _HIGH_SPREAD, _PERSISTENCE = range(4)

# The threshold is at this normal score, passed in one year of six. A lower one leaves fewer rare
# floods out of season, and takes each month further from the record's mean.
_THRESHOLD = 1.0
# The power is the first of these over the series' coefficient of variation, but within the other
# two. A lower power makes the tail heavier, which covers more of a desert river's floods, and
# overstates the wettest month of a humid one.
_POWER_BY_VARIATION, _LEAST_POWER, _MOST_POWER = 0.75, 0.4, 0.85
# The standard deviation of the Gaussian that smooths the mean excess, in months. More spreads rare
# floods further from the record's season, and lowers the usual year's flood.
_SMOOTHING = 1.0


class ParameterUncertainty(NamedTuple):
    """What a unit weight on each of the record's years does to a realization's statistics."""

    mean: Floats  # (year, period, series), in scores
    log_spreads: Floats  # (side, year, period, series): below the median, and above it
    log_gain: Floats  # (year, memory, series): of variability slower than each memory
    covariance: Floats  # (series, 1 + memory, 1 + memory): of the scores and their running means
    rates: Floats  # (memory,): the weight of the latest step in each running mean
    wander: float  # the largest variance of a realization's own mean, in annual variances

    @classmethod
    def of(cls, scores: Floats, years: Array, effective_years: Floats) -> "ParameterUncertainty":
        """From the record's (year, period, series) scores, and each series' effective length."""
        from scipy.signal import lfilter  # it is slow to import

        n_years, n_periods, n_series = scores.shape
        scores = standardise(scores)
        inflation = _inflation(scores.mean(axis=1), years, effective_years)

        def error_of_mean(terms: Floats) -> Floats:
            persistent = terms + (np.sqrt(inflation) - 1) * terms.mean(axis=-2, keepdims=True)
            return np.ascontiguousarray(persistent / np.sqrt(n_years * effective_years))

        # The log of a standard deviation from n values has a variance of 1 / (2 n). Each side of
        # the median has only half of the values.
        sides = np.array([standardise(np.maximum(sign * scores, 0) ** 2) for sign in (-1, 1)])

        rates = -np.expm1(-1 / (_MEMORIES * n_periods))
        steps = scores.reshape(-1, n_series)
        running = np.array([steps, *(lfilter([rate], [1, rate - 1], steps, 0) for rate in rates)])
        covariance = np.einsum("its,jts->sij", running, running) / len(steps)
        power = (running[1:] ** 2).reshape(len(rates), *scores.shape).mean(axis=2).swapaxes(0, 1)
        log_gain = standardise(power) * np.sqrt(_MEMORIES[:, None] / (n_years * effective_years))
        return cls(
            error_of_mean(scores),
            error_of_mean(sides),
            np.ascontiguousarray(log_gain),
            np.ascontiguousarray(covariance),
            rates,
            float((inflation / effective_years).max()),
        )

    def below(self, scores: Floats) -> Floats:
        """The share of all realizations' scores that lie below (period, series, k) `scores`."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(7)
        of_mean = (self.mean**2).sum(axis=0)[..., None]
        of_low, of_high = (self.log_spreads**2).sum(axis=1)[..., None]
        of_spread = np.where(scores < 0, of_low, of_high)
        stds = (np.sqrt(np.exp(2 * x * np.sqrt(of_spread)) + of_mean) for x in nodes)
        shares = [w * ndtr(scores / std) for w, std in zip(weights, stds, strict=True)]
        return np.sum(shares, axis=0) / weights.sum()

    def masses(self) -> Floats:
        """(period, series, node): the share of all realizations' scores at each of the nodes."""
        between = self.below((TABLE_DEVIATES[1:] + TABLE_DEVIATES[:-1]) / 2)
        return np.diff(between, prepend=0, append=1)

    def keeping_the_mean(self, quantiles: Quantiles) -> Quantiles:
        """Wider scores would raise the mean of a skewed distribution; these quantiles undo that."""
        values = quantiles.at_nodes()
        wanted, got = values @ TABLE_MASSES, (values * self.masses()).sum(axis=-1)
        scaled = (values.min(axis=-1) >= 0) & (got > 0)
        factor = np.divide(wanted, got, out=np.ones(got.shape), where=scaled)
        offset = np.where(scaled, 0, wanted - got)
        return quantiles._replace(table=quantiles.table * factor[..., None] + offset[..., None])

    def distributions(self, quantiles: Quantiles) -> Summary:
        """Of all realizations' values together."""
        values, masses = quantiles.at_nodes(), self.masses()
        return Summary(values, masses * (values != 0), (masses * (values == 0)).sum(axis=-1))

    def perturb(self, scores: Floats, key: Array, first: int) -> None:
        """Change the (realization, step, series) scores of whole years in place."""
        _perturb(self, key, first, scores)


def effective_record_length(n_years: int, filled_share: Floats, explained: Floats) -> Floats:
    """How many observed years would fix a mean as well (Matalas and Jacobs, 1964)."""
    return n_years * (1 - filled_share) / (1 - filled_share * np.nan_to_num(explained))


def _inflation(annual: Floats, years: Array, effective_years: Floats) -> Floats:
    """(series,): how many times the variance of a mean exceeds that of independent years."""
    lags = np.arange(1, min(len(years) // 4, 25) + 1)
    persistence = unbiased_persistence(annual, years, len(lags))
    estimate = 1 + 2 * (1 - lags / len(years)) @ np.nan_to_num(persistence.autocorrelation)
    return np.maximum(
        estimate * persistence.variance_ratio, effective_years ** (2 * _LEAST_HURST - 1)
    )


@inlined()
def _draw(patterns: Floats, stream: tuple[np.uint64, np.uint64], statistic: int) -> Floats:
    n_years, n_rows, n_series = patterns.shape
    drawn = np.zeros((n_rows, n_series))
    for year in range(n_years):
        weight = streams.normal(stream, 4 * year + statistic)
        for i in range(n_rows):
            for s in range(n_series):
                drawn[i, s] += weight * patterns[year, i, s]
    return drawn


@compiled
def _perturb(uncertainty: ParameterUncertainty, key: Array, first: int, scores: Floats) -> None:
    n_periods, n_memories = uncertainty.mean.shape[1], len(uncertainty.rates)
    weights, running = np.empty(1 + n_memories), np.empty(n_memories)
    for r in range(len(scores)):
        stream = streams.open_stream(key, first + r)
        mean = _draw(uncertainty.mean, stream, _MEAN)
        low = np.exp(_draw(uncertainty.log_spreads[0], stream, _LOW_SPREAD))
        high = np.exp(_draw(uncertainty.log_spreads[1], stream, _HIGH_SPREAD))
        log_gain = _draw(uncertainty.log_gain, stream, _PERSISTENCE)
        for s in range(scores.shape[2]):
            weights[0] = gain = 1.0
            for m in range(n_memories):
                weights[1 + m] = gain * math.expm1(log_gain[m, s])
                gain += weights[1 + m]
            variance = 0.0
            for i in range(len(weights)):
                for j in range(len(weights)):
                    variance += weights[i] * weights[j] * uncertainty.covariance[s, i, j]
            if variance == 0:
                continue
            kept = math.sqrt(uncertainty.covariance[s, 0, 0] / variance)
            running[:] = 0
            for t in range(scores.shape[1]):
                score = mixed = scores[r, t, s]
                for m in range(n_memories):
                    running[m] += uncertainty.rates[m] * (score - running[m])
                    mixed += weights[1 + m] * running[m]
                p = t % n_periods
                spread = low[p, s] if mixed < 0 else high[p, s]
                scores[r, t, s] = mean[p, s] + spread * kept * mixed


def with_shared_tail(quantiles: Quantiles, supply: Array, rain: Array) -> Quantiles:
    """One tail for each `supply` series that is never negative. Zeros and each series' mean stay.

    A month's own tail rests on a few floods, so the month of the record's greatest would get all
    the rare ones. Here a power of the values passes each period's threshold by an exponential
    amount, as in peaks over a threshold, and the mean of that amount is smoothed over the seasons.
    """
    values, start = quantiles.at_nodes(), np.searchsorted(TABLE_DEVIATES, _THRESHOLD)
    shared = supply & (values.min(axis=(0, 2)) >= 0) & (values.max(axis=(0, 2)) > 0)
    means = values[:, shared] @ TABLE_MASSES  # (period, series)
    spreads = np.sqrt((values[:, shared] - means[..., None]) ** 2 @ TABLE_MASSES)
    variation = spreads.sum(axis=0) / means.sum(axis=0)
    power = (_POWER_BY_VARIATION / variation.clip(1e-9)).clip(_LEAST_POWER, _MOST_POWER)[:, None]
    power[rain[shared]] = 1  # A month's rain is the sum of many storms, and has a lighter tail.
    above = values[:, shared, start:] ** power  # (period, series, node)
    threshold, masses = above[..., :1], TABLE_MASSES[start:] / TABLE_MASSES[start:].sum()
    mean_excess = (above - threshold) @ masses
    width = _SMOOTHING * len(values) / 12
    scale = gaussian_filter1d(mean_excess, width, axis=0, mode="wrap")[..., None]
    chances = ndtr(-TABLE_DEVIATES[start:])
    table = quantiles.table.copy()
    table[:, shared, start:] = (threshold + scale * np.log(chances[0] / chances)) ** (1 / power)
    table = np.maximum.accumulate(table, axis=-1)
    with_tail = quantiles._replace(table=table).at_nodes()
    new_means = with_tail[:, shared] @ TABLE_MASSES
    table[:, shared] *= (means.sum(axis=0) / new_means.sum(axis=0))[:, None]
    return quantiles._replace(table=table)
