"""Whether the model can have produced the data, and has all of them that it needs."""

import math
from typing import Any

import numpy as np
from sympy import Expr, Symbol

from ppl.analysis.augmentation.dependence import elements_read
from ppl.data.columns import Columns
from ppl.distributions.arrays import Index, element
from ppl.distributions.evaluation import evaluate, grid
from ppl.distributions.families import DIRICHLET, MULTINOMIAL, ROUNDED_SHARES
from ppl.language.program import Definition, Program, Series, selection

REMEDY = "Correct it, mark it missing with NA, or choose a distribution that allows it."


def _piece(columns: Columns, series: Series | Definition) -> Any:
    return columns.values[series.name][:, *selection(series.place)]


def _refuse(columns: Columns, series: Series | Definition, wrong: Any, problem: str) -> None:
    if np.any(wrong):
        whole = np.zeros(columns.values[series.name].shape, bool)
        whole[:, *selection(series.place)] = wrong
        columns.refuse(series.name, whole, problem)


def _on_data(expression: Expr, indices: tuple[Index, ...], program: Program, columns: Columns) -> Any:
    """By (row, *indices). NaN if it rests on anything but the row's own data."""
    if not expression.free_symbols <= {*indices, *(series.now for series in program.columns)}:
        return np.nan
    rows = np.arange(len(next(iter(columns.values.values())))).reshape(-1, *[1] * len(indices))
    values: dict[Symbol, Any] = {**grid(indices), Symbol("row"): rows}
    for series in program.columns:
        cells = _piece(columns, series)

        def read(*at: Any, cells: Any = cells) -> Any:
            limits = zip(at, cells.shape[1:], strict=True)
            return cells[
                rows, *(np.clip(np.nan_to_num(index), 1, size).astype(int) - 1 for index, size in limits)
            ]

        values[series.now] = read if series.shape else read()
    return evaluate(expression, values)


def check_support(program: Program, observation: Definition, columns: Columns) -> None:
    distribution, values = observation.distribution, _piece(columns, observation)
    statement = f"{observation.span.text} (line {observation.span.line} of the model)"
    outside = ~np.isnan(values) & ~distribution.range.holds(values)
    _refuse(
        columns, observation, outside, f"is {{value}}, but {statement} gives {distribution.range}. {REMEDY}"
    )

    whole = (observation.written or observation).distribution
    if whole.family in (MULTINOMIAL, DIRICHLET):
        counts = whole.family is MULTINOMIAL
        wanted = _on_data(whole.arguments[0], observation.indices, program, columns) if counts else 1.0
        excess, room = np.nansum(values, axis=-1, keepdims=True) - wanted, 0 if counts else ROUNDED_SHARES
        gaps = np.isnan(values).any(axis=-1, keepdims=True)
        problem = (
            f"is in a row that does not add up to {'n' if counts else 1}, as {statement} needs. {REMEDY}"
        )
        _refuse(
            columns, observation, ((excess > room) | (~gaps & (excess < -room))) & ~np.isnan(values), problem
        )
        if program.labels and counts:
            problem = (
                "is missing, and in a mixture a Multinomial's counts must be whole. Mark all of them missing."
            )
            _refuse(
                columns,
                observation,
                np.isnan(values) & ~np.isnan(values).all(axis=-1, keepdims=True),
                problem,
            )

    def limit(bound: Expr) -> Any:
        """A filter finds the rows that break any other bound. A mixture has no such first pass."""
        plain = program.labels or bound.is_Symbol or isinstance(bound, element)
        return _on_data(bound, observation.indices, program, columns) if plain else np.nan

    least, most = distribution.family.support(*distribution.arguments)
    outside = values < np.fmax(limit(least), limit(distribution.lower))
    outside |= values > np.fmin(limit(most), limit(distribution.upper))
    _refuse(
        columns,
        observation,
        outside,
        f"is {{value}}, outside the bounds of {statement} at that row. {REMEDY}",
    )


def _elements_read(reader: Definition, array: Symbol, shape: tuple[int, ...], runs: Any) -> Any:
    """By (row, *shape), given the reader's elements that run in each row."""
    needed = np.zeros((len(runs), math.prod(shape)), bool)
    if (pairs := elements_read(reader, array, shape)) is None:
        needed[runs.any(axis=1)] = True
    else:
        np.logical_or.at(needed.T, pairs[1], runs[:, pairs[0]].T)
    return needed.reshape(len(runs), *shape)


def check_needed(program: Program, columns: Columns, rows: int, simulating: bool) -> None:
    """A value may be missing unless a statement that runs reads it."""
    at_first_row = (np.arange(rows) == 0) & (program.first_index == 1) & (program.labels is None)
    readers: list[tuple[Definition, Any]] = [(item, at_first_row) for item in program.first_states]
    readers += [(item, ~at_first_row) for item in program.transitions]
    readers += [
        (item, np.ones(rows, bool) if simulating else ~np.isnan(_piece(columns, item)))
        for item in program.observations
    ]
    for series in (series for series in program.columns if series.name in columns.values):
        missing = np.isnan(_piece(columns, series))
        for reader, runs in readers if missing.any() else ():
            reader = reader.written or reader
            runs = np.broadcast_to(runs.reshape(rows, -1), (rows, reader.size))
            needed = _elements_read(reader, series.now, series.shape, runs)
            needed[:-1] |= _elements_read(reader, series.before, series.shape, runs)[1:]
            problem = (
                f"is missing, and {reader.label} on line {reader.span.line} of the model needs it. "
                "Fill it in, or model it as a state."
            )
            _refuse(columns, series, needed & missing, problem)
