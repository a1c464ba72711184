"""The stationary law of a finite Markov chain. A configuration is a joint value of its states and their lags."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.rewriting.routines import StationaryChances
from ppl.analysis.rewriting.stationary_group import Group
from ppl.analysis.structure.algebra import Unsuited
from ppl.analysis.structure.unrolling import At, Counters, Unroller, elements
from ppl.distributions.arrays import Axis, Index, Numbers, element, vector
from ppl.distributions.distribution import Distribution
from ppl.distributions.families import CATEGORICAL
from ppl.distributions.functions import minimum, number
from ppl.language.lags import longest_lag
from ppl.language.program import Definition, Scalar, Series

MOST_CONFIGURATIONS = 256
PRIOR = "Give the first value a prior instead, such as a Categorical."

Cell = tuple[Symbol, int, At]  # a state, a lag and an element
Configuration = tuple[float, ...]


class _Chain:
    def __init__(self, group: Group) -> None:
        self._group, self._states = group, {state.now: state for state in group.states}
        earlier = {start.state.now: start.earlier for start in group.starts}
        kept = earlier.keys() | {state.now for state in group.program.lagged}
        self.cells: list[Cell] = [
            (item.symbol, lag, at)
            for item in group.transitions
            if item.symbol in kept
            for lag in range(max(self._depth(self._states[item.symbol]) - 1, earlier.get(item.symbol, 0)) + 1)
            for at, _ in elements(item)
        ]
        self._choices: dict[tuple[Symbol, At], range] = {}
        for item in (item for item in group.transitions if item.random):
            for at, _ in elements(item):
                bounds = Scalar(item, at, None).range
                if not bounds.upper - bounds.lower < MOST_CONFIGURATIONS:
                    raise Unsuited(f"{item.label} has no small, fixed set of values")
                self._choices[item.symbol, at] = range(int(bounds.lower), int(bounds.upper) + 1)
        self._check(math.prod(map(len, self._choices.values())))

    def _depth(self, state: Series) -> int:
        """The longest lag that the transitions read."""
        readers = (item for item in self._group.transitions if state.past in item.reads)
        return max((longest_lag(item, state.past, state.depth) for item in readers), default=1)

    @staticmethod
    def _check(count: int) -> None:
        if count > MOST_CONFIGURATIONS:
            raise Unsuited(f"its states and their lags take more than {MOST_CONFIGURATIONS} values together")

    def _draws(self) -> Iterator[dict[tuple[Symbol, At], int]]:
        for values in itertools.product(*self._choices.values()):
            yield dict(zip(self._choices, values, strict=True))

    def _moves(self, source: Configuration) -> dict[Configuration, Expr]:
        """The probability of each configuration that can follow."""
        found: dict[Configuration, Expr] = {}
        for drawn in self._draws():
            unroller, chance = Unroller((), {}), S.One
            values = {
                (symbol, lag + 1, at): value
                for (symbol, lag, at), value in zip(self.cells, source, strict=True)
            }
            for (symbol, lag, at), value in values.items():
                state = self._states[symbol]
                unroller.set(
                    *((state.past, (lag, *at)) if state.depth else (state.before, at)), number(value)
                )
            for item in self._group.transitions:
                for at, counters in elements(item):
                    value = (
                        S(drawn[item.symbol, at]) if item.random else unroller.spelled(item.value, counters)
                    )
                    chance *= _chance(item, value, unroller, counters) if item.random else 1
                    unroller.set(item.symbol, at, value)
                    if (item.symbol, 0, at) in self.cells:
                        if not value.is_Number:
                            raise Unsuited(f"the values of {item.label} depend on the parameters")
                        values[item.symbol, 0, at] = float(value)
            if chance != 0:
                target = tuple(values[cell] for cell in self.cells)
                found[target] = found.get(target, S.Zero) + chance
        return found

    def recurrent(self) -> dict[Configuration, dict[Configuration, Expr]]:
        """The moves within the one class of configurations that the chain never leaves."""
        waiting = [
            tuple(float(drawn.get((symbol, at), 1)) for symbol, _, at in self.cells)
            for drawn in self._draws()
        ]
        moves: dict[Configuration, dict[Configuration, Expr]] = {}
        while waiting:
            if (source := waiting.pop()) not in moves:
                self._check(len(moves) // 2)
                moves[source] = self._moves(source)
                waiting += moves[source]
        order = sorted(moves)
        reach = np.array(
            [[target == source or target in moves[source] for target in order] for source in order]
        )
        for _ in range(len(order).bit_length()):
            reach = reach.astype(float) @ reach > 0
        if not (common := reach.all(axis=0)).any():
            raise Unsuited("its chain can be trapped in separate sets of states")
        self._check(common.sum())
        return {source: moves[source] for source, kept in zip(order, np.ravel(common), strict=True) if kept}


def _chance(item: Definition, value: Expr, unroller: Unroller, counters: Counters) -> Expr:
    law = item.distribution
    if law.family is CATEGORICAL:
        return unroller.spelled(law.arguments[0].at(value), counters)
    return sympy.exp(law.map(lambda part: unroller.spelled(part, counters)).log_density(value))


def chain_law(group: Group) -> tuple[list[Definition], list[Definition]]:
    """The derived parameters that the law needs, and the first states."""
    try:
        chain = _Chain(group)
        moves = chain.recurrent()
    except Unsuited as reason:
        raise group.refusal(str(reason), PRIOR) from None
    size, numbers = len(moves), {source: count for count, source in enumerate(moves)}
    entries = [
        (numbers[source] * size + numbers[target], chance)
        for source in moves
        for target, chance in moves[source].items()
    ]
    law = group.solved(StationaryChances(tuple(entries), size), (size,), lambda _: S.One / size)
    counter = Index("j#configuration", Axis("", size))
    chances = Distribution(CATEGORICAL, (vector(element(law.symbol, counter), counter, size),))
    lead, table = group.starts[0], np.array([*moves])
    if [*moves] == [(value + 1,) for value in range(size)] and not lead.first.indices:
        chosen = lead.drawn(chances)
    else:
        chosen = lead.drawn(
            chances, symbol=group.array("configuration"), indices=(), place=(), suffix="_configuration"
        )
        chosen = replace(chosen, hidden=True, written=None)
    definitions = [chosen]
    for start in group.starts:
        cells = [count for count, cell in enumerate(chain.cells) if cell[0] == start.state.now]
        values = Numbers(table[:, cells].reshape(size, -1, *start.state.shape))
        if chosen.symbol != start.state.now:
            value = element(values, chosen.symbol, S.One, *start.first.indices)
            definitions.append(replace(start.first, value=value, hazards=(), helpers=(), written=None))
        if start.window:
            lag, *indices = start.window.indices
            value = element(values, chosen.symbol, minimum(lag + 1, S(values.values.shape[1])), *indices)
            definitions.append(replace(start.window, value=value, first_row=0))
    return [law], definitions
