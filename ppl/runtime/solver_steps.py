"""One trial step of a system of differential equations in each lane, by an explicit method or a stiff one."""

import math
from typing import Any, NamedTuple

from ppl.runtime.arrays import Floats
from ppl.runtime.interface import call_lane_kernel
from ppl.runtime.jit import inline, internal
from ppl.runtime.lanes import any_positive, if_less, root
from ppl.runtime.row_views import in_each_lane, rows_from
from ppl.runtime.solver_sizes import CONTROL_ROWS, STAGE_BLOCKS, STATE_BLOCKS
from ppl.runtime.tableaux import (
    EXPLICIT_STAGES,
    EXPLICIT_TIMES,
    EXPLICIT_WEIGHTS,
    FIFTH_ORDER_ERROR,
    GAMMA,
    SIXTH_ORDER_ERROR,
    STIFF_COUPLINGS,
    STIFF_DRIFTS,
    STIFF_STAGES,
    STIFF_TIMES,
    STIFF_WEIGHTS,
    THIRD_ORDER_ERROR,
)

# The rows of each lane's progress: the time since the start, the step that the error suggests and the one being tried,
# which method has the lane, the evidence that it is stiff, the trial's error as a multiple of what is allowed, whether
# it reaches the end, whether the one before was accepted, and the tolerance for a state that has faded.
ELAPSED, WANTED, STEP, STATUS, STIFF_STEPS, ERROR, IS_LAST, ACCEPTED, FADED_TOLERANCE = range(CONTROL_ROWS)
# The blocks of a row for each state. NOISE is the error that rounding in the slopes causes over a step. POINT is where
# slopes are taken, and is followed by its time.
STATE, TRIAL, NOISE, SPARE, INCREMENT, PIVOT, POINT = range(STATE_BLOCKS)
# The stiff method has fewer stages, and keeps these in the blocks that are left.
FIRST_SLOPE, TIME_DERIVATIVE, ROW_SCALE = range(STIFF_STAGES, STIFF_STAGES + 3)

TOLERANCE = 1e-8
# A state below this is zero. Products with it then stay clear of subnormal numbers, which are slow.
SMALLEST = 1e-280
# A state may be wrong by as much as it moves in this fraction of the time elapsed, which is near the clock's own
# rounding. Without that, no step could take a state that is nearly zero across a jump in its slope.
CLOCK_ERROR = 1e-13
# The same for a state that leaves zero, as a fraction of the interval: no method follows t^9 to a relative error.
ONSET_ERROR = 1e-12
# A tiny state that shrinks may be lost in the rounding of constants, as in 1 - exp(x). After PATIENCE steps in one
# interval, the tolerance for such a state grows with the square of their number.
FADED, PATIENCE = 1e-9, 500
# Rounding in the slopes is taken to be what this relative change in the states would cause.
ROUNDING = 1e-14
# The relative increments of the finite differences in a state, and in time as a fraction of the step.
STATE_INCREMENT, TIME_INCREMENT = 3e-8, 1e-6


class System(NamedTuple):
    """The equations of all lanes over one interval."""

    slopes: int  # the address of a lane kernel
    lanes_used: int
    size: int
    row: Floats
    work: Floats
    own: Any  # the solver's rows, as `lanes` or `narrow` views them. The code is compiled for each width.
    begin: float
    span: float
    # Slopes are taken between these times, just inside the interval, so that a jump at either end costs nothing.
    earliest: float
    latest: float


@inline
def block(system: System, which: int) -> int:
    """The first row of a block."""
    return CONTROL_ROWS + which * system.size


@inline
def stage_block(system: System, stage: int) -> int:
    return CONTROL_ROWS + 1 + (STATE_BLOCKS + stage) * system.size


@inline
def magnitude(value: Any) -> Any:
    return if_less(value, 0.0, 0.0 - value, value)


@inline
def larger(first: Any, second: Any) -> Any:
    """The larger in each lane, or the first if either is NaN."""
    return if_less(first, second, second, first)


@inline
def smaller(first: Any, second: Any) -> Any:
    return if_less(second, first, second, first)


@inline
def clock(system: System, elapsed: Any) -> Any:
    return smaller(larger(system.begin + elapsed, system.earliest), system.latest)


