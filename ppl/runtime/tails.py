"""Tail probabilities, truncation masses and quantiles, in logs and from the nearer tail.

A law is its code and up to three arguments a, b, c, in the order of its family's record. Truncated to (l, u), its p
quantile is F⁻¹(F(l) + p (F(u) - F(l))), where F is its CDF.
"""

import math

import numpy as np

from ppl.runtime import angles, codes, special
from ppl.runtime.jit import FLOAT, INTEGER, as_bits, as_float, entry, inline, internal, linked
from ppl.runtime.resampling import MAGNITUDE
from ppl.runtime.special import log_add, log_beta_tail, log_gamma_tail, log_subtract
from ppl.runtime.vector_math import SMALLEST_NORMAL

LOG_HALF = math.log(0.5)
LOG_UNDERFLOW = math.log(special.UNDERFLOW)
BELOW_ONE = 1.0 - 2.0**-53
LARGEST = 1.0 / SMALLEST_NORMAL

# The code, the arguments a, b and c, and the truncation's lower and upper bounds.
Law = tuple[int, float, float, float, float, float]
LAW = (INTEGER, FLOAT, FLOAT, FLOAT, FLOAT, FLOAT)


@internal
def _beta_binomial_tail(n: float, a: float, b: float, x: float, upper: bool) -> float:
    total = -math.inf
    for k in range(int(x) + 1 if upper else 0, int(n if upper else x) + 1):
        ways = -math.log1p(n) - special.betaln(k + 1.0, n - k + 1.0, 0)
        total = log_add(total, ways + special.betaln(k + a, n - k + b, 0))
    return total - special.betaln(a, b, 0)


@internal
def _log_count_tail(law: Law, x: float, upper: bool) -> float:
    code, a, b, c, _, _ = law
    if x < 0.0:
        return 0.0 if upper else -math.inf
    x = np.floor(x)
    if code == codes.POISSON:
        return log_gamma_tail(x + 1.0, a, not upper)
    if code == codes.NEGATIVE_BINOMIAL:
        return log_beta_tail(x + 1.0, b, a / (a + b)) if upper else log_beta_tail(b, x + 1.0, b / (a + b))
    if code in (codes.BINOMIAL, codes.BETA_BINOMIAL) and x >= a:
        return -math.inf if upper else 0.0
    if code == codes.BINOMIAL:
        return log_beta_tail(x + 1.0, a - x, b) if upper else log_beta_tail(a - x, x + 1.0, 1.0 - b)
    if code == codes.BETA_BINOMIAL:
        return _beta_binomial_tail(a, b, c, x, upper)
    raise NotImplementedError(codes.NO_BRANCH)


@internal
def _log_tail(law: Law, x: float, upper: bool) -> float:
    """log P(X > x) if `upper`, else log P(X <= x), for the law without its truncation."""
    code, a, b, c, _, _ = law
    if math.isinf(x):
        return -math.inf if (x > 0.0) == upper else 0.0
    if code >= codes.FIRST_DISCRETE:
        return _log_count_tail(law, x, upper)
    sign = -1.0 if upper else 1.0
    if code == codes.NORMAL:
        return special.log_ndtr(sign * (x - a) / b, 0)
    if code == codes.LOG_NORMAL:
        return special.log_ndtr(sign * (math.log(max(x, 0.0)) - a) / b, 0)
    if code == codes.GAMMA:
        return log_gamma_tail(a, max(x, 0.0) * b, upper)
    if code == codes.INVERSE_GAMMA:
        return log_gamma_tail(a, b / x if x > 0.0 else math.inf, not upper)
    if code == codes.BETA:
        x = min(max(x, 0.0), 1.0)
        return log_beta_tail(b, a, 1.0 - x) if upper else log_beta_tail(a, b, x)
    if code == codes.UNIFORM:
        return math.log(min(max((b - x if upper else x - a) / (b - a), 0.0), 1.0))
    if code == codes.STUDENT:
        return math.log(special.stdtr(a, sign * (x - b) / c, 0))
    if code == codes.WEIBULL:
        log_hazard = a * (math.log(max(x, 0.0)) - math.log(b))
        if upper:
            return -math.exp(log_hazard)
        return log_hazard if log_hazard < LOG_UNDERFLOW else math.log(-math.expm1(-math.exp(log_hazard)))
    if code == codes.VON_MISES:
        return angles.log_von_mises_tail(b, sign * (a - x))
    if code == codes.WRAPPED_CAUCHY:
        return angles.log_wrapped_cauchy_tail(b, sign * (a - x))
    standard = sign * (x - a) / b
    if code == codes.CAUCHY:
        return math.log(math.atan2(1.0, -standard) / math.pi)
    if code == codes.LAPLACE:
        return LOG_HALF + standard if standard < 0.0 else math.log1p(-0.5 * math.exp(-standard))
    raise NotImplementedError(codes.NO_BRANCH)


@internal
def _log_between(law: Law, above: float, up_to: float) -> float:
    """log P(above < X <= up_to)."""
    below = _log_tail(law, above, False)
    if below > LOG_HALF or up_to == math.inf:
        return log_subtract(_log_tail(law, above, True), _log_tail(law, up_to, True))
    return log_subtract(_log_tail(law, up_to, False), below)


@inline
def _excluded(law: Law) -> float:
    """The greatest value that truncation cuts from below. A count may equal its bound."""
    return np.ceil(law[4]) - 1.0 if law[0] >= codes.FIRST_DISCRETE else law[4]


