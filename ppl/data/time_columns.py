"""Columns of numbers that are named for a unit of time, and the calendar that several of them make."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppl.data.cells import as_cells, number_in, plain_numbers
from ppl.data.periods import PER_YEAR, YEARS, PeriodCode, calendar_years, code_in, last_period
from ppl.data.tables import RawTable
from ppl.runtime.arrays import Floats

# From the coarsest. The last says nothing of the unit.
TITLES = {
    "year": "year yr yyyy jahr année annee año anno",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month mon mo mth mm monat mois mes",
    "period": "period biweek fortnight",
    "week": "week wk ww woche semaine semana",
    "day": "day doy yday jday weekday dow jour día dia",
    "hour": "hour hr",
    "minute": "minute",
    "second": "second",
    "time": "timestamp time date step zeit yw ym yq",
}
UNITS = tuple(TITLES)
QUALIFIERS = (
    "of number num no nr index id code iso epi mmwr calendar fiscal water survey study julian decimal trading"
)
_UNIT_OF = {word: unit for unit, words in TITLES.items() for word in words.split()}
_WORD = re.compile(
    f"({'|'.join(sorted([*_UNIT_OF, *QUALIFIERS.split()], key=len, reverse=True))})(?:s(?![te]))?"
)
_WRITTEN_CODE = re.compile(r"(\d{4})[-_ ]?([WM])(\d\d?)", re.I)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED_PERIODS = {
    name: place for names in (_MONTHS, ("q1", "q2", "q3", "q4")) for place, name in enumerate(names, 1)
}


def unit_of(title: str) -> str | None:
    """The finest unit in a title such as Year, epi_week, day of year or time (s); None if it names no time."""
    # A capital T is as often a temperature, and mm a depth.
    if title.strip() in ("t", "mm"):
        return "time" if title.strip() == "t" else None
    letters = re.sub(r"[(\[].*[)\]]|(?<=time)[\W_](ms|s|sec|min|h|d)$|[\W_]", "", title.casefold())
    if _WORD.sub("", letters):
        return None
    words = _WORD.findall(letters)
    words = words[: words.index("of")] if "of" in words else words
    units = {_UNIT_OF[word] for word in words if word in _UNIT_OF}
    return max(units - {"time"} or units, key=UNITS.index, default=None)


@dataclass(frozen=True)
class TimeColumn:
    title: str
    unit: str
    values: Floats  # NaN where one is missing

    @property
    def holds_years(self) -> bool:
        return self.unit == "year" and bool(
            YEARS[0] <= np.nanmin(self.values) <= np.nanmax(self.values) <= YEARS[1]
        )

    def within(self, least: int, most: int) -> bool:
        return bool(((self.values >= least) & (self.values <= most) & (self.values % 1 == 0)).all())


def written_codes(cells: Any) -> tuple[str, Floats] | None:
    """The unit and the numeric codes of text such as 2023-W52 or 2023M12."""
    if cells.dtype.kind != "O" or not (len(cells) and _WRITTEN_CODE.fullmatch(str(cells[0]).strip())):
        return None
    found = [parts for cell in cells if (parts := _WRITTEN_CODE.fullmatch(str(cell).strip()))]
    if len(found) < len(cells):
        return None
    codes = np.array([100.0 * int(parts[1]) + int(parts[3]) for parts in found])
    return "week" if found[0][2] in "Ww" else "month", codes


def named_periods(cells: Any) -> Floats | None:
    """The numbers of months that are written Jan or January, and of quarters that are written Q1."""
    words = [str(cell).strip().lower()[:3] for cell in cells]
    return (
        np.array([_NAMED_PERIODS[word] for word in words], np.float64)
        if {*words} <= {*_NAMED_PERIODS}
        else None
    )


def time_column(title: str, column: Any, rows: int) -> TimeColumn | None:
    if (
        (unit := unit_of(title)) is None
        or not np.iterable(column)
        or (cells := as_cells(column)).shape != (rows,)
    ):
        return None
    if coded := written_codes(cells):
        return TimeColumn(title, *coded)
    if cells.dtype.kind in "Mm":
        return TimeColumn(title, unit, cells / np.timedelta64(1, "D")) if cells.dtype.kind == "m" else None
    values = cells if cells.dtype.kind == "f" else plain_numbers(cells)
    if values is None and unit in ("month", "quarter"):
        values = named_periods(cells)
    if values is None:
        mark = "," if any("," in str(cell) for cell in cells) else "."
        numbers = [number_in(cell, mark) for cell in cells]
        values = None if None in numbers else np.array(numbers, np.float64)
    if values is None or np.isinf(values).any() or 2 * np.isnan(values).sum() >= rows:
        return None
    return TimeColumn(title, unit, values)


def time_columns(table: RawTable, taken: Collection[str], rows: int) -> list[TimeColumn]:
    """From the coarsest, apart from those whose titles are `taken`."""
    found = [time_column(title, column, rows) for title, column in table.described_by if title not in taken]
    columns = sorted(filter(None, found), key=lambda column: UNITS.index(column.unit))
    index = table.index
    if not columns and index is not None and index.name is None and index.dtype.kind in "iu":
        # An index with no name holds times if it is all years, or all codes.
        own = time_column("year", index, rows)
        if own and (own.holds_years or code_in(own.values, None)):
            return [TimeColumn("index", "year" if own.holds_years else "time", own.values)]
    return columns


def ranks(*columns: Any) -> Any:
    """Each row's place in the order of the first column, then of the second, and so on. Ties share a place."""
    places = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        own = np.unique(column, return_inverse=True)[1]
        places = np.unique(places * (own.max() + 1) + own, return_inverse=True)[1]
    return places


