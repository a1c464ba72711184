"""The Kalman log-likelihood and its slopes by the system's coefficients, from a forward pass and its reverse.

Each step puts on the tape its gains, unless it shares an earlier step's, and then its columns' records and a row that
says where its gains lie. When the tape is full a new segment begins, and the reverse pass filters the earlier ones
again from their checkpoints.
"""

import math

from numba.np.unsafe.ndarray import to_fixed_tuple

from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.jit import INTEGER, INTEGERS, MATRIX, VECTOR, entry, inline, internal, linked, select
from ppl.runtime.kalman.algebra import Run, anywhere, clear, copy, packed
from ppl.runtime.kalman.covariances import find_gains, reverse_gains
from ppl.runtime.kalman.layout import PLAN_LENGTH, Plan
from ppl.runtime.kalman.means import move_column, reverse_column
from ppl.runtime.kalman.regression import collapse, regress, reverse_collapse, reverse_regression, solve
from ppl.runtime.kalman.start import begin, find_levels, reverse_begin
from ppl.runtime.kalman.steady import CALM_STEPS, is_calm, repeats, start_probe
from ppl.runtime.lanes import narrow

# Where A has grown this much, m + A δ has lost too many digits.
MOST_GROWTH = 1e5


@inline
def _checkpoint(run: Run, segment: int) -> int:
    """It holds the segment's first step, and then the belief. The tape's last row stays zero."""
    return run.tape.shape[0] - 1 - (segment + 1) * (run.plan.belief + 1)


@internal
def _filter(run: Run, step: int, limit: int, count: int, collapsed: int) -> tuple[int, int, int]:
    """Filter from this step, for as long as the tape has room below `limit`.

    `collapsed` is the step of the collapse, or `run.steps` if that is not yet known. Returns it, after the next step
    and the tape's next row.
    """
    plan, top, gains, calm, known = run.plan, run.plan.steps, 0, -1, collapsed < run.steps
    first = max(step, 1)
    while step < run.steps and top + plan.gain_rows + (count + 1) * plan.record_rows < limit:
        columns = count if step <= collapsed else 0
        steady = plan.invariant and columns == 0 and step > first and repeats(run, step)
        calm = calm if steady else -1
        if calm < CALM_STEPS:
            earlier, gains, top = gains, top, top + plan.gain_rows
            find_gains(run, step, gains)
            if steady:
                if calm < 0:
                    start_probe(run)
                calm = calm + 1 if calm >= 0 and is_calm(run, step, gains, earlier) else 0
                move_column(run, step, gains, plan.probe, top, False, False)
        move_column(run, step, gains, plan.columns, top, True, columns == 0)
        if columns:
            for index in range(1, count + 1):
                record = top + index * plan.record_rows
                move_column(run, step, gains, plan.columns + index * plan.size, record, False, False)
            regress(run, step, gains, top, count)
            # The test costs as much as many steps, so it is made only when the steps have doubled.
            forced = step == min(collapsed, run.steps - 1)
            if (forced or not (known or step & (step - 1))) and (solve(run, count) or forced):
                collapse(run, count)
                collapsed = step
        top += (columns + 1) * plan.record_rows + 1
        run.tape[top - 1, 0] = gains
        step += 1
    return step, top, collapsed


@internal
def _reverse(run: Run, first: int, end: int, top: int, count: int, collapsed: int) -> None:
    plan = run.plan
    for step in range(end - 1, first - 1, -1):
        columns, gains = count if step <= collapsed else 0, int(run.tape[top - 1, 0])
        top -= (columns + 1) * plan.record_rows + 1
        if columns:
            if step == collapsed:
                reverse_collapse(run, count)
            reverse_regression(run, step, gains, top, count, collapsed == run.steps - 1)
        for index in range(columns + 1):
            reverse_column(run, step, gains, index, top + index * plan.record_rows, columns == 0)
        if gains + plan.gain_rows == top:
            reverse_gains(run, step, gains)
            top = gains


@entry(INTEGERS, VECTOR, MATRIX, MATRIX, MATRIX, INTEGER, INTEGER, INTEGER, INTEGER)
def filter_and_reverse(
    system: Integers,
    table: Floats,
    work: Floats,
    slopes: Floats,
    tape: Floats,
    steps: int,
    origin: int,
    stride: int,
    out: int,
) -> None:
    """Write the log-likelihood or a fault to the row `out` of `work`, and add to the coefficients' slopes.

    That row must hold the log density so far. The lanes in which that is not finite decide nothing.
    """
    plan = Plan(*to_fixed_tuple(system, PLAN_LENGTH))
    run, rows = Run(plan, system, table, work, slopes, tape, steps, origin, stride), narrow(tape)
    alive = narrow(work)[out] > -math.inf
    floored = alive & ~alive
    # With no share in P, a state that no noise reaches may explode or leave F zero. Such lanes get a second attempt.
    for _ in range(2):
        find_levels(run, floored)
        count = begin(run, alive)
        segments = end = top = 0
        collapsed = steps
        while end < steps:
            kept = _checkpoint(run, segments)
            tape[kept, 0] = end
            copy(tape, 0, kept + 1, plan.belief if end else 0)
            end, top, collapsed = _filter(run, end, kept, count, collapsed)
            segments += 1
        failed = alive & (math.isnan(rows[0]) | (rows[plan.growth] > MOST_GROWTH))
        if count == 0 or anywhere(floored) or not anywhere(failed):
            break
        floored = failed
    total = rows[0]
    # A state that has overflowed since it was last observed has no path.
    for i in range(plan.size):
        extent = abs(rows[plan.columns + i]) + rows[plan.covariance + packed(i, i)]
        total = select((extent < math.inf) | math.isnan(total), total, -math.inf)
    narrow(work)[out] = total
    clear(tape, plan.covariance_slopes, packed(plan.size, 0) + plan.size)
    for segment in range(segments - 1, -1, -1):
        kept = _checkpoint(run, segment)
        first = int(tape[kept, 0])
        if end < steps:
            if first:
                copy(tape, kept + 1, 0, plan.belief)
            else:
                begin(run, alive)
            top = _filter(run, first, kept, count, collapsed)[1]
        _reverse(run, first, end, top, count, collapsed)
        end = first
    reverse_begin(run)


kalman_gradient = linked(filter_and_reverse)
