"""Genotype files: STRUCTURE, VCF, PLINK, Genepop, and tables with cells such as 166/178."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import fields
from itertools import chain
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl.data.comments import with_marked_rows
from ppl.data.files import decoded, read_bytes, text_grid
from ppl.data.genotype_files import Genotypes, Line, Options, first_bytes, is_comment, lines_of
from ppl.data.genotype_layouts import read_genepop, read_table
from ppl.data.plink import BED_MAGIC, genotype_file, is_ped, read_bed, read_ped
from ppl.data.reading import read
from ppl.data.structure import read_structure
from ppl.data.tables import RawTable
from ppl.data.vcf import is_vcf_line, read_vcf
from ppl.errors import DataError, DataWarning

FORMATS = ("structure", "genepop", "table", "vcf", "bed", "ped")
BINARY_TABLES = (b"PAR1", b"PK\x03\x04")
GARBLED = re.compile("[\x80-\u02ff\u2013-\u2122]{3}|Ã[\x80-\xbf]|\ufffd")
UNREAD_FORMATS = {
    b"BCF\x02": "a BCF file. Convert it with bcftools view -Oz -o genotypes.vcf.gz",
    BED_MAGIC + b"\x02": "a PLINK 2 .pgen file. Convert it with plink2 --make-bed",
    BED_MAGIC + b"\x10": "a PLINK 2 .pgen file. Convert it with plink2 --make-bed",
}


class _Default(int):
    """A default that can be told from the same number when a caller states it."""


UNSTATED = _Default(0)


def read_genotypes(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    rows: int | None = None,
    ploidy: int | None = None,
    header: bool | None = None,
    recessive_alleles: bool | None = None,
    map_distances: bool | None = None,
    phase: bool | None = None,
    labels: bool | None = None,
    population: bool | None = None,
    extra_columns: int = UNSTATED,
    missing: int | str | Sequence[int | str] | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """Alleles by (individual, locus, copy), with NaN where missing. `infer` takes it as it is.

    What the file itself settles needs no option. Where it does not, the error names the option to pass.

    >>> ppl.read_genotypes("people.str", population=True)

    Args:
        path: a STRUCTURE, VCF, PLINK (.bed or .ped) or Genepop file, or a table with cells such as 166/178.
        format: "structure", "vcf", "bed", "ped", "genepop" or "table".
        rows: how many lines each individual has in a STRUCTURE file: 1, or one for each copy.
        ploidy: how many copies of each locus an individual has there.
        header: whether its first line names the loci.
        recessive_alleles: whether a line of recessive alleles comes next. The genotypes are read as written.
        map_distances: whether a line of distances between the loci comes next. It is skipped.
        phase: whether a line of phase information follows each individual. It is skipped.
        labels: whether its first column names the individuals.
        population: whether a column of populations comes next. It becomes a coordinate, which no model reads.
        extra_columns: how many further columns to skip before the first locus: flag, location, phenotype, ...
            Unless it is given, the names of the loci tell.
        missing: the code, or codes, for a missing allele.
        encoding: that of text which is neither Unicode nor Western European, such as "cp1251".
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(
            f"read_genotypes takes a file's path, not {type(path).__name__}. Pass other data to infer."
        )
    if format is not None and str(format).lower() not in FORMATS:
        raise DataError(f"format cannot be {format!r}. Choose from {', '.join(FORMATS)}.")
    file = genotype_file(Path(path))
    options = Options(
        str(file),
        _count("rows", rows, 1),
        _count("ploidy", ploidy, 1),
        _flag("header", header),
        _flag("recessive_alleles", recessive_alleles),
        _flag("map_distances", map_distances),
        _flag("phase", phase),
        _flag("labels", labels),
        _flag("population", population),
        _count("extra_columns", None if extra_columns is UNSTATED else extra_columns, 0),
        None if missing is None else _codes(missing),
        None if encoding is None else str(encoding),
    )
    if options.ploidy and options.rows not in (None, 1, options.ploidy):
        raise DataError(f"rows must be 1 or the ploidy, {ploidy}, and is {rows}.")
    found = _read(file, format and str(format).lower(), options)
    for doubt in (*found.doubts, *_garbled_names(found, file, options)):
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return _labelled(found)


def _count(name: str, value: Any, least: int) -> int | None:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if value is not None and not (whole and value >= least):
        raise DataError(f"{name} must be a whole number, {least} or more, and is {value!r}.")
    return None if value is None else int(value)


def _codes(missing: Any) -> frozenset[str]:
    """The command line passes a list as its text, such as [0,-9]."""
    if isinstance(missing, str) and re.fullmatch(r"\[.*\]", missing):
        missing = [code.strip(" '\"") for code in missing[1:-1].split(",")]
    codes = [str(code) for code in np.ravel(np.array(missing, object))]
    return frozenset([*codes, *(code.removesuffix(".0") for code in codes)])


def _flag(name: str, value: Any) -> bool | None:
    if value not in (None, True, False):
        raise DataError(f"{name} must be True or False, and is {value!r}.")
    return None if value is None else bool(value)


