"""Finds the configurations that finite states can reach, and the edges between them, by a breadth-first search.

A configuration is a joint value of all that later steps read at a lag. An edge is a configuration with a value of this
step's random states. A lag that also depends on parameters or data counts by its fingerprint.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sympy import Symbol

from ppl.analysis.structure.algebra import Unsuited
from ppl.analysis.structure.partial import PartialEvaluator, Values, aged, digest, fingerprint
from ppl.distributions.functions import TRUE, less_equal
from ppl.language.program import TIME, Definition, Program, Series, plain_symbol, scalars

# With this many edges, a lane's step takes about 0.1 ms, and the tables some tens of MB.
MOST_EDGES = 2**16
# A counter with no cap reaches a new configuration at every step. It is given up after this many.
MOST_STEPS = 256
# These are kept with each edge's states: its source, and the fingerprint of its probability.
SOURCE, MOVE = plain_symbol("source#edge"), plain_symbol("move#edge")


@dataclass(frozen=True)
class Edges:
    values: Values  # of the states and their lags, with the edges on the last axis
    targets: Any


def lag_of(series: Series) -> Symbol:
    return series.past if series.depth else series.before


def window_shape(series: Series) -> tuple[int, ...]:
    return (max(series.depth, 1), *series.shape)


def independent_of_draws(program: Program) -> set[Symbol]:
    """The states whose whole path follows from the parameters and the data."""
    definitions = program.first_states + program.transitions
    affected, count = {item.symbol for item in definitions if item.random}, 0
    while count < (count := len(affected)):
        affected |= {lag_of(series) for series in program.states if series.now in affected}
        affected |= {series.now for series in program.states if lag_of(series) in affected}
        affected |= {item.symbol for item in definitions if not affected.isdisjoint(item.reads)}
    return {series.now for series in program.states} - affected


def numbered(rows: Any, numbers: dict[bytes, int]) -> Any:
    """A number for each distinct row, in the order in which they are first met."""
    return np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows], np.int64)


def as_rows(arrays: Sequence[Any], count: int) -> Any:
    """The arrays' elements side by side, with a row for each edge."""
    flat = (np.broadcast_to(array, (*array.shape[:-1], count)).reshape(-1, count) for array in arrays)
    return np.ascontiguousarray(np.concatenate([np.empty((0, count)), *flat]).T)


def _taken(values: Values, chosen: Any) -> Values:
    taken = {symbol: array[..., chosen] for symbol, array in values.items() if array.shape[-1] > 1}
    return values | taken | {SOURCE: values[SOURCE][chosen]}


def has_finite_range(definition: Definition) -> bool:
    ranges = (item.range for item in scalars([definition]))
    return all(item.whole and math.isfinite(item.upper - item.lower) for item in ranges)


def _choices(definition: Definition) -> list[range]:
    if not has_finite_range(definition):
        raise Unsuited(f"{definition.label} has no fixed, finite set of values")
    return [range(int(item.range.lower), int(item.range.upper) + 1) for item in scalars([definition])]


def _started(item: Definition) -> Definition:
    """The statement as it is from its first row on. Nothing reads its value before then."""
    if not item.first_row:
        return item
    return item.map(lambda formula: formula.xreplace({less_equal(item.first_row, TIME): TRUE}))


