"""Writes an expression as a sum of simple functions of one parameter, with coefficients free of it.

The functions are products of powers of θ, log θ and log(1 - θ). Every rule is an identity, so an
expansion is a proof. Parts that do not hold θ are left as they are.
"""

import sympy
from sympy import Expr, S, Symbol

from ppl.distributions import functions
from ppl.distributions.arrays import Index, total
from ppl.distributions.functions import choose, log1p
from ppl.distributions.notation import text
from ppl.language.program import computed

Expansion = dict[Expr, Expr]  # function of θ -> coefficient

MOST_TERMS = 16
MOST_CONDITIONS = 6
HIGHEST_POWER = 4
_IN_WORDS = {
    functions.log_mass: "a truncation's mass",
    functions.log_Phi: "a tail's probability",
    functions.log_normal_mass: "an interval's probability",
    functions.logaddexp: "a sum over components",
}


class NoExpansion(Exception):
    """An expression has no expansion of the form wanted. The message says how the parameter enters it."""


class Expander:
    def __init__(self, parameter: Symbol, opaque: frozenset[Symbol] = frozenset()) -> None:
        """`opaque` are symbols that depend on the parameter in some way that is not known."""
        self.parameter = parameter
        self.opaque = opaque
        self._dependent = opaque | {parameter}

    def involves(self, expression: Expr) -> bool:
        return not self._dependent.isdisjoint(expression.free_symbols)

    def expand(self, expression: Expr, conditions_left: int = MOST_CONDITIONS) -> Expansion:
        """The expression's expansion. The two cases of each `if` are expanded apart, wherever it stands."""
        conditions = open_conditions(expression, self)
        if not conditions or not conditions_left:
            return self._expand(expression)
        condition = conditions[0]
        true, false = (
            self.expand(case_of(expression, condition, side), conditions_left - 1) for side in (1, 2)
        )
        return {key: choose(condition, true.get(key, 0), false.get(key, 0)) for key in true | false}

    def _expand(self, expression: Expr) -> Expansion:
        if not self.involves(expression):
            return {S.One: expression}
        if expression == self.parameter:
            return {expression: S.One}
        parts = expression.args
        result: Expansion | None = None
        if expression.is_Add:
            result = _collect([term for part in parts for term in self._expand(part).items()])
        elif isinstance(expression, total) and not self.involves(parts[2]):
            result = {key: _total(value, *parts[1:]) for key, value in self.expand(parts[0]).items()}
        elif expression.is_Mul:
            result = _product([self._expand(part) for part in parts])
        elif isinstance(expression, functions.times) and not self.involves(parts[0]):
            result = {key: functions.times(parts[0], value) for key, value in self._expand(parts[1]).items()}
        elif isinstance(expression, functions.quotient):
            result = self._expand(parts[0] / parts[1])
        elif (expression.is_Pow or isinstance(expression, functions.power)) and parts[1].is_Number:
            result = self._power(self._expand(parts[0]), parts[1])
        elif isinstance(expression, sympy.log | log1p):
            result = self._logarithm(self._expand(parts[0] + int(isinstance(expression, log1p))))
        if result is None or len(result) > MOST_TERMS:
            through = _IN_WORDS.get(type(expression)) or text(expression)
            through = min((part.description for part in expression.atoms(computed)), default=through)
            raise NoExpansion(f"depends on it through {through}")
        return result

    def _exponent(self, key: Expr) -> Expr | None:
        """The exponent p, if the key is θ^p and θ is positive."""
        base, exponent = key.as_base_exp()
        if key == 1:
            return S.Zero
        return exponent if base == self.parameter and base.is_positive else None

    def _power(self, base: Expansion, exponent: Expr) -> Expansion | None:
        if len(base) == 1:
            ((key, coefficient),) = base.items()
            if exponent.is_Integer or self._exponent(key) is not None:
                return {key**exponent: coefficient**exponent}
        if exponent.is_Integer and 0 < exponent <= HIGHEST_POWER:
            return _product([base] * int(exponent))
        return None

    def _logarithm(self, inner: Expansion) -> Expansion | None:
        if len(inner) == 1:
            ((key, coefficient),) = inner.items()
            if (exponent := self._exponent(key)) is not None:
                return _collect([(S.One, sympy.log(coefficient)), (sympy.log(self.parameter), exponent)])
        if set(inner) == {S.One, self.parameter} and (inner[S.One] + inner[self.parameter]).is_zero:
            return {S.One: sympy.log(inner[S.One]), log1p(-self.parameter): S.One}
        return None


def _total(body: Expr, index: Index, length: Expr) -> Expr:
    """The sum of `body` over the index, reduced to one term if all the others are zero."""
    if isinstance(body, choose) and isinstance(body.args[0], functions.equal) and body.args[2] == 0:
        counter, chosen = body.args[0].args
        if counter == index and isinstance(chosen, Index) and chosen != index and length == chosen.axis.size:
            return body.args[1].xreplace({index: chosen})
    return total(body, index, length)


def open_conditions(expression: Expr, expander: Expander) -> list[Expr]:
    """The conditions on which to split the expression: those of each `if` whose branches hold the parameter.

    A condition that itself depends on the parameter, or on the index of an inner sum, is left out.
    """
    conditions = {branch.args[0] for branch in expression.atoms(choose) if expander.involves(branch)}
    known = (
        item
        for item in conditions
        if not expander.involves(item) and item.free_symbols <= expression.free_symbols
    )
    return sorted(known, key=sympy.default_sort_key)


def case_of(expression: Expr, condition: Expr, side: int) -> Expr:
    return expression.replace(
        lambda part: isinstance(part, choose) and part.args[0] == condition, lambda part: part.args[side]
    )


def _collect(terms: list[tuple[Expr, Expr]]) -> Expansion:
    sums: Expansion = {}
    for key, coefficient in terms:
        sums[key] = sums.get(key, S.Zero) + coefficient
    return {key: value for key, value in sums.items() if not (value.is_Number and value.is_zero)}


def _product(factors: list[Expansion]) -> Expansion | None:
    result: Expansion = {S.One: S.One}
    for factor in factors:
        result = _collect([(key * other, a * b) for key, a in result.items() for other, b in factor.items()])
        if len(result) > MOST_TERMS:
            return None
    return result