def _read(path: Path, format: str | None, options: Options) -> Genotypes:
    start = first_bytes(path)
    for magic, remedy in UNREAD_FORMATS.items():
        if start.startswith(magic):
            raise DataError(f"{path} is {remedy}.")
    if start.startswith(BINARY_TABLES):
        return read_table(read(path, []), options)
    if format == "bed" or (not format and start.startswith(BED_MAGIC)):
        _refuse_options(options, "a .bed file")
        return read_bed(path, options)
    stream = lines_of(path, options.encoding)
    if not (opening := _opening(stream)):
        raise DataError(f"{path} is empty. It needs a line for each individual.")
    if format == "vcf" or (not format and any(is_vcf_line(line.text) for line in opening)):
        _refuse_options(options, "a VCF file")
        return read_vcf(chain(opening, stream), options)
    lines = [*opening, *stream]
    format = format or _format_of(path, lines)
    if format == "ped":
        _refuse_options(options, "a .ped file", "missing")
        return read_ped(path, iter(lines), options)
    if format == "table":
        first = next((line for line in lines if not is_comment(line)), lines[0])
        text = decoded(read_bytes(path), path, options.encoding)
        return read_table(_table_in(text, path, _separator(first.text)), options)
    return read_genepop(lines, options) if format == "genepop" else read_structure(lines, options)


def _garbled_names(found: Genotypes, path: Path, options: Options) -> list[str]:
    """Text that is not Unicode is taken for Western European, in which other scripts become runs of accents."""
    names = chain(found.individuals or (), found.loci or (), found.populations or ())
    garbled = next((name for name in map(str, names) if GARBLED.search(name)), None)
    if garbled is None or options.encoding or (start := first_bytes(path)).startswith(BINARY_TABLES):
        return []
    text = path.with_suffix(".fam") if start.startswith(BED_MAGIC) else path
    with suppress(DataError):
        # A file in UTF-16 has zero bytes, and one in UTF-8 can be read to its end as that.
        if 0 in first_bytes(text) or max(line.number for line in lines_of(text, "utf-8")):
            return []
    problem = f"the name {garbled[:40]!r} looks garbled. Save the file in UTF-8."
    return [options.message(None, problem, 'encoding="cp1251" if it is Cyrillic (or "gbk", "cp932", ...)')]


def _opening(stream: Iterator[Line]) -> list[Line]:
    """The lines up to the first that does not begin with #."""
    lines = []
    for line in stream:
        lines.append(line)
        if not line.text.startswith("#"):
            break
    return lines


def _refuse_options(options: Options, kind: str, *allowed: str) -> None:
    for field in fields(options):
        if field.name not in ("origin", "encoding", *allowed) and getattr(options, field.name) is not None:
            raise options.refuse(
                None, f"{kind} has a fixed layout, so {field.name}= does not apply. Leave it out."
            )


def _format_of(path: Path, lines: list[Line]) -> str:
    if any(re.fullmatch(r"pop(\s[^,]*)?", line.text, re.I) for line in lines[2:]):
        return "genepop"
    lines = [line for line in lines if not is_comment(line)]
    if is_ped(path, lines):
        return "ped"
    has_commas = any("," in line.text for line in lines[-1:])
    paired = [_has_genotype_cell(line) for line in lines[1:] if any(mark in line.text for mark in "/|:")]
    return "table" if has_commas or 2 * sum(paired) > len(paired) else "structure"


def _has_genotype_cell(line: Line) -> bool:
    """Whether a cell is like 166/178. A STRUCTURE file's labels may be so too, but plain alleles follow them."""
    last = max(map(line.text.rfind, "/|:"))
    return not any(re.fullmatch(r"[1-9][0-9]*", word) for word in line.text[last + 1 :].split()[1:])


def _separator(line: str) -> str:
    return max(",;\t", key=line.count)


def _table_in(text: str, path: Path, separator: str) -> RawTable:
    grid = text_grid(text, path, separator)
    rows = [(line, cells) for line, cells in zip(grid.lines, grid.rows, strict=True) if any(cells)]
    if len(rows) < 2:
        raise DataError(f"{path} is empty. It needs a line of names, and then a line for each individual.")
    header_line, names = rows[0]
    body = with_marked_rows(grid, header_line, len(names), list(rows[1:]))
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
    coordinates |= {name: ("locus", values) for name, values in found.about_loci.items()}
    if found.populations:
        coordinates["population"] = ("individual", found.populations)
    return xr.DataArray(found.alleles, coordinates, ("individual", "locus", "copy"))


def as_genotypes(data: Any, header: Any) -> xr.DataArray | None:
    """For a model that observes one array with two axes: the data, unless columns are named for its elements."""

    def is_named(titles: Sequence[str]) -> bool:
        pattern = re.compile(re.escape(header) + r"([_. ]?\d+[_.]\d+|\[.*\])?")
        return any(pattern.fullmatch(title.strip('"# ')) for title in titles)

    if not isinstance(header, str):
        return None
    if isinstance(data, str | os.PathLike):
        path = genotype_file(Path(data))
        start = first_bytes(path)
        if start.startswith(BINARY_TABLES):
            table = read(data, [])
            return None if is_named(table.names) else _labelled(read_table(table, Options(table.origin)))
        opening = [] if start.startswith((BED_MAGIC, *UNREAD_FORMATS)) else _opening(lines_of(path))
        rows = (re.findall(r'"[^"]*"|[^,;\t]+', line.text) for line in opening)
        is_vcf = any(is_vcf_line(line.text) for line in opening)
        return (
            None
            if not is_vcf and any(len(row) > 1 and is_named(row) for row in rows)
            else read_genotypes(path)
        )
    if isinstance(data, pd.DataFrame) and not is_named([str(name) for name in data.columns]):
        table = read(data, [])
        return _labelled(read_table(table, Options(table.origin)))
    return None
