"""The observed windows from which each kind of synthetic period may take its daily pattern."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xsynth.kernels.dependence.correlation import ranks
from xsynth.kernels.runtime import Array, Floats, inlined

SHIFT_DAYS = 7
PEAK_ALLOWANCE = 1.5  # a scaled day may pass the record's largest by this factor
_MAX_STRETCH = 30.0  # beyond this, a pattern may be scaled only up to an average wet day
_SMOOTH_BELOW = 0.7
_MAX_CONTRAST = 100.0  # a ratio, which keeps that of a dry spell finite

_N_FEATURES = 4
SIZE, LOG_SIZE, BEFORE, AFTER = range(_N_FEATURES)
TRACE = 1e-6  # of a series' mean; it stands in for zero in a log


class Windows(NamedTuple):
    """Those of one kind of period."""

    starts: Array
    length: int

    def of(self, days: Floats) -> Floats:
        """(series, window, day)."""
        return days[:, self.starts[:, None] + np.arange(self.length)]


class Library(NamedTuple):
    """A kind of period is a start date and a length. Its windows are padded to a common count.

    Values are in units of each series' mean magnitude. A window's features are its size and its
    contrast with the periods before and after. Each is divided by its spread, so that no
    series outweighs the others.
    """

    days: Floats  # (series, day)
    log_days: Floats
    shifted: Array  # (series,): whether it has no natural zero; the others are scaled
    signed: Array  # (series,): whether a scaled one has negative days
    knees: Floats  # (series,): the size below which LOG_SIZE is straight, and so can pass zero
    smooth: Array  # (series,)
    sharpening: Floats  # (series,): how much peakier a smooth series is in a wetter window
    starts: Array  # (kind, window)
    counts: Array  # (kind,)
    means: Floats  # (kind, series, window)
    features: Array  # (kind, feature, series, window)
    feature_scales: Floats  # (kind, feature, series)
    ceilings: Array  # (kind, series, window): the largest mean to which a window may be scaled
    floors: Array  # and the smallest


@inlined()
def contrast(other: Any, mean: Any) -> Any:
    """The log of `other` over `mean`, for values that are not negative."""
    return np.log((other + mean / _MAX_CONTRAST + 1e-30) / (mean + other / _MAX_CONTRAST + 1e-30))


def varies_smoothly(days: Floats) -> Array:
    """Whether each series changes much less overnight than over a fortnight, as flows do."""
    ranked = np.where(np.isnan(days), np.nan, ranks(np.nan_to_num(days), -1))
    overnight, fortnight = (
        np.nansum(np.abs(ranked[:, lag:] - ranked[:, :-lag]), axis=1) for lag in (1, 15)
    )
    return overnight < _SMOOTH_BELOW * fortnight


def complete_windows(days: Floats, dates: Array, length: int) -> Array:
    """The first days of the gap-free windows that start within a week of one of `dates`."""
    starts = (dates[:, None] + np.arange(-SHIFT_DAYS, SHIFT_DAYS + 1)).ravel()
    starts = starts[(starts >= 0) & (starts + length <= days.shape[1])]
    gaps = np.append(0, np.cumsum(np.isnan(days).any(axis=0)))
    return starts[gaps[starts + length] == gaps[starts]]


def build_library(
    days: Floats,
    shifted: Array,
    smooth: Array,
    windows: Sequence[Windows],
    usual: Sequence[Windows],
) -> Library:
    """A library of `windows`. Sharpening is learnt from the `usual` ones."""
    n_series, n_days = days.shape
    signed = (np.nanmin(days, axis=1) < 0) & ~shifted
    knees = TRACE + np.nanmean(np.maximum(-days, 0), axis=1)
    counts = np.array([len(found.starts) for found in windows])
    shape = len(windows), n_series, counts.max()
    all_starts, means = np.zeros(shape[::2], np.int64), np.zeros(shape)
    features = np.zeros((shape[0], _N_FEATURES, *shape[1:]), np.float32)
    scales = np.zeros((shape[0], _N_FEATURES, n_series))
    ceilings, floors = np.zeros((2, *shape), np.float32)
    log_days = np.log(np.where(days > 0, days, 1))
    wet_days, losing_days = _largest_and_typical(days), _largest_and_typical(-days[signed])

    for kind, (starts, length) in enumerate(windows):
        n = len(starts)
        inside = windows[kind].of(days)
        mean = inside.mean(axis=-1)
        beside = starts[:, None] + np.arange(length) + np.array([-length, length])[:, None, None]
        # Beside a gap, the window's own first and last days are the best guess.
        around = days[:, beside.clip(0, n_days - 1)].mean(axis=-1).swapaxes(0, 1)
        around = np.where(np.isnan(around), np.moveaxis(inside[..., [0, -1]], -1, 0), around)
        sizes = np.sign(mean) * np.sqrt(np.abs(mean)), np.arcsinh(mean / knees[:, None])
        contrasts = contrast(np.maximum(around, 0), np.maximum(mean, 0))
        raw = np.where(shifted[:, None], [mean, mean, *(around - mean)], [*sizes, *contrasts])
        spread = raw.std(axis=-1)
        scales[kind] = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-9)
        scales[kind, LOG_SIZE] = 1
        features[kind, ..., :n] = raw * scales[kind, ..., None]
        ceilings[kind, :, :n] = _ceilings(inside, wet_days)
        floors[kind, signed, :n] = -_ceilings(-inside[signed], losing_days)
        ceilings[kind, shifted], floors[kind, shifted] = np.inf, -np.inf
        all_starts[kind, :n], means[kind, :, :n] = starts, mean
    regression = np.sum([_peakiness_sums(w.of(days), w.of(log_days)) for w in usual], axis=0)
    sharpening = regression[0] / np.maximum(regression[1], 1e-12) * (smooth & ~shifted)
    return Library(
        days,
        log_days,
        shifted,
        signed,
        knees,
        smooth,
        sharpening,
        all_starts,
        counts,
        means,
        features,
        scales,
        ceilings,
        floors,
    )


def _largest_and_typical(days: Floats) -> Floats:
    """(2, series, 1), of the positive days."""
    positive = np.fmax(days, 0)
    typical = positive.sum(axis=1) / np.maximum((days > 0).sum(axis=1), 1)
    return np.array([positive.max(axis=1), typical])[..., None]


def _ceilings(windows: Floats, largest_and_typical: Floats) -> Floats:
    """(series, window): the mean at which its peak is as high as it may be; 0 if it has none."""
    (largest, typical), peak = largest_and_typical, windows.max(axis=-1)
    allowed = np.minimum(PEAK_ALLOWANCE * largest, np.maximum(_MAX_STRETCH * peak, typical))
    factor = np.divide(allowed, peak, out=np.ones(peak.shape), where=peak > 0)
    above = np.maximum(windows, 0).mean(axis=-1)
    return np.where(peak > 0, above * factor - (above - windows.mean(axis=-1)) / factor, 0)


def _peakiness_sums(windows: Floats, logs: Floats) -> Floats:
    """Sums for the slope of log(peak / mean) on log(mean), over the effect on it of a power."""
    mean, peak = windows.mean(axis=-1), windows.max(axis=-1)
    wet = (mean > 0) & (windows.min(axis=-1) >= 0)
    count = np.maximum(wet.sum(axis=1, keepdims=True), 1)
    size, log_peak = np.log(np.where(wet, [mean, peak], 1))
    centre = (windows * logs).mean(axis=-1) / np.where(wet, mean, 1)
    effect = ((log_peak - centre) * wet).sum(axis=1, keepdims=True) / count
    offset = (size - size.sum(axis=1, keepdims=True) / count) * wet
    return (offset * np.stack([log_peak - size, offset * effect])).sum(axis=-1)
