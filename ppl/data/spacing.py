"""Whether the rows lie one step apart, as a model with no time statement takes them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppl.data.dates import short_dates, with_dates_spelled
from ppl.data.gaps import uneven, uneven_dates, uneven_days, usual_interval
from ppl.data.order import check_order, is_plain, ordering, unwrapped
from ppl.data.periods import PER_YEAR, PeriodCode, code_in
from ppl.data.tables import RawTable
from ppl.data.time_columns import TimeColumn, calendar_of, ranks, time_columns, unit_of
from ppl.data.times import UNTIMED, shown, shown_length
from ppl.runtime.arrays import Floats

SHORTEST_MONTH = 28


@dataclass(frozen=True)
class Timeline:
    """The rows' rising times."""

    title: str  # of the column that gives them, or the finest of several
    labels: Any  # numbers, codes or dates
    code: PeriodCode | None = None

    @property
    def dated(self) -> bool:
        return self.labels.dtype.kind == "M"

    @property
    def numbers(self) -> Floats:
        if self.dated:
            return (self.labels - self.labels[0]) / np.timedelta64(1, "D")
        return self.code.elapsed(self.labels) if self.code else self.labels.astype(np.float64)

    def gaps(self) -> Any:
        """Whether each row but the first lies an unusual time after the one before."""
        if self.dated:
            return uneven_dates(self.labels)
        daily = self.code.unit == "day" if self.code else unit_of(self.title) in ("day", "time")
        return uneven_days(self.numbers) if daily else uneven(self.numbers)


def _timeline(columns: Sequence[TimeColumn]) -> Timeline | None:
    """A column that names its unit counts for more than several together, and they for more than a bare `t`."""
    rising = [column for column in columns if (np.diff(column.values) > 0).all()]
    if any(column.holds_years and (np.diff(column.values) < 0).all() for column in columns):
        return None
    if not (rising and rising[0].unit != "time") and (joined := calendar_of(columns)):
        return Timeline(joined.title, joined.labels, joined.code)
    if not rising:
        return None
    title, values = rising[0].title, rising[0].values
    dates = short_dates(values, title)
    labels = with_dates_spelled(values, title) if dates is None else dates
    return Timeline(title, labels, code_in(values, rising[0].unit) if labels is values else None)


def _marked(signals: Sequence[Floats], irregular: Any) -> bool:
    """Whether an input has one value at the regular intervals, and others at the rest, so that the model knows."""
    if irregular.all() or not irregular.any():
        return False
    for values in (shifted for signal in signals for shifted in (signal[1:], signal[:-1])):
        usual = np.isclose(values, values[~irregular][0], rtol=0.2)
        if np.array_equal(usual, ~irregular):
            return True
    return False


def gap_doubt(table: RawTable, timeline: Timeline, signals: Sequence[Floats]) -> str | None:
    """`signals` are the inputs by which the model may know of the gaps."""
    if len(timeline.labels) < 3 or not (gaps := timeline.gaps()).any() or _marked(signals, gaps):
        return None
    at, usual = int(gaps.argmax()) + 1, usual_interval(timeline.numbers)
    apart = shown_length(usual, timeline.labels, timeline.code)
    first, second = map(shown, timeline.labels[at - 1 : at + 1])
    return (
        f"{table.place(timeline.title, at)} goes from {first} to {second}, where most rows are {apart} apart"
        + f" ({gaps.sum()} intervals are uneven)" * int(gaps.sum() > 1)
        + f". A model with no time statement takes one step for each row. {_remedy(table, timeline, usual)}{UNTIMED}"
    )


def _remedy(table: RawTable, timeline: Timeline, usual: float) -> str:
    title = timeline.title
    name = title if title.isidentifier() else "date" if timeline.dated else unit_of(title) or "day"
    # A step that was rounded down would split each interval in two.
    step = f"{usual:g}" if float(f"{usual:g}") >= usual * (1 - 1e-10) else f"{usual * 1.00001:g}"
    stepping = f", or `time {name} step {step}` to step through the gaps"
    return (
        f"Add the absent rows with NA; or add `time {name}` to the model and scale its transitions by dt"
        + stepping * (not timeline.dated or usual < SHORTEST_MONTH)
        + f', with columns={{"{name}": "{title}"}}' * (name != title and table.renamable)
        + "."
    )


