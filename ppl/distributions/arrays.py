"""Arrays in expressions, in index notation. An axis stays a loop, so no expression grows with its length."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from ppl.distributions.functions import Truth, number


@dataclass(frozen=True)
class Axis:
    name: str  # empty for that of a list
    size: int
    open: bool = False  # its size is not known yet, and this one stands in


Shape = tuple[Axis, ...]


def sizes(shape: Shape) -> tuple[int, ...]:
    return tuple(axis.size for axis in shape)


class Index(Symbol):
    """A loop's counter, from 1. What follows a # in a symbol's name is not shown to a reader."""

    axis: Axis

    def __new__(cls, name: str, axis: Axis) -> "Index":
        index = Symbol.__xnew__(cls, name, integer=True, positive=True)
        index.axis = axis
        return index

    def _hashable_content(self) -> tuple[Any, ...]:
        return (*super()._hashable_content(), self.axis.name, self.axis.size)


class Numbers(sympy.AtomicExpr):
    """A constant array."""

    is_commutative = is_real = True
    is_number = False
    values: Any

    def __new__(cls, values: Any) -> "Numbers":
        numbers = super().__new__(cls)
        numbers.values = np.array(values, np.float64)
        return numbers

    def _hashable_content(self) -> tuple[Any, ...]:
        return self.values.shape, self.values.tobytes()

    def _eval_is_positive(self) -> bool | None:
        return bool((self.values > 0).all()) or None

    def _eval_is_nonnegative(self) -> bool | None:
        return bool((self.values >= 0).all()) or None

    def _sympystr(self, _: Any) -> str:
        return np.array2string(
            self.values, separator=", ", threshold=12, formatter={"float_kind": "{:.6g}".format}
        ).replace("\n", "")


class _SignOfFirst(sympy.Function):
    is_real = True

    def _eval_is_positive(self) -> bool | None:
        return self.args[0].is_positive or None

    def _eval_is_nonnegative(self) -> bool | None:
        return self.args[0].is_nonnegative or None

    def _eval_evalf(self, _: int) -> None:
        return None


class element(_SignOfFirst):
    """element(array, *indices). An index out of range stands for the nearest; a hazard reports it."""

    @classmethod
    def eval(cls, array: Expr, *indices: Expr) -> Expr | None:
        if not indices:
            return array
        if not isinstance(array, Numbers):
            return None
        if array.values.min() == array.values.max():
            return number(float(array.values.min()))
        if all(index.is_Number and index.is_finite for index in indices):
            limits = zip(indices, array.values.shape, strict=True)
            return number(float(array.values[tuple(min(max(int(at), 1), size) - 1 for at, size in limits)]))
        return None


class Binder(_SignOfFirst):
    """Its first arguments are a body, the index that runs through it, and that index's last value."""

    @property
    def free_symbols(self) -> set[Symbol]:
        body, index, *others = self.args
        return (body.free_symbols - {index}).union(*(other.free_symbols for other in others))

    def at(self, index: Expr) -> Expr:
        return self.args[0].xreplace({self.args[1]: index})

    @property
    def length(self) -> Expr:
        return self.args[2]


class vector(Binder):
    """A distribution's argument."""


class total(Binder):
    @classmethod
    def eval(cls, body: Expr, index: Index, length: Expr) -> Expr | None:
        if length.is_zero:
            return S.Zero
        return None if index in body.free_symbols else length * body

    def _eval_is_positive(self) -> bool | None:
        return (self.args[0].is_positive and self.length.is_positive) or None


class greatest(Binder):
    """The largest of its terms."""


class category(Binder):
    """category(probability, index, length, uniform): where the uniform falls among the probabilities."""

    is_positive = is_nonnegative = True


class seen(Truth):
    """Whether a cell of the data is not missing."""

    compute = staticmethod(lambda value: not math.isnan(value))


def free_indices(expression: Expr) -> list[Index]:
    return sorted((symbol for symbol in expression.free_symbols if isinstance(symbol, Index)), key=str)


def summed(expression: Expr, indices: tuple[Index, ...] | list[Index]) -> Expr:
    for index in reversed(indices):
        expression = total(expression, index, index.axis.size)
    return expression


def elements_of(array: Symbol, expression: Expr) -> list[Expr]:
    """The distinct reads of an array, or of a single number."""
    if array not in expression.free_symbols:
        return []
    return sorted((part for part in expression.atoms(element) if part.args[0] == array), key=str) or [array]
