"""The steady state of P, in which a step needs only the recursion of the mean.

Where a step has changed a lane's P by no more than rounding, P is put back as it was. Each later step with the same
missing cells then repeats that one to the last bit. So it is left out once all lanes have got there, and yet no lane's
result depends on the others, or on where a run is cut.
"""

import math

from ppl.likelihoods.kalman.algebra import TINY, packed
from ppl.likelihoods.kalman.records import COLUMN, LOG_LIKELIHOOD, ROUNDED_AT, Belief, StateSpace, Work
from ppl.runtime.arrays import Floats
from ppl.runtime.jit import inline, internal
from ppl.runtime.lanes import any_positive, broadcast, if_less, lanes, magnitude, root

# A change that is this small beside the variances is taken for rounding.
UNCHANGED = 1e-13


@inline
def repeats(model: StateSpace, table: Floats, step: int) -> bool:
    """Whether the same cells are missing as at the step before."""
    for observation in range(model.directions[1] - model.directions[0], model.observations.shape[0]):
        column = model.observations[observation, COLUMN]
        if math.isnan(table[step, column]) != math.isnan(table[step - 1, column]):
            return False
    return True


@internal
def settle(belief: Belief, work: Work, step: int) -> bool:
    """Undo the step's change of P where that is rounding. Returns whether it is so in all lanes with a likelihood."""
    size, vectors, sds = belief.vectors.shape[1], lanes(work.vectors), lanes(work.vectors[0])
    before, after = lanes(belief.covariances[1 - (step & 1)]), lanes(belief.covariances[step & 1])
    settled = broadcast(1.0)
    for i in range(size):
        sds[i] = root(UNCHANGED * magnitude(vectors[ROUNDED_AT, i]))
        for j in range(i + 1):
            change = magnitude(after[packed(i, j)] - before[packed(i, j)])
            settled = if_less(change, sds[i] * sds[j] + TINY, settled, 0.0)
        if not any_positive(settled):
            return False
    for at in range(packed(size, 0)):
        after[at] = if_less(0.0, settled, before[at], after[at])
    return not any_positive(if_less(-math.inf, lanes(work.totals)[LOG_LIKELIHOOD], 1.0 - settled, 0.0))
