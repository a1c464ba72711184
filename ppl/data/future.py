"""The times of rows that lie past the data."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ppl.data.tables import RawTable
from ppl.data.times import DAY, Times, read_times
from ppl.errors import DataError


def _next_dates(dates: pd.DatetimeIndex, steps: int) -> Any:
    """By the calendar if they follow it, and otherwise by their usual gap."""
    gap = pd.Series(dates).diff().median() if len(dates) > 1 else DAY
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it will be an offset and not its name; either serves
        rule = pd.infer_freq(dates) if len(dates) > 2 else None
    if rule is None and gap == DAY and len(dates) > 10 and (dates.dayofweek < 5).all():
        rule = "B"
    return pd.date_range(dates[-1], periods=steps + 1, freq=rule or gap)[1:].to_numpy()


def future_labels(rows: Any, steps: int, given: Any) -> Any:
    """Labels that are neither dates nor evenly spaced numbers give way to the rows' numbers."""
    if given is not None:
        labels = read_times(given, RawTable("times", (), ()), "time").labels
        if len(labels) != steps:
            raise DataError(f"times has {len(labels)} rows, and steps is {steps}. Make them the same.")
        return labels
    if rows.dtype.kind == "M":
        return _next_dates(pd.DatetimeIndex(rows), steps)
    if rows.dtype.kind in "iuf" and (np.diff(rows) > 0).all():
        gap = np.sort(np.diff(rows))[(len(rows) - 1) // 2] if len(rows) > 1 else 1
        return rows[-1] + gap * np.arange(1, steps + 1)
    return np.arange(len(rows) + 1, len(rows) + steps + 1)


def future_times(past: Times, steps: int, given: Any) -> Times:
    """Those of the data, and then of the forecast."""
    labels, dated = future_labels(past.labels, steps, given), past.labels.dtype.kind == "M"
    if dated != (labels.dtype.kind == "M") or not labels[0] > past.labels[-1]:
        raise DataError(
            f"times must be {'dates' if dated else 'numbers'} after the last row's, which is {past.labels[-1]}."
        )
    days = (labels - past.labels[0]) / np.timedelta64(1, "D") + 1 if dated else labels
    return Times(np.concatenate([past.days, days]), np.concatenate([past.labels, labels]))
