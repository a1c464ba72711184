"""A long table, with a row for each time and site, to one with a row for each time."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from difflib import SequenceMatcher
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ppl.data.cells import as_cells, is_missing, number_in, side_and_limit
from ppl.data.order import ends_a_cycle, is_plain
from ppl.data.tables import LABEL_TITLES, RawTable, plain_name
from ppl.data.time_columns import TimeColumn, calendar_columns, ranks, time_columns, unit_of
from ppl.data.times import dated_column, times_in
from ppl.data.units import distinct_rows
from ppl.errors import DataError

MOST_CELLS, MOST_COMPARED, ALIKE = 10**8, 300, 0.8
Axis = tuple[Any, Any]  # its labels in order, and each row's place among them


def _axis(table: RawTable, title: str, column: Any) -> Axis:
    """Labels are in numerical order, or else in that of their text. NA is a label, as for Namibia."""
    cells = as_cells(column)
    words = np.char.strip(cells.astype(str))
    for row in np.flatnonzero(pd.isna(cells) | (words == ""))[:1]:
        raise DataError(f"{table.place(title, row)} has no label. Fill it in, or delete the row.")
    labels, places = np.unique(words if cells.dtype.kind == "O" else cells, return_inverse=True)
    numbers = np.array([number_in(label) for label in labels], np.float64)
    if cells.dtype.kind in "Mm" or not np.isfinite(numbers).all() or len({*numbers}) < len(numbers):
        return labels, places
    labels, order = np.unique(numbers, return_inverse=True)
    return labels if (labels % 1).any() or np.abs(labels).max() > 2**53 else labels.astype(np.int64), order[
        places
    ]


def _spelt_twice(labels: Any, owners: Any, places: Any) -> tuple[str, str] | None:
    """Two labels that differ little, and in no number, where each has rows only at times when the other has none."""
    if labels.dtype.kind != "U" or len(labels) > MOST_COMPARED:
        return None
    times = [{*places[owners == owner]} for owner in range(len(labels))]
    for (one, own), (other, others) in combinations(zip(labels.tolist(), times, strict=True), 2):
        if own.isdisjoint(others) and re.findall(r"\d+", one) == re.findall(r"\d+", other):
            likeness = SequenceMatcher(None, one.casefold(), other.casefold()).ratio()
            if likeness >= ALIKE:
                return one, other
    return None


def _keys(
    table: RawTable, units: Any, time: str | None, timed: bool, taken: Collection[str]
) -> tuple[list[str], Any] | None:
    """The titles of the columns that say which row of the wide table each row belongs to, and that row's place."""
    rows = len(units)
    if not timed:
        titles = (pair for pair in table.described_by if pair[0] and plain_name(pair[0]) in LABEL_TITLES)
        found = next((pair for pair in titles if pair[0] not in taken), None)
        return found and ([found[0]], pd.factorize(as_cells(found[1]), use_na_sentinel=False)[0])
    named = table.find(time) if time else None
    if named:
        columns = calendar_columns(table, named[0], rows, taken)
    else:
        columns = [own for own in time_columns(table, taken, rows) if not np.isnan(own.values).any()]
        columns = [own for own in columns if is_plain(own) or 2 * len(np.unique(own.values)) <= rows + 1]
    # Sites that are surveyed once a year share their years, though not their dates.
    yearly = columns and columns[0].holds_years and distinct_rows(columns[0].values, units)
    if single := named or dated_column(table, [place for title in taken for place in table.titled(title)]):
        days = times_in(single[1], table, single[0]).days
        if named and (not columns or _rises_within(days, units) or (yearly and columns[0].title == named[0])):
            return [named[0]], _places([TimeColumn(named[0], unit_of(named[0]) or "time", days)], units)
        if not named and (time or not yearly):
            return [single[0]], ranks(days)
    if not columns:
        return None
    chains = (columns[:size] for size in range(1, len(columns) + 1))
    unique = (own for own in chains if distinct_rows(*(column.values for column in own), units))
    chain = columns if named else next(unique, columns)
    return [column.title for column in chain], _places(chain, units)


def _rises_within(places: Any, units: Any) -> bool:
    order = np.argsort(units, kind="stable")
    return bool((np.diff(places[order])[np.diff(units[order]) == 0] > 0).all())


def _places(chain: Sequence[TimeColumn], units: Any) -> Any:
    """In the order of time. That is not the order of the numbers where weeks start again, or years are fiscal."""
    *coarser, finest = (column.values for column in chain)
    places = ranks(*coarser, finest)
    # The values that come after a greater one, for the same unit in the same year, belong to the next cycle.
    later = finest < pd.Series(finest).groupby(ranks(units, *coarser)).cummax().to_numpy()
    if not (later.any() and (coarser or ends_a_cycle(chain[-1]))):
        return places
    turned = ranks(*coarser, finest <= finest[later].max(), finest)
    return turned if _rises_within(turned, units) else places


