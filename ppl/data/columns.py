"""Raw cells to checked columns of floats, with NaN for a missing value."""

import decimal
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppl.data.reading import RawTable, read
from ppl.errors import DataError, suggestion
from ppl.runtime.arrays import Floats

MISSING = frozenset({"", "na", "nan", "n/a", "null", "<na>"})
TRUTHS = {"true": 1.0, "false": 0.0}
NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)")
MOST_NAMES_LISTED = 12


@dataclass(frozen=True)
class Columns:
    """By the model's names."""

    values: Mapping[str, Floats]
    headers: Mapping[str, str]
    table: RawTable

    def refuse(self, name: str, wrong: Any, problem: str) -> None:
        """Raise for the first row that is `wrong`. `problem` may hold {value}."""
        rows = np.flatnonzero(wrong)
        if rows.size:
            problem = problem.replace("{value}", f"{self.values[name][rows[0]]:.15g}")
            others = f" This holds for {rows.size} rows." if rows.size > 1 else ""
            raise DataError(f"{self.table.place(self.headers[name], int(rows[0]))} {problem}{others}")


def read_columns(data: Any, names: Sequence[str], renamed: Mapping[str, str] | None = None) -> Columns:
    headers = _headers(names, {} if renamed is None else renamed)
    table = read(data, list(headers.values()))
    values = {name: _floats(table, name, header) for name, header in headers.items()}
    lengths = {headers[name]: len(column) for name, column in values.items()}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{header} has {length} rows" for header, length in lengths.items())
        raise DataError(f"The columns differ in length: {listed}. Fill the gaps with NaN.")
    if not all(lengths.values()):
        raise DataError(
            f"{table.origin} is empty: column {headers[names[0]]} has no rows. Give at least one."
        )
    columns = Columns(values, headers, table)
    for name, column in values.items():
        columns.refuse(name, np.isinf(column), "is infinite. Correct it, or mark it missing with NA.")
    return columns


def _headers(names: Sequence[str], renamed: Mapping[str, str]) -> dict[str, str]:
    if not isinstance(renamed, Mapping):
        raise DataError(f'columns maps the model\'s names to the data\'s, as in {{"{names[0]}": "price"}}.')
    for name in renamed:
        if name not in names:
            raise DataError(
                f"columns names {name}, which the model does not read. {suggestion(name, names)}"
                f"Its keys are the model's names ({', '.join(names)}), and its values the data's."
            )
    return {name: str(renamed.get(name, name)) for name in names}


def _floats(table: RawTable, name: str, header: str) -> Floats:
    found = [column for title, column in zip(table.names, table.columns, strict=True) if title == header]
    if not found:
        listed = ", ".join(table.names[:MOST_NAMES_LISTED]) + (
            ", ..." if len(table.names) > MOST_NAMES_LISTED else ""
        )
        raise DataError(
            f"{table.origin} has no column {header}. Its columns are: {listed or 'none'}. "
            f'{suggestion(header, table.names)}Name the one to use with columns={{"{name}": ...}} '
            f"(on the command line, --columns {name}=...)."
        )
    if len(found) > 1:
        raise DataError(f"{table.origin} has {len(found)} columns named {header}. Rename all but one.")
    column = found[0]
    cells = np.asarray(column) if hasattr(column, "__array__") else np.asarray(column, dtype=object)
    if cells.ndim != 1:
        raise DataError(
            f"{table.origin}: column {header} has shape {cells.shape}. Give one number for each row."
        )
    masked = np.ma.getmaskarray(column) if np.ma.isMaskedArray(column) else False
    if cells.dtype.kind in "fiub":
        return np.where(masked, np.nan, cells.astype(np.float64))
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        if (value := _number(cell)) is None:
            raise DataError(
                f"{table.place(header, row)} holds {str(cell)[:40]!r}, which is not a number. "
                "Correct it, or mark it missing with NA."
            )
        values[row] = value
    return np.where(masked, np.nan, values)


def _number(cell: Any) -> float | None:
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
