"""Systematic resampling (Kitagawa 1996), and its form for conditional SMC (Chopin and Singh 2015).

With N weights that sum to 1 and one uniform u, the children of particle i are the points (u + k) / N, for k = 0,
..., N - 1, that fall in its interval of the cumulative weights. It has N w_i of them on average.

The uniforms are arguments, so that the edge cases can be tested.
"""

import numpy as np

from ppl.runtime.arrays import Floats, Indices
from ppl.runtime.jit import as_bits, as_float, inline, internal, summing
from ppl.runtime.vector_math import exp_of_negative

MAGNITUDE = 2**63 - 1


@internal
def largest(values: Floats) -> float:
    """The maximum, found by comparing bits as integers so that it vectorises. A NaN with no sign bit is greatest."""
    best = -MAGNITUDE
    for i in range(values.size):
        bits = as_bits(values[i])
        best = max(best, bits ^ ((bits >> 63) & MAGNITUDE))
    return as_float(best ^ ((best >> 63) & MAGNITUDE))


@summing
def exponentiate(log_weights: Floats, top: float, weights: Floats) -> tuple[float, float]:
    """Set the weights to exp(log_weights - top). Returns their sum and their sum of squares."""
    total = squares = 0.0
    for i in range(weights.size):
        weight = exp_of_negative(log_weights[i] - top)
        weights[i] = weight
        total += weight
        squares += weight * weight
    return total, squares


@inline
def _last_positive(weights: Floats) -> int:
    last = weights.size - 1
    while last > 0 and weights[last] == 0.0:
        last -= 1
    return last


@internal
def systematic(
    weights: Floats, total: float, uniform: float, conditional: bool, marks: Indices, ancestors: Indices
) -> None:
    """Fill in `ancestors` by systematic resampling. `marks` is scratch, one longer than the weights.

    The conditional form keeps particle 0, the reference, in place. The points then lie on a circle, and the first is
    uniform in the reference's interval. That is the law of a randomly rotated grid, given that it picks the
    reference.
    """
    count = weights.size
    scale = count / total
    first_point = uniform * weights[0] * scale if conditional else uniform
    for i in range(count + 1):
        marks[i] = 0
    # Mark where each particle's run of children starts. An empty run is overwritten by the next,
    # and stopping at the last positive weight keeps rounding from giving a child to a later one.
    position = weights[0] * scale - first_point + 1.0
    for i in range(1, _last_positive(weights) + 1):
        marks[np.uint64(min(int(position), count))] = i
        position += weights[np.uint64(i)] * scale
    ancestor = np.int32(0)
    for i in range(count):
        ancestor = max(ancestor, marks[i])
        ancestors[i] = ancestor
    if conditional:
        ancestors[0] = 0
        for i in range(np.int64(count - first_point + 1.0), count):
            ancestors[i] = 0


@internal
def systematic_from(
    parent: int,
    weights: Floats,
    total: float,
    uniform: float,
    scratch: Floats,
    marks: Indices,
    ancestors: Indices,
) -> None:
    """Conditional systematic resampling, given that particle 0 is the child of `parent`.

    The points lie on a circle, so the weights can be rotated to put that parent first.
    """
    count = weights.size
    for i in range(count):
        scratch[i] = weights[i + parent - count]
    systematic(scratch, total, uniform, True, marks, ancestors)
    for i in range(count):
        shifted = ancestors[i] + parent
        ancestors[i] = shifted - count if shifted >= count else shifted


@internal
def pick(weights: Floats, uniform: float) -> int:
    """Draw one index, with probability proportional to its weight."""
    remaining = 0.0
    for i in range(weights.size):
        remaining += weights[i]
    remaining *= uniform
    last = _last_positive(weights)
    for i in range(last):
        remaining -= weights[i]
        if remaining < 0.0:
            return i
    return last


@internal
def gather(source: Floats, ancestors: Indices, out: Floats) -> None:
    for i in range(ancestors.size):
        out[i] = source[np.uint32(ancestors[i])]


@inline
def copy(source: Floats, out: Floats) -> None:
    for i in range(source.size):
        out[i] = source[i]
