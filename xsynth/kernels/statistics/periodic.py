"""Statistics of monthly or weekly values.

Windows are (window, series, period, year), with NaN in any gaps. A gap counts in no statistic,
ends a spell, and refills a reservoir.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtr

from xsynth.kernels.dependence import quantiles_of_sorted, ranks, ranks_of_sorted
from xsynth.kernels.runtime import Array, Floats, compiled
from xsynth.kernels.statistics.extremes import runs, shortfalls
from xsynth.kernels.supply.reservoir import Steps, sequent_peak

EXCEEDANCES = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99])
QUANTILES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
ANNUAL_LAGS = 5
_MIN_HURST_YEARS = 8
_MIN_PAIRS = 3


class Reference(NamedTuple):
    """What every window is measured against. It all comes from the record."""

    ordered: Floats  # (series, period, year), ascending
    volume_weights: Floats  # (series, period): a value times this is its part of the annual value
    period_shares: Floats  # (period,): of a year
    annual_mean: Floats  # (series,)
    dry_level: Floats  # (series, period)
    drought_level: Floats  # (series, period)
    yields: Floats
    paired: Array  # the series whose cross-correlations are taken


def make_reference(
    record: Floats,
    summed: Array,
    period_shares: Floats,
    drought_quantile: float,
    yields: Floats,
    paired: Array,
) -> Reference:
    weights = np.where(summed[:, None], 1, period_shares)
    intermittent = ((record == 0).any(axis=(1, 2)) & ~(record < 0).any(axis=(1, 2)))[:, None]
    return Reference(
        np.sort(record),
        weights,
        period_shares,
        (np.nanmean(record, axis=-1) * weights).sum(axis=-1),
        np.where(intermittent, 0, quantiles(record, np.array([0.5]))[..., 0]),
        quantiles(record, np.array([drought_quantile]))[..., 0],
        yields,
        paired,
    )


def n_lags(n_periods: int) -> int:
    return min(n_periods, 26)


def periodic_statistics(windows: Floats, joined: Array, reference: Reference) -> dict[str, Floats]:
    """`joined` says of each year but the last whether the next one follows it without a gap."""
    order = np.argsort(windows)
    ordered = np.take_along_axis(windows, order, axis=-1)
    ranked = np.empty(windows.shape)
    np.put_along_axis(ranked, order, ranks_of_sorted(ordered), axis=-1)
    known = ~np.isnan(windows)
    ranked[~known] = np.nan
    scores, mean, std = _scores_of(windows)
    count, half = _sample_size(windows), windows.shape[-2] // 2
    varies = np.where(std > 0, 1, np.nan)
    statistics = {
        "mean": mean,
        "std": std * np.sqrt(count / (count - 1)),
        "skew": _dot(scores * scores, scores) / count * varies,
        "zero_share": (windows == 0).sum(axis=-1) / count,
        "minimum": ordered[..., 0],
        "maximum": np.fmax.reduce(ordered, axis=-1),
        "rank_sum": _rank_sum(ordered, reference.ordered),
        "levene": _levene(ordered, reference.ordered),
    }
    december, january = windows[..., -1, :-1][..., joined], windows[..., 0, 1:][..., joined]
    in_time = _in_time_order(_with_holes(known[:, reference.paired], joined, 1, True))
    for suffix, anomalies, lag1 in (
        ("", scores, _pearson),
        ("_rank", _scores_of(ranked)[0], _spearman),
    ):
        if known.all():  # the scores are at hand, which saves a sort
            within = _dot(anomalies[..., :-1, :], anomalies[..., 1:, :]) / windows.shape[-1]
            within *= varies[..., :-1] * varies[..., 1:]
        else:
            within = lag1(windows[..., :-1, :], windows[..., 1:, :])
        statistics["lag1" + suffix] = np.concatenate(
            [within, lag1(december, january)[..., None]], -1
        )
        flat = _in_time_order(_with_holes(anomalies, joined, 1))
        statistics["autocorrelation" + suffix] = autocorrelation(flat, n_lags(windows.shape[-2]))
        for lag, name in enumerate(("cross_correlation", "cross_correlation_lag1")):
            statistics[name + suffix] = _cross_correlation(flat[:, reference.paired], in_time, lag)
    statistics["new_year"], statistics["mid_year"] = (
        statistics["lag1_rank"][..., p] for p in (-1, half - 1)
    )
    return (
        statistics | _annual(windows, joined, reference) | _sequential(windows, joined, reference)
    )


def _scores_of(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Standardised values along the last axis (0 in gaps), their mean, and their spread."""
    mean, count = values.mean(axis=-1), np.array(float(values.shape[-1]))
    scores = values - mean[..., None]
    if np.isnan(mean).any():
        count = _sample_size(values)
        mean = np.nansum(values, axis=-1) / count
        scores = np.nan_to_num(values - mean[..., None])
    std = np.sqrt(_dot(scores, scores) / count)
    std[std <= 1e-12 * np.abs(mean)] = 0
    scores *= np.divide(1, std, out=np.zeros_like(std), where=std > 0)[..., None]
    return scores, mean, std


