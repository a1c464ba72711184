"""A file's bytes to rows of cells. Its kind is told by its content, and not by its name."""

import csv
import gzip
import io
import re
import warnings
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ppl.data.cells import SIGN
from ppl.data.tables import Reading, ask
from ppl.errors import DataError

SEPARATORS = ("\t", ";", ",", "|", " ")
SAMPLED_LINES = 200
# A spreadsheet's error value, or # as the title of a column.
_NO_COMMENT = re.compile(r"#(N/?A\b|[A-Z/0]+[!?]|[,;\t])", re.I)
_SPACED = re.compile(rf'"([^"]*)"|((?:(?:{SIGN}) +(?=[+-]?[.,]?[0-9]))?[^ \t]+)')
_GROUPED = re.compile(rf"(({SIGN}) *)?[+-]?\d{{1,3}}( \d{{3}})*([.,]\d*)?")


@dataclass(frozen=True)
class Grid:
    rows: Sequence[Sequence[Any]]  # an empty one is a blank line
    lines: Sequence[int]
    separator: str | None  # None for a spreadsheet
    comments: Sequence[tuple[int, str]] = ()  # the lines that start with #, and their numbers


def read_bytes(path: Path) -> bytes:
    try:
        content = path.expanduser().read_bytes()
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read the data file {path}: {reason}. Check the path.") from None
    try:
        return gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{path} is a damaged gzip file ({error}). Copy or download it again.") from None


def decoded(content: bytes, path: Path, encoding: str | None = None) -> str:
    """What is not Unicode is taken for the Western Windows code page, in which numbers and dates read as in any."""
    marked = (
        "utf-32"
        if content[:4] in (b"\xff\xfe\0\0", b"\0\0\xfe\xff")
        else "utf-16"
        if content[:2] in (b"\xff\xfe", b"\xfe\xff")
        else None
    )
    if not marked and content[:200].count(0) > len(content[:200]) / 4:
        marked = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding or marked or "utf-8")
    except LookupError:
        raise DataError(f'There is no encoding {encoding!r}. Give one such as "cp1251".') from None
    except UnicodeError:
        if encoding or marked:
            raise DataError(
                f"{path} is not whole {encoding or marked} text. Save it again, as CSV in UTF-8."
            ) from None
        text = content.decode("cp1252", "replace")
    if "\0" in text:
        raise DataError(f"{path} is not text, Excel or Parquet. Save it as CSV in UTF-8.")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    # The pattern is slow on the hundreds of megabytes that a file of genotypes may have.
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def read_text(path: Path) -> str:
    return decoded(read_bytes(path), path)


def cells_in(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [quoted or bare for quoted, bare in _SPACED.findall(line)]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _separator(lines: list[str]) -> str:
    """The first that parts most lines alike. A single column is left to the comma."""
    sample = [line for line in lines[:SAMPLED_LINES] + lines[SAMPLED_LINES:][-SAMPLED_LINES:] if line.strip()]
    for share in (0.6, 0.3):
        for separator in SEPARATORS:
            widths = Counter(len(cells_in(line, separator)) for line in sample)
            most = max((count for width, count in widths.items() if width > 1), default=0)
            # A space also stands in titles, and between thousands.
            grouped = separator == " " and all(_GROUPED.fullmatch(line.strip()) for line in sample[1:])
            if most > share * len(sample) and not (
                grouped and widths[1] and len(cells_in(sample[0], " ")) == 1
            ):
                return separator
    return ","


def text_grid(text: str, path: Path, separator: str | None = None) -> Grid:
    """Comments are set apart. Code fences and Excel's `sep=` line are left out."""
    numbered: list[tuple[int, str]] = []
    comments: list[tuple[int, str]] = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.startswith("```"):
            is_comment = line.startswith("#") and not _NO_COMMENT.match(line)
            (comments if is_comment else numbered).append((number, line))
    if numbered and (declared := re.fullmatch(r'"?sep=(.)"?', numbered[0][1], re.I)):
        separator, numbered = separator or declared[1], numbered[1:]
    lines = [line if line.strip(" \xa0") else "" for _, line in numbered]
    separator = separator or _separator(lines if any(lines) else [line for _, line in comments])
    if separator == " ":
        spaced = [cells_in(line, " ") for line in lines]
        return Grid(spaced, [number for number, _ in numbered], separator, comments)
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True
    )
    rows, places = [], []
    try:
        for cells in reader:
            rows.append(cells)
            places.append(numbered[reader.line_num - 1][0])
    except csv.Error as error:
        raise DataError(
            f"{path}, line {numbered[reader.line_num - 1][0]}: {error}. Check the quotation marks."
        ) from None
    return Grid(rows, places, separator, comments)


def sheet_grid(content: bytes, path: Path, reading: Reading) -> Grid:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other things that hold no data
            books = [
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=flag)
                for flag in (True, False)
            ]
            sheets = {sheet.title: _sheet_rows(sheet, books[1][sheet.title]) for sheet in books[0].worksheets}
    except Exception as error:  # a damaged workbook can raise nearly anything
        raise DataError(
            f"{path} is not a whole Excel workbook ({error}). Save it again, as .xlsx or CSV."
        ) from None
    filled = [name for name, rows in sheets.items() if any(rows)]
    wanted = (
        dict(enumerate(sheets, 1)).get(reading.sheet, reading.sheet)
        if isinstance(reading.sheet, int)
        else reading.sheet
    )
    if wanted not in sheets and (wanted is not None or len(filled) > 1):
        raise ask(str(path), f"has the sheets {', '.join(sheets)}.", f'sheet="{(filled or list(sheets))[0]}"')
    rows = sheets[str(wanted)] if wanted else sheets[filled[0]] if filled else []
    return Grid(rows, range(1, len(rows) + 1), None)


def _sheet_rows(values: Any, formulas: Any) -> list[list[Any]]:
    """An empty row has no cells, unless it lies among the others and a formula says that it is missing."""
    for sheet in (values, formulas):
        sheet.reset_dimensions()
    pairs = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    rows = [[_shown(*pair) for pair in zip(*both, strict=False)] for both in pairs]
    width = max(map(len, rows), default=0)
    filled = [place for place, row in enumerate(rows) if any(cell not in (None, "") for cell in row)]
    return [
        ["" if cell is None else cell for cell in row] + [""] * (width - len(row))
        if filled and filled[0] <= place <= filled[-1] and any(cell is not None for cell in row)
        else []
        for place, row in enumerate(rows)
    ]


def _shown(cell: Any, formula: Any) -> Any:
    """A formula that was never calculated shows as its text, so that it is not taken for a missing value.

    One that gave "" has no stored value either, but has the type of a formula's text.
    """
    if cell.value is not None:
        return cell.value
    return "" if cell.data_type == "str" else formula
