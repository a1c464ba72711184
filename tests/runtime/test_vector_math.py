import functools

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from ppl.runtime import vector_math

EXACT = {
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "expm1": np.expm1,
    "tanh": np.tanh,
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "softplus": lambda x: np.logaddexp(0, x),
}
SPECIAL = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    -2.0,
    np.inf,
    -np.inf,
    np.nan,
    5e-324,
    2e-308,
    1.79e308,
    709.78,
    709.79,
    -708.5,
    -745.1,
    -745.2,
]


@functools.cache
def looped(name):
    function = getattr(vector_math, name)

    @numba.njit(error_model="numpy")
    def loop(x):
        out = np.empty_like(x)
        for i in range(x.size):
            out[i] = function(x[i])
        return out

    return loop


def assert_accurate(name, x):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(looped(name)(x), EXACT[name](x), rtol=1e-15, atol=1e-323)


@pytest.mark.parametrize("name", EXACT)
def test_a_function_is_within_a_few_ulps_at_every_size(name):
    random = np.random.default_rng(1)
    any_float = random.integers(2**64, size=100_000, dtype=np.uint64).view(float)
    ordinary = [random.uniform(-size, size, 100_000) for size in (1e-5, 2, 40, 750)]
    assert_accurate(name, np.concatenate([np.tile(SPECIAL, 8), any_float, *ordinary, 1 + ordinary[0]]))


@given(st.sampled_from(sorted(EXACT)), st.floats())
def test_a_function_is_accurate_at_any_float(name, x):
    assert_accurate(name, np.full(70, x))


def test_log_gamma_is_accurate():
    x = np.concatenate(
        [[0.0, 1.0, 2.0, 8.0, np.inf], np.geomspace(1e-300, 1e300, 5000), np.linspace(0, 20, 5000)]
    )
    np.testing.assert_allclose(looped("log_gamma")(x), special.gammaln(x), rtol=1e-14, atol=3e-14)


def test_log_rising_does_not_cancel():
    rising = numba.njit(lambda x, count: vector_math.log_rising(x, count))
    for x in (0.01, 3.0, 9999.0, 10_001.0, 1e15, 1e100):
        assert rising(x, 3.0) == pytest.approx(np.log([x, x + 1, x + 2]).sum(), rel=1e-11)