def _pearson(a: Floats, b: Floats) -> Floats:
    if a.shape[-1] < 2:
        return np.full(a.shape[:-1], np.nan)
    a, b = a + 0 * b, b + 0 * a  # each takes the other's gaps
    count = _sample_size(a)
    (a, _, a_std), (b, _, b_std) = _scores_of(a), _scores_of(b)
    return np.where((a_std > 0) & (b_std > 0), _dot(a, b) / count, np.nan)


def _spearman(a: Floats, b: Floats) -> Floats:
    gaps = 0 * (a + b)
    return _pearson(ranks(a + gaps, -1) + gaps, ranks(b + gaps, -1))


def autocorrelation(anomalies: Floats, lags: int) -> Floats:
    total = _dot(anomalies, anomalies)
    sums = [_dot(anomalies[..., :-lag], anomalies[..., lag:]) for lag in range(1, lags + 1)]
    return np.stack(sums, axis=-1) / np.where(total > 0, total, np.nan)[..., None]


def quantiles(values: Floats, probabilities: Floats) -> Floats:
    """As numpy.quantile along the last axis, which is slower than a full sort."""
    return _quantiles_of_known(np.sort(values), probabilities)


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("...i,...i->...", a, b)


def _in_time_order(windows: Array) -> Array:
    return windows.swapaxes(-1, -2).reshape(*windows.shape[:-2], -1)


def _with_holes(values: Array, joined: Array, width: int, filler: float = 0) -> Array:
    """Years of zeros wherever years are left out, so that no product of two values spans them."""
    holes = np.repeat(np.flatnonzero(~joined) + 1, width)
    return np.insert(values, holes, filler, axis=-1) if len(holes) else values


def _cross_correlation(anomalies: Floats, known: Array, lag: int) -> Floats:
    """[window, a, b] correlates series a with series b `lag` steps later, where both are known."""
    if known.all():
        squares = _dot(anomalies, anomalies)[..., None]
    else:
        seen = known.astype(np.float64).swapaxes(-1, -2)
        squares = anomalies**2 @ seen * (known @ seen >= _MIN_PAIRS)
    norms = np.sqrt(np.where(squares > 0, squares, np.nan))
    products = anomalies[..., : anomalies.shape[-1] - lag] @ anomalies[..., lag:].swapaxes(-1, -2)
    return products / (norms * norms.swapaxes(-1, -2))


def _annual(windows: Floats, joined: Array, reference: Reference) -> dict[str, Floats]:
    annual = np.einsum("wspy,sp->wsy", windows, reference.volume_weights)
    scores, mean, std = _scores_of(annual)
    known, paired = ~np.isnan(annual), reference.paired
    count = _sample_size(annual)
    persistence = autocorrelation(_with_holes(scores, joined, ANNUAL_LAGS), ANNUAL_LAGS)
    persistence[np.arange(ANNUAL_LAGS) >= count[..., None] - 2] = np.nan
    unbroken = max(np.split(annual, np.flatnonzero(~joined) + 1, axis=-1), key=np.size)
    return {
        "annual_mean": mean,
        "annual_std": std * np.sqrt(count / (count - 1)),
        "annual_autocorrelation": persistence,
        "annual_cross_correlation": _cross_correlation(scores[:, paired], known[:, paired], 0),
        "hurst": _hurst(unbroken),
        "annual_minima": quantiles(windows.min(axis=-2), QUANTILES),
        "annual_maxima": quantiles(windows.max(axis=-2), QUANTILES),
    }


def _hurst(annual: Floats) -> Floats:
    """Hurst's K: the log of the rescaled range over the log of half the length."""
    count = _sample_size(annual)
    rescaled_range = np.ptp(np.cumsum(_scores_of(annual)[0], axis=-1), axis=-1)
    half_length = np.where(count >= _MIN_HURST_YEARS, count / 2, np.nan)
    return np.log(np.where(rescaled_range, rescaled_range, np.nan)) / np.log(half_length)


