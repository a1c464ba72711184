"""Holds unknowns at given values, as an edit of the model to `gamma = 0.5` would: their priors are dropped.

It runs before vectors are lowered and signs are proved. So a free row of a Dirichlet is still a Dirichlet, and a
value of 0 is not taken to be positive because the draws of its prior would be.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from sympy import Expr

from ppl.distributions.arrays import Axis, Index, Numbers, element
from ppl.distributions.functions import choose, equal, number
from ppl.distributions.joint_families import MATRICES
from ppl.errors import InferenceError
from ppl.language.program import STATIONARY, Definition, Program, Scalar, plain_symbol
from ppl.runtime.arrays import Floats, Integers


def with_fixed(program: Program, fixed: Mapping[str, float]) -> Program:
    """`program` is as written, and `fixed` gives values under the labels of its unknowns."""
    elements: dict[Definition, list[Scalar]] = {}
    for unknown in program.unknowns:
        elements.setdefault(unknown.definition, []).append(unknown)

    def rewritten(group: tuple[Definition, ...]) -> Iterator[Definition]:
        for definition in group:
            own = elements.get(definition, [])
            values = np.array([fixed.get(item.label, math.nan) for item in own])
            if np.isnan(values).all():
                yield definition
                continue
            if definition.distribution.family is STATIONARY:
                _check_stationary(program, definition, values)
            if np.isnan(values).any():
                yield from _partly_fixed(definition, values.reshape(definition.shape), own)
            else:
                yield _deterministic(
                    definition, _entry(values.reshape(definition.shape), *definition.indices)
                )

    parameters, firsts = tuple(rewritten(program.parameters)), tuple(rewritten(program.first_states))
    for first in firsts:
        if first.random and first.distribution.family is STATIONARY:
            _check_drawn_with(program, first, [item for item in program.first_states if item not in firsts])
    return replace(program, parameters=parameters, first_states=firsts)


def _check_drawn_with(program: Program, stationary: Definition, fixed: list[Definition]) -> None:
    """A stationary law also draws the first values of the states that drive it, and would overwrite a fixed one."""
    now = {symbol: state.now for state in program.states for symbol in (state.now, state.before, state.past)}
    drivers, count = {stationary.symbol}, 0
    while count < (count := len(drivers)):
        moved = [item for item in program.transitions if item.symbol in drivers]
        drivers |= {now[symbol] for item in moved for symbol in item.reads & now.keys()}
    lagged, implied = {state.now for state in program.lagged}, {item.span for item in program.transitions}
    for item in fixed:
        if item.symbol in drivers and (item.symbol in lagged or item.span in implied):
            raise InferenceError(
                f"fixed names {item.name}, and Stationary() on line {stationary.span.line} draws that value together "
                f"with {stationary.label}. Fix both, or replace Stationary() by priors or values of their own."
            )


def _check_stationary(program: Program, definition: Definition, values: Floats) -> None:
    """The stationary law is joint over a state's elements and lags, so it cannot be kept for only some of them."""
    if np.isnan(values).any() or any(state.now == definition.symbol for state in program.windowed):
        raise InferenceError(
            f"fixed names {definition.name}, and Stationary() on line {definition.span.line} draws that value together "
            "with other elements or earlier values. Replace Stationary() by priors or values of their own."
        )


def _entry(table: Floats | Integers, *indices: Expr) -> Expr:
    return element(Numbers(table), *indices) if indices else number(float(table))


def _deterministic(definition: Definition, value: Expr) -> Definition:
    return replace(definition, value=value, hazards=(), helpers=())


def _partly_fixed(definition: Definition, values: Floats, elements: list[Scalar]) -> list[Definition]:
    """The free draws as an array of their own; and the whole, which takes each element from that or from `values`.

    A draw is one number, or one vector or matrix of a joint family. `values` is NaN where it is free.
    """
    family = definition.distribution.family
    rank = len(definition.indices) - (2 if family in MATRICES else int(family.joint))
    lead, own = definition.indices[:rank], definition.indices[rank:]
    missing = np.isnan(values).reshape(*definition.shape[:rank], -1)
    is_free = np.asarray(missing.all(axis=-1))
    if (split := missing & ~is_free[..., None]).any():
        absent = elements[int(split.argmax())]
        raise InferenceError(
            f"fixed has no value for {absent.label}, which the {family.name} on line {absent.span.line} draws together "
            "with an element that is fixed. Fix all of that draw, or give the elements priors of their own."
        )
    positions = np.argwhere(is_free) + 1
    counter = Index(f"{lead[0].name}#free", Axis("", len(positions)))
    symbol = plain_symbol(f"{definition.symbol.name}#free")
    # Each draw's number among the free ones, or 0. The order is kept, so a prior still reads only earlier elements.
    numbers = np.where(is_free, is_free.cumsum().reshape(is_free.shape), 0)
    # What fills the free places is never read, and this has the sign of the fixed values.
    filled = np.nan_to_num(values, nan=np.nanmax(values))

    def whole(*at: Expr) -> Expr:
        place = _entry(numbers, *at[:rank])
        return choose(equal(place, 0), _entry(filled, *at), element(symbol, place, *at[rank:]))

    def at_free_draw(formula: Expr) -> Expr:
        formula = formula.replace(
            lambda part: isinstance(part, element) and part.args[0] == definition.symbol,
            lambda read: whole(*read.args[1:]),
        )
        return formula.xreplace(
            {index: _entry(positions[:, axis], counter) for axis, index in enumerate(lead)}
        )

    # The first index of a statement such as x[1-k] ~ ... for k in lag gives its time, and is no subscript.
    timed = definition.time is not None and not definition.time.is_Number
    free = replace(
        definition.map(at_free_draw),
        symbol=symbol,
        indices=(counter, *own),
        helpers=definition.helpers,
        time=None if definition.time is None else at_free_draw(definition.time),
        positions=tuple(map(tuple, positions[:, int(timed) :].tolist())),
    )
    return [free, _deterministic(definition, whole(*definition.indices))]
