"""Optimal resampling (Fearnhead and Clifford 2003), which thins weighted children to N with no duplicates.

The threshold c solves Σ min(w_i / c, 1) = N. A child with w_i > c is kept with its weight. The others go through
systematic resampling with spacing c: each survives with probability w_i / c, and then has weight c. So every child's
expected weight is unchanged.
"""

import math

from ppl.runtime.arrays import Floats, Indices
from ppl.runtime.jit import inline, internal, select, summing
from ppl.runtime.resampling import copy, exponentiate, largest

# Once the remaining weights sum to less than this, they are computed again from their logs, on a new scale.
RESCALE_BELOW = 1e-60


@summing
def _above(weights: Floats, threshold: float) -> tuple[int, float]:
    """The number of weights above the threshold, and the sum of the others."""
    count, rest = 0, 0.0
    for i in range(weights.size):
        count += weights[i] > threshold
        rest += select(weights[i] > threshold, 0.0, weights[i])
    return count, rest


@inline
def _keep_above_threshold(waiting: Floats, weights: Floats, points: int) -> tuple[int, float, float]:
    """Find the children that keep their weights, and mark them with -inf in `waiting`.

    Returns how many more must be drawn, the sum of the other weights, and the log of those weights' scale.
    """
    total = top = 0.0
    while True:
        if total < RESCALE_BELOW:
            top = largest(waiting)
            total = exponentiate(waiting, top, weights)[0]
        threshold = total / points
        count, rest = _above(weights, threshold)
        # Only rounding could put as many weights above the threshold as there are points left.
        if count == 0 or count >= points:
            return points, total, top
        for i in range(weights.size):
            waiting[i] = select(weights[i] > threshold, -math.inf, waiting[i])
            weights[i] = select(weights[i] > threshold, 0.0, weights[i])
        points, total = points - count, rest


@internal
def resample(
    log_weights: Floats, waiting: Floats, weights: Floats, reference: int, uniform: float, chosen: Indices
) -> int:
    """List up to `chosen.size` survivors, in order, and update the log weights. Returns the number of survivors.

    The conditional form keeps `reference`, unless that is -1. The systematic points lie on a circle, and if the
    reference is below the threshold, one point is uniform in its interval.
    """
    count, alive, points = log_weights.size, 0, 0
    for i in range(count):
        alive += log_weights[i] > -math.inf
    if alive > chosen.size:
        copy(log_weights, waiting)
        points, total, top = _keep_above_threshold(waiting, weights, chosen.size)
        spacing, held = total / points, reference >= 0 and waiting[reference] > -math.inf
        at, log_spacing = reference if held else 0, top + math.log(spacing)
        ahead = uniform * (weights[at] if held else spacing)  # from this child's start to the next point
        for _ in range(count):
            if waiting[at] > -math.inf:
                hit = points > 0 and (ahead < weights[at] or at == reference)
                log_weights[at] = log_spacing if hit else -math.inf
                ahead += (spacing if hit else 0.0) - weights[at]
                points -= hit
            at = at + 1 if at + 1 < count else 0
    survivors = 0
    for i in range(count):
        if log_weights[i] > -math.inf:
            chosen[survivors] = i
            survivors += 1
    return survivors
