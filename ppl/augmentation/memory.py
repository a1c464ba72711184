"""How far ahead a change of ancestor is felt, when the later random states are held fixed."""

from dataclasses import dataclass

from sympy import Symbol

from ppl.language.program import Definition, Program


@dataclass(frozen=True)
class Memory:
    steps: int | None  # those whose densities depend on the ancestor; None if there is no end to them
    affected: tuple[Definition, ...]  # the statements with such densities
    lasting: tuple[str, ...]  # the deterministic states that never forget


def memory_of(program: Program) -> Memory:
    """For fixed parameters."""

    def spread(changed: set[Symbol], definitions: tuple[Definition, ...]) -> set[Symbol]:
        for definition in definitions:
            if not definition.random and not changed.isdisjoint(definition.reads):
                changed = changed | {definition.symbol}
        return changed

    def next_step(changed: set[Symbol]) -> set[Symbol]:
        return spread({state.before for state in program.states if state.now in changed}, program.transitions)

    # The states in which two particles can differ.
    differing = {item.symbol for item in program.first_states + program.transitions if item.random}
    for _ in program.states:
        differing = spread(
            spread(differing | next_step(differing), program.first_states), program.transitions
        )

    # A dependence that outlasts one step for each state has gone round a loop.
    count = len(program.states)
    changed, steps, lasting = differing, 0, set()
    affected: list[Definition] = []
    for step in range(1, 2 * count + 2):
        changed = next_step(changed)
        for item in program.transitions + program.observations:
            if item.random and not changed.isdisjoint(item.reads):
                steps = step
                affected.append(item)
        if step > count:
            lasting |= {state.name for state in program.states if state.now in changed}
    return Memory(None if steps > count else steps, tuple(dict.fromkeys(affected)), tuple(sorted(lasting)))
