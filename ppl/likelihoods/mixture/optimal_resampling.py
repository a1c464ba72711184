"""The resampling of Fearnhead and Clifford (2003): keep each child above a threshold, and comb the rest.

No child is kept twice, and each one's expected weight is unchanged.
"""

import math

from ppl.runtime.arrays import Floats, Indices
from ppl.runtime.jit import inline, internal, select, summing
from ppl.runtime.resampling import copy, exponentiate, largest

# Once the weights that are left come to less than this, they are taken afresh from their logs.
FAINT = 1e-60


@summing
def _above(weights: Floats, threshold: float) -> tuple[int, float]:
    """How many are above it, and the sum of the others."""
    count, rest = 0, 0.0
    for i in range(weights.size):
        count += weights[i] > threshold
        rest += select(weights[i] > threshold, 0.0, weights[i])
    return count, rest


@inline
def _set_aside(waiting: Floats, weights: Floats, teeth: int) -> tuple[int, float, float]:
    """Mark with -inf those that are kept whole. Returns the teeth left, the rest's sum, and its log scale."""
    total = top = 0.0
    while True:
        if total < FAINT:
            top = largest(waiting)
            total = exponentiate(waiting, top, weights)[0]
        threshold = total / teeth
        count, rest = _above(weights, threshold)
        # Only rounding could put as many above the threshold as there are teeth.
        if count == 0 or count >= teeth:
            return teeth, total, top
        for i in range(weights.size):
            waiting[i] = select(weights[i] > threshold, -math.inf, waiting[i])
            weights[i] = select(weights[i] > threshold, 0.0, weights[i])
        teeth, total = teeth - count, rest


@internal
def resample(
    log_weights: Floats, waiting: Floats, weights: Floats, reference: int, uniform: float, chosen: Indices
) -> int:
    """List up to `chosen.size` children, in order, and change their log weights. Returns how many.

    The conditional form keeps `reference`, unless that is -1. The comb is circular, and if the reference is
    among the combed, one tooth is put uniformly inside its weight.
    """
    count, alive, teeth = log_weights.size, 0, 0
    for i in range(count):
        alive += log_weights[i] > -math.inf
    if alive > chosen.size:
        copy(log_weights, waiting)
        teeth, total, top = _set_aside(waiting, weights, chosen.size)
        spacing, held = total / teeth, reference >= 0 and waiting[reference] > -math.inf
        at, log_spacing = reference if held else 0, top + math.log(spacing)
        ahead = uniform * (weights[at] if held else spacing)  # from the start of this child to the next tooth
        for _ in range(count):
            if waiting[at] > -math.inf:
                hit = teeth > 0 and (ahead < weights[at] or at == reference)
                log_weights[at] = log_spacing if hit else -math.inf
                ahead += (spacing if hit else 0.0) - weights[at]
                teeth -= hit
            at = at + 1 if at + 1 < count else 0
    survivors = 0
    for i in range(count):
        if log_weights[i] > -math.inf:
            chosen[survivors] = i
            survivors += 1
    return survivors
