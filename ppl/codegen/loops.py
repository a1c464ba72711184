"""A loop over all particles, with its loads and with what they share taken out of it."""

from sympy import Symbol

from ppl.codegen.blocks import Hoister, Line, indent, loads, needs, render
from ppl.codegen.layout import Layout
from ppl.codegen.printer import Names

EVERY_PARTICLE = "for i in range(swarm.log_weights.size):"
LOAD_WEIGHT = Line("log_weight = swarm.log_weights[i]")
STORE_WEIGHT = Line("swarm.log_weights[i] = log_weight")

Sources = dict[Symbol, str]


def particle_loop(
    layout: Layout, names: Names, lines: list[Line], own: Sources, common: Sources
) -> list[str]:
    """`own` says where a particle finds a symbol, and `common` where all find the same one."""
    if not lines:
        return []
    common = common | layout.data_sources("step")
    for row, state in enumerate(layout.program.states):
        own = {state.now: f"swarm.after[{row}, i]", state.before: f"swarm.before[{row}, i]"} | own
    own = {symbol: source for symbol, source in own.items() if symbol not in common}
    hoister = Hoister(names, "shared", common.keys() - {line.defines for line in lines})
    body = hoister.over(lines)
    before = [*loads(needs(hoister.lines + body), common), *hoister.lines]
    inside = [*loads(needs(body), own), *body]
    if any("log_weight" in line.template for line in lines):
        inside = [LOAD_WEIGHT, *inside, STORE_WEIGHT]
    return [*render(before, names), EVERY_PARTICLE, *indent(render(inside, names, vector=True))]


def swarm_kernel(name: str, code: list[str], result: str = "0.0") -> list[str]:
    return [f"def {name}(context, swarm, step):", *indent([*code, f"return {result}"])]
