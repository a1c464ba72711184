"""The table that kernels read, with a row for each step."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl.codegen.layout import table_columns
from ppl.data.checks import check_support
from ppl.data.columns import Columns, Wanted, read_columns
from ppl.data.needs import check_needed
from ppl.data.tables import RawTable
from ppl.data.times import Schedule, Times, schedule
from ppl.errors import DataError
from ppl.language.program import (
    AFTER_ROW,
    CLOCK_TIME,
    STEP_LENGTH,
    TIME,
    Program,
    Series,
    Sizes,
    selection,
    sides_key,
)
from ppl.runtime.arrays import Floats, Integers


def wanted_by(program: Program, group: tuple[Series, ...]) -> dict[str, Wanted]:
    return {
        item.name: Wanted(
            tuple(axis.name for axis in program.shapes[item.name]), program.coded.get(item.name)
        )
        for item in group
    }


def read_for(program: Program, data: Any, renamed: Mapping[str, Any] | None = None) -> Columns:
    return read_columns(
        data,
        wanted_by(program, program.columns),
        renamed,
        program.clock.column if program.clock else None,
        dated=not program.labels,
        states=[state.name for state in program.states],
    )


def read_inputs(program: Program, inputs: Any) -> Columns:
    """For a simulation or a forecast, whose times may come from elsewhere."""
    if not (wanted := wanted_by(program, program.inputs)):
        return Columns(RawTable("the data", (), ()))
    time = program.clock.column if program.clock else None
    return read_columns(inputs, wanted, None, time, dated=not program.labels, untimed=True)


def sizes_in(program: Program, columns: Columns) -> Sizes:
    """A set with no category seen counts as having one."""
    axes = {
        axis.name: size
        for name, values in reversed(columns.values.items())
        if name in program.shapes
        for axis, size in zip(program.shapes[name], values.shape[1:], strict=True)
        if axis.name in program.open_axes
    }
    counts = {
        name: np.maximum(np.vectorize(len, [int])(levels), 1) for name, levels in columns.levels.items()
    }
    return Sizes(axes, counts, columns.censored)


def table_for(program: Program, columns: Columns, rows: int | None = None) -> Floats:
    """With `rows`, it is for a simulation, which will fill in the observations."""
    for name, values in columns.values.items():
        if name in program.shapes and values.shape[1:] != program.sizes_of(name):
            found, needed = (
                " by ".join(map(str, shape)) for shape in (values.shape[1:], program.sizes_of(name))
            )
            raise DataError(
                f"{columns.table.origin} gives {name} {found} numbers in each row, and the model has {needed}. "
                f"Change the length of its axis{', or choose the columns with columns=' * columns.table.renamable}."
            )
    for observation in program.observations if rows is None else ():
        check_support(program, observation, columns)
    count = len(next(iter(columns.values.values()))) if rows is None else rows
    if count <= program.unscored:
        raise DataError(
            f"The model's presample is {program.unscored} rows, and there are only {count}, so none would be scored. "
            "Give more rows, or shorten the presample."
        )
    check_needed(program, columns, count, simulating=rows is not None)
    return laid_out(program, columns.values, columns.times, count)


def laid_out(program: Program, values: Mapping[str, Floats], times: Times | None, rows: int) -> Floats:
    """With no checks."""
    return _assemble(program, values, _schedule(program, times, rows))


def row_steps(table: Floats) -> Integers:
    """The steps at which the rows of the data lie."""
    rows = table[:, 0]
    at_row = rows >= 1
    at_row[:-1] &= rows[1:] > rows[:-1]
    return at_row.nonzero()[0]


def _schedule(program: Program, times: Times | None, rows: int) -> Schedule:
    if program.clock and times:
        return schedule(program.clock, times, program.first_index)
    numbers = np.arange(program.first_index, rows + 1)
    return Schedule(numbers, numbers.astype(np.float64), np.ones(len(numbers)))


def _assemble(program: Program, values: Mapping[str, Floats], steps: Schedule) -> Floats:
    """Between two rows, an input has the later one's value unless it is interpolated, and a lag the earlier one's."""
    slots = table_columns(program)
    table = np.full((len(steps.rows), slots.end), np.nan)
    after_row = (np.diff(steps.rows, prepend=steps.rows[0]) > 0) & (steps.rows > 1)
    timing = {TIME: steps.rows, CLOCK_TIME: steps.times, STEP_LENGTH: steps.lengths, AFTER_ROW: after_row}
    for symbol in timing.keys() & slots.keys():
        table[:, slots[symbol]] = timing[symbol]
    at_rows, under_way = row_steps(table), steps.rows >= 1
    for series in program.columns:
        shape, part = program.sizes_of(series.name), (slice(None), *selection(series.place))
        whole = values.get(series.name, np.broadcast_to(np.nan, (len(at_rows), *shape)))
        own = whole[part].reshape(len(at_rows), -1)
        if series in program.inputs:
            table[under_way, slots.span(series.now)] = own[steps.rows[under_way] - 1]
        else:
            table[at_rows, slots.span(series.now)] = own
        if series.side in slots:
            sides = values.get(sides_key(series.name), np.zeros(whole.shape))
            table[:, slots.span(series.side)] = 0.0
            table[at_rows, slots.span(series.side)] = sides[part].reshape(len(at_rows), -1)
        earlier = program.earlier.get(series.name, np.empty((0, *shape)))[part].reshape(-1, series.size)
        if series.name in program.interpolated:
            now, slope = _interpolated(own, earlier[:1], steps, at_rows)
            table[under_way, slots.span(series.now)] = now[under_way]
            if series.slope in slots:
                table[:, slots.span(series.slope)] = slope
            own = now[at_rows]  # so that a lag finds its gaps bridged too
        elif series not in program.inputs:
            table[steps.rows <= program.unscored, slots.span(series.now)] = np.nan
        if series.before in slots or series.depth:
            depth, lagged = max(series.depth, 1), series.past if series.depth else series.before
            history = np.concatenate([np.full((depth, series.size), np.nan), earlier[::-1], own])
            rows = depth + len(earlier) + steps.rows[under_way, None] - 2 - np.arange(depth)
            table[under_way, slots.span(lagged)] = history[rows].reshape(len(rows), -1)
    return table


def _interpolated(rows: Floats, start: Floats, steps: Schedule, at_rows: Integers) -> tuple[Floats, Floats]:
    """An input at the end of each step, and its slope over the step. It is level before its first known value."""
    times = np.concatenate([steps.times[: len(start) * (at_rows[0] > 0)], steps.times[at_rows]])
    known = np.concatenate([start[: len(times) - len(rows)], rows])
    now = np.full((len(steps.times), rows.shape[1]), np.nan)
    for column, values in enumerate(known.T):
        if (present := ~np.isnan(values)).any():
            now[:, column] = np.interp(steps.times, times[present], values[present])
    return now, np.diff(now, axis=0, prepend=now[:1]) / steps.lengths[:, None]
