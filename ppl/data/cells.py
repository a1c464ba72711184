"""What the cells of a column mean."""

import decimal
import math
import numbers
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

MISSING = frozenset({"", "na", "nan", "n/a", "null", "<na>", ".", "#n/a", "#na", "n.a.", "nat"})
TRUTHS = {"true": 1.0, "false": 0.0}
NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)")
_PLAIN = re.compile(r"[0-9eE+.\n-]*")
# By the decimal mark: digits in groups of three, or a number with that mark.
_WRITTEN = {
    mark: re.compile(
        rf"[+-]?([1-9][0-9]{{0,2}}([{other} '’][0-9]{{3}})+|[0-9]*)(\{mark}[0-9]*)?(e[+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
# How a censored cell begins, by its side: the true value is below or above the number that follows.
SIGNS = {-1: "<", 1: ">", -2: "<=", 2: ">="}
_SIDES = {sign: side for side, sign in SIGNS.items()} | dict.fromkeys(("=<", *"≤≦⩽"), -2)
_SIDES |= dict.fromkeys(("=>", *"≥≧⩾"), 2)
SIGN = "|".join(sorted(_SIDES, key=len, reverse=True))
_CENSORED = re.compile(rf"({SIGN})\s*([+-]?[.,]?[0-9].*)")
# What laboratories write for a value beyond a limit, without the limit or with more than it.
_UNQUANTIFIED = re.compile(
    rf"({SIGN}).*|(b|a|bel|u|l)?(dl|ld|ql|lq|lod|loq|mdl|rl)|n[dq]|tr(ace)?|tntc|(left|right)?censored"
    r"|(no[nt]?|un)(detect|quantif).*|(below|under|lessthan|above|over|greaterthan|morethan).*|[0-9,]+[+u]"
)


def _word(cell: str) -> str:
    """Full-width digits, no-break spaces and the minus sign become plain ones."""
    if not cell.isascii() and not re.search("[²³¹⁰-₟¼-¾]", cell):
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return cell.strip().lower()


def number_in(cell: Any, mark: str | None = None) -> float | None:
    """NaN if it is missing, and None if it is not a number. With a decimal `mark`, digits may be grouped."""
    if isinstance(cell, str):
        word = _word(cell)
        if word in MISSING:
            return math.nan
        if mark and _WRITTEN[mark].fullmatch(word):
            word = re.sub(rf"[^0-9e+\{mark}-]", "", word).replace(",", ".")
        elif mark == "," and "." in word:
            return None
        return float(word) if NUMBER.fullmatch(word) else TRUTHS.get(word)
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return math.nan
    if isinstance(cell, numbers.Real | np.bool_ | decimal.Decimal) and not isinstance(cell, np.timedelta64):
        try:
            return float(cell)
        except OverflowError:
            return math.inf
    return None


def is_missing(cell: Any) -> bool:
    value = number_in(cell)
    return value is not None and math.isnan(value)


def side_and_limit(cell: Any) -> tuple[int, Any]:
    """A censored cell's side, and the text of its limit. Any other cell has the side 0, and stays as it is."""
    if isinstance(cell, str) and (parts := _CENSORED.fullmatch(_word(cell))):
        return _SIDES[parts[1]], parts[2]
    return 0, cell


def censored_text(side: float, limit: float) -> str:
    return SIGNS.get(int(side), "") + f"{limit:.15g}"


def is_numeric(cell: Any) -> bool:
    """Under either decimal mark. A censored cell counts."""
    cell = side_and_limit(cell)[1]
    return not is_missing(cell) and (number_in(cell, ".") is not None or number_in(cell, ",") is not None)


def is_unquantified(cell: Any) -> bool:
    """Whether it is text such as ND or <LOD, which says that a value is censored and not where."""
    return (
        isinstance(cell, str)
        and not (is_missing(cell) or is_numeric(cell))
        and bool(_UNQUANTIFIED.fullmatch(re.sub(r"[\s./_*()-]", "", _word(cell))))
    )


def plain_numbers(cells: Any) -> Any:
    """The quick way, for text that holds nothing but ordinary numbers; or None."""
    try:
        return np.array(cells, np.float64) if _PLAIN.fullmatch("\n".join(cells.flat)) else None
    except (TypeError, ValueError):
        return None


def decimal_mark(cells: Any, usual: str | None) -> tuple[str | None, int]:
    """The mark that the column shows; or None, and the place of a cell that could be read either way.

    `usual` is that of the file's kind: a comma between semicolons, and a point where commas part the cells.
    """
    doubtful, whole = [], 0
    for place, cell in enumerate(cells):
        if isinstance(cell, str) and is_numeric(cell):
            as_point, as_comma = number_in(cell, "."), number_in(cell, ",")
            if as_point is None or as_comma is None:
                return "." if as_comma is None else ",", place
            doubtful += [place] * (as_point != as_comma)
            whole += as_point == as_comma and abs(as_point) < 1000
    if not doubtful:
        return ".", 0
    shown = "," if "," in cells[doubtful[0]] else "."
    if shown == "." and usual != ",":
        return ".", 0
    # Thousands are marked on some numbers and not on others. Fixed decimals are written on all.
    if len(doubtful) >= 3 and whole >= 3:
        return "." if shown == "," else ",", 0
    return (shown if shown == usual and not whole else None), doubtful[0]


def as_cells(column: Any) -> Any:
    """An array of floats if that is what it holds, and otherwise of objects."""
    if isinstance(column, pd.Series) and len(column) and np.ndim(column.iloc[0]):
        column = list(column)
    try:
        cells = np.asarray(column) if hasattr(column, "__array__") else np.asarray(column, dtype=object)
    except ValueError:  # rows of different shapes
        cells = np.fromiter(column, object)
    if cells.dtype.kind in "fiub":
        cells = cells.astype(np.float64)
    return np.where(np.ma.getmaskarray(column), np.nan, cells) if np.ma.isMaskedArray(column) else cells


def counts_up(cells: Sequence[Any], whole: bool = False) -> bool:
    numbers = np.array([number_in(cell) for cell in cells], np.float64)
    return bool(
        np.isfinite(numbers).all() and (np.diff(numbers) > 0).all() and not (whole and (numbers % 1).any())
    )