def _sequential(windows: Floats, joined: Array, reference: Reference) -> dict[str, Floats]:
    n_periods, n_years = windows.shape[-2:]
    restarts = np.zeros(n_years * n_periods, bool)
    restarts[n_periods::n_periods] = ~joined
    flat = _in_time_order(windows)
    # Volumes are in years of the record's mean, so that a creek and a river compare.
    positive = reference.annual_mean > 0
    to_years = reference.volume_weights / np.where(positive, reference.annual_mean, 1)[:, None]
    defined = np.where(positive, 1, np.nan)[:, None]
    to_years, dry_level, drought_level = (
        np.tile(by_period, n_years)
        for by_period in (to_years, reference.dry_level, reference.drought_level)
    )
    shortfall = shortfalls(flat, drought_level, to_years)
    droughts = runs(shortfall > 0, shortfall, restarts)
    statistics = {
        "duration_curve": quantiles(flat, 1 - EXCEEDANCES),
        "dry_spell": runs(flat <= dry_level, flat, restarts)[..., 0, :],
        "wet_spell": runs(flat > dry_level, flat, restarts)[..., 0, :],
        "drought_duration": droughts[..., 0, :],
        "drought_deficit": droughts[..., 1, :] * defined,
        "storage": _storage(flat * to_years, reference, restarts) * defined,
    }
    absent = np.isnan(statistics["duration_curve"][..., :1])
    return {name: np.where(absent, np.nan, values) for name, values in statistics.items()}


def _storage(inflow: Floats, reference: Reference, restarts: Array) -> Floats:
    """(..., yield), from (..., step) volumes in years of the mean."""
    n_steps, shares = inflow.shape[-1], reference.period_shares
    steps = Steps.of_volumes(n_steps, 1)._replace(seasons=np.arange(n_steps) % len(shares))
    demand = np.outer(reference.yields, shares)[:, None, :, None]
    rows = np.ascontiguousarray(inflow).reshape(-1, n_steps, 1)
    return sequent_peak(rows, demand, steps, restarts)[0, ..., 0].T.reshape(*inflow.shape[:-1], -1)


# --------------------------------------------------------------------------------------------------
# Two-sample tests of many windows against the record. Samples ascend along the last axis, and end
# in NaN if they have gaps.


def _quantiles_of_known(ordered: Floats, probabilities: Floats) -> Floats:
    if not np.isnan(ordered[..., -1]).any():
        return quantiles_of_sorted(ordered, probabilities)
    positions = probabilities * np.maximum((~np.isnan(ordered)).sum(axis=-1, keepdims=True) - 1, 0)
    left, right = (
        np.take_along_axis(ordered, pick(positions).astype(int), -1) for pick in (np.floor, np.ceil)
    )
    return left + positions % 1 * (right - left)


def _rank_sum(ordered: Floats, record: Floats) -> Floats:
    """Two-sided p-values of the Wilcoxon rank-sum test, corrected for ties."""
    n, m = _sample_size(ordered), _sample_size(record)
    rows, records = (np.ascontiguousarray(a).reshape(-1, a.shape[-1]) for a in (ordered, record))
    wins, ties = np.empty((2, *n.shape))
    _merge(rows, records, wins.ravel(), ties.ravel())
    variance = n * m / 12 * (n + m + 1 - ties / ((n + m) * (n + m - 1)))
    deviate = np.abs(wins - n * m / 2) / np.sqrt(np.where(variance > 1e-9, variance, np.nan))
    return 2 * ndtr(-deviate)


def _levene(ordered: Floats, record: Floats) -> Floats:
    """P-values of Levene's test for equal spread, centred on medians."""
    n, m = _sample_size(ordered), _sample_size(record)
    means, squares = [], 0.0
    for sample, size in ((ordered, n), (record, m)):
        distances = np.abs(sample - _quantiles_of_known(sample, np.array([0.5])))
        add = np.nansum if (size != sample.shape[-1]).any() else np.sum
        means.append(add(distances, axis=-1) / size)
        squares = squares + add((distances - means[-1][..., None]) ** 2, axis=-1)
    variance = np.where(squares, squares, np.nan) / (n + m - 2) * (1 / n + 1 / m)
    return 2 * stdtr(n + m - 2, -np.abs(means[0] - means[1]) / np.sqrt(variance))


def _sample_size(values: Floats) -> Floats:
    """Along the last axis; NaN where there are too few values to have a spread."""
    count = (~np.isnan(values)).sum(axis=-1)
    return np.where(count > 1, count, np.nan)


@compiled
def _merge(rows: Floats, records: Floats, wins: Floats, ties: Floats) -> None:
    """Mann and Whitney's U for each row, and the sum of t**3 - t over groups of t equal values."""
    for row in range(len(rows)):
        ours, theirs = rows[row], records[row % len(records)]
        n, m, i, j = len(ours), len(theirs), 0, 0
        while n and np.isnan(ours[n - 1]):
            n -= 1
        while m and np.isnan(theirs[m - 1]):
            m -= 1
        wins[row] = ties[row] = 0.0
        while i < n or j < m:
            value = ours[i] if j == m or (i < n and ours[i] < theirs[j]) else theirs[j]
            first_i, first_j = i, j
            while i < n and ours[i] == value:
                i += 1
            while j < m and theirs[j] == value:
                j += 1
            wins[row] += (i - first_i) * (first_j + j) / 2
            tied = i - first_i + j - first_j
            ties[row] += tied**3 - tied
