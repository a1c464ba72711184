"""What stands in square brackets: indices, slices and times."""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np
import sympy
from sympy import Expr, S

from ppl.distributions import functions
from ppl.distributions.arrays import Axis, Index, Shape, free_indices
from ppl.distributions.evaluation import evaluate, grid
from ppl.distributions.functions import TRUE, both, either, less, less_equal
from ppl.errors import ModelError
from ppl.language.catalogue import Mistake, Span
from ppl.language.scope import NOW, Scope
from ppl.language.syntax import Node
from ppl.language.tensors import Shapes, Tensor, described

LONGEST_LOOP = 10_000_000  # the terms in one statement, counting those of its sums


class Translating(Protocol):
    """The translator of the statement that the subscripts stand in."""

    scope: Scope
    shapes: Shapes
    reached: Expr
    inner: list[Index]

    def scalar(self, node: Node, what: str) -> Expr: ...
    def emit(self, tensor: Tensor, span: Span) -> Expr: ...
    def dividing_exactly(self) -> AbstractContextManager[None]: ...
    def check_length(self, expression: Expr, indices: Sequence[Index], span: Span) -> None: ...
    def hazard(
        self,
        condition: Expr,
        reason: str,
        pole: bool = False,
        certain: Callable[[], ModelError] | None = None,
        silent: bool = False,
    ) -> None: ...


