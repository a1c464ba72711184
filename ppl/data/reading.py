"""What a user passes as data, to named columns of raw cells."""

import csv
import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl.errors import DataError

LABEL_TITLES = frozenset(
    {"", "id", "ids", "ind", "indiv", "individual", "individuals", "label", "name", "sample"}
)
KINDS = "a CSV file's path, a DataFrame, a mapping of names to arrays, or one array"


@dataclass(frozen=True)
class RawTable:
    origin: str  # for messages
    names: Sequence[str]
    columns: Sequence[Any]
    first_line: int | None = None  # the file's line that holds row 1
    index: pd.Index | None = None  # a frame's own labels for its rows
    axis_labels: Mapping[str, Any] = field(default_factory=dict)  # an xarray's coordinates

    def index_for(self, header: str) -> Any:
        """The index, if it can stand for a time column that is not there."""
        index = self.index
        dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
        return (
            index
            if header not in self.names and index is not None and (dated or index.name == header)
            else None
        )

    @property
    def row_names(self) -> Any:
        """The index, unless it merely counts from 0; or else a column such as `id`."""
        index = self.index
        if index is not None and not index.equals(pd.RangeIndex(len(index))):
            return (
                index.to_flat_index().to_numpy().tolist()
                if index.nlevels == 1
                else [str(item) for item in index]
            )
        titled = (
            column
            for name, column in zip(self.names, self.columns, strict=True)
            if name.lower() in LABEL_TITLES
        )
        return next((list(column) for column in titled if np.ndim(column) == 1), None)

    def place(self, name: str, row: int) -> str:
        """`row` counts from 0 here, and from 1 in the message."""
        line = "" if self.first_line is None else f" (line {self.first_line + row})"
        return f"{self.origin}: column {name}, row {row + 1}{line}"


def read(data: Any, wanted: Sequence[str]) -> RawTable:
    """`wanted` are the columns that the model needs; a lone array stands for the only one."""
    if isinstance(data, str | os.PathLike):
        return table_in(read_text(Path(data)), Path(data))
    if isinstance(data, pd.DataFrame):
        columns = [data.iloc[:, position] for position in range(data.shape[1])]
        return RawTable("the data", [str(name) for name in data.columns], columns, index=data.index)
    if isinstance(data, Mapping):
        return RawTable("the data", [str(name) for name in data], list(data.values()))
    if not (isinstance(data, list | tuple | range) or hasattr(data, "__array__")):
        raise DataError(f"The data cannot be {type(data).__name__}. Pass {KINDS}.")
    if len(wanted) != 1:
        raise DataError(
            f"The model needs the columns {', '.join(wanted)}, and the data is a single array. "
            "Pass a DataFrame, or a mapping of those names to arrays."
        )
    if isinstance(data, xr.DataArray) and data.ndim:
        labels = {str(name): data[name].to_numpy() for name in data.dims if name in data.coords}
        return RawTable("the data", wanted, [data], None, data.indexes.get(data.dims[0]), labels)
    return RawTable("the data", wanted, [data], index=data.index if isinstance(data, pd.Series) else None)


def read_text(path: Path) -> str:
    try:
        content = path.expanduser().read_bytes()
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return text.replace("\r\n", "\n").replace("\r", "\n")
    except OSError as error:
        raise DataError(f"Cannot read the data file {path}: {error.strerror}. Check the path.") from None
    except (ValueError, RuntimeError):
        raise DataError(f"{path} is not UTF-8 text. Save it as a CSV file in UTF-8.") from None


def table_in(text: str, path: Path, separator: str = ",") -> RawTable:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        lines = list(reader)
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num}: {error}. Check the quotation marks.") from None

    filled = [number for number, cells in enumerate(lines) if cells]
    if not filled:
        raise DataError(f"{path} is empty. It needs a line of column names, and then a line for each row.")
    header, *rows = lines[filled[0] : filled[-1] + 1]
    first_line = filled[0] + 2
    for row, cells in enumerate(rows):
        place = f"{path}: row {row + 1} (line {first_line + row})"
        if not cells:
            raise DataError(
                f"{place} is blank. Write NA for a missing value, or delete the line if it is no row."
            )
        if len(cells) != len(header):
            raise DataError(
                f"{place} has {len(cells)} cells, and the header has {len(header)}. "
                "Separate cells with commas, and write decimals with a point."
            )
    columns = [[cells[position] for cells in rows] for position in range(len(header))]
    return RawTable(str(path), [name.strip() for name in header], columns, first_line)
