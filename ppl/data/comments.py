"""Lines that start with #: a comment, a header as numpy writes it, or a row whose label starts so."""

import re
from collections.abc import Sequence
from typing import Any

from ppl.data.cells import is_missing
from ppl.data.dates import is_text, is_value
from ppl.data.files import SEPARATORS, Grid, cells_in
from ppl.data.tables import Row, plain_name

SAMPLED_ROWS = 200
UNIT = re.compile(r"[(\[].*[)\]]|[-%]|°\w?|\w{1,3}/\w{1,3}")


def names_in(comment: str, separator: str, width: int) -> list[str]:
    """The cells of a commented header, whose separator need not be that of the values."""
    marks = SEPARATORS if separator == " " else (separator, *SEPARATORS)
    splits = [cells_in(comment.lstrip("# \t").rstrip(), mark) for mark in marks]
    return next((cells for cells in splits if len(cells) == width), splits[0])


def commented_header(grid: Grid, first: Row, wanted: Sequence[str]) -> Row | None:
    """The comment that names the columns of a table whose `first` row has values."""
    width, found = len(first[1]), []
    for line, comment in grid.comments:
        if line >= first[0]:
            break
        names = names_in(comment, grid.separator or ",", width)
        # Any sentence has as many cells as a single column.
        is_sentence = width == 1 and len(comment.strip("# \t").split()) > 1
        if (
            len(names) == width
            and not (is_sentence or any(map(is_value, names)))
            and any(map(is_text, names))
        ):
            found.append((line, names))
    known = {*map(plain_name, wanted)}
    return max(
        found,
        key=lambda row: (
            not known.isdisjoint(map(plain_name, row[1])),
            not any(UNIT.fullmatch(name.strip()) for name in row[1]),
            row[0],
        ),
        default=None,
    )


def with_marked_rows(grid: Grid, header_line: int, width: int, body: list[Row]) -> list[Row]:
    """The body, with the lines below the header that start with # and fit the table.

    They fit if the first column holds labels, and the others hold what they do elsewhere. So a row that is
    commented out of a table that starts with numbers or dates stays out.
    """
    marked = [
        (line, cells)
        for line, comment in grid.comments
        if line > header_line and len(cells := cells_in(comment, grid.separator or ",")) == width > 1
    ]
    if not marked:
        return body
    sample = [cells for _, cells in body if len(cells) == width][:SAMPLED_ROWS]
    # If every row starts with #, they are compared with one another.
    sample = sample or [cells for _, cells in marked[:SAMPLED_ROWS]]
    labels, *others = zip(*sample, strict=True)
    if not any(map(is_text, labels)):
        return body
    holds_values = [2 * sum(map(is_value, column)) > sum(map(is_text, column)) for column in others]
    spaced = any(label.startswith("# ") for label in labels)

    def fits(cells: Sequence[Any]) -> bool:
        is_label = bool(re.match(r"#[^\s#]", cells[0])) or spaced
        pairs = zip(cells[1:], holds_values, strict=True)
        return is_label and all(is_value(cell) or is_missing(cell) for cell, values in pairs if values)

    return sorted([*body, *(row for row in marked if fits(row[1]))], key=lambda row: row[0])
