"""A column's cells as floats."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ppl.data.cells import decimal_mark, number_in, plain_numbers
from ppl.data.tables import RawTable, ask
from ppl.errors import DataError
from ppl.runtime.arrays import Floats


def floats_in(cells: Any, table: RawTable, place: Callable[..., str]) -> Floats:
    """`place` names a cell by its indices."""
    if cells.dtype.kind == "f":
        return cells
    mark = table.reading.decimal
    if (mark or table.usual_mark) != "," and (plain := plain_numbers(cells)) is not None:
        return plain
    if mark is None:
        mark, doubtful = decimal_mark(cells.ravel(), table.usual_mark)
        if mark is None:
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
