"""The observed windows from which each kind of synthetic period may take its daily pattern."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xsynth.kernels.correlation import ranks
from xsynth.kernels.runtime import Array, Floats

SHIFT_DAYS = 7
_PEAK_ALLOWANCE = 1.2  # a scaled day may pass the record's largest by this factor
_SMOOTH_BELOW = 0.7


class Library(NamedTuple):
    """A kind of period is a start date and a length. Its windows are padded to a common count.

    Values are in units of each series' mean magnitude. Features are square roots of values (or the
    values, in a signed series), divided by their spread, so that no series outweighs the others.
    """

    days: Floats  # (series, day)
    signed: Array  # (series,)
    smooth: Array  # (series,)
    starts: Array  # (kind, window)
    counts: Array  # (kind,)
    means: Floats  # (kind, series, window)
    features: Array  # (kind, 3, series, window): the window, the day before it, the days after it
    feature_scales: Floats  # (kind, 3, series)
    ceilings: Array  # (kind, series, window): the largest mean to which a window may be scaled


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


def build_library(days: Floats, smooth: Array, windows: Sequence[Array], lengths: Array) -> Library:
    n_series, n_days = days.shape
    signed = np.nanmin(days, axis=1) < 0
    counts = np.array([len(starts) for starts in windows])
    shape = len(windows), n_series, counts.max()
    all_starts, means = np.zeros(shape[::2], np.int64), np.zeros(shape)
    features = np.zeros((shape[0], 3, *shape[1:]), np.float32)
    scales, ceilings = np.zeros((shape[0], 3, n_series)), np.zeros(shape, np.float32)
    largest = np.nanmax(days, axis=1, keepdims=True)

    for kind, (starts, length) in enumerate(zip(windows, lengths, strict=True)):
        n = len(starts)
        spans = starts[:, None] + np.arange(length)
        inside = days[:, spans]
        mean, peak = inside.mean(axis=-1), inside.max(axis=-1)
        before = days[:, np.maximum(starts - 1, 0)]
        after = days[:, np.minimum(spans + length, n_days - 1)].mean(axis=-1)
        # Beside a gap, the window itself is the best guess at what is not known.
        raw = np.stack(
            [
                mean,
                np.where(np.isnan(before), inside[..., 0], before),
                np.where(np.isnan(after), mean, after),
            ]
        )
        raw = np.where(signed[:, None], raw, np.sqrt(np.abs(raw)))
        spread = raw.std(axis=-1)
        scales[kind] = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-9)
        features[kind, ..., :n] = raw * scales[kind, ..., None]
        ceiling = mean * _PEAK_ALLOWANCE * largest / np.where(peak > 0, peak, np.inf)
        ceilings[kind, :, :n] = np.where(signed[:, None], np.inf, ceiling)
        all_starts[kind, :n], means[kind, :, :n] = starts, mean
    return Library(days, signed, smooth, all_starts, counts, means, features, scales, ceilings)
