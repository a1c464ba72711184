"""Whether columns of numbers show the rows to be out of the order of time."""

import re
from collections.abc import Collection, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ppl.data.cells import as_cells
from ppl.data.dates import is_text, with_dates_spelled
from ppl.data.gaps import uneven
from ppl.data.periods import code_in
from ppl.data.tables import RawTable, plain_name
from ppl.data.time_columns import TimeColumn, named_periods, ranks, unit_of
from ppl.data.times import UNTIMED, disorder
from ppl.data.units import long_table_remedy, names_units, unit_columns
from ppl.errors import DataError
from ppl.runtime.arrays import Floats

# The greatest values that a unit reaches before it starts again. A day may be of a week, a month or a year.
CYCLE_ENDS = {
    "year": ((99, 99),),
    "quarter": ((4, 4),),
    "month": ((11, 12),),
    "period": ((4, 4), (12, 13), (24, 24), (26, 26), (48, 48), (52, 53)),
    "week": ((51, 53),),
    "day": ((4, 7), (25, 31), (355, 366)),
    "hour": ((21, 24),),
    "minute": ((45, 60),),
    "second": ((45, 60),),
    "time": ((23, 24), (2300, 2400)),
}
# How many rows of a daily, weekly or hourly series lie in one of each unit.
ROWS_WITHIN = {
    "year": ((52, 53), (240, 366)),
    "quarter": ((3, 3), (13, 13), (60, 92)),
    "month": ((4, 5), (19, 31)),
    "week": ((5, 5), (7, 7)),
    "day": ((24, 24), (48, 48), (96, 96)),
}
CYCLIC_UNITS = ("quarter", "month", "hour", "minute", "second")
# How many parts a year, a month, a week or a day may have.
PART_COUNTS = (4, 7, 12, 13, 24, 26, 28, 30, 31, 48, 52, 53, 365, 366)
PARTS_OF_TIME = (
    "season",
    "half",
    "semester",
    "term",
    "cycle",
    "session",
    "visit",
    "occasion",
    "round",
    "wave",
)
MOSTLY, MOST_COLUMNS, LONG_RUN = 0.8, 6, 4


def ends_a_cycle(column: TimeColumn) -> bool:
    return column.values.min() >= 0 and _among(column.values.max(), CYCLE_ENDS[column.unit])


def unwrapped(column: TimeColumn) -> Floats:
    """The values with each new cycle, as of months or days of the week, placed after the last."""
    values, steps, top = column.values, np.diff(column.values), column.values.max()
    restarts = -steps > np.ptp(values) / 2
    if not (restarts.any() and ends_a_cycle(column)) or (steps > 0).sum() < (steps < 0).sum():
        return values
    if column.unit == "day" and top <= 7 and (steps > 0).mean() > 0.5:
        restarts = steps <= 0  # since holidays shorten the fall at a weekend
    return values + (top + 1) * np.concatenate([[0], np.cumsum(restarts)])


def _among(value: float, ranges: Sequence[tuple[int, int]]) -> bool:
    return any(least <= value <= most for least, most in ranges)


def ordering(columns: Sequence[Floats]) -> tuple[int, ...]:
    """The places of the first column and of the fewest others with which the rows rise, as by day and hour."""
    others = range(1, min(len(columns), MOST_COLUMNS))
    choices = ((0, *finer) for size in range(len(others) + 1) for finer in combinations(others, size))
    return next((own for own in choices if (np.diff(ranks(*(columns[at] for at in own))) > 0).all()), ())


def is_plain(column: TimeColumn) -> bool:
    """Whether it plainly holds times. A `time` may as well be a measurement, and `days` a length."""
    values, steps = column.values, np.diff(unwrapped(column))
    if (
        column.holds_years
        or (column.unit == "year" and column.within(50, 99))
        or code_in(values, column.unit)
    ):
        return True
    if with_dates_spelled(values, column.title) is not values:
        return True
    if max((steps > 0).sum(), (steps < 0).sum()) >= MOSTLY * (steps != 0).sum():
        return True
    distinct = np.unique(values)
    return len(distinct) == len(values) and not uneven(distinct).any()


