"""The functions that expressions are made of, beyond sympy's arithmetic, exp and log.

They are opaque to sympy apart from their sign, so it never rewrites them into something that is
slow, complex or less accurate. A truth value is the number 0 or 1.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import sympy
from sympy import Expr, S

TRUE, FALSE = S.One, S.Zero
EXACT_INTEGERS = 2.0**53


def number(value: float) -> Expr:
    """Whole numbers stay exact, so that x^2 is a polynomial."""
    if math.isfinite(value) and abs(value) <= EXACT_INTEGERS and value == int(value):
        return sympy.Integer(int(value))
    return sympy.Float(value)


class Primitive(sympy.Function):
    """A real function that is computed at once when its arguments are numbers."""

    compute: ClassVar[Callable[..., float]]
    is_real = True

    @classmethod
    def eval(cls, *arguments: Expr) -> Expr | None:
        if all(argument.is_Number for argument in arguments):
            try:
                return number(float(cls.compute(*map(float, arguments))))
            except (ArithmeticError, ValueError):
                return None
        return cls.shortcut(*arguments)

    @classmethod
    def shortcut(cls, *arguments: Any) -> Expr | None:
        return None

    def _eval_evalf(self, _: int) -> None:
        return None


class SameSign(Primitive):
    """Is positive, or not negative, if all of its `signed` arguments are."""

    signed = slice(None)

    def _eval_is_positive(self) -> bool | None:
        return all(argument.is_positive for argument in self.args[self.signed]) or None

    def _eval_is_nonnegative(self) -> bool | None:
        return all(argument.is_nonnegative for argument in self.args[self.signed]) or None


class Truth(Primitive):
    is_nonnegative = True


def _known_order(left: Expr, right: Expr, strict: bool) -> Expr | None:
    """Decide left < right, or left <= right, from signs alone."""
    if left == -S.Infinity or right == S.Infinity:
        return TRUE
    if left == S.Infinity or right == -S.Infinity:
        return FALSE
    if left.is_Number and left <= 0 and (right.is_positive if strict else right.is_nonnegative):
        return TRUE
    if right.is_Number and right <= 0 and (left.is_nonnegative if strict else left.is_positive):
        return FALSE
    return None


class less(Truth):
    compute = staticmethod(lambda left, right: left < right)

    @classmethod
    def shortcut(cls, *arguments: Any) -> Expr | None:
        return _known_order(arguments[0], arguments[1], strict=True)


class less_equal(Truth):
    compute = staticmethod(lambda left, right: left <= right)

    @classmethod
    def shortcut(cls, *arguments: Any) -> Expr | None:
        return _known_order(arguments[0], arguments[1], strict=False)


class equal(Truth):
    compute = staticmethod(lambda left, right: left == right)

    @classmethod
    def shortcut(cls, *arguments: Any) -> Expr | None:
        value, other = arguments
        if other != 0:
            return None
        if value.is_Pow and value.exp.is_Number:
            return cls(value.base, 0) if value.exp.is_positive else FALSE
        return FALSE if value.is_positive else None


class negate(Truth):
    compute = staticmethod(lambda value: not value)


class both(Truth):
    compute = staticmethod(lambda left, right: bool(left and right))

    @classmethod
    def shortcut(cls, *arguments: Any) -> Expr | None:
        for known, other in (arguments, arguments[::-1]):
            if known.is_Number:
                return FALSE if known.is_zero else truth(other)
        return None


class either(Truth):
    compute = staticmethod(lambda left, right: bool(left or right))

    @classmethod
    def shortcut(cls, *arguments: Any) -> Expr | None:
        for known, other in (arguments, arguments[::-1]):
            if known.is_Number:
                return truth(other) if known.is_zero else TRUE
        return None


def truth(value: Expr) -> Expr:
    return value if isinstance(value, Truth) else negate(equal(value, 0))


class choose(SameSign):
    """choose(condition, if true, if false)"""

    signed = slice(1, None)
    compute = staticmethod(lambda condition, chosen, otherwise: chosen if condition else otherwise)

    @classmethod
    def shortcut(cls, *arguments: Any) -> Expr | None:
        condition, chosen, otherwise = arguments
        if condition.is_Number:
            return otherwise if condition.is_zero else chosen
        if isinstance(chosen, choose) and chosen.args[0] == condition:
            return cls(condition, chosen.args[1], otherwise)
        if isinstance(otherwise, choose) and otherwise.args[0] == condition:
            return cls(condition, chosen, otherwise.args[2])
        return chosen if chosen == otherwise else None


class times(Primitive):
    """A product that is zero when its first factor is, even if the second is infinite."""

    compute = staticmethod(lambda count, value: count * value if count else 0.0)

    @classmethod
    def shortcut(cls, *arguments: Any) -> Expr | None:
        count, value = arguments
        if count.is_zero:
            return S.Zero
        return count * value if count.is_Number or (value.is_Number and value.is_finite) else None


class quotient(SameSign):
    """A division done as written. Spread over a sum, (t - 1) / 7 could miss a whole number."""

    compute = staticmethod(lambda top, bottom: top / bottom)


class power(SameSign):
    """A power that is not a small multiple of one half. sympy would expand some of these exactly."""

    signed = slice(0, 1)
    compute = staticmethod(math.pow)


class maximum(Primitive):
    compute = staticmethod(max)

    @classmethod
    def shortcut(cls, *arguments: Any) -> Expr | None:
        others = [argument for argument in arguments if argument != -S.Infinity]
        return others[0] if len(others) == 1 else None

    def _eval_is_positive(self) -> bool | None:
        return any(argument.is_positive for argument in self.args) or None

    def _eval_is_nonnegative(self) -> bool | None:
        return any(argument.is_nonnegative for argument in self.args) or None


class minimum(SameSign):
    compute = staticmethod(min)

    @classmethod
    def shortcut(cls, *arguments: Any) -> Expr | None:
        others = [argument for argument in arguments if argument != S.Infinity]
        return others[0] if len(others) == 1 else None


class absolute(Primitive):
    compute = staticmethod(abs)
    is_nonnegative = True

    @classmethod
    def shortcut(cls, *arguments: Any) -> Expr | None:
        return arguments[0] if arguments[0].is_nonnegative else None


class floor(Primitive):
    compute = staticmethod(math.floor)

    def _eval_is_nonnegative(self) -> bool | None:
        return self.args[0].is_nonnegative or None


class ceil(SameSign):
    compute = staticmethod(math.ceil)


class rint(Primitive):
    """The nearest whole number. A half goes to the even one, as in Python and R."""

    compute = staticmethod(round)

    def _eval_is_nonnegative(self) -> bool | None:
        return self.args[0].is_nonnegative or None


class remainder(Primitive):
    """a % b, with the sign of b."""

    compute = staticmethod(lambda top, bottom: top % bottom)

    def _eval_is_nonnegative(self) -> bool | None:
        return self.args[1].is_positive or None


class erf(SameSign):
    compute = staticmethod(math.erf)


class Phi(Primitive):
    """The standard Normal CDF."""

    compute = staticmethod(lambda x: math.erfc(-x / math.sqrt(2)) / 2)
    is_nonnegative = True


class log1p(SameSign):
    compute = staticmethod(math.log1p)


class expm1(SameSign):
    compute = staticmethod(math.expm1)


class tanh(SameSign):
    compute = staticmethod(math.tanh)


class sin(Primitive):
    compute = staticmethod(math.sin)


class cos(Primitive):
    compute = staticmethod(math.cos)


class atan2(Primitive):
    compute = staticmethod(math.atan2)


class expit(Primitive):
    compute = staticmethod(lambda x: math.exp(min(x, 0.0)) / (1.0 + math.exp(-abs(x))))
    is_positive = True


class softplus(Primitive):
    compute = staticmethod(lambda x: max(x, 0.0) + math.log1p(math.exp(-abs(x))))
    is_positive = True


class log_gamma(Primitive):
    compute = staticmethod(math.lgamma)


class log_rising(Primitive):
    """log_rising(x, n) = log Gamma(x + n) - log Gamma(x)"""

    compute = staticmethod(lambda x, count: math.lgamma(x + count) - math.lgamma(x))


class logaddexp(Primitive):
    """log(exp(a) + exp(b))"""

    compute = staticmethod(
        lambda a, b: max(a, b) + (math.log1p(math.exp(-abs(a - b))) if a != b else math.log(2))
    )

    @classmethod
    def shortcut(cls, *arguments: Any) -> Expr | None:
        others = [argument for argument in arguments if argument != -S.Infinity]
        return others[0] if len(others) == 1 else None


class haversine(Primitive):
    """sin(x / 2)^2"""

    compute = staticmethod(lambda x: math.sin(x / 2) ** 2)
    is_nonnegative = True


class Compiled(sympy.Function):
    """A real function that only compiled code computes."""

    is_real = True

    def _eval_evalf(self, _: int) -> None:
        return None


class log_Phi(Compiled):
    pass


class log_normal_mass(Compiled):
    """log(Phi(b) - Phi(a))"""


class log_scaled_bessel(Compiled):
    """log I0(x) - x"""


class scaled_bessel_slope(Compiled):
    """I1(x) / I0(x) - 1"""


class digamma(Compiled):
    pass


class trigamma(Compiled):
    pass


class digamma_rising(Compiled):
    """digamma_rising(x, n) = digamma(x + n) - digamma(x)"""


class OfMixture(Compiled):
    """A function of `runtime.mixed_tails`. Its arguments are a value, and then a flattened mixture."""


class mixture_score(OfMixture):
    pass


class from_mixture_score(OfMixture):
    pass


class OfLaw(Compiled):
    """A function of `runtime.tails`. Its first six arguments are a `Distribution.law`."""


class log_mass(OfLaw):
    pass


class normal_score(OfLaw):
    pass


class from_normal_score(OfLaw):
    pass


def log_of(value: Expr) -> Expr:
    """log(value), taken apart where that is valid, so that its pieces can be hoisted or cancelled."""
    if value.is_Number and not value.is_positive:
        return -S.Infinity
    if isinstance(value, sympy.exp):
        return value.args[0]
    if isinstance(value, expit):
        return -softplus(-value.args[0])
    if isinstance(value, quotient) and value.args[1].is_positive:
        return log_of(value.args[0]) - log_of(value.args[1])
    if value.is_Pow and value.exp.is_Number and (value.base.is_nonnegative or not value.exp.is_integer):
        return value.exp * log_of(value.base)
    if isinstance(value, power) and value.args[0].is_positive:
        return value.args[1] * log_of(value.args[0])
    if value.is_Mul:
        positive = [factor for factor in value.args if factor.is_positive]
        rest = [factor for factor in value.args if not factor.is_positive]
        if positive:
            return sympy.Add(*map(log_of, positive), log_of(sympy.Mul(*rest)))
    return sympy.log(value)


def log_complement(probability: Expr) -> Expr:
    """log(1 - probability)."""
    if isinstance(probability, expit):
        return -softplus(probability.args[0])
    if probability.is_Number or not (1 - probability).is_Add:
        return log_of(1 - probability)
    return log1p(-probability)


def times_log(count: Expr, value: Expr) -> Expr:
    """count * log(value), with 0 log 0 = 0."""
    return count * log_of(value) if value.is_positive else times(count, log_of(value))
