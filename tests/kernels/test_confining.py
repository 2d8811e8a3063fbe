import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from xsynth.kernels.adjustments.confining import Confined, Tie, confine


@given(st.integers(0, 10**6), st.sampled_from([1.0, np.inf]))
def test_days_keep_limits_order_and_sums(seed, ceiling):
    rng, edges = np.random.default_rng(seed), np.array([0, 7, 15, 45])
    days = rng.normal(0, 0.4, (2, 45, 3))
    wanted = np.sort(rng.uniform(0, 1, (2, 3, 3)))
    days += np.repeat(
        wanted - np.add.reduceat(days, edges[:-1], 1) / np.diff(edges)[:, None], np.diff(edges), 1
    )
    limits, first = (np.array([[0], [ceiling], [1]]), np.zeros(45, int)), np.array([0])
    variables = [
        Confined(first + 1, *limits, [], 0),
        Confined(first, *limits, [Tie(first, first[None] + 1, False)], 0),
        Confined(first + 2, *limits, [Tie(first, first[None] + 1, True)], 0),
    ]
    confine(days, variables, edges)
    assert 0 <= days.min() <= days.max() <= ceiling
    assert (np.diff(days) >= 0).all()
    assert_allclose(np.add.reduceat(days, edges[:-1], 1) / np.diff(edges)[:, None], wanted)
    settled = days.copy()
    confine(days, variables, edges)
    assert_array_equal(days, settled)


def test_dry_days_stay_dry_while_others_have_room():
    days = np.array([0, 0, 4, 5, 11.0])[:, None]
    confine(
        days,
        [Confined(np.array([0]), np.array([[0], [10], [1.0]]), np.zeros(5, int), [], 0)],
        np.array([0, 5]),
    )
    assert_allclose(days[:, 0], [0, 0, 4 + 4 / 9, 5 + 5 / 9, 10])
