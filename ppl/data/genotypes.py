"""Genotype files: STRUCTURE, Genepop, and tables with cells such as 166/178."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl.data.files import read_bytes, read_text, text_grid
from ppl.data.genotype_layouts import Genotypes, Line, Options, read_genepop, read_table, split_cell
from ppl.data.reading import read
from ppl.data.structure import read_structure
from ppl.data.tables import RawTable
from ppl.errors import DataError

FORMATS = ("structure", "genepop", "table")


def read_genotypes(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    rows: int | None = None,
    header: bool | None = None,
    labels: bool | None = None,
    population: bool | None = None,
    extra_columns: int = 0,
    missing: int | str | Sequence[int | str] | None = None,
) -> xr.DataArray:
    """Alleles by (individual, locus, copy), with NaN where missing. `infer` takes it as it is.

    What the file itself settles needs no option. Where it does not, the error names the option to pass.

    >>> ppl.read_genotypes("people.str", population=True)

    Args:
        path: a STRUCTURE or Genepop file, or a CSV file with cells such as 166/178.
        format: "structure", "genepop" or "table".
        rows: how many lines each individual has in a STRUCTURE file, 1 or 2.
        header: whether its first line names the loci.
        labels: whether its first column names the individuals.
        population: whether a column of populations comes next. It becomes a coordinate, which no model reads.
        extra_columns: how many further columns to skip before the first locus.
        missing: the code, or codes, for a missing allele.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(
            f"read_genotypes takes a file's path, not {type(path).__name__}. Pass other data to infer."
        )
    if format is not None and str(format).lower() not in FORMATS:
        raise DataError(f"format cannot be {format!r}. Choose from {', '.join(FORMATS)}.")
    if rows not in (None, 1, 2) or not (isinstance(extra_columns, int) and extra_columns >= 0):
        raise DataError("rows must be 1 or 2, and extra_columns a whole number, 0 or more.")
    if any(flag not in (None, True, False) for flag in (header, labels, population)):
        raise DataError("header, labels and population must each be True or False.")
    codes = None if missing is None else frozenset(map(str, np.ravel(np.array(missing, object))))
    options = Options(str(path), rows and int(rows), header, labels, population, extra_columns, codes)
    text = read_text(Path(path))
    lines = [Line(number, line.strip()) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
    if not lines:
        raise DataError(f"{path} is empty. It needs a line for each individual.")
    format = str(format).lower() if format else _format_of(lines)
    if format == "table":
        return _labelled(read_table(_table_in(text, Path(path), _separator(lines[0].text)), options))
    return _labelled(read_genepop(lines, options) if format == "genepop" else read_structure(lines, options))


def _format_of(lines: list[Line]) -> str:
    if any(re.fullmatch(r"pop(\s[^,]*)?", line.text, re.I) for line in lines[2:]):
        return "genepop"
    cells = (cell for line in lines[1:] for cell in re.split(r"[,;\t]", line.text)[1:] or [line.text])
    return (
        "table"
        if "," in lines[-1].text or any(len(split_cell(cell.strip('"'))) > 1 for cell in cells)
        else "structure"
    )


def _separator(line: str) -> str:
    return max(",;\t", key=line.count)


def _table_in(text: str, path: Path, separator: str) -> RawTable:
    grid = text_grid(text, path, separator)
    rows = [(line, cells) for line, cells in zip(grid.lines, grid.rows, strict=True) if any(cells)]
    if len(rows) < 2:
        raise DataError(f"{path} is empty. It needs a line of names, and then a line for each individual.")
    (_, names), *body = rows
    for row, (line, cells) in enumerate(body):
        if len(cells) != len(names):
            raise DataError(
                f"{path}: row {row + 1} (line {line}) has {len(cells)} cells, and the header has {len(names)}. "
                "Write NA for a missing genotype."
            )
    return RawTable(
        str(path),
        [name.strip() for name in names],
        list(zip(*(cells for _, cells in body), strict=True)),
        [line for line, _ in body],
    )


def _labelled(found: Genotypes) -> xr.DataArray:
    people, loci, copies = found.alleles.shape
    coordinates: dict[str, Any] = {
        "individual": found.individuals or np.arange(1, people + 1),
        "locus": found.loci or np.arange(1, loci + 1),
        "copy": np.arange(1, copies + 1),
    }
    if found.populations:
        coordinates["population"] = ("individual", found.populations)
    return xr.DataArray(found.alleles, coordinates, ("individual", "locus", "copy"))


def as_genotypes(data: Any, header: Any) -> xr.DataArray | None:
    """For a model that observes one array with two axes: the data, unless columns are named for its elements."""

    def is_named(titles: Sequence[str]) -> bool:
        return any(
            re.fullmatch(re.escape(header) + r"([_. ]?\d+[_.]\d+|\[.*\])?", title.strip('" '))
            for title in titles
        )

    if not isinstance(header, str):
        return None
    if isinstance(data, str | os.PathLike):
        if read_bytes(Path(data))[:4] in (b"PAR1", b"PK\x03\x04"):
            table = read(data, [])
            return None if is_named(table.names) else _labelled(read_table(table, Options(table.origin)))
        first = read_text(Path(data)).lstrip().partition("\n")[0]
        titles = re.findall(r'"[^"]*"|[^,;\t]+', first.strip())
        return None if len(titles) > 1 and is_named(titles) else read_genotypes(data)
    if isinstance(data, pd.DataFrame) and not is_named([str(name) for name in data.columns]):
        table = read(data, [])
        return _labelled(read_table(table, Options(table.origin)))
    return None
