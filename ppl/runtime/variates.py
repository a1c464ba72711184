"""Exact random variates, drawn one at a time.

Gamma draws use the rejection method of Marsaglia and Tsang (2000). Poisson and Binomial draws use inversion for a
small mean, and otherwise the transformed rejection of Hörmann (1993). The other laws are transforms or mixtures of
these and of Normals and uniforms. Invalid arguments give NaN, so that no loop here runs for ever.
"""

import math

import numpy as np

from ppl.runtime import angles, codes
from ppl.runtime.arrays import Stream
from ppl.runtime.jit import STREAM, entry, internal
from ppl.runtime.streams import normal, uniform
from ppl.runtime.tails import LAW, call_quantile, keep_inside
from ppl.runtime.vector_math import HALF_LOG_TWO_PI, STIRLING_FROM, stirling_remainder

# Below this mean a count is drawn by inversion; Hörmann's rejection methods hold above it.
SMALL_MEAN = 10.0
REJECTION_TRIES = 4


@internal
def _gamma_from_one(stream: Stream, shape: float) -> float:
    """A Gamma draw of rate 1 and a finite shape of at least 1, by Marsaglia and Tsang's method."""
    centre = shape - 1.0 / 3.0
    spread = 1.0 / math.sqrt(9.0 * centre)
    while True:
        x = normal(stream)
        root = 1.0 + spread * x
        if root > 0.0:
            cube, u = root * root * root, uniform(stream)
            if u < 1.0 - 0.0331 * x**4 or math.log(u) < 0.5 * x * x + centre * (1.0 - cube + math.log(cube)):
                return centre * cube


@internal
def _log_gamma_variate(stream: Stream, shape: float) -> float:
    """The log of a Gamma draw, which is representable where the draw itself underflows."""
    if not 0.0 <= shape < math.inf:
        return math.nan
    if shape >= 1.0:
        return math.log(_gamma_from_one(stream, shape))
    return math.log(_gamma_from_one(stream, shape + 1.0)) + math.log(uniform(stream)) / shape


@internal
def _gamma(stream: Stream, shape: float, rate: float) -> float:
    if 1.0 <= shape < math.inf:
        return _gamma_from_one(stream, shape) / rate
    return math.exp(_log_gamma_variate(stream, shape) - math.log(rate))


@internal
def _beta(stream: Stream, a: float, b: float) -> float:
    return 1.0 / (1.0 + math.exp(_log_gamma_variate(stream, b) - _log_gamma_variate(stream, a)))


@internal
def _log_poisson(count: float, rate: float) -> float:
    """The Poisson log probability, in a form that stays accurate for large counts."""
    if count < STIRLING_FROM:
        return count * math.log(rate) - rate - math.lgamma(count + 1.0)
    deviance = count * math.log1p((rate - count) / count) + (count - rate)
    return deviance - HALF_LOG_TWO_PI - 0.5 * math.log(count) - stirling_remainder(count)


@internal
def _by_inversion(stream: Stream, at_zero: float, lead: float, decline: float) -> float:
    """Draw by inversion a count whose probabilities follow P(k) = P(k - 1) (lead / k - decline)."""
    while True:
        remaining, mass, count = uniform(stream), at_zero, 0.0
        while remaining > mass > 0.0:
            remaining -= mass
            count += 1.0
            mass *= lead / count - decline
        if mass > 0.0:
            return count


@internal
def _poisson(stream: Stream, rate: float) -> float:
    """A Poisson draw, by inversion or by Hörmann's algorithm PTRS."""
    if not 0.0 <= rate < math.inf:
        return math.nan
    if rate < SMALL_MEAN:
        return _by_inversion(stream, math.exp(-rate), rate, 0.0)
    b = 0.931 + 2.53 * math.sqrt(rate)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(u)
        count = np.floor((2.0 * a / edge + b) * u + rate + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2.0):
            return count
        height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
        if count >= 0.0 and math.log(height) <= _log_poisson(count, rate):
            return count


@internal
def _rare_binomial(stream: Stream, n: float, p: float) -> float:
    """A Binomial draw with p <= 1/2, by inversion or by Hörmann's algorithm BTRS."""
    mean = n * p
    if mean < SMALL_MEAN:
        odds = p / (1.0 - p)
        return min(n, _by_inversion(stream, math.exp(n * math.log1p(-p)), (n + 1.0) * odds, odds))
    spread = math.sqrt(mean * (1.0 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    mode = np.floor((n + 1.0) * p)
    while True:
        u, v = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(u)
        count = np.floor((2.0 * a / edge + b) * u + mean + 0.5)
        if not 0.0 <= count <= n:
            continue
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return count
        # A Binomial's probabilities are in proportion to a product of two Poissons'.
        ratio = _log_poisson(count, mean) + _log_poisson(n - count, n - mean)
        ratio -= _log_poisson(mode, mean) + _log_poisson(n - mode, n - mean)
        if math.log(v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)) <= ratio:
            return count


@internal
def _binomial(stream: Stream, n: float, p: float) -> float:
    if not (0.0 <= n < math.inf and 0.0 <= p <= 1.0):
        return math.nan
    return _rare_binomial(stream, n, p) if p <= 0.5 else n - _rare_binomial(stream, n, 1.0 - p)


@internal
def _untruncated(stream: Stream, code: int, a: float, b: float, c: float) -> float:
    if code == codes.NORMAL:
        return a + b * normal(stream)
    if code == codes.LOG_NORMAL:
        return math.exp(a + b * normal(stream))
    if code == codes.GAMMA:
        return _gamma(stream, a, b)
    if code == codes.INVERSE_GAMMA:
        return 1.0 / _gamma(stream, a, b)
    if code == codes.BETA:
        return _beta(stream, a, b)
    if code == codes.UNIFORM:
        return a + (b - a) * uniform(stream)
    if code == codes.STUDENT:
        return b + c * normal(stream) / math.sqrt(_gamma(stream, 0.5 * a, 0.5 * a))
    if code == codes.CAUCHY:
        return a + b / math.tan(math.pi * uniform(stream))
    if code == codes.LAPLACE:
        return a + b * math.log(uniform(stream) / uniform(stream))
    if code == codes.WEIBULL:
        return b * (-math.log(uniform(stream))) ** (1.0 / a)
    if code == codes.VON_MISES:
        return a + angles.von_mises(stream, b)
    if code == codes.WRAPPED_CAUCHY:
        return a + angles.wrapped_cauchy_distance(b, uniform(stream))
    if code == codes.BINOMIAL:
        return _binomial(stream, a, b)
    if code == codes.POISSON:
        return _poisson(stream, a)
    if code == codes.NEGATIVE_BINOMIAL:
        return _poisson(stream, a * _gamma(stream, b, b))
    if code == codes.BETA_BINOMIAL:
        return _binomial(stream, a, _beta(stream, b, c))
    raise NotImplementedError(codes.NO_BRANCH)


@entry(STREAM, *LAW)
def draw(stream: Stream, code: int, a: float, b: float, c: float, lower: float, upper: float) -> float:
    """One draw from a law on [lower, upper]: by rejection at first, then by inversion. Each is exact."""
    for _ in range(REJECTION_TRIES):
        x = _untruncated(stream, code, a, b, c)
        if not (x < lower or x > upper):
            return keep_inside(code, x)
    u = uniform(stream)
    return call_quantile(code, a, b, c, lower, upper, math.log(u), math.log1p(-u))
