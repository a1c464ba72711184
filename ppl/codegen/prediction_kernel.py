"""Generates `predict`, which draws new observations along a path and, for a forecast, the path itself."""

from ppl.codegen.blocks import indent, loads, needs, render, store
from ppl.codegen.draws import draw
from ppl.codegen.layout import Layout
from ppl.codegen.path_kernels import path_kernel
from ppl.codegen.printer import Names
from ppl.codegen.statements import Block, blocks_for, check_value, derive, plain_code
from ppl.codegen.step_kernels import around_observations
from ppl.language.program import Definition


def predict(layout: Layout) -> list[str]:
    """The kernel that writes predictive draws of the observations into the table, and returns 0 or a fault.

    If `unknown` is 1, it simulates the states on from step 0, and later rows read the lags that it drew. Otherwise
    it takes the path and the lags as they are, and a row that lacks an input gets NaN.
    """
    program, names = layout.program, Names()
    now, before = (
        layout.states.homes(f"context.path[{step}, {{}}]") for step in ("step", "max(step - 1, 0)")
    )
    homes = layout.helper_homes() | layout.values.homes("context.values[{}]") | layout.data_homes("step")
    homes |= now | {state.before: before[state.now] for state in program.states}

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
        return render(
            loads(needs(line for block in blocks for line in block.lines), homes), names
        ) + plain_code(blocks, names, homes)

    filled, lags = around_observations(layout)
    body = ["if unknown == 1:", *indent(drawn(program.transitions)), "if is_row(context.table, step):"]
    body += indent([*filled, *drawn(program.observations), "if unknown == 1:", *indent(lags)])
    body += ["if unknown == 1 and math.isnan(log_weight):", "    return at_step(log_weight, step)"]
    return path_kernel(
        "predict",
        [
            "log_weight = 0.0",
            "for step in range(unknown, context.table.shape[0]):",
            *indent(body),
            "return 0.0",
        ],
    )
