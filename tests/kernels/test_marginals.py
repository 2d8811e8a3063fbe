"""The distributions and matrix tools that both methods share."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lmoments3 import distr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from xsynth.kernels import dependence, streams
from xsynth.kernels.distributions.marginals import CEILING, fit_marginals, gev_intervals, normalise
from xsynth.kernels.kirsch import draw_years

seeds = st.integers(0, 2**32 - 1)
PROBABILITIES = np.array([0.001, 0.5, 0.999])


def reference_quantiles(sample):
    return distr.gev.ppf(PROBABILITIES, **distr.gev.lmom_fit(sample))


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.25, 0.8])
def test_gev_fit_and_its_jackknife_against_lmoments3(shape):
    sample = np.sort(stats.genextreme.rvs(shape, 3, 2, size=40, random_state=1))
    low, estimate, high = gev_intervals(sample[None], PROBABILITIES)[0].T
    assert_allclose(estimate, reference_quantiles(sample), rtol=1e-4, atol=1e-4)
    left_out = [reference_quantiles(np.delete(sample, i)) for i in range(40)]
    assert_allclose((high - low) / 2, 1.645 * np.sqrt(39) * np.std(left_out, axis=0), rtol=1e-3)


@given(seeds, st.integers(10, 80), st.floats(0.05, 3), st.floats(0, 0.97), st.booleans())
def test_quantiles_rise_stay_bounded_and_have_the_records_moments(seed, n, sigma, dry, logs):
    rng = np.random.default_rng(seed)
    sample = rng.lognormal(0, sigma, n) * (np.arange(n) >= int(dry * n))
    values, threshold, _ = normalise(sample[:, None, None], np.zeros(1))
    marginals = fit_marginals(values, np.array([logs]), threshold)
    middles = ((np.arange(2000) + 0.5) / 2000)[None, None]
    points = marginals.points(middles, marginals.tail_slopes[..., 1])
    wet = marginals.calibrated(points, np.ones(2000)).ravel()
    share = 1 - marginals.zero_probability.item()
    assert share == pytest.approx((sample > 0).mean())
    assert (np.diff(wet) >= 0).all()
    assert wet[0] > 0
    assert wet[-1] <= CEILING * (1 + 1e-12)
    mean = share * wet.mean()
    assert mean == pytest.approx(values.mean(), rel=1e-6)
    assert np.sqrt(share * (wet**2).mean() - mean**2) == pytest.approx(values.std(ddof=1), rel=1e-5)


def test_the_body_follows_a_two_humped_sample():
    rng = np.random.default_rng(0)
    sample = np.exp(np.append(rng.normal(0, 0.2, 150), rng.normal(3, 0.2, 50)))
    values, threshold, _ = normalise(sample[:, None, None], np.zeros(1))
    marginals = fit_marginals(values, np.array([True]), threshold)
    points = marginals.points(np.linspace(0.001, 0.999, 999)[None, None], np.ones((1, 1, 2)))
    assert stats.ks_2samp(np.exp(points).ravel(), values.ravel()).pvalue > 0.5


@given(seeds)
def test_ranks_and_hazen_scores(seed):
    values = np.random.default_rng(seed).integers(0, 6, (15, 4))
    assert_array_equal(dependence.ranks(values), stats.rankdata(values, axis=0))
    expected = stats.norm.ppf((stats.rankdata(values, axis=0) - 0.5) / 15)
    assert_allclose(dependence.normal_scores(values), expected)


def test_repairs():
    # The usual small example of an indefinite matrix, whose nearest correlation matrix is known.
    matrix = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
    spectral, nearest = (dependence.repair(matrix, how) for how in ("spectral", "nearest"))
    assert_allclose(nearest[0], [1, 0.7607, 0.1573], atol=1e-4)
    assert np.linalg.norm(nearest - matrix) < np.linalg.norm(spectral - matrix)
    for repaired in (spectral, nearest):
        assert_allclose(np.diag(repaired), 1)
        assert np.linalg.eigvalsh(repaired)[0] > 0
    assert_array_equal(dependence.repair(np.eye(3), "nearest"), np.eye(3))


def test_draws_are_uniform_and_independent():
    def draws(seed):
        indices = np.empty((2000, 50, 12), np.int32)
        order = np.tile(np.arange(20, dtype=np.int32), (12, 1))
        draw_years(streams.stream_key(seed, streams.BOOTSTRAP), 0, order, 1, 1 / 20, indices)
        return indices.reshape(2000, -1)

    one = draws(0)
    for a, b in ((one[:-1:2], one[1::2]), (one[:, ::2], one[:, 1::2]), (one, draws(1))):
        assert stats.chisquare(np.bincount((20 * a + b).ravel())).pvalue > 0.001
