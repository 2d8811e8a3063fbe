"""One upper tail for all the periods of a series, in an ensemble with parameter uncertainty.

A month's own tail rests on a few floods, so the month of the record's greatest would get all the
rare ones, and its neighbours too few. Here a power of the values passes each period's threshold by
an exponential amount, as in peaks over a threshold, and the mean of that amount is smoothed over
the seasons.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

from xsynth.kernels.distributions.marginals import TABLE_DEVIATES, TABLE_MASSES
from xsynth.kernels.distributions.quantiles import Quantiles
from xsynth.kernels.runtime import Array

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


def with_shared_tail(quantiles: Quantiles, supply: Array, rain: Array) -> Quantiles:
    """For the `supply` series that are never negative. Zeros and each series' mean stay."""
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
