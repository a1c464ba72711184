"""Where a censored cell, such as <0.05, can stand, and whether the model can have produced it."""

from typing import Any

import numpy as np

from ppl.data.columns import Columns
from ppl.data.numbers import NOT_FOR_INPUTS
from ppl.distributions.distribution import Range
from ppl.errors import DataError, ModelError
from ppl.language.program import Definition, Program, Series, selection


def sides_of(columns: Columns, piece: Series | Definition) -> Any:
    return columns.sides(piece.name)[:, *selection(piece.place)]


def _refuse(columns: Columns, piece: Series | Definition, problem: str) -> None:
    """Raise for the piece's first censored cell, if it has one."""
    wrong = np.zeros(columns.values[piece.name].shape, bool)
    wrong[:, *selection(piece.place)] = sides_of(columns, piece) != 0
    columns.refuse(piece.name, wrong, f"is {{value}}, a censored value, but {problem}")


def check_censored_columns(program: Program, columns: Columns) -> None:
    """What can be told before the model is checked again, with its censored observations."""
    for name in columns.censored:
        sides = columns.sides(name) != 0
        if any(series.name == name for series in program.inputs):
            columns.refuse(name, sides, f"is {{value}}, a censored value. {NOT_FOR_INPUTS}")
        if program.labels:
            columns.refuse(
                name,
                sides,
                "is {value}, a censored value, but a CRP mixture integrates its clusters out, which needs exact "
                "values. Fit a fixed number of components instead, with `Mixture(weights, [...])`.",
            )


def uncensorable(program: Program, columns: Columns, error: ModelError) -> DataError:
    """The error of the data, for a statement that the checker could not censor."""
    begun = [item for item in program.observations if item.span.begin <= error.offset]
    blamed = sorted(begun, key=lambda item: -item.span.begin)
    try:
        for observation in (*blamed, *program.observations):
            _refuse(columns, observation, _no_tail(observation))
    except DataError as found:
        return found
    raise error


def _no_tail(observation: Definition) -> str:
    return (
        f"{observation.span.text} (line {observation.span.line} of the model) cannot be censored. "
        "Observe each number with a distribution of ordered values, such as Normal, LogNormal or Poisson."
    )


def check_censored_cells(program: Program, columns: Columns) -> None:
    """A limit must never be taken for the value itself."""
    for observation, series in zip(program.observations, program.columns, strict=False):
        if series.name not in columns.censored:
            continue
        if series.side not in program.read:
            _refuse(columns, series, _no_tail(observation))
        for reader in program.definitions:
            if not reader.reads.isdisjoint({series.now, series.before, series.past}):
                _refuse(
                    columns,
                    series,
                    f"{reader.label} on line {reader.span.line} of the model reads the value itself. "
                    "Make the true value a state, read that state there, and observe it with a little noise.",
                )


def out_of_reach(limits: Any, sides: Any, lower: Any, upper: Any, whole: bool) -> Any:
    """Whether each censored cell leaves no value between the bounds. A bound that is NaN is not known."""
    strict = np.abs(sides) == 1
    if whole:
        below = np.where(strict, np.ceil(limits) - 1, np.floor(limits)) < lower
        above = np.where(strict, np.floor(limits) + 1, np.ceil(limits)) > upper
    else:
        below = (limits < lower) | (strict & (limits == lower))
        above = (limits > upper) | (strict & (limits == upper))
    return np.where(sides < 0, below, above) & (sides != 0)


def out_of_range(limits: Any, sides: Any, bounds: Range) -> Any:
    """As `out_of_reach`. At an open bound, <= leaves no more room than < does."""
    is_open = np.where(sides < 0, bounds.open_lower, bounds.open_upper)
    sides = np.where(is_open, np.sign(sides), sides)
    return out_of_reach(limits, sides, bounds.lower, bounds.upper, bounds.whole)
