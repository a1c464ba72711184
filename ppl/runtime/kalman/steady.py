"""Tells when the gains have stopped changing, so that later steps with the same missing cells can share them.

Their derivatives must have stopped too, and P alone does not show that: where a link is exactly zero, P can be constant
while its derivative by that link is not. Both converge as the filter forgets its past. So a probe, an arbitrary column
with no data, goes through the steps and must have died away.
"""

import math
from typing import Any

from ppl.runtime.jit import inline, select
from ppl.runtime.kalman.algebra import Run, anywhere, cell, of_phase, packed, read
from ppl.runtime.kalman.layout import GAINS, LAST, OBSERVATION, OBSERVATIONS, VARIANCE
from ppl.runtime.lanes import narrow

# The greatest relative change of P or F in a step, and the greatest square of the probe beside its start.
TOLERANCE = 1e-12
# The gains' derivatives lag behind, so this many steps in a row must pass.
CALM_STEPS = 2
GOLDEN_RATIO = 1.618033988749895


@inline
def repeats(run: Run, step: int) -> bool:
    """Whether the same cells are missing as at the step before."""
    for observation in range(of_phase(run, 1, OBSERVATIONS), of_phase(run, 1, LAST), OBSERVATION):
        if math.isnan(cell(run, step, observation)) != math.isnan(cell(run, step - 1, observation)):
            return False
    return True


@inline
def _scale(run: Run, element: int) -> Any:
    variance = narrow(run.tape)[run.plan.rounding + element] + narrow(run.tape)[run.plan.levels + element]
    return select(variance > 0.0, variance, 1.0)


@inline
def start_probe(run: Run) -> None:
    for i in range(run.plan.size):
        turns = GOLDEN_RATIO * i * i
        narrow(run.tape)[run.plan.probe + i] = (1.0 + turns - int(turns)) * math.sqrt(_scale(run, i))


@inline
def is_calm(run: Run, step: int, gains: int, earlier: int) -> bool:
    """Whether this step has changed nothing, in the lanes that have a likelihood."""
    plan, rows = run.plan, narrow(run.tape)
    alive = rows[0] > -math.inf
    for i in range(plan.size):
        if anywhere(alive & (rows[plan.probe + i] * rows[plan.probe + i] > TOLERANCE * _scale(run, i))):
            return False
    moved = rows[0] > math.inf
    for i in range(plan.size):
        for j in range(i + 1):
            change = rows[plan.covariance + packed(i, j)] - rows[gains + packed(i, j)]
            moved |= change * (change / _scale(run, i)) > TOLERANCE**2 * _scale(run, j)
    for observation in range(of_phase(run, 1, OBSERVATIONS), of_phase(run, 1, LAST), OBSERVATION):
        if not math.isnan(cell(run, step, observation)):
            place = read(run, observation + GAINS) + VARIANCE
            moved |= abs(rows[gains + place] - rows[earlier + place]) > TOLERANCE * rows[gains + place]
    return not anywhere(alive & moved)
