"""Which intervals between rising times are unlike the others, allowing for the ways of calendars."""

from typing import Any

import numpy as np
import pandas as pd

from ppl.runtime.arrays import Floats

# Against the usual interval. Months, half months and weeks that a holiday shifts all lie between.
SHORT, LONG = 0.55, 1.45
# Markets have closed for up to eight working days, as at the lunar new year.
LONGEST_HOLIDAY, HOLIDAY_SHARE = 8, 0.25
THREE_WEEKS = 15  # of working days


def usual_interval(times: Floats) -> float:
    intervals = np.sort(np.diff(times))
    return float(intervals[(len(intervals) - 1) // 2])


def uneven(times: Floats) -> Any:
    """Whether each interval is unlike the usual one, by more than the rounding of the times explains."""
    ratios = np.diff(times) / usual_interval(times)
    found = (ratios >= LONG) | (ratios <= SHORT)
    if found.sum() > 2 and (times % 1).any():
        digits = next((places for places in range(1, 7) if np.array_equal(times.round(places), times)), 16)
        even = np.linspace(times[0], times[-1], len(times))
        if np.abs(times - even).max() <= 1.001 * 10.0**-digits:
            return np.zeros_like(found)
    return found


def uneven_days(days: Floats, first_weekday: int | None = None) -> Any:
    """As `uneven`, but weekends and holidays are no gaps in a series of working days. Monday is 0."""
    found, whole = uneven(days), np.round(days - days[0]).astype(np.int64)
    if not found.any() or np.diff(whole).min() != 1 or whole[-1] < 3:
        return found
    weekdays = (whole + (first_weekday or 0)) % 7
    if len(days) >= THREE_WEEKS or (first_weekday is None and found.sum() > 1 and whole[-1] >= 14):
        # A weekend may fall on other days, and a market may open on a rare Saturday.
        rows = np.bincount(weekdays, minlength=7)
        closed = rows <= 0.1 * rows.max()
    else:
        closed = np.arange(7) >= (7 if first_weekday is None else 5)
        closed &= not closed[weekdays].any()
    if not 1 <= closed.sum() <= 3:
        return found
    weeks, rest = np.divmod(whole + (first_weekday or 0), 7)
    before = weeks * (~closed).sum() + np.concatenate([[0], np.cumsum(~closed)])[rest]
    missed = np.diff(before) - ~closed[weekdays[:-1]]
    holidays = missed <= LONGEST_HOLIDAY
    if not (np.diff(whole) - 1 > missed).any() or missed[holidays].sum() >= HOLIDAY_SHARE * len(days):
        return found
    return ~holidays


def uneven_dates(labels: Any) -> Any:
    """As `uneven_days`. A missing leap day is no gap either, nor is the night between two days' sessions."""
    dates = pd.DatetimeIndex(labels)
    days = ((dates - dates[0]) / pd.Timedelta(days=1)).to_numpy()
    if usual_interval(days) > 0.9:
        leap = (dates.month[:-1] == 2) & (dates.day[:-1] == 28) & (np.diff(days).round() == 2)
        return uneven_days(days, dates[0].weekday()) & ~(leap & dates.is_leap_year[:-1])
    found, midnights = uneven(days), dates.normalize()
    hours, nights = ((dates - midnights) / pd.Timedelta(days=1)).to_numpy(), midnights[1:] != midnights[:-1]
    if not nights.any() or not found[nights].all():
        return found
    # A break, as for lunch, is part of the timetable if no day has a row in it.
    if nights.sum() > 1:
        found &= np.diff(np.unique(hours, return_inverse=True)[1]) != 1
    sessions = midnights.unique()
    numbers = ((sessions - sessions[0]) / pd.Timedelta(days=1)).to_numpy()
    found[nights] = uneven_days(numbers, sessions[0].weekday())
    return found
