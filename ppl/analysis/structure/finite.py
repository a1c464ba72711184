"""Recognises a hidden Markov model: one whose random states take few enough joint values to be summed over.

The forward algorithm (Rabiner 1989) then gives the exact likelihood. A configuration is one joint value.
"""

import itertools
import math
from dataclasses import dataclass

from ppl.analysis.structure.algebra import Unsuited
from ppl.language.program import Definition, Program, scalars

MOST_CONFIGURATIONS = 64


@dataclass(frozen=True)
class FiniteStates:
    random: tuple[Definition, ...]
    configurations: tuple[tuple[int, ...], ...]  # each has a value for every element of the random states
    varying: bool  # whether the transition reads the data or the time
    lagging: bool  # whether the observations read the state before
    copies: (
        int  # how often each configuration is repeated at the first step, by states that have no value there
    )


def _needed(program: Program, readers: tuple[Definition, ...]) -> set[object]:
    """The symbols that these statements read, directly or through deterministic states."""
    found = set().union(*(item.reads for item in readers))
    for item in reversed(program.transitions):
        if item.symbol in found and not item.random:
            found |= item.reads
    return found


def finite_states(program: Program) -> FiniteStates:
    random = tuple(item for item in program.transitions if item.random)
    firsts = {item.symbol: item for item in program.first_states}
    lagged = {state.now for state in program.lagged}
    choices, copies = [], 1
    for item in program.first_states:
        if item.random and item.symbol not in {other.symbol for other in random}:
            raise Unsuited(f"{item.label} is random, and its transition is not a draw of the same shape")
    for item in program.transitions:
        first = firsts.get(item.symbol)
        if not item.random:
            if item.symbol in lagged:
                raise Unsuited(f"{item.label} is carried along with the random states")
            continue
        laws = [item, first] if first and first.random else [item]
        for same in zip(*(scalars([law]) for law in laws), strict=True):
            lower, upper = min(each.range.lower for each in same), max(each.range.upper for each in same)
            if not all(each.range.whole for each in same) or not math.isfinite(upper - lower):
                raise Unsuited(f"{item.label} has no fixed, finite set of values")
            choices.append(range(int(lower), int(upper) + 1))
        copies *= 1 if first else math.prod(each.stop - each.start for each in choices[-item.size :])
        if first and not first.random:
            (value, *_) = first.formulas
            if not (value.is_Integer and all(int(value) in each for each in choices[-item.size :])):
                raise Unsuited(f"{first.label} is neither random nor one of the values of {item.label}")
    if math.prod(each.stop - each.start for each in choices) > MOST_CONFIGURATIONS:
        raise Unsuited(f"the states take more than {MOST_CONFIGURATIONS} values together")
    before = {state.before for state in program.states}
    time_invariant = before | {item.symbol for item in program.parameters + program.transitions}
    derived = tuple(item for item in program.transitions if not item.random)
    return FiniteStates(
        random,
        tuple(itertools.product(*choices)),
        not _needed(program, random) <= time_invariant,
        not before.isdisjoint(_needed(program, program.observations + derived)),
        copies,
    )
