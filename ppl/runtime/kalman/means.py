"""The recursion of m, which the columns of A follow too with no offsets and no data, and its reverse."""

import math
from typing import Any

from ppl.runtime.faults import weigh
from ppl.runtime.jit import inline, select
from ppl.runtime.kalman.algebra import (
    NEGLIGIBLE,
    Run,
    add_multiple,
    add_slope,
    cell,
    coefficient,
    of_phase,
    read,
)
from ppl.runtime.kalman.layout import (
    ACTIVE,
    BEGIN,
    CODE,
    CONSTANT,
    END,
    ENTRY,
    GAIN,
    GAINS,
    INDEX,
    LAST,
    LOADINGS,
    LOGGED,
    OBSERVATION,
    OBSERVATIONS,
    OFFSET,
    OFFSETS,
    OWNER,
    PRECISION,
    RECORD,
    VARIANCE,
)
from ppl.runtime.lanes import narrow, spread

# A column's innovation that is this small beside its terms is rounding, which would be taken for news of a Flat state.
CANCELLED = 1e-12


@inline
def scored(run: Run, step: int, observation: int, total: Any, gains: int, square: Any) -> Any:
    """The total with an observation's log density added, given the square of its standardised innovation."""
    term = narrow(run.tape)[gains + CONSTANT] - 0.5 * square
    if read(run, observation + LOGGED):
        value = cell(run, step, observation)
        term += -math.log(value) if value > 0.0 else -math.inf
    return weigh(total, term, read(run, observation + CODE))


@inline
def move_column(
    run: Run, step: int, gains: int, column: int, record: int, is_mean: bool, alone: bool
) -> None:
    """Take a column through a step, and write its record. If m is `alone`, add to the log-likelihood."""
    plan, rows, size = run.plan, narrow(run.tape), run.plan.size
    if step:
        for i in range(size):
            value = rows[column + i]
            rows[record + i] = value if is_mean else select(abs(value) < NEGLIGIBLE, 0.0, value)
            rows[column + i] = 0.0
        for at in range(plan.links, plan.transposed, ENTRY):
            rows[column + read(run, at + OWNER)] += (
                coefficient(run, at, step) * rows[record + read(run, at + INDEX)]
            )
    for at in range(of_phase(run, step, OFFSETS), of_phase(run, step, LOADINGS) if is_mean else 0, ENTRY):
        rows[column + read(run, at + INDEX)] += coefficient(run, at, step)
    for observation in range(of_phase(run, step, OBSERVATIONS), of_phase(run, step, LAST), OBSERVATION):
        value = cell(run, step, observation)
        if math.isnan(value):
            continue
        own, place = gains + read(run, observation + GAINS), record + read(run, observation + RECORD)
        innovation = terms = spread(0.0)
        if is_mean:
            if read(run, observation + LOGGED):
                value = math.log(value) if value > 0.0 else 0.0
            innovation = value - coefficient(run, read(run, observation + OFFSET), step)
        kept = place + 1
        for at in range(read(run, observation + BEGIN), read(run, observation + END), ENTRY):
            element = rows[column + read(run, at + INDEX)]
            term = coefficient(run, at, step) * element
            innovation, terms = innovation - term, terms + abs(term)
            if read(run, at + ACTIVE):
                rows[kept] = element
                kept += 1
        if not is_mean:
            innovation = select(abs(innovation) < CANCELLED * terms, 0.0, innovation)
        rows[place] = innovation
        add_multiple(run.tape, own + GAIN, innovation, column, size)
        if alone:
            rows[0] = scored(
                run, step, observation, rows[0], own, innovation * (innovation * rows[own + PRECISION])
            )


@inline
def reverse_column(run: Run, step: int, gains: int, index: int, record: int, alone: bool) -> None:
    """Take the slope of a column back through a step. Unless m is `alone`, the innovations' own slopes are given."""
    plan, rows, size = run.plan, narrow(run.tape), run.plan.size
    column, first = plan.column_slopes + index * size, of_phase(run, step, OBSERVATIONS)
    for observation in range(of_phase(run, step, LAST) - OBSERVATION, first - 1, -OBSERVATION):
        if math.isnan(cell(run, step, observation)):
            continue
        own, place = read(run, observation + GAINS), read(run, observation + RECORD)
        innovation, gain, slopes = rows[record + place], gains + own + GAIN, plan.gain_slopes + own + GAIN
        if alone:
            precision = rows[gains + own + PRECISION]
            total = -innovation * precision
            rows[plan.gain_slopes + own + VARIANCE] += 0.5 * (total * total - precision)
        else:
            total = rows[plan.record_slopes + index * plan.record_rows + place]
        # Two sums hide each other's latency.
        other = spread(0.0)
        for i in range(size):
            element = rows[column + i]
            total, other = other, total + element * rows[gain + i]
            rows[slopes + i] += element * innovation
        total += other
        if index == 0:
            add_slope(run, read(run, observation + OFFSET), step, -total)
        kept = record + place + 1
        for at in range(read(run, observation + BEGIN), read(run, observation + END), ENTRY):
            rows[column + read(run, at + INDEX)] -= total * coefficient(run, at, step)
            if read(run, at + ACTIVE):
                add_slope(run, at, step, -total * rows[kept])
                kept += 1
    for at in range(of_phase(run, step, OFFSETS), of_phase(run, step, LOADINGS) if index == 0 else 0, ENTRY):
        add_slope(run, at, step, rows[column + read(run, at + INDEX)])
    if step:
        for i in range(size):
            rows[plan.vectors + i], rows[column + i] = rows[column + i], 0.0
        for at in range(plan.links, plan.transposed, ENTRY):
            later, source = rows[plan.vectors + read(run, at + OWNER)], read(run, at + INDEX)
            rows[column + source] += later * coefficient(run, at, step)
            if read(run, at + ACTIVE):
                add_slope(run, at, step, later * rows[record + source])
