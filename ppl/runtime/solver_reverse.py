"""The reverse of one step of each method that solves differential equations, at CHAIN_LANES positions.

It is the discrete adjoint: the exact derivative of the step's arithmetic, with its length held (Sandu 2006).
`codegen.gradients.equations` describes the kernels that it calls, and their frame.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ppl.runtime.arrays import Floats
from ppl.runtime.interface import call_lane_kernel
from ppl.runtime.jit import inline, internal, select
from ppl.runtime.lanes import any_positive, if_less, spread
from ppl.runtime.row_views import rows_from
from ppl.runtime.solver_control import EXPLICIT, has_status
from ppl.runtime.solver_sizes import (
    REVERSE_BLOCKS,
    ROUND_ACCEPTED,
    ROUND_ELAPSED,
    ROUND_POINTS,
    ROUND_STEP,
    STAGE_BLOCKS,
)
from ppl.runtime.solver_steps import (
    ELAPSED,
    FIRST_SLOPE,
    POINT,
    SMALLEST,
    STATE,
    STEP,
    STIFF_STEPS,
    TIME_DERIVATIVE,
    WANTED,
    System,
    block,
    clock,
    larger,
    magnitude,
    set_stiff_point,
    smaller,
    stage_block,
    substitute_transposed,
    take_slopes,
    try_stiff_step,
)
from ppl.runtime.tableaux import (
    EXPLICIT_STAGES,
    EXPLICIT_WEIGHTS,
    STIFF_COUPLINGS,
    STIFF_DRIFTS,
    STIFF_STAGES,
    STIFF_WEIGHTS,
)

# The reverse's blocks, each with a row for every state and one for the time. For each stage, PULLED is the adjoint of
# its point, and WEIGHT that of its slopes. ADJOINT is that of the states, after the step and then before it.
PULLED, WEIGHT, ADJOINT = 0, STAGE_BLOCKS, 2 * STAGE_BLOCKS
# Row i weighs the stages that read stage i.
READERS = np.ascontiguousarray(EXPLICIT_WEIGHTS.T)
# An explicit step is cut to between 1 and 1.62 times this over the fastest rate. It then follows that mode to 1e-5.
LONGEST_PRODUCT = 1.5
MOST_POWERS, SHORTEST_CUT = 12, 1e-12
# A cut is evidence of stiffness. This outweighs the vote against it, of a test that cannot see the mode.
CUT_EVIDENCE = 1.5


class Derivatives(NamedTuple):
    """The addresses of the kernels that differentiate the slopes, and their frame among the system's own rows."""

    pull_back: int
    curvature: int
    frame: int
    frame_rows: int


class Views(NamedTuple):
    """A kernel's arguments as rows, under the names that they would have in a `Space`."""

    position: Floats
    gradient: Floats
    work: Floats
    slopes: Floats


@inline
def finite_times(adjoint: Any, derivative: Any) -> Any:
    """The kernels' product. A state at the edge of its domain has no slope beyond it, and nor has a rejected trial."""
    return select(abs(derivative) < math.inf, adjoint * derivative, 0.0)


@inline
def reverse_block(system: System, derivatives: Derivatives, which: int) -> int:
    return derivatives.frame - (REVERSE_BLOCKS - which) * (system.size + 1)


@inline
def frame_slopes(derivatives: Derivatives, kept: bool) -> int:
    """The first row of the frame's slopes. They begin with the weights of the equations."""
    return derivatives.frame + derivatives.frame_rows * (1 if kept else 2)


@inline
def _call(system: System, derivatives: Derivatives, kernel: int, slopes: int, point: int, out: int) -> None:
    own, rows = system.own, system.size + 1
    given, pulled = rows_from(own, point, rows), rows_from(own, out, rows)
    call_lane_kernel(kernel, 0, rows_from(own, slopes, derivatives.frame_rows), system.work, given, pulled)


@internal
def limit_step(system: System, derivatives: Derivatives) -> None:
    """After `start_step`, cut the explicit method's WANTED to what the fastest mode allows.

    The control of error sees only the modes that the solution excites, and a state at rest excites none, but the
    derivatives have them all. This is the power method, with each state in its own units.
    """
    own, size, weights = system.own, system.size, frame_slopes(derivatives, False)
    pulled, earlier = reverse_block(system, derivatives, PULLED), reverse_block(system, derivatives, WEIGHT)
    for k in range(size):
        own[weights + k], own[earlier + k] = 1.0 + (0.618034 * k) % 1.0, 0.0
    least, scale = has_status(system, EXPLICIT) * 1e300, own[WANTED] / LONGEST_PRODUCT
    for _ in range(MOST_POWERS):
        _call(system, derivatives, derivatives.pull_back, weights, block(system, POINT), pulled)
        growth = spread(0.0)
        for k in range(size):
            # Two powers together, since one of them may pass through zero.
            old, new = magnitude(own[weights + k]), scale * own[pulled + k]
            growth = larger(growth, magnitude(new) / (old + own[earlier + k] + SMALLEST))
            own[weights + k], own[earlier + k] = new, old
        least = smaller(least, growth)
        if not any_positive(least - 1.0):
            return
    cut = larger(own[WANTED] / least, SHORTEST_CUT * system.span)
    own[STIFF_STEPS] += if_less(cut, own[WANTED], CUT_EVIDENCE, 0.0)
    own[WANTED] = smaller(own[WANTED], cut)


