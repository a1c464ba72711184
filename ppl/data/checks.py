"""Whether the model can have produced the data, and has all of them that it needs."""

from typing import Any

import numpy as np
from sympy import Expr, Symbol

from ppl.data.censoring import out_of_range, out_of_reach, sides_of
from ppl.data.columns import Columns
from ppl.distributions.arrays import Index, element
from ppl.distributions.evaluation import evaluate, grid
from ppl.distributions.families import ROUNDED_SHARES
from ppl.distributions.joint_families import DIRICHLET, DIRICHLET_MULTINOMIAL, EULER_MULTINOMIAL, MULTINOMIAL
from ppl.language.program import Definition, Program, Series, selection

REMEDY = "Correct it, mark it missing with NA, or choose a distribution that allows it."
REMEDY_FOR_LIMIT = "Correct the limit, or choose a distribution that allows such values."


def cells_of(columns: Columns, series: Series | Definition) -> Any:
    return columns.values[series.name][:, *selection(series.place)]


def refuse(columns: Columns, series: Series | Definition, wrong: Any, problem: str) -> None:
    if np.any(wrong):
        whole = np.zeros(columns.values[series.name].shape, bool)
        whole[:, *selection(series.place)] = wrong
        columns.refuse(series.name, whole, problem)


def _on_data(expression: Expr, indices: tuple[Index, ...], program: Program, columns: Columns) -> Any:
    """By (row, *indices). NaN if it rests on anything but the row's own data."""
    if not expression.free_symbols <= {*indices, *(series.now for series in program.columns)}:
        return np.nan
    rows = np.arange(len(next(iter(columns.values.values())))).reshape(-1, *[1] * len(indices))
    values: dict[Symbol, Any] = {**grid(indices), Symbol("row"): rows}
    for series in program.columns:
        cells = cells_of(columns, series)

        def read(*at: Any, cells: Any = cells) -> Any:
            limits = zip(at, cells.shape[1:], strict=True)
            return cells[
                rows, *(np.clip(np.nan_to_num(index), 1, size).astype(int) - 1 for index, size in limits)
            ]

        values[series.now] = read if series.shape else read()
    return evaluate(expression, values)


def check_support(program: Program, observation: Definition, columns: Columns) -> None:
    distribution, values = observation.distribution, cells_of(columns, observation)
    statement = f"{observation.span.text} (line {observation.span.line} of the model)"
    sides, bounds = sides_of(columns, observation), distribution.range

    def refuse_values(exact: Any, censored: Any, problem: str) -> None:
        """A limit may lie outside the support, so long as some value beyond it lies inside."""
        refuse(columns, observation, exact & (sides == 0), f"is {{value}}, {problem}. {REMEDY}")
        refuse(columns, observation, censored, f"is {{value}}, {problem}. {REMEDY_FOR_LIMIT}")

    outside = ~np.isnan(values) & ~bounds.holds(values)
    refuse_values(outside, out_of_range(values, sides, bounds), f"but {statement} gives {bounds}")

    whole = (observation.written or observation).distribution
    if whole.family in (MULTINOMIAL, DIRICHLET_MULTINOMIAL, EULER_MULTINOMIAL, DIRICHLET):
        # Those who take no exit are not among an EulerMultinomial's counts.
        counts, partial = whole.family.discrete, whole.family is EULER_MULTINOMIAL
        wanted = _on_data(whole.arguments[0], observation.indices, program, columns) if counts else 1.0
        excess, room = np.nansum(values, axis=-1, keepdims=True) - wanted, 0 if counts else ROUNDED_SHARES
        gaps = np.isnan(values).any(axis=-1, keepdims=True) | partial
        total = "n or less" if partial else "n" if counts else 1
        problem = f"is in a row that does not add up to {total}, as {statement} needs. {REMEDY}"
        refuse(
            columns, observation, ((excess > room) | (~gaps & (excess < -room))) & ~np.isnan(values), problem
        )
        if program.labels and whole.family is MULTINOMIAL:
            problem = (
                "is missing, and in a mixture a Multinomial's counts must be whole. Mark all of them missing."
            )
            refuse(
                columns,
                observation,
                np.isnan(values) & ~np.isnan(values).all(axis=-1, keepdims=True),
                problem,
            )

    def limit(bound: Expr) -> Any:
        """A filter finds the rows that break any other bound. A mixture has no such first pass."""
        plain = program.labels or bound.is_Symbol or isinstance(bound, element)
        return _on_data(bound, observation.indices, program, columns) if plain else np.nan

    least, most = distribution.family.support(*distribution.arguments)
    lower = np.fmax(limit(least), limit(distribution.lower))
    upper = np.fmin(limit(most), limit(distribution.upper))
    refuse_values(
        (values < lower) | (values > upper),
        out_of_reach(values, sides, lower, upper, bounds.whole),
        f"outside the bounds of {statement} at that row",
    )
