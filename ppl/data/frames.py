"""`read_data`: a file as a DataFrame, with options for what the file leaves open."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppl.data.cells import SIGNS, as_cells, is_missing, is_numeric
from ppl.data.dates import read_dates, with_dates_spelled
from ppl.data.numbers import censored_floats_in
from ppl.data.reading import DataFile, read
from ppl.data.tables import Reading
from ppl.data.times import holds_dates
from ppl.errors import DataError


def read_data(
    path: str | os.PathLike[str],
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    blank: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """A text, Excel or Parquet file as `infer` reads it, with numbers and dates converted.

    What the file itself settles needs no option. Where it does not, the error names the option to pass.
    A censored cell stays text, such as "<0.05", with a decimal point.

    >>> ppl.infer("local_level", ppl.read_data("flow.csv", dayfirst=True))

    Args:
        dayfirst: whether 03/04/2020 is the third of April.
        decimal: "." or ",".
        blank: whether an empty row is a "missing" value, or one to "skip".
        separator: the character between cells; " " for any run of spaces.
        header: the line that has the names of the columns, counted from 1.
        sheet: a workbook's sheet, by its name or its number from 1.
        encoding: that of text which is neither Unicode nor Western European, such as "cp1251".
    """
    table = read(data_file(path, dayfirst, decimal, blank, separator, header, sheet, encoding), [])
    columns = []
    for name, column in zip(table.names, table.columns, strict=True):
        cells = with_dates_spelled(as_cells(column), name)

        def place(row: int, name: str = name) -> str:
            return table.place(name, row)

        if holds_dates(cells):
            cells = read_dates(cells, place, dayfirst)
        elif cells.ndim == 1 and all(is_numeric(cell) or is_missing(cell) for cell in cells):
            cells = _with_signs(*censored_floats_in(cells, table, place))
        columns.append(pd.Series(cells if cells.ndim == 1 else list(cells), table.index, name=name))
    return pd.concat(columns, axis=1)


def _with_signs(values: Any, sides: Any) -> Any:
    if not sides.any():
        return values
    cells = values.astype(object)
    for row in np.flatnonzero(sides):
        cells[row] = SIGNS[int(sides[row])] + repr(float(values[row])).removesuffix(".0")
    return cells


def data_file(path: Any, *options: Any, **named: Any) -> DataFile:
    if not isinstance(path, str | os.PathLike):
        raise DataError(
            f"read_data takes a file's path, not {type(path).__name__}. Pass other data to infer."
        )
    reading = Reading(*options, **named)
    allowed = {"dayfirst": (True, False), "decimal": (".", ","), "blank": ("missing", "skip")}
    for name, choices in allowed.items():
        if getattr(reading, name) not in (None, *choices):
            raise DataError(
                f"{name} cannot be {getattr(reading, name)!r}. Choose {choices[0]!r} or {choices[1]!r}."
            )
    if reading.separator is not None and not (
        isinstance(reading.separator, str)
        and len(reading.separator) == 1
        and reading.separator not in '"\r\n'
    ):
        raise DataError(f'separator must be one character, such as ";", and is {reading.separator!r}.')
    return DataFile(Path(path), reading)