@inline
def _slopes_at(system: System, point: int, time: Any, out: int, rows: int) -> None:
    size = system.size
    system.own[point + size] = time
    given, slopes = rows_from(system.own, point, size + 1), rows_from(system.own, out, rows)
    call_lane_kernel(system.slopes, system.lanes_used, system.row, system.work, given, slopes)


@inline
def take_slopes(system: System, time: Any, out: int, rows: int) -> None:
    """Write the slopes at POINT to this many rows from `out` on."""
    _slopes_at(system, block(system, POINT), time, out, rows)


@inline
def allowed_error(system: System, k: int) -> Any:
    """The error that state k may have in the step from STATE to TRIAL."""
    own = system.own
    before, after = own[block(system, STATE) + k], own[block(system, TRIAL) + k]
    old, new = magnitude(before), magnitude(after)
    tolerance = if_less(new, smaller(old, FADED), own[FADED_TOLERANCE], TOLERANCE)
    delay = CLOCK_ERROR * own[ELAPSED] + if_less(0.0, old, 0.0, ONSET_ERROR * system.span)
    moved = magnitude(after - before) * (delay / own[STEP])
    return tolerance * larger(old, new) + moved + own[block(system, NOISE) + k] + SMALLEST


@internal
def measure_noise(system: System) -> None:
    """Set NOISE for the explicit method, from the slopes at states a little to each side.

    The lesser change counts, so that a jump in a slope is not taken for noise.
    """
    own, size = system.own, system.size
    state, point, noise = block(system, STATE), block(system, POINT), block(system, NOISE)
    spare, first = block(system, SPARE), stage_block(system, 0)
    for side in range(2):
        for k in range(size):
            # Unequal changes, so that they do not cancel in a difference of states.
            change = ROUNDING * (1 - 2 * ((k + side) % 2)) * (1.0 + (0.618034 * k) % 1.0)
            own[point + k] = own[state + k] * (1.0 + change)
        take_slopes(system, clock(system, own[ELAPSED]), spare, size)
        for k in range(size):
            found = own[STEP] * magnitude(own[spare + k] - own[first + k])
            found = if_less(found, math.inf, found, 0.0)
            own[noise + k] = smaller(own[noise + k], found) if side else found


@inline
def _combine(system: System, weights: Floats, stages: int, k: int) -> Any:
    """A weighted sum of state k's rows in the first stages."""
    own = system.own
    total = in_each_lane(own, 0.0)
    for stage in range(stages):
        total += weights[stage] * own[stage_block(system, stage) + k]
    return total


@internal
def try_explicit_step(system: System, point: int, spacing: int) -> None:
    """Set TRIAL and ERROR, given the slopes at STATE in the first stage's block.

    Each later stage writes its point and its time to the rows from `point + stage * spacing` on.
    """
    own, size = system.own, system.size
    state, trial = block(system, STATE), block(system, TRIAL)
    for stage in range(1, EXPLICIT_STAGES):
        point += spacing
        for k in range(size):
            own[point + k] = own[state + k] + own[STEP] * _combine(system, EXPLICIT_WEIGHTS[stage], stage, k)
        time = clock(system, own[ELAPSED] + EXPLICIT_TIMES[stage] * own[STEP])
        _slopes_at(system, point, time, stage_block(system, stage), size)
    fifth_squares = third_squares = in_each_lane(own, 0.0)
    for k in range(size):
        mean_slope = _combine(system, EXPLICIT_WEIGHTS[EXPLICIT_STAGES], EXPLICIT_STAGES, k)
        own[trial + k] = own[state + k] + own[STEP] * mean_slope
        # The test for stiffness compares the result with the last stage's point, which has the same time.
        own[block(system, INCREMENT) + k] = own[trial + k] - own[point + k]
        # A result that is not finite makes the error NaN.
        scale = own[STEP] / allowed_error(system, k) + 0.0 * own[trial + k]
        sixth = scale * _combine(system, SIXTH_ORDER_ERROR, EXPLICIT_STAGES, k)
        fifth = scale * _combine(system, FIFTH_ORDER_ERROR, EXPLICIT_STAGES, k)
        third = scale * _combine(system, THIRD_ORDER_ERROR, EXPLICIT_STAGES, k)
        fifth_squares += fifth * fifth + sixth * sixth
        third_squares += third * third
    total = fifth_squares + 0.01 * third_squares + SMALLEST
    own[ERROR] = if_less(total, math.inf, fifth_squares / root(total), math.inf)