@inline
def _ordered(bits: int) -> int:
    """Maps a float's bits to an integer in the same order, and back."""
    return bits ^ ((bits >> 63) & MAGNITUDE)


@inline
def midway(low: float, high: float) -> float:
    """The float that has as many floats between it and either end."""
    first, last = _ordered(as_bits(low)), _ordered(as_bits(high))
    return as_float(_ordered((first >> 1) + (last >> 1) + (first & last & 1)))


@internal
def _bisect(law: Law, log_tail: float, upper: bool) -> float:
    """The least float at which the tail probability reaches this value, by bisection on the float's bits."""
    low, high = _ordered(as_bits(max(_excluded(law), -LARGEST))), _ordered(as_bits(min(law[5], LARGEST)))
    while low + 1 < high:
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        found = _log_tail(law, as_float(_ordered(middle)), upper)
        if found <= log_tail if upper else found >= log_tail:
            high = middle
        else:
            low = middle
    return as_float(_ordered(high)) + 0.0


@internal
def _invert_tail(law: Law, log_tail: float, upper: bool) -> float:
    code, a, b, c, _, _ = law
    sign = -1.0 if upper else 1.0
    tail = math.exp(log_tail)
    if code == codes.NORMAL:
        return a + sign * b * special.ndtri_exp(log_tail, 0)
    if code == codes.LOG_NORMAL:
        return math.exp(a + sign * b * special.ndtri_exp(log_tail, 0))
    if code == codes.UNIFORM:
        return (b if upper else a) + sign * (b - a) * tail
    if code == codes.CAUCHY:
        return a - sign * b / math.tan(math.pi * tail)
    if code == codes.LAPLACE:
        return a + sign * b * (log_tail - LOG_HALF)
    if code == codes.WEIBULL:
        if upper:
            return b * (-log_tail) ** (1.0 / a)
        return b * math.exp((log_tail if log_tail < LOG_UNDERFLOW else math.log(-math.log1p(-tail))) / a)
    if code == codes.VON_MISES:
        return a - sign * angles.von_mises_distance(b, log_tail)
    if code == codes.WRAPPED_CAUCHY:
        return a - sign * angles.wrapped_cauchy_distance(b, tail)
    if code >= codes.FIRST_DISCRETE or log_tail < LOG_UNDERFLOW:
        return _bisect(law, log_tail, upper)
    if code == codes.STUDENT:
        return b + sign * c * special.stdtrit(a, tail, 0)
    if code == codes.BETA:
        return 1.0 - special.betaincinv(b, a, tail, 0) if upper else special.betaincinv(a, b, tail, 0)
    if code in (codes.GAMMA, codes.INVERSE_GAMMA):
        right = upper == (code == codes.GAMMA)
        standard = special.gammainccinv(a, tail, 0) if right else special.gammaincinv(a, tail, 0)
        return standard / b if code == codes.GAMMA else b / standard
    raise NotImplementedError(codes.NO_BRANCH)


@inline
def keep_inside(code: int, x: float) -> float:
    """Move a value that rounded onto the edge of an open support back inside it."""
    if code == codes.BETA and x > BELOW_ONE:
        return BELOW_ONE
    if code in (codes.LOG_NORMAL, codes.GAMMA, codes.INVERSE_GAMMA, codes.BETA, codes.WEIBULL) and x >= 0.0:
        return min(max(x, SMALLEST_NORMAL), LARGEST)
    return x


@entry(*LAW)
def log_mass(code: int, a: float, b: float, c: float, lower: float, upper: float) -> float:
    """The log probability of the closed interval from `lower` to `upper`."""
    if lower == -math.inf and upper == math.inf:
        return 0.0
    law = (code, a, b, c, lower, upper)
    return _log_between(law, _excluded(law), upper)


@entry(*LAW, FLOAT, FLOAT)
def quantile(
    code: int, a: float, b: float, c: float, lower: float, upper: float, log_below: float, log_above: float
) -> float:
    """The quantile of the truncated law that has these log probabilities below and above it."""
    law = (code, a, b, c, lower, upper)
    mass = _log_between(law, _excluded(law), upper)
    if not mass > -math.inf:
        return math.nan
    below = log_add(_log_tail(law, _excluded(law), False), log_below + mass)
    above = log_add(_log_tail(law, upper, True), log_above + mass)
    x = _invert_tail(law, min(below, above), above < below)
    return keep_inside(code, lower if x < lower else upper if x > upper else x)


@internal
def score_of(below: float, above: float) -> float:
    """The normal score of a value that has these log masses below and above it."""
    # A value that rounded onto a bound gets the score of a tail probability of 2^-53.
    share = min(below, above) - log_add(below, above)
    score = special.ndtri_exp(share if share > -math.inf else math.log(2.0**-53), 0)
    return score if below < above else -score


@entry(*LAW, FLOAT)
def normal_score(code: int, a: float, b: float, c: float, lower: float, upper: float, x: float) -> float:
    """Φ⁻¹(F(x)), where F is the CDF of a continuous, truncated law."""
    law = (code, a, b, c, lower, upper)
    return score_of(_log_between(law, lower, x), _log_between(law, x, upper))


call_quantile = linked(quantile)


@entry(*LAW, FLOAT)
def from_normal_score(code: int, a: float, b: float, c: float, lower: float, upper: float, u: float) -> float:
    """F⁻¹(Φ(u)), the inverse of `normal_score`."""
    return call_quantile(code, a, b, c, lower, upper, special.log_ndtr(u, 0), special.log_ndtr(-u, 0))
