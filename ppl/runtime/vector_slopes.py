"""The derivatives of special functions, with no branch and no library call, as in `vector_math`.

digamma and trigamma are the derivatives of Stirling's series, after the recurrence has raised a small argument.
"""

import math

from ppl.runtime.jit import inline, polynomial, select
from ppl.runtime.vector_math import STIRLING_FROM, STIRLING_SERIES, log, log1p
from ppl.runtime.vector_special import BESSEL_ASYMPTOTIC, BESSEL_ASYMPTOTIC_FROM, BESSEL_SERIES

DIGAMMA_SERIES = tuple((2 * k + 1) * term for k, term in enumerate(STIRLING_SERIES))
TRIGAMMA_SERIES = tuple((2 * k + 2) * term for k, term in enumerate(DIGAMMA_SERIES))
BESSEL_SERIES_SLOPE = tuple(k * term for k, term in enumerate(BESSEL_SERIES))[1:]
BESSEL_ASYMPTOTIC_SLOPE = tuple((k + 0.5) * term for k, term in enumerate(BESSEL_ASYMPTOTIC))


@inline
def _digamma_less_log(x: float) -> float:
    """digamma(x) - log(x), for x >= STIRLING_FROM."""
    inverse = 1.0 / x
    return -inverse * (0.5 + inverse * polynomial(inverse * inverse, DIGAMMA_SERIES))


@inline
def _eight_reciprocals(x: float) -> float:
    """1/x + ... + 1/(x + 7) with one division: (x + k)(x + 7 - k) is x(x + 7) plus a constant."""
    first = x * (x + 7.0)
    outer, inner = first * (first + 12.0), (first + 6.0) * (first + 10.0)
    return (2.0 * x + 7.0) * ((2.0 * first + 12.0) * inner + (2.0 * first + 16.0) * outer) / (outer * inner)


@inline
def digamma(x: float) -> float:
    """The derivative of log Gamma(x), for x >= 0."""
    small = x < STIRLING_FROM
    large = select(small, x + STIRLING_FROM, x)
    result = log(large) + _digamma_less_log(large) - select(small, _eight_reciprocals(x), 0.0)
    return select(x < 0.0, math.nan, result)


@inline
def trigamma(x: float) -> float:
    """The derivative of digamma(x), for x >= 0."""
    small = x < STIRLING_FROM
    inverse = 1.0 / select(small, x + STIRLING_FROM, x)
    result = inverse * (1.0 + inverse * (0.5 + inverse * polynomial(inverse * inverse, TRIGAMMA_SERIES)))
    # The sum of 1 / (x + k)², in the same pairs.
    first, width = x * (x + 7.0), (2.0 * x + 7.0) * (2.0 * x + 7.0)
    a, b, c, d = 1.0 / first, 1.0 / (first + 6.0), 1.0 / (first + 10.0), 1.0 / (first + 12.0)
    lower = a * (width * a - 2.0) + b * (width * b - 2.0) + c * (width * c - 2.0) + d * (width * d - 2.0)
    return select(x < 0.0, math.nan, result + select(small, lower, 0.0))


@inline
def digamma_rising(x: float, count: float) -> float:
    """digamma(x + count) - digamma(x), without the cancellation of that difference at large x."""
    total = x + count
    small, small_total = x < STIRLING_FROM, total < STIRLING_FROM
    raised, raised_total = select(small, STIRLING_FROM, 0.0), select(small_total, STIRLING_FROM, 0.0)
    result = log1p((count + (raised_total - raised)) / (x + raised))
    result += _digamma_less_log(total + raised_total) - _digamma_less_log(x + raised)
    result += select(small, _eight_reciprocals(x), 0.0) - select(small_total, _eight_reciprocals(total), 0.0)
    return select(count == 0.0, 0.0, result)


@inline
def scaled_bessel_slope(x: float) -> float:
    """I1(x) / I0(x) - 1, the derivative of `log_scaled_bessel`."""
    small, square, inverse = x < BESSEL_ASYMPTOTIC_FROM, 0.25 * x * x, 1.0 / x
    above = select(
        small,
        0.5 * x * polynomial(square, BESSEL_SERIES_SLOPE),
        -inverse * polynomial(inverse, BESSEL_ASYMPTOTIC_SLOPE),
    )
    below = select(small, polynomial(square, BESSEL_SERIES), polynomial(inverse, BESSEL_ASYMPTOTIC))
    return above / below - select(small, 1.0, 0.0)
