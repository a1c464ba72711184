"""A column's cells as floats."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ppl.data.cells import decimal_mark, is_unquantified, number_in, plain_numbers, side_and_limit
from ppl.data.tables import RawTable, ask
from ppl.errors import DataError
from ppl.runtime.arrays import Floats

SAMPLED_ROWS = 1000
NOT_FOR_INPUTS = (
    "Only an observation can be censored. Give an input's exact value, "
    "or make the true value a state and observe this column."
)


def _mark_elsewhere(table: RawTable) -> str | None:
    """The decimal mark of a file, if all the numbers that can be read in only one way agree on it."""
    cells = (
        (cell for column in table.columns for cell in np.ravel(column[:SAMPLED_ROWS])) if table.lines else ()
    )
    marks = [
        [mark for mark in ".," if number_in(side_and_limit(cell)[1], mark) is not None] for cell in cells
    ]
    shown = {own[0] for own in marks if len(own) == 1}
    return shown.pop() if len(shown) == 1 else None


def floats_in(cells: Any, table: RawTable, place: Callable[..., str]) -> Floats:
    """For times, which cannot be censored. `place` names a cell by its indices."""
    values, sides = censored_floats_in(cells, table, place)
    for at in np.argwhere(sides)[:1]:
        raise DataError(
            f"{place(*at)} is {str(cells[*at]).strip()}, a censored value, but a time must be exact. "
            "Write it as a number."
        )
    return values


def censored_floats_in(cells: Any, table: RawTable, place: Callable[..., str]) -> tuple[Floats, Floats]:
    """Each cell's value and side of censoring. The value of a censored cell is its limit."""
    sides, mark = np.zeros(cells.shape), table.reading.decimal
    if cells.dtype.kind == "f":
        return cells, sides
    if (mark or table.usual_mark) != "," and (plain := plain_numbers(cells)) is not None:
        return plain, sides
    bare = np.empty(cells.shape, object)
    for at, cell in np.ndenumerate(cells):
        sides[at], bare[at] = side_and_limit(cell)
    if mark is None:
        mark, doubtful = decimal_mark(bare.ravel(), table.usual_mark)
        if (mark := mark or _mark_elsewhere(table)) is None:
            at = np.unravel_index(doubtful, cells.shape)
            problem = f"holds {cells[at].strip()!r}, whose mark could be for decimals or for thousands."
            raise ask(place(*at), problem, 'decimal=","', 'decimal="."')
    values = np.empty(cells.shape)
    for at, cell in np.ndenumerate(bare):
        if (value := number_in(cell, mark)) is None:
            raise DataError(f"{place(*at)} holds {str(cells[at])[:40]!r}, {_not_a_number(cells[at], mark)}")
        values[at] = value
    return values, sides


def _not_a_number(cell: Any, mark: str) -> str:
    if is_unquantified(cell):
        return (
            "which looks like a censored value. If it is an observation, write the limit as a plain number after "
            f"< or >, as in <0{mark}05. An input needs its exact value."
        )
    kind = " with a decimal comma, as the others are" * (mark == ",")
    remedy = "Correct it." if side_and_limit(cell)[0] else "Correct it, or mark it missing with NA."
    return f"which is not a number{kind}. {remedy}"
