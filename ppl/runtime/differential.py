"""Solves a system of ordinary differential equations in each lane, with its own adaptive steps.

Every lane starts with an explicit method. Those that prove stiff wait, and then finish together with a Rosenbrock
method.
"""

import math

from ppl.runtime.arrays import Floats
from ppl.runtime.codes import LANES
from ppl.runtime.jit import FLOAT, INTEGER, VECTOR, entry, inline, internal, linked
from ppl.runtime.lanes import any_positive, if_less, lanes, load, store
from ppl.runtime.row_views import aligned_rows
from ppl.runtime.solver_control import (
    EXPLICIT,
    FAILED,
    MOST_STEPS,
    SOLVED,
    STIFF,
    finish_step,
    first_slopes,
    has_status,
    prepare_trial,
    set_status,
    start_interval,
    start_step,
    system_over,
)
from ppl.runtime.solver_sizes import STAGE_BLOCKS, solver_rows
from ppl.runtime.solver_steps import (
    ACCEPTED,
    POINT,
    STATE,
    STATUS,
    System,
    block,
    differentiate,
    stage_block,
    try_explicit_step,
    try_stiff_step,
)

_solver_rows = inline(solver_rows)


@internal
def _integrate(system: System, method: float) -> None:
    """Step the lanes that this method has, until it has none."""
    first = first_slopes(system, method)
    system.own[ACCEPTED] = 1.0
    for attempt in range(MOST_STEPS):
        if not any_positive(has_status(system, method)):
            return
        start_step(system, method, first)
        if not prepare_trial(system, method, attempt):
            return
        if method == STIFF:
            differentiate(system)
            try_stiff_step(system)
        else:
            try_explicit_step(system, block(system, POINT), 0)
        finish_step(system, method, first)
    set_status(system, has_status(system, method), FAILED)


@entry(INTEGER, VECTOR, VECTOR, INTEGER, INTEGER, FLOAT, FLOAT)
def solve(slopes: int, row: Floats, work: Floats, size: int, count: int, begin: float, end: float) -> None:
    """Take the states of the first `count` lanes from the time `begin` to `end`. A lane that fails gets NaN.

    `work` is rows of LANES numbers: the `size` states, `solver_rows(size)` for the solver, and then the caller's own.
    `slopes` is the address of a lane kernel, called with (count, row, work, given, out). `given` has a row for each
    state and then one of times, and `out` takes the derivatives. If `out` has a row more, the kernel may write there
    the sum of wait^-4 over the times ahead at which the equations switch. No step then passes over one.
    """
    if end - begin == 0.0:
        return
    rows = aligned_rows(work, size, _solver_rows(size))
    system = system_over(slopes, count, size, row, work, lanes(rows), begin, end)
    own, state = system.own, block(system, STATE)
    start_interval(system)
    if count < LANES:
        for lane in range(count, LANES):
            rows[STATUS, lane] = FAILED
        # The kernel leaves the other lanes alone, and subnormal numbers left in them would be slow.
        for k in range(stage_block(system, 0), stage_block(system, STAGE_BLOCKS)):
            own[k] = 0.0
    for k in range(size):
        own[state + k] = load(work[: LANES * k + count], LANES * k)
    _integrate(system, EXPLICIT)
    _integrate(system, STIFF)
    solved = has_status(system, SOLVED)
    for k in range(size):
        store(work[: LANES * k + count], LANES * k, if_less(0.0, solved, own[state + k], math.nan))


solve_equations = linked(solve)
