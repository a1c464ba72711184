"""Observations with no noise, for the particle methods.

No particle would ever hit y = a + b x. But if x is drawn at this step from Normal(m, s), then y is Normal(a + b m,
|b| s), and x is (y - a) / b. So x becomes deterministic, and y gets that law. Where y is missing, x is m + s w for a
new standard Normal state w. The Kalman filter needs none of this, and takes `Program.unsolved`.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from sympy import Expr, S

from ppl.analysis.augmentation.dependence import Substitution
from ppl.analysis.augmentation.expansion import Expander
from ppl.analysis.structure.algebra import Affine, Unsuited, affine
from ppl.analysis.structure.linear import linear_states
from ppl.analysis.structure.unrolling import Unroller
from ppl.distributions.arrays import elements_of, seen
from ppl.distributions.distribution import Distribution
from ppl.distributions.families import NORMAL
from ppl.distributions.functions import TRUE, absolute, both, choose, equal
from ppl.language.catalogue import Mistake, Report
from ppl.language.ordering import ordered
from ppl.language.program import INNOVATION, Definition, Program, Series, plain_symbol, symbols_in

STATE = plain_symbol("state#solved")
REMEDY = "Give it some noise, as in `observe y[t] ~ Normal(..., sd=s)`, or transform the data so that it is linear."


class Solved(NamedTuple):
    """One step's states after solving, and the observation's law."""

    states: tuple[Definition, ...]
    mean: Expr
    sd: Expr
    helpers: tuple[Definition, ...]  # the arrays that the law reads


def with_solved_states(program: Program) -> Program:
    """The program with each such observation solved for a state; or as it is, if only the Kalman filter can take it."""
    solved = program
    for observation in program.noiseless:
        if (further := _solved_for(solved, observation)) is None:
            _require_kalman(program, observation)
            return program
        solved = further
    return program if solved is program else replace(solved, before_solving=program)


def needs_kalman(program: Program) -> str | None:
    """Why only the Kalman filter can take the program, if that is so."""
    reasons = (
        f"{item.label} has no noise, and no Normal draw of its own step to be solved for"
        for item in program.noiseless
    )
    return next(reasons, None)


def _require_kalman(program: Program, observation: Definition) -> None:
    try:
        terms = linear_states(program, hold_first=False).later.terms
        reasons = [
            f"{term.definition.label} is not linear and Gaussian in the states"
            for term in terms
            if not term.gaussian
        ]
        reasons += [
            "it reads no random state"
            for term in terms
            if term.definition is observation and not term.signals
        ]
        reasons += ["no transition is random"] * (not any(item.random for item in program.transitions))
    except Unsuited as reason:
        reasons = [str(reason)]
    if reasons:
        problem = f"{observation.label} has no noise, which needs it to be linear in Gaussian states, but {reasons[0]}"
        raise Mistake.NOT_LINEAR.error(problem, REMEDY, observation.span)


def _solved_for(program: Program, observation: Definition) -> Program | None:
    phases = [program.transitions, *[program.first_states] * program.observes_first]
    found = [solution for states in phases if (solution := next(_solutions(states, observation), None))]
    if len(found) < len(phases):
        return None
    groups, law = [solved.states for solved in found], (found[0].mean, found[0].sd)
    if program.observes_first or found[0].helpers:
        # The first row's law is another, and helpers do not outlast their statement, so states keep the law.
        for phase, solved in enumerate(found):
            mean, sd = (
                replace(_kept(observation, role, value), helpers=solved.helpers)
                for role, value in (("mean", solved.mean), ("sd", solved.sd))
            )
            groups[phase], law = (*solved.states, mean, sd), (mean.target, sd.target)
    changed = replace(observation, value=Distribution(NORMAL, law), unsolved=observation)
    known = {state.now: state for state in program.states}
    states = tuple(
        known.get(item.symbol)
        or Series(item.name, item.symbol, plain_symbol(f"{item.symbol}#before"), item.shape)
        for item in groups[0]
    )
    return replace(
        program,
        transitions=groups[0],
        first_states=groups[1] if program.observes_first else program.first_states,
        observations=tuple(changed if item is observation else item for item in program.observations),
        states=states,
    )


def _kept(item: Definition, role: str, value: Expr | Distribution) -> Definition:
    symbol = plain_symbol(f"{role}({item.symbol.name})")
    return Definition(
        item.name,
        item.label,
        symbol,
        value,
        (),
        item.span,
        item.indices,
        item.place,
        hidden=True,
        suffix=INNOVATION,
    )


def _solutions(states: Sequence[Definition], observation: Definition) -> Iterator[Solved]:
    """The ways to solve it for one of this step's states, the last of them first."""
    formulas = [item for item in states if not item.unsolved]
    for state in filter(_is_plain_normal, reversed(states)):
        substitute = Substitution({}, Expander(state.symbol)).after(formulas)
        mean = substitute(observation.distribution.arguments[0])
        if state.indices and not observation.indices:
            with contextlib.suppress(Unsuited):
                mean = Unroller((), {}).spelled(mean, {})
        for read in elements_of(state.symbol, mean):
            form = affine(mean.xreplace({read: STATE}), [STATE]) or {}
            alone = symbols_in(form.values()).isdisjoint({state.symbol, *substitute.expander.opaque})
            if (
                STATE in form
                and alone
                and (solved := _solved_at(states, state, read.args[1:], observation, form))
            ):
                yield solved


def _is_plain_normal(state: Definition) -> bool:
    drawn = state.unsolved or state
    normal = drawn.random and drawn.distribution.family is NORMAL and not drawn.distribution.truncated
    return normal and drawn.time is None


def _solved_at(
    states: Sequence[Definition],
    state: Definition,
    at: tuple[Expr, ...],
    observation: Definition,
    form: Affine,
) -> Solved | None:
    """Each element of the observation determines its own element of the state; or a single number determines one."""
    drawn, there = state.unsolved or state, dict(zip(state.indices, at, strict=True))
    if at == observation.indices and state.shape == observation.shape:
        chosen, own = TRUE, dict(zip(at, state.indices, strict=True))
    elif not observation.indices and all(index.is_Integer for index in at):
        chosen, own = functools.reduce(both, map(equal, state.indices, at)), {}
    else:
        return None
    if state.unsolved and state.formulas[0].xreplace(there).has(seen):
        return None
    (centre, sd), offset, slope = drawn.distribution.arguments, form.get(S.One, S.Zero), form[STATE]
    noise = _kept(drawn, "innovation", Distribution(NORMAL, (S.Zero, S.One)))
    known, solution = (
        part.xreplace(own) for part in (seen(observation.target), (observation.target - offset) / slope)
    )
    value = choose(
        both(chosen, known), solution, state.value if state.unsolved else centre + sd * noise.target
    )
    changed = replace(state, value=value, written=None, stationary=None, unsolved=drawn)
    others = [item for item in states if item is not state] + [noise] * (state is drawn)
    # There is no order if the observation also reads something that is drawn given this state.
    order = ordered([*others, changed], circles := Report(), checked=False)
    law = offset + slope * centre.xreplace(there), absolute(slope) * sd.xreplace(there)
    return None if circles.errors else Solved(order, *law, drawn.helpers)
