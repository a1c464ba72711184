"""The derivative of each function that densities and formulas are made of."""

import math
from collections.abc import Callable

import sympy
from sympy import Expr, S

from ppl.distributions import functions
from ppl.distributions.families import HALF_LOG_TWO_PI
from ppl.distributions.functions import (
    choose,
    digamma,
    digamma_rising,
    expit,
    less,
    less_equal,
    quotient,
    times,
    trigamma,
)
from ppl.distributions.mass_slopes import mass_slope


def _normal_density_over(x: Expr, log_mass: Expr) -> Expr:
    return S.Zero if x.is_infinite else sympy.exp(-(x**2) / 2 - HALF_LOG_TWO_PI - log_mass)


def _power_slopes(power: Expr, base: Expr, exponent: Expr) -> tuple[Expr, Expr]:
    """A base that is exactly 0, such as a parameter times a dose of 0, stays there. So its slope is taken as 0."""
    product = sympy.Mul if base.is_positive else times
    return product(power, exponent / base), product(power, sympy.log(base))


# An argument of these may be infinite. Its slope is then zero, whatever that argument's own derivative.
FLAT_AT_INFINITY = (functions.log_Phi, functions.log_normal_mass, functions.logaddexp)
# For a function, its derivative by each argument.
SLOPES: dict[type, Callable[..., tuple[Expr, ...]]] = {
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
    functions.log_gamma: lambda x: (digamma(x),),
    digamma: lambda x: (trigamma(x),),
    functions.log_rising: lambda x, count: (digamma_rising(x, count), digamma(x + count)),
    digamma_rising: lambda x, count: (trigamma(x + count) - trigamma(x), trigamma(x + count)),
    functions.log_scaled_bessel: lambda x: (functions.scaled_bessel_slope(x),),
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
    functions.power: lambda a, b: _power_slopes(functions.power(a, b), a, b),
    sympy.Pow: lambda a, b: (b * a ** (b - 1), times(a**b, sympy.log(a))),
}

# These are constant between their jumps.
STEP_FUNCTIONS = (functions.Truth, functions.floor, functions.ceil, functions.rint)


def slope(call: Expr, place: int) -> Expr | None:
    """The derivative of a function by its argument at this place, or None if it has no rule."""
    if isinstance(call, functions.log_mass):
        return mass_slope(call, place)
    return SLOPES[type(call)](*call.args)[place] if type(call) in SLOPES else None
