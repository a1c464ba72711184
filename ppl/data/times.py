"""The time column, and the steps that lead from each row to the next."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppl.data.cells import as_cells, is_missing, is_numeric, plain_numbers
from ppl.data.dates import TIME_TITLES, is_date, read_dates, short_dates, with_dates_spelled
from ppl.data.numbers import floats_in
from ppl.data.periods import PeriodCode, code_in
from ppl.data.tables import RawTable, plain_name
from ppl.data.time_columns import calendar_columns, calendar_of, ranks, time_columns, unit_of, written_codes
from ppl.data.units import long_table_remedy, names_units, unit_columns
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
    code: PeriodCode | None = None  # that the labels are in; the days then go on from the first by periods


def holds_dates(cells: Any) -> bool:
    sample = (
        [cell for cell in cells[:SAMPLED_CELLS] if not is_missing(cell)]
        if cells.ndim == 1 and cells.dtype.kind != "f"
        else []
    )
    return 2 * sum(map(is_date, sample)) >= len(sample) > 0


def dated_column(table: RawTable, taken: Collection[int], coordinates: bool = True) -> tuple[str, Any] | None:
    """The index or the column that dates the rows, if there is one; at best, one named for time."""
    if table.index is not None and table.index.nlevels == 1 and holds_dates(as_cells(table.index)):
        return str(table.index.name or "index"), table.index
    described = table.described_by if coordinates else table.described_by[: len(table.names)]
    pairs = (pair for place, pair in enumerate(described) if place not in taken)
    dated = [
        (name, column)
        for name, column in pairs
        if np.iterable(column) and holds_dates(with_dates_spelled(as_cells(column), name))
    ]
    return min(dated, key=lambda pair: plain_name(pair[0]) not in TIME_TITLES, default=None)


def shown(time: Any) -> str:
    if isinstance(time, np.datetime64):
        return str(pd.Timestamp(time)).removesuffix(" 00:00:00")
    return f"{time:.12g}"


def shown_length(length: float, labels: Any, code: PeriodCode | None) -> str:
    """A length of time, with its unit if the labels tell it."""
    unit = code.unit if code else None
    if labels.dtype.kind == "M":
        units = (("day", 1), ("hour", 24), ("minute", 1440), ("second", 86400))
        unit, count = next((pair for pair in units if not 0 < length * pair[1] < 0.999), units[-1])
        length *= count
    return f"{length:g}" + f" {unit}{'s' * (f'{length:g}' != '1')}" * bool(unit)


def disorder(table: RawTable, header: str, row: int, repeats: bool, units: Collection[str]) -> str:
    """The message for a time that does not rise. `units` are the columns that tell a long table's series apart."""
    problem = "repeats the time of the row before" if repeats else "is earlier than the row before"
    remedy = (
        f". {long_table_remedy(table, units)}"
        if units
        else ". Merge the two rows, or give them different times."
        if repeats
        else ", so the times run backwards. Sort the rows, oldest first."
    )
    return f"{table.place(header, row)} {problem}{remedy}"


def times_in(column: Any, table: RawTable, header: str, otherwise: str = "") -> Times:
    """In any order. `otherwise` is a further remedy, for the messages."""
    cells = with_dates_spelled(as_cells(column), header)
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
        days = labels = coded[1] if (coded := written_codes(cells)) else _numbers(cells, table, header)
    for row in np.flatnonzero(~np.isfinite(days))[:1]:
        raise DataError(f"{table.place(header, row)} has no time. Fill it in, or delete the row.{otherwise}")
    whole = labels is days and (np.abs(days) < 2**53).all() and (days % 1 == 0).all()
    return Times(days, days.astype(np.int64) if whole else labels)


def read_times(
    column: Any,
    table: RawTable,
    header: str,
    optional: bool = False,
    taken: Collection[str] = (),
    literal: bool = False,
) -> Times:
    """Rising times. If `optional`, they only label the rows. The `taken` columns hold observations.

    Unless `literal`, codes such as 202352 count in periods, and a month or week may have its year beside it.
    """
    otherwise = UNTIMED * optional
    times = times_in(column, table, header, otherwise)
    numeric = times.labels.dtype.kind != "M" and not literal
    for row in np.flatnonzero(np.diff(times.days) <= 0)[:1] + 1:
        chain = calendar_columns(table, header, len(times.days), ()) if numeric else []
        taken = {*taken, header, *(own.title for own in chain)}
        units = unit_columns(table, times.days, taken)
        # Sites that are visited in turn each year have months too, and are still a long table.
        if (
            numeric
            and not any(map(names_units, units))
            and (joined := joined_times(table, header, len(times.days)))
        ):
            return joined
        if chain:
            units = unit_columns(table, ranks(*(own.values for own in chain)), taken)
        raise DataError(
            disorder(table, header, row, times.days[row] == times.days[row - 1], units) + otherwise
        )
    if numeric and (dates := short_dates(times.days, header)) is not None:
        return times_in(dates, table, header)
    unit = written[0] if (written := written_codes(as_cells(column))) else unit_of(header)
    if numeric and (code := code_in(times.days, unit)):
        return Times(times.days[0] + code.elapsed(times.days), times.labels, code)
    return times


def joined_times(table: RawTable, header: str, rows: int) -> Times | None:
    """The times that the column gives together with others, as year and month do, in that column's unit."""
    columns, title = time_columns(table, (), rows), found[0] if (found := table.find(header)) else header
    own = next((column for column in columns if column.title == title), None)
    if own is None or not (joined := calendar_of(columns, None if own.unit == "year" else title)):
        return None
    if own.unit != "year":
        if joined.code:
            return Times(own.values[0] + joined.code.elapsed(joined.labels), joined.labels, joined.code)
        return Times((joined.labels - joined.labels[0]) / np.timedelta64(1, "D") + 1, joined.labels)
    if joined.code:
        years, periods = joined.code.parts(joined.labels)
        lengths = joined.code.year_lengths(joined.labels)
        days = years + np.maximum(periods - 1, -0.5) / lengths
    else:
        dates = pd.DatetimeIndex(joined.labels)
        days = (dates.year + (dates.day_of_year - 1) / (365 + dates.is_leap_year)).to_numpy()
    return Times(days, days)


def _numbers(cells: Any, table: RawTable, header: str) -> Floats:
    for row, cell in enumerate(cells if cells.dtype.kind != "f" and plain_numbers(cells) is None else ()):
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
    if times.code and times.code.holds(codes := np.array([start, times.labels[0]])):
        start = times.days[0] - times.code.elapsed(codes)[1]
    if not start < times.days[0]:
        counted = " With dates, the first row is day 1." * dated
        raise DataError(
            f"{place} must lie before the first row, whose {clock.column} is {times.labels[0]}.{counted} "
            "Start earlier, or start the states at [1], the first row."
        )
    return float(start)
