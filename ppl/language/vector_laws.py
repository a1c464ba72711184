"""For each family of vectors, the law of an element given those before it."""

from dataclasses import replace

import sympy
from sympy import Expr, S

from ppl.distributions import families, joint_families
from ppl.distributions.arrays import total
from ppl.distributions.functions import absolute, both, choose, equal, expm1, less, maximum, quotient
from ppl.distributions.notation import shown
from ppl.language.catalogue import Mistake
from ppl.language.joint_statements import Entry, Factorisation, JointStatement, Rule
from ppl.language.program import Definition, Hazard


def _share(own: Expr, others: Expr) -> Expr:
    return choose(less(0, own), quotient(own, own + others), 0)


def _multinomial(definition: Definition, observed: bool) -> list[Definition]:
    vector = JointStatement(definition, observed)
    trials, chances = vector.arguments
    share = _share(chances.at(vector.index), vector.beyond(chances.at))
    return [vector.with_law(families.BINOMIAL, trials - vector.before(vector.own), share)]


def _dirichlet_multinomial(definition: Definition, observed: bool) -> list[Definition]:
    vector = JointStatement(definition, observed)
    trials, alpha = vector.arguments
    left = trials - vector.before(vector.own)
    return [
        vector.with_law(joint_families.COUNT_SHARE, left, alpha.at(vector.index), vector.beyond(alpha.at))
    ]


def _euler_multinomial(definition: Definition, observed: bool) -> list[Definition]:
    """A Multinomial over the routes and staying (Bretó and others 2009).

    With a total rate r, the probabilities are in proportion to the rates, and to r / (exp(r dt) - 1) for staying.
    """
    vector = JointStatement(definition, observed)
    (trials, rates, dt), index, other = vector.arguments, vector.index, vector.counter("j")
    rate, staying = vector.entry("rate"), vector.entry("staying")
    overall = total(rate(other), other, vector.size)
    helpers = (
        vector.helper("rate", rates.at(index), index),
        vector.helper(
            "staying", choose(equal(overall, 0), 1, overall / expm1(overall * dt)), vector.counter("i", 1)
        ),
    )
    left, others = trials - vector.before(vector.own), vector.beyond(rate) + staying(S.One)
    part = vector.with_law(families.BINOMIAL, left, _share(rate(index), others))
    if observed:
        complement = choose(less(0, rate(index)), 1 / (1 + rate(index) / others), 1)
        part = vector.with_law(joint_families.EXITS, *part.distribution.arguments, complement)
    return [replace(part, helpers=helpers)]


def _dirichlet(definition: Definition, observed: bool) -> list[Definition]:
    """Unless it is observed, by stick breaking: each element takes an independent Beta share of what is left."""
    vector = JointStatement(definition, observed)
    (alpha,), index, size = vector.arguments, vector.index, vector.size
    if not alpha.length.is_Number and not index.axis.open:
        remedy = "Outside a mixture's clusters, give all the same length: categories(y) counts over the whole column."
        raise Mistake.UNSUPPORTED.error(
            f"the rows of {definition.name} differ in length", remedy, definition.span
        )
    if observed:
        room = 1 - vector.before(vector.own)
        return [vector.with_law(joint_families.SHARE, alpha.at(index), vector.beyond(alpha.at), room)]
    if size == 1:
        return [replace(definition, value=S.One, written=definition)]
    stick, later = vector.counter(shown(index), size - 1), vector.counter("j")
    others = total(alpha.at(stick + later), later, size - stick)
    share, left = vector.unknown("_share"), vector.entry("left")
    shrunk = choose(equal(index, 1), 1, left(index - 1) * (1 - share(index - 1)))
    value = absolute(left(index)) * choose(less(index, size), share(index), 1)
    return [
        vector.unknowns("_share", stick, families.BETA, alpha.at(stick), others),
        vector.with_value(value, vector.helper("left", shrunk, index)),
    ]


