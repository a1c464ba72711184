"""Recognises a hidden Markov model: one whose states take few enough joint values to be summed over.

The forward algorithm (Rabiner 1989) then gives the exact likelihood, as a sum over the edges that `reachability` finds.
A state whose value each edge fixes is read from a table. Any other is computed in each lane. If it is read at a lag, it
is carried in a memory, which the configurations that agree on such states share.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from sympy import Symbol

from ppl.analysis.structure.partial import digest, fingerprint, is_unknown, is_varying
from ppl.analysis.structure.reachability import (
    MOVE,
    SOURCE,
    Edges,
    Search,
    as_rows,
    lag_of,
    numbered,
    window_shape,
)
from ppl.distributions.arrays import element
from ppl.language.program import Definition, Program, Series, plain_symbol


@dataclass(frozen=True, eq=False)
class Layer:
    """The edges of the first step, or those of any later one, and the statements that each kernel computes there."""

    table: dict[Symbol, Any]  # the states and lags that the edges fix, with the edges on the last axis
    sources: Any
    targets: Any
    moves: Any  # edges with the same number here have the same probability
    rows: Any  # and these give the row the same density
    varying: Any  # whether each edge's probability reads the data or the time
    for_memory: tuple[Definition, ...]
    for_move: tuple[Definition, ...]
    for_row: tuple[Definition, ...]


@dataclass(frozen=True, eq=False)
class FiniteStates:
    first: Layer
    later: Layer
    carried: tuple[Series, ...]
    memories: Any  # the number of each configuration's memory
    held: dict[Symbol, Symbol]  # a symbol for each first state that is proposed with the parameters
    program: Program  # in which each of those first states is a copy of its symbol

    @property
    def configurations(self) -> int:
        return len(self.memories)

    @cached_property
    def lasting(self) -> Any:
        """Which of the later edges can be taken at any late step. The others only lead away from the first states."""
        found, count = np.ones(len(self.later.targets), bool), 0
        while count != (count := found.sum()):
            found = np.isin(self.later.sources, self.later.targets[found])
        return found

    @property
    def edges(self) -> int:
        return int(self.lasting.sum())

    @cached_property
    def values(self) -> int:
        """How many joint values of the states a row or a later step tells apart."""
        return len({*zip(self.later.targets[self.lasting], self.later.rows[self.lasting], strict=True)})


def needed(
    computed: Sequence[Definition],
    readers: Iterable[Definition],
    given: Collection[Symbol],
    also: Iterable[Symbol] = (),
) -> tuple[Definition, ...]:
    """Those of the computed statements that these read, directly or through others that are not `given`."""
    read, found = set(also).union(*(item.reads for item in readers)), []
    for item in reversed(computed):
        # Statements that share a routine's result name the same helper, which the first of them computes.
        helpers = {helper.symbol for helper in item.helpers if helper.routine}
        if not read.isdisjoint({item.symbol, *helpers}) and item.symbol not in given:
            read |= item.reads | helpers
            found.append(item)
    return tuple(reversed(found))


def _layer(
    search: Search,
    edges: Edges,
    states: tuple[Definition, ...],
    observations: tuple[Definition, ...],
    carried: Sequence[Series],
) -> Layer:
    values, count, evaluator = edges.values, len(edges.targets), search.evaluator
    # At the first step, a statement defines the window.
    in_memory = {lag_of(series) for series in carried} - {item.symbol for item in states}
    table = {
        symbol: np.broadcast_to(array, (*array.shape[:-1], count))
        for symbol, array in values.items()
        if symbol not in (SOURCE, MOVE, *in_memory) and not is_unknown(array).any()
    }
    computed, kept = [item for item in states if item.symbol not in table], {series.now for series in carried}
    random = [item for item in states if item.random]
    for_move = needed(computed, random, kept)
    # The row's kernel also finds the faults of the states that nothing reads.
    for_row = needed(computed, observations, kept, (item.symbol for item in computed if item not in for_move))
    move = fingerprint(values[MOVE], *(digest(values[item.symbol]) for item in for_move))
    row = fingerprint(*(digest(values[item.symbol]) for item in for_row))
    for item in observations:
        own = evaluator.with_helpers(item, values)
        density = evaluator.over(item.distribution.log_density(item.target), own, item.indices)
        row = fingerprint(row, digest(density), *map(digest, evaluator.hazards(item, own)))
    return Layer(
        table,
        values[SOURCE].astype(np.int64),
        edges.targets,
        numbered(as_rows([move], count), {}),
        numbered(as_rows([row], count), {}),
        np.broadcast_to(is_varying(move), count),
        needed(computed, (), (), kept | {lag_of(series) for series in carried}),
        tuple(item for item in states if item.random or item in for_move),
        for_row,
    )


def finite_states(program: Program, held: Collection[Definition]) -> FiniteStates:
    """The edges, given the `held` first states. Raises Unsuited if they are not finite, or are too many."""
    names = {item: plain_symbol(f"{item.symbol}#first") for item in program.first_states if item in held}
    firsts = (
        replace(item, value=element(names[item], *item.indices), hazards=(), helpers=())
        if item in names
        else item
        for item in program.first_states
    )
    search = Search(program := replace(program, first_states=tuple(firsts)))
    sizes = [math.prod(window_shape(series)) for series in search.tracked]
    windows = dict(zip(search.tracked, np.split(search.configurations.T, np.cumsum(sizes)), strict=False))
    carried = tuple(
        series for series in program.lagged if series not in windows or is_unknown(windows[series]).any()
    )
    contents = as_rows(
        [windows[series] for series in carried if series in windows], len(search.configurations)
    )
    first_row = program.observations if program.observes_first else ()
    return FiniteStates(
        _layer(search, search.first, program.first_states, first_row, carried),
        _layer(search, search.later, program.transitions, program.observations, carried),
        carried,
        numbered(contents, {}),
        {name: item.symbol for item, name in names.items()},
        program,
    )