def _role(table: RawTable, titles: Collection[str]) -> str | None:
    """Whether the columns that tell rows of one time apart hold "labels", "times" or mere "numbers"."""
    if not titles:
        return None
    if any(map(names_units, titles)):
        return "labels"
    columns = [as_cells(column) for title, column in table.described_by if title in titles]
    words = [word for title in titles for word in plain_name(title).split("_")]
    if any(unit_of(word) or word in PARTS_OF_TIME for word in words) or any(
        named_periods(cells) is not None or re.search(r"(?<!\d)(19|20)\d\d(?!\d)", str(cells[0]))
        for cells in columns
    ):
        return "times"
    return "labels" if any(is_text(cells[0]) for cells in columns) else "numbers"


def check_order(
    table: RawTable, columns: Sequence[TimeColumn], observed: Collection[str], inputs: Collection[str]
) -> str | None:
    """Refuses times that fall or repeat. If they may be those of a coarser unit than the rows', it gives a doubt.

    No single one of the `columns` rises. One that is an input may be any covariate, unless it holds years.
    """
    for place, lead in enumerate(columns):
        if lead.title in inputs and not lead.holds_years:
            continue
        finer = columns[place + 1 :]
        if is_plain(lead) and ordering([column.values for column in (lead, *finer)]):
            return None
        # Beside a day, a `time` is that of the day. Beside a year, it is more likely a measurement.
        others = {lead.unit} if lead.unit == "day" else {lead.unit, "time"}
        chain = [lead, *(column for column in finer if column.unit not in others and is_plain(column))]
        times, taken = ranks(*(column.values for column in chain)), {*observed, *(own.title for own in chain)}
        units = unit_columns(table, times, taken)
        for column in (column for column in finer if column.unit in others and not units):
            # The rows of each unit may have times of their own.
            found = unit_columns(table, ranks(times, column.values), {*taken, column.title})
            if any(map(names_units, found)) and is_plain(column):
                return _judged(table, [*chain, column], found, False)
        if is_plain(lead) or (units and 2 * (times.max() + 1) <= len(times) + 1):
            return _judged(table, chain, units, lead.title in inputs)
    return None


def _judged(
    table: RawTable, chain: Sequence[TimeColumn], units: dict[str, Any], is_input: bool
) -> str | None:
    """`chain` has the time columns from the coarsest, and `units` those that tell rows of one time apart."""
    role, cycles = _role(table, units), [unwrapped(column) for column in chain]
    times = ranks(*(column.values for column in chain) if role == "labels" else cycles)
    steps = np.diff(times)
    falls = steps < 0
    if role != "labels" and (
        ordering(cycles) or (role == "times" and not (falls.any() and chain[0].holds_years))
    ):
        return None
    row = int(np.argmax(falls if falls.any() and not units else steps <= 0)) + 1
    title = next((item for item in chain if item.values[row] != item.values[row - 1]), chain[-1]).title
    if role != "labels" and not falls.any():
        run = int(np.median(np.bincount(times)))
        if not units and _is_covariate(chain, run, is_input):
            return None
        if run >= LONG_RUN and all(codes.max() + 1 in PART_COUNTS for codes in units.values()):
            remedy = (
                long_table_remedy(table, units)
                if units
                else "If they are replicates, give the model an axis for them."
            )
            return (
                f"{table.place(title, row)} repeats the time of the row before. About {run} rows share each time, "
                f"and the model takes them for {run} steps. {remedy}{UNTIMED}"
            )
    # Part of each cycle may be sampled, with nothing to tell one cycle from the next.
    if not units and len(chain) == 1 and _is_cyclic(chain[0]) and (steps > 0).sum() > 2 * falls.sum() > 2:
        if chain[0].unit not in ("quarter", "month"):
            return None  # the night between two sessions is no gap
        return (
            f"{table.place(title, row)} starts again before the year is over, and the model takes that for one "
            f"step. Add the absent rows with NA, or a column of years and a time statement.{UNTIMED}"
        )
    raise DataError(
        disorder(table, title, row, not steps[row - 1], units if role != "times" else ()) + UNTIMED
    )


def _is_cyclic(column: TimeColumn) -> bool:
    return column.unit in CYCLIC_UNITS and column.within(0, CYCLE_ENDS[column.unit][0][1])


def _is_covariate(chain: Sequence[TimeColumn], run: int, is_input: bool) -> bool:
    """Whether times that about `run` rows share only describe them, as the month does in a daily series."""
    finest = chain[-1]
    if _among(run, ROWS_WITHIN.get(finest.unit, ())) or (is_input and run > 1):
        return True
    if chain[0].holds_years:
        return False
    wraps = unwrapped(finest) is not finest.values
    return run > 1 if wraps else run >= LONG_RUN and (_is_cyclic(finest) or finest.unit == "period")
