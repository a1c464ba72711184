"""Solves differential equations at CHAIN_LANES positions, and keeps a tape of the steps for the reverse pass.

The tape is a ring of rounds, which all intervals share. In a round each lane tries one step, and some accept it. When
the reverse pass needs a round that has been overwritten, it solves that interval again, which gives the same steps.
"""

import math

from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.codes import CHAIN_LANES
from ppl.runtime.jit import INTEGER, INTEGERS, MATRIX, entry, inline, internal, linked
from ppl.runtime.lanes import any_positive, if_less, narrow
from ppl.runtime.packed import lane
from ppl.runtime.row_views import narrow_rows, rows_from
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
from ppl.runtime.solver_reverse import (
    ADJOINT,
    Derivatives,
    frame_slopes,
    limit_step,
    linearise,
    reverse_block,
    reverse_explicit_step,
    reverse_stiff_step,
)
from ppl.runtime.solver_sizes import (
    BEGIN,
    END,
    FIRST_ROUND,
    LAST_ROUND,
    ROUND_ACCEPTED,
    ROUND_ELAPSED,
    ROUND_METHOD,
    ROUND_POINTS,
    ROUND_STEP,
    STARTS,
    Extents,
    round_rows,
)
from ppl.runtime.solver_steps import (
    ACCEPTED,
    ELAPSED,
    STATE,
    STEP,
    System,
    block,
    clock,
    try_explicit_step,
    try_stiff_step,
)

# The tape's counters: the rounds so far in this evaluation, the earliest that it still holds, and where the last
# interval lay in `work`. One that lies no further on begins a new evaluation.
ROUNDS, EARLIEST, LAST_AT = range(3)
NO_END = 1 << 62
ARGUMENTS = (INTEGER, INTEGER, INTEGER, INTEGERS, MATRIX, MATRIX, INTEGER)

_round_rows = inline(round_rows)


@inline
def _extents(table: Integers, at: int) -> Extents:
    """With the record and the solution of the step whose stretch of `work` begins at this row."""
    return Extents(
        table[0], table[1], at + table[2], at + table[3], table[4], table[5], table[6], table[7], table[8]
    )


@inline
def _held(extents: Extents) -> int:
    """Where the frame has what is held: after the equations' values, and a direction in the states and the time."""
    return 2 * extents.size + 1


@inline
def _system(slopes: int, extents: Extents, scratch: Floats, work: Floats) -> System:
    """An interval's system, with its frame filled in."""
    rows = extents.tape + 1 + extents.rounds * _round_rows(extents.size)
    own, record = narrow(narrow_rows(rows_from(narrow(scratch), extents.scratch, rows))), extents.record
    for k in range(extents.held):
        own[extents.frame + _held(extents) + k] = narrow(work)[record + STARTS + extents.size + k]
    frame = rows_from(own, extents.frame, extents.frame_rows)
    begin, end = work[record + BEGIN, 0], work[record + END, 0]
    return system_over(slopes, CHAIN_LANES, extents.size, frame, frame, own, begin, end)


@inline
def _place(extents: Extents, round: int) -> int:
    return extents.tape + 1 + round % extents.rounds * _round_rows(extents.size)


