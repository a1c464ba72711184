"""One step of a model as symbolic lines, and the rows that a particle carries for it.

The rows of `carried` hold, in order: functions of the parameters alone (for particle learning, starting with the
parameters themselves); each particle's own sufficient statistics; its windows of lags; and, in column 0, the
statistics that all share.
"""

from collections.abc import Iterator

import sympy
from sympy import Expr, S

from ppl.analysis.augmentation.conjugacy import Stage
from ppl.analysis.augmentation.learning import Learning, SufficientStatistic
from ppl.analysis.structure.adapted import Adaptation
from ppl.codegen.blocks import Hoister, Line, assign, needs, store
from ppl.codegen.draws import draw
from ppl.codegen.homes import Home, Homes
from ppl.codegen.layout import Layout, Slots
from ppl.codegen.loops import DRAW_FOR_ALL, SUM_ROWS
from ppl.codegen.printer import Names
from ppl.codegen.statements import Block, blocks_for, check_arguments, check_value, pushes, score
from ppl.distributions.arrays import element
from ppl.distributions.functions import choose, equal
from ppl.language.program import TIME, Definition, Hazard
from ppl.runtime import codes

# LLVM proves at run time that the rows of a loop do not overlap, and gives up if there are many.
STORES_A_LOOP = 3


def _vector_sampler(definition: Definition) -> str | None:
    """The kind of noise from which a draw can be made without a branch."""
    if not definition.random or definition.distribution.truncated:
        return None
    family = definition.distribution.family
    return "normal" if family.from_normal else "uniform" if family.from_uniform else None


def _in_loops(lines: list[Line]) -> list[list[Line]]:
    return [lines[begin : begin + STORES_A_LOOP] for begin in range(0, len(lines), STORES_A_LOOP)]


