"""Sums or integrates out a state that only its own row's observation reads.

The observation then has a mixture or a compound law, and the other states may suit an exact or twisted filter. Given
their path the local states are independent, so each is drawn afterwards from its conditional.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from operator import methodcaller

import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.augmentation.dependence import LARGEST_SUBSTITUTION, larger_than
from ppl.analysis.structure.adapted import LARGEST, STATE, conjugate_update
from ppl.distributions import families, functions
from ppl.distributions.arrays import Binder, element, seen
from ppl.distributions.compounds import mixture
from ppl.distributions.distribution import Distribution
from ppl.distributions.functions import both, choose, either, less, less_equal
from ppl.language.program import TIME, Definition, Hazard, Program, symbols_in

# Each value of a finite state is a component of the mixture.
MOST_VALUES = 8
# A value inside the support. In a conjugate pair, a fault that it does not show is shown by no other.
TYPICAL = {families.GAMMA: S.One, families.INVERSE_GAMMA: S.One, families.BETA: S.Half}
# A place where a fault can arise: a statement, and one of its hazards or else its arithmetic.
Origin = tuple[Definition, Hazard | None]
# A continuous state's law; or the log weight of each value of a finite one.
Conditional = Distribution | dict[int, Expr]


@dataclass(frozen=True)
class LocalState:
    state: Definition
    dependents: tuple[Definition, ...]  # the deterministic states that read it
    observation: Definition
    prior: Conditional
    conditional: Conditional  # which is the prior where the observation is missing


@dataclass(frozen=True, eq=False)
class Reduction:
    """A program in which a constant stands for each local state, and keeps the checks of its arguments."""

    program: Program
    states: tuple[LocalState, ...]  # given those after it, each can be drawn
    origins: dict[Origin, Origin]  # of each new statement's faults

    @property
    def symbols(self) -> set[Symbol]:
        return {item.state.symbol for item in self.states}

    def __str__(self) -> str:
        return ", and ".join(
            f"{item.state.label} is {'summed' if isinstance(item.prior, dict) else 'integrated'} "
            f"out of {item.observation.label}"
            for item in self.states
        )


def reductions(program: Program) -> Iterator[Reduction]:
    """The program with fewer and fewer local states. Finite ones go last, as the forward algorithm can take them."""
    found = Reduction(program, (), {})
    while True:
        random = (item for item in reversed(found.program.transitions) if item.random)
        ordered = sorted(random, key=lambda item: item.distribution.family.discrete)
        if (smaller := next(filter(None, (_without(found, item) for item in ordered)), None)) is None:
            return
        yield (found := smaller)


def _readers(program: Program, state: Definition) -> tuple[tuple[Definition, ...], Definition] | None:
    """The deterministic states and the one observation that read it, if nothing else does, now or later."""
    symbols, dependents = {state.symbol}, []
    for item in program.transitions:
        if item is not state and not symbols.isdisjoint(item.reads):
            symbols.add(item.symbol)
            dependents.append(item)
    readers = [item for item in program.observations if not symbols.isdisjoint(item.reads)]
    if len(readers) != 1 or any(item.random for item in dependents) or state.symbol in state.reads:
        return None
    if any(series.now in symbols for series in program.lagged):
        return None
    if any(
        item.helpers or item.written or item.unsolved or item.shape != state.shape
        for item in (state, *dependents, *readers)
    ):
        return None
    laws = {item.symbol: item.value for item in (state, *dependents)}
    for first in program.first_states:
        if first.symbol in laws and (program.first_index == 0 or first.value != laws[first.symbol]):
            return None
        if first.symbol not in laws and not symbols.isdisjoint(first.reads):
            return None
    return tuple(dependents), readers[0]


def _substitution(
    state: Definition, dependents: tuple[Definition, ...]
) -> Callable[[Definition, Expr], Expr]:
    """A function that writes a reader's formula in terms of STATE, and under the state's indices."""
    values = {state.target: STATE}

    def written(reader: Definition, formula: Expr) -> Expr:
        return formula.xreplace(dict(zip(reader.indices, state.indices, strict=True))).xreplace(values)

    for item in dependents:
        values[element(item.symbol, *state.indices)] = written(item, item.value)
    return written


def _without(reduction: Reduction, state: Definition) -> Reduction | None:
    program = reduction.program
    if (readers := _readers(program, state)) is None:
        return None
    dependents, observation = readers
    group, written = (state, *dependents, observation), _substitution(state, dependents)
    law = observation.distribution.map(functools.partial(written, observation))
    conditions = {
        (item, hazard): written(item, hazard.condition) for item in group for hazard in item.hazards
    }
    formulas = (*law.expressions, *conditions.values())
    bound = {loop.args[1] for item in group for formula in item.formulas for loop in formula.atoms(Binder)}
    if (
        any(larger_than(formula, LARGEST_SUBSTITUTION) for formula in formulas)
        or not symbols_in(formulas).isdisjoint(item.symbol for item in group[:-1])
        or not bound.isdisjoint(state.indices + observation.indices)
    ):
        return None
    prior, y = state.distribution, element(observation.symbol, *state.indices)
    if prior.family.discrete:
        found = _summed(prior, law, y)
    else:
        needed = set(observation.reads)
        for item in reversed(dependents):
            needed |= item.reads if item.symbol in needed else set()
        # The form of the observation's law says nothing of the faults in a state that it does not read.
        sound = all(item.symbol in needed or not item.hazards for item in dependents)
        sound &= prior.general.family in TYPICAL or STATE not in symbols_in(conditions.values())
        found = _integrated(prior.general, law.general, y) if sound else None
    if found is None:
        return None
    marginal, before, after = found
    origins = dict(reduction.origins)

    def rewritten(old: Definition, value: Distribution | Expr, checked: list[Origin]) -> Definition:
        back = dict(zip(state.indices, old.indices, strict=True))
        hazards = {
            replace(hazard, condition=_anywhere(conditions[item, hazard], state, before).xreplace(back)): (
                item,
                hazard,
            )
            for item, hazard in checked
            if hazard
        }
        new = replace(
            old,
            value=value.map(lambda part: part.xreplace(back)) if isinstance(value, Distribution) else value,
            hazards=tuple(hazard for hazard in hazards if hazard.condition != 0),
        )
        for hazard, origin in [*hazards.items(), (None, (old, None))]:
            origins[new, hazard] = origins.get(origin, origin)
        return new

    of_states: list[Origin] = [
        (item, hazard) for item, hazard in conditions if item is not observation and not hazard.pole
    ]
    stand_in = rewritten(state, S.One, of_states)
    scored = rewritten(observation, marginal, [(observation, hazard) for hazard in observation.hazards])
    gone = {item.symbol for item in group[:-1]}

    def kept(states: tuple[Definition, ...]) -> tuple[Definition, ...]:
        others = tuple(item for item in states if item.symbol not in gone)
        return others + (stand_in,) * (len(others) < len(states))

    started = {item.symbol for item in program.first_states}
    if state.symbol in started and not gone <= started:
        return None
    reduced = replace(
        program,
        first_states=kept(program.first_states),
        transitions=kept(program.transitions),
        observations=tuple(scored if item is observation else item for item in program.observations),
    )
    return Reduction(
        reduced, (*reduction.states, LocalState(state, dependents, observation, before, after)), origins
    )


def _anywhere(condition: Expr, state: Definition, prior: Conditional) -> Expr:
    """Whether the condition holds at some value that the state can take."""
    if STATE not in condition.free_symbols:
        return condition
    if isinstance(prior, dict):
        cases = (
            both(less(-LARGEST, weight), condition.xreplace({STATE: S(value)}))
            for value, weight in prior.items()
        )
        condition = functools.reduce(either, cases)
    else:
        condition = condition.xreplace({STATE: TYPICAL[prior.family]})
    # One that read parameters alone would be left to the priors' kernel, which does not know of it.
    return both(less_equal(1, TIME), condition)


def _summed(
    prior: Distribution, law: Distribution, y: Expr
) -> tuple[Distribution, Conditional, Conditional] | None:
    span = prior.range
    if not (span.whole and span.upper - span.lower < MOST_VALUES):
        return None
    # A mixture would not add one component's point mass to another's density.
    if law.has_density and STATE in law.has_mass_at(y).free_symbols:
        return None
    values = range(int(span.lower), int(span.upper) + 1)
    weights = {value: weight for value in values if (weight := prior.log_density(S(value))) != -S.Infinity}
    laws = {value: law.map(methodcaller("xreplace", {STATE: S(value)})) for value in weights}
    given = {value: weights[value] + choose(seen(y), laws[value].log_density(y), 0) for value in weights}
    chances = [sympy.exp(weight) for weight in weights.values()]
    return (mixture(chances, [*laws.values()]), weights, given) if weights else None


def _integrated(
    prior: Distribution, law: Distribution, y: Expr
) -> tuple[Distribution, Conditional, Conditional] | None:
    if prior.truncated or law.truncated or prior.family not in (*TYPICAL, families.NORMAL):
        return None
    if (update := conjugate_update(prior, law, y) or _student(prior, law, y)) is None:
        return None
    posterior, marginal, *_ = update
    arguments = (choose(seen(y), *pair) for pair in zip(posterior, prior.arguments, strict=True))
    return marginal, prior, Distribution(prior.family, tuple(arguments))


def _student(prior: Distribution, law: Distribution, y: Expr) -> tuple[tuple[Expr, ...], Distribution] | None:
    """A Normal with a Gamma precision or an inverse Gamma variance is a Student's t."""
    exponent = {families.GAMMA: S.Half, families.INVERSE_GAMMA: -S.Half}.get(prior.family)
    if exponent is None or law.family is not families.NORMAL:
        return None
    (shape, rate), (mean, sd), positive = prior.arguments, law.arguments, Symbol("state#local", positive=True)
    plain = sd.xreplace({STATE: positive}).replace(functions.quotient, lambda top, bottom: top / bottom)
    scale = plain * positive**exponent
    if positive in scale.free_symbols or STATE in mean.free_symbols:
        return None
    marginal = Distribution(families.STUDENT_T, (2 * shape, mean, scale * sympy.sqrt(rate / shape)))
    return (shape + S.Half, rate + ((y - mean) / scale) ** 2 / 2), marginal
