"""Derivatives of special functions, far from the moderate arguments of the generated kernels' tests."""

import itertools

import mpmath
import numba
import numpy as np
import pytest
from scipy import special, stats

from ppl.distributions.mass_slopes import QUANTILE_SLOPES
from ppl.distributions.registry import FAMILIES
from ppl.runtime.vector_slopes import digamma, digamma_rising, scaled_bessel_slope, trigamma

SHAPES = (0.01, 1.0, 4.0, 37.5, 2000.0)
TAILS = (1e-15, 1e-3, 0.45)


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(40):
        yield


@numba.njit
def slopes(x, count):
    return digamma(x), trigamma(x), digamma_rising(x, count), scaled_bessel_slope(x)


def test_the_slopes_keep_their_digits_at_any_size():
    for x, count in itertools.product((1e-9, 0.3, 7.9, 8.0, 19.9, 20.1, 1e3, 1e12), (0, 0.5, 3, 1e6)):
        at = mpmath.mpf(x)
        rising, ratio = (
            mpmath.psi(0, at + count) - mpmath.psi(0, at),
            mpmath.besseli(1, at) / mpmath.besseli(0, at),
        )
        exact = [mpmath.psi(0, at), mpmath.psi(1, at), rising, ratio - 1]
        np.testing.assert_allclose(slopes(x, float(count)), np.array(exact, float), rtol=1e-12)


def test_every_law_with_a_mass_has_the_slopes_of_its_quantiles():
    families = [family.on_one_turn or family for family in FAMILIES.values()]
    assert {family for family in families if family.code is not None} == set(QUANTILE_SLOPES)


def slope_of(function, at):
    """By Richardson's extrapolation of central differences."""
    wide, narrow = (
        (function(at * (1 + step)) - function(at * (1 - step))) / (2 * step * at) for step in (2e-4, 1e-4)
    )
    return (4 * narrow - wide) / 3


def test_gamma_and_beta_quantiles_move_as_scipys_do():
    from ppl.runtime.quantile_slopes import of_beta, of_gamma

    for a, tail, inverse in itertools.product(SHAPES, TAILS, (special.gammaincinv, special.gammainccinv)):
        if (x := inverse(a, tail)) > 1e-300:
            exact = slope_of(lambda a, tail=tail, inverse=inverse: np.log(inverse(a, tail)), a)
            assert of_gamma(a, x) == pytest.approx(exact, rel=1e-7)
    for a, b, tail in itertools.product(SHAPES, SHAPES, TAILS):
        if 1e-250 < (x := special.betaincinv(a, b, tail)) < 0.999:
            by_a = slope_of(lambda a, b=b, tail=tail: special.logit(special.betaincinv(a, b, tail)), a)
            by_b = slope_of(lambda b, a=a, tail=tail: special.logit(special.betaincinv(a, b, tail)), b)
            assert of_beta(a, b, special.logit(x)) == pytest.approx(by_a, rel=1e-6)
            assert of_beta(b, a, -special.logit(x)) == pytest.approx(-by_b, rel=1e-6)
    for bad in (np.nan, np.inf, -np.inf):
        assert np.isnan([of_gamma(np.nan, bad), of_beta(np.nan, 1.0, bad), of_gamma(1.0, bad)]).all()


def test_the_tails_of_a_beta_binomial_and_of_an_angle_move_as_sums_and_integrals_do():
    from ppl.runtime.quantile_slopes import of_beta_binomial, of_von_mises

    for a, b, x in itertools.product((0.2, 30.0), (0.5, 9.0), (0, 20, 59)):
        sign, counts = (-1, np.arange(x + 1)) if x < 60 * a / (a + b) else (1, np.arange(x + 1, 61))
        exact = sign * slope_of(lambda a, b=b, counts=counts: stats.betabinom.pmf(counts, 60, a, b).sum(), a)
        assert of_beta_binomial(60, a, b, x) == pytest.approx(
            exact / stats.betabinom.pmf(x, 60, a, b), rel=1e-6
        )
    for kappa, distance in itertools.product((0.1, 3.0, 40.0), (-0.5, 0.2)):
        exact = slope_of(lambda kappa, distance=distance: float(stats.vonmises.cdf(distance, kappa)), kappa)
        assert of_von_mises(kappa, distance) == pytest.approx(
            -exact / stats.vonmises.pdf(distance, kappa), rel=1e-6
        )
