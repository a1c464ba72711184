"""Where each of a program's quantities lives in the arrays, and what each fault code means."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from sympy import Symbol

from ppl.codegen.homes import Home, Homes
from ppl.codegen.routines import WORK, code_for
from ppl.language.differential import is_differential
from ppl.language.program import AFTER_ROW, CLOCK_TIME, STEP_LENGTH, TIME, Definition, Hazard, Program
from ppl.runtime.codes import FAILED_SOLVE


@dataclass(frozen=True)
class Fault:
    definition: Definition
    hazard: Hazard | None  # None for arithmetic that left the range of floats


class Slots(dict[Symbol, int]):
    """The first slot of each symbol. An array's elements follow it, with the last index fastest."""

    def __init__(self, items: Iterable[tuple[Symbol, tuple[int, ...]]] = (), first: int = 0) -> None:
        self.shapes: dict[Symbol, tuple[int, ...]] = {}
        self.end = first
        for symbol, shape in items:
            self.add(symbol, shape)

    def add(self, symbol: Symbol, shape: tuple[int, ...] = ()) -> None:
        if symbol not in self:
            self[symbol], self.shapes[symbol] = self.end, shape
            self.end += math.prod(shape)

    def span(self, symbol: Symbol) -> slice:
        return slice(self[symbol], self[symbol] + math.prod(self.shapes[symbol]))

    def homes(self, template: str, turn: str | None = None) -> Homes:
        return {symbol: Home(template, first, self.shapes[symbol], turn) for symbol, first in self.items()}


def slots_for(definitions: Iterable[Definition], first: int = 0) -> Slots:
    return Slots(((item.symbol, item.shape) for item in definitions), first)


def table_columns(program: Program) -> Slots:
    """The columns of the data table. The first holds the number of the row that a step is at, or is leading up to."""
    timing = [TIME, *(symbol for symbol in (CLOCK_TIME, STEP_LENGTH, AFTER_ROW) if symbol in program.read)]
    lags = [(series.before, series.shape) for series in program.columns if series.before in program.read]
    lags += [(series.past, (series.depth, *series.shape)) for series in program.columns if series.depth]
    further = [
        (symbol, series.shape)
        for series in program.columns
        for symbol in (series.side, series.slope)
        if symbol in program.read
    ]
    values = [(series.now, series.shape) for series in program.columns]
    return Slots([*((symbol, ()) for symbol in timing), *values, *lags, *further])


class Layout:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.columns = table_columns(program)
        self.states = Slots((series.now, series.shape) for series in program.states)
        self.kept_states = Slots((item.symbol, item.shape) for item in program.kept_transitions)
        self.windows = Slots((state.past, (state.depth, *state.shape)) for state in program.windowed)
        self.values = slots_for(program.priors + program.derived)
        self.helpers = slots_for(helper for item in program.definitions for helper in item.helpers)
        # A chain's scratch holds the helpers, and the arrays that a pass along one path computes.
        self.scratch = slots_for(
            item
            for definition in program.definitions
            for item in (*definition.helpers, definition)
            if item.indices
            and item not in program.observations
            and (item.symbol in self.states or item not in program.priors)
        )
        for state in program.lagged:
            if state.shape and not state.depth:
                self.scratch.add(state.before, state.shape)
        shapes = {
            symbol: shape
            for slots in (self.columns, self.states, self.windows, self.values)
            for symbol, shape in slots.shapes.items()
        }
        shapes |= {state.before: state.shape for state in program.states}
        routines = (helper.routine for item in program.definitions for helper in item.helpers)
        self.routines = {item: own for item in routines if item and (own := code_for(item, shapes))}
        if self.routines:
            self.scratch.add(WORK, (max(code.work_size for code in self.routines.values()),))
        self.faults: dict[int, Fault] = {}
        self._codes: dict[tuple[Definition, Hazard | None], int] = {}
        for definition in dict.fromkeys(program.definitions + program.unsolved.definitions):
            for hazard in (None, *definition.hazards):
                code = 2 * len(self.faults) + (hazard is None)
                code += FAILED_SOLVE * (hazard is None and is_differential(definition))
                self.faults[code] = Fault(definition, hazard)
                self._codes[definition, hazard] = code

    def code(self, definition: Definition, hazard: Hazard | None = None) -> int:
        return self._codes[definition, hazard]

    def data_homes(self, step: str) -> Homes:
        return self.columns.homes(f"context.table[{step}, {{}}]")

    def state_homes(self) -> Homes:
        """Where particle i finds its current and previous states."""
        before = self.states.homes("swarm.before[{}, i]")
        return self.states.homes("swarm.after[{}, i]") | {
            item.before: before[item.now] for item in self.program.states
        }

    def parameter_homes(self, template: str) -> Homes:
        homes = self.values.homes(template)
        return {item.symbol: homes[item.symbol] for item in self.program.parameters}

    def window_homes(self, step: str) -> Homes:
        """Where the windows are found, in code that follows one path."""
        homes = self.scratch.homes("context.scratch[{}]", step)
        return {symbol: homes[symbol] for symbol in self.windows}

    def helper_homes(self) -> Homes:
        """Where the helper arrays are found, in code that takes one particle at a time."""
        homes = self.scratch.homes("context.scratch[{}]")
        return {symbol: homes[symbol] for symbol in self.helpers}
