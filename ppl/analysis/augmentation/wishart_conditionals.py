"""The full conditional of a matrix that is the covariance or the precision of MultivariateNormal statements.

Suppose that n draws have residuals r, and a covariance Σ / w or a precision w Λ, for weights w. With S = Σ w r r':

    Σ ~ InverseWishart(df, Ψ)  has the full conditional  InverseWishart(df + n, Ψ + S),
    Λ ~ Wishart(df, V)         has the full conditional  Wishart(df + n, (V⁻¹ + S)⁻¹).

See Gelman and others (2013), Bayesian Data Analysis, section 3.6.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from sympy import Expr, S

from ppl.analysis.augmentation.conjugacy import NotConjugate, Stage, place_of, statements
from ppl.analysis.augmentation.dependence import Substitution, trace
from ppl.analysis.augmentation.expansion import Expander, NoExpansion
from ppl.distributions.arrays import Index, element, seen, summed
from ppl.distributions.families import NORMAL
from ppl.distributions.functions import TRUE, both, choose, equal, less_equal, negate, quotient
from ppl.distributions.joint_families import INVERSE_WISHART, LKJ, MULTIVARIATE_NORMAL, NORMAL_BY_PRECISION
from ppl.language.program import Definition, Program


@dataclass(frozen=True)
class Scatter:
    """What the element at `row` of a draw adds to the statistics of the matrix at `lead`."""

    lead: tuple[Expr, ...]
    row: Index
    column: Index
    product: Expr  # to the lower triangle of S, for each `column`
    count: Expr  # to n. NaN if the draw is partly missing, since its density is then not conjugate.


@dataclass(frozen=True)
class WishartPair:
    members: tuple[Definition, ...]  # its pivots, and then any unknowns below its diagonal
    whole: Definition
    scatters: dict[tuple[Stage, Definition], tuple[Scatter, ...]]

    @property
    def prior(self) -> Definition:
        assert self.whole.written
        return self.whole.written

    @property
    def inverse(self) -> bool:
        return self.prior.distribution.family is INVERSE_WISHART


def wishart_pair(program: Program, part: Definition) -> WishartPair | NotConjugate:
    """The full conditional of the matrix that this is a part of."""
    *members, whole = (item for item in program.parameters if item.span == part.span and item.written)
    pair = WishartPair(tuple(members), whole, {})
    if pair.prior.distribution.family is LKJ:
        return NotConjugate(part, "no likelihood is conjugate to an LKJ")
    dependence = trace(program, Substitution({}, Expander(whole.symbol)))
    for stage in Stage:
        for item in (item for item in statements(program, stage) if item.random):
            try:
                if added := tuple(
                    _scatters(item, pair, dependence.at(stage.number), item in program.observations)
                ):
                    pair.scatters[stage, item] = added
            except NoExpansion as failure:
                return NotConjugate(part, f"{place_of(item, part)} {failure}")
    return pair


def _scatters(
    statement: Definition, pair: WishartPair, substitute: Substitution, observed: bool
) -> Iterator[Scatter]:
    involves, written = substitute.expander.involves, (statement.written or statement).distribution
    if not any(
        involves(substitute(part)) for part in (*written.expressions, *statement.distribution.expressions)
    ):
        return
    wanted = MULTIVARIATE_NORMAL if pair.inverse else NORMAL_BY_PRECISION
    if written.family is not wanted or statement.distribution.family is not NORMAL:
        raise NoExpansion(f"is not a MultivariateNormal with it as the {wanted.arguments[1].name}")
    mean, matrix = written.arguments
    if involves(substitute(mean)):
        raise NoExpansion("has a mean that depends on it")
    *lead, row = statement.indices
    column = Index(f"j#{row.name}", row.axis)
    own, other = (element(statement.symbol, *lead, at) for at in (row, column))
    product = (own - mean.at(row)) * (other - mean.at(column))
    complete = equal(summed(seen(other), [column]), row.axis.size) if observed else TRUE
    entry = substitute(matrix.at(row).at(column))
    for condition, at, factor in _multiples(entry, (row, column), pair.whole, substitute.expander):
        # A pass along the path has not yet loaded the elements after this one.
        weighted = choose(
            both(condition, less_equal(column, row)),
            product / factor if pair.inverse else product * factor,
            0,
        )
        yield Scatter(
            at, row, column, weighted, choose(condition, choose(complete, equal(row, 1), math.nan), 0)
        )


def _multiples(
    entry: Expr, at: tuple[Index, Index], whole: Definition, expander: Expander
) -> Iterator[tuple[Expr, tuple[Expr, ...], Expr]]:
    """The cases in which the entry is a multiple of a matrix's: a condition, which of the matrices, and the factor."""

    def is_plain(part: Expr) -> bool:
        return not expander.involves(part) and part.free_symbols.isdisjoint(at)

    if not expander.involves(entry):
        return
    parts = entry.args
    moving = [part for part in parts if not is_plain(part)]
    if isinstance(entry, choose) and is_plain(parts[0]):
        for condition, branch in ((parts[0], parts[1]), (negate(parts[0]), parts[2])):
            for inner, lead, factor in _multiples(branch, at, whole, expander):
                yield both(condition, inner), lead, factor
    elif (entry.is_Mul and len(moving) == 1) or (isinstance(entry, quotient) and is_plain(parts[1])):
        outer = entry.func(*(part if is_plain(part) else S.One for part in parts))
        for condition, lead, factor in _multiples(moving[0], at, whole, expander):
            yield condition, lead, outer * factor
    elif (
        isinstance(entry, element)
        and parts[0] == whole.symbol
        and {*parts[-2:]} == {*at}
        and at[0].axis.size == whole.shape[-1]
        and all(map(is_plain, parts[1:-2]))
    ):
        yield TRUE, parts[1:-2], S.One
    else:
        raise NoExpansion("depends on it, but not as a multiple of one whole matrix")
