"""Times that are a year and a period within it, as in 202352 for a week, or in two columns."""

import calendar
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import numpy as np

from ppl.runtime.arrays import Floats, Integers

YEARS = (1500, 2200)
PER_YEAR = {"quarter": 4, "month": 12, "week": 52, "day": 365}
# Also four-week periods, half months, fortnights and ten-day periods.
DIVISIONS = (4, 12, 13, 24, 26, 36)
ENOUGH_ROWS = 6  # for numbers not to look like codes by chance


def last_period(per_year: int) -> int:
    """In a long year."""
    return per_year + (per_year >= 52)


def _has_53_weeks(year: int, from_sunday: bool) -> bool:
    """A week belongs to the year of its fourth day. ISO's weeks start on Monday, and the CDC's on Sunday."""
    fourth = calendar.WEDNESDAY if from_sunday else calendar.THURSDAY
    return fourth in (calendar.weekday(year, 1, 1), calendar.weekday(year, 12, 31))


def _last_periods(span: Any, years: Integers, periods: Integers, per_year: int) -> Integers:
    """Of each year in `span`, by the calendar that the rows follow."""
    if per_year == 365:
        return np.array([365 + calendar.isleap(year) for year in span])
    if per_year != 52:
        return np.full(len(span), per_year)
    shown = {*years[periods == 53].tolist()}
    from_sunday = not all(_has_53_weeks(year, False) for year in shown)
    # Many weekly series give every year 52 weeks.
    weekly = len(years) == 2 or (np.diff(periods) == 1).any()
    skipped = {*years[:-1][(periods[:-1] == 52) & (periods[1:] <= 1) & weekly].tolist()}
    return np.array(
        [52 + (year in shown or (year not in skipped and _has_53_weeks(year, from_sunday))) for year in span]
    )


def elapsed(years: Integers, periods: Integers, per_year: int) -> Floats:
    """How many periods each row lies after the first. A year may have a period 0."""
    span, places = range(years.min(), years.max() + 1), years - years.min()
    first, last = np.ones(len(span), np.int64), _last_periods(span, years, periods, per_year)
    np.minimum.at(first, places, periods)
    np.maximum.at(last, places, periods)
    counts = np.cumsum(last - first + 1)[places] - (last[places] - periods)
    return (counts - counts[0]).astype(np.float64)


def calendar_years(years: Integers, periods: Integers, per_year: int) -> Integers | None:
    """The years that turn with the periods, so that the rows rise; or None if there are none.

    The given years may turn at another time, as fiscal years do, and as calendar years do beside ISO weeks.
    """
    turns, steps = np.diff(years), np.diff(periods)
    if ((turns > 0) | ((turns == 0) & (steps > 0))).all() and not (
        per_year == 52 and ((turns == 1) & (steps >= 0) & (periods[:-1] >= 51)).any()
    ):
        return years
    own = years[0] + np.concatenate([[0], np.cumsum(steps < 0)])
    forward = (steps != 0) & (steps % last_period(per_year) <= last_period(per_year) / 2)
    drift = np.ptp(own + periods / per_year - years)
    return own if forward.all() and (turns >= 0).all() and drift < 1 + 2 * (per_year == 52) / 52 else None


@dataclass(frozen=True)
class PeriodCode:
    """The code is year * scale + period; or if `decimal`, that over the scale, as in 2023.12."""

    per_year: int
    scale: int
    decimal: bool = False

    @property
    def unit(self) -> str:
        return next((unit for unit, count in PER_YEAR.items() if count == self.per_year), "period")

    def parts(self, codes: Any) -> tuple[Integers, Integers]:
        whole = np.round(np.asarray(codes) * (self.scale if self.decimal else 1)).astype(np.int64)
        return whole // self.scale, whole % self.scale

    def joined(self, years: Any, periods: Any) -> Any:
        whole = np.asarray(years) * self.scale + periods
        return whole / self.scale if self.decimal else whole

    def holds(self, numbers: Any) -> bool:
        """Whether all are such codes. Period 0 is the one before the first."""
        if not (np.abs(numbers) < 1e8).all():
            return False
        years, periods = self.parts(numbers)
        return bool(
            np.allclose(self.joined(years, periods), numbers, rtol=0, atol=1e-4)
            and YEARS[0] <= years.min() <= years.max() <= YEARS[1]
            and periods.max() <= last_period(self.per_year)
        )

    def elapsed(self, codes: Any) -> Floats:
        return elapsed(*self.parts(codes), self.per_year)

    def year_lengths(self, codes: Any) -> Integers:
        """How many periods each one's year has."""
        years, periods = self.parts(codes)
        return _last_periods(range(years.min(), years.max() + 1), years, periods, self.per_year)[
            years - years.min()
        ]

    def beyond(self, codes: Any, step: int, number: int) -> Any:
        """The next `number` codes, `step` periods apart: after the last, or if it is negative, before the first."""
        years, periods = self.parts(codes)
        sign, end = (1, -1) if step > 0 else (-1, 0)
        every = (
            (year, period)
            for year in count(int(years[end]), sign)
            for period in range(1, _last_periods([year], years, periods, self.per_year)[0] + 1)[::sign]
            if year != years[end] or sign * (period - periods[end]) > 0
        )
        return self.joined(*np.array([*islice(every, abs(step) - 1, abs(step) * number, abs(step))]).T)


def code_in(numbers: Floats, unit: str | None) -> PeriodCode | None:
    """The code that the numbers are written in, if their title's `unit` or a turn of the year shows one."""
    decimal = bool((numbers % 1 != 0).any())
    for scale, most in ((10, 4), (100, 52)) if decimal else ((10, 4), (100, 52), (1000, 365)):
        if not (len(numbers) and (widest := PeriodCode(most, scale, decimal)).holds(numbers)):
            continue
        years, periods = widest.parts(numbers)
        top, named = int(periods.max()), PER_YEAR.get(unit or "", 0)
        is_named = top <= last_period(named) and (named == most or (scale == 100 and named < most))
        usual = top if top in DIVISIONS and scale == 100 else 12 if top < 12 and scale == 100 else most
        per_year = named if is_named else usual
        if periods.min() == 0 and (per_year != 52 or decimal):
            continue
        steps = np.abs(np.diff(elapsed(years, periods, per_year)))
        turns = np.diff(years) != 0
        consecutive = turns.any() and (steps[turns] == 1).any() and np.median(steps) <= 1
        # Fractions of a year, and counts of days since 1970, can look like the shorter codes.
        long = not decimal and scale > 10
        if consecutive or (not decimal and is_named) or (long and turns.any() and len(years) >= ENOUGH_ROWS):
            return PeriodCode(per_year, scale, decimal)
    return None
