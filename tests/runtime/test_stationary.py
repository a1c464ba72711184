from fractions import Fraction

import numpy as np
import pytest
from scipy import linalg

from ppl.runtime.stationary import find_stationary_chances, find_stationary_law


def law(transition, constant, loadings):
    """The mean, the Cholesky factor and the regression weights, or None."""
    size, noises = np.shape(loadings)
    work = np.full(6 * size**2 + size * noises + 8 * size, np.nan)
    given = np.concatenate([np.ravel(transition), constant, np.ravel(loadings)])
    work[: given.size] = given
    if not find_stationary_law(work, size, noises):
        return None
    matrix = work[size : size + size**2].reshape(size, size)
    return work[:size], np.tril(matrix), np.triu(matrix, 1).T


def autoregression(*weights):
    size = len(weights)
    return np.vstack([weights, np.eye(size)[:-1]]), np.eye(size)[0], np.eye(size)[:, :1]


def chances(matrix):
    size = len(matrix)
    work = np.full(2 * size**2 + 4 * size, np.nan)
    work[: size**2] = np.ravel(matrix)
    return work[:size] if find_stationary_chances(work, size) else None


def random_system(size, noises):
    rng = np.random.default_rng(size)
    transition = rng.normal(size=(size, size))
    transition *= 0.95 / abs(np.linalg.eigvals(transition)).max()
    return transition, rng.normal(size=size), rng.normal(size=(size, noises))


@pytest.mark.parametrize(
    "system",
    [
        *(random_system(size, noises) for size, noises in [(1, 1), (2, 5), (5, 2), (32, 32), (33, 20)]),
        autoregression(0.6, *[0] * 50, 0.9, -0.54),
        autoregression(*[0] * 199, 0.5),
        autoregression(0, 0, 0),
    ],
    ids=lambda system: str(len(system[1])),
)
def test_the_law_solves_the_lyapunov_equation(system):
    transition, constant, loadings = system
    mean, factor, weights = law(*system)
    covariance = linalg.solve_discrete_lyapunov(transition, loadings @ loadings.T)
    assert mean == pytest.approx(np.linalg.solve(np.eye(mean.size) - transition, constant), rel=1e-10)
    np.testing.assert_allclose(factor, np.linalg.cholesky(covariance), atol=1e-9)
    for i in {mean.size // 2, mean.size - 1}:
        assert weights[i, :i] == pytest.approx(
            np.linalg.solve(covariance[:i, :i], covariance[i, :i]), abs=1e-9
        )


@pytest.mark.parametrize(
    "roots", [(0.999999, 0), (0.9999, 0.5), (-0.9999, 0.9999), (0.99, 0.99), (0.999, 0.999)]
)
def test_the_law_is_accurate_near_a_unit_root(roots):
    weights = sum(roots), -np.prod(roots)
    first, second = map(Fraction, weights)
    variance = (1 - second) / ((1 + second) * ((1 - second) ** 2 - first**2))
    mean, factor, _ = law(*autoregression(*weights))
    assert mean[0] == pytest.approx(float(1 / (1 - first - second)), rel=1e-9)
    assert np.diag(factor) ** 2 == pytest.approx([float(variance), float(1 / (1 - second**2))], rel=1e-10)


@pytest.mark.parametrize(
    "roots", [[0.9999] * 2, [0.99] * 3, [0.95] * 5, [0.8] * 8, [0.99, 0.98, 0.9, 0.5, -0.3]]
)
def test_clustered_roots_lose_little_accuracy(roots):
    """The Levinson recursion, run backwards in exact fractions, gives each regression and its variance."""
    coefficients = -np.poly(roots)[1:]
    _, factor, weights = law(*autoregression(*coefficients))
    exact, variance = np.array([Fraction(value) for value in coefficients]), Fraction(1)
    for i in reversed(range(len(roots))):
        shrinkage = 1 - exact[-1] ** 2
        exact, variance = (exact[:-1] + exact[-1] * exact[:-1][::-1]) / shrinkage, variance / shrinkage
        assert factor[i, i] ** 2 == pytest.approx(float(variance), rel=1e-7)
        assert weights[i, :i] == pytest.approx(exact[::-1].astype(float), rel=1e-6)


def test_the_law_does_not_depend_on_the_units():
    transition, constant, loadings = random_system(4, 2)
    units = np.array([1e-12, 1, 1e12, 1e-3])
    mean, factor, _ = law(transition, constant, loadings)
    scaled = law(transition * np.outer(units, 1 / units), constant * units, loadings * units[:, None])
    np.testing.assert_allclose(scaled[0] / units, mean, rtol=1e-11)
    np.testing.assert_allclose(scaled[1] / units[:, None], factor, rtol=1e-11)


def test_a_state_with_no_noise_of_its_own_has_a_zero_column():
    mean, factor, weights = law(
        np.diag([0.6, 0.6, 0.5, 0]), [0, 0, 1, 0], [[0.8, 0], [2.4, 0], [0, 0], [1, 1]]
    )
    assert mean == pytest.approx([0, 0, 2, 0])
    assert not factor[:, 1:3].any()
    assert factor[:, 0] == pytest.approx([1, 3, 0, 0.8])
    assert weights[:, 0] == pytest.approx([0, 3, 0, 0.8])


@pytest.mark.parametrize(
    "weights",
    [(1,), (-1,), (1.0001,), (0.3, 0.7), (2, -1), (2 * np.cos(1), -1), (1e200, 1), (np.nan,), (0, np.inf)],
)
def test_an_unstable_system_has_no_law_even_without_noise(weights):
    transition, constant, loadings = autoregression(*weights)
    assert law(transition, constant, loadings) is None
    assert law(transition, 0 * constant, 0 * loadings) is None


def test_a_chain_has_a_law_just_when_it_has_one_closed_class():
    rng, unique = np.random.default_rng(1), 0
    for size in rng.integers(1, 8, 400):
        matrix = rng.random((size, size)) * (rng.random((size, size)) < 0.15)
        matrix[np.arange(size), rng.integers(size, size=size)] += 0.5
        matrix /= matrix.sum(axis=1, keepdims=True)
        exact = linalg.svd(matrix.T - np.eye(size))
        if (exact[1] < 1e-12).sum() == 1:
            unique += 1
            assert chances(matrix) == pytest.approx(exact[2][-1] / exact[2][-1].sum(), abs=1e-11)
        else:
            assert chances(matrix) is None
    assert 200 < unique < 390


def test_periodic_and_nearly_closed_chains_have_exact_laws():
    assert chances(np.roll(np.eye(4), 1, axis=1)) == pytest.approx([0.25] * 4)
    assert chances([[1, 1e-200], [3e-200, 1]]) == pytest.approx([0.75, 0.25])
    assert chances([[0.5, np.nan], [0.5, 0.5]]) is None
    assert chances([[1.5, -0.5], [0.5, 0.5]]) is None
