"""Derivatives of differential equations along a direction, and the check that their solution has a gradient."""

from collections.abc import Iterator, Mapping, Set

import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.structure.algebra import Unsuited
from ppl.codegen.gradients.expressions import array_of, symbols_of
from ppl.distributions import functions
from ppl.distributions.arrays import element, greatest, total
from ppl.distributions.derivatives import STEP_FUNCTIONS, slope
from ppl.distributions.functions import choose, equal, quotient
from ppl.language.array_functions import LARGEST
from ppl.language.differential import INSTANT, Equations

_JUMPS = (*STEP_FUNCTIONS, functions.remainder, functions.atan2)
# These only combine conditions, which jump where those do.
_LOGIC = (functions.both, functions.either, functions.negate)


def _jumps(expression: Expr) -> Iterator[Expr]:
    """The calls that jump, less the compiler's tests for where a formula has no value or a softmax would overflow."""
    if (
        isinstance(expression, _JUMPS)
        and not isinstance(expression, _LOGIC)
        and LARGEST not in expression.args
    ):
        yield expression
    is_check = isinstance(expression, choose) and expression.args[1] is S.NaN
    for part in expression.args[is_check:]:
        yield from _jumps(part)


def refuse_jumps(system: Equations, varying: Set[Symbol]) -> None:
    """The solution depends on when the slopes jump, and the derivatives of the slopes do not show that.

    `varying` are the held quantities that depend on the position. A kink, as in `max`, does no harm.
    """
    states = {item.symbol for item in system.slopes}
    timed, moved = {INSTANT, *states}, {*varying, *states}
    for item in system.formulas + system.slopes:
        for jump in _jumps(item.value):
            if symbols_of(jump) & timed and symbols_of(jump) & moved:
                name = f"{item.name}'" if item.symbol in states else item.name
                raise Unsuited(
                    f"{name} jumps at a time that moves with a parameter or a state, which a gradient would miss"
                )
        for group in (timed, moved):
            if symbols_of(item.value) & group:
                group.add(item.symbol)


def tangent(expression: Expr, tangents: Mapping[Symbol, Symbol]) -> Expr:
    """The derivative along a direction, given the array that holds it for each symbol that moves."""
    if symbols_of(expression).isdisjoint(tangents) or isinstance(expression, STEP_FUNCTIONS):
        return S.Zero
    parts = expression.args
    if expression.is_Symbol or isinstance(expression, element):
        array = array_of(expression)
        return element(tangents[array], *parts[1:]) if array in tangents else S.Zero
    if isinstance(expression, greatest):
        # The largest terms share it.
        is_largest = equal(parts[0], expression)
        own = choose(is_largest, tangent(parts[0], tangents), S.Zero)
        return quotient(total(own, *parts[1:]), total(is_largest, *parts[1:]))
    if isinstance(expression, total):
        return total(tangent(parts[0], tangents), *parts[1:])
    if isinstance(expression, choose):
        return choose(parts[0], *(tangent(part, tangents) for part in parts[1:]))
    terms = []
    for place, part in enumerate(parts):
        if (moved := tangent(part, tangents)) == 0:
            continue
        if expression.is_Add:
            terms.append(moved)
        elif expression.is_Mul:
            terms.append(sympy.Mul(*parts[:place], moved, *parts[place + 1 :]))
        elif (derivative := slope(expression, place)) is None:
            raise Unsuited(f"{type(expression).__name__} has no derivative")
        else:
            # A part that stands still adds nothing, even where the derivative by it is infinite.
            terms.append(functions.times(moved, derivative))
    return sympy.Add(*terms)
