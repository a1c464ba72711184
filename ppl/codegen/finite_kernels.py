"""Generates the transition and observation densities that the forward algorithm needs for a hidden Markov model.

Each particle stands for one value of the parameters. All read their random states from particle 0.
"""

from ppl.analysis.structure.finite import FiniteStates
from ppl.codegen.blocks import Line, indent, store
from ppl.codegen.loops import ParticleLoops, swarm_kernel
from ppl.codegen.statements import Block, blocks_for, derive, score
from ppl.codegen.step import Step
from ppl.distributions.functions import equal
from ppl.language.program import Definition


def _loops(step: Step, finite: FiniteStates) -> ParticleLoops:
    layout, random = step.layout, {item.symbol for item in finite.random}
    now, before = (layout.states.homes(f"swarm.{name}[{{}}, 0]") for name in ("after", "before"))
    common = {symbol: now[symbol] for symbol in random}
    common |= {state.before: before[state.now] for state in step.program.states if state.now in random}
    own = layout.parameter_homes("swarm.values[{}, i]") | step.homes(carrying=True)[0]
    return ParticleLoops(layout, step.names, own, common)


def _derived(step: Step, item: Definition) -> list[Block]:
    kept = store(step.names, step.layout.state_homes()[item.symbol], item.indices, item.target)
    return blocks_for(step.layout, item, [*derive(step.layout, item), kept])


def _by_step(step: Step, finite: FiniteStates, first: list[Block], later: list[Block]) -> list[str]:
    first_code, later_code = (_loops(step, finite).code(blocks) for blocks in (first, later))
    return (
        first_code
        if first_code == later_code
        else ["if step == 0:", *indent(first_code), "else:", *indent(later_code)]
    )


def weigh_move(step: Step, finite: FiniteStates) -> list[str]:
    """The kernel that adds log p(x_t | x_t-1), for the random states x, to each log weight."""
    layout, program, random = step.layout, step.program, {item.symbol for item in finite.random}

    def blocks(states: tuple[Definition, ...]) -> list[Block]:
        found: list[Block] = []
        for item in states:
            if item.random:
                found += blocks_for(layout, item, score(layout, item))
            elif item.symbol in random:
                test = Line(
                    "log_weight = select({!c}, log_weight, -inf)", condition=equal(item.target, item.value)
                )
                found.append(Block(([test],), item.indices))
            else:
                found += _derived(step, item)
        return found

    return swarm_kernel(
        "weigh_move", _by_step(step, finite, blocks(program.first_states), blocks(program.transitions))
    )


def weigh_row(step: Step, finite: FiniteStates) -> list[str]:
    """The kernel that adds the log density of the step's observations to each log weight."""
    program, random = step.program, {item.symbol for item in finite.random}
    first, later = (
        [block for item in states if item.symbol not in random for block in _derived(step, item)]
        for states in (program.first_states, program.transitions)
    )
    scores = [block for blocks in step.scores.values() for block in blocks]
    return swarm_kernel("weigh_row", _by_step(step, finite, first, later) + _loops(step, finite).code(scores))
