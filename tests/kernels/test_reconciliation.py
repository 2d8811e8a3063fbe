import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from xsynth.kernels.networks.reconciliation import Weights, reconcile
from xsynth.kernels.networks.tree import Reaches, Tree


def random_tree(rng, n):
    below = [rng.choice([-1, *range(g + 1, n)]) for g in range(n - 1)]
    below[0] = n - 1
    return Tree(rng.permutation(n), np.array([*below, -1]))


def random_network(seed, n):
    """The generator, to draw on from; a tree; and its series that have a gauge above them."""
    rng = np.random.default_rng(seed)
    tree = random_tree(rng, n)
    return rng, tree, tree.series[tree.nested]


def constant_weights(variance):
    one, zero = np.ones((1, len(variance))), np.zeros((1, len(variance)))
    return Weights(variance[None], zero, zero, variance[None], one, zero, one, zero)


@given(st.integers(0, 1000), st.integers(2, 12))
def test_two_passes_solve_the_weighted_least_squares(seed, n):
    rng, tree, nested = random_network(seed, n)
    values = rng.normal(size=(5, n + len(nested)))
    variance = rng.lognormal(size=values.shape[1])
    reaches = Reaches.of(tree, nested, -np.ones(values.shape))

    constraints = np.hstack([tree.gains(np.eye(n)).T[nested], -np.eye(len(nested))])
    spread = constraints * variance
    wanted = values - np.linalg.solve(spread @ constraints.T, constraints @ values.T).T @ spread

    found = reconcile(values, np.zeros(5, int), reaches, constant_weights(variance))
    np.testing.assert_allclose(found, wanted[:, :n], atol=1e-8)


@given(st.integers(0, 1000), st.integers(2, 12))
@example(455, 6)  # it takes more than eight rounds of floors
@example(621, 7)
def test_what_is_never_negative_stays_so_and_what_is_fixed_stays_put(seed, n):
    rng, tree, nested = random_network(seed, n)
    values = rng.lognormal(0, 2, (200, n + len(nested)))
    reaches = Reaches.of(tree, nested, values)
    fixed = np.arange(values.shape[1]) == rng.integers(n)
    weights = constant_weights(rng.lognormal(size=values.shape[1]))

    found = reconcile(values, np.zeros(200, int), reaches, weights, fixed[None])
    assert (tree.gains(found) >= 0).all()
    moved = abs(found[:, fixed[:n]] - values[:, fixed])
    assert (moved <= 1e-4 * values.max(axis=1, keepdims=True)).all()


@given(st.integers(0, 1000), st.integers(2, 12))
def test_a_dry_gauge_stays_exactly_dry_though_some_water_was_generated_above_it(seed, n):
    rng, tree, nested = random_network(seed, n)
    values = rng.lognormal(0, 0.5, (200, n + len(nested)))
    values[rng.random(values.shape) < 0.2] = 0
    weights = constant_weights(rng.lognormal(size=values.shape[1]))

    found = reconcile(values, np.zeros(200, int), Reaches.of(tree, nested, values), weights)
    assert (found[values[:, :n] == 0] == 0).all()
    assert (tree.gains(found) >= 0).all()


@given(st.integers(0, 1000), st.integers(2, 12))
def test_totals_undo_gains(seed, n):
    rng = np.random.default_rng(seed)
    tree, totals = random_tree(rng, n), rng.lognormal(size=(4, n))
    np.testing.assert_allclose(tree.totals(tree.gains(totals)), totals)
