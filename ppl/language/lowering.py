"""Turns each distribution of a whole vector into a law for each element, given those before it.

The rest of the compiler then needs only families of single numbers. An observed element is given the earlier
ones that are not missing, so the product over a row is the marginal density of what was seen.
"""

from collections.abc import Callable
from dataclasses import replace

import sympy
from sympy import Expr, S, Symbol

from ppl.distributions import families, joint_families
from ppl.distributions.arrays import Axis, Index, element, seen, total
from ppl.distributions.distribution import Distribution
from ppl.distributions.functions import TRUE, absolute, both, choose, equal, less, less_equal, quotient
from ppl.distributions.notation import shown
from ppl.language.catalogue import Mistake
from ppl.language.program import Definition, Hazard, Program, Series, plain_symbol

# A variance that is under this share of what it was, given the earlier elements, is a rounded zero.
SINGULAR = 1e-12


def lowered(program: Program) -> Program:
    """A cluster's Dirichlet stays whole, since it is integrated out."""
    timeless = {item.symbol for item in program.parameters}
    promoted: list[Definition] = []

    def lower(
        group: tuple[Definition, ...], observed: bool = False, repeated: bool = True
    ) -> tuple[Definition, ...]:
        result = []
        for definition in group:
            family = definition.distribution.family if definition.random else None
            for part in _RULES[family](_Vector(definition, observed)) if family in _RULES else [definition]:
                # What rests on the parameters alone is computed once, with them.
                for helper in part.helpers if repeated else ():
                    if helper.reads - {helper.symbol} <= timeless:
                        timeless.add(helper.symbol)
                        promoted.append(helper)
                result.append(
                    replace(part, helpers=tuple(item for item in part.helpers if item not in promoted))
                )
        return tuple(result)

    parameters, first_states = (
        lower(program.parameters, repeated=False),
        lower(program.first_states, repeated=False),
    )
    transitions, observations = lower(program.transitions), lower(program.observations, observed=True)
    known = {state.now: state for state in program.states}
    states = tuple(
        known.get(item.symbol)
        or Series(item.name, item.symbol, plain_symbol(f"{item.symbol}#before"), item.shape)
        for item in transitions
    )
    return replace(
        program,
        parameters=parameters + tuple(promoted),
        first_states=first_states,
        transitions=transitions,
        observations=observations,
        states=states,
    )


class _Vector:
    """A statement about whole vectors. `index` runs along one, and `lead` over the several that it defines."""

    def __init__(self, definition: Definition, observed: bool) -> None:
        self.definition, self.observed = definition, observed
        *lead, self.index = definition.indices
        self.lead, self.size = tuple(lead), self.index.axis.size
        self.arguments = definition.distribution.arguments

    def counter(self, name: str, size: int | None = None) -> Index:
        return Index(f"{name}#{self.index.name}", self.index.axis if size is None else Axis("", size))

    def own(self, at: Expr) -> Expr:
        return element(self.definition.symbol, *self.lead, at)

    def known(self, at: Expr) -> Expr:
        return seen(self.own(at)) if self.observed else TRUE

    def before(self, term: Callable[[Index], Expr]) -> Expr:
        """The sum over the known elements before this one."""
        other = self.counter("j")
        return total(choose(self.known(other), term(other), 0), other, self.index - 1)

    def beyond(self, term: Callable[[Index], Expr]) -> Expr:
        """The sum over the elements that come after this one, or are missing."""
        other = self.counter("j")
        spent = choose(less(other, self.index), self.known(other), equal(other, self.index))
        return total(choose(spent, 0, term(other)), other, self.size)

    def array(self, name: str) -> Symbol:
        return plain_symbol(f"{name}({self.definition.label})")

    def helper(self, array: Symbol, value: Expr, *indices: Index) -> Definition:
        statement = self.definition
        return Definition(
            statement.name, array.name, array, value, (), statement.span, (*self.lead, *indices), hidden=True
        )

    def with_law(self, family: families.Family, *arguments: Expr) -> Definition:
        return replace(self.definition, value=Distribution(family, arguments), written=self.definition)


