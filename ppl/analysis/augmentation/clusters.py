"""Conjugacy analysis for a Dirichlet process mixture, so that each cluster's parameters can be integrated out.

With a conjugate prior, the predictive density of a row y in a cluster,

    p(y | the cluster's rows) = ∫ p(y | φ) p(φ | the cluster's rows) dφ,

has a closed form in the cluster's sufficient statistics, which are called its summary. This module finds the
conjugate pairs, and what each row adds to the summary. Collapsed samplers need nothing else (Neal 2000).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.augmentation.dependence import Substitution, influenced_by
from ppl.analysis.augmentation.expansion import (
    MOST_CONDITIONS,
    Expander,
    Expansion,
    NoExpansion,
    case_of,
    open_conditions,
)
from ppl.analysis.augmentation.joint_conditionals import counts_of
from ppl.distributions.arrays import Index, element, elements_of
from ppl.distributions.cluster_forms import ClusterForm, Summary
from ppl.distributions.conjugate_forms import FORMS, ConjugateForm
from ppl.distributions.distribution import Distribution
from ppl.distributions.families import BETA, GAMMA, INVERSE_GAMMA, NORMAL, UNIFORM
from ppl.distributions.functions import TRUE, both, choose, less, log_gamma, negate
from ppl.distributions.joint_families import DIRICHLET
from ppl.distributions.notation import shown, text
from ppl.errors import ModelError
from ppl.language.catalogue import Mistake
from ppl.language.program import Definition, Program, symbols_in

PAIRS = (
    "These pairs work, alone or in products: Dirichlet with Categorical or Multinomial; Beta with Bernoulli or "
    "Binomial; Gamma with a Poisson or Exponential rate; Normal with a Normal mean whose variance is known; "
    "Gamma with a Normal precision (InverseGamma for a variance); and Normal-Gamma, where the mean's prior is "
    "Normal(m, precision=c * tau[k])."
)


@dataclass(frozen=True)
class Use:
    """What one element of an observation adds to the sufficient statistics of one cell of a group."""

    observation: Definition
    when: Expr
    cell: tuple[Expr, ...]
    amounts: tuple[Expr, ...]  # a summary; or for counts, a category and how many


@dataclass(frozen=True)
class Group:
    """Parameters that are integrated out together, in a cell for each value of `indices`."""

    members: tuple[Definition, ...]  # a mean comes last
    indices: tuple[Index, ...]
    form: ClusterForm | None  # None for a Dirichlet
    prior: tuple[Expr, ...]  # a summary, or a Dirichlet's vector
    uses: list[Use] = field(default_factory=list)
    counted: bool = False  # it keeps counts, as a Dirichlet must and a Beta may

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(index.axis.size for index in self.indices)


@dataclass(frozen=True)
class Collapsed:
    groups: tuple[Group, ...]
    # For each element of each observation, the terms of its log density that no cluster's parameter enters.
    remainders: dict[Definition, Expr]
    substitute: Substitution


def collapse(program: Program) -> Collapsed:
    random = [item for item in program.cluster_parameters if item.random]
    start = Substitution({}, Expander(sympy.Dummy(), frozenset(item.symbol for item in random)))
    substitute = start.after(program.cluster_parameters + program.transitions + program.observations)
    # Whatever could not be followed is blamed on the statement that reads it.
    for item in (*random, *program.observations):
        read = symbols_in(map(substitute, item.distribution.expressions))
        if not read.isdisjoint(substitute.expander.opaque - start.expander.opaque):
            raise _refusal(
                item, f"{item.label} depends on the clusters' parameters in a way that cannot be integrated"
            )
    groups = _groups(random, substitute)
    remainders = {item: _add_uses(item, groups, substitute) for item in program.observations}
    moving = set().union(*(influenced_by(program, item.symbol) for item in program.parameters))
    return Collapsed(tuple(_counted_if_possible(group, moving) for group in groups), remainders, substitute)


def _refusal(statement: Definition, problem: str) -> ModelError:
    return Mistake.NOT_CONJUGATE.error(problem, PAIRS, statement.span)


def _named(definition: Definition) -> str:
    return f"{definition.label} ~ {(definition.written or definition).distribution.family.name}"


def _stand_in(member: Definition) -> Symbol:
    return Symbol(f"{shown(member.symbol)}#cell", **member.symbol.assumptions0)


def _form_of(member: Definition) -> ConjugateForm:
    prior = member.distribution
    is_beta = prior.family is UNIFORM and prior.range.lower >= 0 and prior.range.upper <= 1
    family = BETA if is_beta else prior.general.family
    if (form := next((form for form in FORMS if form.family is family), None)) is None:
        raise _refusal(
            member, f"{_named(member)} is conjugate to no observation, so it cannot be integrated out"
        )
    return form


def _groups(random: list[Definition], substitute: Substitution) -> list[Group]:
    groups: list[Group] = []
    for member in random:
        prior = member.distribution.map(substitute)
        parents = [other for other in random if other.symbol in symbols_in(prior.expressions)]
        if not parents and prior.family is DIRICHLET:
            groups.append(Group((member,), member.indices[:-1], None, prior.arguments, counted=True))
        elif not parents:
            form = _form_of(member)
            if form.family is NORMAL:
                mean, sd = prior.general.arguments
                lone, summary = ClusterForm(True, None, prior.support), (sd**-2, mean, S.One)
            else:
                lone = ClusterForm(False, form, prior.support)
                summary = (S.One, S.One) if prior.family is UNIFORM else prior.general.arguments
            groups.append(Group((member,), member.indices, lone, summary))
        else:
            place = next(
                (place for place, group in enumerate(groups) if group.members == (parents[0],)), None
            )
            if (
                place is None
                or len(parents) > 1
                or (pair := _with_mean(groups[place], member, prior)) is None
            ):
                names = " and ".join(parent.label for parent in parents)
                raise _refusal(
                    member, f"{_named(member)} depends on {names}, and they are not a Normal-Gamma pair"
                )
            groups[place] = pair
    return groups


def _with_mean(group: Group, mean: Definition, prior: Distribution) -> Group | None:
    """The Normal-Gamma group of this mean and the group's precision or variance; None if they are no such pair.

    The mean must have one precision or variance to itself, which scales that of its prior.
    """
    (spread,), form = group.members, group.form
    if not (
        form and form.other and form.other.family in (GAMMA, INVERSE_GAMMA) and spread.shape == mean.shape
    ):
        return None
    if prior.family is not NORMAL or prior.truncated or spread.distribution.general.truncated:
        return None
    unknown = _stand_in(spread)
    centre, sd = (part.xreplace({element(spread.symbol, *mean.indices): unknown}) for part in prior.arguments)
    try:
        precision = Expander(unknown, frozenset({spread.symbol})).expand(sd**-2)
    except NoExpansion:
        return None
    if precision.keys() != {key := form.other.statistics[1].basis(unknown)} or centre.has(
        unknown, spread.symbol
    ):
        return None
    own = dict(zip(mean.indices, group.indices, strict=True))
    summary = (precision[key].xreplace(own), centre.xreplace(own), *group.prior)
    return Group((spread, mean), group.indices, ClusterForm(True, form.other), summary)


def _cases(
    density: Distribution, expander: Expander, left: int = MOST_CONDITIONS
) -> Iterator[tuple[Expr, Distribution]]:
    """Split a distribution into the cases of its `if`s, which may pick different parameters for different rows."""
    conditions = [condition for part in density.expressions for condition in open_conditions(part, expander)]
    if not conditions or not left:
        yield TRUE, density
        return
    for side, condition in ((1, conditions[0]), (2, negate(conditions[0]))):
        for inner, case in _cases(
            density.map(partial(case_of, condition=conditions[0], side=side)), expander, left - 1
        ):
            yield both(condition, inner), case


def _add_uses(observation: Definition, groups: list[Group], substitute: Substitution) -> Expr:
    """Add the observation's uses to the groups. Returns the terms of its log density that no group enters."""
    whole, remainder = observation.written or observation, S.Zero
    for when, case in _cases(whole.distribution.map(substitute), substitute.expander):
        read = symbols_in(case.expressions)
        used = [group for group in groups if any(member.symbol in read for member in group.members)]
        pair = " and ".join(_named(member) for group in used for member in group.members)
        try:
            if not used:
                own = case if whole is observation else observation.distribution.map(substitute)
                remainder = choose(when, own.log_density(observation.target), remainder)
            elif len(used) > 1:
                raise NoExpansion("depends on both at once, and their priors are independent")
            else:
                remainder = choose(when, _add_use(observation, when, case, used[0]), remainder)
        except NoExpansion as failure:
            raise _refusal(
                observation,
                f"{pair} and {_named(observation)} are not conjugate: {observation.label} {failure}",
            ) from None
    return remainder


