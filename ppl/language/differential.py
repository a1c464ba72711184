"""Gathers a model's differential equations into one system, which is solved over each step."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from sympy import Expr, S, Symbol

from ppl.distributions.arrays import Axis, element, elements_of, summed
from ppl.distributions.functions import FALSE, choose, either
from ppl.language.declarations import BY_ROW, Role
from ppl.language.definitions import Definitions
from ppl.language.ordering import ordered
from ppl.language.program import (
    AFTER_ROW,
    CLOCK_TIME,
    STEP_LENGTH,
    TIME,
    Definition,
    Routine,
    Series,
    computed,
    flat_index,
    plain_symbol,
)
from ppl.language.starts import series_of

# The time within a step.
INSTANT = Symbol("t#instant", real=True)
SOLUTION = plain_symbol("solution#equations")


class integrated(computed):
    description = "the differential equations"


@dataclass(frozen=True, eq=False)
class Equations(Routine):
    """A system of differential equations. It fills an array with its states at the step's end, end to end."""

    slopes: tuple[Definition, ...]  # each has its state's symbol, and its derivative as the value
    starts: tuple[Expr, ...]  # each state's element when the step begins
    formulas: tuple[Definition, ...]  # the quantities that change within the step, and that the slopes read
    begin: Expr
    end: Expr

    @property
    def size(self) -> int:
        return sum(item.size for item in self.slopes)

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return tuple(item.value for item in self.slopes + self.formulas)

    def map(self, change: Callable[[Expr], Expr]) -> "Equations":
        slopes, formulas = (
            tuple(item.map(change) for item in group) for group in (self.slopes, self.formulas)
        )
        return replace(self, slopes=slopes, starts=tuple(map(change, self.starts)), formulas=formulas)


def with_equations(transitions: Sequence[Definition], translated: Definitions) -> list[Definition]:
    """The transitions, with each derivative replaced by its part of the system's solution."""
    found = translated.declarations
    declared = {translated.result(item): item for item in found.with_role(Role.TRANSITION) if item.derivative}
    slopes = [item for item in transitions if item in declared]
    if not slopes:
        return list(transitions)
    if any(item.name in translated.failed for item in slopes):
        # Its mistake has been reported, and a derivative that reads its own state would look like a circle.
        return [item for item in transitions if item not in declared]
    pieces = [
        piece
        for name in found.main
        if name not in translated.failed and found.role(name) in BY_ROW
        for piece in translated.pieces(name)
    ]
    series = {item.now: item for item in (series_of(piece, translated) for piece in pieces)}
    now = CLOCK_TIME if found.clock else TIME
    interpolated = [item for item in series.values() if item.name in found.interpolated]

    def within_step(formula: Expr) -> Expr:
        formula = formula.xreplace({now: INSTANT})
        for item in interpolated:
            reads = elements_of(item.now, formula)
            formula = formula.xreplace(
                {read: read + element(item.slope, *read.args[1:]) * (INSTANT - now) for read in reads}
            )
        return formula

    timed = {now, *(item.now for item in interpolated)}
    formulas = ordered(_changing(transitions, slopes, timed), translated.report)
    # The solver steps back from a trial point at which a formula has no value, so that is no fault.
    inner, rates = (
        [_undefined_as_nan(item).map(within_step) for item in group] for group in (formulas, slopes)
    )
    starts = [_start(item, series[item.symbol], item.name in found.resets) for item in slopes]
    moving = {INSTANT, *(item.symbol for item in inner + rates)}
    read = set().union(*(item.reads for item in inner + rates)) - moving
    held = tuple((symbol, _shape(symbol, series, translated)) for symbol in sorted(read, key=str))
    system = Equations(
        tuple(rates), tuple(starts), tuple(inner), now - (STEP_LENGTH if found.clock else 1), now
    )
    shown = [summed(start, item.indices) for start, item in zip(starts, slopes, strict=True)]
    for symbol, shape in held:
        indices = [translated.shapes.index("k", Axis("", size)) for size in shape]
        shown.append(summed(element(symbol, *indices), indices))
    index, first = translated.shapes.index("k", Axis("", system.size)), slopes[0]
    solution = Definition(
        first.name,
        first.label,
        SOLUTION,
        integrated(*shown, system.begin),
        (),
        first.span,
        (index,),
        hidden=True,
        routine=system,
    )
    solved, offset = {}, 0
    for item in slopes:
        hazards = tuple(
            hazard
            for hazard in item.hazards
            if hazard.condition.free_symbols.isdisjoint(moving) and not hazard.pole
        )
        value = element(SOLUTION, offset + flat_index(item.indices))
        solved[item], offset = (
            replace(item, value=value, hazards=hazards, helpers=(solution,)),
            offset + item.size,
        )
    return [solved.get(item, item) for item in transitions]


def solved_once(transitions: Sequence[Definition]) -> tuple[Definition, ...]:
    """The ordered transitions, in which only the first that needs the solution computes it."""
    result, done = [], False
    for item in transitions:
        if equations_of(item):
            item, done = (
                replace(item, helpers=(replace(item.helpers[0], routine=Routine()),)) if done else item,
                True,
            )
        result.append(item)
    return tuple(result)


def equations_of(item: Definition) -> Equations | None:
    return next((helper.routine for helper in item.helpers if isinstance(helper.routine, Equations)), None)


def is_differential(item: Definition) -> bool:
    return any(helper.symbol == SOLUTION for helper in item.helpers)


def _changing(
    transitions: Sequence[Definition], slopes: Sequence[Definition], timed: set[Symbol]
) -> list[Definition]:
    """The formulas that the slopes read, and that cannot be held: those of the solution, and helpers of the time."""
    formulas = [item for item in transitions if not item.random and item not in slopes]
    moving, wanted = {item.symbol for item in slopes}, set().union(*(item.reads for item in slopes))
    of_time = set(timed)
    for _ in formulas:
        moving |= {item.symbol for item in formulas if item.reads & moving}
        of_time |= {item.symbol for item in formulas if item.hidden and item.reads & of_time}
    changing = [item for item in formulas if item.symbol in moving | of_time]
    for _ in changing:
        wanted = wanted.union(*(item.reads for item in changing if item.symbol in wanted))
    return [item for item in changing if item.symbol in wanted]


def _undefined_as_nan(item: Definition) -> Definition:
    conditions = (hazard.condition for hazard in item.hazards if hazard.silent)
    return replace(
        item, value=choose(functools.reduce(either, conditions, FALSE), S.NaN, item.value), hazards=()
    )


def _start(item: Definition, state: Series, resets: bool) -> Expr:
    before = element(state.before, *item.indices)
    return choose(AFTER_ROW, 0, before) if resets else before


def _shape(symbol: Symbol, series: dict[Symbol, Series], translated: Definitions) -> tuple[int, ...]:
    for item in series.values():
        if symbol in (item.now, item.before, item.slope):
            return item.shape
        if symbol == item.past:
            scopes = translated.scopes.values()
            return (max(scope.lags[item.name][0] for scope in scopes if item.name in scope.lags), *item.shape)
    parameters = map(translated.result, translated.declarations.with_role(Role.PARAMETER))
    return next((item.shape for item in parameters if item and item.symbol == symbol), ())
