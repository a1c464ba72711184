"""The times of rows that lie past the data."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ppl.data.gaps import usual_interval
from ppl.data.periods import PeriodCode
from ppl.data.tables import RawTable
from ppl.data.times import DAY, Times, joined_times, read_times, times_in
from ppl.errors import DataError


def _next_dates(dates: pd.DatetimeIndex, steps: int) -> Any:
    """By the calendar if they follow it, and otherwise by their usual gap."""
    gap = pd.Series(dates).diff().median() if len(dates) > 1 else DAY
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it will be an offset and not its name; either serves
        rule = pd.infer_freq(dates) if len(dates) > 2 else None
    if rule is None and gap == DAY and len(dates) > 10 and (dates.day_of_week < 5).all():
        rule = "B"
    return pd.date_range(dates[-1], periods=steps + 1, freq=rule or gap)[1:].to_numpy()


def future_labels(rows: Any, steps: int, given: Any, code: PeriodCode | None = None) -> Any:
    """Labels that are neither dates nor evenly spaced numbers give way to the rows' numbers."""
    if given is not None:
        labels = read_times(given, RawTable("times", (), ()), "time").labels
        if len(labels) != steps:
            raise DataError(f"times has {len(labels)} rows, and steps is {steps}. Make them the same.")
        return labels
    if rows.dtype.kind == "M":
        return _next_dates(pd.DatetimeIndex(rows), steps)
    if code:
        return code.beyond(rows, round(usual_interval(code.elapsed(rows))) if len(rows) > 1 else 1, steps)
    if rows.dtype.kind in "iuf" and (np.diff(rows) > 0).all():
        gap = np.sort(np.diff(rows))[(len(rows) - 1) // 2] if len(rows) > 1 else 1
        return rows[-1] + gap * np.arange(1, steps + 1)
    return np.arange(len(rows) + 1, len(rows) + steps + 1)


def times_among(inputs: RawTable, header: str, past: Times) -> Any:
    """The time column of a forecast's inputs, joined with its year or month if that of the data was."""
    if not (found := inputs.find(header)):
        return None
    own = times_in(found[1], inputs, header)
    if own.labels.dtype.kind == "M":
        return own.labels
    # The data's times were joined if they are of another form than the column's.
    coded = past.code and not past.code.holds(own.days)
    fractions = past.labels.dtype.kind == "f" and own.labels.dtype.kind == "i"
    joined = (
        joined_times(inputs, header, len(own.days))
        if coded or fractions or past.labels.dtype.kind == "M"
        else None
    )
    return (joined or own).labels


def future_times(past: Times, steps: int, given: Any) -> Times:
    """Those of the data, and then of the forecast."""
    labels, dated = future_labels(past.labels, steps, given, past.code), past.labels.dtype.kind == "M"
    if (
        dated != (labels.dtype.kind == "M")
        or not labels[0] > past.labels[-1]
        or (past.code and not past.code.holds(labels))
    ):
        kind = "dates" if dated else f"codes of a year and a {past.code.unit}" if past.code else "numbers"
        raise DataError(f"times must be {kind} after the last row's, which is {past.labels[-1]}.")
    every = np.concatenate([past.labels, labels])
    days = (labels - past.labels[0]) / np.timedelta64(1, "D") + 1 if dated else labels
    if past.code:
        elapsed = past.code.elapsed(every)[len(past.days) - 1 :]
        days = past.days[-1] + elapsed[1:] - elapsed[0]
    return Times(np.concatenate([past.days, days]), every, past.code)
