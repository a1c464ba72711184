"""Data that a model can read, but probably not as they were meant."""

import sys
import warnings
from collections.abc import Iterable
from types import FrameType

import numpy as np
from sympy import Symbol

from ppl.data.accumulators import accumulator_doubts
from ppl.data.columns import Columns, element_header
from ppl.data.spacing import Timeline, gap_doubt, numbers_doubt
from ppl.data.times import UNTIMED, Times, dated_column, read_times, shown
from ppl.errors import DataError, DataWarning
from ppl.language.program import TIME, Program
from ppl.runtime.arrays import Floats


def warn_of(doubts: Iterable[str]) -> None:
    """Each warning points at the nearest call from outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "ppl":
        frame, level = frame.f_back, level + 1
    for doubt in doubts:
        warnings.warn(doubt, DataWarning, stacklevel=level)


def doubts_about(program: Program, columns: Columns) -> dict[str, str]:
    """By their kind. It raises if the rows are plainly out of order."""
    doubts = dict(columns.doubts)
    if program.labels:
        return doubts
    if not columns.literal:
        if doubt := _spacing_doubt(program, columns):
            doubts["times"] = doubt
        doubts |= accumulator_doubts(program, columns)
    if doubt := _unread_state(program, columns):
        doubts["unread state"] = doubt
    return doubts


def _counts_rows(program: Program) -> bool:
    """The order and spacing of the rows do not matter to a model that never looks back and does not read t."""
    lags = {lag for series in program.states + program.columns for lag in (series.before, series.past)}
    return not (program.clock or program.read.isdisjoint({*lags, TIME}))


def _spacing_doubt(program: Program, columns: Columns) -> str | None:
    if not (_counts_rows(program) and columns.values):
        return None
    table, taken, signals = columns.table, columns.titles(columns.headers), _signals(program, columns)
    rows, title, times = len(next(iter(columns.values.values()))), columns.time_title, columns.times
    # Dates that do not label the rows, as in one level of an index, must be in order all the same.
    dated = None if times else dated_column(table, [at for at, own in enumerate(table.names) if own in taken])
    if dated and np.shape(dated[1]) == (rows,):
        title, times = dated[0], read_times(dated[1], table, dated[0], optional=True, taken=taken)
    if title and times:
        return gap_doubt(table, Timeline(title, times.labels, times.code), signals)
    inputs = columns.titles(item.name for item in program.inputs)
    return numbers_doubt(table, rows, taken - inputs, inputs, signals)


def future_doubts(program: Program, inputs: Columns, given: Times | None, steps: int) -> list[str]:
    """For a forecast, whose `steps` rows end any `given` times. It cannot set them aside, so it only warns."""
    doubts = list(inputs.doubts.values())
    try:
        doubt = _spacing_doubt(program, inputs)
    except DataError as error:
        doubt = str(error)
    if doubt:
        doubts.append(
            f"inputs: {doubt.removesuffix(UNTIMED)} To take the rows as they stand, leave their times out."
        )
    elif given and _counts_rows(program) and not program.inputs and len(given.labels) > steps + 1:
        gaps = Timeline("time", given.labels, given.code).gaps()[-steps:]
        if gaps.any() and not Timeline("time", given.labels[:-steps], given.code).gaps().any():
            doubts.append(
                f"times has a gap before {shown(given.labels[-steps:][gaps.argmax()])}, and a model with no time "
                "statement takes one step for each row. Forecast every row up to there, or add a time statement."
            )
    return doubts


def _signals(program: Program, columns: Columns) -> list[Floats]:
    """The inputs, and the changes in those that are read at t-1. One of them may tell the model of gaps."""
    inputs = [
        (item, columns.values[item.name]) for item in program.inputs if columns.values[item.name].ndim == 1
    ]
    changes = [
        np.diff(values, prepend=np.nan)
        for item, values in inputs
        if item.depth or item.before in program.read
    ]
    return [values for _, values in inputs] + changes


def unread_states(program: Program) -> list[str]:
    """The states on which no observation depends."""
    lags = {lag: state.now for state in program.states for lag in (state.before, state.past)}
    waiting = list(program.observations)
    reached: set[Symbol] = set()
    while waiting:
        new = {lags.get(symbol, symbol) for symbol in waiting.pop().reads} - reached
        reached |= new
        waiting += [item for item in program.first_states + program.transitions if item.symbol in new]
    read = {state.name for state in program.states if state.now in reached}
    return [
        *dict.fromkeys(item.name for item in program.transitions if not item.hidden and item.name not in read)
    ]


def _unread_state(program: Program, columns: Columns) -> str | None:
    table, taken = columns.whole or columns.table, columns.titles(columns.headers) | {columns.time_title}

    def title(name: str) -> str | None:
        headers = (name, element_header(name, (1,) * len(program.shapes[name])))
        titles = (table.names[place] for header in headers for place in table.titled(header))
        return next((own for own in titles if own not in taken), None)

    unread = [name for name in unread_states(program) if name not in columns.set_aside]
    # A table with every state is a saved simulation, and its derived quantities are not data.
    simulated = len(unread) < len(program.states) and all(
        title(item.name) for item in program.transitions if not item.hidden
    )
    for item in program.transitions:
        if item.name in unread and title(item.name) and (item.random or not simulated):
            written = item.written or item
            remedy = (
                f"write `observe {written.label} ~ ...` on"
                if item.random
                else "observe it with noise in place of"
            )
            return (
                f"{table.origin} has a column {title(item.name)}, which is ignored: {item.name} is a state, and "
                f"nothing reads it on the way to an observation. If it is data, {remedy} "
                f"line {item.span.line} of the model. If not, pass "
                f'columns={{"{item.name}": None}} (on the command line, --columns {item.name}=).'
            )
    return None
