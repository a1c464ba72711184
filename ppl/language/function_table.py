"""The functions that an expression can call, and the check of a call's form."""

import functools
from collections.abc import Callable

import sympy
from sympy import Expr, S

from ppl.distributions import functions
from ppl.distributions.registry import FAMILIES
from ppl.errors import suggestion
from ppl.language.array_functions import ARRAY_FUNCTIONS
from ppl.language.catalogue import Mistake
from ppl.language.scope import Scope
from ppl.language.syntax import Node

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
    "atan2": functions.atan2,
    "tanh": functions.tanh,
    "logit": lambda value: sympy.log(value) - functions.log1p(-value),
    "expit": functions.expit,
    "floor": functions.floor,
    "ceil": functions.ceil,
    "round": functions.rint,
    "lgamma": functions.log_gamma,
    "erf": functions.erf,
    "Phi": functions.Phi,
}
VARIADIC = ("min", "max")
ROUNDING = ("floor", "ceil", "round")
OF_ARRAYS = ("sum", "categories", *ARRAY_FUNCTIONS)
# The interval on which a function is real, and whether it is infinite at the ends.
DOMAINS = {
    "log": (S.Zero, S.Infinity, True),
    "log1p": (S.NegativeOne, S.Infinity, True),
    "logit": (S.Zero, S.One, True),
    "sqrt": (S.Zero, S.Infinity, False),
}


def check_call(node: Node, scope: Scope) -> None:
    name, span, arguments = node.parts[0].text, node.parts[0].span, node.parts[1:]
    if scope.defines(name):
        remedy = f"Write {name} * (...) for a product. A model's own name hides a function: rename it."
        raise Mistake.UNKNOWN_FUNCTION.error(f"{name} is a variable here, not a function", remedy, span)
    if name in (*FAMILIES, "Stationary"):
        remedy = f"A distribution stands alone after ~. Give the draw a name: e[t] ~ {name}(...)."
        raise Mistake.UNKNOWN_FUNCTION.error(f"{name} is a distribution, not a function", remedy, span)
    if name not in (known := (*FUNCTIONS, *OF_ARRAYS)):
        remedy = f"{suggestion(name, known)}The functions are {', '.join(known)}."
        raise Mistake.UNKNOWN_FUNCTION.error(f"there is no function {name}", remedy, span)
    fits = len(arguments) >= 2 if name in VARIADIC else len(arguments) == 1
    fits = {
        "categories": bool(arguments),
        "atan2": len(arguments) == 2,
        "outer": len(arguments) == 2,
    }.get(name, fits)
    if not fits or any(len(argument.parts) > 1 for argument in arguments):
        count, example = ("two or more arguments", "a, b") if name in VARIADIC else ("one argument", "a")
        count, example = {"atan2": ("two arguments", "y, x"), "outer": ("two arguments", "u, v")}.get(
            name, (count, example)
        )
        problem = f"{name} takes {count}, with no keyword"
        raise Mistake.ARGUMENTS.error(problem, f"Write {name}({example}).", node.span)
