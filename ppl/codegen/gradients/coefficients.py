"""Gives the written-out expressions of a linear Gaussian system rows of `work`, with statements that fill them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sympy import Expr, Symbol

from ppl.analysis.structure.linear import LinearStates
from ppl.codegen.coefficients import place_in
from ppl.codegen.gradients.density import Density
from ppl.codegen.gradients.expressions import array_of, symbols_of
from ppl.codegen.gradients.rolling import by_form, rolled
from ppl.codegen.gradients.statements import Assign, Statement, loops
from ppl.distributions.arrays import element


class Coefficient(NamedTuple):
    """A row of the fixed part of `work`; or if it `moves`, of each step's stretch."""

    row: int
    moves: bool
    active: bool  # whether it depends on the position


class Coefficients:
    """Those of the first step, or of the `later` ones. `once` and `each_step` collect the statements."""

    def __init__(self, density: Density, states: LinearStates, later: bool) -> None:
        self._density, self._storage, self._states, self._later = density, density.storage, states, later
        self._parts: dict[Symbol, Expr] = dict(states.held)
        self._constant: set[Symbol] = set()
        self.once: list[Statement] = []
        self.each_step: list[Statement] = []

    def moves(self, expression: Expr) -> bool:
        return self._later and any(map(self._storage.moves, symbols_of(expression)))

    def _is_active(self, expression: Expr) -> bool:
        return any(map(self._storage.varies, symbols_of(expression) - self._constant))

    def _stored(self, expressions: Iterable[Expr]) -> dict[Expr, Expr]:
        """The element of an array that holds each."""
        found = {}
        for group in by_form(dict.fromkeys(expressions)):
            (indices, value), moves = rolled(group), self.moves(group[0])
            target = self._storage.over("coefficient", indices, per_step=moves)
            (self.each_step if moves else self.once).extend(loops(indices, Assign(target, value)))
            array = array_of(target)
            if not self._is_active(value):
                self._constant.add(array)
            found |= {item: element(array, *[at + 1] * len(indices)) for at, item in enumerate(group)}
        return found

    def resolved(self, expressions: Sequence[Expr]) -> list[Expr]:
        """The expressions, with the system's named parts read from arrays."""
        named, needed = self._states.named, set().union(*map(symbols_of, expressions))
        for name in reversed(named):
            if name in needed:
                needed |= symbols_of(named[name])
        left = [name for name in named if name in needed and name not in self._parts]
        while left:
            waiting = {*left}
            ready = {
                name: named[name].xreplace(self._parts)
                for name in left
                if waiting.isdisjoint(symbols_of(named[name]))
            }
            stored = self._stored(ready.values())
            self._parts |= {name: stored[value] for name, value in ready.items()}
            left = [name for name in left if name not in ready]
        return [item.xreplace(self._parts) for item in expressions]

    def placed(self, expressions: Iterable[Expr]) -> dict[Expr, Coefficient]:
        """One that is a value or a named part is read where it lies."""
        written = list(dict.fromkeys(expressions))
        values, slots = self.resolved(written), self._density.layout.values
        parts = {value for name, value in self._parts.items() if name in self._states.named}
        stored = self._stored(item for item in values if item not in parts and place_in(slots, item) is None)

        def coefficient(value: Expr) -> Coefficient:
            if (row := place_in(slots, value)) is not None:
                return Coefficient(row, False, True)
            read = stored.get(value, value)
            place, offset = self._storage[array_of(read)], int(read.args[1]) - 1 if read.args else 0
            return Coefficient(place.first + offset, place.per_step, self._is_active(read))

        return dict(zip(written, map(coefficient, values), strict=True))
