"""The value of an expression over whole arrays, for constants and for checks on the data."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from sympy import Expr, Function, Symbol

from ppl.distributions import functions
from ppl.distributions.arrays import Binder, Index, Numbers, element, greatest, total

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: functools.reduce(np.add, terms),
    "Mul": lambda *factors: functools.reduce(np.multiply, factors),
    "Pow": np.power,
    "Abs": np.abs,
    "atan2": np.arctan2,
    "quotient": np.divide,
    "both": np.logical_and,
    "either": np.logical_or,
    "negate": np.logical_not,
    "choose": np.where,
    "times": lambda count, value: np.where(count == 0, 0.0, count * value),
    "expit": lambda value: 1 / (1 + np.exp(-value)),
    "softplus": lambda value: np.logaddexp(0, value),
    "erf": np.vectorize(math.erf, [float]),
    "Phi": np.vectorize(functions.Phi.compute, [float]),
    "log_gamma": np.vectorize(
        lambda value: math.inf if value <= 0 and value % 1 == 0 else math.lgamma(value), [float]
    ),
    "seen": lambda value: ~np.isnan(value),
}


def grid(indices: Sequence[Index]) -> dict[Symbol, Any]:
    """Every value of each index, along an axis of its own."""
    return dict(
        zip(indices, np.ix_(*(np.arange(1.0, index.axis.size + 1) for index in indices)), strict=True)
    )


def loop_size(expression: Expr) -> int:
    """The most terms in any nest of its loops."""
    inner = max(map(loop_size, expression.args), default=1)
    # An axis of length 1 counts as 2, so that the depth is limited too.
    return inner * max(expression.args[1].axis.size, 2) if isinstance(expression, Binder) else inner


def evaluate(expression: Expr, values: Mapping[Symbol, Any]) -> Any:
    """`values` broadcast against each other. An array's is a function of its indices, counted from 1."""
    with np.errstate(all="ignore"):
        return np.asarray(_evaluate(expression, values), np.float64)


def can_evaluate(expression: Expr) -> bool:
    calls = (call for call in expression.atoms(Function) if not isinstance(call, element | total | greatest))
    return all(name in _FUNCTIONS or hasattr(np, name) for name in (type(call).__name__ for call in calls))


def reader(array: Any) -> Callable[..., Any]:
    """The array as `evaluate` takes it."""

    def read(*indices: Any) -> Any:
        limits = zip(indices, array.shape, strict=True)
        return array[tuple(np.clip(np.nan_to_num(at), 1, size).astype(int) - 1 for at, size in limits)]

    return read


def _evaluate(expression: Expr, values: Mapping[Symbol, Any]) -> Any:
    if expression.is_Symbol:
        return values[expression]
    if isinstance(expression, Numbers):
        return reader(expression.values)
    if expression.is_Atom:
        return np.float64(expression if expression.is_extended_real else np.nan)
    if isinstance(expression, total | greatest):
        return _total(expression, values)
    parts = [_evaluate(part, values) for part in expression.args]
    if isinstance(expression, element):
        return parts[0](*parts[1:])
    name = type(expression).__name__
    return np.asarray((_FUNCTIONS.get(name) or getattr(np, name))(*parts), np.float64)


def _total(expression: Binder, values: Mapping[Symbol, Any]) -> Any:
    body, index, length = expression.args
    rank = max((np.ndim(value) for value in values.values() if not callable(value)), default=0)
    counter = np.arange(1.0, index.axis.size + 1).reshape(-1, *[1] * rank)
    terms = _evaluate(body, {**values, index: counter})
    if isinstance(expression, greatest):
        return np.where(counter <= _evaluate(length, values), terms, -np.inf).max(axis=0)
    return np.where(counter <= _evaluate(length, values), terms, 0.0).sum(axis=0)
