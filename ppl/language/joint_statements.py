"""A statement about whole vectors or matrices, and the parts from which the laws of its elements are built."""

from collections.abc import Callable
from dataclasses import replace

from sympy import Expr, Symbol

from ppl.distributions.arrays import Axis, Index, element, seen, total
from ppl.distributions.distribution import Distribution
from ppl.distributions.families import Family
from ppl.distributions.functions import TRUE, absolute, choose, equal, less, less_equal
from ppl.language.program import Definition, Hazard, plain_symbol

# A variance that is under this share of what it was, given the earlier elements, is a rounded zero.
SINGULAR = 1e-12

# The element of an array at some indices.
Entry = Callable[..., Expr]
# (a statement, whether it is observed) -> the definitions that replace it.
Rule = Callable[[Definition, bool], list[Definition]]


class JointStatement:
    """`index` runs along a draw's last axis, and `lead` over the several draws that the statement defines."""

    def __init__(self, definition: Definition, observed: bool = False, rank: int = 1) -> None:
        self.definition, self.observed = definition, observed
        self.lead, self.index = definition.indices[:-rank], definition.indices[-1]
        self.size, self.arguments = self.index.axis.size, definition.distribution.arguments

    def counter(self, name: str, size: int | None = None) -> Index:
        return Index(f"{name}#{self.index.name}", self.index.axis if size is None else Axis("", size))

    def own(self, at: Expr) -> Expr:
        return element(self.definition.symbol, *self.lead, at)

    def known(self, at: Expr) -> Expr:
        return seen(self.own(at)) if self.observed else TRUE

    def before(self, term: Callable[[Index], Expr], at: Expr | None = None) -> Expr:
        """The sum over the known elements before this one, or before the one `at` an index."""
        other, end = (self.counter("j"), self.index) if at is None else (self.counter("m"), at)
        return total(choose(self.known(other), term(other), 0), other, end - 1)

    def beyond(self, term: Callable[[Index], Expr]) -> Expr:
        """The sum over the elements that come after this one, or are missing."""
        other = self.counter("j")
        spent = choose(less(other, self.index), self.known(other), equal(other, self.index))
        return total(choose(spent, 0, term(other)), other, self.size)

    def _array(self, name: str) -> Symbol:
        return plain_symbol(f"{name}({self.definition.label})")

    def entry(self, name: str) -> Entry:
        """Reads the helper of this name."""
        return lambda *at: element(self._array(name), *self.lead, *at)

    def helper(self, name: str, value: Expr, *indices: Index) -> Definition:
        statement, array = self.definition, self._array(name)
        return Definition(
            statement.name, array.name, array, value, (), statement.span, (*self.lead, *indices), hidden=True
        )

    def _hidden(self, suffix: str) -> Symbol:
        name, bracket, rest = self.definition.symbol.name.partition("[")
        return plain_symbol(f"{name}{suffix}{bracket}{rest}#hidden")

    def unknown(self, suffix: str) -> Entry:
        """Reads the hidden unknowns with this suffix."""
        return lambda at: element(self._hidden(suffix), *self.lead, at)

    def unknowns(self, suffix: str, index: Index, family: Family, *arguments: Expr) -> Definition:
        """A vector of hidden unknowns for each draw."""
        name = self.definition.name
        return replace(
            self.with_law(family, *arguments),
            label=self.definition.label.replace(name, name + suffix, 1),
            symbol=self._hidden(suffix),
            indices=(*self.lead, index),
            hidden=True,
            suffix=suffix,
        )

    def with_law(self, family: Family, *arguments: Expr) -> Definition:
        return replace(self.definition, value=Distribution(family, arguments), written=self.definition)

    def with_value(self, value: Expr, *helpers: Definition) -> Definition:
        """The whole, as a function of its hidden unknowns."""
        return replace(self.definition, value=value, hazards=(), helpers=helpers, written=self.definition)


class Factorisation:
    """A symmetric matrix as L D L', with a unit lower triangle L, in helpers whose names start with `prefix`.

    For a covariance, D holds each element's variance given those before it, and the `weight`s, I - inverse(L), are
    the coefficients of its regression on them.
    """

    def __init__(self, statement: JointStatement, matrix: Entry, prefix: str = "") -> None:
        self._statement, self._matrix = statement, matrix
        # `factor` is L below the diagonal, and D on it.
        self.factor, self.weight = statement.entry(f"{prefix}factor"), statement.entry(f"{prefix}weight")
        row, column, inner = (statement.counter(name) for name in "ijm")
        factor, entry, pivot = self.factor, matrix(row, column), self.pivot(column)
        rest = entry - total(
            factor(row, inner) * factor(column, inner) * self.pivot(inner), inner, column - 1
        )
        on_diagonal = choose(less_equal(absolute(rest), SINGULAR * entry), 0, rest)
        below = choose(less(0, pivot), rest / pivot, 0)
        through = total(factor(row, inner) * self.weight(inner, column), inner, row - 1)
        factors = choose(less(column, row), below, choose(equal(column, row), on_diagonal, 0))
        weights = choose(less(column, row), factor(row, column) - through, 0)
        self.helpers = (
            statement.helper(f"{prefix}factor", factors, row, column),
            statement.helper(f"{prefix}weight", weights, row, column),
        )

    def pivot(self, at: Expr) -> Expr:
        return self.factor(at, at)

    def indefinite(self, at: Expr) -> Hazard:
        """A pivot is negative by more than rounding, which the large weights of a nearly singular matrix magnify."""
        other, family = self._statement.counter("j"), self._statement.definition.distribution.family
        cancelled = total(self.weight(at, other) ** 2 * self._matrix(other, other), other, at - 1)
        reason = f"the {family.arguments[-1].name} of {family.name} is not positive semi-definite"
        return Hazard(less(self.pivot(at) + SINGULAR * cancelled, 0), reason)
