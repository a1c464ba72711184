"""The time column, and the steps that lead from each row to the next."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppl.data.cells import as_cells, number_in
from ppl.data.reading import RawTable
from ppl.errors import DataError
from ppl.language.program import Clock
from ppl.runtime.arrays import Floats, Integers

MOST_STEPS = 10**8
ISO_DATE = re.compile(r"\s*\d{4}[-/]\d\d?([-/]\d\d?([T ].*)?)?\s*")
DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Times:
    days: Floats  # the numbers themselves; or for dates, the days with the first row as day 1
    labels: Any  # for the results


def read_times(column: Any, table: RawTable, header: str) -> Times:
    cells = as_cells(column)
    if cells.ndim != 1:
        raise DataError(
            f"{table.origin}: column {header} has shape {cells.shape}. Give one time for each row."
        )
    numbers = cells if cells.dtype.kind == "f" else [number_in(cell) for cell in cells]
    if cells.dtype.kind == "m":
        days = labels = cells / np.timedelta64(1, "D")
    elif cells.dtype.kind == "f" or None not in numbers:
        days = labels = np.array(numbers, np.float64)
    else:
        dates = pd.DatetimeIndex([_date(cell, table.place(header, row)) for row, cell in enumerate(cells)])
        days, labels = ((dates - dates[0]) / DAY + 1).to_numpy(), dates.to_numpy()
    for row in np.flatnonzero(~np.isfinite(days))[:1]:
        raise DataError(
            f"{table.place(header, row)} has no time. Every row needs one: fill it in, or delete the row."
        )
    for row in np.flatnonzero(np.diff(days) <= 0)[:1] + 1:
        problem = "repeats the time of the row before. Merge the two rows, or give them different times"
        if days[row] < days[row - 1]:
            problem = "is earlier than the row before. Sort the rows by time"
        raise DataError(f"{table.place(header, row)} {problem}.")
    whole = labels is days and (np.abs(days) < 2**53).all() and (days % 1 == 0).all()
    return Times(days, days.astype(np.int64) if whole else labels)


def _date(cell: Any, place: str) -> Any:
    """Times in a zone are put in UTC, so that a change of the clocks does not change a gap."""
    if isinstance(cell, pd.Period):
        return cell.to_timestamp()
    if cell is pd.NaT or number_in(cell) != number_in(cell):
        return pd.NaT
    if isinstance(cell, datetime.date | np.datetime64) or (
        isinstance(cell, str) and ISO_DATE.fullmatch(cell)
    ):
        try:
            stamp = pd.Timestamp(str(cell) if isinstance(cell, str) else cell)
            return stamp.tz_convert(None) if stamp.tz else stamp
        except ValueError:
            pass
    raise DataError(
        f"{place} holds {str(cell)[:40]!r}. Write all times as numbers, or all as dates like 2020-03-01."
    )


@dataclass(frozen=True)
class Schedule:
    """For each step, counting that of the first states."""

    rows: Integers  # the row that it is at or on its way to, from 1; 0 before the first
    times: Floats  # at its end
    lengths: Floats


def schedule(clock: Clock, times: Times, first_index: int) -> Schedule:
    days = times.days
    usual = clock.step or (days[1] - days[0] if len(days) > 1 else 1.0)
    ends = days if first_index else np.concatenate([[_start(clock, times, usual)], days])
    gaps = np.diff(ends)
    counts = np.maximum(np.ceil(gaps / clock.step - 1e-9), 1) if clock.step else np.ones(len(gaps))
    if counts.sum() > MOST_STEPS:
        raise DataError(
            f"With a step of {clock.step:g} (line {clock.span.line} of the model), the times in {clock.column} "
            f"take {counts.sum():.3g} steps. Check that both are in the same unit, or lengthen the step."
        )
    gap = np.repeat(np.arange(len(gaps)), counts.astype(np.int64))
    lengths = (gaps / counts)[gap]
    still_to_go = np.cumsum(counts)[gap] - 1 - np.arange(len(gap))
    return Schedule(
        np.concatenate([[first_index], gap + 1 + first_index]),
        np.concatenate([ends[:1], ends[1:][gap] - still_to_go * lengths]),
        np.concatenate([lengths[:1] if len(lengths) else [usual], lengths]),
    )


def _start(clock: Clock, times: Times, usual: float) -> float:
    place, dated = (
        f"start {clock.start} (line {clock.span.line} of the model)",
        times.labels.dtype.kind == "M",
    )
    if clock.start is None:
        return float(times.days[0] - usual)
    if isinstance(clock.start, str) and not dated:
        raise DataError(f"{place} is a date, and {clock.column} holds numbers. Give the start as a number.")
    start = (
        (pd.Timestamp(clock.start) - times.labels[0]) / DAY + 1
        if isinstance(clock.start, str)
        else clock.start
    )
    if not start < times.days[0]:
        counted = " With dates, the first row is day 1." * dated
        raise DataError(
            f"{place} must lie before the first row, whose {clock.column} is {times.labels[0]}.{counted} "
            "Start earlier, or start the states at [1], the first row."
        )
    return float(start)
