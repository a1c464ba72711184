"""The special functions of densities and tails, with no branch and no library call, as in `vector_math`."""

import math

import numpy as np

from ppl.runtime.jit import inline, polynomial, select
from ppl.runtime.vector_math import exp, expm1, log, log1p

# Φ(-x) exp(x²/2) / t for x >= 0, in powers of 2t - 1, where t = 5 / (5 + x). It interpolates at Chebyshev points.
NORMAL_TAIL_SERIES = (
    0.15383860995001258,
    0.13307650057801154,
    0.09906112319399536,
    0.06270663133424276,
    0.033004073234068565,
    0.013823727741762866,
    0.004159013360188323,
    0.000598675347644644,
    -0.00015957388189616128,
    -0.000108979766180186,
    -1.187513465729773e-05,
    9.952354237958437e-06,
    3.336219823172692e-06,
    -7.955825281186485e-07,
    -5.538675742087684e-07,
    6.621396143053724e-08,
    8.680525189659262e-08,
    -7.163680103086447e-09,
    -1.3565110626580165e-08,
    1.0031299879715703e-09,
    1.889365503934574e-09,
    -1.007460425275967e-10,
    -1.6332385248841695e-10,
)
SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(11))
# The power series of the Bessel function I0 in x²/4, and its asymptotic series in 1/x (DLMF 10.25.2 and 10.40.1).
BESSEL_SERIES = tuple(1 / math.factorial(k) ** 2 for k in range(35))
BESSEL_ASYMPTOTIC = tuple(math.comb(2 * k, k) ** 2 * math.factorial(k) / 32**k for k in range(22))
BESSEL_ASYMPTOTIC_FROM = 20.0


@inline
def logaddexp(first: float, second: float) -> float:
    top = select((first > second) | math.isnan(first), first, second)
    return select(abs(top) == math.inf, top, top + log1p(exp(-abs(first - second))))


@inline
def _scaled_normal_tail(x: float) -> float:
    """Φ(-|x|) exp(x²/2)."""
    share = 5.0 / (5.0 + abs(x))
    return share * polynomial(2.0 * share - 1.0, NORMAL_TAIL_SERIES)


@inline
def Phi(x: float) -> float:
    tail = _scaled_normal_tail(x) * exp(-0.5 * x * x)
    return select(x < 0.0, tail, 1.0 - tail)


@inline
def log_Phi(x: float) -> float:
    """The log of the standard Normal CDF. One logarithm serves both signs."""
    scaled, exponent = _scaled_normal_tail(x), -0.5 * x * x
    tail = scaled * exp(exponent)
    rounded = 1.0 - tail
    lost = ((1.0 - rounded) - tail) / rounded
    return log(select(x < 0.0, scaled, rounded)) + select(x < 0.0, exponent, lost)


@inline
def log_normal_mass(lower: float, upper: float) -> float:
    """log(Φ(upper) - Φ(lower)), from the nearer tail."""
    mirrored = lower > -upper
    larger, smaller = log_Phi(select(mirrored, -lower, upper)), log_Phi(select(mirrored, -upper, lower))
    return select(smaller >= larger, -math.inf, larger + log(-expm1(smaller - larger)))


@inline
def haversine(angle: float) -> float:
    """sin²(angle / 2), which is (1 - cos(angle)) / 2 without its cancellation."""
    half = 0.5 * angle - math.pi * np.rint(angle * (0.5 / math.pi))
    sine = half * polynomial(half * half, SINE_SERIES)
    return sine * sine


@inline
def log_scaled_bessel(x: float) -> float:
    """log I0(x) - x, for x >= 0."""
    small = x < BESSEL_ASYMPTOTIC_FROM
    asymptotic = polynomial(1.0 / x, BESSEL_ASYMPTOTIC) / math.sqrt(2.0 * math.pi * x)
    return log(select(small, polynomial(0.25 * x * x, BESSEL_SERIES), asymptotic)) - select(small, x, 0.0)
