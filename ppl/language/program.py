"""A checked model: what the language gives to the rest of the compiler."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import sympy
from sympy import Expr, Symbol

from ppl.distributions.arrays import Index, Shape, element, sizes
from ppl.distributions.distribution import Distribution, Range
from ppl.distributions.families import FLAT, NORMAL
from ppl.language.catalogue import Source, Span

# The step's number, which is `t` unless the model has a time column.
TIME = Symbol("t", nonnegative=True)
CLOCK_TIME, STEP_LENGTH = Symbol("t#clock", real=True), Symbol("dt#clock", positive=True)
# 1 if the step before was a row of the data, which resets the accumulators.
AFTER_ROW = Symbol("after_row#clock", nonnegative=True)

# Stands for the law of a first state until `analysis.rewriting.stationary` has worked it out.
STATIONARY = replace(FLAT, name="Stationary")
# The suffix of the standard Normal that moves a solved state where its observation is missing.
INNOVATION = "_innovation"

# Where a piece lies in its variable: a fixed index on some axes, and None on those that it runs over.
Place = tuple[int | None, ...]


@dataclass(frozen=True)
class Hazard:
    """A way for a statement to have no value. It is kept as written, since algebra can hide it."""

    condition: Expr
    reason: str
    # A pole, such as log(0), is a fault only if the statement then comes out as NaN.
    pole: bool = False
    # It is no mistake, but such parameters have no posterior density.
    rejects: bool = False
    silent: bool = False  # the arithmetic would go on to give a number, as with an index out of range


class computed(sympy.Function):
    """Stands for the result of a routine. Its arguments show the analyses what that reads."""

    is_real = True
    description = "a stationary law"


class Routine:
    """A numerical method that computes a whole array, where no formula gives an element.

    This base class computes nothing. It marks an array that an earlier statement's routine has filled.
    """

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return ()

    def map(self, change: Callable[[Expr], Expr]) -> "Routine":
        return self


@dataclass(frozen=True, eq=False)
class Definition:
    """One statement. A state's first value and its transition define the same symbol, `x[t]`.

    For an array, `value` is that of the element at `indices`. It may read the elements before that one.
    """

    name: str  # of its variable
    label: str  # as its left side is written: gamma, x[1], x[t]
    symbol: Symbol
    value: Distribution | Expr
    hazards: tuple[Hazard, ...]
    span: Span
    indices: tuple[Index, ...] = ()
    place: Place = ()
    helpers: tuple["Definition", ...] = ()  # arrays that are computed just before it, and not kept
    written: "Definition | None" = None  # the statement about a whole vector that it is a part of
    hidden: bool = False  # from the results
    suffix: str = ""  # follows its variable's name in the labels of hidden unknowns
    # Of the free part of an array that is partly fixed: the subscripts that each first index stands for.
    positions: tuple[tuple[int, ...], ...] = ()
    # The time index of a first value that has a symbol of its own. It may hold the first of `indices`.
    time: Expr | None = None
    first_row: int = 0  # before this row it lacks a lag, so it holds a stand-in that nothing reads
    routine: "Routine | None" = None  # computes the whole array; `value` then only shows what it reads
    # For a stationary Gaussian first state: the array of the joint law, and this element's place in it.
    stationary: tuple[Symbol, Expr] | None = None
    unsolved: "Definition | None" = (
        None  # as it was, before an observation with no noise was solved for a state
    )

    @property
    def random(self) -> bool:
        return isinstance(self.value, Distribution)

    @property
    def distribution(self) -> Distribution:
        assert isinstance(self.value, Distribution)
        return self.value

    @property
    def target(self) -> Expr:
        return element(self.symbol, *self.indices)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(index.axis.size for index in self.indices)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def formulas(self) -> tuple[Expr, ...]:
        own = self.value.expressions if isinstance(self.value, Distribution) else (self.value,)
        return (*own, *(hazard.condition for hazard in self.hazards))

    @cached_property
    def reads(self) -> frozenset[Symbol]:
        read = symbols_in(self.formulas).union(*(helper.reads for helper in self.helpers))
        return frozenset(read - {*self.indices} - {helper.symbol for helper in self.helpers})

    def map(self, change: Callable[[Expr], Expr]) -> "Definition":
        value = self.value.map(change) if isinstance(self.value, Distribution) else change(self.value)
        hazards = (replace(hazard, condition=change(hazard.condition)) for hazard in self.hazards)
        return replace(
            self,
            symbol=change(self.symbol),
            value=value,
            hazards=tuple(hazard for hazard in hazards if hazard.condition != 0),
            helpers=tuple(helper.map(change) for helper in self.helpers),
            written=self.written and self.written.map(change),
            routine=self.routine and self.routine.map(change),
            unsolved=self.unsolved and self.unsolved.map(change),
        )


@dataclass(frozen=True, eq=False)
class Scalar:
    """One element of a definition. Engines and tuning see a model as a row of these."""

    definition: Definition
    at: tuple[int, ...]
    time: str | None  # the index of a first state

    @cached_property
    def subscripts(self) -> tuple[int, ...]:
        """Its indices in its variable."""
        time, positions = self.definition.time, self.definition.positions
        at = self.at[int(time is not None and not time.is_Number) :]
        free = iter((*positions[self.at[0] - 1], *self.at[1:]) if positions else at)
        return (*(fixed or next(free) for fixed in self.definition.place), *free)

    @cached_property
    def label(self) -> str:
        return self.label_at(self.time)

    def label_at(self, time: object) -> str:
        indices = ",".join(map(str, self.subscripts if time is None else (time, *self.subscripts)))
        name = self.definition.name + self.definition.suffix
        return f"{name}[{indices}]" if indices else name

    @property
    def name(self) -> str:
        return self.definition.name

    @property
    def span(self) -> Span:
        return self.definition.span

    @property
    def is_parameter(self) -> bool:
        return self.time is None

    @property
    def proper(self) -> bool:
        return self.definition.distribution.family.proper

    @cached_property
    def range(self) -> Range:
        distribution = self.definition.distribution
        if symbols_in(distribution.support).isdisjoint(self.definition.indices):
            return distribution.range
        chosen = dict(zip(self.definition.indices, map(sympy.Integer, self.at), strict=True))
        return distribution.map(lambda expression: expression.xreplace(chosen)).range


def _time_of(definition: Definition, at: tuple[int, ...], usual: str) -> str:
    if definition.time is None:
        return usual
    return str(definition.time.xreplace(dict(zip(definition.indices, map(sympy.Integer, at), strict=True))))


def scalars(definitions: Iterable[Definition], time: str | None = None) -> tuple[Scalar, ...]:
    return tuple(
        Scalar(definition, at, time if time is None else _time_of(definition, at, time))
        for definition in definitions
        for at in itertools.product(*(range(1, size + 1) for size in definition.shape))
    )


@dataclass(frozen=True)
class Series:
    """A state or a column of data, or a piece of one."""

    name: str
    now: Symbol
    before: Symbol
    shape: tuple[int, ...] = ()
    place: Place = ()
    # With a `depth`, all lags are read from the window `past`, whose first index is the lag; and none from `before`.
    depth: int = 0

    @property
    def past(self) -> Symbol:
        return Symbol(self.now.name.replace("[t", "[t-:", 1), **self.now.assumptions0)

    @property
    def slope(self) -> Symbol:
        """The rate of change, over the step, of an input that is interpolated."""
        return plain_symbol(f"slope({self.now.name})")

    @property
    def side(self) -> Symbol:
        """For an observation with censored cells: -1 where the value is an upper limit, 1 for a lower one, else 0."""
        return side_of(self.now)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def flat_index(indices: Sequence[Index]) -> Expr:
    """An element's place in its array, from 1, with the last index fastest."""
    place = sympy.S.Zero
    for index in indices:
        place = place * index.axis.size + index - 1
    return place + 1


