"""Step 2: order each column so that the columns correlate as the record's do.

Arrays here are (series, period, year), so that each column of the paper's matrix is contiguous.
"""

import math

import numpy as np

from xsynth.kernels import correlation
from xsynth.kernels.correlation import standardise
from xsynth.kernels.runtime import Array, Floats

DENSE_COLUMNS = 1280  # the most columns whose correlation matrix is formed at once


def target_factor(record: Floats, pearson: bool, repair_method: str) -> Floats:
    """(series, period, k): F such that F F' is the correlation to give the latent scores."""
    columns = record.reshape(-1, record.shape[-1]).T
    if pearson or columns.shape[1] > DENSE_COLUMNS:
        # A sample correlation matrix has no negative eigenvalue to repair. Its rank is below the
        # number of years, and the data give its factor without the matrix being formed.
        scores = standardise(columns if pearson else correlation.normal_scores(columns))
        vectors, roots, _ = np.linalg.svd(scores.T / math.sqrt(len(scores)), full_matrices=False)
    else:
        # Normal scores with this correlation have the record's rank correlation.
        matrix = 2 * np.sin(np.pi / 6 * correlation.correlation(correlation.ranks(columns)))
        eigenvalues, vectors = np.linalg.eigh(correlation.repair(matrix, repair_method))
        vectors, roots = vectors[:, ::-1], np.sqrt(np.maximum(eigenvalues[::-1], 0))
    return (vectors * roots)[:, roots > 0.02].reshape(*record.shape[:2], -1)


def iman_conover(factor: Floats, n_years: int, rng: np.random.Generator) -> Array:
    """Latent scores with the target correlation, whose ranks give the order of each column."""
    noise = rng.standard_normal((factor.shape[-1], n_years))
    if 0 < len(noise) < 0.9 * n_years:
        # Take out the correlation that the noise has by chance.
        noise -= noise.mean(axis=1, keepdims=True)
        noise = np.linalg.solve(np.linalg.cholesky(noise @ noise.T / n_years), noise)
    n_columns = factor.shape[0] * factor.shape[1]
    latent = factor.reshape(n_columns, -1).astype(np.float32) @ noise.astype(np.float32)
    # A period that is constant in the record has no factor, and still needs some order.
    latent[~latent.any(axis=1)] = rng.standard_normal(n_years)
    return latent.reshape(*factor.shape[:2], n_years)


def arrange(ordered: Floats, latent: Array) -> Floats:
    """Ascending values placed in the order of the latent scores."""
    arranged = np.empty(ordered.shape)
    np.put_along_axis(arranged, np.argsort(latent, axis=-1), ordered, axis=-1)
    return arranged