class _Regression:
    """Each element's regression on the known ones before it, for a mean vector and a covariance."""

    def __init__(self, vector: JointStatement, mean: Expr, covariance: Entry) -> None:
        def among_known(row: Expr, column: Expr) -> Expr:
            return choose(
                both(vector.known(row), vector.known(column)), covariance(row, column), equal(row, column)
            )

        self._vector, self._factors = vector, Factorisation(vector, among_known)
        self._means = vector.helper("mean", mean.at(vector.index), vector.index)

    def centre(self, at: Expr | None = None) -> Expr:
        vector, mean = self._vector, self._vector.entry("mean")
        own = vector.index if at is None else at
        return mean(own) + vector.before(
            lambda other: self._factors.weight(own, other) * (vector.own(other) - mean(other)), at
        )

    def variance(self, at: Expr) -> Expr:
        return maximum(self._factors.pivot(at), 0)

    def with_law(self, family: families.Family, *arguments: Expr) -> Definition:
        part, factors = self._vector.with_law(family, *arguments), self._factors
        hazards = (*part.hazards, factors.indefinite(self._vector.index))
        return replace(part, helpers=(self._means, *factors.helpers), hazards=hazards)

    def normal(self) -> Definition:
        return self.with_law(families.NORMAL, self.centre(), sympy.sqrt(self.variance(self._vector.index)))


def _multivariate_normal(definition: Definition, observed: bool) -> list[Definition]:
    vector = JointStatement(definition, observed)
    mean, covariance = vector.arguments
    return [_Regression(vector, mean, lambda row, column: covariance.at(row).at(column)).normal()]


def _normal_by_precision(definition: Definition, observed: bool) -> list[Definition]:
    """By the covariance, from which missing elements can be dropped. For a precision L D L' it is L⁻¹' D⁻¹ L⁻¹."""
    vector = JointStatement(definition, observed)
    (mean, precision), (row, column, inner) = vector.arguments, (vector.counter(name) for name in "ijm")
    factors = Factorisation(vector, lambda first, second: precision.at(first).at(second), "precision_")
    left, right = (equal(inner, at) - factors.weight(inner, at) for at in (row, column))
    inverse = total(left * right / maximum(factors.pivot(inner), 0), inner, vector.size)
    part = _Regression(vector, mean, vector.entry("cov")).normal()
    helpers = (*factors.helpers, vector.helper("cov", inverse, row, column), *part.helpers)
    # The inverse of a precision that passes this check needs none. A missing element's pivot counts too.
    check = factors.indefinite(row)
    anywhere = Hazard(less(0, total(check.condition, row, vector.size)), check.reason)
    return [replace(part, helpers=helpers, hazards=(*definition.hazards, anywhere))]


def _multivariate_student_t(definition: Definition, observed: bool) -> list[Definition]:
    """Given m elements at a squared distance q, the next is a t with df + m, widened by (df + q) / (df + m).

    See Ding (2016), On the conditional distribution of the multivariate t distribution.
    """
    vector = JointStatement(definition, observed)
    df, location, scale = vector.arguments
    regression = _Regression(vector, location, lambda row, column: scale.at(row).at(column))

    def varies(at: Expr) -> Expr:
        return less(0, regression.variance(at))

    def distance(at: Expr) -> Expr:
        return choose(varies(at), (vector.own(at) - regression.centre(at)) ** 2 / regression.variance(at), 0)

    degrees = df + vector.before(varies)
    squared_scale = regression.variance(vector.index) * (df + vector.before(distance)) / degrees
    return [regression.with_law(families.STUDENT_T, degrees, regression.centre(), sympy.sqrt(squared_scale))]


RULES: dict[families.Family, Rule] = {
    joint_families.MULTINOMIAL: _multinomial,
    joint_families.DIRICHLET_MULTINOMIAL: _dirichlet_multinomial,
    joint_families.EULER_MULTINOMIAL: _euler_multinomial,
    joint_families.DIRICHLET: _dirichlet,
    joint_families.MULTIVARIATE_NORMAL: _multivariate_normal,
    joint_families.NORMAL_BY_PRECISION: _normal_by_precision,
    joint_families.MULTIVARIATE_STUDENT_T: _multivariate_student_t,
}
