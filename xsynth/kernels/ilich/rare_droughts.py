"""Near the end of Step 2: deepen the droughts that are rarer than a record can show.

Correlations describe ordinary years. In a real drought, dry soil makes each dry month follow the
last more surely than they say, so the driest twelve months of a pool would hold too much water.
"""

import numpy as np

from xsynth.kernels.runtime import Array

# A year's mean score that is this many standard deviations low comes about once in 20 years. Lower
# reaches into the droughts of the record, whose statistics refinement has matched.
_RARE = 2.0
# How much further such a year sinks, for each unit by which it is lower still. More covers more
# real droughts that a record lacked, and overstates those of a known catchment.
_DEEPENING = 0.5


def deepen(latent: Array, supply: Array) -> None:
    """Lower the (series, period, year) latent scores of the `supply` series, in place.

    Only the order of each period's values changes, so their distribution stays as it is.
    """
    n_periods = latent.shape[1]
    for s in np.flatnonzero(supply):
        in_time = latent[s].T.ravel()
        sums = np.append(0, np.cumsum(in_time, dtype=np.float64))
        yearly_means = (sums[n_periods:] - sums[:-n_periods]) / n_periods
        beyond = yearly_means.mean() - _RARE * yearly_means.std() - yearly_means
        starts = np.flatnonzero(beyond > 0)
        sinking = np.zeros(len(in_time), latent.dtype)
        steps = (starts[:, None] + np.arange(n_periods)).ravel()
        np.maximum.at(sinking, steps, beyond[starts].repeat(n_periods).astype(latent.dtype))
        latent[s] -= _DEEPENING * sinking.reshape(-1, n_periods).T