@inline
def _units(system: System, k: int) -> Any:
    """The size of state k over this step."""
    own = system.own
    moved = own[STEP] * own[stage_block(system, FIRST_SLOPE) + k]
    return larger(magnitude(own[block(system, STATE) + k]), 1e-3 * magnitude(moved)) + SMALLEST


@internal
def differentiate(system: System) -> None:
    """Set the matrix to -J, and the slopes' derivative in time, by forward differences."""
    own, size = system.own, system.size
    state, point, spare = block(system, STATE), block(system, POINT), block(system, SPARE)
    first, matrix = stage_block(system, FIRST_SLOPE), stage_block(system, STAGE_BLOCKS)
    time = clock(system, own[ELAPSED])
    for k in range(size):
        own[point + k] = own[state + k]
    for j in range(size):
        value = own[state + j]
        own[point + j] = value + if_less(value, 0.0, -STATE_INCREMENT, STATE_INCREMENT) * _units(system, j)
        inverse = 1.0 / (own[point + j] - value)
        take_slopes(system, time, spare, size)
        own[point + j] = value
        for k in range(size):
            derivative = (own[spare + k] - own[first + k]) * inverse
            # A state at the edge of its domain has no slope beyond it.
            own[matrix + k * size + j] = 0.0 - if_less(magnitude(derivative), math.inf, derivative, 0.0)
    later = smaller(time + larger(TIME_INCREMENT * own[STEP], 1e-15 * magnitude(time)), system.latest)
    take_slopes(system, later, spare, size)
    inverse = if_less(time, later, 1.0 / (later - time), 0.0)
    for k in range(size):
        own[stage_block(system, TIME_DERIVATIVE) + k] = (own[spare + k] - own[first + k]) * inverse


@inline
def _shift_matrix(system: System) -> None:
    """Turn the matrix from -J into 1 / (h gamma) - J, and set NOISE and ROW_SCALE."""
    own, size = system.own, system.size
    for k in range(size):
        row, noise = stage_block(system, STAGE_BLOCKS) + k * size, in_each_lane(own, 0.0)
        for j in range(size):
            noise += magnitude(own[row + j] * own[block(system, STATE) + j])
        own[block(system, NOISE) + k] = noise * (0.1 * ROUNDING / (1.0 / own[STEP] + magnitude(own[row + k])))
        own[stage_block(system, ROW_SCALE) + k] = _units(system, k)
        own[row + k] += 1.0 / (GAMMA * own[STEP])


@inline
def _swap_where(system: System, chosen: Any, first: int, second: int) -> None:
    own = system.own
    one, other = own[first], own[second]
    own[first], own[second] = if_less(0.0, chosen, other, one), if_less(0.0, chosen, one, other)


@inline
def _is_row(pivot: Any, row: int) -> Any:
    return if_less(magnitude(pivot - row), 0.5, 1.0, 0.0)


@internal
def _factorise(system: System) -> Any:
    """The matrix's LU factors, with the reciprocals of U's diagonal. Each lane has its own pivots.

    Returns a number that is negative if the trace or the determinant is, which proves an eigenvalue to be so.
    """
    own, size = system.own, system.size
    matrix, scale = stage_block(system, STAGE_BLOCKS), stage_block(system, ROW_SCALE)
    trace, sign = in_each_lane(own, 0.0), in_each_lane(own, 1.0)
    for k in range(size):
        trace += own[matrix + k * size + k]
    for k in range(size):
        best, units, pivot = magnitude(own[matrix + k * size + k]), own[scale + k], in_each_lane(own, k)
        for i in range(k + 1, size):
            # A row must also be better in its state's own units, or a large state's rounding would swamp a small one.
            candidate = magnitude(own[matrix + i * size + k])
            merit = candidate * smaller(units / own[scale + i], 1.0)
            units, pivot = if_less(best, merit, own[scale + i], units), if_less(best, merit, i, pivot)
            best = if_less(best, merit, candidate, best)
        own[block(system, PIVOT) + k] = pivot
        for i in range(k + 1, size):
            chosen = _is_row(pivot, i)
            if any_positive(chosen):
                _swap_where(system, chosen, scale + k, scale + i)
                for j in range(k, size):
                    _swap_where(system, chosen, matrix + k * size + j, matrix + i * size + j)
        inverse = 1.0 / own[matrix + k * size + k]
        own[matrix + k * size + k] = inverse
        sign *= if_less(inverse, 0.0, -1.0, 1.0) * if_less(k, pivot, -1.0, 1.0)
        for i in range(k + 1, size):
            factor = own[matrix + i * size + k] * inverse
            own[matrix + i * size + k] = factor
            if any_positive(magnitude(factor)):
                for j in range(k + 1, size):
                    own[matrix + i * size + j] -= factor * own[matrix + k * size + j]
    return smaller(trace, sign)


