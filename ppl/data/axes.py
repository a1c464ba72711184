"""Arrays whose axes have names or labels, put in the model's order."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from ppl.data.cells import as_cells
from ppl.data.dates import TIME_TITLES, is_text
from ppl.data.tables import plain_name
from ppl.data.time_columns import unit_of
from ppl.data.times import holds_dates
from ppl.errors import DataError

UNNAMED = re.compile(r"dim_\d+|index|columns")


def _likeness_to_time(array: xr.DataArray, dimension: Any, time: str | None) -> int:
    """Above 0 if its name or the type of its labels tells of time, and below if it is labelled by words."""
    along = [own for own in array.coords.values() if own.dims == (dimension,)]
    titles = [str(dimension), *(str(own.name) for own in along)]
    if time and plain_name(time) in map(plain_name, titles):
        return 4
    labels = as_cells(array.indexes[dimension]) if dimension in array.indexes else None
    if labels is not None and (labels.dtype.kind in "Mm" or holds_dates(labels)):
        return 3
    if any(map(unit_of, titles)) or (
        plain_name(titles[0]) in TIME_TITLES and not UNNAMED.fullmatch(titles[0])
    ):
        return 2
    return -int(labels is not None and len(labels) > 0 and is_text(labels[0]))


def _in_model_order(
    array: xr.DataArray,
    header: str,
    axes: Sequence[str],
    time: str | None,
    timed: bool,
    doubts: dict[str, str],
    renamable: bool,
) -> xr.DataArray:
    """With the rows first. `axes` are the data's names for the model's axes."""
    dimensions, listed = list(array.dims), ", ".join(map(str, array.dims))
    by_name = {plain_name(str(dimension)): dimension for dimension in dimensions}
    matched = [by_name.pop(plain_name(axis), None) for axis in axes]
    free = [dimension for dimension in dimensions if dimension not in matched]
    if not free and dimensions:
        raise DataError(f"{header} has the axes ({listed}), and none for the rows. Add one, such as time.")
    if array.ndim < 2:
        return array
    likeness = [_likeness_to_time(array, dimension, time) * timed for dimension in free]
    # Words may name the rows too, so they tell only against an axis that has a name.
    named = not all(UNNAMED.fullmatch(str(dimension)) for dimension in free)
    rows = free.pop(likeness.index(max(likeness)) if named or max(likeness) > 0 else 0)
    if array.ndim > len(axes) + 1 and named and (extra := [own for own in free if array.sizes[own] > 1]):
        raise DataError(
            f"{header} has the axes ({listed}), and the model has no axis for {extra[-1]}. Choose one with "
            f".sel({extra[-1]}=...), or give the model `dim {extra[-1]}` and an index along it."
        )
    if array.ndim != len(axes) + 1:
        return array.transpose(rows, ...)
    others = iter(free)
    order = [rows, *(next(others) if dimension is None else dimension for dimension in matched)]
    guessed = likeness.count(max(likeness)) > 1 or (max(likeness) <= 0 and likeness[0] < max(likeness))
    if timed and named and free and (guessed or len(free) > 1):
        unmatched = [axis for axis, dimension in zip(axes, matched, strict=True) if dimension is None]
        example = f'columns={{"{unmatched[0]}": "{free[0]}"}}' if unmatched[0].isidentifier() else None
        doubts["axes"] = (
            f"{header} has the axes ({listed}), whose names are not the model's. They are taken as "
            f"({', '.join(map(str, order))}), with {rows} as time. Rename them as in the model, with time for the rows"
            + (f", or pass {example}." if example and renamable else ".")
        )
    return array.transpose(*order)


def _as_array(value: Any) -> Any:
    """A frame is an array with two labelled axes."""
    if isinstance(value, pd.DataFrame) and value.index.nlevels == value.columns.nlevels == 1:
        indexes = {
            f"dim_{place}" if index.name is None else str(index.name): index.to_timestamp()
            if isinstance(index, pd.PeriodIndex)
            else index
            for place, index in enumerate(value.axes)
        }
        if len(indexes) == 2:
            return xr.DataArray(
                value.to_numpy(), [(name, index.to_numpy()) for name, index in indexes.items()]
            )
    return value


def _wide_array(frame: pd.DataFrame, header: str, axis: str, time: str | None) -> Any:
    """A frame that has been pivoted carries the name of its axis, and is then the whole variable."""
    names = [plain_name(str(index.name)) for index in frame.axes]
    own = re.compile(re.escape(header) + r"([_. ]?\d+|\[.*\])?", re.I)
    if plain_name(axis) not in names or any(own.fullmatch(str(title)) for title in frame):
        return frame
    timing = [title for title in frame if str(title) == time or unit_of(str(title))]
    if names[1] == plain_name(axis) and 0 < len(timing) < frame.shape[1]:
        return _as_array(frame.set_index(timing[0])) if len(timing) == 1 else frame
    # Beside an index of sites, the columns of a long table are not times.
    return _as_array(frame) if names[1] == plain_name(axis) or frame.index.is_unique else frame


def _aligned(
    arrays: dict[str, Any], axes: Mapping[str, Sequence[str]], doubts: dict[str, str]
) -> dict[str, Any]:
    """Along each axis, arrays with the same labels are put in the order of the first."""
    first: dict[str | None, tuple[str, pd.Index]] = {}
    for header, array in arrays.items():
        if isinstance(array, pd.Series):
            indexes = [array.index]
        elif isinstance(array, xr.DataArray) and array.ndim == len(axes[header]) + 1:
            indexes = [array.indexes.get(dimension) for dimension in array.dims]
        else:
            continue
        for place, (axis, index) in enumerate(zip((None, *axes[header]), indexes, strict=False)):
            # The numbers that pandas gives to rows are left over from sorting, and label nothing.
            if (
                index is None
                or axis == ""
                or (UNNAMED.fullmatch(str(index.name or "index")) and index.dtype.kind == "i")
            ):
                continue
            other, known = first.setdefault(axis, (header, index))
            if known.equals(index) or len(known) != len(index) or not (known.is_unique and index.is_unique):
                continue
            order = index.astype(object).get_indexer(known.astype(object))
            if (order >= 0).all():
                array = (
                    array.iloc[order]
                    if isinstance(array, pd.Series)
                    else array.isel({array.dims[place]: order})
                )
            elif (order >= 0).any():
                doubts["labels"] = (
                    f"{other} has the label {known[order.argmin()]} and {header} has not, so their "
                    f"{'rows' if axis is None else f'elements along {axis}'} are paired by position. "
                    "Give them the same labels, or pass plain arrays if that is meant."
                )
        arrays[header] = array
    return arrays


def by_name(
    data: Any,
    variables: Mapping[str, Sequence[str]],
    time: str | None,
    timed: bool,
    doubts: dict[str, str],
    renamable: bool,
) -> Any:
    """The data, with each variable's rows first and its other axes as in the model.

    `variables` gives the data's names for each one's axes. What can only be guessed is added to `doubts`.
    """
    (only, axes), *others = variables.items()
    if isinstance(data, pd.DataFrame) and not others and len(axes) == 1:
        data = _wide_array(data, only, axes[0], time)
    if isinstance(data, xr.DataArray):
        return data if others else _in_model_order(data, only, axes, time, timed, doubts, renamable)
    if not isinstance(data, Mapping):
        return data
    titles = {plain_name(str(title)): title for title in data} | {title: title for title in data}
    own = {
        titles[key]: axes
        for header, axes in variables.items()
        if (key := header if header in titles else plain_name(header)) in titles
    }
    arrays = {title: _as_array(data[title]) for title in own}
    for title, array in arrays.items():
        if isinstance(array, xr.DataArray):
            arrays[title] = _in_model_order(array, title, own[title], time, timed, doubts, renamable)
    if isinstance(data, xr.Dataset):
        rows = {title: array.dims[0] for title, array in arrays.items() if array.ndim}
        elsewhere = {dimension for array in arrays.values() for dimension in array.dims[1:]}
        for title in (title for title, dimension in rows.items() if dimension in elsewhere):
            raise DataError(
                f"{title} lies along {rows[title]}, and the model reads it along the rows. "
                "Give it a value for each row, or pass it as a constant."
            )
        return data.assign({title: array for title, array in arrays.items() if title in data.data_vars})
    return {**data, **_aligned(arrays, own, doubts)}
