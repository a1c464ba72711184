"""Affine forms and derivatives of expressions."""

import math
from collections.abc import Callable, Collection

import sympy
from sympy import Expr, S, Symbol

from ppl.distributions import functions
from ppl.distributions.families import HALF_LOG_TWO_PI
from ppl.distributions.functions import choose, expit, less, less_equal, quotient, times

# The coefficient of each variable, and the constant under the key 1.
Affine = dict[Expr, Expr]
RELATIVE_STEP = 1e-5


class Unsuited(Exception):
    """Why a model does not qualify for a filter."""


def reads(expression: Expr, variables: Collection[Expr]) -> bool:
    return any(symbol in variables for symbol in expression.free_symbols)


def added(*forms: Affine) -> Affine:
    keys = dict.fromkeys(key for form in forms for key in form)
    sums = {key: sympy.Add(*(form.get(key, S.Zero) for form in forms)) for key in keys}
    return {key: value for key, value in sums.items() if value != 0}


def scaled(form: Affine, factor: Expr) -> Affine:
    return {key: value * factor for key, value in form.items()}


def affine(expression: Expr, variables: Collection[Expr]) -> Affine | None:
    """The expression as an affine form in the variables, or None if it is not one."""
    if not reads(expression, variables):
        return added({S.One: expression})
    if expression.is_Symbol:
        return {expression: S.One}
    parts = expression.args
    moving = [index for index, part in enumerate(parts) if reads(part, variables)]
    forms = [form for part in parts if (form := affine(part, variables)) is not None]
    if len(forms) < len(parts):
        return None
    if expression.is_Add:
        return added(*forms)
    if isinstance(expression, choose) and 0 not in moving:
        keys = dict.fromkeys([*forms[1], *forms[2]])
        return {key: choose(parts[0], *(form.get(key, S.Zero) for form in forms[1:])) for key in keys}
    if expression.is_Mul and len(moving) == 1:
        return scaled(forms[moving[0]], sympy.Mul(*parts[: moving[0]], *parts[moving[0] + 1 :]))
    if isinstance(expression, quotient) and moving == [0]:
        return scaled(forms[0], 1 / parts[1])
    return None


def _normal_density_over(x: Expr, log_mass: Expr) -> Expr:
    return S.Zero if x.is_infinite else sympy.exp(-(x**2) / 2 - HALF_LOG_TWO_PI - log_mass)


# An argument of these may be infinite. Its slope is then zero, whatever that argument's own derivative.
_FLAT_AT_INFINITY = (functions.log_Phi, functions.log_normal_mass, functions.logaddexp)
# For a function, its derivative by each argument.
_SLOPES: dict[type, Callable[..., tuple[Expr, ...]]] = {
    sympy.exp: lambda x: (sympy.exp(x),),
    sympy.log: lambda x: (1 / x,),
    functions.log1p: lambda x: (1 / (1 + x),),
    functions.expm1: lambda x: (sympy.exp(x),),
    functions.softplus: lambda x: (expit(x),),
    expit: lambda x: (expit(x) * expit(-x),),
    functions.tanh: lambda x: (1 - functions.tanh(x) ** 2,),
    functions.erf: lambda x: (2 / math.sqrt(math.pi) * sympy.exp(-(x**2)),),
    functions.Phi: lambda x: (sympy.exp(-(x**2) / 2) / math.sqrt(2 * math.pi),),
    functions.log_Phi: lambda x: (_normal_density_over(x, functions.log_Phi(x)),),
    functions.log_normal_mass: lambda a, b: (
        -_normal_density_over(a, functions.log_normal_mass(a, b)),
        _normal_density_over(b, functions.log_normal_mass(a, b)),
    ),
    functions.logaddexp: lambda a, b: (expit(a - b), expit(b - a)),
    functions.haversine: lambda x: (functions.sin(x) / 2,),
    functions.remainder: lambda a, b: (S.One, -functions.floor(a / b)),
    functions.sin: lambda x: (functions.cos(x),),
    functions.cos: lambda x: (-functions.sin(x),),
    functions.atan2: lambda y, x: (x / (x**2 + y**2), -y / (x**2 + y**2)),
    functions.absolute: lambda x: (choose(less(x, 0), -1, 1),),
    sympy.Abs: lambda x: (choose(less(x, 0), -1, 1),),
    functions.maximum: lambda a, b: (less(b, a), less_equal(a, b)),
    functions.minimum: lambda a, b: (less(a, b), less_equal(b, a)),
    quotient: lambda a, b: (1 / b, -a / b**2),
    functions.power: lambda a, b: (b * functions.power(a, b) / a, functions.power(a, b) * sympy.log(a)),
    sympy.Pow: lambda a, b: (b * a ** (b - 1), a**b * sympy.log(a)),
}


def derivative(expression: Expr, variable: Symbol) -> Expr:
    """The symbolic derivative. Jumps are ignored, and a function with no rule gets a central difference."""
    if variable not in expression.free_symbols or isinstance(
        expression, functions.Truth | functions.floor | functions.ceil | functions.rint
    ):
        return S.Zero
    if expression == variable:
        return S.One
    parts = expression.args
    inner = [derivative(part, variable) for part in parts]
    if expression.is_Add:
        return sympy.Add(*inner)
    if isinstance(expression, choose):
        return choose(parts[0], *inner[1:])
    if isinstance(expression, times):
        return times(inner[0], parts[1]) + (times(parts[0], inner[1]) if inner[1] != 0 else S.Zero)

    def outer(index: int) -> Expr:
        before, part, after = parts[:index], parts[index], parts[index + 1 :]
        if expression.is_Mul:
            return sympy.Mul(*before, *after)
        if type(expression) in _SLOPES:
            return _SLOPES[type(expression)](*parts)[index]
        step = RELATIVE_STEP * (functions.absolute(part) + RELATIVE_STEP)
        above, below = (expression.func(*before, part + sign * step, *after) for sign in (1, -1))
        return (above - below) / (2 * step)

    product = times if isinstance(expression, _FLAT_AT_INFINITY) else sympy.Mul
    return sympy.Add(*(product(outer(index), slope) for index, slope in enumerate(inner) if slope != 0))