def numbers_doubt(
    table: RawTable, rows: int, observed: Collection[str], inputs: Collection[str], signals: Sequence[Floats]
) -> str | None:
    """For a table with no dates. It raises if the times fall or repeat."""
    columns = time_columns(table, observed, rows)
    whole = [column for column in columns if not np.isnan(column.values).any()]
    if timeline := _timeline(whole):
        return gap_doubt(table, timeline, signals)
    varying = [column for column in columns if np.nanmin(column.values) < np.nanmax(column.values)]
    if varying and np.isnan(varying[0].values).any():
        return _with_missing_times(table, varying[0], observed, inputs)
    varying = [column for column in whole if np.ptp(column.values)]
    if any(_marked(signals, np.diff(column.values) <= 0) for column in varying):
        return None
    if doubt := check_order(table, varying, observed, inputs):
        return doubt
    if len(varying) == 1 and varying[0].title not in inputs:
        return _cycle_doubt(table, varying[0], signals)
    return _nested_doubt(table, varying, signals)


def _with_missing_times(
    table: RawTable, column: TimeColumn, observed: Collection[str], inputs: Collection[str]
) -> str | None:
    """A row with no time is taken to lie evenly between its neighbours."""
    known = np.flatnonzero(~np.isnan(column.values))
    rows, values = np.arange(len(column.values)), column.values[known]
    slope = np.median(np.diff(values) / np.diff(known))
    filled = np.interp(rows, known, values) + slope * (rows - rows.clip(known[0], known[-1]))
    if (np.diff(filled) > 0).all():
        return None if code_in(values, column.unit) else gap_doubt(table, Timeline(column.title, filled), ())
    return check_order(table, [replace(column, values=filled)], observed, inputs)


def _cycle_doubt(table: RawTable, column: TimeColumn, signals: Sequence[Floats]) -> str | None:
    """For months or weeks that start again, with no year beside them."""
    steps = np.diff(column.values)
    if column.unit not in ("quarter", "month", "week") or not (np.diff(unwrapped(column)) > 0).all():
        return None
    # Week 53 is in few years, so it need not follow week 52.
    steps = np.where(steps > 0, steps, np.maximum(steps + PER_YEAR[column.unit], 1))
    gaps = uneven(np.concatenate([[0], np.cumsum(steps)]))
    return _skip(table, column, int(gaps.argmax()) + 1) if gaps.any() and not _marked(signals, gaps) else None


def _nested_doubt(table: RawTable, columns: Sequence[TimeColumn], signals: Sequence[Floats]) -> str | None:
    """For times in two columns that make no calendar, such as day and hour: a step is a move to the next value."""
    chosen = [columns[place] for place in ordering([column.values for column in columns])] if columns else []
    if len(chosen) != 2 or not is_plain(chosen[0]):
        return None
    coarse, fine = chosen[0].values, ranks(chosen[1].values)
    turns = np.diff(coarse) > 0
    gaps = (np.diff(fine) > usual_interval(fine.astype(np.float64))) & ~turns
    gaps[turns] = Timeline(chosen[0].title, np.unique(coarse)).gaps()
    # Where the values differ from one turn to the next, as the days of a weekly series do, they tell nothing.
    if not gaps.any() or gaps.mean() > 0.25 or _marked(signals, gaps):
        return None
    row = int(gaps.argmax()) + 1
    return _skip(table, chosen[0] if turns[row - 1] else chosen[1], row)


def _skip(table: RawTable, column: TimeColumn, row: int) -> str:
    return (
        f"{table.place(column.title, row)} goes from {shown(column.values[row - 1])} to {shown(column.values[row])}, "
        "which leaves a gap. A model with no time statement takes one step for each row. Add the absent rows with "
        f"NA; or put the times in one column, and name it in a time statement.{UNTIMED}"
    )
