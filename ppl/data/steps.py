"""The table that kernels read, with a row for each step, checked against the model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sympy import Expr

from ppl.codegen.layout import table_columns
from ppl.data.columns import Columns, read_columns
from ppl.errors import DataError
from ppl.language.program import TIME, Definition, Program
from ppl.runtime.arrays import Floats


def observed_table(program: Program, data: Any, renamed: Mapping[str, str] | None = None) -> Floats:
    columns = read_columns(data, [series.name for series in program.columns], renamed)
    table = _assemble(program, columns.values, len(next(iter(columns.values.values()))))
    for observation in program.observations:
        _check_support(program, observation, columns, table)
    _check_needed(program, columns, table, simulating=False)
    return table


def blank_table(program: Program, rows: int, inputs: Any = None) -> Floats:
    """With every observation missing, for a simulation to fill in."""
    names = [series.name for series in program.inputs]
    if not names:
        if inputs is not None:
            raise DataError("inputs= is given, and the model has no input. Leave it out.")
        return _assemble(program, {}, rows)
    if inputs is None:
        raise DataError(f"The model reads the inputs {', '.join(names)}. Pass them with inputs=.")
    columns = read_columns(inputs, names)
    if (given := len(columns.values[names[0]])) != rows:
        raise DataError(f"The inputs have {given} rows, and steps is {rows}. Make them the same.")
    table = _assemble(program, columns.values, rows)
    _check_needed(program, columns, table, simulating=True)
    return table


def data_rows(program: Program, by_step: Floats) -> Floats:
    """Without the step that a model starting at [0] has before its first row."""
    return by_step[1 - program.first_index :]


def _assemble(program: Program, values: Mapping[str, Floats], rows: int) -> Floats:
    order = table_columns(program)
    table = np.full((rows + 1 - program.first_index, len(order)), np.nan)
    table[:, order.index(TIME)] = np.arange(program.first_index, rows + 1)
    body = data_rows(program, table)
    for series in program.columns:
        now, before = order.index(series.now), order.index(series.before)
        body[:, now] = values.get(series.name, np.nan)
        body[0, before] = program.presample.get(series.name, np.nan)
        body[1:, before] = body[:-1, now]
    return table


def _check_support(program: Program, observation: Definition, columns: Columns, table: Floats) -> None:
    name, distribution = observation.name, observation.distribution
    values = columns.values[name]
    statement = f"{observation.span.text} (line {observation.span.line} of the model)"
    remedy = "Correct it, mark it missing with NA, or choose a distribution that allows it."
    outside = ~np.isnan(values) & ~distribution.range.holds(values)
    columns.refuse(name, outside, f"is {{value}}, but {statement} gives {distribution.range}. {remedy}")

    order = table_columns(program)

    def column(bound: Expr) -> Any:
        return data_rows(program, table)[:, order.index(bound)] if bound in order else np.nan

    least, most = distribution.family.support(*distribution.arguments)
    for lower, upper in ((least, most), (distribution.lower, distribution.upper)):
        outside = (values < column(lower)) | (values > column(upper))
        columns.refuse(
            name, outside, f"is {{value}}, outside the bounds of {statement} at that row. {remedy}"
        )


def _check_needed(program: Program, columns: Columns, table: Floats, simulating: bool) -> None:
    """A value may be missing unless a statement that runs reads it."""
    body, order = data_rows(program, table), table_columns(program)
    at_first_row = (np.arange(len(body)) == 0) & (program.first_index == 1)
    readers = [(item, at_first_row) for item in program.first_states]
    readers += [(item, ~at_first_row) for item in program.transitions]
    readers += [
        (item, ~np.isnan(body[:, order.index(item.symbol)]) | simulating) for item in program.observations
    ]
    for reader, runs in readers:
        for series in program.columns:
            if series.name in columns.values:
                needed = runs & (series.now in reader.reads)
                needed[:-1] |= runs[1:] & (series.before in reader.reads)
                problem = (
                    f"is missing, and {reader.label} on line {reader.span.line} of the model needs it. "
                    "Fill it in, or model it as a state."
                )
                columns.refuse(series.name, needed & np.isnan(columns.values[series.name]), problem)
