"""A checked model: what the language gives to the rest of the compiler."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import sympy
from sympy import Expr, Symbol

from ppl.distributions.distribution import Distribution
from ppl.language.catalogue import Source, Span

TIME = Symbol("t", nonnegative=True)


@dataclass(frozen=True)
class Hazard:
    """A way for a statement to have no value. It is kept as written, since algebra can hide it."""

    condition: Expr
    reason: str
    # A pole, such as log(0), is a fault only if the statement then comes out as NaN.
    pole: bool = False


@dataclass(frozen=True, eq=False)
class Definition:
    """One statement. A state's first value and its transition define the same symbol, `x[t]`."""

    name: str
    label: str  # as its left side is written: gamma, x[1], x[t]
    symbol: Symbol
    value: Distribution | Expr
    hazards: tuple[Hazard, ...]
    span: Span

    @property
    def random(self) -> bool:
        return isinstance(self.value, Distribution)

    @property
    def distribution(self) -> Distribution:
        assert isinstance(self.value, Distribution)
        return self.value

    @cached_property
    def reads(self) -> frozenset[Symbol]:
        own = self.value.expressions if isinstance(self.value, Distribution) else (self.value,)
        return frozenset(symbols_in([*own, *(hazard.condition for hazard in self.hazards)]))

    def map(self, change: Callable[[Expr], Expr]) -> "Definition":
        value = self.value.map(change) if isinstance(self.value, Distribution) else change(self.value)
        hazards = (replace(hazard, condition=change(hazard.condition)) for hazard in self.hazards)
        possible = tuple(hazard for hazard in hazards if hazard.condition != 0)
        return replace(self, symbol=change(self.symbol), value=value, hazards=possible)


@dataclass(frozen=True)
class Series:
    """A state or a column of data."""

    name: str
    now: Symbol
    before: Symbol


@dataclass(frozen=True)
class Program:
    """In each tuple of definitions, one comes after all those that it reads."""

    source: Source
    constants: Mapping[str, float]
    parameters: tuple[Definition, ...]  # and the quantities derived from them
    first_states: tuple[Definition, ...]
    transitions: tuple[Definition, ...]
    observations: tuple[Definition, ...]
    states: tuple[Series, ...]
    columns: tuple[Series, ...]  # the observations, then the inputs
    presample: Mapping[str, float]  # columns' values at [0]
    first_index: int  # 0 or 1

    @property
    def unknowns(self) -> tuple[Definition, ...]:
        return tuple(definition for definition in self.parameters + self.first_states if definition.random)

    @property
    def values(self) -> tuple[Definition, ...]:
        """What one draw records apart from the path."""
        return self.unknowns + tuple(definition for definition in self.parameters if not definition.random)

    @property
    def inputs(self) -> tuple[Series, ...]:
        return self.columns[len(self.observations) :]

    @property
    def lagged(self) -> tuple[Series, ...]:
        """The states that something reads at t-1."""
        read = set().union(*(definition.reads for definition in self.transitions + self.observations))
        return tuple(state for state in self.states if state.before in read)

    def parents(self, unknown: Definition) -> tuple[Definition, ...]:
        """The unknowns that its prior depends on, directly or through deterministic quantities."""
        needed = unknown.reads
        for definition in reversed(self.parameters + self.first_states):
            if definition.symbol in needed and not definition.random:
                needed |= definition.reads
        return tuple(other for other in self.unknowns if other.symbol in needed)

    def at_first_step(self, expression: Expr) -> Expr:
        """For display: with x[t] written as x[0] or x[1]."""
        return expression.xreplace(
            {
                series.now: Symbol(f"{series.name}[{self.first_index}]", **series.now.assumptions0)
                for series in self.states + self.columns
            }
        )


def symbols_in(expressions: Iterable[Expr]) -> set[Symbol]:
    return set().union(*(expression.free_symbols for expression in expressions))


def plain_symbol(name: str) -> Symbol:
    return sympy.Symbol(name, real=True)
