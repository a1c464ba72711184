"""The kernels that read one draw of the unknowns and the path.

They take only random states from the path. Deterministic ones are computed again, because the
unknowns may have changed.
"""

from collections.abc import Callable

from ppl.augmentation.conjugacy import FullConditional, Stage, statements
from ppl.augmentation.dependence import Recursion
from ppl.augmentation.pseudo import pseudo_observations
from ppl.codegen.blocks import Hoister, Line, assign, indent, loads, needs, render
from ppl.codegen.layout import Layout
from ppl.codegen.printer import Names
from ppl.codegen.statements import check_arguments, check_value, draw, score
from ppl.language.program import Definition

Visitor = Callable[[Stage, Definition], list[Line]]


class PathKernels:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._program = layout, layout.program
        self._names = Names()

    def _define(self, stage: Stage, definition: Definition) -> Line:
        symbol = definition.symbol
        if not definition.random:
            return assign(symbol, definition.value)
        if stage is Stage.LATER_STEPS:
            return Line(f"context.path[step, {self._layout.states[symbol]}]", defines=symbol)
        return Line(f"context.values[{self._layout.values[symbol]}]", defines=symbol)

    def _stage(self, stage: Stage, visit: Visitor, hoister: Hoister, ending: list[Line]) -> list[str]:
        blocks: list[tuple[Definition | None, list[Line]]] = [(None, [])]
        for definition in statements(self._program, stage):
            if definition not in self._program.observations:
                blocks[0][1].extend([self._define(stage, definition), *visit(stage, definition)])
            elif lines := visit(stage, definition):
                blocks.append((definition, lines))
        blocks.append((None, ending))
        data = self._layout.data_sources("step" if stage is Stage.LATER_STEPS else "0")
        code = render(loads(needs(line for _, lines in blocks for line in lines), data), self._names)
        for observation, lines in blocks:
            text = render(hoister.over(lines) if stage is Stage.LATER_STEPS else lines, self._names)
            code += (
                [f"if not math.isnan({data[observation.symbol]}):", *indent(text)] if observation else text
            )
        return code

    def _walk(
        self, visit: Visitor, recursions: tuple[Recursion, ...] = (), after_step: str = ""
    ) -> list[str]:
        """Go through the priors and then every step, adding the visitor's lines after each statement."""
        program, names = self._program, self._names
        hoister = Hoister(names, "fixed", (definition.symbol for definition in program.parameters))
        lags = [assign(state.before, state.now) for state in program.lagged]
        # Each coefficient's update reads the old values of the others.
        updates = {recursion: names.temporary("update") for recursion in recursions}
        first = self._stage(
            Stage.FIRST_STEP, visit, hoister, [assign(item.symbol, item.first) for item in recursions]
        )
        later = self._stage(
            Stage.LATER_STEPS, visit, hoister, [assign(updates[item], item.later) for item in recursions]
        )
        later += render([assign(item.symbol, updates[item]) for item in recursions], names)
        return [
            *self._stage(Stage.PRIORS, visit, hoister, []),
            *first,
            *after_step.format(step=0).splitlines(),
            *render(hoister.lines, names),
            "for step in range(1, context.table.shape[0]):",
            *indent([*render(lags, names), *later, *after_step.format(step="step").splitlines()]),
        ]

    def log_joint(self) -> list[str]:
        """The log density of the unknowns, the path and the data; or a fault, with its step."""
        layout = self._layout

        def visit(_: Stage, definition: Definition) -> list[Line]:
            scored = score(layout, definition) if definition.random else check_value(layout, definition)
            return [*check_arguments(layout, definition, definition.hazards), *scored]

        stop = "if not log_weight > -inf:\n    return at_step(log_weight, {step})"
        code = ["log_weight = 0.0", *self._walk(visit, after_step=stop), "return log_weight"]
        return ["def log_joint(context, unknown):", *indent(code)]

    def complete(self) -> list[str]:
        """Write the derived quantities and the deterministic states."""
        layout = self._layout

        def visit(stage: Stage, definition: Definition) -> list[Line]:
            symbol = definition.symbol
            if definition.random:
                return []
            if stage is Stage.PRIORS:
                return [Line(f"context.values[{layout.values[symbol]}] = {{}}", (symbol,))]
            step = "step" if stage is Stage.LATER_STEPS else 0
            return [Line(f"context.path[{step}, {layout.states[symbol]}] = {{}}", (symbol,))]

        return ["def complete(context, unknown):", *indent([*self._walk(visit), "return 0.0"])]

    def draw_conjugate(self, conditionals: list[FullConditional]) -> list[str]:
        """A draw from the unknown's full conditional; NaN if it has none, or this path makes it improper."""
        code: list[str] = []
        for conditional in conditionals:
            code += [
                f"if unknown == {self._layout.values[conditional.target.symbol]}:",
                *indent(self._draw(conditional)),
            ]
        return ["def draw_conjugate(context, unknown):", *indent([*code, "return nan"])]

    def _draw(self, conditional: FullConditional) -> list[str]:
        totals = {symbol: self._names[symbol] for symbol in conditional.statistics}
        amounts = {(item.stage, item.definition.label): item.amounts for item in conditional.contributions}

        def visit(stage: Stage, definition: Definition) -> list[Line]:
            added = zip(totals.values(), amounts.get((stage, definition.label), ()), strict=False)
            return [Line(f"{total} += {{}}", (amount,)) for total, amount in added if amount != 0]

        records = dict(zip(totals.values(), conditional.form.statistics, strict=True))
        proper = " and ".join(f"{total} > 0.0" for total, statistic in records.items() if statistic.positive)
        target = conditional.target.symbol
        return [
            *(f"{total} = {float(statistic.offset)}" for total, statistic in records.items()),
            *self._walk(visit, conditional.recursions),
            f"if {proper}:",
            *indent(
                render([draw(target, conditional.distribution), Line("return {}", (target,))], self._names)
            ),
        ]

    def observe(self) -> list[str]:
        """The signal of the unknown's pseudo-observation. It also draws a NOISY z, and puts a JOINT score in z."""
        program, names = self._program, self._names
        known = [self._define(Stage.PRIORS, item) for item in program.parameters + program.first_states]
        code = render(
            [*loads(needs(known + self._prior_reads()), self._layout.data_sources("0")), *known], names
        )
        for index, pseudo in enumerate(pseudo_observations(program)):
            if pseudo:
                noisy = [
                    Line(f"context.noise[{index}]", defines=pseudo.noise),
                    draw(pseudo.z, pseudo.likelihood),
                ]
                noisy.append(Line(f"context.z[{index}] = {{}}", (pseudo.z,)))
                branch = [f"if context.modes[{index}] == NOISY:", *indent(render(noisy, names))]
                if (prior := pseudo.target.distribution).family.proper:
                    score = Line(f"context.z[{index}] = {{}}", (prior.normal_score(pseudo.target.symbol),))
                    branch += [f"if context.modes[{index}] == JOINT:", *indent(render([score], names))]
                    branch.append(f"    return context.z[{index}]")
                code += [
                    f"if unknown == {index}:",
                    *indent(branch + render([Line("return {}", (pseudo.signal,))], names)),
                ]
        return ["def observe(context, unknown):", *indent([*code, "return nan"])]

    def _prior_reads(self) -> list[Line]:
        return [Line("", unknown.distribution.expressions) for unknown in self._program.unknowns]
