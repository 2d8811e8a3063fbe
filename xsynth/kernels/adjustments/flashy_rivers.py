"""Room above the record's largest month, for rivers whose water comes in a few great floods.

A sample of n values cannot have a coefficient of variation above the root of n - 1 (Kirby, 1974),
so such a river's record mostly understates its spread. A distribution that keeps that spread ends
at about twice the largest month, and no day can hold more than its month. An ensemble with
parameter uncertainty is not bound to the record's spread, so its months get a tail that rises on.
"""

import numpy as np

from xsynth.kernels.distributions.marginals import TABLE_DEVIATES, TABLE_MASSES
from xsynth.kernels.distributions.quantiles import Quantiles
from xsynth.kernels.runtime import Array, Floats

# The tail is phased in between these coefficients of variation of each year's wettest period. Lower
# ones reach humid rivers, whose floods the daily tail covers already.
_STEADY, _FLASHY = 0.55, 0.9
# The tail begins at this normal score, passed about once in 70 years. An earlier one adds more
# water, which ordinary years must give up.
_START = 2.2
# Its first slope, over that of a log-normal distribution with the period's spread. A steeper one
# covers more real floods that a record lacked, and overstates those of a known catchment.
_STEEPNESS = 0.9


def with_flood_tails(quantiles: Quantiles, record: Floats, water: Array) -> Quantiles:
    """Raise the tails of flashy `water` in a (year, period, series) `record`. Each mean stays."""
    values = quantiles.at_nodes()
    mean = values @ TABLE_MASSES
    steepness = _STEEPNESS * _flashiness(record) * water
    raised = (steepness > 0) & (values.min(axis=-1) >= 0) & (mean > 0)
    divisor = np.where(raised, mean, 1)
    log_normal_slope = np.sqrt(np.log1p((values / divisor[..., None] - 1) ** 2 @ TABLE_MASSES))

    start = np.searchsorted(TABLE_DEVIATES, _START)
    rise = (steepness * log_normal_slope)[..., None] * (TABLE_DEVIATES - TABLE_DEVIATES[start])
    # A dry catchment's runoff grows about as the square of its rain, and not exponentially.
    least = quantiles.table[..., start, None] * (1 + rise / 2) ** 2
    in_tail = raised[..., None] & (rise > 0)
    table = np.where(in_tail, np.maximum(quantiles.table, least), quantiles.table)

    new_mean = quantiles._replace(table=table).at_nodes() @ TABLE_MASSES
    return quantiles._replace(table=table * (divisor / np.where(raised, new_mean, 1))[..., None])


def _flashiness(record: Floats) -> Floats:
    """(series,): from 0 for a steady river to 1 for a flashy one."""
    wettest = record.max(axis=1)
    mean = wettest.mean(axis=0)
    variation = wettest.std(axis=0) / np.where(mean > 0, mean, np.inf)
    return np.interp(variation, [_STEADY, _FLASHY], [0, 1])
