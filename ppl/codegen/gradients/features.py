"""Chooses the features of a random state's message: the other states whose values are known and still to be read."""

import itertools

import sympy
from sympy import Expr

from ppl.distributions.arrays import element
from ppl.distributions.functions import choose, less
from ppl.language.program import Definition, Program, Series

# Each feature adds a weight to estimate at every step. Past this many, only an array's own element is taken.
MOST_FEATURES = 16


def _elements(state: Series, own: Definition, alone: bool) -> list[tuple[Expr, ...]]:
    if alone and state.shape:
        return [own.indices] * (state.shape == own.shape)
    return list(itertools.product(*(map(sympy.Integer, range(1, size + 1)) for size in state.shape)))


def _features(program: Program, own: Definition, alone: bool) -> list[Expr]:
    place = program.transitions.index(own)
    later = frozenset().union(
        *(item.reads for item in program.transitions[place + 1 :] + program.observations)
    )
    done, found = {item.symbol for item in program.transitions[:place]}, []
    for state in program.states:
        for at in _elements(state, own, alone):
            now = element(state.now, *at)
            past = [element(state.past, sympy.Integer(lag + 1), *at) for lag in range(state.depth)]
            past = past or [element(state.before, *at)]
            if state.now in done and (state in program.lagged or state.now in later):
                found.append(now)
            elif state.now == own.symbol and len(at) == 1 and not alone and state in program.lagged:
                # The elements before this one have moved, and those after it have not.
                found.append(choose(less(at[0], own.indices[0]), now, past[0] * less(own.indices[0], at[0])))
            found += past if {state.past, state.before} & later else past[:-1]
    return found


def features_of(program: Program, own: Definition) -> list[Expr]:
    choices = (_features(program, own, alone) for alone in (False, True))
    return next((found for found in choices if len(found) <= MOST_FEATURES), [])
