"""Statistics of monthly or weekly values. Windows are (window, series, period, year)."""

from typing import NamedTuple

import numpy as np

from xsynth.kernels.correlation import quantiles_of_sorted, ranks, ranks_of_sorted
from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.statistics import two_sample
from xsynth.kernels.statistics.runs import runs, sequent_peak

EXCEEDANCES = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99])
QUANTILES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
ANNUAL_LAGS = 5
_MIN_HURST_YEARS = 8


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
    intermittent = ((record == 0).any(axis=(1, 2)) & (record >= 0).all(axis=(1, 2)))[:, None]
    return Reference(
        np.sort(record),
        weights,
        period_shares,
        (record.mean(axis=-1) * weights).sum(axis=-1),
        np.where(intermittent, 0, np.median(record, axis=-1)),
        np.quantile(record, drought_quantile, axis=-1),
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
    scores, mean, std = scores_of(windows)
    n_years, half = windows.shape[-1], windows.shape[-2] // 2
    varies = np.where(std > 0, 1, np.nan)
    found = {
        "mean": mean,
        "std": std * np.sqrt(n_years / (n_years - 1)),
        "skew": _dot(scores * scores, scores) / n_years * varies,
        "zero_share": (windows == 0).mean(axis=-1),
        "minimum": ordered[..., 0],
        "maximum": ordered[..., -1],
        "rank_sum": two_sample.rank_sum(ordered, reference.ordered),
        "levene": two_sample.levene(ordered, reference.ordered),
    }
    december, january = windows[..., -1, :-1][..., joined], windows[..., 0, 1:][..., joined]
    for suffix, anomalies, new_year in (
        ("", scores, pearson(december, january)),
        ("_rank", scores_of(ranked)[0], pearson(ranks(december, -1), ranks(january, -1))),
    ):
        within = _dot(anomalies[..., :-1, :], anomalies[..., 1:, :]) / n_years
        within *= varies[..., :-1] * varies[..., 1:]
        found["lag1" + suffix] = np.concatenate([within, new_year[..., None]], axis=-1)
        flat = _in_time_order(_with_holes(anomalies, joined, 1))
        found["autocorrelation" + suffix] = autocorrelation(flat, n_lags(windows.shape[-2]))
        for lag, name in enumerate(("cross_correlation", "cross_correlation_lag1")):
            found[name + suffix] = _cross_correlation(flat[:, reference.paired], lag)
    found["new_year"], found["mid_year"] = (found["lag1_rank"][..., p] for p in (-1, half - 1))
    return found | _annual(windows, joined, reference) | _sequential(windows, joined, reference)


def scores_of(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Standardised values along the last axis, their mean, and their spread (0 if constant)."""
    mean = values.mean(axis=-1)
    scores = values - mean[..., None]
    std = np.sqrt(_dot(scores, scores) / values.shape[-1])
    std[std <= 1e-12 * np.abs(mean)] = 0
    scores *= np.divide(1, std, out=np.zeros_like(std), where=std > 0)[..., None]
    return scores, mean, std


def pearson(a: Floats, b: Floats) -> Floats:
    if a.shape[-1] < 2:
        return np.full(a.shape[:-1], np.nan)
    (a, _, a_std), (b, _, b_std) = scores_of(a), scores_of(b)
    return np.where((a_std > 0) & (b_std > 0), _dot(a, b) / a.shape[-1], np.nan)


def autocorrelation(anomalies: Floats, lags: int) -> Floats:
    total = _dot(anomalies, anomalies)
    sums = [_dot(anomalies[..., :-lag], anomalies[..., lag:]) for lag in range(1, lags + 1)]
    return np.stack(sums, axis=-1) / np.where(total > 0, total, np.nan)[..., None]


def quantiles(values: Floats, probabilities: Floats) -> Floats:
    """As numpy.quantile along the last axis, which is slower than a full sort."""
    return quantiles_of_sorted(np.sort(values), probabilities)


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("...i,...i->...", a, b)


def _in_time_order(windows: Array) -> Array:
    return windows.swapaxes(-1, -2).reshape(*windows.shape[:-2], -1)


def _with_holes(anomalies: Floats, joined: Array, width: int) -> Floats:
    """Years of zeros at each gap, so that no product of two values spans it."""
    holes = np.repeat(np.flatnonzero(~joined) + 1, width)
    return np.insert(anomalies, holes, 0, axis=-1) if len(holes) else anomalies


def _cross_correlation(anomalies: Floats, lag: int) -> Floats:
    """[window, a, b] correlates series a with series b `lag` steps later."""
    norms = np.sqrt(_dot(anomalies, anomalies))
    norms[norms == 0] = np.nan
    products = anomalies[..., : anomalies.shape[-1] - lag] @ anomalies[..., lag:].swapaxes(-1, -2)
    return products / (norms[..., None] * norms[..., None, :])


def _annual(windows: Floats, joined: Array, reference: Reference) -> dict[str, Floats]:
    annual = np.einsum("wspy,sp->wsy", windows, reference.volume_weights)
    scores, mean, std = scores_of(annual)
    n_years = annual.shape[-1]
    persistence = autocorrelation(_with_holes(scores, joined, ANNUAL_LAGS), ANNUAL_LAGS)
    persistence[..., n_years - 2 :] = np.nan
    unbroken = max(np.split(annual, np.flatnonzero(~joined) + 1, axis=-1), key=np.size)
    return {
        "annual_mean": mean,
        "annual_std": std * np.sqrt(n_years / (n_years - 1)),
        "annual_autocorrelation": persistence,
        "annual_cross_correlation": _cross_correlation(scores[:, reference.paired], 0),
        "hurst": _hurst(unbroken),
        "annual_minima": quantiles(windows.min(axis=-2), QUANTILES),
        "annual_maxima": quantiles(windows.max(axis=-2), QUANTILES),
    }


def _hurst(annual: Floats) -> Floats:
    """Hurst's K: the log of the rescaled range over the log of half the length."""
    if annual.shape[-1] < _MIN_HURST_YEARS:
        return np.full(annual.shape[:-1], np.nan)
    rescaled_range = np.ptp(np.cumsum(scores_of(annual)[0], axis=-1), axis=-1)
    return np.log(np.where(rescaled_range, rescaled_range, np.nan)) / np.log(annual.shape[-1] / 2)


def _sequential(windows: Floats, joined: Array, reference: Reference) -> dict[str, Floats]:
    n_periods, n_years = windows.shape[-2:]
    restarts = np.zeros(n_years * n_periods, bool)
    restarts[n_periods::n_periods] = ~joined
    flat = _in_time_order(windows)
    # Volumes are in years of the record's mean, so that a creek and a river compare.
    positive = reference.annual_mean > 0
    to_years = reference.volume_weights / np.where(positive, reference.annual_mean, 1)[:, None]
    defined = np.where(positive, 1, np.nan)[:, None]
    to_years, dry_level, drought_level, draft = (
        np.tile(by_period, n_years)
        for by_period in (
            to_years, reference.dry_level, reference.drought_level, reference.period_shares
        )
    )  # fmt: skip
    dry, shortfall = flat <= dry_level, (drought_level - flat) * to_years
    droughts = runs(shortfall > 0, shortfall, restarts)
    return {
        "duration_curve": quantiles(flat, 1 - EXCEEDANCES),
        "dry_spell": runs(dry, flat, restarts)[..., 0, :],
        "wet_spell": runs(~dry, flat, restarts)[..., 0, :],
        "drought_duration": droughts[..., 0, :],
        "drought_deficit": droughts[..., 1, :] * defined,
        "storage": sequent_peak(flat * to_years, draft, reference.yields, restarts) * defined,
    }
