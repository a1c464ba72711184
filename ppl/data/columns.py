"""Raw cells to checked arrays of floats, with NaN for a missing value."""

import logging
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ppl.data.axes import by_name
from ppl.data.cells import (
    as_cells,
    censored_text,
    counts_up,
    is_missing,
    is_numeric,
    number_in,
    side_and_limit,
)
from ppl.data.dates import TIME_TITLES
from ppl.data.genotypes import as_genotypes
from ppl.data.long_tables import pivoted
from ppl.data.numbers import NOT_FOR_INPUTS, censored_floats_in
from ppl.data.reading import read
from ppl.data.tables import LABEL_TITLES, RawTable, plain_name
from ppl.data.time_columns import time_columns
from ppl.data.times import Times, dated_column, read_times
from ppl.errors import DataError, suggestion
from ppl.language.program import sides_key
from ppl.runtime.arrays import Floats

MOST_NAMES_LISTED, SAMPLED_CELLS = 12, 1000


@dataclass(frozen=True)
class Wanted:
    """A variable that the data must give."""

    axes: tuple[str, ...] = ()  # the names of those after the row's
    coded: int | None = None  # if its values are categories, how many axes have categories of their own


@dataclass
class Columns:
    """By the model's names. An array has the rows first.

    A censored cell's value is its limit. A variable with such cells has its sides among the values, under `sides_key`.
    """

    table: RawTable
    values: dict[str, Floats] = field(default_factory=dict)
    headers: dict[str, Any] = field(default_factory=dict)  # of each element; or one, for a whole array
    levels: dict[str, Any] = field(default_factory=dict)  # for each set of categories, the list of them
    times: Times | None = None
    time_title: str | None = None
    literal: bool = False  # the times are taken as they stand, or the rows are only counted
    set_aside: frozenset[str] = frozenset()  # states whose columns are known not to be data
    whole: RawTable | None = None  # the table, before any pivot
    notes: list[str] = field(default_factory=list)
    doubts: dict[str, str] = field(default_factory=dict)  # by their kind

    @property
    def censored(self) -> tuple[str, ...]:
        return censored_in(self.values)

    def sides(self, name: str) -> Floats:
        return self.values.get(sides_key(name), np.broadcast_to(0.0, self.values[name].shape))

    def titles(self, names: Iterable[str]) -> set[str]:
        """Of the table's columns that give these variables."""
        headers = {str(header) for name in names for header in np.ravel(self.headers[name])}
        exact = headers.intersection(self.table.names)
        return exact | {
            self.table.names[at] for header in headers - exact for at in self.table.titled(header)
        }

    def place(self, name: str, row: int, *at: int) -> str:
        headers = self.headers[name]
        return (
            self.table.place(headers, row, *at)
            if isinstance(headers, str)
            else self.table.place(headers[at], row)
        )

    def refuse(self, name: str, wrong: Any, problem: str) -> None:
        """Raise for the first cell that is `wrong`. `problem` may hold {value}."""
        wrong = np.broadcast_to(wrong, self.values[name].shape)
        if wrong.any():
            first = tuple(map(int, np.unravel_index(wrong.argmax(), wrong.shape)))
            problem = problem.replace(
                "{value}", censored_text(self.sides(name)[first], self.values[name][first])
            )
            rows = wrong.reshape(len(wrong), -1).any(axis=1).sum()
            raise DataError(
                f"{self.place(name, *first)} {problem}" + f" This holds for {rows} rows." * int(rows > 1)
            )


def censored_in(values: Mapping[str, Any]) -> tuple[str, ...]:
    """The variables that have censored cells."""
    return tuple(name for name in values if sides_key(name) in values)


