"""The kernels that take all particles through one step."""

from ppl.augmentation.conjugacy import Stage
from ppl.augmentation.memory import memory_of
from ppl.codegen.blocks import Line, assign, indent, loads, needs, render
from ppl.codegen.layout import Layout
from ppl.codegen.loops import Sources, particle_loop, swarm_kernel
from ppl.codegen.printer import Names
from ppl.codegen.statements import check_arguments, check_value, draw, score
from ppl.codegen.step import Step
from ppl.language.program import Definition


def _if_observed(layout: Layout, observation: Definition, code: list[str]) -> list[str]:
    return [f"if not math.isnan(context.table[step, {layout.columns[observation.symbol]}]):", *indent(code)]


def _moves(step: Step, own: Sources, common: Sources) -> list[str]:
    rows = [step.layout.states[item.symbol] for item in step.program.transitions if item.random]
    held = [f"held{row} = context.path[step, {row}] if swarm.pinned >= 0 else nan" for row in rows]
    return held + [
        line for loop in step.moves for line in particle_loop(step.layout, step.names, loop, own, common)
    ]


def _shared_parameters(layout: Layout) -> Sources:
    return {
        item.symbol: f"swarm.values[{layout.values[item.symbol]}, 0]" for item in layout.program.parameters
    }


def advance(step: Step, name: str, carrying: bool) -> list[str]:
    """Move, weigh and tally. Unless `carrying`, all particles have the same parameters."""
    layout, names = step.layout, step.names
    own, common = step.sources(carrying)

    def tallied(adder: Stage | Definition, first_lines: list[Line]) -> list[str]:
        """The first loop of tallies shares its subexpressions with `first_lines`."""
        loops, shared = step.tallying[adder]
        first, *rest = loops or [[]]
        code = render([*loads(needs(shared), common | layout.data_sources("step")), *shared], names)
        return code + [
            line
            for loop in (first_lines + first, *rest)
            for line in particle_loop(layout, names, loop, own, common)
        ]

    code = ["if step > 0:", *indent(_moves(step, own, common) + tallied(Stage.LATER_STEPS, []))]
    if at_first_step := tallied(Stage.FIRST_STEP, []):
        code += ["else:", *indent(at_first_step)]
    for observation, lines in step.scores.items():
        code += _if_observed(layout, observation, tallied(observation, lines))
    return swarm_kernel(name, code)


def simulate(step: Step) -> list[str]:
    """Move a single particle, and write its observations into the table."""
    layout, program = step.layout, step.program
    lines: list[Line] = []
    for observation, series in zip(program.observations, program.columns, strict=False):
        now, before = layout.columns[series.now], layout.columns[series.before]
        lines += [
            *step.checks(observation, each_step=True),
            draw(series.now, observation.distribution),
            *check_value(layout, observation),
            Line(f"context.table[step, {now}] = {{}}", (series.now,)),
            Line(
                f"if step + 1 < context.table.shape[0]: context.table[step + 1, {before}] = {{}}",
                (series.now,),
            ),
        ]
    code = ["if step > 0:", *indent(_moves(step, *step.sources(carrying=False)))]
    code += [f"if step >= {1 - program.first_index}:"]
    return swarm_kernel(
        "simulate", code + indent(particle_loop(layout, step.names, lines, {}, _shared_parameters(layout)))
    )


def follow(layout: Layout) -> list[str]:
    """Give every particle the reference's random states at this step, and weigh it by their density.

    The particles share their parameters. Densities that cannot depend on a particle's past are left out.
    """
    program, names = layout.program, Names()
    affected = memory_of(program).affected
    common = _shared_parameters(layout)
    common |= {
        item.symbol: f"context.path[step, {layout.states[item.symbol]}]"
        for item in program.transitions
        if item.random
    }

    def weighed(definition: Definition) -> list[Line]:
        if definition not in affected:
            return []
        return [*check_arguments(layout, definition, definition.hazards), *score(layout, definition)]

    code: list[str] = []
    for item in program.transitions:
        store = Line(f"swarm.after[{layout.states[item.symbol]}, i] = {{}}", (item.symbol,))
        lines = weighed(item) if item.random else [assign(item.symbol, item.value)]
        code += particle_loop(layout, names, [*lines, store], {}, common)
    for item in program.observations:
        if lines := weighed(item):
            code += _if_observed(layout, item, particle_loop(layout, names, lines, {}, common))
    return swarm_kernel("follow", code)
