"""How series and years depend on one another: correlation and persistence.

Its constants were chosen on the 90 rivers.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtri

from xsynth.kernels.runtime import Array, Floats, inlined

# --------------------------------------------------------------------------------------------------
# Ranks, quantiles and scores; correlation matrices and their repair.

# A repaired matrix has no eigenvalue below this, so that it has a Cholesky factor.
_SMALLEST_EIGENVALUE = 1e-8


def ranks(values: Array, axis: int = 0) -> Floats:
    """Ranks from 1; tied values share their average rank."""
    values = np.moveaxis(values, axis, -1)
    order = np.argsort(values, axis=-1)
    ordered = np.take_along_axis(values, order, axis=-1)
    result = np.empty(values.shape)
    np.put_along_axis(result, order, ranks_of_sorted(ordered), axis=-1)
    return np.moveaxis(result, -1, axis)


def ranks_of_sorted(ordered: Array) -> Floats:
    """Average ranks of values that already ascend along the last axis."""
    starts = np.ones(ordered.shape, bool)
    starts[..., 1:] = ordered[..., 1:] != ordered[..., :-1]
    first = np.flatnonzero(starts)
    lengths = np.diff(first, append=starts.size)
    average = first % ordered.shape[-1] + (lengths + 1) / 2
    return np.repeat(average, lengths).reshape(ordered.shape)


def quantiles_of_sorted(ordered: Floats, probabilities: Floats) -> Floats:
    """As numpy.quantile, for values that already ascend along the last axis."""
    positions = probabilities * (ordered.shape[-1] - 1)
    left = np.minimum(positions.astype(int), ordered.shape[-1] - 2)
    return ordered[..., left] + (positions - left) * (ordered[..., left + 1] - ordered[..., left])


def normal_scores(values: Array) -> Floats:
    """Standard normal deviates of the Hazen plotting positions, along the first axis."""
    return ndtri((ranks(values) - 0.5) / len(values))


def standardise(values: Array, axis: int = 0) -> Array:
    """Zero mean and unit variance along `axis`; zeros where the values are constant."""
    centred = values - values.mean(axis, keepdims=True)
    spread = np.sqrt((centred**2).mean(axis, keepdims=True))
    varies = np.ptp(values, axis, keepdims=True) > 0
    return centred * np.divide(1, spread, out=np.zeros_like(spread), where=varies)


def correlation(values: Floats) -> Floats:
    """Correlations between columns. A constant column is uncorrelated with every other."""
    scores = standardise(values)
    matrix = scores.T @ scores / len(scores)
    np.fill_diagonal(matrix, 1)
    return matrix


def repair(matrix: Floats, method: str) -> Floats:
    """`matrix` if it is positive definite, and otherwise a correlation matrix near it that is."""
    if np.linalg.eigvalsh(matrix)[0] >= _SMALLEST_EIGENVALUE:
        return matrix
    repaired = _lift_eigenvalues(_nearest(matrix) if method == "nearest" else matrix)
    scale = np.sqrt(np.diag(repaired))
    return repaired / np.outer(scale, scale)


def _lift_eigenvalues(matrix: Floats) -> Floats:
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(eigenvalues, _SMALLEST_EIGENVALUE)) @ vectors.T


def _nearest(matrix: Floats) -> Floats:
    """Higham's (2002) alternating projections, with Dykstra's correction."""
    current, correction = matrix, np.zeros_like(matrix)
    for _ in range(100):
        residual = current - correction
        definite = _lift_eigenvalues(residual)
        correction = definite - residual
        current = definite.copy()
        np.fill_diagonal(current, 1)
        if np.abs(np.diag(definite) - 1).max() < 1e-6:
            break
    return current


@inlined(fastmath={"reassoc", "contract"})
def dot(a: Array, b: Array) -> np.float32:
    """In single precision, over the length of `a`. BLAS is slower for rows as short as these."""
    total = np.float32(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


# --------------------------------------------------------------------------------------------------
# The persistence of annual totals: as sampled, or corrected for the sample's bias.
# A sample is measured about its own mean, so it understates both the variance and the
# autocorrelation. The remedy here is to fit the climacogram, the variance of means over 1, 2, 3...
# years (Koutsoyiannis, 2003, doi:10.1623/hysj.48.1.3.43481), as a sample of this length shows it.

SKEW_SPANS = (2, 4, 8)  # the spans of the means whose skew is matched

# The climacogram is fitted by this many moving averages. More would follow the record's noise.
_N_MEMORIES = 7
_SHORT_SCALE_WEIGHTS = (100, 10)  # the record knows its variance and its lag 1 best
# Each period's spread is fixed, so more annual variance costs correlation within the year.
_MAX_VARIANCE_RATIO = 1.18


class Persistence(NamedTuple):
    autocorrelation: Floats  # (lag, series); NaN where gaps leave no pair of years
    variance_ratio: Floats  # (series,): the annual variance over the record's (n - 1) estimate


def sample_persistence(totals: Floats, years: Array, n_lags: int) -> Persistence:
    """`totals` is (year, series). No pair of years spans a gap."""
    places = _places(years, n_lags)
    sums, pairs = (_lag_sums(x, places, n_lags)[1:] for x in (standardise(totals), np.ones((1, 1))))
    # Equal to the usual estimator without gaps; with them, few pairs count for little.
    divisor = np.where(pairs > 0, pairs + np.arange(1, n_lags + 1)[:, None], np.nan)
    return Persistence(sums / divisor, np.ones(totals.shape[1]))


def unbiased_persistence(totals: Floats, years: Array, n_lags: int) -> Persistence:
    """The mix of short and long memories whose samples typically vary as the record does."""
    n, places = len(years), _places(years, n_lags)
    of_sample = sample_persistence(totals, years, n_lags)
    reach = int(np.isfinite(of_sample.autocorrelation[:, 0]).sum())
    if not reach:
        return of_sample
    scales, memories = np.arange(1, reach + 2), _memories(reach)
    to_climacogram = np.maximum(scales[:, None] - np.arange(reach + 1), 0) / scales[:, None] ** 2
    to_climacogram[:, 1:] *= 2
    observed = to_climacogram @ _lag_sums(standardise(totals), places, reach)
    expected = to_climacogram @ np.transpose([_expected_lag_sums(m, places) for m in memories])
    # Overlapping means have 1.5 times the degrees of freedom of disjoint ones.
    freedom = 1.5 * np.maximum(n / scales - 1, 1)
    expected *= _median_over_mean(freedom)[:, None]
    trust = 1 / scales
    trust[:2] *= _SHORT_SCALE_WEIGHTS

    of_sample.autocorrelation[:reach] = 0
    for s in np.flatnonzero(observed[0]):
        wanted = observed[:, s]
        weights = trust / np.maximum(wanted, expected[:, 0])
        mix = nnls(expected * weights[:, None], wanted * weights, maxiter=1000)[0]
        covariance = mix @ memories
        of_sample.autocorrelation[:reach, s] = covariance[1:] / covariance[0]
        of_sample.variance_ratio[s] = min(covariance[0] * (n - 1) / n, _MAX_VARIANCE_RATIO)
    return of_sample


def fractional_noise(hurst: float, n_lags: int) -> Floats:
    """(lag, 1): its autocorrelation from lag 1 (Mandelbrot and Van Ness, 1968)."""
    return np.diff(np.arange(n_lags + 2.0) ** (2 * hurst), 2)[:, None] / 2


def variance_of_means(autocorrelation: Floats, n_years: int) -> Floats:
    """(series,): of means over `n_years`, or as many as the lags reach, in annual variances."""
    span = min(n_years, len(autocorrelation) + 1)
    return (
        1 + 2 * (1 - np.arange(1, span) / span) @ np.nan_to_num(autocorrelation[: span - 1])
    ) / span


def multiyear_skews(totals: Floats, years: Array, n_lags: int) -> Floats:
    """(span, series): the skew of means over each of SKEW_SPANS; NaN beyond `n_lags`.

    It tells a river with long droughts from one with long runs of floods.
    """
    places = _places(years, max(SKEW_SPANS))
    spread = np.zeros((places[-1] + 1, totals.shape[1]))
    spread[places] = standardise(totals)
    skews = np.full((len(SKEW_SPANS), totals.shape[1]), np.nan)
    for row, span in enumerate(SKEW_SPANS):
        # Spans may overhang the ends, or a drought in the last years would hardly count.
        running = np.cumsum(np.pad(spread, ((span, span - 1), (0, 0))), axis=0)
        sums = running[span:] - running[:-span]
        squares, cubes = ((sums**power).sum(axis=0) / len(years) for power in (2, 3))
        np.divide(cubes, squares**1.5, out=skews[row], where=(squares > 0) & (span <= n_lags + 1))
    return skews


def _places(years: Array, n_lags: int) -> Array:
    """Positions for the years, with each gap too wide for any lag to span."""
    return np.append(0, np.cumsum(np.where(np.diff(years) > 1, n_lags + 1, 1)))


def _lag_sums(values: Floats, places: Array, n_lags: int) -> Floats:
    """(lag, series): sums of products of values that many years apart, from lag 0."""
    spread = np.zeros((places[-1] + 1, values.shape[1]))
    spread[places] = values
    n = len(spread)
    return np.array([(spread[: n - lag] * spread[lag:]).sum(axis=0) for lag in range(n_lags + 1)])


def _memories(reach: int) -> Floats:
    """(memory, lag): autocorrelations of moving averages, from white noise up, and of alternation.

    Any mix of them with no negative weight is the autocorrelation of a real process.
    """
    lags = np.arange(reach + 1)
    lengths = np.unique(np.geomspace(1, reach + 1, _N_MEMORIES).round())
    return np.vstack([np.maximum(1 - lags / lengths[:, None], 0), (lags == 0) - (lags == 1) / 2])


def _expected_lag_sums(autocorrelation: Floats, places: Array) -> Floats:
    """What `_lag_sums` gives on average, once each sample's own mean has been taken out."""
    reach = len(autocorrelation) - 1
    present = np.bincount(places).astype(np.float64)
    both_ways = np.append(autocorrelation[:0:-1], autocorrelation)
    with_mean = np.convolve(present, both_ways)[reach:-reach] / len(places)
    of_mean, n = with_mean[places].mean(), len(present)
    return np.array(
        [
            (present[: n - lag] * present[lag:])
            @ (autocorrelation[lag] - with_mean[: n - lag] - with_mean[lag:] + of_mean)
            for lag in range(reach + 1)
        ]
    )


def _median_over_mean(degrees_of_freedom: Floats) -> Floats:
    """That ratio for a chi-square (Wilson and Hilferty), to make the record a median sample."""
    return (1 - 2 / (9 * degrees_of_freedom)) ** 3