def read_columns(
    data: Any,
    wanted: Mapping[str, Wanted],
    renamed: Mapping[str, Any] | None = None,
    time: str | None = None,
    dated: bool = False,
    states: Collection[str] = (),
    untimed: bool = False,
) -> Columns:
    """`time` is the model's time column. Without one, if `dated`, any dates label the rows.

    `renamed` may set `states` aside. If `untimed`, the data are the inputs of a simulation or a forecast: times serve
    only to arrange them, and the caller has no way to rename a column.
    """
    renamed, unset = _options({} if renamed is None else renamed, {*states, *["time"] * dated}, wanted)
    axes = {axis for item in wanted.values() for axis in item.axes if axis.isidentifier()} - {*wanted}
    headers = _headers([*wanted, *([time or "time"] if time or dated else [])], renamed, axes)
    axis_headers = {axis: str(renamed.get(axis, axis)) for axis in axes}
    time_header = str(headers[time or "time"]) if time or "time" in renamed else None
    literal = "time" in unset
    (only, shape), *others = wanted.items()
    if (
        len(shape.axes) == 2
        and not others
        and not time
        and (genotypes := as_genotypes(data, headers[only])) is not None
    ):
        data = genotypes
    variables = {
        str(title): item.axes if isinstance(headers[name], str) else ()
        for name, item in wanted.items()
        for title in np.ravel(headers[name])
    }
    named = {header: [axis_headers.get(axis, axis) for axis in own] for header, own in variables.items()}
    doubts: dict[str, str] = {}
    data = by_name(data, named, time_header, dated, doubts, not untimed) if variables else data
    whole = replace(read(data, [*variables], time_header if time else None), renamable=not untimed)
    table = pivoted(whole, variables, axis_headers, time_header, dated, literal, doubts) if axes else whole
    if table is not whole and time and not untimed:
        _timing(whole, headers, renamed, time, dated)  # if it is absent, the message lists all the columns
    set_aside = frozenset({*unset, *whole.simulated})
    columns = Columns(table, literal=literal, set_aside=set_aside, whole=whole, doubts=doubts)
    timing = None if untimed or (literal and not time) else _timing(table, headers, renamed, time, dated)
    if (
        not others
        and not shape.axes
        and only not in renamed
        and not table.titled(only)
        and (table.lines is not None or table.index is not None)
    ):
        headers[only] = _only_numbers(columns, only, timing and timing[0])
    for name, item in wanted.items():
        cells, columns.headers[name] = _find(table, name, headers, item)
        if item.coded is not None:
            columns.values[name] = _codes(columns, name, cells, item.coded)
            continue
        columns.values[name], sides = censored_floats_in(cells, table, partial(columns.place, name))
        if sides.any():
            columns.values[sides_key(name)] = sides
            columns.refuse(name, untimed & (sides != 0), f"is {{value}}, a censored value. {NOT_FOR_INPUTS}")
    lengths = {str(np.ravel(columns.headers[name])[0]): len(columns.values[name]) for name in wanted}
    _check_lengths(lengths, table)
    if timing and (time or np.shape(timing[1]) == (max(lengths.values()),)):
        columns.time_title = timing[0]
        columns.times = read_times(timing[1], table, timing[0], not time, columns.titles(wanted), literal)
        if time and (code := columns.times.code):
            columns.notes.append(
                f"{timing[0]} is read as a year and a {code.unit}, and time counts in {code.unit}s"
            )
        _check_lengths(lengths | {timing[0]: len(columns.times.days)}, table)
    for name in wanted:
        infinite = np.isinf(columns.values[name])
        columns.refuse(name, infinite & (columns.sides(name) != 0), "has an infinite limit. Correct it.")
        columns.refuse(name, infinite, "is infinite. Correct it, or mark it missing with NA.")
    return columns


def _timing(
    table: RawTable, headers: Mapping[str, Any], renamed: Mapping[str, Any], time: str | None, dated: bool
) -> tuple[str, Any] | None:
    """The header and cells of the rows' times."""
    if not (time or dated):
        return None
    name, header = time or "time", str(headers[time or "time"])
    others = (str(title) for own, titles in headers.items() if own != name for title in np.ravel(titles))
    taken = {place for title in others for place in table.titled(title)}
    if (time or name in renamed) and (index := table.index_for(header)) is not None:
        return header, index
    if (
        name not in renamed
        and not (time and table.titled(header))
        and ((found := dated_column(table, taken, coordinates=bool(time))) or not time)
    ):
        return found
    return header, _column(table, name, header)


