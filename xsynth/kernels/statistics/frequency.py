"""Frequency analysis of annual extremes by their ranks, with no fitted distribution."""

import numpy as np

from xsynth.kernels.runtime import Array, Floats

# Cunnane's (1978) plotting position, whose quantiles are nearly unbiased for any usual tail.
_CUNNANE = 0.4


def return_periods(n_years: int) -> Floats:
    """Of each of that many years, from the most extreme on."""
    return (n_years + 1 - 2 * _CUNNANE) / (np.arange(1, n_years + 1) - _CUNNANE)


def rank_at(period: Floats | float, n_years: Array | int) -> Floats:
    """The rank of a return period, from 1 for the most extreme year. It may be a fraction."""
    return np.asarray((n_years + 1 - 2 * _CUNNANE) / period + _CUNNANE)


def levels(ranked: Floats, n_years: Array, periods: Floats) -> Floats:
    """(..., period), from (..., rank) extremes of (...) years. NaN beyond their number."""
    n_years = n_years[..., None]
    last = np.maximum(np.minimum(n_years, ranked.shape[-1]) - 1, 0)
    place = np.clip(rank_at(periods, n_years) - 1, 0, last)
    rarer, commoner = (
        np.take_along_axis(ranked, whole(place).astype(np.intp), -1)
        for whole in (np.floor, np.ceil)
    )
    return np.where(periods <= n_years, rarer + place % 1 * (commoner - rarer), np.nan)


def ranked(extremes: Floats, highest: bool) -> Floats:
    """Along the last axis, from the most extreme year on. Unknown years come last."""
    return -np.sort(-extremes) if highest else np.sort(extremes)
