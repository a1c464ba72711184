"""The density of a hidden Markov model, with its states summed out.

The statements give each distinct move's log probability and each distinct log density of a row, in a loop over one edge
that has each. A state that no draw affects is computed once a step, as along a path. Any other is read from a table if
the edge fixes it, and else is computed again for each case; its lags are then kept in the memories of the configurations.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sympy import Expr, S, Symbol

from ppl.analysis.structure.algebra import Unsuited
from ppl.analysis.structure.finite import FiniteStates, Layer, needed
from ppl.analysis.structure.reachability import independent_of_draws, lag_of, window_shape
from ppl.analysis.structure.states import Structure
from ppl.codegen.gradients.density import Density
from ppl.codegen.gradients.expressions import symbols_of
from ppl.codegen.gradients.statements import Assign, Call, Cases, Statement, Steps, Term, When, loops
from ppl.codegen.gradients.trellis import (
    Tasks,
    Weights,
    forward_backward,
    last_steps_of,
    memory_writers,
    tasks_of,
)
from ppl.codegen.layout import Layout
from ppl.codegen.local_kernels import ReducedLayout
from ppl.distributions.arrays import Axis, Index, Numbers, element, seen, summed
from ppl.distributions.functions import less
from ppl.language.program import Definition, Series, plain_symbol
from ppl.runtime.arrays import Integers


def _table(values: Any, counters: Sequence[Expr]) -> tuple[Expr, ...]:
    """An array with its first indices, for the values by case."""
    if values.ndim == 1 and np.array_equal(values, np.arange(1, len(values) + 1)):
        return (counters[0],)
    # With a further case that differs, sympy cannot take a constant for the table, and make a complex number of log(0).
    return Numbers(np.concatenate([values, values[:1] + 1])), *counters


class _Case:
    """Writes a model's statements for one edge among `edges`, which the `counters` pick."""

    def __init__(self, model: "_HiddenMarkov", layer: Layer, edges: Integers, *counters: Expr) -> None:
        self._density, finite = model.density, model.finite
        self._computed = [item for item in model.states_of(layer) if item.symbol not in layer.table]
        # For a symbol, the array that holds it and the indices that come before its own.
        self._homes: dict[Symbol, tuple[Expr, ...]] = {
            name: (symbol,) for name, symbol in finite.held.items()
        }
        for symbol, values in layer.table.items():
            self._homes[symbol] = _table(np.moveaxis(values, -1, 0)[edges], counters)
        source = element(*_table(finite.memories[layer.sources[edges]] + 1, counters))
        for series, (_, before) in model.memories.items() if layer is finite.later else ():
            self._homes[lag_of(series)] = (before, source, *[S.One] * (not series.depth))

    def read(self, formula: Expr) -> Expr:
        if symbols_of(formula).isdisjoint(self._homes):
            return formula
        array, *indices = formula.args if isinstance(formula, element) else (formula,)
        if array in self._homes:
            return element(*self._homes[array], *map(self.read, indices))
        return formula.func(*map(self.read, formula.args))

    def has(self, symbol: Symbol) -> bool:
        return symbol in self._homes

    def _with_helpers(self, written: Definition) -> tuple[Definition, list[Statement]]:
        item = replace(replace(written, written=None, unsolved=None).map(self.read), symbol=written.symbol)
        return self._density.with_helpers(item, each_step=True, temporary=True)

    def derived(
        self, readers: Iterable[Definition], wanted: Collection[Symbol], checked: Collection[Symbol]
    ) -> list[Statement]:
        """The states that are wanted or read. Edges that share a case may differ in the faults of those not `checked`."""
        found: list[Statement] = []
        for written in needed(self._computed, readers, (), wanted):
            self._homes[written.symbol] = (self._density.storage.new("state", written.shape, temporary=True),)
            item, helpers = self._with_helpers(written)
            checks = self._density.checks(item, written) if item.symbol in checked else []
            found += helpers + loops(item.indices, *checks, Assign(self.read(item.target), item.value))
        return found

    def scored(self, written: Definition, observed: bool = False) -> list[Statement]:
        item, helpers = self._with_helpers(written)
        term = Term(item.distribution.log_density(self.read(item.target)), self._density.layout.code(written))
        body = (*self._density.checks(item, written), term)
        if not observed:
            return helpers + loops(item.indices, *body)
        present = seen(item.target)
        scored = loops(item.indices, When(present, body))
        return [When(less(0, summed(present, item.indices)), (*helpers, *scored))] if helpers else scored


