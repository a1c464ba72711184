"""Whether each report of an accumulator covers the time that it seems to."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ppl.data.columns import Columns
from ppl.data.gaps import uneven, usual_interval
from ppl.data.times import UNTIMED, Times, schedule, shown, shown_length
from ppl.language.program import Definition, Program, selection

# Months differ in length by a tenth.
TOLERANCE, MOSTLY, FEWEST_EMPTY, ENOUGH_REPORTS = 0.15, 0.75, 3, 10


def _reports(program: Program, name: str) -> Iterator[Definition]:
    """The observations that read the accumulator, directly or through other states of the same step."""
    symbols = {state.now for state in program.states if state.name == name}
    lagged = {state.now for state in program.lagged}
    for item in program.transitions:
        if item.symbol not in lagged and not symbols.isdisjoint(item.reads):
            symbols.add(item.symbol)
    return (item for item in program.observations if not symbols.isdisjoint(item.reads))


def accumulator_doubts(program: Program, columns: Columns) -> dict[str, str]:
    doubts: dict[str, str] = {}
    for name in program.accumulators:
        for report in _reports(program, name):
            values = columns.values[report.name][:, *selection(report.place)]
            rows = np.flatnonzero(~np.isnan(values).reshape(len(values), -1).all(axis=1))
            if doubt := _empty_rows(program, columns, name, report.name, rows):
                doubts.setdefault("empty rows", doubt)
            elif len(rows) > 1 and not rows[0] and (doubt := _first_total(program, columns, name, rows)):
                doubts.setdefault("first total", doubt)
    return doubts


def _empty_rows(program: Program, columns: Columns, name: str, report: str, rows: Any) -> str | None:
    """A report that is lost now and then is ordinary. Empty rows between most reports, or each weekend, are not."""
    empty = np.diff(rows) - 1
    after = rows[1:][empty > 0]
    if empty.sum() < FEWEST_EMPTY:
        return None
    if len(rows) >= ENOUGH_REPORTS:
        periodic = len({*np.diff(after)}) == len({*empty[empty > 0]}) == 1 and len(after) >= FEWEST_EMPTY
        doubtful = periodic or (empty > 0).mean() >= MOSTLY
    else:
        # A few reports can make a pattern by chance, so the empty rows must look like a calendar filled in.
        doubtful = empty.all() and not (columns.times and uneven(columns.times.days).mean() > 1 - MOSTLY)
    if not doubtful:
        return None
    header = str(np.ravel(columns.headers[report])[0])
    return (
        f"{columns.table.place(header, after[0])} follows an empty row, as {len(after)} of the reports do. "
        f"An empty row resets the accumulator {name}, so such a report is taken to cover its own row alone. "
        f"If it is the total since the last report, delete the empty rows"
        + ("." if program.clock else ", and give the model a time statement with a step.")
        + UNTIMED
    )


def _first_total(program: Program, columns: Columns, name: str, rows: Any) -> str | None:
    clock, times = program.clock, columns.times
    if not (clock and times):
        return None
    lengths = np.diff(times.days)[rows[1:] - 1]
    usual = usual_interval(np.concatenate([[0], np.cumsum(lengths)]))
    if program.first_index:
        if any(item.name == name and item.value != 0 for item in program.first_states):
            return None
        first = 0.0
    else:
        first = (
            times.days[0] - schedule(clock, Times(times.days[:2], times.labels[:2], times.code), 0).times[0]
        )
    if (np.abs(lengths / usual - 1) <= TOLERANCE).mean() >= MOSTLY:
        if abs(first / usual - 1) <= TOLERANCE:
            return None
    elif clock.start is not None or first >= (1 - TOLERANCE) * lengths.min():
        return None
    covered, rest = (shown_length(length, times.labels, times.code) for length in (first, usual))
    statement = (
        f"time {clock.column}{f' step {clock.step:g}' if clock.step else ''} start {_start(times, usual)}"
    )
    return (
        f"The first total of {name} covers {covered}, and the others cover {rest}. If it is for as long as they are, "
        f"{'start the states at [0] and ' * program.first_index}write `{statement}` on line {clock.span.line} of the "
        f"model. To keep an earlier start, add an empty row at that time.{UNTIMED}"
    )


def _start(times: Times, usual: float) -> str:
    """The time at which a first total like the others would begin, as a time statement writes it."""
    if times.code:
        return shown(times.code.beyond(times.labels, -round(usual), 1)[0])
    if times.labels.dtype.kind != "M":
        return shown(times.days[0] - usual)
    dates, months = pd.DatetimeIndex(times.labels), round(usual / 30.44)
    start = dates[0] - pd.Timedelta(days=usual)
    if months and (dates.is_month_end.all() or len({*dates.day}) == 1):
        start = dates[0] - (
            pd.offsets.MonthEnd(months) if dates.is_month_end.all() else pd.DateOffset(months=months)
        )
    return f"{start:%Y-%m-%d}" if start == start.normalize() else shown(1 - usual)