def side_of(observation: Symbol) -> Symbol:
    return plain_symbol(f"side({observation.name})")


def sides_key(name: str) -> str:
    """Among the data's columns, the key of an observation's sides of censoring. No model can have this name."""
    return f"{name} censored"


def selection(place: Place) -> tuple[Any, ...]:
    """The numpy index of a piece in its variable."""
    return tuple(slice(None) if fixed is None else fixed - 1 for fixed in place)


@dataclass(frozen=True)
class Clock:
    column: str
    step: float | None
    start: float | str | None  # a number, or a date as written
    span: Span


@dataclass(frozen=True)
class Sizes:
    """What the data tell of a model: the lengths of its open axes, and each column's numbers of categories."""

    axes: Mapping[str, int] = field(default_factory=dict)
    categories: Mapping[str, Any] = field(default_factory=dict)
    censored: tuple[str, ...] = ()  # the observations that have cells such as <0.05


@dataclass(frozen=True)
class Program:
    """In each tuple of definitions, one comes after all those that it reads."""

    source: Source
    constants: Mapping[str, Any]
    overrides: Mapping[str, Any]  # the caller's constants
    shapes: Mapping[str, Shape]  # of each variable, without its axis of time, rows or clusters
    parameters: tuple[Definition, ...]  # and the quantities derived from them
    first_states: tuple[Definition, ...]
    transitions: tuple[Definition, ...]
    observations: tuple[Definition, ...]
    states: tuple[Series, ...]
    columns: tuple[Series, ...]  # the observations, then the inputs
    earlier: Mapping[str, Any]  # columns' values at [0], [-1] and so on, along the first axis
    first_index: int  # 0 or 1
    clock: Clock | None
    open_axes: tuple[str, ...]  # those that the data size
    coded: Mapping[str, int]  # columns whose values are categories, and how many indices these depend on
    # A mixture has these, and no first state. Its transitions are quantities derived for each row.
    labels: Definition | None = None
    cluster_parameters: tuple[Definition, ...] = ()
    accumulators: tuple[str, ...] = ()  # the states that each row resets
    unscored: int = 0  # how many first rows only supply lags
    interpolated: tuple[str, ...] = ()  # the inputs that are linear between rows
    before_solving: "Program | None" = None  # if its observations with no noise have been solved for states

    @property
    def definitions(self) -> tuple[Definition, ...]:
        mixture = (self.labels, *self.cluster_parameters) if self.labels else ()
        return self.parameters + mixture + self.first_states + self.transitions + self.observations

    @property
    def priors(self) -> tuple[Definition, ...]:
        """The statements of the unknowns."""
        return tuple(definition for definition in self.parameters + self.first_states if definition.random)

    @property
    def derived(self) -> tuple[Definition, ...]:
        return tuple(definition for definition in self.parameters if not definition.random)

    @cached_property
    def unknowns(self) -> tuple[Scalar, ...]:
        """The parameters, then the random first states."""
        parameters = scalars(item for item in self.parameters if item.random)
        return parameters + scalars(
            (item for item in self.first_states if item.random), str(self.first_index)
        )

    @cached_property
    def values(self) -> tuple[Scalar, ...]:
        """What one draw records apart from the path."""
        return self.unknowns + scalars(self.derived)

    @property
    def state_count(self) -> int:
        return sum(state.size for state in self.states)

    @property
    def kept_transitions(self) -> tuple[Definition, ...]:
        """Those whose states a trace keeps. Nothing reads an innovation after its own step."""
        return tuple(item for item in self.transitions if not (item.random and item.suffix == INNOVATION))

    @property
    def inputs(self) -> tuple[Series, ...]:
        return self.columns[len(self.observations) :]

    @cached_property
    def read(self) -> frozenset[Symbol]:
        return frozenset().union(*(definition.reads for definition in self.definitions))

    @property
    def lagged(self) -> tuple[Series, ...]:
        """The states that something reads at a lag."""
        return tuple(state for state in self.states if state.depth or state.before in self.read)

    @property
    def windowed(self) -> tuple[Series, ...]:
        return tuple(state for state in self.states if state.depth)

    @property
    def observes_first(self) -> bool:
        """Whether the step that holds the first states is a row that is scored."""
        return self.first_index == 1 and not self.unscored

    @property
    def rejecting(self) -> tuple[Definition, ...]:
        """The statements that leave some parameters with no density, as an unstable Stationary() does."""
        return tuple(item for item in self.definitions if any(hazard.rejects for hazard in item.hazards))

    @property
    def noiseless(self) -> tuple[Definition, ...]:
        """The observations with no noise that have not been solved for a state."""
        laws = ((item, item.distribution) for item in self.observations)
        return tuple(item for item, law in laws if law.family is NORMAL and law.arguments[1] == 0)

    @property
    def unsolved(self) -> "Program":
        return self.before_solving or self

    def map(self, change: Callable[[Expr], Expr]) -> "Program":
        """With every formula changed."""
        groups = ("parameters", "first_states", "transitions", "observations", "cluster_parameters")
        changed: dict[str, Any] = {
            name: tuple(item.map(change) for item in getattr(self, name)) for name in groups
        }
        return replace(self, labels=self.labels and self.labels.map(change), **changed)

    def sizes_of(self, name: str) -> tuple[int, ...]:
        return sizes(self.shapes[name])

    def parents(self, prior: Definition) -> tuple[Definition, ...]:
        """The unknowns that it depends on, directly or through deterministic quantities."""
        needed = prior.reads
        for definition in reversed(self.parameters + self.first_states):
            if definition.symbol in needed and not definition.random:
                needed |= definition.reads
        return tuple(other for other in self.priors if other.symbol in needed)

    def at_first_step(self, expression: Expr) -> Expr:
        """For display: with x[t] written as x[0] or x[1]."""
        return expression.xreplace(
            {
                series.now: Symbol(
                    series.now.name.replace("[t", f"[{self.first_index}"), **series.now.assumptions0
                )
                for series in self.states + self.columns
            }
        )


def symbols_in(expressions: Iterable[Expr]) -> set[Symbol]:
    return set().union(*(expression.free_symbols for expression in expressions))


def plain_symbol(name: str) -> Symbol:
    return sympy.Symbol(name, real=True)
