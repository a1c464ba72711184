"""Binds a model to its data. The data may set the model's sizes, and the model sets the layout of the data's table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl.data.censoring import check_censored_cells, check_censored_columns, uncensorable
from ppl.data.columns import Columns, censored_in
from ppl.data.doubts import doubts_about, warn_of
from ppl.data.periods import PeriodCode
from ppl.data.steps import laid_out, read_for, sizes_in, table_for
from ppl.data.times import Times
from ppl.errors import ModelError
from ppl.language.catalogue import Mistake
from ppl.language.program import Program, Sizes
from ppl.models.bound import Bound
from ppl.models.fixed import checked_fixed, fixed_notes
from ppl.models.kinds import kind_of
from ppl.models.model import Model, ModelLike, as_model, from_text, kernels_of
from ppl.results.assembly import Labels
from ppl.storage import keys


def from_stored(record: Mapping[str, Any]) -> Bound:
    """The inverse of `Bound.stored`."""
    sizes = Sizes(record["axes"], record["categories"], censored_in(record["data"]))
    model = from_text(record["model"], record["filename"], record["constants"])
    kernels = kernels_of(model, sizes, record["fixed"])
    code = record["time_code"] and PeriodCode(**keys.TIME_CODE.fields(record["time_code"]))
    times = record["times"] and Times(**keys.TIMES.fields(record["times"]), code=code)
    levels = {
        name: np.fromiter(listed, object).reshape(np.shape(sizes.categories[name]))
        for name, listed in record["levels"].items()
    }
    table = laid_out(kernels.program, record["data"], times, len(record["rows"]))
    labels = Labels(record["rows"], record["axis_labels"], levels)
    return kind_of(kernels.program)(
        kernels, table, labels, record["data"], times, sizes, tuple(record["notes"]), fixed=record["fixed"]
    )


def bind(model: ModelLike, data: Any, renamed: Mapping[str, Any] | None = None, fixed: Any = None) -> Bound:
    """Bind the model to its data, and warn of data that were probably not read as meant."""
    bound = bind_quietly(model, data, renamed, fixed)
    warn_of(bound.doubts.values())
    return bound


def bind_quietly(
    model: ModelLike, data: Any, renamed: Mapping[str, Any] | None = None, fixed: Any = None
) -> Bound:
    model = as_model(model)
    columns = read_for(kernels_of(model).program, data, renamed)
    sizes = _checked_sizes(model, columns)
    fixed = checked_fixed(model, sizes, fixed)
    kernels = kernels_of(model, sizes, fixed)
    check_censored_cells(kernels.program, columns)
    program, table = kernels.program, table_for(kernels.program, columns)
    unseen = dict.fromkeys(
        item.name for item in program.observations if np.isnan(columns.values[item.name]).all()
    )
    notes = (*columns.notes, *(f"every value of {name} is missing, so it tells nothing" for name in unseen))
    notes += (*(_censoring_note(columns, name) for name in sizes.censored), *fixed_notes(fixed))
    doubts = doubts_about(program, columns)
    notes += tuple(doubt.removesuffix(".") for doubt in doubts.values())
    return kind_of(program)(
        kernels, table, _labels(program, columns), columns.values, columns.times, sizes, notes, doubts, fixed
    )


def _checked_sizes(model: Model, columns: Columns) -> Sizes:
    """A statement that cannot be censored is sound without these data, so the error is theirs."""
    program = kernels_of(model).program
    check_censored_columns(program, columns)
    sizes = sizes_in(program, columns)
    try:
        kernels_of(model, sizes)
    except ModelError as error:
        if error.code != Mistake.CENSORING.code:
            raise
        raise uncensorable(program, columns, error) from None
    return sizes


def _censoring_note(columns: Columns, name: str) -> str:
    count = np.count_nonzero(columns.sides(name))
    return f"{name} has {count:,} censored {'cell' if count == 1 else 'cells'}"


def _labels(program: Program, columns: Columns) -> Labels:
    count, table = len(next(iter(columns.values.values()))), columns.table
    rows = columns.times.labels if columns.times else kind_of(program).row_names(columns)
    axes = dict(table.axis_labels)
    for name, headers in columns.headers.items():
        if np.ndim(headers) == 1 and not all(header.lower().startswith(name.lower()) for header in headers):
            axes.setdefault(program.shapes[name][0].name, list(headers))
    axes = {
        name: own if np.asarray(own).dtype.kind != "O" else np.asarray(own).astype(str)
        for name, own in axes.items()
    }
    return Labels(
        np.arange(1, count + 1) if rows is None or len(rows) != count else np.asarray(rows),
        axes,
        columns.levels,
    )