@internal
def linearise(system: System, derivatives: Derivatives) -> None:
    """After the slopes have been taken at STATE, set what `differentiate` sets, but exactly."""
    own, size, weights = system.own, system.size, frame_slopes(derivatives, False)
    pulled, matrix = reverse_block(system, derivatives, PULLED), stage_block(system, STAGE_BLOCKS)
    for k in range(size):
        for j in range(size):
            own[weights + j] = 1.0 if j == k else 0.0
        _call(system, derivatives, derivatives.pull_back, weights, block(system, POINT), pulled)
        for j in range(size):
            own[matrix + k * size + j] = 0.0 - own[pulled + j]
        own[stage_block(system, TIME_DERIVATIVE) + k] = own[pulled + size]


@internal
def reverse_explicit_step(system: System, derivatives: Derivatives, taped: int) -> None:
    """Take ADJOINT back through the round that lies at row `taped`, and add to the frame's slopes."""
    own, size, weights = system.own, system.size, frame_slopes(derivatives, True)
    pulled, adjoint = reverse_block(system, derivatives, PULLED), reverse_block(system, derivatives, ADJOINT)
    step = if_less(0.0, own[taped + ROUND_ACCEPTED], own[taped + ROUND_STEP], 0.0)
    for stage in range(EXPLICIT_STAGES - 1, -1, -1):
        for k in range(size):
            total = READERS[stage, EXPLICIT_STAGES] * own[adjoint + k]
            for later in range(EXPLICIT_STAGES - 1, stage, -1):
                total += READERS[stage, later] * own[pulled + later * (size + 1) + k]
            own[weights + k] = step * total
        at = stage * (size + 1)
        _call(system, derivatives, derivatives.pull_back, weights, taped + ROUND_POINTS + at, pulled + at)
    for k in range(size):
        total = own[adjoint + k]
        for stage in range(EXPLICIT_STAGES):
            total += own[pulled + stage * (size + 1) + k]
        own[adjoint + k] = total


@internal
def reverse_stiff_step(system: System, derivatives: Derivatives, taped: int) -> None:
    """The same for the stiff method. Its stages and its factors are computed again."""
    own, size, weights = system.own, system.size, frame_slopes(derivatives, True)
    pulled, adjoint = reverse_block(system, derivatives, PULLED), reverse_block(system, derivatives, ADJOINT)
    solved, point, gap = reverse_block(system, derivatives, WEIGHT), block(system, POINT), size + 1
    own[ELAPSED], own[STEP] = own[taped + ROUND_ELAPSED], own[taped + ROUND_STEP]
    for k in range(size):
        own[block(system, STATE) + k] = own[point + k] = own[taped + ROUND_POINTS + k]
    take_slopes(system, clock(system, own[ELAPSED]), stage_block(system, FIRST_SLOPE), size)
    linearise(system, derivatives)
    try_stiff_step(system)
    last, inverse, direction = STIFF_STAGES - 1, 1.0 / own[STEP], derivatives.frame + size
    change, curved = pulled + STIFF_STAGES * gap, solved + STIFF_STAGES * gap
    for k in range(size):
        own[change + k] = 0.0
    for stage in range(last, -1, -1):
        at = stage * gap
        for k in range(size):
            total = (1.0 if stage == last else STIFF_WEIGHTS[last, stage]) * own[adjoint + k]
            for later in range(stage + 1, STIFF_STAGES):
                total += STIFF_WEIGHTS[later, stage] * own[pulled + later * gap + k]
                total += STIFF_COUPLINGS[later, stage] * inverse * own[solved + later * gap + k]
            own[solved + at + k] = total
        substitute_transposed(system, solved + at)
        for k in range(size):
            own[weights + k] = if_less(0.0, own[taped + ROUND_ACCEPTED], own[solved + at + k], 0.0)
            own[direction + k] = own[stage_block(system, stage) + k]
        own[point + size] = set_stiff_point(system, stage)
        _call(system, derivatives, derivatives.pull_back, weights, point, pulled + at)
        # The stage also reads J u + d h df/dt at the step's start, and that moves with the states and the parameters.
        own[direction + size] = STIFF_DRIFTS[stage] * own[STEP]
        _call(system, derivatives, derivatives.curvature, weights, taped + ROUND_POINTS, curved)
        for k in range(size):
            own[change + k] += own[pulled + at + k] + own[curved + k]
    for k in range(size):
        own[adjoint + k] += own[change + k]
