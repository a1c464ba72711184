"""Affine forms and derivatives of expressions."""

from collections.abc import Collection

import sympy
from sympy import Expr, S, Symbol

from ppl.distributions import functions
from ppl.distributions.derivatives import FLAT_AT_INFINITY, SLOPES, STEP_FUNCTIONS
from ppl.distributions.functions import choose, quotient, times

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


def derivative(expression: Expr, variable: Symbol) -> Expr:
    """The symbolic derivative, for shaping a proposal. Jumps are ignored.

    A function that is not in SLOPES gets a central difference. For `log_mass` that is quicker to compile than its rule.
    """
    if variable not in expression.free_symbols or isinstance(expression, STEP_FUNCTIONS):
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
        if type(expression) in SLOPES:
            return SLOPES[type(expression)](*parts)[index]
        step = RELATIVE_STEP * (functions.absolute(part) + RELATIVE_STEP)
        above, below = (expression.func(*before, part + sign * step, *after) for sign in (1, -1))
        return (above - below) / (2 * step)

    product = times if isinstance(expression, FLAT_AT_INFINITY) else sympy.Mul
    return sympy.Add(*(product(outer(index), slope) for index, slope in enumerate(inner) if slope != 0))
