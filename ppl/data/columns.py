"""Raw cells to checked arrays of floats, with NaN for a missing value."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppl.data.cells import as_cells, number_in
from ppl.data.genotypes import as_genotypes
from ppl.data.reading import RawTable, read
from ppl.data.times import Times, read_times
from ppl.errors import DataError, suggestion
from ppl.runtime.arrays import Floats

MOST_NAMES_LISTED = 12


@dataclass(frozen=True)
class Wanted:
    """A variable that the data must give."""

    axes: tuple[str, ...] = ()  # the names of those after the row's
    coded: int | None = None  # if its values are categories, how many axes have categories of their own


@dataclass
class Columns:
    """By the model's names. An array has the rows first."""

    table: RawTable
    values: dict[str, Floats] = field(default_factory=dict)
    headers: dict[str, Any] = field(default_factory=dict)  # of each element; or one, for a whole array
    levels: dict[str, Any] = field(default_factory=dict)  # for each set of categories, the list of them
    times: Times | None = None

    def place(self, name: str, row: int, *at: int) -> str:
        headers = self.headers[name]
        within = f"[{', '.join(str(index + 1) for index in at)}]" if at else ""
        return self.table.place(headers + within if isinstance(headers, str) else headers[tuple(at)], row)

    def refuse(self, name: str, wrong: Any, problem: str) -> None:
        """Raise for the first cell that is `wrong`. `problem` may hold {value}."""
        wrong = np.broadcast_to(wrong, self.values[name].shape)
        if wrong.any():
            first = tuple(map(int, np.unravel_index(wrong.argmax(), wrong.shape)))
            problem = problem.replace("{value}", f"{self.values[name][first]:.15g}")
            rows = wrong.reshape(len(wrong), -1).any(axis=1).sum()
            raise DataError(
                f"{self.place(name, *first)} {problem}" + f" This holds for {rows} rows." * int(rows > 1)
            )


def read_columns(
    data: Any, wanted: Mapping[str, Wanted], renamed: Mapping[str, Any] | None = None, time: str | None = None
) -> Columns:
    headers = _headers([*wanted, *([time] if time else [])], {} if renamed is None else renamed)
    (only, shape), *others = wanted.items()
    if (
        len(shape.axes) == 2
        and not others
        and not time
        and (genotypes := as_genotypes(data, headers[only])) is not None
    ):
        data = genotypes
    columns = Columns(read(data, [str(headers[name]) for name in wanted]))
    for name, item in wanted.items():
        cells, columns.headers[name] = _find(columns.table, name, headers, item)
        columns.values[name] = (
            _floats(columns, name, cells) if item.coded is None else _codes(columns, name, cells, item.coded)
        )
    lengths = {
        str(np.ravel(columns.headers[name])[0]): len(column) for name, column in columns.values.items()
    }
    if time:
        header = str(headers[time])
        cells = columns.table.index_for(header)
        columns.times = read_times(
            _column(columns.table, time, header) if cells is None else cells, columns.table, header
        )
        lengths[header] = len(columns.times.days)
    _check_lengths(lengths, columns.table)
    for name, column in columns.values.items():
        columns.refuse(name, np.isinf(column), "is infinite. Correct it, or mark it missing with NA.")
    return columns


def _check_lengths(lengths: Mapping[str, int], table: RawTable) -> None:
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{header} has {length} rows" for header, length in lengths.items())
        raise DataError(f"The columns differ in length: {listed}. Fill the gaps with NaN.")
    if not all(lengths.values()):
        raise DataError(
            f"{table.origin} is empty: column {next(iter(lengths))} has no rows. Give at least one."
        )


def _headers(names: Sequence[str], renamed: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(renamed, Mapping):
        raise DataError(f'columns maps the model\'s names to the data\'s, as in {{"{names[0]}": "price"}}.')
    for name in renamed:
        if name not in names:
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
    found = [column for title, column in zip(table.names, table.columns, strict=True) if title == header]
    if not found:
        listed = ", ".join(table.names[:MOST_NAMES_LISTED]) + ", ..." * (len(table.names) > MOST_NAMES_LISTED)
        wanted, one, flag = f"column {header}", "one to use with", "..."
        if rank:
            first = element_header(header, (1,) * rank)
            wanted, one, flag = f"columns {first}, {first[:-1]}2, ...", "ones to use with", "a,b,..."
        raise DataError(
            f"{table.origin} has no {wanted}. Its columns are: {listed or 'none'}. {suggestion(header, table.names)}"
            f'Name the {one} columns={{"{name}": {"[...]" if rank else "..."}}} '
            f"(on the command line, --columns {name}={flag})."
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
    for pattern in (r"\[" + ", ?".join(digits) + r"\]", separator + "[_.]".join(digits)):
        matches = (
            re.fullmatch(re.escape(header) + pattern, title) for title in table.names if title not in taken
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
                "Rename them, or list them in order with columns=."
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
        cells = as_cells(_in_model_order(_column(table, name, header, rank), wanted.axes))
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


def _in_model_order(column: Any, axes: tuple[str, ...]) -> Any:
    """An xarray whose dimensions have the names of the model's axes may have them in any order."""
    names = getattr(column, "dims", ())
    return column.transpose(..., *axes) if len({*axes}) == len(axes) and {*axes} < {*names} else column


def _floats(columns: Columns, name: str, cells: Any) -> Floats:
    if cells.dtype.kind == "f":
        return cells
    values = np.empty(cells.shape)
    for at, cell in np.ndenumerate(cells):
        if (value := number_in(cell)) is None:
            raise DataError(
                f"{columns.place(name, *at)} holds {str(cell)[:40]!r}, which is not a number. "
                "Correct it, or mark it missing with NA."
            )
        values[at] = value
    return values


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
        else:
            present = ~np.isnan(numbers.astype(np.float64))
            values = numbers[present].astype(np.float64)
        found, inverse = np.unique(values, return_inverse=True)
        levels[at], codes[:, *at][present] = found.tolist(), inverse + 1
    return codes
