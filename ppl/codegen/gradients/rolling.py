"""Rolls expressions that were written out element by element back into loops, so that code does not grow with them.

Expressions have the same form if they differ only in their numbers, which include the indices of what they read.
"""

import functools
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from ppl.codegen.gradients.hoisting import SHORTEST_PRODUCT
from ppl.distributions.arrays import Axis, Binder, Index, Numbers, element, summed
from ppl.distributions.functions import OfLaw


def _is_literal(call: Expr, place: int) -> bool:
    """Whether the code for this operation depends on that argument's value."""
    return call.args[place].is_Number and place == (
        1 if call.is_Pow else 0 if isinstance(call, OfLaw) else None
    )


@functools.lru_cache(maxsize=1 << 16)
def _form(expression: Expr) -> Hashable:
    if expression.is_Number and expression.is_finite:
        return None
    if expression.is_Atom or isinstance(expression, Binder):
        return expression
    parts = (part if _is_literal(expression, at) else _form(part) for at, part in enumerate(expression.args))
    unordered = expression.is_Add or expression.is_Mul
    return expression.func, frozenset(Counter(parts).items()) if unordered else tuple(parts)


def by_form(expressions: Iterable[Expr]) -> list[list[Expr]]:
    """The groups of one form, in the order in which they first appear."""
    groups: dict[Hashable, list[Expr]] = {}
    for expression in expressions:
        groups.setdefault(_form(expression), []).append(expression)
    return list(groups.values())


def rolled(group: Sequence[Expr]) -> tuple[list[Index], Expr]:
    """A loop's index, and the body that gives each of these expressions in turn. One alone needs no index."""
    indices = [_index(0, len(group))] * (len(group) > 1)
    return indices, _merged(group, indices)


def _index(depth: int, size: int) -> Index:
    return Index(f"k{depth}#rolled", Axis("", size))


def _merged(group: Sequence[Expr], indices: list[Index]) -> Expr:
    """`group` has an expression for each value of the indices, with the last one fastest."""
    first = group[0]
    if first.is_Number and len({*group}) > 1:
        return _looked_up(np.array(group, np.float64).reshape([at.axis.size for at in indices]), indices)
    if first.is_Atom or isinstance(first, Binder):
        return first
    if not (first.is_Add or first.is_Mul):
        return first.func(
            *(_merged(parts, indices) for parts in zip(*(item.args for item in group), strict=True))
        )
    kinds = [{_form(kind[0]): kind for kind in by_form(item.args)} for item in group]
    parts = []
    for form, own in kinds[0].items():
        if first.is_Add and len(own) >= SHORTEST_PRODUCT:
            inner = _index(len(indices), len(own))
            terms = [term for each in kinds for term in each[form]]
            parts.append(summed(_merged(terms, [*indices, inner]), [inner]))
        else:
            parts += [_merged([each[form][at] for each in kinds], indices) for at in range(len(own))]
    return first.func(*parts)


def _looked_up(values: Any, indices: list[Index]) -> Expr:
    """An expression for an array's element. It reads only the indices that matter, and a table only if it must."""
    for axis, index in enumerate(indices):
        if (values == values.take([0], axis)).all():
            return _looked_up(values.take(0, axis), [other for other in indices if other != index])
    steps = [np.unique(np.diff(values, axis=axis)) for axis in range(values.ndim)]
    if (
        (values == values.round()).all()
        and abs(values).max() < 2**31
        and all(len(step) == 1 for step in steps)
    ):
        terms = (int(step[0]) * (index - 1) for step, index in zip(steps, indices, strict=True))
        return sympy.Add(int(values.flat[0]), *terms)
    return element(Numbers(values), *indices)
