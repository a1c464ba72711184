"""Conjugacy analysis: each parameter's full conditional, given the other parameters and the random states.

Every log density that θ enters is expanded in simple functions of θ. If their sum has the exponential-family form

    log p(θ | everything else) = c1 f1(θ) + c2 f2(θ) + constant,

then the pair (f1, f2) identifies a Normal, Gamma, inverse Gamma or Beta, and c1 and c2 give its sufficient
statistics. The Gibbs sampler (Gelfand and Smith 1990) draws from it.
"""

import math
from dataclasses import dataclass
from enum import Enum

import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.augmentation.dependence import Recursion, Substitution, trace_element
from ppl.analysis.augmentation.expansion import Expansion, NoExpansion
from ppl.distributions.arrays import Index
from ppl.distributions.conjugate_forms import FORMS, ConjugateForm
from ppl.distributions.distribution import Distribution
from ppl.distributions.notation import text
from ppl.language.program import Definition, Program


class Stage(Enum):
    PRIORS = "priors"
    FIRST_STEP = "first step"
    LATER_STEPS = "later steps"

    @property
    def number(self) -> int:
        return list(Stage).index(self)


@dataclass(frozen=True)
class Contribution:
    """What one statement adds to the two sufficient statistics, each time that it or an element of it is scored."""

    stage: Stage
    definition: Definition
    amounts: tuple[Expr, ...]


@dataclass(frozen=True)
class FullConditional:
    target: Definition
    indices: tuple[Index, ...]  # of the element that is drawn, if the target is an array
    form: ConjugateForm
    statistics: tuple[Symbol, ...]  # each is its offset in the form, plus its contributions
    contributions: tuple[Contribution, ...]
    recursions: tuple[Recursion, ...]
    distribution: Distribution  # in terms of the statistics


@dataclass(frozen=True)
class NotConjugate:
    target: Definition
    reason: str


def full_conditionals(program: Program) -> tuple[FullConditional | NotConjugate, ...]:
    """The full conditional of each random parameter, or the reason that it is not conjugate."""
    return tuple(_full_conditional(program, target) for target in program.parameters if target.random)


def statements(program: Program, stage: Stage) -> tuple[Definition, ...]:
    if stage is Stage.PRIORS:
        return program.parameters
    if stage is Stage.FIRST_STEP:
        return program.first_states + (program.observations if program.observes_first else ())
    return program.transitions + program.observations


def _full_conditional(program: Program, target: Definition) -> FullConditional | NotConjugate:
    if target.distribution.family.discrete:
        return NotConjugate(target, "it is discrete")
    if target.hidden and target.written:
        family = target.written.distribution.family
        return NotConjugate(target, f"it is drawn with the rest of its {family.name}, if at all")
    dependence, indices = trace_element(program, target)
    unknown = dependence.priors.expander.parameter
    factors: list[tuple[Stage, Definition, Expansion]] = []
    for stage in Stage:
        substitute = dependence.at(stage.number)
        for definition in statements(program, stage):
            try:
                if definition.random and (expansion := _expand_density(definition, target, substitute)):
                    factors.append((stage, definition, expansion))
            except NoExpansion as failure:
                return NotConjugate(target, f"{place_of(definition, target)} {failure}")
    form = matching_form(target, unknown, {key for _, _, expansion in factors for key in expansion})
    if form is None:
        return NotConjugate(target, _mismatch(target, factors))
    contributions = tuple(
        Contribution(
            stage,
            definition,
            tuple(item.scale * expansion.get(item.basis(unknown), S.Zero) for item in form.statistics),
        )
        for stage, definition, expansion in factors
    )
    statistics = tuple(Symbol(f"{item.name}[{target.label}]", real=True) for item in form.statistics)
    bounds = (
        bound.xreplace(dict(zip(target.indices, indices, strict=True)))
        for bound in target.distribution.support
    )
    distribution = Distribution(form.family, form.arguments(*statistics)).within(*bounds)
    return FullConditional(
        target, indices, form, statistics, contributions, dependence.recursions, distribution
    )


def _expand_density(definition: Definition, target: Definition, substitute: Substitution) -> Expansion:
    """The terms of a statement's log density that hold the target."""
    expander = substitute.expander
    distribution = definition.distribution.map(substitute)
    if definition is not target and not any(map(expander.involves, distribution.expressions)):
        return {}
    if expander.involves(distribution.contains(sympy.Dummy(real=True))):
        raise NoExpansion("has bounds that depend on it")
    expansion = expander.expand(distribution.log_density_inside(substitute(definition.target)))
    return {key: coefficient for key, coefficient in expansion.items() if key != 1}


def matching_form(target: Definition, unknown: Symbol, keys: set[Expr]) -> ConjugateForm | None:
    bounds = target.distribution.range
    for form in FORMS:
        basis = [statistic.basis(unknown) for statistic in form.statistics]
        # On an unbounded interval, the density is integrable only if it has a term in the second function.
        proper = basis[1] in keys or math.isfinite(form.upper)
        if proper and keys <= set(basis) and form.lower <= bounds.lower and bounds.upper <= form.upper:
            return form
    return None


def place_of(definition: Definition, target: Definition) -> str:
    label = (definition.written or definition).label
    return "its prior" if definition is target else f"{label} on line {definition.span.line}"


def _mismatch(target: Definition, factors: list[tuple[Stage, Definition, Expansion]]) -> str:
    if not factors:
        return "no density depends on it"
    terms = {
        place_of(definition, target): ", ".join(map(text, sorted(expansion, key=sympy.default_sort_key)))
        for _, definition, expansion in factors
    }
    listed = "; ".join(f"{place} gives {keys}" for place, keys in terms.items())
    return f"no known family has these terms in its log density ({listed})"
