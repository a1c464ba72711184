"""The value of an expression together with its shape, and the rules by which shapes combine."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from ppl.distributions.arrays import Axis, Index, Numbers, Shape, element, sizes, total, vector
from ppl.distributions.functions import choose, less_equal, number
from ppl.errors import ModelError
from ppl.language.catalogue import Mistake, Span

MOST_OPERATIONS = 50_000


def position(from_end: int) -> Index:
    """Stands for an axis of a tensor. Counting from the last makes arithmetic broadcast as numpy's does."""
    return Index(f"position#{from_end}", Axis("", 0))


def positions(rank: int) -> tuple[Index, ...]:
    return tuple(position(from_end) for from_end in range(rank, 0, -1))


def described(shape: Shape) -> str:
    lengths = [axis.name if axis.open else str(axis.size) for axis in shape]
    if len(shape) < 2:
        return f"a vector of length {lengths[0]}" if shape else "a single number"
    return f"a {' by '.join(lengths)} {'matrix' if len(shape) == 2 else 'array'}"


def _replaced(expression: Expr, values: dict[Index, Expr]) -> Expr:
    """As xreplace, but a branch that a known index rules out is never visited."""
    if not expression.args:
        return values.get(expression, expression)
    if isinstance(expression, choose) and (condition := _replaced(expression.args[0], values)).is_Number:
        return _replaced(expression.args[2 if condition.is_zero else 1], values)
    parts = tuple(_replaced(part, values) for part in expression.args)
    return expression if parts == expression.args else expression.func(*parts)


@dataclass(frozen=True)
class Tensor:
    value: Expr  # its element at `positions`
    shape: Shape = ()

    @staticmethod
    def of(array: Expr, shape: Shape) -> "Tensor":
        return Tensor(element(array, *positions(len(shape))), shape)

    @staticmethod
    def constant(values: Any, shape: Shape | None = None) -> "Tensor":
        if np.ndim(values) == 0:
            return Tensor(number(float(values)))
        return Tensor.of(Numbers(values), shape or tuple(Axis("", size) for size in np.shape(values)))

    @property
    def is_lone_lag(self) -> bool:
        return not self.shape and any(
            symbol.name.endswith(("[t-1]", "[t-:]")) for symbol in self.value.free_symbols
        )

    def along(self, indices: Sequence[Index]) -> "Tensor":
        """With a new leading axis for each of these counters."""
        shape = (*(index.axis for index in indices), *self.shape)
        return Tensor(self.value.xreplace(dict(zip(indices, positions(len(shape)), strict=False))), shape)

    def at(self, *indices: Expr) -> "Tensor":
        """With its leading axes indexed."""
        chosen = dict(zip(positions(len(self.shape)), map(sympy.sympify, indices), strict=False))
        return Tensor(_replaced(self.value, chosen), self.shape[len(indices) :])


def among(index: Expr, entries: Sequence[Expr], first: int = 1) -> Expr:
    """The entry at an index, as a balanced tree of choices."""
    if len(entries) == 1:
        return entries[0]
    half = len(entries) // 2
    low, high = among(index, entries[:half], first), among(index, entries[half:], first + half)
    return choose(less_equal(index, first + half - 1), low, high)


