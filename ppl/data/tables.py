"""Named columns of raw cells, and how they were read."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ppl.errors import DataError

LABEL_TITLES = frozenset(
    {"", "id", "ids", "ind", "indiv", "individual", "individuals", "label", "name", "sample"}
)

Row = tuple[int, Sequence[Any]]  # with its line


def plain_name(name: str) -> str:
    """Letter case and spacing do not tell two columns apart, unless nothing else does."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


@dataclass(frozen=True)
class Reading:
    """The options of `read_data`. None leaves it to the file."""

    dayfirst: bool | None = None
    decimal: str | None = None
    blank: str | None = None
    separator: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    encoding: str | None = None


def ask(place: str, problem: str, *choices: str) -> DataError:
    """`choices` are options as they would be written, each perhaps followed by when it is right."""
    example = choices[0].partition(" if ")[0]
    flag = example.replace('"', "") if "," not in example else f"'{example.replace(chr(34), '')}'"
    return DataError(
        f"{place} {problem} Pass {', or '.join(choices)}, as in ppl.read_data(path, {example}) "
        f"(on the command line, --read {flag})."
    )


@dataclass(frozen=True)
class RawTable:
    origin: str  # for messages
    names: Sequence[str]
    columns: Sequence[Any]
    lines: Sequence[int] | None = None  # of the file, for each row
    index: pd.Index | None = None  # a frame's own labels for its rows
    axis_labels: Mapping[str, Any] = field(default_factory=dict)  # an xarray's coordinates
    reading: Reading = field(default_factory=Reading)
    usual_mark: str | None = None
    commented: bool = False  # the names come from a comment, so the columns also go by their numbers
    # What else is known of each row: the levels of a frame's index, or an xarray's coordinates.
    coordinates: Mapping[str, Any] = field(default_factory=dict)
    # For each column of a long table that was pivoted, the row that each cell came from, or -1.
    sources: Mapping[str, Any] = field(default_factory=dict)
    simulated: Sequence[str] = ()  # the states, if `simulate` made the frame
    renamable: bool = True  # whether the call that reads it takes columns=

    @property
    def described_by(self) -> list[tuple[str, Any]]:
        """The columns and the coordinates, with their titles."""
        others = (pair for pair in self.coordinates.items() if pair[0] not in self.names)
        return [*zip(self.names, self.columns, strict=True), *others]

    def find(self, header: str) -> tuple[str, Any] | None:
        """The first column or coordinate with this title."""
        if places := self.titled(header):
            return self.names[places[0]], self.columns[places[0]]
        return next(
            (pair for pair in self.coordinates.items() if plain_name(pair[0]) == plain_name(header)), None
        )

    def titled(self, header: str) -> list[int]:
        exact = [place for place, title in enumerate(self.names) if title == header]
        return exact or [
            place
            for place, title in enumerate(self.names)
            if plain_name(title) == plain_name(header) or (self.commented and header == f"column {place + 1}")
        ]

    def index_for(self, header: str) -> Any:
        """The index, if it can stand for a time column that is not there."""
        index = self.index
        if self.titled(header):
            return None
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            return index
        return found[1] if (found := self.find(header)) else None

    @property
    def own_index(self) -> Any:
        """As a list, unless it merely counts from 0."""
        index = self.index
        if index is None or index.equals(pd.RangeIndex(len(index))):
            return None
        return index.tolist() if index.dtype.kind in "iuf" else [str(item) for item in index]

    @property
    def row_names(self) -> Any:
        """The index, or else a column such as `id`."""
        titled = (
            column
            for name, column in zip(self.names, self.columns, strict=True)
            if name.lower() in LABEL_TITLES
        )
        found = next((np.asarray(column) for column in titled if np.ndim(column) == 1), None)
        return self.own_index or (
            None if found is None else (found if found.dtype.kind in "iuf" else found.astype(str)).tolist()
        )

    def place(self, name: str, row: int, *at: int) -> str:
        """`row` and the indices within it count from 0 here, and from 1 in the message."""
        within = f"[{', '.join(str(index + 1) for index in at)}]" if at else ""
        if self.sources:
            source = self.sources[found[0] if (found := self.find(name)) else name]
            if source[row, *at] < 0:
                return f"{self.origin}: {name}{within}, which has no row at the time of row {source[row].max() + 1},"
            row, within = source[row, *at], ""
        line = "" if self.lines is None else f" (line {self.lines[row]})"
        return f"{self.origin}: column {name}{within}, row {row + 1}{line}"
