"""Full conditionals for blocked Gibbs sampling: regression coefficients, the rows of a Dirichlet, and matrices.

Suppose that each Normal density that a block enters, its priors included, has a fixed precision w and a residual r -
a'δ that is linear in the block's change δ. This is Bayesian linear regression:

    δ ~ Normal(Q⁻¹ b, Q⁻¹),  with Q = Σ w a a' and b = Σ w r a.

A Dirichlet(α) that gives the probabilities of Categorical or Multinomial draws has the full conditional Dirichlet(α
+ counts). See Gelman and others (2013), Bayesian Data Analysis.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sympy import Expr, S, Symbol

from ppl.analysis.augmentation.conjugacy import FullConditional, NotConjugate, Stage, place_of, statements
from ppl.analysis.augmentation.dependence import Substitution, influenced_by, trace, trace_element
from ppl.analysis.augmentation.expansion import Expander, NoExpansion
from ppl.analysis.augmentation.wishart_conditionals import WishartPair, wishart_pair
from ppl.distributions.arrays import Index, element, seen, summed, vector
from ppl.distributions.families import CATEGORICAL, NORMAL
from ppl.distributions.functions import TRUE, both, choose, equal, negate
from ppl.distributions.joint_families import DIRICHLET, MULTINOMIAL
from ppl.language.matrix_laws import PIVOT
from ppl.language.program import Definition, Program, symbols_in

# The work of drawing a block grows as the cube of its size.
LARGEST_BLOCK = 400

Statement = tuple[Stage, Definition]


@dataclass(frozen=True)
class RegressionRow:
    """One Normal statement as a row of the regression: its residual r at the current values, w, and the slopes a."""

    residual: Expr
    precision: Expr
    slopes: tuple[Expr, ...]  # for each member, at its generic indices


@dataclass(frozen=True)
class NormalBlock:
    members: tuple[Definition, ...]
    indices: tuple[tuple[Index, ...], ...]
    rows: dict[Statement, RegressionRow]

    @property
    def size(self) -> int:
        return sum(member.size for member in self.members)


@dataclass(frozen=True)
class CountedDirichlet:
    members: tuple[Definition]  # its stick-breaking fractions
    whole: Definition
    # What each element of a statement adds, and to which element. NaN if a row of counts is partly missing.
    counts: dict[Statement, tuple[tuple[tuple[Expr, ...], Expr], ...]]


JointConditional = NormalBlock | CountedDirichlet | WishartPair


def joint_conditionals(program: Program, conditionals: Sequence[FullConditional]) -> list[JointConditional]:
    """The groups of unknowns that are drawn together, given the conjugate ones' own full conditionals."""
    wholes = [
        *(counted_dirichlet(program, item) for item in program.parameters if is_dirichlet_shares(item)),
        *(wishart_pair(program, item) for item in program.parameters if item.random and item.suffix == PIVOT),
    ]
    return [
        *normal_blocks(program, conditionals),
        *(item for item in wholes if not isinstance(item, NotConjugate)),
    ]


def normal_blocks(program: Program, conditionals: Sequence[FullConditional]) -> list[NormalBlock]:
    """The groups of parameters that are jointly Normal: every mean is linear in them, and no sd depends on them."""
    groups: list[list[tuple[FullConditional, dict[Statement, Expr], set[Symbol], set[Symbol]]]] = []
    for found in conditionals:
        if found.form.family is not NORMAL or found.distribution.truncated or found.recursions:
            continue
        if (slopes := _slopes(program, found)) is None:
            continue
        moved = influenced_by(program, found.target.symbol, through_time=True)
        fixed = symbols_in([*slopes.values(), *(item.distribution.arguments[1] for _, item in slopes)])
        if not moved.isdisjoint(fixed):
            continue
        for group in groups:
            apart = all(moved.isdisjoint(other[3]) and fixed.isdisjoint(other[2]) for other in group)
            if apart and any(slopes.keys() & other[1].keys() for other in group):
                group.append((found, slopes, moved, fixed))
                break
        else:
            groups.append([(found, slopes, moved, fixed)])
    blocks = []
    for group in groups:
        rows = {
            (stage, item): RegressionRow(
                item.target - item.distribution.arguments[0],
                item.distribution.arguments[1] ** -2,
                tuple(member[1].get((stage, item), S.Zero) for member in group),
            )
            for member in group
            for stage, item in member[1]
        }
        blocks.append(
            NormalBlock(
                tuple(item[0].target for item in group), tuple(item[0].indices for item in group), rows
            )
        )
    return [block for block in blocks if 1 < block.size <= LARGEST_BLOCK]


