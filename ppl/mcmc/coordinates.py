"""Transforms between the unknowns' values and the unconstrained positions at which they are proposed.

A value with one bound is mapped to the log of its distance from it, and one with two bounds to a logit. An integer k
is dequantised: it stands for all positions in (k - 1/2, k + 1/2), so that any continuous proposal is valid.
"""

import math

import numpy as np

from ppl.mcmc.records import Coordinates
from ppl.runtime.arrays import Floats
from ppl.runtime.jit import internal


@internal
def to_value(coordinates: Coordinates, index: int, position: float) -> tuple[float, float]:
    """The value at a position, and the log Jacobian, which is -inf if the value is out of range or on a bound."""
    lower, upper = coordinates.lower[index], coordinates.upper[index]
    if coordinates.whole[index]:
        value = np.rint(position) + 0.0
        return value, 0.0 if lower <= value <= upper and abs(value) < math.inf else -math.inf
    if lower == -math.inf and upper == math.inf:
        value, log_jacobian = position, 0.0
    elif upper == math.inf:
        value, log_jacobian = lower + math.exp(position), position
    elif lower == -math.inf:
        value, log_jacobian = upper - math.exp(position), position
    else:
        odds = math.exp(-abs(position))
        gap = (upper - lower) * odds / (1.0 + odds)
        value = upper - gap if position > 0.0 else lower + gap
        log_jacobian = math.log(gap / (1.0 + odds))
    return value, log_jacobian if lower < value < upper else -math.inf


@internal
def to_position(coordinates: Coordinates, index: int, value: float, uniform: float) -> float:
    """The inverse of `to_value`. For an integer, `uniform` picks the position within its interval."""
    lower, upper = coordinates.lower[index], coordinates.upper[index]
    if coordinates.whole[index]:
        return value + uniform - 0.5
    if lower == -math.inf:
        return value if upper == math.inf else np.log(upper - value)
    return np.log(value - lower) - (0.0 if upper == math.inf else np.log(upper - value))


def coordinates_for(ranges: dict[int, tuple[float, float, bool]]) -> Coordinates:
    """The coordinates of some unknowns, from each one's lower bound, upper bound and whether it is an integer."""
    lower, upper, whole = np.array(list(ranges.values()), np.float64).reshape(-1, 3).T.copy()
    return Coordinates(np.array(list(ranges), np.int64), lower, upper, whole.astype(np.int64))


def positions_of(coordinates: Coordinates, values: Floats, random: np.random.Generator) -> Floats:
    """The positions (..., coordinates) of values (..., unknowns or more). A value on its bound goes to infinity."""
    out = np.empty((*values.shape[:-1], len(coordinates.unknowns)))
    with np.errstate(divide="ignore", invalid="ignore"):
        for index, unknown in enumerate(coordinates.unknowns):
            uniforms = random.random(values.shape[:-1])
            out[..., index] = to_position.py_func(coordinates, index, values[..., unknown], uniforms)
    return out