def calendar_columns(table: RawTable, header: str, rows: int, taken: Collection[str]) -> list[TimeColumn]:
    """The year, and the parts of it that go with the column `header`; or none."""
    columns, own = time_columns(table, taken, rows), unit_of(header) or "time"
    years = [column for column in columns if column.holds_years][:1]
    parts = [
        column
        for column in columns
        if column.unit in PER_YEAR
        and column.within(0, last_period(PER_YEAR[column.unit]))
        and (own in ("year", column.unit) or (own, column.unit) == ("day", "month"))
    ]
    return [*years, *parts] if years and parts and (own == "year" or parts[-1].unit == own) else []


@dataclass(frozen=True)
class Calendar:
    """Rising times that a year and finer columns give together."""

    title: str  # of the finest
    labels: Any  # codes, or dates
    code: PeriodCode | None


def calendar_of(columns: Sequence[TimeColumn], finest: str | None = None) -> Calendar | None:
    """The first that rises, of year and quarter, month or week; year, month and day; and year and day.

    With `finest`, it is one that ends in the column of that title.
    """
    year = next((column for column in columns if column.unit == "year" and column.within(1, YEARS[1])), None)
    month = next((column for column in columns if column.unit == "month" and column.within(1, 12)), None)
    if year is None:
        return None
    for column in (column for column in columns if finest in (None, column.title)):
        if column.unit == "day" and month and column.within(1, 31):
            parts = pd.DataFrame({"year": year.values, "month": month.values, "day": column.values})
            dates = pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce"))
            if not dates.hasnans and dates.is_monotonic_increasing and dates.is_unique:
                return Calendar(column.title, dates.to_numpy(), None)
        top = np.nanmax(column.values)
        per_year = PER_YEAR.get(column.unit) or (int(top) if column.unit == "period" and 1 < top < 52 else 0)
        if not (per_year and column.within(int(per_year != 52), last_period(per_year))):
            continue
        periods = column.values.astype(np.int64)
        if (years := calendar_years(year.values.astype(np.int64), periods, per_year)) is not None:
            code = PeriodCode(per_year, 10 ** len(str(per_year)))
            return Calendar(column.title, code.joined(years, periods), code)
    return None
