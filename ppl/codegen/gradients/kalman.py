"""The density of a linear Gaussian model, with its states integrated out by the Kalman filter."""

from collections.abc import Iterator, Mapping

import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.structure.algebra import Affine, Unsuited, affine, reads
from ppl.analysis.structure.linear import LinearStates, Phase
from ppl.analysis.structure.states import Structure
from ppl.codegen.coefficients import place_in
from ppl.codegen.gradients.coefficients import Coefficients
from ppl.codegen.gradients.density import Density
from ppl.codegen.gradients.expressions import symbols_of
from ppl.codegen.gradients.kalman_table import Equations, KalmanTable, Observation, Sparse
from ppl.codegen.gradients.rolling import by_form, rolled
from ppl.codegen.gradients.statements import Call, Check, Statement, Steps, Term, When, loops
from ppl.codegen.layout import Layout
from ppl.codegen.local_kernels import ReducedLayout
from ppl.distributions import families
from ppl.language.program import Program

HALF_LOG_TWO_PI = float(sympy.log(2 * sympy.pi) / 2)


def _sparse(form: Affine, places: Mapping[Symbol, int]) -> Sparse:
    return {places[key]: value for key, value in form.items() if key in places}


def _equations(layout: Layout, states: LinearStates, phase: Phase) -> Equations:
    now = {item.now: index for index, item in enumerate(states.components)}
    before = {item.before: index for index, item in enumerate(states.components)}

    def column(key: Expr) -> Sparse:
        return {index: form[key] for index, form in enumerate(phase.rows) if key in form}

    observations = []
    for term in (term for term in phase.terms if term.signals):
        assert term.law
        mean, sd = term.law.arguments
        form, place = affine(mean, now), place_in(layout.columns, term.target)
        assert form is not None and place is not None
        logged, code = term.law.family is families.LOG_NORMAL, layout.code(term.definition)
        direction = _sparse(form, now) or {0: S.Zero}
        observations.append(Observation(place, logged, code, form.get(S.One, S.Zero), sd, direction))
    links = [_sparse(form, before) for form in phase.rows]
    return Equations(column(S.One), links, [*map(column, phase.noises)], observations)


def _parameter_checks(density: Density, program: Program, held: bool) -> Iterator[Statement]:
    """The hazards of the parameters alone, which the system leaves out. Held first states have had theirs."""
    parameters = {item.symbol for item in program.parameters}
    for item in program.first_states * (not held) + program.transitions + program.observations:
        for hazard in (hazard for hazard in item.hazards if not hazard.pole):
            read = symbols_of(hazard.condition)
            if read <= parameters | {*item.indices}:
                check = Check(hazard.condition, None if hazard.rejects else density.layout.code(item, hazard))
                yield from loops([index for index in item.indices if index in read], check)


def _rest(
    layout: Layout, states: LinearStates, phase: Phase, coefficients: Coefficients
) -> Iterator[Statement]:
    """A step's other hazards, and its observations that read no state."""
    hazards: dict[int, list[Expr]] = {}
    for item, hazard, condition in phase.hazards:
        if reads(condition, {component.now for component in states.components}):
            raise Unsuited(
                f"whether {item.label} has a value depends on the states, so a path must be drawn to tell"
            )
        hazards.setdefault(layout.code(item, hazard), []).append(condition)
    for code, conditions in hazards.items():
        for indices, condition in map(rolled, by_form(dict.fromkeys(coefficients.resolved(conditions)))):
            yield from loops(indices, Check(condition, code))
    terms: dict[int, list[Expr]] = {}
    for term in (term for term in phase.terms if not term.signals):
        terms.setdefault(layout.code(term.definition), []).append(sympy.Tuple(term.present, term.density))
    for code, pairs in terms.items():
        for indices, (present, value) in map(rolled, by_form(coefficients.resolved(pairs))):
            yield from loops(indices, When(present, (Term(value, code, observed=True),)))


def integrated_over_states(layout: Layout, structure: Structure, priors: bool) -> Density:
    """With `priors` a Flat first state has a density of 1. Without, it is the likelihood that the filter reports."""
    states = structure.linear
    if not (states and states.gaussian):
        raise Unsuited(structure.inexact or "no state is linear and Gaussian")
    layout = ReducedLayout(layout, structure.local) if structure.local else layout
    program = layout.program.unsolved if structure.unsolved else layout.program
    if not {*states.held.values()} <= {*layout.values}:
        raise Unsuited("a first state that an observation determines cannot be held fixed")
    density = Density(layout, states=False, priors=priors)
    density.define(program.parameters + program.first_states * bool(states.held))
    density.statements += _parameter_checks(density, program, bool(states.held))
    phases, rows = [], []
    for later, phase in enumerate((states.first, states.later)):
        coefficients = Coefficients(density, states, bool(later))
        phases.append(_equations(layout, states, phase))
        rows.append(coefficients.placed(phases[-1].coefficients))
        rest = list(_rest(layout, states, phase, coefficients))
        density.statements += coefficients.once
        density.statements += [Steps(1, (*coefficients.each_step, *rest))] if later else rest
    flat = {noise: layout.code(item) for noise, item in states.first.flat}
    table = KalmanTable(
        phases, rows, [flat.get(noise, -1) for noise in states.first.noises], layout.columns.end
    )
    storage = density.storage
    storage.tape_rows, out = table.tape_rows, storage.first_row(storage.new("likelihood"))
    system = storage.table_of(table.integers())
    added = f"work[{out}] + {HALF_LOG_TWO_PI * len(flat) * priors}"
    lines = (
        f"work[{out}] = log_weight",
        f"kalman_gradient({system}, table, space.work, space.slopes, space.tape, space.steps, "
        f"{{origin[work]}}, {{stride[work]}}, {out})",
        f"observed += work[{out}]",
        f"log_weight = select(log_weight > -inf, log_weight + {added}, log_weight)",
    )
    density.statements.append(Call(lines, work_of_data=table.work))
    return density
