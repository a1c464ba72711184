"""Dates in a file, as the CF conventions write them: counts of a unit since an origin.

xarray's own coder needs another package for dates outside the years 1678 to 2262, and refuses some even with it.
"""

import numpy as np
import xarray as xr

UNITS = {
    "days": "D",
    "hours": "h",
    "minutes": "m",
    "seconds": "s",
    "milliseconds": "ms",
    "microseconds": "us",
    "nanoseconds": "ns",
}
# Dates within this many days of 1970 can be held in nanoseconds.
NANOSECOND_DAYS = 106_750


def encoded(dates: xr.Variable) -> xr.Variable:
    """The dates as counts of the longest unit that loses nothing."""
    for word, unit in UNITS.items():
        counts = dates.values.astype(f"datetime64[{unit}]")
        if np.array_equal(counts, dates.values, equal_nan=True):
            about = {"units": f"{word} since 1970-01-01", "calendar": "proleptic_gregorian"}
            return xr.Variable(dates.dims, counts.astype(np.int64), about)
    raise AssertionError("xarray holds no date that is finer than a nanosecond")


def holds_dates(variable: xr.Variable) -> bool:
    return " since " in variable.attrs.get("units", "")


def decoded(counts: xr.Variable) -> xr.Variable:
    """The dates, in nanoseconds if those can hold them, as xarray would give them."""
    word, _, origin = counts.attrs["units"].partition(" since ")
    dates = np.datetime64(origin) + counts.values.astype(f"timedelta64[{UNITS[word]}]")
    days = dates[~np.isnat(dates)].astype("datetime64[D]").astype(np.int64)
    unit = "datetime64[ns]" if (abs(days) < NANOSECOND_DAYS).all() else "datetime64[s]"
    return xr.Variable(counts.dims, dates.astype(np.promote_types(dates.dtype, unit)))