def _add_use(observation: Definition, when: Expr, case: Distribution, group: Group) -> Expr:
    target, array = observation.target, group.members[0].symbol
    if group.form is None:
        statement = replace(observation, value=case, written=None)
        for (*cell, category), amount in counts_of(
            statement, array, Substitution({}, Expander(array)), observed=False
        ):
            group.uses.append(Use(observation, when, tuple(cell), (category, amount)))
        if not observation.written:
            return S.Zero
        return log_gamma(case.arguments[0] + 1) / observation.shape[-1] - log_gamma(target + 1)
    if case.family.joint:
        raise NoExpansion("is drawn as a whole vector")
    density = case.log_density_inside(target)
    reads = {
        read: _stand_in(member) for member in group.members for read in elements_of(member.symbol, density)
    }
    cells = {read.args[1:] for read in reads}
    if len(cells) != 1 or not symbols_in(cell := cells.pop()) <= density.free_symbols:
        raise NoExpansion("depends on several of its elements at once")
    if not reads.keys().isdisjoint(case.contains(target).atoms(Symbol, element)):
        raise NoExpansion("has bounds that depend on it")
    summary, rest = _summary(
        density.xreplace(reads), group.form, [_stand_in(member) for member in group.members]
    )
    group.uses.append(Use(observation, when, tuple(cell), tuple(summary)))
    return choose(case.contains(target), rest, -S.Infinity)


