"""Whether the data have every value that the model reads."""

import math
from typing import Any

import numpy as np
from sympy import Symbol

from ppl.analysis.augmentation.dependence import elements_read
from ppl.data.checks import cells_of, refuse
from ppl.data.columns import Columns
from ppl.language.program import Definition, Program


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
    program = program.unsolved
    at_first_row = (np.arange(rows) == 0) & (program.first_index == 1) & (program.labels is None)
    readers: list[tuple[Definition, Any]] = [(item, at_first_row) for item in program.first_states]
    numbers = np.arange(1, rows + 1)
    readers += [(item, ~at_first_row & (numbers >= item.first_row)) for item in program.transitions]
    for item in program.observations:
        present = (
            np.ones((rows, 1), bool) if simulating else ~np.isnan(cells_of(columns, item)).reshape(rows, -1)
        )
        readers.append((item, present & (numbers > program.unscored)[:, None]))
    for series in (series for series in program.columns if series.name in columns.values):
        missing = np.isnan(cells_of(columns, series))
        if series.name in program.interpolated:
            # A gap is bridged, if the input is known on both sides of it.
            missing &= np.logical_and.accumulate(missing) | np.logical_and.accumulate(missing[::-1])[::-1]
        for reader, runs in readers if missing.any() else ():
            reader = reader.written or reader
            runs = np.broadcast_to(runs.reshape(rows, -1), (rows, reader.size))
            needed = _elements_read(reader, series.now, series.shape, runs)
            needed[:-1] |= _elements_read(reader, series.before, series.shape, runs)[1:]
            window = _elements_read(reader, series.past, (series.depth, *series.shape), runs)
            for lag in range(1, min(series.depth + 1, rows)):
                needed[:-lag] |= window[lag:, lag - 1]
            problem = (
                f"is missing, and {reader.label} on line {reader.span.line} of the model needs it. "
                "Fill it in, or model it as a state."
            )
            refuse(columns, series, needed & missing, problem)