def _only_numbers(columns: Columns, name: str, time: str | None) -> str:
    """The header of a file's one column of numbers, apart from those that count its rows."""
    table, found = columns.table, []
    for title, column in zip(table.names, table.columns, strict=True):
        sample = [cell for cell in column[:SAMPLED_CELLS] if not is_missing(cell)]
        if title != time and 2 * sum(map(is_numeric, sample)) > len(sample):
            found.append((title, counts_up(sample) and plain_name(title) in TIME_TITLES | LABEL_TITLES))
    candidates = [title for title, counts in found if not counts]
    years = (
        {own.title for own in time_columns(table, (), len(table.columns[0])) if own.holds_years}
        if found
        else ()
    )
    candidates = [title for title in candidates if title not in years] or candidates
    if len(candidates) > 1:
        remedy = (
            f'Name the one to use with columns={{"{name}": "{candidates[0]}"}} '
            f"(on the command line, --columns {name}=...)."
        )
        raise DataError(
            f"{table.origin} has no column {name}, and any of {', '.join(candidates[:MOST_NAMES_LISTED])} "
            f"could be it. {remedy if table.renamable else f'Rename the one to use to {name}.'}"
        )
    if candidates:
        columns.notes.append(
            f"{name} is read from the column {candidates[0]!r}, the only one that could be it"
        )
        logging.getLogger("ppl").warning("%s.", columns.notes[-1])
    return candidates[0] if candidates else name


def _check_lengths(lengths: Mapping[str, int], table: RawTable) -> None:
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{header} has {length} rows" for header, length in lengths.items())
        raise DataError(f"The columns differ in length: {listed}. Fill the gaps with NaN.")
    if not all(lengths.values()):
        raise DataError(
            f"{table.origin} is empty: column {next(iter(lengths))} has no rows. Give at least one."
        )


def _options(
    renamed: Any, optional: Collection[str], wanted: Iterable[str]
) -> tuple[dict[str, Any], set[str]]:
    """The names that are given columns, and the `optional` ones that are given none."""
    if not isinstance(renamed, Mapping):
        raise DataError(
            f'columns maps the model\'s names to the data\'s, as in {{"{next(iter(wanted))}": "price"}}.'
        )
    unset = {
        name for name, header in renamed.items() if name in optional and not np.ndim(header) and not header
    }
    return {name: header for name, header in renamed.items() if name not in unset}, unset


def _headers(names: Sequence[str], renamed: Mapping[str, Any], axes: Collection[str]) -> dict[str, Any]:
    for name in renamed:
        if name not in (*names, *axes):
            raise DataError(
                f"columns names {name}, which the model does not read. {suggestion(name, names)}"
                f"Its keys are the model's names ({', '.join(names)}), and its values the data's."
            )
    given = {name: np.array(renamed.get(name, name), dtype=object) for name in names}
    return {
        name: header.astype(str).astype(object) if header.ndim else str(header)
        for name, header in given.items()
    }


def _column(table: RawTable, name: str, header: str, rank: int = 0) -> Any:
    found = [table.columns[place] for place in table.titled(header)]
    if not found:
        listed = ", ".join(table.names[:MOST_NAMES_LISTED]) + ", ..." * (len(table.names) > MOST_NAMES_LISTED)
        wanted, one, flag = f"column {header}", "one to use", "..."
        if rank:
            first = element_header(header, (1,) * rank)
            wanted, one, flag = f"columns {first}, {first[:-1]}2, ...", "ones to use", "a,b,..."
        remedy = (
            f'Name the {one} with columns={{"{name}": {"[...]" if rank else "..."}}} '
            f"(on the command line, --columns {name}={flag})."
            if table.renamable
            else f"Rename the {one}, as in the model."
        )
        raise DataError(
            f"{table.origin} has no {wanted}. Its columns are: {listed or 'none'}. {suggestion(header, table.names)}"
            f"{remedy}"
        )
    if len(found) > 1:
        raise DataError(f"{table.origin} has {len(found)} columns named {header}. Rename all but one.")
    return found[0]


def element_header(name: str, at: Sequence[int]) -> str:
    """As `simulate` writes it: y1, or y1_2."""
    return name + "_" * (name[-1].isdigit() and bool(at)) + "_".join(map(str, at))