def _only(expansion: Expansion, *keys: Expr) -> list[Expr]:
    if others := sorted(map(text, expansion.keys() - set(keys))):
        raise NoExpansion(f"has terms in {', '.join(others)} in its log density")
    return [expansion.get(key, S.Zero) for key in keys]


def _summary(density: Expr, form: ClusterForm, unknowns: list[Symbol]) -> tuple[Summary, Expr]:
    """The sufficient statistics of one observed number, and the remaining terms of its log density."""
    summary: list[Expr] = []
    if form.has_mean:
        mean = unknowns[-1]
        _, linear, square = _only(Expander(mean).expand(density), S.One, mean, mean**2)
        if form.other:
            scale = form.other.statistics[1].basis(unknowns[0])
            (linear,), (square,) = (
                _only(Expander(unknowns[0]).expand(part), scale) if part != 0 else [part]
                for part in (linear, square)
            )
        weight = -2 * square
        summary = [weight, choose(less(0, weight), linear / weight, 0) if weight != 0 else S.Zero]
        density = density.xreplace({mean: summary[1]})
    if not form.other:
        return [*summary, S.Zero], density
    statistics = form.other.statistics
    rest, *amounts = _only(
        Expander(unknowns[0]).expand(density), S.One, *(item.basis(unknowns[0]) for item in statistics)
    )
    return [*summary, *(item.scale * amount for item, amount in zip(statistics, amounts, strict=True))], rest


def _counted_if_possible(group: Group, moving: set[Symbol]) -> Group:
    """The group as a Dirichlet of two categories, if it is an untruncated Beta whose counts are fixed.

    Counts are computed only once, so they must not depend on a parameter.
    """
    member, form = group.members[0], group.form
    fixed = all(moving.isdisjoint(symbols_in([use.when, *use.cell, *use.amounts])) for use in group.uses)
    if form is None and not fixed:
        raise _refusal(member, f"which part of {member.name} a row is drawn from depends on a parameter")
    if not (form and form.other and form.other.family is BETA and fixed) or form.law(group.prior).truncated:
        return group
    uses = [replace(use, amounts=(S(side + 1), use.amounts[side])) for use in group.uses for side in (0, 1)]
    return replace(group, uses=uses, counted=True)
