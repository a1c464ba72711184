"""Brings a model and its data together: the data may size the model, which then lays the data out."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ppl.data.columns import Columns
from ppl.data.doubts import doubts_about, warn_of
from ppl.data.periods import PeriodCode
from ppl.data.steps import laid_out, read_for, sizes_in, table_for
from ppl.data.times import Times
from ppl.language.program import Program, Series, Sizes
from ppl.models.model import ModelLike, as_model, from_text, kernels_of
from ppl.results.assembly import Labels, dataset
from ppl.runtime.arrays import Floats


@dataclass(frozen=True)
class Bound:
    kernels: Any  # a ModelKernels or a MixtureKernels
    table: Floats
    labels: Labels
    values: Mapping[str, Floats]  # each column, with any categories coded
    times: Times | None
    sizes: Sizes
    notes: tuple[str, ...]
    doubts: Mapping[str, str] = field(default_factory=dict)  # by their kind; they are among the notes too

    @property
    def program(self) -> Program:
        return self.kernels.program

    @property
    def along(self) -> str:
        return "row" if self.program.labels else "time"

    def columns(self, group: tuple[Series, ...]) -> xr.Dataset:
        variables = {
            item.name: ((self.along,), self.decoded(item.name, self.values[item.name])) for item in group
        }
        return dataset(self.program, variables, {self.along: self.labels.rows}, self.labels)

    def decoded(self, name: str, codes: Floats) -> Floats:
        """With numbers that were coded as categories put back. Words stay coded."""
        levels = self.labels.levels.get(name)
        if levels is None or any(isinstance(level, str) for own in levels.flat for level in own):
            return codes
        values, lead = codes.copy(), (slice(None),) * (codes.ndim - len(self.program.shapes[name]))
        for at in np.ndindex(levels.shape):
            known = np.array([np.nan, *levels[at], np.nan])
            values[*lead, *at] = known[
                np.clip(np.nan_to_num(codes[*lead, *at]), 0, len(known) - 1).astype(int)
            ]
        return values

    def describe(self) -> dict[str, Any]:
        """All of it as text, numbers and arrays."""
        program = self.program
        return {
            "model": program.source.text,
            "filename": program.source.filename,
            "constants": dict(program.overrides),
            "axes": dict(self.sizes.axes),
            "categories": dict(self.sizes.categories),
            "data": dict(self.values),
            "times": self.times and {"days": self.times.days, "labels": self.times.labels},
            "rows": np.asarray(self.labels.rows),
            "axis_labels": {name: np.asarray(labels) for name, labels in self.labels.axes.items()},
            "levels": {name: levels.ravel().tolist() for name, levels in self.labels.levels.items()},
            "notes": list(self.notes),
        } | ({"time_code": asdict(self.times.code)} if self.times and self.times.code else {})

    @staticmethod
    def described(record: Mapping[str, Any]) -> "Bound":
        sizes = Sizes(record["axes"], record["categories"])
        kernels = kernels_of(from_text(record["model"], record["filename"], record["constants"]), sizes)
        code = PeriodCode(**record["time_code"]) if "time_code" in record else None
        times, levels = record["times"] and Times(**record["times"], code=code), {}
        for name, listed in record["levels"].items():
            levels[name] = np.fromiter(listed, object).reshape(np.shape(sizes.categories[name]))
        table = laid_out(kernels.program, record["data"], times, len(record["rows"]))
        labels = Labels(record["rows"], record["axis_labels"], levels)
        return Bound(kernels, table, labels, record["data"], times, sizes, tuple(record["notes"]))


def bind(model: ModelLike, data: Any, renamed: Mapping[str, Any] | None = None) -> Bound:
    """The model with its data. It warns of any that were probably not read as meant."""
    bound = bind_quietly(model, data, renamed)
    warn_of(bound.doubts.values())
    return bound


def bind_quietly(model: ModelLike, data: Any, renamed: Mapping[str, Any] | None = None) -> Bound:
    model = as_model(model)
    columns = read_for(kernels_of(model).program, data, renamed)
    sizes = sizes_in(kernels_of(model).program, columns)
    kernels = kernels_of(model, sizes)
    program, table = kernels.program, table_for(kernels.program, columns)
    unseen = dict.fromkeys(
        item.name for item in program.observations if np.isnan(columns.values[item.name]).all()
    )
    notes = (*columns.notes, *(f"every value of {name} is missing, so it tells nothing" for name in unseen))
    doubts = doubts_about(program, columns)
    notes += tuple(doubt.removesuffix(".") for doubt in doubts.values())
    return Bound(
        kernels, table, _labels(program, columns), columns.values, columns.times, sizes, notes, doubts
    )


def _labels(program: Program, columns: Columns) -> Labels:
    count, table = len(next(iter(columns.values.values()))), columns.table
    rows = table.row_names if program.labels else None if columns.literal else table.own_index
    if not program.labels and rows is not None and len({*rows}) < len(rows):
        rows = None
    rows = columns.times.labels if columns.times else rows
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
