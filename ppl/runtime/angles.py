"""Tails, quantiles and draws of an angle's distance from its mean, which lies between -π and π."""

import math

import numpy as np

from ppl.runtime.arrays import Stream
from ppl.runtime.jit import internal
from ppl.runtime.streams import uniform
from ppl.runtime.vector_special import haversine, log_scaled_bessel

# A von Mises tail is integrated by Gauss-Legendre quadrature, until its log density has fallen by FALL.
NODES, WEIGHTS = (tuple(map(float, part)) for part in np.polynomial.legendre.leggauss(32))
FALL = 38.0
NEWTON_STEPS = 60


@internal
def _log_von_mises(kappa: float, distance: float) -> float:
    return -2.0 * kappa * haversine(distance) - math.log(2.0 * math.pi) - log_scaled_bessel(kappa)


@internal
def _tail_over_density(kappa: float, distance: float) -> float:
    """The von Mises probability beyond a distance from 0 to π, over the density there."""
    start = haversine(distance)
    end = 2.0 * math.asin(math.sqrt(min(start + 0.5 * FALL / kappa, 1.0)))
    half, total = 0.5 * max(end - distance, 0.0), 0.0
    for k in range(len(NODES)):
        total += WEIGHTS[k] * math.exp(2.0 * kappa * (start - haversine(distance + half * (1.0 + NODES[k]))))
    return half * total


@internal
def log_von_mises_tail(kappa: float, distance: float) -> float:
    """The log probability beyond a signed distance."""
    size = min(abs(distance), math.pi)
    outer = _log_von_mises(kappa, size) + math.log(_tail_over_density(kappa, size))
    return outer if distance >= 0.0 else math.log1p(-math.exp(outer))


@internal
def von_mises_distance(kappa: float, log_tail: float) -> float:
    """The distance with this log probability, of at most a half, beyond it. Newton's method, kept in a bracket."""
    low, high = 0.0, math.pi
    distance = min(math.sqrt(max(-2.0 * log_tail - math.log(4.0), 0.0) / (kappa + 1.0)), 3.0)
    for _ in range(NEWTON_STEPS):
        ratio = _tail_over_density(kappa, distance)
        excess = _log_von_mises(kappa, distance) + math.log(ratio) - log_tail
        if abs(excess) < 1e-8:
            return distance + excess * ratio
        low, high = (distance, high) if excess > 0.0 else (low, distance)
        distance += excess * ratio
        if not low < distance < high:
            distance = 0.5 * (low + high)
    return distance


@internal
def log_wrapped_cauchy_tail(rho: float, distance: float) -> float:
    """The tangent of half the distance is Cauchy, with the scale (1 - rho) / (1 + rho)."""
    if abs(distance) >= math.pi:
        return -math.inf if distance > 0.0 else 0.0
    return math.log(math.atan2((1.0 - rho) / (1.0 + rho), math.tan(0.5 * distance)) / math.pi)


@internal
def wrapped_cauchy_distance(rho: float, tail: float) -> float:
    return 2.0 * math.atan((1.0 - rho) / (1.0 + rho) / math.tan(math.pi * tail))


@internal
def von_mises(stream: Stream, kappa: float) -> float:
    """A signed distance, by rejection from a wrapped Cauchy (Best and Fisher 1979).

    Their r - cos(distance) is written as (r - 1) + 2 haversine(distance), which stays accurate at any kappa.
    """
    if not 0.0 <= kappa < math.inf:
        return math.nan
    # This is kappa (r - 1), for the envelope that rejects least.
    least = 0.5 + 0.25 / (math.hypot(0.5, kappa) + kappa)
    scale = math.sqrt(least / (least + 2.0 * kappa))
    while True:
        distance = 2.0 * math.atan(scale / math.tan(math.pi * uniform(stream)))
        level = least + 2.0 * kappa * haversine(distance)
        if uniform(stream) <= level * math.exp(1.0 - level):
            return distance
