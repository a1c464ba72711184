import numba
import numpy as np
from scipy import stats

from ppl.runtime import streams

fill_uniform = numba.njit(lambda stream, out: streams.fill_uniform(stream, out))
fill_normal = numba.njit(lambda stream, out: streams.fill_normal(stream, out))


def drawn(fill, seed, rows, width):
    stream, out = streams.new_stream(seed), np.empty((rows, width))
    for row in out:
        fill(stream, row)
    return out


def test_the_first_lane_is_numpys_sfc64():
    bits = np.random.SFC64(np.random.SeedSequence(7)).random_raw(100)
    expected = ((bits >> np.uint64(12)) + 0.5) / 2.0**52
    np.testing.assert_array_equal(drawn(fill_uniform, np.random.SeedSequence(7), 100, 128)[:, 0], expected)


def test_normals_are_normal_out_to_the_tails():
    x = drawn(fill_normal, np.random.SeedSequence(1), 10_000, 302).ravel()
    assert stats.kstest(x, "norm").pvalue > 1e-3
    assert stats.binomtest(int((abs(x) > 4).sum()), x.size, 2 * stats.norm.sf(4)).pvalue > 1e-3


def test_lanes_and_sibling_streams_are_uncorrelated():
    rows = 20_000
    x = np.hstack([drawn(fill_normal, seed, rows, 260) for seed in np.random.SeedSequence(1).spawn(2)])
    for values in (x, x**2):
        correlations = np.corrcoef(values.T)[np.triu_indices(x.shape[1], 1)]
        assert abs(correlations).max() * np.sqrt(rows) < 5.7
