"""What a user passes as data, to named columns of raw cells."""

import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ppl.data.files import decoded, read_bytes, sheet_grid, text_grid
from ppl.data.layouts import table_from
from ppl.data.tables import RawTable, Reading
from ppl.errors import DataError

KINDS = "a file's path, a DataFrame, a mapping of names to arrays, or one array"


@dataclass(frozen=True)
class DataFile:
    """A path with the options for reading it."""

    path: Path
    reading: Reading


def read(data: Any, wanted: Sequence[str], time: str | None = None) -> RawTable:
    """`wanted` are the columns that the model needs, apart from `time`; a lone array stands for the only one."""
    if isinstance(data, str | os.PathLike):
        data = DataFile(Path(data), Reading())
    if isinstance(data, DataFile):
        return _read_file(data, [*wanted, *([time] if time else [])])
    if type(data).__module__.startswith("polars"):
        data = data.collect() if hasattr(data, "collect") else data
        data = (
            {column.name: column.to_numpy() for column in data.get_columns()}
            if hasattr(data, "get_columns")
            else data.to_numpy()
        )
    if isinstance(data, pd.DataFrame):
        columns = [data.iloc[:, position] for position in range(data.shape[1])]
        names = [str(name) for name in data.columns]
        states = own if isinstance(own := data.attrs.get("states"), list) else []
        return RawTable(
            "the data",
            names,
            columns,
            index=data.index,
            coordinates=_coordinates(data),
            simulated=[*map(str, states)],
        )
    if isinstance(data, xr.Dataset) and data.data_vars:
        first = next((data[name] for name in wanted if name in data), next(iter(data.values())))
        return _labelled(first, [str(name) for name in data], list(data.values()))
    if isinstance(data, Mapping):
        index = next((column.index for column in data.values() if isinstance(column, pd.Series)), None)
        names, labelled = [str(name) for name in data], [data.get(name) for name in wanted]
        coordinates = next(filter(None, map(_coordinates, labelled)), {})
        return RawTable("the data", names, list(data.values()), index=index, coordinates=coordinates)
    if not (isinstance(data, list | tuple | range) or hasattr(data, "__array__")):
        raise DataError(f"The data cannot be {type(data).__name__}. Pass {KINDS}.")
    if len(wanted) != 1:
        raise DataError(
            f"The model needs the columns {', '.join(wanted)}, and the data is a single array. "
            "Pass a DataFrame, or a mapping of those names to arrays."
        )
    if isinstance(data, xr.DataArray):
        return _labelled(data, wanted, [data])
    index = data.index if isinstance(data, pd.Series) else None
    return RawTable("the data", wanted, [data], index=index, coordinates=_coordinates(data))


def _coordinates(data: Any) -> dict[str, Any]:
    """The named labels along the first axis."""
    if isinstance(data, pd.Series | pd.DataFrame):
        levels = enumerate(data.index.names)
        return {str(name): data.index.get_level_values(place) for place, name in levels if name is not None}
    if isinstance(data, xr.DataArray):
        return {
            str(name): own.to_numpy() for name, own in data.coords.items() if own.dims == data.dims[:1] != ()
        }
    return {}


def _labelled(array: xr.DataArray, names: Sequence[str], columns: Sequence[Any]) -> RawTable:
    labels = {str(name): array[name].to_numpy() for name in array.dims if name in array.coords}
    index = array.indexes.get(array.dims[0]) if array.ndim else None
    return RawTable("the data", names, columns, None, index, labels, coordinates=_coordinates(array))


def _read_file(file: DataFile, wanted: Sequence[str]) -> RawTable:
    path, reading, content = file.path, file.reading, read_bytes(file.path)
    if content[:4] == b"PAR1":
        try:
            frame = pd.read_parquet(io.BytesIO(content))
        except (ValueError, OSError, TypeError) as error:
            raise DataError(f"{path} is not a whole Parquet file ({error}). Save it again.") from None
        return replace(read(frame, wanted), origin=str(path), reading=reading)
    if content[:4] == b"\xd0\xcf\x11\xe0":
        raise DataError(f"{path} is an Excel 97 or a password-protected workbook. Save it as .xlsx or CSV.")
    if content[:4] == b"PK\x03\x04":
        return table_from(sheet_grid(content, path, reading), str(path), wanted, reading)
    grid = text_grid(decoded(content, path, reading.encoding), path, reading.separator)
    return table_from(grid, str(path), wanted, reading)