class Search:
    def __init__(self, program: Program) -> None:
        drawn = (item for item in program.transitions + program.first_states if item.random)
        self._choices = {item: _choices(item) for item in drawn}
        self._densities = {item: item.distribution.log_density(item.target) for item in self._choices}
        self.evaluator = PartialEvaluator(program.parameters)
        free = independent_of_draws(program)
        # To the search, a recursion that no draw affects is like a column of the data.
        self.free = {series.now for series in program.lagged if series.now in free}
        self.tracked = [series for series in program.lagged if series.now not in free]
        self._numbers: dict[bytes, int] = {}
        self._found: list[Any] = []
        self._edges = 0
        self.first = self._step(program.first_states, {SOURCE: np.zeros(1)})
        self._edges, self._done = 0, 0
        transitions = [_started(item) for item in program.transitions if item.symbol not in self.free]
        layers: list[Edges] = []
        while self._done < len(self._numbers):
            if len(layers) == MOST_STEPS:
                raise Unsuited(f"its states still reach new values after {MOST_STEPS} steps")
            layers.append(self._step(transitions, self._frontier()))
        self.later = _joined(layers)
        self.configurations = np.concatenate(self._found)  # with the tracked windows side by side

    def _frontier(self) -> Values:
        """The lags of the configurations that the last step reached for the first time."""
        columns, values = self._found[-1].T, {SOURCE: np.arange(float(self._done), len(self._numbers))}
        self._done = len(self._numbers)
        for series in self.tracked:
            own, columns = np.split(columns, [math.prod(window_shape(series))])
            window = own.reshape(*window_shape(series), -1)
            values[lag_of(series)] = window if series.depth else window[0]
        return values

    def _step(self, definitions: Sequence[Definition], values: Values) -> Edges:
        values[MOVE] = np.zeros(1)
        for item in definitions:
            if item.random:
                values = self._drawn(item, values)
            else:
                values[item.symbol] = self.evaluator.define(item, values)
        count, known = len(values[SOURCE]), len(self._numbers)
        self._edges += count
        self._require_room(0, MOST_EDGES)
        rows = as_rows([part for series in self.tracked for part in _shifted(series, values)], count)
        targets = numbered(rows := aged(rows), self._numbers)
        numbers, places = np.unique(targets, return_index=True)
        self._found.append(rows[places[numbers >= known]])
        return Edges(values, targets)

    def _require_room(self, count: int, most: int) -> None:
        if self._edges + count > most:
            raise Unsuited(f"its states and their lags take more than {MOST_EDGES:,} values together")

    def _drawn(self, item: Definition, values: Values) -> Values:
        """Each edge so far with each value of the statement, but for those whose probability is always zero."""
        evaluator, helpers = self.evaluator, {helper.symbol for helper in item.helpers}
        values = evaluator.with_helpers(item, values) | {item.symbol: np.zeros((*item.shape, 1))}
        places = itertools.product(*map(range, item.shape))
        for at, choices in zip(places, self._choices[item], strict=True):
            count, width = len(values[SOURCE]), choices.stop - choices.start
            self._require_room(count * width, 4 * MOST_EDGES)
            values = _taken(values, np.arange(count).repeat(width))
            values[item.symbol] = np.broadcast_to(values[item.symbol], (*item.shape, count * width)).copy()
            values[item.symbol][at] = np.tile(choices, count)
            density = evaluator.at(self._densities[item], values, item.indices, at)
            values[MOVE] = fingerprint(values[MOVE], density)
            possible = np.broadcast_to(density != -np.inf, count * width).reshape(count, width).copy()
            # A law with no possible value has a fault, which one edge must be left to report.
            possible[:, 0] |= ~possible.any(axis=1)
            values = _taken(values, np.flatnonzero(possible))
        values[MOVE] = fingerprint(values[MOVE], *map(digest, evaluator.hazards(item, values)))
        return {symbol: array for symbol, array in values.items() if symbol not in helpers}


def _shifted(series: Series, values: Values) -> list[Any]:
    """The window that the next step reads: this step's value, and then the older ones."""
    now = values.get(series.now, np.full((*series.shape, 1), np.nan))
    older = values.get(series.past, np.full((*window_shape(series), 1), np.nan))
    return [now, older[:-1]]


def _joined(layers: list[Edges]) -> Edges:
    def whole(symbol: Symbol) -> Any:
        parts = ((layer.values[symbol], len(layer.targets)) for layer in layers)
        return np.concatenate(
            [np.broadcast_to(part, (*part.shape[:-1], count)) for part, count in parts], axis=-1
        )

    targets = np.concatenate([layer.targets for layer in layers])
    return Edges({symbol: whole(symbol) for symbol in layers[0].values}, targets)
