"""Prepares differential equations for their derivatives, and refuses those that have none."""

from collections.abc import Iterator, Mapping, Set

import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.structure.algebra import Unsuited
from ppl.codegen.gradients.expressions import array_of, symbols_of
from ppl.distributions import functions
from ppl.distributions.arrays import Axis, Binder, Index, Numbers, element, greatest, total
from ppl.distributions.derivatives import STEP_FUNCTIONS, slope
from ppl.distributions.functions import choose, equal, less_equal, maximum, minimum, quotient
from ppl.language.differential import INSTANT, Equations

_JUMPS = (*STEP_FUNCTIONS, functions.remainder, functions.atan2)
# These only combine conditions, which jump where those do.
_LOGIC = (functions.both, functions.either, functions.negate)


def _jumps(expression: Expr) -> Iterator[Expr]:
    """The calls that jump, apart from the tests for where a formula has no value."""
    if isinstance(expression, _JUMPS) and not isinstance(expression, _LOGIC):
        yield expression
    is_guard = isinstance(expression, choose) and expression.args[1] is S.NaN
    for part in expression.args[2 * is_guard :]:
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


def with_shared_indices(expression: Expr, own: Set[Symbol], shapes: Mapping[Symbol, tuple[int, ...]]) -> Expr:
    """The lanes share an index and a sum's length. One that reads their `own` symbols becomes a sum over all cases."""
    if symbols_of(expression).isdisjoint(own) or not expression.args:
        return expression
    parts = [with_shared_indices(part, own, shapes) for part in expression.args]
    if isinstance(expression, Binder) and not symbols_of(parts[2]).isdisjoint(own):
        body, index, length = parts
        nothing = -S.Infinity if isinstance(expression, greatest) else S.Zero
        return expression.func(choose(less_equal(index, length), body, nothing), index, index.axis.size)
    if not isinstance(expression, element):
        return expression.func(*parts)
    array, cases = parts[0], []
    for axis, size in enumerate(array.values.shape if isinstance(array, Numbers) else shapes[array], 1):
        if not symbols_of(parts[axis]).isdisjoint(own):
            # An index may hold such a sum itself, which must have another counter.
            index = Index(f"case#{len(cases) + len(parts[axis].atoms(Index))}", Axis("", size))
            cases.append((index, minimum(maximum(parts[axis], S.One), size)))
            parts[axis] = index
    found = element(*parts)
    for index, wanted in cases:
        found = total(choose(equal(index, wanted), found, S.Zero), index, index.axis.size)
    return found


def tangent(expression: Expr, tangents: Mapping[Symbol, Symbol]) -> Expr:
    """The derivative along a direction, given the array that holds it for each symbol that moves."""
    if symbols_of(expression).isdisjoint(tangents) or isinstance(expression, STEP_FUNCTIONS):
        return S.Zero
    parts = expression.args
    if expression.is_Symbol or isinstance(expression, element):
        array = array_of(expression)
        return element(tangents[array], *parts[1:]) if array in tangents else S.Zero
    if isinstance(expression, greatest):
        # The largest terms share it. Their own loop needs another counter than the sum that finds them.
        index = Index(f"{parts[1].name}#largest", parts[1].axis)
        is_largest = equal(expression.at(index), expression)
        own = choose(is_largest, tangent(expression.at(index), tangents), S.Zero)
        return quotient(total(own, index, parts[2]), total(is_largest, index, parts[2]))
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
        else:
            # A part that stands still adds nothing, even where the derivative by it is infinite.
            terms.append(functions.times(moved, slope(expression, place)))
    return sympy.Add(*terms)
