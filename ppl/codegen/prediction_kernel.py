"""Generates `predict`, which draws new observations along a path and, for a forecast, the path itself."""

from ppl.analysis.augmentation.conjugacy import Stage
from ppl.codegen.blocks import indent, loads, needs, render, store
from ppl.codegen.draws import draw
from ppl.codegen.layout import Layout
from ppl.codegen.path_kernels import Walk, path_kernel
from ppl.codegen.statements import Block, blocks_for, check_value, derive, plain_code, pushes
from ppl.codegen.step_kernels import around_observations, if_scored
from ppl.language.program import Definition


def predict(layout: Layout) -> list[str]:
    """The kernel that writes predictive draws of the observations into the table, and returns 0 or a fault.

    If `unknown` is positive, it simulates the states from that step on, and later rows read the lags that it drew.
    Otherwise it takes the path and the lags as they are, and a row that lacks an input gets NaN.
    """
    program, walk = layout.program, Walk(layout)
    names = walk.names
    now, before = (
        layout.states.homes(f"context.path[{step}, {{}}]") for step in ("step", "max(step - 1, 0)")
    )
    homes = layout.helper_homes() | layout.values.homes("context.values[{}]") | layout.data_homes("step")
    homes |= now | {state.before: before[state.now] for state in program.states} | layout.window_homes("step")

    def code(blocks: list[Block]) -> list[str]:
        needed = needs(line for block in blocks for line in block.lines)
        return render(loads(needed, homes), names) + plain_code(blocks, names, homes)

    def drawn(definitions: tuple[Definition, ...]) -> list[str]:
        blocks: list[Block] = []
        for item in definitions:
            lines = (
                [*draw(item.target, item.distribution), *check_value(layout, item)]
                if item.random
                else derive(layout, item)
            )
            blocks += blocks_for(
                layout, item, [*lines, store(names, homes[item.symbol], item.indices, item.target)]
            )
        return code(blocks)

    # The windows begin with the earlier values, and the steps before `unknown` then fill them.
    firsts = program.parameters + program.first_states if program.windowed else ()
    begin = walk.code(walk.blocks(Stage.PRIORS, firsts, lambda *_: [], checked=False))
    # A state that was solved for is drawn only where its observation is missing.
    solved = [layout.columns.span(item.symbol) for item in program.observations if item.unsolved]
    blanked = [f"fill(context.table[step, {span.start}:{span.stop}], nan)" for span in solved]
    filled, lags = around_observations(layout)
    body = [
        "if step > 0:",
        *indent(code(pushes(layout, lambda state: state.before))),
        "if step < unknown:",
        "    continue",
    ]
    body += ["if unknown > 0:", *indent(blanked + drawn(program.transitions)), if_scored(layout)]
    body += indent([*filled, *drawn(program.unsolved.observations), "if unknown > 0:", *indent(lags)])
    body += ["if unknown > 0 and math.isnan(log_weight):", "    return at_step(log_weight, step)"]
    return path_kernel(
        "predict",
        [
            "log_weight = 0.0",
            *begin,
            "for step in range(context.table.shape[0]):",
            *indent(body),
            "return 0.0",
        ],
    )
