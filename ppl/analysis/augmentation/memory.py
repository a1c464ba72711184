"""The horizon of ancestor sampling: for how many steps the reference's densities depend on its ancestor.

The later random states are held fixed. The horizon is 1 in a Markov model, but deterministic states can carry the
dependence further, or for ever (the non-Markovian case of Lindsten, Jordan and Schön 2014).
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from sympy import Symbol

from ppl.analysis.augmentation.dependence import elements_read
from ppl.language.program import Definition, Program

# A dependence that lasts for more steps than this is treated as one that never ends.
LONGEST_MEMORY = 100

# For each state, which of its elements have changed.
Changes = dict[Symbol, Any]


@dataclass(frozen=True)
class Memory:
    steps: int | None  # how many steps have densities that depend on the ancestor; None if there is no limit
    affected: tuple[Definition, ...]  # the statements with such densities
    lasting: tuple[str, ...]  # the deterministic states that depend on the ancestor for ever


def memory_of(program: Program) -> Memory:
    """Follow a change of ancestor through the model's dependency graph, with the parameters held fixed."""
    links = cache(elements_read)

    def reached(definition: Definition, changed: Changes) -> Any:
        mask = np.zeros(definition.size, bool)
        for symbol in definition.reads & changed.keys():
            if (
                pairs := links(definition, symbol, changed[symbol].shape)
            ) is None or definition.symbol in definition.reads:
                return np.ones(definition.shape, bool)
            mask[pairs[0][changed[symbol].ravel()[pairs[1]]]] = True
        return mask.reshape(definition.shape)

    def propagate(changed: Changes, definitions: tuple[Definition, ...]) -> Changes:
        changed = dict(changed)
        for definition in definitions:
            if not definition.random and (mask := reached(definition, changed)).any():
                changed[definition.symbol] = mask | changed.get(definition.symbol, False)
        return changed

    def next_step(changed: Changes) -> Changes:
        lags = {state.before: changed[state.now] for state in program.states if state.now in changed}
        for state in program.windowed:
            window = np.zeros((state.depth, *state.shape), bool)
            window[0] = changed.get(state.now, False)
            window[1:] = changed[state.past][:-1] if state.past in changed else False
            lags |= {state.past: window} if window.any() else {}
        return propagate(lags, program.transitions)

    def count_of(changed: Changes) -> int:
        return sum(int(mask.sum()) for mask in changed.values())

    # The elements in which two particles can differ.
    drawn = (item for item in program.first_states + program.transitions if item.random)
    differing, known = (
        propagate({item.symbol: np.ones(item.shape, bool) for item in drawn}, program.first_states),
        -1,
    )
    while count_of(differing) > known:
        known = count_of(differing)
        differing |= {
            symbol: mask | differing.get(symbol, False) for symbol, mask in next_step(differing).items()
        }
        differing = propagate(differing, program.transitions)

    # A dependence that lasts for more steps than the states have elements has gone round a cycle.
    elements = program.state_count + sum(state.depth * state.size for state in program.windowed)
    longest = min(elements, LONGEST_MEMORY)
    changed, steps, lasting = differing, 0, set()
    affected: list[Definition] = []
    for step in range(1, 2 * elements + 2):
        if not (changed := next_step(changed)):
            break
        for item in program.transitions + program.observations:
            if item.random and not changed.keys().isdisjoint(item.reads):
                steps = step
                affected.append(item)
        if step > longest:
            lasting |= {state.name for state in program.states if state.now in changed}
        if step > 2 * LONGEST_MEMORY:
            steps, affected = (
                step,
                [item for item in program.transitions + program.observations if item.random],
            )
            break
    return Memory(None if steps > longest else steps, tuple(dict.fromkeys(affected)), tuple(sorted(lasting)))
