"""One step of a model as symbolic lines, and the rows that a particle carries for it.

The rows of `carried` hold, in order: what depends on the parameters alone (for particle learning, starting
with the parameters themselves); each particle's own tallies; and, in column 0, the common tallies.
"""

from collections.abc import Iterator

import sympy
from sympy import Expr, S

from ppl.augmentation.conjugacy import Stage
from ppl.augmentation.learning import Learning, Tally
from ppl.codegen.blocks import Hoister, Line, assign
from ppl.codegen.layout import Layout
from ppl.codegen.loops import Sources
from ppl.codegen.printer import Names
from ppl.codegen.statements import check_arguments, check_value, draw, score
from ppl.distributions.functions import choose, equal
from ppl.language.program import TIME, Definition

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
    def __init__(self, layout: Layout, learning: Learning | None = None) -> None:
        self.layout, self.program, self.learning = layout, layout.program, learning
        self.names = Names()
        self.parameters = {definition.symbol for definition in self.program.parameters}
        self.tallies = learning.tallies if learning else ()
        kinds = {item.symbol: _vector_sampler(item) for item in self.program.transitions}
        noisy = [symbol for kind in ("normal", "uniform") for symbol in kinds if kinds[symbol] == kind]
        self.noise = {symbol: self.names.temporary("noise") for symbol in noisy}
        self.normals = list(kinds.values()).count("normal")

        carrier = Hoister(self.names, "fixed", self.parameters, keep_symbols=False)
        self.riding = [item.symbol for item in self.program.parameters if item.random and learning]
        carrier.over([Line("", tuple(self.riding))])
        self.moves = [carrier.over(loop) for loop in self._move_loops()]
        self.scores = {
            item: carrier.over([*self.checks(item, each_step=True), *score(layout, item)])
            for item in self.program.observations
        }
        added = {
            key: [(tally, carrier.over([Line("", (amount,))])[0]) for tally, amount in pairs]
            for key, pairs in self._amounts()
        }
        self.fixed = carrier.parts
        # By what adds them: the loops for a particle's own tallies, and the lines for the common ones.
        self.tallying = {
            key: (
                _in_loops([self._add(tally, line) for tally, line in pairs if not tally.common]),
                [self._add(tally, line) for tally, line in pairs if tally.common],
            )
            for key, pairs in added.items()
        }

    @property
    def rows(self) -> int:
        return len(self.fixed) + len(self.tallies)

    @property
    def own_rows(self) -> int:
        return self.rows - sum(tally.common for tally in self.tallies)

    def place(self, tally: Tally) -> str:
        return f"swarm.carried[{len(self.fixed) + self.tallies.index(tally)}, {0 if tally.common else 'i'}]"

    def sources(self, carrying: bool) -> tuple[Sources, Sources]:
        """Where a particle finds its own symbols, and where all find the common ones."""
        fixed = {
            symbol: f"swarm.carried[{row}, {'i' if carrying else 0}]"
            for row, symbol in enumerate(self.fixed.values())
        }
        noise = {symbol: f"swarm.randoms[{row}, i]" for row, symbol in enumerate(self.noise.values())}
        centres = self.learning.centres if self.learning else {}
        common = {symbol: f"context.centre[{index}]" for index, symbol in centres.items()}
        return (noise | fixed, common) if carrying else (noise, common | fixed)

    def checks(self, definition: Definition, each_step: bool) -> list[Line]:
        """Those that have to be made at each step, or else those of the parameters alone."""
        hazards = (
            item
            for item in definition.hazards
            if (item.condition.free_symbols <= self.parameters) != each_step
        )
        return check_arguments(self.layout, definition, tuple(hazards))

    def parameter_checks(self) -> list[Line]:
        later = self.program.transitions + self.program.observations
        return [line for item in later for line in self.checks(item, each_step=False)]

    def stores(self) -> list[Line]:
        return [Line(f"swarm.carried[{row}, i] = {{}}", (part,)) for row, part in enumerate(self.fixed)]

    def _add(self, tally: Tally, amount: Line) -> Line:
        return Line(f"{self.place(tally)} += {{}}", amount.expressions)

    def _amounts(self) -> Iterator[tuple[Stage | Definition, list[tuple[Tally, Expr]]]]:
        """What the first states add to each tally, what the transitions do, and what each observation does."""

        def total(tally: Tally, stage: Stage, definitions: tuple[Definition, ...]) -> Expr:
            return sympy.Add(*(tally.amounts.get((stage, item.label), S.Zero) for item in definitions))

        program = self.program
        for stage, states in (
            (Stage.FIRST_STEP, program.first_states),
            (Stage.LATER_STEPS, program.transitions),
        ):
            yield (
                stage,
                [(tally, amount) for tally in self.tallies if (amount := total(tally, stage, states)) != 0],
            )
        for item in program.observations:
            first_stage = Stage.FIRST_STEP if program.first_index == 1 else Stage.LATER_STEPS
            amounts = (
                choose(
                    equal(TIME, 1),
                    total(tally, first_stage, (item,)),
                    total(tally, Stage.LATER_STEPS, (item,)),
                )
                for tally in self.tallies
            )
            yield (
                item,
                [(tally, amount) for tally, amount in zip(self.tallies, amounts, strict=True) if amount != 0],
            )

    def _move_loops(self) -> Iterator[list[Line]]:
        """A draw that cannot vectorise gets a loop of its own."""
        loop: list[Definition] = []
        for definition in self.program.transitions:
            alone = definition.random and definition.symbol not in self.noise
            if loop and (alone or len(loop) == STORES_A_LOOP):
                yield [line for item in loop for line in self._move(item)]
                loop = []
            if alone:
                yield self._move(definition)
            else:
                loop.append(definition)
        if loop:
            yield [line for item in loop for line in self._move(item)]

    def _move(self, definition: Definition) -> list[Line]:
        symbol, row = definition.symbol, self.layout.states[definition.symbol]
        lines = self.checks(definition, each_step=True)
        if not definition.random:
            lines.append(assign(symbol, definition.value))
        else:
            distribution = definition.distribution
            sampler = distribution.family.from_normal or distribution.family.from_uniform
            if sampler and symbol in self.noise:
                lines.append(assign(symbol, sampler(self.noise[symbol], *distribution.arguments)))
            else:
                lines.append(draw(symbol, distribution))
            lines.append(Line(f"select(i == swarm.pinned, held{row}, {{}})", (symbol,), symbol))
        store = Line(f"swarm.after[{row}, i] = {{}}", (symbol,))
        return [*lines, *check_value(self.layout, definition), store]