def _slopes(program: Program, found: FullConditional) -> dict[Statement, Expr] | None:
    dependence, slopes = trace_element(program, found.target)[0], {}
    for item in found.contributions:
        substitute, distribution = dependence.at(item.stage.number), item.definition.distribution
        if distribution.family is not NORMAL or distribution.truncated:
            return None
        unknown = substitute.expander.parameter
        try:
            expansion = substitute.expander.expand(
                substitute(distribution.arguments[0] - item.definition.target)
            )
        except NoExpansion:
            return None
        if not expansion.keys() <= {S.One, unknown}:
            return None
        slopes[item.stage, item.definition] = expansion.get(unknown, S.Zero)
    return slopes


def counted_dirichlet(program: Program, shares: Definition) -> CountedDirichlet | NotConjugate:
    whole = next(
        item for item in program.parameters if item.span == shares.span and item.written and not item.random
    )
    assert shares.written
    dependence = trace(program, Substitution({}, Expander(whole.symbol)))
    prior = shares.written.distribution.arguments[0].at(whole.indices[-1])
    counts: dict[Statement, tuple[tuple[tuple[Expr, ...], Expr], ...]] = {
        (Stage.PRIORS, whole): ((whole.indices, prior),)
    }
    for stage in Stage:
        substitute = dependence.at(stage.number)
        for item in (item for item in statements(program, stage) if item.random):
            try:
                if added := tuple(counts_of(item, whole.symbol, substitute, item in program.observations)):
                    counts[stage, item] = added
            except NoExpansion as failure:
                return NotConjugate(shares, f"{place_of(item, shares)} {failure}")
    return CountedDirichlet((shares,), whole, counts)


def counts_of(
    statement: Definition, array: Symbol, substitute: Substitution, observed: bool
) -> Iterator[tuple[tuple[Expr, ...], Expr]]:
    """The counts that a statement adds to a Dirichlet: pairs of an element's indices and the amount added to it."""
    involves, distribution = (
        substitute.expander.involves,
        (statement.written or statement).distribution.map(substitute),
    )
    if not any(map(involves, distribution.expressions)):
        return
    *others, chances = distribution.arguments
    if distribution.family not in (CATEGORICAL, MULTINOMIAL) or any(map(involves, others)):
        raise NoExpansion("is not a Categorical or a Multinomial with it as the probabilities")
    category, amount = statement.target, S.One
    if distribution.family is MULTINOMIAL:
        *lead, category = statement.indices
        other = Index(f"j#{category.name}", category.axis)
        whole_row = equal(summed(seen(element(statement.symbol, *lead, other)), [other]), other.axis.size)
        amount = choose(whole_row, statement.target, math.nan) if observed else statement.target
    for condition, lead_indices in _rows_used(chances, chances.args[0], array, substitute.expander):
        yield (*lead_indices, category), choose(condition, amount, 0)


def _rows_used(
    chances: vector, body: Expr, array: Symbol, expander: Expander
) -> Iterator[tuple[Expr, Sequence[Expr]]]:
    index = chances.args[1]
    if not expander.involves(body):
        return
    if (
        isinstance(body, choose)
        and index not in body.args[0].free_symbols
        and not expander.involves(body.args[0])
    ):
        for condition, branch in ((body.args[0], body.args[1]), (negate(body.args[0]), body.args[2])):
            for inner, lead in _rows_used(chances, branch, array, expander):
                yield both(condition, inner), lead
        return
    lead = body.args[1:-1]
    is_row = isinstance(body, element) and body.args[0] == array and body.args[-1] == index
    if not is_row or index in symbols_in(lead) or any(map(expander.involves, lead)):
        raise NoExpansion("takes its probabilities from it, but not as one whole row")
    yield TRUE, lead


def is_dirichlet_shares(definition: Definition) -> bool:
    return bool(
        definition.random
        and definition.hidden
        and definition.written
        and definition.written.distribution.family is DIRICHLET
    )
