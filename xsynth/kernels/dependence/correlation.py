"""Ranks, quantiles and scores; correlation matrices and their repair."""

import numpy as np
from scipy.special import ndtri

from xsynth.kernels.runtime import Array, Floats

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
