"""Generates the kernels that read one draw of the unknowns and the path, such as the log joint density.

They take only random states from the path. Deterministic ones are computed again, because the unknowns may have
changed.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ppl.analysis.augmentation.conjugacy import Stage, statements
from ppl.analysis.augmentation.dependence import Recursion
from ppl.analysis.augmentation.pseudo import pseudo_observations
from ppl.codegen.blocks import Hoister, Line, assign, indent, loads, needs, render, store
from ppl.codegen.draws import draw
from ppl.codegen.homes import Homes
from ppl.codegen.layout import Layout
from ppl.codegen.parameter_kernels import conditioning_homes
from ppl.codegen.printer import Names, Printer
from ppl.codegen.statements import Block, blocks_for, check_value, plain_code, pushes, score
from ppl.distributions.arrays import Index
from ppl.language.program import INNOVATION, Definition

# The lines to run for each element of a statement, once it has its value.
Visitor = Callable[[Stage, Definition], list[Line]]


class Walk:
    """Writes the code for one pass through the priors and then every step."""

    def __init__(self, layout: Layout, unsolved: bool = False) -> None:
        """If `unsolved`, it follows the program as written, and the path gives the states that were solved for."""
        self.layout, self.names = layout, Names()
        self.program = layout.program.unsolved if unsolved else layout.program
        self.printer = Printer(self.names)
        self._values = layout.values.homes("context.values[{}]")
        self._path = layout.states.homes("context.path[step, {}]")

    def homes(self, step: str = "0") -> Homes:
        return (
            self._values
            | self.layout.scratch.homes("context.scratch[{}]")
            | self.layout.window_homes(step)
            | self.layout.data_homes(step)
        )

    def render(self, lines: list[Line]) -> list[str]:
        return render(lines, self.names, homes=self.homes())

    def locate(self, definition: Definition, indices: Sequence[Index]) -> list[str]:
        """Code that sets `indices` to those of the array's element whose number among the unknowns is `unknown`."""
        code, stride = [], definition.size
        for index in indices:
            stride //= index.axis.size
            offset = f"(unknown - {self.layout.values[definition.symbol]})"
            code.append(f"{self.names[index]} = {offset} // {stride} % {index.axis.size} + 1")
        return code

    def holds_unknown(self, definition: Definition) -> str:
        span = self.layout.values.span(definition.symbol)
        return f"{span.start} <= unknown < {span.stop}" if definition.indices else f"unknown == {span.start}"

    def _define(self, stage: Stage, definition: Definition) -> list[Line]:
        if not definition.random:
            return [assign(definition.target, definition.value)]
        if definition in self.program.observations or (
            definition.indices and definition.symbol not in self.layout.scratch
        ):
            return []
        if stage is Stage.LATER_STEPS:
            home = self._path[definition.symbol]
        else:
            home = (self.layout.states.homes("context.path[0, {}]") | self._values)[definition.symbol]
        return [Line(self.printer.slot(home, definition.indices), defines=definition.target)]

    def blocks(
        self, stage: Stage, definitions: Sequence[Definition], visit: Visitor, checked: bool
    ) -> list[Block]:
        blocks: list[Block] = []
        for item in definitions:
            observed, lines = item in self.program.observations, visit(stage, item)
            if observed and not lines:
                continue
            hazards = None if checked else ()
            for block in blocks_for(
                self.layout, item, self._define(stage, item) + lines, hazards=hazards, observed=observed
            ):
                # Consecutive scalar statements are merged into one block, so that they share subexpressions.
                if blocks and all(replace(part, passes=()) == Block(()) for part in (blocks[-1], block)):
                    block = Block((blocks.pop().lines + block.lines,))
                blocks.append(block)
        return blocks

    def code(self, blocks: list[Block], step: str = "0") -> list[str]:
        data = loads(needs(line for block in blocks for line in block.lines), self.layout.data_homes(step))
        return render(data, self.names) + plain_code(blocks, self.names, self.homes(step))

    def walk(
        self,
        visit: Visitor,
        recursions: tuple[Recursion, ...] = (),
        after_step: str = "",
        checked: bool = False,
    ) -> list[str]:
        program, names, scratch = self.program, self.names, self.layout.scratch
        hoister = Hoister(names, "fixed", (definition.symbol for definition in program.parameters))
        priors, first, later = (
            self.blocks(stage, statements(program, stage), visit, checked) for stage in Stage
        )
        # Each coefficient's update reads the old values of the others.
        updates = {recursion: names.temporary("update") for recursion in recursions}
        first.append(Block(([assign(item.symbol, item.first) for item in recursions],)))
        later.append(Block(([assign(updates[item], item.later) for item in recursions],)))
        later = [block.map(hoister.over) for block in later]
        later.append(Block(([assign(item.symbol, updates[item]) for item in recursions],)))
        lagged = [state for state in program.lagged if not state.depth]
        lags = render([assign(state.before, state.now) for state in lagged if not state.shape], names)
        lags += self.code(pushes(self.layout, lambda state: state.now), "step")
        # Only rows that are not scored read a state before it has a value.
        started = {item.symbol for item in program.first_states}
        lacking = [
            Line("nan", defines=state.now)
            for state in program.lagged
            if not (state.shape or state.now in started)
        ]
        for now, before in (
            (scratch.span(item.now), scratch.span(item.before)) for item in lagged if item.shape
        ):
            lags.append(
                f"copy(context.scratch[{now.start}:{now.stop}], context.scratch[{before.start}:{before.stop}])"
            )
        return [
            *self.code(priors),
            *render(lacking, names),
            *self.code(first),
            *after_step.format(step=0).splitlines(),
            *self.render(hoister.lines),
            "for step in range(1, context.table.shape[0]):",
            *indent([*lags, *self.code(later, "step"), *after_step.format(step="step").splitlines()]),
        ]


