"""Generates the kernel that draws the states that `analysis.structure.local` took out, given the rest of a path."""

from dataclasses import replace

import sympy
from sympy import S

from ppl.analysis.augmentation.conjugacy import Stage
from ppl.analysis.structure.local import Conditional, LocalState, Reduction
from ppl.codegen.blocks import Line, assign, store
from ppl.codegen.draws import draw
from ppl.codegen.layout import Layout
from ppl.codegen.path_kernels import Walk, path_kernel
from ppl.codegen.printer import Names
from ppl.distributions.distribution import Distribution
from ppl.distributions.families import UNIFORM
from ppl.distributions.functions import choose, less
from ppl.language.program import Definition, Hazard


class ReducedLayout(Layout):
    """A reduced program, with the slots and the fault codes of the whole one."""

    def __init__(self, whole: Layout, reduction: Reduction) -> None:
        vars(self).update(vars(whole), program=reduction.program)
        self._origins = reduction.origins

    def code(self, definition: Definition, hazard: Hazard | None = None) -> int:
        return super().code(*self._origins.get((definition, hazard), (definition, hazard)))


def _drawn(target: sympy.Expr, law: Conditional, names: Names) -> list[Line]:
    if isinstance(law, Distribution):
        return draw(target, law)
    # The largest of the log weights, each with Gumbel noise added, is a draw. So they need no normalising.
    lines, best, chosen = [], -S.Infinity, S(min(law))
    for value, weight in law.items():
        uniform, key, leader, top = (names.temporary(stem) for stem in ("uniform", "key", "leader", "top"))
        lines += [
            *draw(uniform, Distribution(UNIFORM, (S.Zero, S.One))),
            assign(key, weight - sympy.log(-sympy.log(uniform))),
            assign(leader, choose(less(best, key), value, chosen)),
            assign(top, choose(less(best, key), key, best)),
        ]
        best, chosen = top, leader
    return [*lines, assign(target, chosen)]


def draw_local(whole: Layout, reduction: Reduction) -> list[str]:
    """The kernel that writes the local states into the path, and their first values among the unknowns too."""
    program, layout = reduction.program, ReducedLayout(whole, reduction)
    # Each step ends with a statement for each local state, which its draw replaces.
    slots = {replace(item.state, value=S.One, hazards=()): item for item in reversed(reduction.states)}
    added = tuple(each for slot, item in slots.items() for each in (slot, *item.dependents))
    started = {item.symbol for item in whole.program.first_states}
    first = program.first_states + tuple(item for item in added if item.symbol in started)
    layout.program = replace(program, first_states=first, transitions=program.transitions + added)
    walk = Walk(layout)

    def visit(stage: Stage, definition: Definition) -> list[Line]:
        local: LocalState | None = slots.get(definition)
        if local is None:
            return []
        is_first, target = stage is Stage.FIRST_STEP, definition.target
        homes = [whole.states.homes(f"context.path[{0 if is_first else 'step'}, {{}}]")]
        homes += [whole.values.homes("context.values[{}]")] * is_first
        law = local.prior if is_first and not program.observes_first else local.conditional
        stores = (store(walk.names, each[definition.symbol], definition.indices, target) for each in homes)
        return [*_drawn(target, law, walk.names), *stores]

    return path_kernel("draw_local", [*walk.walk(visit), "return 0.0"])