def _source_rows(table: RawTable, title: str, cells: Any, at: Sequence[Any], shape: tuple[int, ...]) -> Any:
    """For each cell of the wide table, the row that gives it, or -1. Rows that give the same cell must agree."""
    sources = np.full(shape, -1)
    present = np.flatnonzero(
        ~np.isnan(cells) if cells.dtype.kind == "f" else [not is_missing(cell) for cell in cells]
    )
    sources[*at] = np.arange(len(cells))
    sources[*(own[present[::-1]] for own in at)] = present[::-1]
    chosen = sources[*at][present]
    for row, other in zip(
        *(rows[cells[present] != cells[chosen]] for rows in (present, chosen)), strict=True
    ):
        (side, own), (other_side, others) = side_and_limit(cells[row]), side_and_limit(cells[other])
        if number_in(own) is None or (side, number_in(own)) != (other_side, number_in(others)):
            raise DataError(
                f"{table.place(title, row)} holds {str(cells[row])[:40]!r}, and row {other + 1} of the same time holds "
                f"{str(cells[other])[:40]!r}. The model has one value for both. "
                f"Make them the same, or give {title} the axis that tells the rows apart."
            )
    return sources


def pivoted(
    table: RawTable,
    variables: Mapping[str, tuple[str, ...]],
    headers: Mapping[str, str],
    time: str | None,
    timed: bool,
    literal: bool,
    doubts: dict[str, str],
) -> RawTable:
    """The table as it is, unless a variable has one column, and each of its axes has a column of labels.

    `variables` gives each column's axes, and `headers` each axis's column. Rows are matched by their times, or
    if they are not `timed` by a column such as `id`. With neither, each label's rows are taken in their order.
    Labels that look misspelt are added to `doubts`.
    """
    found = {header: pair for header in variables if (pair := table.find(header))}
    labelled = {axis: pair for axis, header in headers.items() if (pair := table.find(header))}
    long = [axes for header, axes in variables.items() if axes and header in found and {*axes} <= {*labelled}]
    if not long or len(found) < len(variables) or any(len(table.titled(header)) > 1 for header in found):
        return table
    names = [*dict.fromkeys(axis for axes in long for axis in axes)]
    cells = {header: as_cells(column) for header, (_, column) in found.items()}
    shapes = {own.shape for own in cells.values()} | {as_cells(labelled[name][1]).shape for name in names}
    if len(shapes) > 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        return table
    axes = {name: _axis(table, *labelled[name]) for name in names}
    units, titles = ranks(*(places for _, places in axes.values())), [labelled[name][0] for name in names]
    if not units.any() and len(names) == 1:
        return table

    # A variable with no axis may be the time itself, read as an input.
    measured = {found[header][0] for header, own in variables.items() if own}
    keys, places = _keys(table, units, time, timed, {*measured, *titles}) or ([], units)
    if keys and not distinct_rows(places, units):
        if time or not literal:
            row = int(pd.MultiIndex.from_arrays([places, units]).duplicated().argmax())
            raise DataError(
                f"{table.place(keys[-1], row)} repeats the {' and '.join([*keys, *titles])} of an earlier row. "
                "Merge the two rows, or give the model an axis for the column that tells them apart."
            )
        keys = []
    if not keys:
        places = pd.Series(units).groupby(units).cumcount().to_numpy()
        if np.ptp(np.bincount(units)):
            raise DataError(
                f"{table.origin} has more rows for one {' and '.join(titles)} than for another, and nothing says "
                f"which rows belong together. Add a column such as {'time' if timed else 'id'}."
            )

    for title, axis in zip(titles, axes.values(), strict=True):
        if pair := _spelt_twice(*axis, places):
            doubts["spellings"] = (
                f"{table.origin}: column {title} has the labels {pair[0]!r} and {pair[1]!r}, which are alike and "
                "never share a time. They are taken for two series. Spell them the same if they are one, or "
                "less alike if they are two."
            )

    count, first = places.max() + 1, np.unique(places, return_index=True)[1]
    columns, sources = {}, {}
    for header, own in variables.items():
        used = [axes[name] for name in own if name in axes]
        shape = (count, *(len(labels) for labels, _ in used))
        if np.prod(shape, dtype=float) > MOST_CELLS:
            raise DataError(
                f"{table.origin} has {count} different times and {units.max() + 1} series, which is too many for "
                "one table. Round the times, or fit each series alone with ppl.infer_many."
            )
        title = found[header][0]
        sources[title] = _source_rows(table, title, cells[header], [places, *(at for _, at in used)], shape)
        absent = np.nan if cells[header].dtype.kind == "f" else None
        columns[title] = np.where(sources[title] < 0, absent, cells[header][sources[title]])
    for title in (title for title in keys if title not in columns):
        pair = table.find(title)
        columns[title], sources[title] = as_cells(pair[1] if pair else table.index)[first], first
    return replace(
        table,
        names=[*columns],
        columns=[*columns.values()],
        index=None,
        coordinates={},
        axis_labels={name: labels for name, (labels, _) in axes.items()},
        sources=sources,
    )
