"""The generalised extreme value distribution, fitted by L-moments (Hosking, 1990).

The shape follows Hosking's and SciPy's sign: positive means an upper bound.
"""

import numpy as np
from scipy.special import gamma

from xsynth.kernels.runtime import Floats

_Z_90 = 1.6448536269514722
_SHAPES = np.linspace(-0.9, 6.0, 6900) + 1e-7  # the offset steps over the singularity at 0
_L_SKEWS = 2 * np.expm1(-_SHAPES * np.log(3)) / np.expm1(-_SHAPES * np.log(2)) - 3


def quantile_intervals(ordered: Floats, probabilities: Floats) -> Floats:
    """(sample, probability, 3): each quantile's lower 90% limit, estimate and upper limit.

    Samples are ascending rows. The limits are 1.645 jackknife standard errors from the estimate.
    """
    n = ordered.shape[1]
    moments = np.zeros((3, len(ordered), n + 1))
    moments[..., -1] = (_moment_weights(n)[:, None] * ordered).sum(axis=-1)
    # Leaving one value out keeps the weights of those below it and shifts those above down.
    weights = _moment_weights(n - 1)[:, None]
    moments[..., 1:n] = np.cumsum(weights * ordered[:, :-1], axis=-1)
    moments[..., : n - 1] += np.cumsum((weights * ordered[:, 1:])[..., ::-1], axis=-1)[..., ::-1]
    location, scale, shape = _parameters(moments[:, :, None])
    reduced = np.log(-np.log(probabilities))[:, None]
    quantiles = location - scale * np.expm1(shape * reduced) / shape
    error = np.sqrt(n - 1) * quantiles[..., :n].std(axis=-1, keepdims=True)
    return quantiles[..., n:] + _Z_90 * error * np.array([-1, 0, 1])


def _moment_weights(n: int) -> Floats:
    """Weights that give the first three unbiased probability-weighted moments."""
    below = np.arange(n)
    first = below / (n - 1)
    return np.array([np.ones(n), first, first * (below - 1) / (n - 2)]) / n


def _parameters(moments: Floats) -> tuple[Floats, Floats, Floats]:
    b0, b1, b2 = moments
    l_scale = np.maximum(2 * b1 - b0, 1e-12)
    shape = np.interp(-(6 * b2 - 6 * b1 + b0) / l_scale, -_L_SKEWS, _SHAPES)
    scale = l_scale * shape / (-np.expm1(-shape * np.log(2)) * gamma(1 + shape))
    return b0 - scale * (1 - gamma(1 + shape)) / shape, scale, shape