class Subscripts:
    def __init__(self, translator: Translating) -> None:
        self._translator = translator
        self.indexed: list[tuple[Node, Shape]] = []  # each subscript, with the axes from its own on
        self.summed: Node | None = None  # the argument of the latest sum, whose slices may vary in length
        # Each slice's counter, and the condition for it to be inside.
        self._slices: list[tuple[Index, Expr]] = []

    def sliced(self, node: Node, pick: Callable[[], Tensor]) -> Expr:
        """Pick an element with a counter for each slice, and then make those counters the leading axes."""
        outer, self._slices, in_sum = (
            (self._slices, self._translator.inner, self._translator.reached),
            [],
            node is self.summed,
        )
        tensor, slices = pick(), self._slices
        self._slices, self._translator.inner, self._translator.reached = outer
        inside = functools.reduce(both, (condition for _, condition in slices), TRUE)
        if inside != TRUE and not in_sum:
            remedy = (
                "Only sum takes such a slice, as in sum(v[1:k]). Elsewhere write a loop with `a if c else b`."
            )
            raise Mistake.SHAPE.error("the length of this slice is not a constant", remedy, node.span)
        tensor = Tensor(functions.choose(inside, tensor.value, 0), tensor.shape)
        return self._translator.emit(tensor.along([counter for counter, _ in slices]), node.span)

    def _subscript(self, node: Node, what: str, axis: Axis | None = None) -> Expr:
        with self._translator.dividing_exactly():
            if node.kind != "slice":
                return self._translator.scalar(node, what)
            ends = [
                None if part.kind == "COLON" else self._translator.scalar(part, what)
                for part in (node.parts[0], node.parts[-1])
            ]
        if axis is None and None in ends:
            raise Mistake.INDEX.error(
                "a slice of time needs both of its ends", "Write it like x[t-6:t].", node.span
            )
        if axis and axis.open and ends[1] is not None and ends[1].is_Integer and ends[1] > axis.size:
            self._translator.shapes.implied.setdefault(axis.name, Axis("", int(ends[1]), open=True))
        first = S.One if ends[0] is None else ends[0]
        length = sympy.expand((S(axis.size) if axis and ends[1] is None else ends[1]) - first + 1)
        lengths = self._over_loops(length)
        if unknown := bool(axis and axis.open) or any(
            symbol.name.endswith("#size") for symbol in length.free_symbols
        ):
            length, lengths = S.One, [axis.size if axis and node.text == ":" else 1]
        if lengths and max(lengths) < 1:
            remedy = "A slice includes both ends, with the lower index first, as in v[2:4] or x[t-3:t-1]."
            raise Mistake.INDEX.error(f"the slice {node.text} runs backwards", remedy, node.span)
        if (
            lengths is None
            or any(size % 1 for size in lengths)
            or not 1 <= max(lengths, default=1) <= LONGEST_LOOP
        ):
            remedy = (
                "A slice includes both ends, as in v[2:4], and constants or loops must decide its length."
            )
            raise Mistake.INDEX.error(f"{node.text} is not a slice with a known length", remedy, node.span)
        own = (
            axis
            if axis and node.text == ":"
            else Axis(node.text * unknown, int(max(lengths, default=1)), unknown)
        )
        counter = self._translator.shapes.index("j", own)
        inside = TRUE if length.is_Number else less_equal(counter, length)
        self._slices.append((counter, inside))
        self._translator.inner, self._translator.reached = (
            [*self._translator.inner, counter],
            both(self._translator.reached, inside),
        )
        return first + counter - 1

    def _over_loops(self, value: Expr) -> list[float] | None:
        """The distinct values that it takes in the branch at hand; None if more than the loops decides them."""
        if value.is_Number:
            return [float(value)]
        indices = free_indices(value)
        if value.free_symbols != {*indices}:
            return None
        conditions = [
            part
            for part in _conjuncts(self._translator.reached)
            if part.free_symbols == {*free_indices(part)}
            and all(index.axis.size for index in free_indices(part))
        ]
        reached = functools.reduce(both, conditions, TRUE)
        indices = free_indices(sympy.Tuple(value, reached))
        self._translator.check_length(value, indices, self._translator.scope.reader.span)
        values, taken = np.broadcast_arrays(*(evaluate(part, grid(indices)) for part in (value, reached)))
        return np.unique(values[taken != 0]).tolist()

    def time(self, node: Node, change: Callable[[Expr], Expr]) -> tuple[Expr, list[float] | None]:
        outer = self._translator.scope.loops
        self._translator.scope.loops = outer | {"t": NOW}
        value = sympy.expand(change(self._subscript(node, "a time")))
        self._translator.scope.loops = outer
        # Until the data give an axis its length, any lag will do.
        value = value.xreplace(
            {symbol: S.One for symbol in value.free_symbols if symbol.name.endswith("#size")}
        )
        return value, self._over_loops(value)

    def pick(self, tensor: Tensor, subscripts: Sequence[Node], node: Node) -> Tensor:
        name = node.parts[0].text
        if len(subscripts) > len(tensor.shape):
            remedy = f"Write {name} with no index." if len(subscripts) == len(node.parts) - 1 else ""
            remedy = "Give it fewer indices." if tensor.shape or not remedy else remedy
            error = Mistake.INDEX.error(f"{name} is {described(tensor.shape)}", remedy, node.span)
            if not tensor.is_lone_lag:
                raise error
            self._translator.shapes.deferred.append(error)
            return tensor
        self.indexed += [(subscript, tensor.shape[place:]) for place, subscript in enumerate(subscripts)]
        return tensor.at(*(self._index(name, *pair) for pair in zip(subscripts, tensor.shape, strict=False)))

    def _index(self, name: str, node: Node, axis: Axis) -> Expr:
        index = self._subscript(node, "an index", axis)
        if isinstance(index, Index) and (axis.open or index.axis.open):
            self._translator.shapes.match(axis, index.axis)
        elif axis.open and index.is_Integer and index > axis.size:
            self._translator.shapes.implied.setdefault(axis.name, Axis("", int(index), open=True))
        elif not (isinstance(index, Index) and index.axis.size <= axis.size):
            reason = (
                f"an index of {name} must be a whole number from 1 to {axis.size}, and {node.text} is not"
            )
            remedy = "Indices count from 1. To leave an element out, write `a if c else b`."
            wrong = either(either(less(index, 1), less(axis.size, index)), is_fractional(index))
            self._translator.hazard(
                wrong, reason, certain=lambda: Mistake.INDEX.error(reason, remedy, node.span), silent=True
            )
        return index


def _conjuncts(condition: Expr) -> list[Expr]:
    return (
        [own for part in condition.args for own in _conjuncts(part)]
        if isinstance(condition, both)
        else [condition]
    )


def is_fractional(value: Expr) -> Expr:
    return less(functions.floor(value), value)
