"""The values that a variable is given before its transition, or its data, begin: x[1], x[0], x[-1] and so on."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from sympy import Expr, Integer, S

from ppl.distributions.arrays import Index, Numbers, Shape, sizes
from ppl.distributions.distribution import Distribution
from ppl.distributions.evaluation import evaluate, grid
from ppl.distributions.functions import choose, less_equal
from ppl.language.catalogue import Mistake
from ppl.language.declarations import COLUMNS, Declaration, Declarations, Role
from ppl.language.expressions import Translator
from ppl.language.program import STATIONARY
from ppl.language.scope import LONGEST_LAG
from ppl.language.syntax import Node
from ppl.language.tensors import Tensor
from ppl.language.variables import Piece, assembled


def times_of(declaration: Declaration, translator: Translator) -> tuple[int, ...]:
    """The times of a first value, in the order of its loop."""
    assert declaration.time
    counters: list[Index] = translator.bind([declaration.time_loop] if declaration.time_loop else [])
    value = translator.scalar(declaration.time, "the time of a first value")
    known = value.free_symbols <= {*counters}
    times = np.broadcast_to(
        evaluate(value, grid(counters)) if known else np.nan, [index.axis.size for index in counters] or 1
    )
    name, steps = declaration.name, np.diff(times)
    if not (
        (times == np.floor(times)).all()
        and ((steps == 1).all() or (steps == -1).all())
        and times.min() >= -LONGEST_LAG
    ):
        remedy = (
            f"Give whole times, singly or in a loop: {name}[0], {name}[-1], or {name}[1-k] ... for k in lag."
        )
        raise Mistake.INDEX.error(
            f"{name} cannot be defined as {declaration.label}", remedy, declaration.time.span
        )
    if times.max() > 1:
        remedy = (
            f"A model starts at [0] or [1], the first row. Give the values that lags need before that: {name}[0], "
            f"{name}[-1], and so on."
        )
        raise Mistake.INDEX.error(
            f"{name} cannot be given a value at [{times.max():.0f}]", remedy, declaration.target
        )
    return tuple(map(int, times))


def by_time(pieces: Sequence[Piece]) -> dict[int, list[Piece]]:
    """The pieces that give a value at each time, the earliest time first."""
    found: dict[int, list[Piece]] = {}
    for piece in pieces:
        for time in piece.times:
            found.setdefault(time, []).append(piece)
    return dict(sorted(found.items()))


def value_at(given: dict[int, list[tuple[Piece, Expr]]], shape: Shape, time: Expr) -> Tensor:
    """The variable at a time, from the pieces' arrays at each. The nearest value stands in for a missing one."""
    value = None
    for parts, run in itertools.groupby(given.items(), key=lambda item: item[1]):
        own = assembled(parts, shape, lambda piece: piece.counter_at(time)).value
        value = own if value is None else choose(less_equal(Integer(next(run)[0]), time), own, value)
    return Tensor(value, shape)


def time_of(piece: Piece, loops: list[Index]) -> Expr:
    step = piece.times[1] - piece.times[0] if len(piece.times) > 1 else 1
    return S(piece.times[0]) + (step * (loops[0] - 1) if piece.declaration.time_loop else 0)


class Translated(Protocol):
    """The rest of the model."""

    declarations: Declarations

    def pieces(self, name: str, first: bool = False) -> list[Piece]: ...
    def shape(self, name: str, lagged: bool = False) -> Shape: ...
    def needed(self, declaration: Declaration) -> Any: ...


class FirstValues:
    def __init__(self, model: Translated) -> None:
        self._model = model

    def starts_apart(self, name: str) -> bool:
        """Whether its latest first value is cut into other pieces than its transition is, or is part of a loop."""
        latest, places = (
            [*by_time(self._model.pieces(name, True)).values()][-1],
            {item.place for item in self._model.pieces(name)},
        )
        if all(item.declaration.stationary for item in latest):
            return False
        return any(item.declaration.time_loop or item.place not in places for item in latest)

    def symbol_of(self, piece: Piece) -> Expr:
        """The state's own symbol, if this piece is simply its first value."""
        name = piece.declaration.name
        is_own = piece.times == (max(by_time(self._model.pieces(name, True))),) and not self.starts_apart(
            name
        )
        return piece.symbol("t" if is_own else piece.declaration.index)

    def given_times(self, name: str) -> dict[int, list[Piece]]:
        return by_time(self._model.pieces(name, True)) if name in self._model.declarations.first else {}

    def gives(self, name: str, time: int, indices: Sequence[str]) -> bool:
        """Whether the elements at these indices, as they are written, surely have a value at a time that is given."""
        pieces, shape = self.given_times(name)[time], self._model.shape(name, lagged=True)
        count = sum(math.prod(shape[axis].size for axis in piece.own(shape)) for piece in pieces)
        written = dict(enumerate(indices))
        return count >= math.prod(sizes(shape)) or any(
            all(fixed is None or written.get(axis) == str(fixed) for axis, fixed in enumerate(piece.place))
            for piece in pieces
        )

    def first_value(self, name: str, time: Expr) -> Tensor:
        """The variable at one of its `given_times`."""
        times, shape = self.given_times(name), self._model.shape(name, lagged=True)
        column = self._model.declarations.role(name) in COLUMNS
        arrays = {
            piece: self._numbers(piece, shape) if column else self.symbol_of(piece)
            for piece in self._model.pieces(name, True)
        }
        given = {at: [(piece, arrays[piece]) for piece in pieces] for at, pieces in times.items()}
        if not (column or self.starts_apart(name)):
            given[max(times)] = [(piece, piece.symbol("t")) for piece in self._model.pieces(name)]
        return value_at(given, shape, time)

    def _numbers(self, piece: Piece, shape: Shape) -> Expr:
        """A column's values before the first row."""
        values = np.asarray(self._model.needed(piece.declaration))
        whole = [len(piece.times)] * bool(piece.declaration.time_loop) + [
            shape[axis].size for axis in piece.own(shape)
        ]
        if values.ndim < len(whole):
            values = np.broadcast_to(values.reshape(values.shape + (1,) * (len(whole) - values.ndim)), whole)
        return Numbers(values) if values.ndim else Tensor.constant(values).value

    def stationary(self, piece: Piece, node: Node) -> Distribution:
        """A stand-in. `analysis.rewriting.stationary` works out the law."""
        declaration, name = piece.declaration, piece.declaration.name
        if len(node.parts) > 1 or len(node.parts[0].parts) > 1:
            remedy = "Write Stationary() alone: the transition decides the law."
            raise Mistake.ARGUMENTS.error("Stationary takes no arguments and no bounds", remedy, node.span)
        if declaration.role is not Role.FIRST:
            remedy = (
                f"It is for the first value of a state: {name}[0] ~ Stationary(), beside {name}[t] ~ ...."
            )
            raise Mistake.NOT_STATIONARY.error(f"{declaration.label} is not a first value", remedy, node.span)
        firsts = self._model.pieces(name, True)
        if declaration.time_loop or len(by_time(firsts)) > 1:
            remedy = f"Stationary() covers the earlier lags too. Write it only for {name}[0] or {name}[1]."
            raise Mistake.NOT_STATIONARY.error(f"{name} is given values at several times", remedy, node.span)
        if self.starts_apart(name):
            remedy = f"Cut the first value of {name} into the same parts as its transition."
            raise Mistake.NOT_STATIONARY.error(
                f"only a part of {name}'s transition is Stationary()", remedy, node.span
            )
        return Distribution(STATIONARY, ())