def _multinomial(vector: _Vector) -> list[Definition]:
    trials, chances = vector.arguments
    own = chances.at(vector.index)
    share = choose(less(0, own), quotient(own, own + vector.beyond(chances.at)), 0)
    return [vector.with_law(families.BINOMIAL, trials - vector.before(vector.own), share)]


def _dirichlet(vector: _Vector) -> list[Definition]:
    """Unless it is observed, by stick breaking: each element takes an independent Beta share of what is left."""
    (alpha,), definition, index, size = vector.arguments, vector.definition, vector.index, vector.size
    if not alpha.length.is_Number and not index.axis.open:
        remedy = "Outside a mixture's clusters, give all the same length: categories(y) counts over the whole column."
        raise Mistake.UNSUPPORTED.error(
            f"the rows of {definition.name} differ in length", remedy, definition.span
        )
    if vector.observed:
        return [
            vector.with_law(
                joint_families.SHARE, alpha.at(index), vector.beyond(alpha.at), 1 - vector.before(vector.own)
            )
        ]
    if size == 1:
        return [replace(definition, value=S.One, written=definition)]
    stick, later = vector.counter(shown(index), size - 1), vector.counter("j")
    law = Distribution(families.BETA, (alpha.at(stick), total(alpha.at(stick + later), later, size - stick)))
    name, _, rest = definition.symbol.name.partition("[")
    shares = replace(
        vector.with_law(law.family, *law.arguments),
        label=definition.label.replace(name, f"{name}_share", 1),
        symbol=plain_symbol(f"{name}_share{'[' * bool(rest)}{rest}#hidden"),
        indices=(*vector.lead, stick),
        hidden=True,
    )

    def share(at: Expr) -> Expr:
        return element(shares.symbol, *vector.lead, at)

    left = vector.array("left")
    shrunk = element(left, *vector.lead, index - 1) * (1 - share(index - 1))
    helper = vector.helper(left, choose(equal(index, 1), 1, shrunk), index)
    value = absolute(helper.target) * choose(less(index, size), share(index), 1)
    return [shares, replace(definition, value=value, hazards=(), helpers=(helper,), written=definition)]


def _multivariate_normal(vector: _Vector) -> list[Definition]:
    """From cov = L D L', with a unit triangle L: the variances are D, and the regressions are I - inverse(L)."""
    (mean, covariance), index, lead = vector.arguments, vector.index, vector.lead
    row, column, inner = (vector.counter(name) for name in "ijm")
    means, factor, weights = map(vector.array, ("mean", "factor", "weight"))

    def factored(first: Expr, second: Expr) -> Expr:
        """L below the diagonal, and D on it."""
        return element(factor, *lead, first, second)

    entry = choose(
        both(vector.known(row), vector.known(column)), covariance.at(row).at(column), equal(row, column)
    )
    rest = entry - total(
        factored(row, inner) * factored(column, inner) * factored(inner, inner), inner, column - 1
    )
    pivot = factored(column, column)
    on_diagonal = choose(less_equal(absolute(rest), SINGULAR * entry), 0, rest)
    below = choose(less(0, pivot), rest / pivot, 0)
    through = total(factored(row, inner) * element(weights, *lead, inner, column), inner, row - 1)
    helpers = (
        vector.helper(means, mean.at(index), index),
        vector.helper(
            factor, choose(less(column, row), below, choose(equal(column, row), on_diagonal, 0)), row, column
        ),
        vector.helper(weights, choose(less(column, row), factored(row, column) - through, 0), row, column),
    )
    centre = helpers[0].target + vector.before(
        lambda other: (
            element(weights, *lead, index, other) * (vector.own(other) - element(means, *lead, other))
        )
    )
    variance = factored(index, index)
    indefinite = Hazard(less(variance, 0), "the cov of MultivariateNormal is not positive semi-definite")
    part = vector.with_law(families.NORMAL, centre, sympy.sqrt(variance))
    return [replace(part, helpers=helpers, hazards=(*part.hazards, indefinite))]


_RULES = {
    joint_families.MULTINOMIAL: _multinomial,
    joint_families.DIRICHLET: _dirichlet,
    joint_families.MULTIVARIATE_NORMAL: _multivariate_normal,
}