def path_kernel(name: str, code: list[str]) -> list[str]:
    return [f"def {name}(context, unknown):", *indent(code)]


def log_joint(layout: Layout) -> list[str]:
    """The kernel that returns the log joint density of the unknowns, the path and the data; or a fault."""

    def visit(_: Stage, definition: Definition) -> list[Line]:
        return score(layout, definition) if definition.random else check_value(layout, definition)

    stop = "if not log_weight > -inf:\n    return at_step(log_weight, {step})"
    code = Walk(layout).walk(visit, after_step=stop, checked=True)
    return path_kernel("log_joint", ["log_weight = 0.0", *code, "return log_weight"])


def complete(layout: Layout, name: str = "complete", unsolved: bool = False) -> list[str]:
    """The kernel that fills in the derived quantities and the deterministic states."""
    walk = Walk(layout, unsolved)
    homes = {
        Stage.PRIORS: layout.values.homes("context.values[{}]"),
        Stage.FIRST_STEP: layout.states.homes("context.path[0, {}]"),
        Stage.LATER_STEPS: layout.states.homes("context.path[step, {}]"),
    }

    def visit(stage: Stage, item: Definition) -> list[Line]:
        if item.random or item.symbol not in homes[stage]:
            return []
        return [store(walk.names, homes[stage][item.symbol], item.indices, item.target)]

    # The program as written has no use for what solving has added.
    added = [item.symbol for item in layout.program.transitions if unsolved and item.suffix == INNOVATION]
    code = walk.walk(visit)
    for symbol in added:
        span = layout.states.span(symbol)
        code += [
            "for step in range(context.path.shape[0]):",
            f"    fill(context.path[step, {span.start}:{span.stop}], 0.0)",
        ]
        if symbol in layout.values:
            code.append(
                f"fill(context.values[{layout.values[symbol]}:{layout.values.span(symbol).stop}], 0.0)"
            )
    return path_kernel(name, [*code, "return 0.0"])


def observe(layout: Layout) -> list[str]:
    """The kernel that returns the function of an unknown that its pseudo-observation measures.

    For a NOISY unknown it also draws z. For a JOINT one it puts the normal score in z, without noise.
    """
    walk, program = Walk(layout), layout.program
    pseudos = [pseudo for pseudo in pseudo_observations(program).values() if pseudo]
    homes = walk.homes() | conditioning_homes(layout)
    known = walk.blocks(Stage.PRIORS, program.parameters + program.first_states, lambda *_: [], checked=False)
    data = loads(needs(Line("", prior.formulas) for prior in program.priors), layout.data_homes("0"))
    code = render(data, walk.names) + walk.code(known)
    for pseudo in pseudos:
        prior, z = pseudo.target, "context.z[unknown]"

        def only_if(role: str, lines: list[Line]) -> list[str]:
            return [f"if context.roles[unknown] == {role}:", *indent(render(lines, walk.names, homes=homes))]

        noisy = [Line("context.noise[unknown]", defines=pseudo.noise)] if not prior.indices else []
        branch = only_if(
            "NOISY", [*noisy, *draw(pseudo.z, pseudo.likelihood), Line(f"{z} = {{}}", (pseudo.z,))]
        )
        if prior.distribution.family.proper:
            scored = Line(f"{z} = {{}}", (prior.distribution.normal_score(prior.target),))
            branch += only_if("JOINT", [scored, Line(f"return {z}")])
        branch += render([Line("return {}", (pseudo.signal,))], walk.names, homes=homes)
        code += [f"if {walk.holds_unknown(prior)}:", *indent(walk.locate(prior, prior.indices) + branch)]
    return path_kernel("observe", [*code, "return nan"])