@internal
def _substitute(system: System, vector: int) -> None:
    """Solve the factorised system in place, for the rows from `vector` on."""
    own, size, matrix = system.own, system.size, stage_block(system, STAGE_BLOCKS)
    for k in range(size):
        pivot = own[block(system, PIVOT) + k]
        if any_positive(pivot - k):
            for i in range(k + 1, size):
                _swap_where(system, _is_row(pivot, i), vector + k, vector + i)
        for i in range(k + 1, size):
            own[vector + i] -= own[matrix + i * size + k] * own[vector + k]
    for k in range(size - 1, -1, -1):
        total = own[vector + k]
        for j in range(k + 1, size):
            total -= own[matrix + k * size + j] * own[vector + j]
        own[vector + k] = total * own[matrix + k * size + k]


@internal
def substitute_transposed(system: System, vector: int) -> None:
    """The same for the factorised matrix's transpose."""
    own, size, matrix = system.own, system.size, stage_block(system, STAGE_BLOCKS)
    for k in range(size):
        total = own[vector + k]
        for j in range(k):
            total -= own[matrix + j * size + k] * own[vector + j]
        own[vector + k] = total * own[matrix + k * size + k]
    for k in range(size - 1, -1, -1):
        for i in range(k + 1, size):
            own[vector + k] -= own[matrix + i * size + k] * own[vector + i]
        pivot = own[block(system, PIVOT) + k]
        if any_positive(pivot - k):
            for i in range(k + 1, size):
                _swap_where(system, _is_row(pivot, i), vector + k, vector + i)


@inline
def set_stiff_point(system: System, stage: int) -> Any:
    """Set POINT to that of a stage of the stiff method, and return its time."""
    own = system.own
    for k in range(system.size):
        moved = _combine(system, STIFF_WEIGHTS[stage], stage, k)
        own[block(system, POINT) + k] = own[block(system, STATE) + k] + moved
    return clock(system, own[ELAPSED] + STIFF_TIMES[stage] * own[STEP])


@internal
def try_stiff_step(system: System) -> None:
    """Set TRIAL and ERROR, given the slopes at STATE in FIRST_SLOPE, and what `differentiate` sets."""
    own, size = system.own, system.size
    point, trial = block(system, POINT), block(system, TRIAL)
    _shift_matrix(system)
    # The method damps a mode that grows much faster than the step, and its error too, so such a step is rejected.
    squares = if_less(_factorise(system), 0.0, math.inf, 0.0)
    inverse = 1.0 / own[STEP]
    for stage in range(STIFF_STAGES):
        out = stage_block(system, stage)
        if stage:
            take_slopes(system, set_stiff_point(system, stage), out, size)
        slopes = out if stage else stage_block(system, FIRST_SLOPE)
        for k in range(size):
            drift = STIFF_DRIFTS[stage] * own[STEP] * own[stage_block(system, TIME_DERIVATIVE) + k]
            own[out + k] = (
                own[slopes + k] + inverse * _combine(system, STIFF_COUPLINGS[stage], stage, k) + drift
            )
        _substitute(system, out)
    for k in range(size):
        error = own[stage_block(system, STIFF_STAGES - 1) + k]
        own[trial + k] = own[point + k] + error
        error = error / allowed_error(system, k) + 0.0 * own[trial + k]
        squares += error * error
    own[ERROR] = if_less(squares, math.inf, root(squares), math.inf)
