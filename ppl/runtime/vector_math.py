"""Elementary functions with no branch and no library call, so that loops over them compile to SIMD code.

exp and log split off a power of 2 and sum a series for the rest (range reduction: Cody and Waite 1980). log Gamma
uses Stirling's series, after the recurrence Gamma(x + 1) = x Gamma(x) has raised a small argument.
"""

import math

from ppl.runtime.jit import as_bits, as_float, inline, polynomial, select, shift_right

LOG2_E = 1.4426950408889634
# log 2 in two parts; the first has trailing zeros, so its product with an exponent is exact.
LN2_HIGH, LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
# Adding this rounds to a whole number, and leaves that number in the low bits.
ROUNDER = 1.5 * 2.0**52
ROUNDER_BITS = 0x4338000000000000
ONE_BITS = 0x3FF0000000000000
ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
SMALLEST_NORMAL = 2.0**-1022
HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)

EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13))
EXPM1_SERIES = tuple(1 / math.factorial(k + 1) for k in range(14))
ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10))
STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
STIRLING_FROM = 8.0


@inline
def _split_exp(x: float) -> tuple[float, int]:
    """The pair (m, k) for which exp(x) = m 2^k."""
    shifted = x * LOG2_E + ROUNDER
    whole = shifted - ROUNDER
    return polynomial(x - whole * LN2_HIGH - whole * LN2_LOW, EXP_SERIES), as_bits(shifted) - ROUNDER_BITS


@inline
def exp(x: float) -> float:
    x = select(x < -746.0, -746.0, x)
    mantissa, power = _split_exp(select(x > 710.0, 710.0, x))
    # Scaling in two halves overflows to inf and underflows gradually, as the true value does.
    biased = power + 2046
    half = shift_right(biased, 1)
    return mantissa * as_float(half << 52) * as_float((biased - half) << 52)


@inline
def exp_of_negative(x: float) -> float:
    """exp(x) for x <= 0, with results below 1e-150 flushed to zero so that squares stay normal."""
    mantissa, power = _split_exp(select(x > -345.0, x, -345.0))
    return select(x > -345.0, mantissa * as_float((power + 1023) << 52), 0.0)


@inline
def log_of_normal(x: float) -> float:
    """log(x) for a positive, finite x that is not subnormal."""
    bits = as_bits(x) + (ONE_BITS - ROOT_HALF_BITS)
    power = as_float(shift_right(bits, 52) | ROUNDER_BITS) - (ROUNDER + 1023)
    mantissa = as_float((bits & 0xFFFFFFFFFFFFF) + ROOT_HALF_BITS)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return power * math.log(2.0) + ratio * polynomial(ratio * ratio, ATANH_SERIES)


@inline
def log(x: float) -> float:
    tiny = x < SMALLEST_NORMAL
    result = log_of_normal(select(tiny, x * 2.0**54, x)) - select(tiny, 54 * math.log(2.0), 0.0)
    result = select(x < math.inf, result, x)
    return select(x <= 0.0, select(x == 0.0, -math.inf, math.nan), result)


@inline
def log1p(x: float) -> float:
    rounded = 1.0 + x
    lost = (x - (rounded - 1.0)) / rounded
    return log(rounded) + select((rounded > 0.0) & (rounded < math.inf), lost, 0.0)


@inline
def expm1(x: float) -> float:
    return select(abs(x) < 0.5, x * polynomial(x, EXPM1_SERIES), exp(x) - 1.0)


@inline
def tanh(x: float) -> float:
    shrunk = expm1(-2.0 * abs(x))
    return math.copysign(shrunk / (2.0 + shrunk), x)


@inline
def expit(x: float) -> float:
    return 1.0 / (1.0 + exp(-x))


@inline
def softplus(x: float) -> float:
    """log(1 + exp(x))."""
    return select(x > 0.0, x, 0.0) + log1p(exp(-abs(x)))


@inline
def stirling_remainder(x: float) -> float:
    """log Gamma(x) less Stirling's formula, for x >= STIRLING_FROM."""
    inverse = 1.0 / x
    return inverse * polynomial(inverse * inverse, STIRLING_SERIES)


@inline
def log_gamma(x: float) -> float:
    """log Gamma(x) for x >= 0."""
    small = x < STIRLING_FROM
    rising = x * (x + 1.0) * (x + 2.0) * (x + 3.0) * (x + 4.0) * (x + 5.0) * (x + 6.0) * (x + 7.0)
    large = select(small, x + STIRLING_FROM, x)
    result = (large - 0.5) * (log(large) - 1.0) + (HALF_LOG_TWO_PI - 0.5) + stirling_remainder(large)
    return select(x < 0.0, math.nan, result - log(select(small, rising, 1.0)))


@inline
def log_rising(x: float, count: float) -> float:
    """log Gamma(x + count) - log Gamma(x), without the cancellation of that difference at large x."""
    total = x + count
    large = (x - 0.5) * log1p(count / x) + count * (log(total) - 1.0)
    large += stirling_remainder(total) - stirling_remainder(x)
    return select(count == 0.0, 0.0, select(x > 1e4, large, log_gamma(total) - log_gamma(x)))
