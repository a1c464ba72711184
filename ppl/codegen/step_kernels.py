"""Generates the kernels that take all particles through one step."""

from dataclasses import replace

from ppl.analysis.augmentation.conjugacy import Stage
from ppl.analysis.augmentation.memory import memory_of
from ppl.codegen.blocks import Line, assign, indent, store
from ppl.codegen.draws import draw
from ppl.codegen.layout import Layout
from ppl.codegen.loops import ParticleLoops, swarm_kernel
from ppl.codegen.printer import Names
from ppl.codegen.statements import Block, blocks_for, check_value, pushes, score
from ppl.codegen.step import Step
from ppl.distributions.arrays import seen
from ppl.language.program import Definition


def advance(step: Step, name: str, carrying: bool) -> list[str]:
    """The kernel that propagates the particles, weights them, and updates their sufficient statistics.

    Unless `carrying`, all particles have the same parameters.
    """
    loops = ParticleLoops(step.layout, step.names, *step.homes(carrying))

    def accumulate(adder: Stage | Definition) -> list[str]:
        passes, shared = step.increments[adder]
        return loops.shared(shared) + loops.code([Block(tuple(passes))])

    code = ["if step > 0:", *indent(loops.code(step.moves) + accumulate(Stage.LATER_STEPS))]
    if at_first_step := accumulate(Stage.FIRST_STEP):
        code += ["else:", *indent(at_first_step)]
    for observation, blocks in step.scores.items():
        passes, shared = step.increments[observation]
        if observation.indices:
            code += loops.code(blocks) + accumulate(observation)
            continue
        # The first loop over the statistics shares its subexpressions with the log density.
        first, *rest = passes or [[]]
        inner = loops.shared(shared) + loops.code([Block((blocks[0].lines + first, *rest))])
        code += Block((), when=seen(observation.target)).around(
            inner, step.names, step.layout.data_homes("step")
        )
    return swarm_kernel(name, code)


def around_observations(layout: Layout) -> tuple[list[str], list[str]]:
    """The code that goes before a row of observations is simulated, and the code that then copies it to the lags."""
    program = layout.program
    # A simulated row has no missing elements, so a test for one must find a number there.
    drawn = [layout.columns.span(item.symbol) for item in program.observations if item.written]
    filled = [f"fill(context.table[step, {span.start}:{span.stop}], 0.0)" for span in drawn]
    columns, copies = layout.columns, []
    for item in program.columns[: len(program.observations)]:
        if item.depth:
            # The row's values come first in the next row's window, and the older ones move back.
            past = columns[item.past]
            copies += [
                (columns[item.now], past, item.size),
                (past, past + item.size, item.size * (item.depth - 1)),
            ]
        elif item.before in columns:
            copies.append((columns[item.now], columns[item.before], item.size))
    lags = [f"copy_to_lags(context.table, step, {source}, {lag}, {count})" for source, lag, count in copies]
    return filled, lags


def if_scored(layout: Layout) -> str:
    """The test that a step is at a row whose observations are drawn."""
    unscored = layout.program.unscored
    return (
        "if is_row(context.table, step)" + f" and context.table[step, 0] > {unscored}" * bool(unscored) + ":"
    )


def simulate(step: Step) -> list[str]:
    """The kernel that propagates a single particle, and writes simulated observations into the table."""
    layout, program, names = step.layout, step.program, step.names
    columns, blocks = layout.data_homes("step"), []
    for item in program.unsolved.observations:
        lines = [*draw(item.target, item.distribution), *check_value(layout, item)]
        blocks += step.blocks(item, [*lines, store(names, columns[item.symbol], item.indices, item.target)])
    filled, lags = around_observations(layout)
    observing = ParticleLoops(
        layout, names, step.window_homes, layout.parameter_homes("swarm.values[{}, 0]")
    ).code(blocks)
    code = [
        "if step > 0:",
        *indent(ParticleLoops(layout, names, *step.homes(carrying=False)).code(step.moves)),
    ]
    return swarm_kernel("simulate", [*code, if_scored(layout), *indent(filled + observing + lags)])


def follow(step: Step) -> list[str]:
    """The kernel for ancestor sampling: it gives each particle the reference's random states, and adds their density.

    The observations' density is added too. The particles share their parameters, and densities that cannot depend on
    a particle's past are left out.
    """
    layout, program, names = step.layout, step.program, Names()
    affected, path, after = (
        memory_of(program).affected,
        layout.states.homes("context.path[step, {}]"),
        layout.state_homes(),
    )
    common = layout.parameter_homes("swarm.values[{}, 0]")
    common |= {item.symbol: path[item.symbol] for item in program.transitions if item.random}
    blocks = pushes(layout, lambda state: state.before)
    for item in program.transitions:
        kept: list[Line] = [store(names, after[item.symbol], item.indices, item.target)]
        if not item.random:
            blocks += blocks_for(layout, item, [assign(item.target, item.value), *kept], hazards=())
        elif item in affected:
            blocks += blocks_for(layout, item, score(layout, item) + kept)
        else:
            blocks += blocks_for(layout, replace(item, helpers=()), kept, hazards=())
    for item in program.observations:
        if item in affected:
            blocks += blocks_for(layout, item, score(layout, item), observed=True)
    return swarm_kernel("follow", ParticleLoops(layout, names, step.window_homes, common).code(blocks))