@internal
def _record(
    system: System, derivatives: Derivatives, extents: Extents, work: Floats, round: int, end: int
) -> int:
    """Solve the interval, and tape its rounds from this one on, until before `end`. Returns the next round."""
    own, size, state = system.own, system.size, block(system, STATE)
    start_interval(system)
    for k in range(size):
        own[state + k] = narrow(work)[extents.record + STARTS + k]
    for method in (EXPLICIT, STIFF):
        first = first_slopes(system, method)
        own[ACCEPTED] = 1.0
        for attempt in range(MOST_STEPS):
            if round == end or not any_positive(has_status(system, method)):
                break
            start_step(system, method, first)
            if method == EXPLICIT:
                limit_step(system, derivatives)
            if not prepare_trial(system, method, attempt):
                break
            taped = _place(extents, round)
            own[taped + ROUND_ELAPSED], own[taped + ROUND_STEP] = own[ELAPSED], own[STEP]
            for k in range(size):
                own[taped + ROUND_POINTS + k] = own[state + k]
            own[taped + ROUND_POINTS + size] = clock(system, own[ELAPSED])
            if method == STIFF:
                linearise(system, derivatives)
                try_stiff_step(system)
            else:
                try_explicit_step(system, taped + ROUND_POINTS, size + 1)
            accepted = finish_step(system, method, first)
            own[taped + ROUND_ACCEPTED], own[taped + ROUND_METHOD] = accepted, method
            round += any_positive(accepted)
        set_status(system, has_status(system, method), FAILED)
    return round


@entry(*ARGUMENTS)
def solve(
    slopes: int,
    pull_back: int,
    curvature: int,
    table: Integers,
    scratch: Floats,
    work: Floats,
    at: int,
) -> None:
    """Write the solution of the step whose stretch of `work` begins at row `at`. A lane that fails gets NaN.

    The first three are the addresses of kernels, and `table` holds the system's `Extents`.
    """
    extents, rows = _extents(table, at), narrow(work)
    system = _system(slopes, extents, scratch, work)
    derivatives = Derivatives(pull_back, curvature, extents.frame, extents.frame_rows)
    counters = extents.scratch + extents.tape
    first = int(scratch[counters, ROUNDS]) if at > scratch[counters, LAST_AT] else 0
    scratch[counters, LAST_AT] = at
    last = _record(system, derivatives, extents, work, first, first + NO_END)
    rows[extents.record + FIRST_ROUND], rows[extents.record + LAST_ROUND] = float(first), float(last)
    # A trial that no lane accepts takes a place on the ring too.
    scratch[counters, ROUNDS], scratch[counters, EARLIEST] = last, last - extents.rounds + 1
    solved = has_status(system, SOLVED) + (1.0 if system.span == 0.0 else 0.0)
    for k in range(extents.size):
        rows[extents.solution + k] = if_less(0.0, solved, system.own[block(system, STATE) + k], math.nan)


@entry(*ARGUMENTS, MATRIX)
def reverse(
    slopes: int,
    pull_back: int,
    curvature: int,
    table: Integers,
    scratch: Floats,
    work: Floats,
    at: int,
    adjoints: Floats,
) -> None:
    """The reverse of `solve`: add to the adjoints of the step's record what those of its solution imply."""
    extents, rows = _extents(table, at), narrow(adjoints)
    system = _system(slopes, extents, scratch, work)
    derivatives = Derivatives(pull_back, curvature, extents.frame, extents.frame_rows)
    own, counters, record = system.own, extents.scratch + extents.tape, extents.record
    adjoint = reverse_block(system, derivatives, ADJOINT)
    held = frame_slopes(derivatives, True) + _held(extents)
    for k in range(extents.size):
        own[adjoint + k] = rows[extents.solution + k]
    for k in range(extents.held):
        own[held + k] = 0.0
    first = int(work[record + FIRST_ROUND, 0])
    for round in range(int(work[record + LAST_ROUND, 0]) - 1, first - 1, -1):
        if round < scratch[counters, EARLIEST]:
            _record(system, derivatives, extents, work, first, round + 1)
            scratch[counters, EARLIEST] = max(first, round + 2 - extents.rounds)
        taped = _place(extents, round)
        if lane(own[taped + ROUND_METHOD], 0) == STIFF:
            reverse_stiff_step(system, derivatives, taped)
        else:
            reverse_explicit_step(system, derivatives, taped)
    for k in range(extents.size):
        rows[record + STARTS + k] += own[adjoint + k]
    for k in range(extents.held):
        rows[record + STARTS + extents.size + k] += own[held + k]


solve_on_tape, reverse_tape = linked(solve), linked(reverse)
