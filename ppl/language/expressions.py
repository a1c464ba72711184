"""Syntax trees to sympy expressions. The text is never evaluated: each node is built by its own rule."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

import sympy
from sympy import Expr, S

from ppl.distributions import functions
from ppl.distributions.families import FAMILIES
from ppl.distributions.functions import FALSE, TRUE, both, either, equal, less, less_equal, negate, number
from ppl.errors import ModelError, suggestion
from ppl.language.catalogue import Mistake
from ppl.language.program import Hazard
from ppl.language.syntax import Node

LARGEST_EXACT_POWER = 64

FUNCTIONS: dict[str, Callable[..., Expr]] = {
    "exp": sympy.exp,
    "log": sympy.log,
    "log1p": functions.log1p,
    "expm1": functions.expm1,
    "sqrt": sympy.sqrt,
    "abs": functions.absolute,
    "min": lambda *values: functools.reduce(functions.minimum, values),
    "max": lambda *values: functools.reduce(functions.maximum, values),
    "sin": functions.sin,
    "cos": functions.cos,
    "tanh": functions.tanh,
    "logit": lambda value: sympy.log(value) - functions.log1p(-value),
    "expit": functions.expit,
    "floor": functions.floor,
}
VARIADIC = ("min", "max")
# The interval on which a function is real, and whether it is infinite at the ends.
DOMAINS = {
    "log": (S.Zero, S.Infinity, True),
    "log1p": (S.NegativeOne, S.Infinity, True),
    "logit": (S.Zero, S.One, True),
    "sqrt": (S.Zero, S.Infinity, False),
}
COMPARISONS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "<": less,
    "<=": less_equal,
    ">": lambda left, right: less(right, left),
    ">=": lambda left, right: less_equal(right, left),
    "==": equal,
    "!=": lambda left, right: negate(equal(left, right)),
}
NOT_REAL = (S.NaN, S.ComplexInfinity, S.ImaginaryUnit)


class Names(Protocol):
    def resolve(self, reference: Node) -> Expr: ...
    def defines(self, name: str) -> bool: ...


class Translator:
    """Translates the expressions of one statement, and gathers their hazards."""

    def __init__(self, names: Names) -> None:
        self.names = names
        self.hazards: list[Hazard] = []
        self._reached: Expr = TRUE  # the condition under which the current branch is evaluated
        self._exact_division = False

    def hazard(self, condition: Expr, reason: str, pole: bool = False) -> None:
        condition = both(self._reached, condition)
        if condition != FALSE:
            self.hazards.append(Hazard(condition, reason, pole))

    def translate(self, node: Node) -> Expr:
        value = getattr(self, f"_{node.kind}")(node)
        if value.has(*NOT_REAL) or any(map(_overflows, value.atoms(sympy.Number))):
            return self._undefined(node)
        if value.is_number and not value.is_Number:
            if value.has(functions.Primitive) or _overflows(value := value.evalf(17)):
                return self._undefined(node)
            return number(float(value))
        if any(_unwieldy(exact) for exact in value.atoms(sympy.Rational)):
            return value.xreplace(
                {n: sympy.Float(float(n)) for n in value.atoms(sympy.Rational) if _unwieldy(n)}
            )
        return number(float(value)) if value.is_Float else value

    def _undefined(self, node: Node) -> Expr:
        if self._reached == FALSE:
            return S.One
        raise self.not_a_number(node)

    @staticmethod
    def not_a_number(node: Node) -> ModelError:
        remedy = "Check for a division by zero, a root or log of a negative number, or a size past 1e308."
        return Mistake.NOT_A_NUMBER.error("this has no finite, real value", remedy, node.span)

    @contextmanager
    def _only_if(self, condition: Expr) -> Iterator[None]:
        outer, self._reached = self._reached, both(self._reached, condition)
        yield
        self._reached = outer

    @contextmanager
    def _dividing_exactly(self) -> Iterator[None]:
        outer, self._exact_division = self._exact_division, True
        yield
        self._exact_division = outer

    def _number(self, node: Node) -> Expr:
        value = float(node.parts[0].text)
        return number(value) if math.isfinite(value) else S.NaN

    def _infinity(self, _: Node) -> Expr:
        return S.Infinity

    def _name(self, node: Node) -> Expr:
        return self.names.resolve(node)

    _indexed = _name

    def _conditional(self, node: Node) -> Expr:
        condition = self.translate(node.parts[1])
        with self._only_if(condition):
            chosen = self.translate(node.parts[0])
        with self._only_if(negate(condition)):
            return functions.choose(condition, chosen, self.translate(node.parts[2]))

    def _conjunction(self, node: Node) -> Expr:
        result = TRUE
        for part in node.parts:
            with self._only_if(result):
                result = both(result, self.translate(part))
        return result

    def _disjunction(self, node: Node) -> Expr:
        result = FALSE
        for part in node.parts:
            with self._only_if(negate(result)):
                result = either(result, self.translate(part))
        return result

    def _logical_not(self, node: Node) -> Expr:
        return negate(self.translate(node.parts[0]))

    def _comparison(self, node: Node) -> Expr:
        with self._dividing_exactly():
            values = [self.translate(part) for part in node.parts[::2]]
        pairs = zip(node.parts[1::2], values, values[1:], strict=False)
        return functools.reduce(both, [COMPARISONS[sign.text](left, right) for sign, left, right in pairs])

    def _sum(self, node: Node) -> Expr:
        signs = [1, *(-1 if sign.kind == "MINUS" else 1 for sign in node.parts[1::2])]
        return sympy.Add(
            *(sign * self.translate(part) for sign, part in zip(signs, node.parts[::2], strict=True))
        )

    def _signed(self, node: Node) -> Expr:
        value = self.translate(node.parts[1])
        return -value if node.parts[0].kind == "MINUS" else value

    def _product(self, node: Node) -> Expr:
        result = self.translate(node.parts[0])
        for operator, part in zip(node.parts[1::2], node.parts[2::2], strict=True):
            value = self.translate(part)
            result = result * value if operator.kind == "STAR" else self._divide(result, value, part)
        return result

    def _divide(self, top: Expr, bottom: Expr, node: Node) -> Expr:
        if bottom.is_zero:
            return S.NaN
        if not bottom.is_Number:
            self.hazard(equal(bottom, 0), f"it divides by {node.text}, which is zero", pole=True)
            return functions.quotient(top, bottom) if self._exact_division else top / bottom
        rounds = abs(math.frexp(float(bottom))[0]) != 0.5
        return functions.quotient(top, bottom) if rounds and not top.is_Number else top / bottom

    def _power(self, node: Node) -> Expr:
        base, exponent = map(self.translate, node.parts)
        if base.is_Number and exponent.is_Number:
            try:
                return number(math.pow(float(base), float(exponent)))
            except (ArithmeticError, ValueError):
                return S.NaN
        written = node.parts[0].text
        fractional = TRUE if exponent.is_Number and not exponent.is_Integer else is_fractional(exponent)
        self.hazard(both(less(base, 0), fractional), f"{written} is negative and has a fractional power")
        self.hazard(
            both(equal(base, 0), less(exponent, 0)), f"{written} is zero and has a negative power", True
        )
        if exponent.is_Number and abs(exponent) <= LARGEST_EXACT_POWER and float(2 * exponent).is_integer():
            return base ** sympy.Rational(int(2 * exponent), 2)
        return functions.power(base, exponent)

    def _call(self, node: Node) -> Expr:
        name, *arguments = node.parts
        self._check_call(node, name.text, arguments)
        if name.text == "floor":
            with self._dividing_exactly():
                return functions.floor(self.translate(arguments[0].parts[0]))
        values = [self.translate(argument.parts[0]) for argument in arguments]
        if name.text in DOMAINS:
            lower, upper, has_poles = DOMAINS[name.text]
            value, inner = values[0], arguments[0].text
            outside = "negative" if (lower, upper) == (0, S.Infinity) else "out of range"
            self.hazard(
                either(less(value, lower), less(upper, value)), f"in {node.text}, {inner} is {outside}"
            )
            if has_poles:
                at_pole = either(equal(value, lower), equal(value, upper) if upper.is_finite else FALSE)
                self.hazard(at_pole, f"{node.text} is infinite", pole=True)
        return FUNCTIONS[name.text](*values)

    def _check_call(self, node: Node, name: str, arguments: list[Node]) -> None:
        span = node.parts[0].span
        if self.names.defines(name):
            remedy = f"Write {name} * (...) for a product. A model's own name hides a function: rename it."
            raise Mistake.UNKNOWN_FUNCTION.error(f"{name} is a variable here, not a function", remedy, span)
        if name in FAMILIES:
            remedy = f"A distribution stands alone after ~. Give the draw a name: e[t] ~ {name}(...)."
            raise Mistake.UNKNOWN_FUNCTION.error(f"{name} is a distribution, not a function", remedy, span)
        if name not in FUNCTIONS:
            remedy = f"{suggestion(name, FUNCTIONS)}The functions are {', '.join(FUNCTIONS)}."
            raise Mistake.UNKNOWN_FUNCTION.error(f"there is no function {name}", remedy, span)
        fits = len(arguments) >= 2 if name in VARIADIC else len(arguments) == 1
        if not fits or any(len(argument.parts) > 1 for argument in arguments):
            count, example = ("two or more arguments", "a, b") if name in VARIADIC else ("one argument", "a")
            problem = f"{name} takes {count}, with no keyword"
            raise Mistake.ARGUMENTS.error(problem, f"Write {name}({example}).", node.span)


def is_fractional(value: Expr) -> Expr:
    return less(functions.floor(value), value)


def _overflows(value: Expr) -> bool:
    return bool(value.is_finite and abs(value) > 1.7e308)


def _unwieldy(exact: Expr) -> bool:
    return max(abs(exact.p), exact.q) > functions.EXACT_INTEGERS
