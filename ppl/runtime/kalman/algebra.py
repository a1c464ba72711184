"""The arrays of one run of the filter, and the algebra on rows of its tape."""

from typing import Any, NamedTuple

import numpy as np

from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.jit import inline, select
from ppl.runtime.kalman.layout import MOVES, PHASE, ROW, Plan
from ppl.runtime.lanes import any_positive, narrow, spread

# Anything smaller is taken for zero, since arithmetic on subnormal numbers is slow.
TINY, NEGLIGIBLE = 1e-290, 1e-140


class Run(NamedTuple):
    plan: Plan
    system: Integers
    table: Floats
    work: Floats
    slopes: Floats
    tape: Floats
    steps: int
    origin: int  # the row of `work` at which step 0's stretch begins
    stride: int


@inline
def read(run: Run, place: int) -> int:
    """An unsigned index needs no test for one that counts from the end."""
    return run.system[np.uint64(place)]


@inline
def of_phase(run: Run, step: int, field: int) -> int:
    return read(run, run.plan.phases + PHASE * min(step, 1) + field)


@inline
def cell(run: Run, step: int, observation: int) -> float:
    return run.table[np.uint64(step * run.plan.width + read(run, observation))]


@inline
def _row(run: Run, entry: int, step: int) -> int:
    return read(run, entry + ROW) + read(run, entry + MOVES) * (run.origin + step * run.stride)


@inline
def coefficient(run: Run, entry: int, step: int) -> Any:
    return narrow(run.work)[_row(run, entry, step)]


@inline
def add_slope(run: Run, entry: int, step: int, slope: Any) -> None:
    narrow(run.slopes)[_row(run, entry, step)] += slope


@inline
def anywhere(condition: Any) -> bool:
    return any_positive(select(condition, 1.0, 0.0))


@inline
def larger(first: Any, second: Any) -> Any:
    return select(first < second, second, first)


@inline
def packed(row: int, column: int) -> int:
    """The place of an entry of a symmetric matrix in its lower triangle."""
    high = max(row, column)
    return (high * (high + 1) >> 1) + min(row, column)


@inline
def clear(tape: Floats, first: int, count: int) -> None:
    # A loop that stores a constant would become a library call, which is slow for a few rows.
    zero = narrow(tape)[tape.shape[0] - 1]
    for at in range(first, first + count):
        narrow(tape)[at] = zero


@inline
def copy(tape: Floats, source: int, out: int, count: int) -> None:
    for at in range(count):
        narrow(tape)[out + at] = narrow(tape)[source + at]


@inline
def dot(tape: Floats, first: int, second: int, count: int) -> Any:
    total = spread(0.0)
    for at in range(count):
        total += narrow(tape)[first + at] * narrow(tape)[second + at]
    return total


@inline
def add_multiple(tape: Floats, source: int, factor: Any, out: int, count: int) -> None:
    for at in range(count):
        narrow(tape)[out + at] += factor * narrow(tape)[source + at]


@inline
def add_row(tape: Floats, triangle: int, row: int, factor: Any, out: int, size: int, keep: bool) -> None:
    """Add a multiple of a symmetric matrix's row to `out`; or unless `keep`, write it there."""
    rows, at = narrow(tape), triangle + packed(row, 0)
    for j in range(size):
        rows[out + j] = select(keep, rows[out + j], 0.0) + factor * rows[at]
        at += 1 if j < row else j + 1


@inline
def multiply(tape: Floats, triangle: int, vector: int, out: int, size: int) -> None:
    """Write the product of a symmetric matrix and a vector. Two rows at a time share their loads and stores."""
    rows = narrow(tape)
    if size & 1:
        rows[out] = rows[triangle] * rows[vector]
    for i in range(size & 1, size, 2):
        upper = triangle + packed(i, 0)
        lower, first, second = upper + i + 1, rows[vector + i], rows[vector + i + 1]
        one = rows[upper + i] * first + rows[lower + i] * second
        two = rows[lower + i] * first + rows[lower + i + 1] * second
        for j in range(i):
            above, below, element = rows[upper + j], rows[lower + j], rows[vector + j]
            one, two = one + above * element, two + below * element
            rows[out + j] += above * first + below * second
        rows[out + i], rows[out + i + 1] = one, two
