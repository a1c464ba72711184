"""What one cell of the data means."""

import decimal
import math
import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

MISSING = frozenset({"", "na", "nan", "n/a", "null", "<na>"})
TRUTHS = {"true": 1.0, "false": 0.0}
NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)")


def number_in(cell: Any) -> float | None:
    """NaN if it is missing, and None if it is not a number."""
    if isinstance(cell, str):
        word = cell.strip().lower()
        return float(word) if NUMBER.fullmatch(word) else math.nan if word in MISSING else TRUTHS.get(word)
    if cell is None or cell is pd.NA:
        return math.nan
    if isinstance(cell, numbers.Real | np.bool_ | decimal.Decimal) and not isinstance(cell, np.timedelta64):
        try:
            return float(cell)
        except OverflowError:
            return math.inf
    return None


def as_cells(column: Any) -> Any:
    """An array of floats if that is what it holds, and otherwise of objects."""
    if isinstance(column, pd.Series) and len(column) and np.ndim(column.iloc[0]):
        column = list(column)
    try:
        cells = np.asarray(column) if hasattr(column, "__array__") else np.asarray(column, dtype=object)
    except ValueError:  # rows of different shapes
        cells = np.fromiter(column, object)
    if cells.dtype.kind in "fiub":
        cells = cells.astype(np.float64)
    return np.where(np.ma.getmaskarray(column), np.nan, cells) if np.ma.isMaskedArray(column) else cells
