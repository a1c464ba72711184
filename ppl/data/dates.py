"""Dates as people spell them."""

import datetime
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppl.data.cells import is_missing, is_numeric, number_in, plain_numbers
from ppl.data.tables import ask, plain_name
from ppl.errors import DataError

TIME_TITLES = frozenset(
    {
        "t",
        "time",
        "times",
        "date",
        "dates",
        "datetime",
        "timestamp",
        "day",
        "days",
        "week",
        "month",
        "quarter",
        "year",
        "period",
        "step",
        "row",
        "index",
        "obs",
    }
)
EXCEL_DAYS = (25_569, 73_051)  # 1970 to 2100
_CLOCK = r"(?:(?:T|,?\s+)(\d\d?:\d\d.*))?"
_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?" + _CLOCK + r"|\d{4}[-/]\d\d|\d{4}[- ]?Q[1-4]", re.I)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)" + _CLOCK)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY = r"\d\d?(st|nd|rd|th)?"
_NAMED = re.compile(
    (
        rf"([a-z]{{3,9}},? )?({_DAY}[-/ .]*{_MONTH}[-/ ,]*(\d{{4}}|\d\d)|{_MONTH}[-/ "
        rf"]+({_DAY}[-/ ,]+)?\d{{4}}|\d{{4}}[-/ ]{_MONTH}([-/ ]\d\d?)?){_CLOCK}"
    ),
    re.I,
)


def is_date(cell: Any) -> bool:
    if isinstance(cell, str):
        return any(pattern.fullmatch(cell.strip()) for pattern in (_YEAR_FIRST, _YEAR_LAST, _NAMED))
    return isinstance(cell, datetime.date | np.datetime64 | pd.Period) and cell is not pd.NaT


def is_value(cell: Any) -> bool:
    return is_numeric(cell) or is_date(cell)


def is_text(cell: Any) -> bool:
    return not (is_missing(cell) or is_value(cell))


def with_dates_spelled(cells: Any, title: str) -> Any:
    """Numbers that stand for dates become dates: 20200301, or under a title such as date, Excel's 43891."""
    title = plain_name(title)
    if (
        cells.ndim != 1
        or cells.dtype.kind in "Mm"
        or not len(cells)
        or not (title in TIME_TITLES or "date" in title.split("_"))
    ):
        return cells
    numbers = cells if cells.dtype.kind == "f" else plain_numbers(cells)
    if numbers is None and is_numeric(cells[0]):
        numbers = np.array([number_in(cell) for cell in cells], np.float64)
    if numbers is None:
        return cells
    if ((numbers > 15e6) & (numbers < 22e6) & (numbers % 1 == 0)).all():
        dates = pd.to_datetime(numbers.astype(np.int64).astype(str), format="%Y%m%d", errors="coerce")
        return cells if dates.hasnans else dates.to_numpy()
    if "date" in title and ((numbers > EXCEL_DAYS[0]) & (numbers < EXCEL_DAYS[1])).all():
        return pd.to_datetime(numbers, unit="D", origin="1899-12-30").round("s").to_numpy()
    return cells


def short_dates(numbers: Any, title: str) -> Any:
    """Dates written like 800102, under a title such as date; or None."""
    if "date" not in plain_name(title) or not ((numbers > 1e5) & (numbers < 1e6) & (numbers % 1 == 0)).all():
        return None
    # 201001, 201002 and so on are the months of 2010, unless one passes 12.
    if (numbers // 100 <= 2200).all() and (numbers % 100 <= 12).all() and np.ptp(numbers % 100):
        return None
    dates = pd.to_datetime(numbers.astype(np.int64).astype(str), format="%y%m%d", errors="coerce")
    return None if dates.hasnans else dates.to_numpy()


def _stamps(values: Sequence[Any]) -> pd.DatetimeIndex:
    """NaT for what is no date. Times in a zone are put in UTC, so that a change of the clocks changes no gap."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stamps = pd.to_datetime(pd.Index(values, object), format="ISO8601", errors="coerce", utc=True)
        if stamps.hasnans:
            stamps = pd.to_datetime(pd.Index(values, object), format="mixed", errors="coerce", utc=True)
    return stamps.tz_convert(None)


def _year_first(cell: Any, dayfirst: bool) -> Any:
    if isinstance(cell, pd.Period):
        return cell.to_timestamp()
    if not isinstance(cell, str):
        return cell if is_date(cell) else None
    if not (parts := _YEAR_LAST.fullmatch(cell.strip())):
        return re.sub(r"[- ]Q", "Q", cell.strip(), flags=re.I) if is_date(cell) else None
    day, month = (parts[1], parts[3])[:: 1 if dayfirst else -1]
    year = parts[4] if len(parts[4]) == 4 else ("20" if parts[4] < "69" else "19") + parts[4]
    return f"{year}-{month:0>2}-{day:0>2} {parts[5] or ''}".strip() if int(month) <= 12 else None


def read_dates(cells: Any, place: Callable[[int], str], dayfirst: bool | None) -> pd.DatetimeIndex:
    """A missing one is NaT. The order of day and month must be the only one that gives dates, or rising dates."""
    if cells.dtype.kind == "M":
        return pd.DatetimeIndex(cells)
    written = (cell.strip() if isinstance(cell, str) else "" for cell in cells)
    numeric = next((parts for parts in map(_YEAR_LAST.fullmatch, written) if parts), None)
    orders = [bool(dayfirst)] if dayfirst is not None or not numeric else [True, False]
    readings = [_stamps([_year_first(cell, order) for cell in cells]) for order in orders]
    faults = [
        [row for row in np.flatnonzero(dates.isna()) if not is_missing(cells[row])] for dates in readings
    ]
    sound = [dates for dates, rows in zip(readings, faults, strict=True) if not rows]
    if not sound:
        row = int(min(faults, key=len)[0])
        raise DataError(
            f"{place(row)} holds {str(cells[row])[:40]!r}, which is not a date like the others. "
            "Write it like 2020-03-01."
        )
    rising = [dates for dates in sound if dates.dropna().is_monotonic_increasing]
    # Dates with points are day first wherever they are written.
    if len(sound) == 1 or sound[0].equals(sound[1]) or (numeric and numeric[2] == "."):
        return sound[0]
    if len(rising) == 1:
        return rising[0]
    row = int(np.flatnonzero(sound[0].notna() & (sound[0] != sound[1]))[0])
    problem = f"holds {cells[row].strip()!r}, and nothing shows whether the day or the month comes first."
    raise ask(place(row), problem, "dayfirst=True", "dayfirst=False")
