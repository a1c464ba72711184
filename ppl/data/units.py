"""Finds the column that tells apart the series of a long table, such as its sites."""

import re
from collections.abc import Collection
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ppl.data.cells import as_cells, number_in
from ppl.data.tables import RawTable, plain_name
from ppl.data.time_columns import unit_of

MOST_PAIRED, SAMPLED_LABELS = 6, 50
UNIT_TITLES = re.compile(
    r"(.*_)?(id|site|plot|station|transect|subject|patient|person|individual|animal|unit|group|firm|company|state"
    r"|country|region|county|city|species|series|replicate|rep|location|sensor|store|name)(_.*)?"
)


def names_units(title: str) -> bool:
    return bool(UNIT_TITLES.fullmatch(plain_name(title))) and unit_of(title) is None


def distinct_rows(*codes: Any) -> bool:
    return not pd.DataFrame(dict(enumerate(codes))).duplicated().any()


def _label_codes(column: Any, rows: int) -> Any:
    """None unless the column holds words or whole numbers, each for two rows or more on average."""
    if not np.iterable(column) or (cells := as_cells(column)).shape != (rows,):
        return None
    codes, labels = pd.factorize(cells.astype(str) if cells.dtype.kind == "O" else cells)
    measured = any((number_in(label) or 0) % 1 > 0 for label in labels[:SAMPLED_LABELS])
    return codes if 2 <= len(labels) <= (rows + 1) / 2 and not measured else None


def unit_columns(table: RawTable, times: Any, taken: Collection[str]) -> dict[str, Any]:
    """The one or two columns within whose labels no time repeats, with their codes; or none."""
    found = {
        title: codes
        for title, column in table.described_by
        if title not in taken and (codes := _label_codes(column, len(times))) is not None
    }
    titles = sorted(found, key=lambda title: (not names_units(title), found[title].max()))
    for chosen in (*combinations(titles, 1), *combinations(titles[:MOST_PAIRED], 2)):
        codes = [found[title] for title in chosen]
        units = np.ravel_multi_index([own + 1 for own in codes], [own.max() + 2 for own in codes])
        order = np.argsort(units, kind="stable")
        steps = np.diff(times[order])[np.diff(units[order]) == 0]
        # Labels that merely happen to part the rows would not put each part in order.
        ordered = (steps > 0).all() or (steps < 0).all() or names_units(chosen[0])
        if 2 * len(steps) >= len(times) - 1 and ordered and distinct_rows(units, times):
            return {title: found[title] for title in chosen}
    return {}


def long_table_remedy(table: RawTable, titles: Collection[str]) -> str:
    if not table.renamable:
        return f"This is a long table, with a series for each {' and '.join(titles)}. Give the rows of one series."
    axes = {title: re.sub(r"\W+", "_", title).strip("_") for title in titles}
    axes = {title: axis if axis.isidentifier() else "unit" for title, axis in axes.items()}
    indices = dict(zip("jk", axes.values(), strict=False))
    keys = ", ".join(f'"{title}"' for title in titles)
    statements = ", ".join(f"`dim {axis}`" for axis in axes.values())
    loops = " ".join(f"for {index} in {axis}" for index, axis in indices.items())
    renamed = ", ".join(
        f'"{axis}": "{title}"' for title, axis in axes.items() if plain_name(title) != plain_name(axis)
    )
    return (
        f"This is a long table, with a series for each {' and '.join(titles)}. To fit each alone, use "
        f"ppl.infer_many(model, frame.groupby({keys if len(titles) == 1 else f'[{keys}]'})). To fit them together, "
        f"give the model {statements} and `observe y[t, {', '.join(indices)}] ~ ... {loops}`"
        + (f", with columns={{{renamed}}}." if renamed else ".")
        + " If it has the axis under another name, map that to the column with columns=."
    )