class Step:
    def __init__(
        self, layout: Layout, learning: Learning | None = None, adaptation: Adaptation | None = None
    ) -> None:
        self._adaptation = adaptation = adaptation or Adaptation()
        self.layout, self.program, self.learning = layout, layout.program, learning
        self.names, program = Names(), layout.program
        self.parameters = {definition.symbol for definition in program.parameters}
        self.statistics = learning.statistics if learning else ()
        self._noise = {
            item: self.names.temporary("noise") for item in program.transitions if _vector_sampler(item)
        }
        self.noise = Slots()
        for kind in ("normal", "uniform"):
            self.normals = self.noise.end
            for item in (item for item in self._noise if _vector_sampler(item) == kind):
                self.noise.add(self._noise[item], item.shape)
        self._held = {item: self.names.temporary("held") for item in program.transitions if item.random}

        carrier = Hoister(self.names, "fixed", self.parameters, keep_symbols=False)
        self.carried = Slots()
        for item in (item for item in program.parameters if item.random and learning):
            self.carried.add(item.symbol if item.indices else carrier.hoist(item.symbol), item.shape)
        self.parameter_rows = self.carried.end
        self.moves = [block.map(carrier.over) for block in self._move_blocks()]
        self.scores = {
            item: [
                block.map(carrier.over)
                for block in self.blocks(
                    item, score(layout, item, adaptation.densities.get(item)), observed=True
                )
            ]
            for item in program.observations
        }
        added = {
            key: [(statistic, carrier.hoist(amount)) for statistic, amount in pairs]
            for key, pairs in self._amounts()
        }
        self.fixed = carrier.parts
        for symbol in self.fixed.values():
            self.carried.add(symbol)
        blocks = self.moves + [block for blocks in self.scores.values() for block in blocks]
        read = needs(line for block in blocks for line in block.lines)
        self.arrays = [
            item for item in program.parameters if item.indices and (learning or item.symbol in read)
        ]
        for item in self.arrays:
            self.carried.add(item.symbol, item.shape)
        self.increments = {
            key: (
                _in_loops(
                    [self._add(statistic, amount) for statistic, amount in pairs if not statistic.common]
                ),
                [self._add(statistic, amount) for statistic, amount in pairs if statistic.common],
            )
            for key, pairs in added.items()
        }

    @property
    def rows(self) -> int:
        return self.carried.end + len(self.statistics) + self.layout.windows.end

    @property
    def own_rows(self) -> int:
        return self.rows - sum(statistic.common for statistic in self.statistics)

    @property
    def window_homes(self) -> Homes:
        windows = self.layout.windows
        return Slots(windows.shapes.items(), self.own_rows - windows.end).homes(
            "swarm.carried[{}, i]", "step"
        )

    @property
    def scratch_rows(self) -> int:
        return codes.SCRATCH_ROWS + SUM_ROWS + self.layout.helpers.end

    def place(self, statistic: SufficientStatistic) -> Home:
        return Home(
            f"swarm.carried[{{}}, {0 if statistic.common else 'i'}]",
            self.carried.end + self.statistics.index(statistic) + self.layout.windows.end * statistic.common,
        )

    def homes(self, carrying: bool) -> tuple[Homes, Homes]:
        """Where a particle finds its own symbols, and where all find the common ones."""
        fixed = self.carried.homes(f"swarm.carried[{{}}, {'i' if carrying else 0}]")
        noise, path = (
            self.noise.homes("swarm.randoms[{}, i]"),
            self.layout.states.homes("context.path[step, {}]"),
        )
        common = {held: path[item.symbol] for item, held in self._held.items()}
        for index, symbol in (self.learning.centres if self.learning else {}).items():
            common[symbol] = Home("context.centre[{}]", index)
        own = noise | self.window_homes
        return (own | fixed, common) if carrying else (own, common | fixed)

    def _hazards(self, definition: Definition, each_step: bool) -> list[Hazard]:
        """The hazards that must be checked at each step; or, unless `each_step`, those of the parameters alone."""
        time_invariant = self.parameters | {*definition.indices}
        return [
            item
            for item in definition.hazards
            if (item.condition.free_symbols <= time_invariant) != each_step
        ]

    def blocks(self, definition: Definition, *passes: list[Line], observed: bool = False) -> list[Block]:
        hazards = self._hazards(definition, each_step=True)
        return blocks_for(self.layout, definition, *passes, hazards=hazards, observed=observed)

    def parameter_checks(self) -> list[Block]:
        checks = (
            (item, line)
            for item in self.program.transitions + self.program.observations
            for line in check_arguments(self.layout, item, self._hazards(item, each_step=False))
        )
        return [
            Block(([line],), tuple(at for at in item.indices if at in needs([line]))) for item, line in checks
        ]

    def stores(self) -> list[Line]:
        """Lines that store the scalar functions of the parameters that a particle carries."""
        return [
            Line(f"swarm.carried[{self.carried[name]}, i] = {{}}", (part,))
            for part, name in self.fixed.items()
        ]

    def array_stores(self) -> list[Block]:
        homes = self.carried.homes("swarm.carried[{}, i]")
        return [
            Block(([store(self.names, homes[item.symbol], item.indices, item.target)],), item.indices)
            for item in self.arrays
        ]

    def _add(self, statistic: SufficientStatistic, amount: Expr) -> Line:
        return Line(f"{self.place(statistic)} += {{}}", (amount,))

    def _amounts(self) -> Iterator[tuple[Stage | Definition, list[tuple[SufficientStatistic, Expr]]]]:
        """What the first states, the transitions and each observation add to the sufficient statistics."""

        def total(statistic: SufficientStatistic, stage: Stage, definitions: tuple[Definition, ...]) -> Expr:
            return sympy.Add(*(statistic.amounts.get((stage, item), S.Zero) for item in definitions))

        program = self.program
        for stage, states in (
            (Stage.FIRST_STEP, program.first_states),
            (Stage.LATER_STEPS, program.transitions),
        ):
            yield (
                stage,
                [
                    (statistic, amount)
                    for statistic in self.statistics
                    if (amount := total(statistic, stage, states)) != 0
                ],
            )
        for item in program.observations:
            first_stage = Stage.FIRST_STEP if program.observes_first else Stage.LATER_STEPS
            amounts = (
                choose(
                    equal(TIME, 1),
                    total(statistic, first_stage, (item,)),
                    total(statistic, Stage.LATER_STEPS, (item,)),
                )
                for statistic in self.statistics
            )
            yield (
                item,
                [
                    (statistic, amount)
                    for statistic, amount in zip(self.statistics, amounts, strict=True)
                    if amount != 0
                ],
            )

    def _move_blocks(self) -> list[Block]:
        """The blocks for the transitions. Scalar states share a loop, unless a draw cannot vectorise."""
        blocks = pushes(self.layout, lambda state: state.before)
        room = 0
        for definition in self.program.transitions:
            own = self.blocks(definition, *self._move(definition))
            plain = (
                len(own) == 1
                and not definition.indices
                and (definition in self._noise or not definition.random)
            )
            if plain and room:
                *earlier, last = blocks[-1].passes
                blocks[-1], room = Block((*earlier, last + own[0].lines)), room - 1
            else:
                ends_vectorised = plain or (not definition.indices and len(own[-1].passes) > 1)
                blocks, room = blocks + own, STORES_A_LOOP - 1 if ends_vectorised else 0
        return blocks

    def _move(self, definition: Definition) -> list[list[Line]]:
        target, indices = definition.target, definition.indices
        passes = [[assign(target, definition.value)]] if not definition.random else self._draw(definition)
        if definition.random:
            held = element(self._held[definition], *indices)
            passes[-1].append(Line("select(i == swarm.pinned, {}, {})", (held, target), target))
        passes[-1] += check_value(self.layout, definition)
        if not indices:
            passes[-1].append(store(self.names, self.layout.state_homes()[definition.symbol], (), target))
        return passes

    def _draw(self, definition: Definition) -> list[list[Line]]:
        target, distribution = (
            definition.target,
            self._adaptation.proposals.get(definition, definition.distribution),
        )
        sampler = distribution.family.from_normal or distribution.family.from_uniform
        if sampler and definition in self._noise:
            noise = element(self._noise[definition], *definition.indices)
            return [[assign(target, sampler(noise, *distribution.arguments))]]
        if distribution.family.code not in codes.DRAWN_IN_ROWS or distribution.truncated:
            return [draw(target, distribution)]
        arguments = [
            Line(f"swarm.scratch[{row}, i] = {{}}", (value,))
            for row, value in enumerate(distribution.arguments)
        ]
        call = (
            f"{DRAW_FOR_ALL}context.stream, {distribution.family.code}, "
            "swarm.scratch, swarm.log_weights.size, False)"
        )
        return [arguments, [Line(call)], [Line(f"swarm.scratch[{codes.DRAWN_ROW}, i]", defines=target)]]
