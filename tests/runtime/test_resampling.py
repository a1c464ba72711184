import collections

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppl.runtime import resampling

pytestmark = pytest.mark.kernels

weight_lists = (
    st.lists(st.just(0.0) | st.floats(1e-150, 1), min_size=1, max_size=40).filter(any).map(np.array)
)
uniforms = st.sampled_from([2.0**-53, 1 - 2.0**-53]) | st.floats(2.0**-53, 1 - 2.0**-53)
pick = numba.njit(lambda weights, uniform: resampling.pick(weights, uniform))
largest = numba.njit(lambda values: resampling.largest(values))


@numba.njit
def systematic(weights, uniform, conditional):
    ancestors = np.empty(weights.size, np.int32)
    resampling.systematic(
        weights, weights.sum(), uniform, conditional, np.empty(weights.size + 1, np.int32), ancestors
    )
    return ancestors


@given(weight_lists, uniforms)
def test_every_ancestor_has_weight_and_its_fair_share_of_children(weights, uniform):
    ancestors = systematic(weights, uniform, False)
    assert (weights[ancestors] > 0).all()
    assert weights[pick(weights, uniform)] > 0
    children = np.bincount(ancestors, minlength=len(weights))
    assert abs(children - len(weights) * weights / weights.sum()).max() < 1 + 1e-9


@given(weight_lists, uniforms)
def test_the_conditional_comb_keeps_the_reference(weights, uniform):
    ancestors = systematic(weights, uniform, True)
    assert ancestors[0] == 0
    assert (weights[ancestors[1:]] > 0).all()


@pytest.mark.parametrize("weights", [[0.55, 0.1, 0.05, 0.3], [0.1, 0.7, 0.2]])
def test_the_conditional_comb_has_the_law_of_a_rotated_comb_that_picks_the_reference(weights):
    weights, grid = np.array(weights), (np.arange(20_000) + 0.5) / 20_000
    rotated = (np.roll(systematic(weights, u, False), shift) for u in grid for shift in range(len(weights)))
    wanted = collections.Counter(tuple(ancestors) for ancestors in rotated if ancestors[0] == 0)
    found = collections.Counter(tuple(systematic(weights, u, True)) for u in grid)
    for outcome in wanted | found:
        assert found[outcome] / found.total() == pytest.approx(wanted[outcome] / wanted.total(), abs=1e-3)


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=100))
def test_largest_is_the_maximum(values):
    assert largest(np.array(values)) == max(values)
