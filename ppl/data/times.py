"""The time column, and the steps that lead from each row to the next."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppl.data.cells import as_cells, is_missing, is_numeric, plain_numbers
from ppl.data.dates import TIME_TITLES, is_date, read_dates, with_dates_spelled
from ppl.data.numbers import floats_in
from ppl.data.tables import RawTable, plain_name
from ppl.errors import DataError
from ppl.language.program import Clock
from ppl.runtime.arrays import Floats, Integers

MOST_STEPS = 10**8
SAMPLED_CELLS = 20
DAY = pd.Timedelta(days=1)
UNTIMED = (
    ' To take the rows as they stand, pass columns={"time": None} (on the command line, --columns time=).'
)


@dataclass(frozen=True)
class Times:
    days: Floats  # the numbers themselves; or for dates, the days with the first row as day 1
    labels: Any  # for the results


def holds_dates(cells: Any) -> bool:
    sample = (
        [cell for cell in cells[:SAMPLED_CELLS] if not is_missing(cell)]
        if cells.ndim == 1 and cells.dtype.kind != "f"
        else []
    )
    return 2 * sum(map(is_date, sample)) >= len(sample) > 0


def dated_column(table: RawTable, taken: Collection[int]) -> tuple[str, Any] | None:
    """The index or the column that dates the rows, if there is one; at best, one named for time."""
    if table.index is not None and table.index.nlevels == 1 and holds_dates(as_cells(table.index)):
        return str(table.index.name or "index"), table.index
    pairs = (
        pair for place, pair in enumerate(zip(table.names, table.columns, strict=True)) if place not in taken
    )
    dated = [
        (name, column)
        for name, column in pairs
        if np.iterable(column) and holds_dates(with_dates_spelled(as_cells(column), name))
    ]
    return min(dated, key=lambda pair: plain_name(pair[0]) not in TIME_TITLES, default=None)


def read_times(column: Any, table: RawTable, header: str, optional: bool = False) -> Times:
    """If `optional`, the times only label the rows."""
    cells, otherwise = with_dates_spelled(as_cells(column), header), UNTIMED * optional
    if cells.ndim != 1:
        raise DataError(
            f"{table.origin}: column {header} has shape {cells.shape}. Give one time for each row."
        )
    if cells.dtype.kind == "m":
        days = labels = cells / np.timedelta64(1, "D")
    elif holds_dates(cells):
        try:
            dates = read_dates(cells, lambda row: table.place(header, row), table.reading.dayfirst)
        except DataError as error:
            raise DataError(f"{error}{otherwise}") from None
        days, labels = ((dates - dates.min()) / DAY + 1).to_numpy(), dates.to_numpy()
    else:
        days = labels = _numbers(cells, table, header)
    for row in np.flatnonzero(~np.isfinite(days))[:1]:
        raise DataError(f"{table.place(header, row)} has no time. Fill it in, or delete the row.{otherwise}")
    for row in np.flatnonzero(np.diff(days) <= 0)[:1] + 1:
        problem = "repeats the time of the row before. Merge the two rows, or give them different times"
        if days[row] < days[row - 1]:
            problem = (
                "is earlier than the row before, so the times run backwards. Sort the rows, oldest first"
            )
        raise DataError(f"{table.place(header, row)} {problem}.{otherwise}")
    whole = labels is days and (np.abs(days) < 2**53).all() and (days % 1 == 0).all()
    return Times(days, days.astype(np.int64) if whole else labels)


def _numbers(cells: Any, table: RawTable, header: str) -> Floats:
    if (plain := cells if cells.dtype.kind == "f" else plain_numbers(cells)) is not None:
        return plain
    for row, cell in enumerate(cells):
        if not (is_numeric(cell) or is_missing(cell)):
            remedy = "Write all times as numbers, or all as dates like 2020-03-01."
            raise DataError(f"{table.place(header, row)} holds {str(cell)[:40]!r}. {remedy}")
    return floats_in(cells, table, lambda row: table.place(header, row))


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
