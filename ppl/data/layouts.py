"""Finds the table among a file's rows: its header, its body, and what is neither."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import dropwhile, pairwise
from typing import Any

from ppl.data.cells import counts_up, is_missing, is_numeric, is_unquantified, number_in
from ppl.data.comments import UNIT, commented_header, names_in, with_marked_rows
from ppl.data.dates import TIME_TITLES, is_date, is_text, is_value
from ppl.data.files import Grid, cells_in
from ppl.data.tables import RawTable, Reading, Row, ask, plain_name
from ppl.errors import DataError

HEADER_WITHIN, SAMPLED_ROWS = 100, 50
TOTALS = re.compile(r"\s*(grand |sub)?(totals?|sum|summe|mean|average|gesamt)\b.{0,12}", re.I)


def _is_empty(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.strip()


def _filled(cells: Sequence[Any]) -> int:
    return sum(not _is_empty(cell) for cell in cells)


def _header(rows: list[Row], wanted: Sequence[str], reading: Reading, origin: str) -> int | None:
    """Its place among the rows; None if the file begins with its values."""
    filled = [place for place, (_, cells) in enumerate(rows) if _filled(cells)][:HEADER_WITHIN]
    if reading.header is not None:
        if (
            given := next((place for place, (line, _) in enumerate(rows) if line == reading.header), None)
        ) not in filled:
            raise DataError(
                f"{origin} has no names on line {reading.header}. Give header= the line that has them."
            )
        return given
    width = Counter(len(cells) for _, cells in rows[-1000:] if _filled(cells)).most_common(1)[0][0]
    names = {plain_name(name) for name in wanted}
    for place in filled:
        cells = rows[place][1]
        if (
            len(cells) >= width - 1
            and any(plain_name(str(cell)) in names for cell in cells)
            and not any(map(is_date, cells))
        ):
            return place
    wordy = [
        place
        for place in filled
        if not any(map(is_value, rows[place][1])) and any(map(is_text, rows[place][1]))
    ]
    # The last line of words before two of values, unless it only gives units.
    body = next(
        (
            place
            for place, after in pairwise([*filled, filled[-1]])
            if {place, after}.isdisjoint(wordy) and any(p < place for p in wordy)
        ),
        None,
    )
    if body is None or (width == 1 and filled[0] not in wordy):
        return None if not any(map(is_text, rows[filled[0]][1])) and filled[0] not in wordy else filled[0]
    before = [place for place in wordy if place < body]
    fullest = max(_filled(rows[place][1]) for place in before)
    full = [place for place in before if _filled(rows[place][1]) == fullest]
    # Words such as ND, below a line of others, are the first row of the data.
    *others, last = [place for place in full if not any(map(is_unquantified, rows[place][1]))] or full
    gives_units = any(UNIT.fullmatch(str(cell).strip()) for cell in rows[last][1])
    return last - 1 if gives_units and last - 1 in others else last


def _keys(body: list[Row]) -> list[int]:
    """The columns that name each row: dates, words, or numbers that count up."""
    sample = [cells for _, cells in body if _filled(cells)][:SAMPLED_ROWS]
    keys = []
    for place in range(min(map(len, sample), default=0)):
        column = [cells[place] for cells in sample]
        rising = len(column) > 2 and counts_up(column, whole=True)
        if rising or all(not is_missing(cell) and not is_numeric(cell) for cell in column):
            keys.append(place)
    return keys


def _without_edges(body: list[Row], origin: str, names: list[str], wanted: Sequence[str]) -> list[Row]:
    """Without a row of units above the values, or blank lines and notes below them."""
    if len(body) > 2 and not any(is_value(cell) or is_unquantified(cell) for cell in body[0][1]):
        above = [cell for cell, below in zip(body[0][1], body[1][1], strict=False) if is_value(below)]
        # A row of the data would have its time or number, and one with a fault would have some other value.
        if len(above) > 1 and any(map(is_text, above)) and (all(map(is_text, above)) or _keys(body[1:])):
            body = body[1:]
    end, keyed = len(body), len(names) > 1 and bool(_keys(body[: max(3, len(body) - 5)]))
    while end:
        cells = body[end - 1][1]
        is_note = (
            _filled(cells) == 1
            and is_text(cells[0])
            and end > 1
            and not _filled(body[end - 2][1])
            and " " in cells[0]
        )
        if not (not cells or is_note or (keyed and not _filled(cells))):
            break
        end -= 1
    if end > 2 and len(names) > 1:
        line, cells = body[end - 1]
        earlier = next((cells for _, cells in reversed(body[: end - 1]) if cells), ())
        for name, cell, other in zip(names, cells, earlier, strict=False):
            if (
                isinstance(cell, str)
                and TOTALS.fullmatch(cell)
                and not TOTALS.fullmatch(str(other))
                and name not in wanted
            ):
                raise DataError(
                    f"{origin}: line {line} begins {cell.strip()!r}, so it is not a row of the data. Delete it."
                )
    return body[:end]


def _single_column(body: list[Row], origin: str, reading: Reading, separator: str | None) -> list[Row]:
    """A comma in it is part of a number, unless what comes before each is the row's number."""
    split = [(line, cells) for line, cells in body if len(cells) > 1]
    if split and separator == "," and all(is_numeric(",".join(cells)) for _, cells in split):
        firsts = [number_in(cells[0]) for _, cells in body if cells]
        if reading.decimal or not (
            len(split) == len(firsts) and firsts in ([*range(len(firsts))], [*range(1, len(firsts) + 1)])
        ):
            body = [(line, [",".join(cells)] if cells else cells) for line, cells in body]
    blank = [place for place, (_, cells) in enumerate(body) if not cells]
    double_spaced = len(body) > 5 and blank == list(range(0, len(body), 2))
    if blank and not (reading.blank or double_spaced or separator is None):
        place = f"{origin}: row {blank[0] + 1} (line {body[blank[0]][0]})"
        raise ask(
            place,
            "is blank, which could be a missing value or no row at all.",
            'blank="missing"',
            'blank="skip"',
        )
    if blank and separator is None and not reading.blank:
        raise ask(
            f"{origin}: row {body[blank[0]][0]} of the sheet",
            "is empty, which could be a missing value or no row at all.",
            'blank="missing"',
            'blank="skip"',
        )
    return [(line, cells or [""]) for line, cells in body if cells or reading.blank == "missing"]