class _HiddenMarkov:
    def __init__(self, layout: Layout, finite: FiniteStates, priors: bool) -> None:
        self.density, self.finite, program = (
            Density(layout, states=False, priors=priors),
            finite,
            layout.program,
        )
        self._storage, free = self.density.storage, independent_of_draws(finite.program)
        moved = {item.symbol for item in program.transitions}
        self._free: set[Symbol] = set()
        for series in program.states:
            if series.now in free & moved:
                self._storage.add_state(series)
                self._free |= {series.now, series.past}
        # Each carried state's memories at this step, and at the one before.
        self.memories = {
            series: self._memory(series) for series in finite.carried if series.now not in self._free
        }
        self._kept = {series.now for series in self.memories}
        firsts = needed(program.first_states, (), (), self._free | {*finite.held.values()})
        self.density.define(program.parameters + firsts)
        self.density.add_transitions([item for item in program.transitions if item.symbol in self._free])

    def _memory(self, series: Series) -> tuple[Symbol, Symbol]:
        shape = (int(self.finite.memories.max()) + 1, *window_shape(series))
        now = self._storage.new("memory", shape, per_step=True)
        self._storage[before := plain_symbol(f"{now}#before")] = replace(self._storage[now], lag=1)
        return now, before

    def states_of(self, layer: Layer) -> list[Definition]:
        program = self.finite.program
        states = program.first_states if layer is self.finite.first else program.transitions
        return [item for item in states if item.symbol not in self._free]

    def _counter(self, count: int) -> Index:
        return Index(f"case#{len(self._storage)}", Axis("", count))

    def _remembered(self, layer: Layer) -> list[Statement]:
        """The statements that fill each memory."""
        finite, found = self.finite, list[Statement]()
        if not self.memories:
            return found
        counter = self._counter(int(finite.memories.max()) + 1)
        counters: tuple[Expr, ...] = (counter,)
        if layer is finite.first:
            edges = np.zeros(counter.axis.size, int)
            edges[finite.memories[layer.targets]] = np.arange(len(layer.targets))
        else:
            edges, again = memory_writers(finite)
            phase, period = self._storage.new("phase", per_step=True, uniform=True), len(edges) - again
            number = f"min(step, {again + 1} + (step - {again + 1}) % {period})"
            found, counters = (
                [Call((f"work[{self._storage.first_row(phase)}] = {number}",))],
                (phase, counter),
            )
        case = _Case(self, layer, edges, *counters)
        body = case.derived((), self._kept | {lag_of(series) for series in self.memories}, ())
        for series, (memory, _) in self.memories.items():
            own = [Index(f"place{axis}#", Axis("", size)) for axis, size in enumerate(series.shape)]
            if case.has(series.now):
                body += loops(
                    own, Assign(element(memory, counter, 1, *own), case.read(element(series.now, *own)))
                )
            if series.depth > 1 and case.has(series.past):
                lag = Index("lag#", Axis("", series.depth - 1))
                older = case.read(element(series.past, lag, *own))
                body += loops([lag, *own], Assign(element(memory, counter, lag + 1, *own), older))
        return [*found, Cases(counter, None, tuple(body))]

    def _weighed(
        self, layer: Layer, tasks: Tasks, per_step: bool, of_row: bool
    ) -> tuple[int, list[Statement]]:
        """Where the tasks' results begin, and their statements."""
        if not tasks:
            return 0, []
        counter, program = self._counter(len(tasks)), self.finite.program
        results = self._storage.new("log_density", (len(tasks),), per_step=per_step)
        case = _Case(self, layer, tasks.edges, counter)
        if of_row:
            scored = program.observations if layer is self.finite.later or program.observes_first else ()
            # A row also finds the faults of the states that nothing reads.
            checked = self._kept | {item.symbol for item in layer.for_row}
            body = case.derived(scored, checked, checked)
        else:
            scored = tuple(item for item in layer.for_move if item.random)
            body = case.derived(scored, (), {item.symbol for item in layer.for_move})
        body += [statement for item in scored for statement in case.scored(item, observed=of_row)]
        return self._storage[results].first, [Cases(counter, element(results, counter), tuple(body))]

    def _reads_lags(self, layer: Layer) -> bool:
        """Whether a move reads anything that lies in a step's stretch, even if its value is the same at all steps."""
        stored = {symbol for series in self.memories for symbol in (series.now, lag_of(series))}
        stored |= self._free | {
            series.before for series in self.finite.program.states if series.now in self._free
        }
        return any(not item.reads.isdisjoint(stored - layer.table.keys()) for item in layer.for_move)

    def add_layer(self, layer: Layer) -> Weights:
        finite, density, later = self.finite, self.density, layer is self.finite.later
        last_steps = last_steps_of(layer) if later else np.zeros(len(layer.targets), int)
        # Only the memories on an edge's own way are sure to have been written.
        memories = [finite.memories[layer.sources], finite.memories[layer.targets]]
        reads_lags = self._reads_lags(layer)
        varying, moves = layer.varying | reads_lags | (not later), [layer.moves, *memories * reads_lags]
        tasks = (
            tasks_of([layer.rows, *memories], last_steps),
            tasks_of(moves, last_steps, varying),
            tasks_of(moves, last_steps, ~varying),
        )
        body = self._remembered(layer)
        rows, moving, constant = (
            self._weighed(layer, tasks[0], later, of_row=True),
            self._weighed(layer, tasks[1], later, of_row=False),
            self._weighed(layer, tasks[2], False, of_row=False),
        )
        body += rows[1] + moving[1]
        density.statements += constant[1] + ([Steps(1, tuple(body))] if later else body)
        return Weights(layer, last_steps, *tasks, (rows[0], moving[0], constant[0]))


def summed_over_states(layout: Layout, structure: Structure, priors: bool) -> Density:
    if not (finite := structure.finite):
        raise Unsuited("its states do not take finitely many values")
    model = _HiddenMarkov(
        ReducedLayout(layout, structure.local) if structure.local else layout, finite, priors
    )
    first, later = model.add_layer(finite.first), model.add_layer(finite.later)
    model.density.statements.append(
        forward_backward(model.density.storage, first, later, finite.configurations)
    )
    return model.density
