"""Brings a model and its data together: the data may size the model, which then lays the data out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.data.columns import Columns
from ppl.data.steps import read_for, sizes_in, table_for
from ppl.front.model import ModelLike, as_model, kernels_of
from ppl.language.program import Program
from ppl.results.assembly import Labels
from ppl.runtime.arrays import Floats


@dataclass(frozen=True)
class Bound:
    kernels: Any  # a ModelKernels or a MixtureKernels
    table: Floats
    labels: Labels

    @property
    def program(self) -> Program:
        return self.kernels.program

    def notes(self) -> list[str]:
        layout = self.kernels.layout
        unseen = (
            item
            for item in self.program.observations
            if np.isnan(self.table[:, layout.columns.span(item.symbol)]).all()
        )
        return [
            f"every value of {item.label.replace('[t]', '')} is missing, so it tells nothing"
            for item in unseen
        ]


def bind(model: ModelLike, data: Any, renamed: Mapping[str, Any] | None = None) -> Bound:
    model = as_model(model)
    columns = read_for(kernels_of(model).program, data, renamed)
    kernels = kernels_of(model, sizes_in(kernels_of(model).program, columns))
    return Bound(kernels, table_for(kernels.program, columns), _labels(kernels.program, columns))


def _labels(program: Program, columns: Columns) -> Labels:
    count = len(next(iter(columns.values.values())))
    rows = columns.times.labels if columns.times else columns.table.row_names if program.labels else None
    axes = dict(columns.table.axis_labels)
    for name, headers in columns.headers.items():
        if np.ndim(headers) == 1 and not all(header.startswith(name) for header in headers):
            axes.setdefault(program.shapes[name][0].name, list(headers))
    return Labels(
        np.arange(1, count + 1) if rows is None or len(rows) != count else rows, axes, columns.levels
    )