@dataclass
class Shapes:
    """Matches axes, and notes what that tells of the open ones."""

    implied: dict[str, Axis] = field(default_factory=dict)
    # Mistakes that go away if a state that starts as one number turns out to be an array.
    deferred: list[ModelError] = field(default_factory=list)
    _sizes: dict[Expr, int] = field(default_factory=dict)
    _counter: Any = field(default_factory=itertools.count)

    def check_size(self, expression: Expr, span: Span) -> None:
        """Products of written-out matrices, and the like, can double an expression at each step."""

        def size(part: Expr) -> int:
            if part not in self._sizes:
                self._sizes[part] = 1 + sum(map(size, part.args))
            return self._sizes[part]

        if size(expression) > MOST_OPERATIONS:
            problem = f"written out, this has more than {MOST_OPERATIONS:,} operations"
            raise Mistake.TOO_LARGE.error(problem, "Give its parts names, on lines of their own.", span)

    def index(self, name: str, axis: Axis) -> Index:
        """One that no other loop has."""
        return Index(f"{name}#{next(self._counter)}", axis)

    def match(self, first: Axis, second: Axis) -> Axis | None:
        for one, other in ((first, second), (second, first)):
            if one.open and (not other.open or one.size < other.size):
                self.implied.setdefault(one.name, other)
                return other if other.name else Axis(one.name, other.size)
        if first.size != second.size:
            return None
        return first if first.name else second

    def broadcast(self, first: Shape, second: Shape) -> Shape | None:
        longer, shorter = sorted((first, second), key=len, reverse=True)
        extra = len(longer) - len(shorter)
        matched = [self.match(*pair) for pair in zip(longer[extra:], shorter, strict=True)]
        return None if None in matched else longer[:extra] + tuple(axis for axis in matched if axis)

    def as_vector(self, tensor: Tensor) -> Expr:
        """A matrix is a vector of its rows."""
        if not tensor.shape:
            return tensor.value
        index = self.index("j", tensor.shape[0])
        return vector(self.as_vector(tensor.at(index)), index, index.axis.size)

    def stack(self, entries: Sequence[Tensor], span: Span) -> Tensor:
        shape = entries[0].shape
        for entry in entries:
            if len(entry.shape) != len(shape) or self.broadcast(shape, entry.shape) is None:
                problem = f"this list holds both {described(shape)} and {described(entry.shape)}"
                raise Mistake.SHAPE.error(problem, "Give all of its entries the same shape.", span)
        whole = (Axis("", len(entries)), *shape)
        blocks = [_numbers(entry) for entry in entries]
        if all(block is not None for block in blocks):
            return Tensor.constant(np.array(blocks), whole)
        return Tensor(among(position(len(whole)), [entry.value for entry in entries]), whole)

    def product(self, left: Tensor, right: Tensor, span: Span) -> Tensor:
        """left @ right"""
        problem = f"@ cannot multiply {described(left.shape)} by {described(right.shape)}"
        if not (0 < len(left.shape) <= 2 and 0 < len(right.shape) <= 2):
            remedy = (
                "It takes vectors and matrices; * takes numbers. Give a state's first value its full shape."
            )
            error = Mistake.SHAPE.error(problem, remedy, span)
            if not (left.is_lone_lag or right.is_lone_lag):
                raise error
            self.deferred.append(error)
            return Tensor(left.value * right.value, left.shape[:-1] + right.shape[1:])
        if (inner := self.match(left.shape[-1], right.shape[0])) is None:
            remedy = "The last axis on its left must be as long as the first on its right."
            raise Mistake.SHAPE.error(problem, remedy, span)
        shape, index = left.shape[:-1] + right.shape[1:], self.index("j", inner)
        rows = positions(len(shape))[: len(left.shape) - 1]
        term = left.at(*rows, index).value * right.at(index).value
        self.check_size(product := sum_over(term, index), span)
        return Tensor(product, shape)


def sum_over(term: Expr, index: Index) -> Expr:
    """A sum over entries that were written out one by one is written out too, so each is computed once."""
    spelled = {
        part.args[1] for part in term.atoms(less_equal) if part.args[0] == index and part.args[1].is_Integer
    }
    if not index.axis.open and len(spelled) >= max(1, index.axis.size // 2):
        return sympy.Add(*(_replaced(term, {index: sympy.Integer(at + 1)}) for at in range(index.axis.size)))
    return total(term, index, index.axis.size)


def _numbers(tensor: Tensor) -> Any:
    value = tensor.value
    if value.is_Number:
        return np.full(sizes(tensor.shape), float(value))
    whole = isinstance(value, element) and value.args[1:] == positions(len(tensor.shape))
    return value.args[0].values if whole and isinstance(value.args[0], Numbers) else None