def _parts(
    grid: Grid, origin: str, wanted: Sequence[str], reading: Reading
) -> tuple[list[str], list[Row], bool]:
    """The names of the columns, the rows below them, and whether the names come from a comment."""
    rows: list[Row] = list(zip(grid.lines, grid.rows, strict=True))
    separator, comments = grid.separator or ",", dict(grid.comments)
    first = next((row for row in rows if _filled(row[1])), None)
    place = _header(rows, wanted, reading, origin) if first and reading.header not in comments else None
    header = None if place is None else rows[place]
    commented: Row | None = None
    first = first or next(((line, cells_in(text, separator)) for line, text in grid.comments[-1:]), None)
    if first and reading.header in comments:
        commented = reading.header, names_in(comments[reading.header], separator, len(first[1]))
    elif first and reading.header is None:
        titles = {plain_name(str(cell)) for cell in header[1]} if header else set()
        if not header or (any(map(is_value, header[1])) and titles.isdisjoint(map(plain_name, wanted))):
            commented = commented_header(grid, first, wanted)
    if header := commented or header:
        line, names = header[0], [str(cell).strip() for cell in header[1]]
    elif any(_filled(cells) for _, cells in rows):
        rows = list(dropwhile(lambda row: not row[1], rows))
        line, names = 0, [f"column {place + 1}" for place in range(len(rows[0][1]))]
    else:
        raise DataError(f"{origin} is empty. It needs a line of column names, and then a line for each row.")
    body = [row for row in rows if row[0] > line]
    return names, with_marked_rows(grid, line, len(names), body), bool(commented)


def table_from(grid: Grid, origin: str, wanted: Sequence[str], reading: Reading) -> RawTable:
    names, body, commented = _parts(grid, origin, wanted, reading)
    while len(names) > 1 and not names[-1] and not any(_filled(cells[len(names) - 1 :]) for _, cells in body):
        names.pop()
    body = _without_edges(body, origin, names, wanted)
    if (
        grid.separator in (" ", "\t")
        and {len(cells) for _, cells in body if cells} == {len(names) + 1}
        and _filled(body[-1][1][-1:])
    ):
        names.insert(0, "")  # R writes no title over the rows' names
    if len(names) == 1:
        body = _single_column(body, origin, reading, grid.separator)
    # A row of bare separators is all missing values, unless the other rows have something that it lacks.
    keys = _keys(body) if len(names) > 1 else []
    named_apart = any(
        plain_name(names[place]) not in map(plain_name, wanted) or not is_numeric(body[-1][1][place])
        for place in keys
        if place < len(names)
    )
    body = [
        (line, cells)
        for line, cells in body
        if cells
        and (_filled(cells) or not (named_apart or reading.blank == "skip" or _has_time(keys, names)))
    ]
    for row, (line, cells) in enumerate(body):
        if len(cells) == len(names):
            continue
        if len(cells) == 1 and keys[:1] == [0] and not is_text(cells[0]):
            body[row] = line, [*cells, *[""] * (len(names) - 1)]
        elif len(cells) < len(names) or _filled(cells[len(names) :]):
            remedy = "Give each line as many, with NA for a missing value."
            remedy += (
                ' If commas mark decimals, part the cells with semicolons, or pass decimal="," to ppl.read_data.'
                * (grid.separator == ",")
            )
            raise DataError(
                f"{origin}: row {row + 1} (line {line}) has {len(cells)} "
                f"cells, and the header has {len(names)}. {remedy}"
            )
    columns = [[cells[place] for _, cells in body] for place in range(len(names))]
    usual = "," if grid.separator == ";" else "." if grid.separator == "," and len(names) > 1 else None
    return RawTable(
        origin,
        names,
        columns,
        [line for line, _ in body],
        reading=reading,
        usual_mark=usual,
        commented=commented,
    )


def _has_time(keys: list[int], names: list[str]) -> bool:
    return any(place < len(names) and plain_name(names[place]) in TIME_TITLES for place in keys)