def _numbered(table: RawTable, header: str, rank: int, taken: set[str]) -> Any:
    """The headers y[1], y[2], ... or y1, y2, ... (also y_1 and y.1) as an array; None if there are none."""
    digits = ["([0-9]{1,7})"] * rank
    separator = "[_.]" if header[-1:].isdigit() else "[_. ]?"
    for flags, pattern in product(
        (re.NOFLAG, re.I), (r"\[" + ", ?".join(digits) + r"\]", separator + "[_.]".join(digits))
    ):
        matches = (
            re.fullmatch(re.escape(header) + pattern, title, flags)
            for title in table.names
            if title not in taken
        )
        found = [(tuple(map(int, match.groups())), match[0]) for match in matches if match]
        if not found:
            continue
        shape = tuple(np.max([at for at, _ in found], axis=0))
        if (
            len(found) != math.prod(shape)
            or len(dict(found)) < len(found)
            or min(min(at) for at, _ in found) < 1
        ):
            listed = ", ".join(title for _, title in found[:MOST_NAMES_LISTED])
            raise DataError(
                f"{table.origin} has the columns {listed}, which are not numbered from 1, each once and with no gap. "
                f"Rename them{', or list them in order with columns=' * table.renamable}."
            )
        return np.array([title for _, title in sorted(found)], object).reshape(shape)
    return None


def _find(table: RawTable, name: str, headers: Mapping[str, Any], wanted: Wanted) -> tuple[Any, Any]:
    """A variable's cells, and their headers."""
    header, rank = headers[name], len(wanted.axes)
    if rank and isinstance(header, str) and header not in table.names:
        numbered = _numbered(
            table, header, rank, {other for other in headers.values() if isinstance(other, str)}
        )
        header = header if numbered is None else numbered
    if isinstance(header, str):
        is_long = all(axis and table.find(axis) for axis in wanted.axes)
        cells = as_cells(_column(table, name, header, 0 if is_long else rank))
        cells = cells[:, 0] if cells.shape[1:] == (1,) and not rank else cells
        cells = cells[:, None] if cells.ndim == rank == 1 else cells
    else:
        parts = {title: as_cells(_column(table, name, title)) for title in header.flat}
        if flat := next((title for title, part in parts.items() if part.ndim != 1), None):
            raise DataError(
                f"{table.origin}: column {flat} has shape {parts[flat].shape}. Give one number for each row."
            )
        _check_lengths({title: len(part) for title, part in parts.items()} or {name: 0}, table)
        mixed = len({part.dtype for part in parts.values()}) > 1
        cells = np.stack(
            [parts[title].astype(object) if mixed else parts[title] for title in header.flat], axis=1
        )
        cells = cells.reshape(len(cells), *header.shape)
    if cells.ndim != rank + 1 or 0 in cells.shape[1:]:
        each = (
            f"an array by ({', '.join(axis or 'element' for axis in wanted.axes)})" if rank else "one number"
        )
        raise DataError(
            f"{table.origin}: column {np.ravel(header)[0]} has shape {cells.shape}. Give {each} for each row."
        )
    return cells, header


def _codes(columns: Columns, name: str, cells: Any, depth: int) -> Floats:
    """Each set of categories is coded from 1: in numerical order, or else in that of their text."""
    codes = np.full(cells.shape, np.nan)
    columns.levels[name] = levels = np.empty(cells.shape[1 : 1 + depth], object)
    for at in np.ndindex(levels.shape):
        part = cells[:, *at]
        numbers = part if part.dtype.kind == "f" else np.vectorize(number_in, [object])(part)
        if part.dtype.kind != "f" and any(number is None for number in numbers.flat):
            present = np.array([number == number for number in numbers.flat]).reshape(part.shape)
            values = np.char.strip(part[present].astype(str))
            _doubt_censored(columns, name, part, at, np.unique(values))
        else:
            present = ~np.isnan(numbers.astype(np.float64))
            values = numbers[present].astype(np.float64)
        found, inverse = np.unique(values, return_inverse=True)
        levels[at], codes[:, *at][present] = found.tolist(), inverse + 1
    return codes


def _doubt_censored(columns: Columns, name: str, cells: Any, at: tuple[int, ...], labels: Any) -> None:
    """Among plain numbers, <5 may be a censored value. Among labels such as 5-14, it is surely a label."""
    if not all(map(is_numeric, labels)) or all(side_and_limit(label)[0] for label in labels):
        return
    for (row, *within), cell in np.ndenumerate(cells):
        if side_and_limit(cell)[0]:
            columns.doubts["censored category"] = (
                f"{columns.place(name, row, *at, *within)} is {cell.strip()}, and is read as a category of its own: "
                "categories cannot be censored. If it is one, give it a number or a word."
            )
            return
