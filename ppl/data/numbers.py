"""A column's cells as floats."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ppl.data.cells import decimal_mark, number_in, plain_numbers
from ppl.data.tables import RawTable, ask
from ppl.errors import DataError
from ppl.runtime.arrays import Floats

SAMPLED_ROWS = 1000


def _mark_elsewhere(table: RawTable) -> str | None:
    """The decimal mark of a file, if all the numbers that can be read in only one way agree on it."""
    cells = (
        (cell for column in table.columns for cell in np.ravel(column[:SAMPLED_ROWS])) if table.lines else ()
    )
    marks = [[mark for mark in ".," if number_in(cell, mark) is not None] for cell in cells]
    shown = {own[0] for own in marks if len(own) == 1}
    return shown.pop() if len(shown) == 1 else None


def floats_in(cells: Any, table: RawTable, place: Callable[..., str]) -> Floats:
    """`place` names a cell by its indices."""
    if cells.dtype.kind == "f":
        return cells
    mark = table.reading.decimal
    if (mark or table.usual_mark) != "," and (plain := plain_numbers(cells)) is not None:
        return plain
    if mark is None:
        mark, doubtful = decimal_mark(cells.ravel(), table.usual_mark)
        if (mark := mark or _mark_elsewhere(table)) is None:
            at = np.unravel_index(doubtful, cells.shape)
            problem = f"holds {cells[at].strip()!r}, whose mark could be for decimals or for thousands."
            raise ask(place(*at), problem, 'decimal=","', 'decimal="."')
    values = np.empty(cells.shape)
    for at, cell in np.ndenumerate(cells):
        if (value := number_in(cell, mark)) is None:
            kind = " with a decimal comma, as the others are" * (mark == ",")
            raise DataError(
                f"{place(*at)} holds {str(cell)[:40]!r}, which is not a number{kind}. "
                "Correct it, or mark it missing with NA."
            )
        values[at] = value
    return values
