"""Finds the times at which differential equations switch, so that the solver cannot step over a short pulse.

A switch is a comparison, a rounding, a kink, a smooth step or the peak of a bump, in a function of time alone. The
wait for it is one step of Newton's method, which is exact if that function is linear.
"""

from collections.abc import Iterator

import sympy
from sympy import Expr, S, Symbol

from ppl.distributions import functions
from ppl.distributions.arrays import Binder, element, elements_of, summed, total
from ppl.distributions.functions import choose, floor, less
from ppl.language.differential import INSTANT, Equations

COMPARISONS = (less, functions.less_equal, functions.minimum, functions.maximum)
TURN_AT_ZERO = (functions.absolute, functions.tanh, functions.expit, functions.erf, functions.Phi)
ROUNDINGS = (floor, functions.ceil, functions.rint)


def nearness(system: Equations) -> Expr:
    """The sum of wait^-4 over the switches ahead, which the nearest dominates. It is 0 if there are none."""
    known: list[tuple[Symbol, Expr, tuple[Symbol, ...]]] = []
    moving = {item.symbol for item in system.slopes + system.formulas}
    terms = []
    for item in system.formulas + system.slopes:
        value = item.value
        for symbol, formula, indices in known:
            reads = elements_of(symbol, value)
            value = value.xreplace(
                {read: formula.xreplace(dict(zip(indices, read.args[1:], strict=True))) for read in reads}
            )
        terms.append(summed(_nearness(value, moving), item.indices))
        if moving.isdisjoint(value.free_symbols) and item in system.formulas:
            known.append((item.symbol, value, item.indices))
    return sympy.Add(*dict.fromkeys(terms))


def _nearness(expression: Expr, moving: set[Symbol]) -> Expr:
    return sympy.Add(*dict.fromkeys(_terms(expression, moving)))


def _terms(expression: Expr, moving: set[Symbol]) -> Iterator[Expr]:
    if INSTANT not in expression.free_symbols:
        return
    if isinstance(expression, Binder):
        yield total(_nearness(expression.args[0], moving), *expression.args[1:3])
        return
    for part in expression.args:
        yield from _terms(part, moving)
    for gap, rate in _switches(expression):
        if rate != 0 and not (gap + rate).has(S.NaN) and moving.isdisjoint(gap.free_symbols):
            inverse = functions.quotient(rate, gap)
            yield choose(less(0, inverse), inverse**4, 0)


def _switches(call: Expr) -> Iterator[tuple[Expr, Expr]]:
    """How far a quantity has to go until this call switches, and how fast it goes."""
    if isinstance(call, COMPARISONS):
        yield call.args[1] - call.args[0], _rate(call.args[0] - call.args[1])
    elif isinstance(call, TURN_AT_ZERO):
        yield -call.args[0], _rate(call.args[0])
    elif isinstance(call, sympy.exp):
        yield -_rate(call.args[0]), _rate(_rate(call.args[0]))
    elif isinstance(call, (*ROUNDINGS, functions.remainder)):
        value = functions.quotient(*call.args) if isinstance(call, functions.remainder) else call.args[0]
        value += S.Half if isinstance(call, functions.rint) else 0
        yield floor(value) + less(0, _rate(value)) - value, _rate(value)


def _rate(value: Expr) -> Expr:
    """The derivative in time between switches, or NaN where no rule gives it."""
    if value.has(S.NaN):
        return S.NaN
    if INSTANT not in value.free_symbols or isinstance(value, (functions.Truth, element, *ROUNDINGS)):
        return S.Zero
    if value == INSTANT:
        return S.One
    parts, rates = value.args, [_rate(part) for part in value.args]
    if S.NaN in rates:
        return S.NaN
    if isinstance(value, choose):
        return choose(parts[0], *rates[1:])
    if isinstance(value, functions.minimum | functions.maximum):
        return choose(less(*parts), *(rates if isinstance(value, functions.minimum) else rates[::-1]))
    return sympy.Add(*(_partial(value, at) * rate for at, rate in enumerate(rates) if rate != 0))


def _partial(value: Expr, at: int) -> Expr:
    """The derivative with respect to one argument."""
    parts = value.args
    if value.is_Add or (isinstance(value, functions.remainder) and at == 0):
        return S.One
    if value.is_Mul:
        return sympy.Mul(*parts[:at], *parts[at + 1 :])
    if (value.is_Pow or isinstance(value, functions.power)) and at == 0:
        return parts[1] * value.func(parts[0], parts[1] - 1)
    if isinstance(value, functions.quotient):
        return (-value if at else 1) / parts[1]
    rules = {
        sympy.exp: lambda: value,
        sympy.log: lambda: 1 / parts[0],
        functions.sin: lambda: functions.cos(parts[0]),
        functions.cos: lambda: -functions.sin(parts[0]),
        functions.absolute: lambda: choose(less(parts[0], 0), -1, 1),
    }
    return rules[value.func]() if value.func in rules else S.NaN
