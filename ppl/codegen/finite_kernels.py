"""Generates the kernels that the forward algorithm needs for a hidden Markov model. Each acts on one edge.

    remember      fills the memory of the edge's target, from that of its source.
    weigh_move    adds log p(x_t | the lags), for the random states x, to each log weight.
    weigh_row     adds the log density of the step's observations.

Each particle stands for one value of the parameters. The swarm's `randoms` are the edge's row of the table of states,
and its `before` and `after` are the two memories.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import sympy
from sympy import Expr

from ppl.analysis.structure.finite import FiniteStates, Layer
from ppl.analysis.structure.reachability import lag_of, window_shape
from ppl.codegen.blocks import assign, indent, store
from ppl.codegen.homes import Homes
from ppl.codegen.layout import Layout, Slots
from ppl.codegen.loops import SHORT_SUM, ParticleLoops, swarm_kernel
from ppl.codegen.statements import Block, blocks_for, derive, score
from ppl.codegen.step import Step
from ppl.codegen.work import work_of_block
from ppl.distributions.arrays import Axis, Index, element, total
from ppl.language.program import Definition

# In the units of `codegen.work`, for one lane: a kernel's call with its arithmetic, and one term of a sum in logs.
CALL, SUMMAND = 2.0, 1.5


def _written_out(expression: Expr) -> Expr:
    """With each short sum as its terms, so that their lookups by the edge's states leave the loop over particles."""

    def is_short(part: Expr) -> bool:
        return isinstance(part, total) and part.length.is_Integer and part.args[1].axis.size <= SHORT_SUM

    return expression.replace(
        is_short, lambda loop: sympy.Add(*(loop.at(sympy.Integer(at + 1)) for at in range(loop.length)))
    )


class FiniteKernels:
    def __init__(self, layout: Layout, finite: FiniteStates, whole: Layout) -> None:
        """`whole` has any local states too, and says which functions of the parameters a particle carries."""
        self._layout, self._finite, self._step = layout, finite, Step(whole)
        program, layers = layout.program, (finite.first, finite.later)
        self.table = Slots(
            (symbol, array.shape[:-1]) for layer in layers for symbol, array in layer.table.items()
        )
        self.memory = Slots((series.now, window_shape(series)) for series in finite.carried)
        computed = ((item.symbol, item.shape) for item in program.first_states + program.transitions)
        self.scratch = Slots(computed, self._step.scratch_rows)

    @cached_property
    def sources(self) -> dict[str, list[str]]:
        writers = {"weigh_move": self._move, "weigh_row": self._row}
        if self._finite.carried:
            writers["remember"] = self._remember
        return {name: self._kernel(name, write) for name, write in writers.items()}

    @cached_property
    def step_work(self) -> float:
        """The predicted work of a step, for one lane."""
        finite, layer = self._finite, self._finite.later
        own, targets = {*self._homes(layer, False)[0]}, layer.targets[finite.lasting]
        calls = (
            (len({*finite.memories[targets]}) * bool(finite.carried), self._remember),
            (len({*layer.moves[layer.varying & finite.lasting]}), self._move),
            (len({*layer.rows[finite.lasting]}), self._row),
        )
        return SUMMAND * (finite.edges + len({*targets})) + sum(
            count * (CALL + sum(work_of_block(block, own) for block in write(layer)))
            for count, write in calls
        )

    def _kernel(self, name: str, write: Callable[[Layer], list[Block]]) -> list[str]:
        def code(layer: Layer) -> list[str]:
            loops = ParticleLoops(self._layout, self._step.names, *self._homes(layer, name == "remember"))
            return loops.code(
                block.map(lambda lines: [line.map(_written_out) for line in lines]) for block in write(layer)
            )

        first, later = self._finite.first, self._finite.later
        if write(first) == write(later) and self._read(write, first) == self._read(write, later):
            return swarm_kernel(name, code(later))
        return swarm_kernel(name, ["if step == 0:", *indent(code(first)), "else:", *indent(code(later))])

    def _read(self, write: Callable[[Layer], list[Block]], layer: Layer) -> Homes:
        """Where the kernel finds what it reads."""
        own, common = self._homes(layer, False)
        lines = (line for block in write(layer) for line in block.lines)
        read = {symbol for line in lines for formula in line.formulas for symbol in formula.free_symbols}
        return {symbol: home for symbol, home in (own | common).items() if symbol in read}

    def _homes(self, layer: Layer, remembering: bool) -> tuple[Homes, Homes]:
        """Where a particle finds its own symbols, and where all find the common ones."""
        own = self._layout.parameter_homes("swarm.values[{}, i]") | self._step.homes(carrying=True)[0]
        before, after = (self.memory.homes(f"swarm.{name}[{{}}, i]") for name in ("before", "after"))
        values = self._layout.values.homes("swarm.values[{}, i]")
        own |= self.scratch.homes("swarm.scratch[{}, i]")
        own |= {name: values[symbol] for name, symbol in self._finite.held.items()}
        for series in self._finite.carried:
            if layer is self._finite.later:
                shape = window_shape(series) if series.depth else series.shape
                own[lag_of(series)] = replace(before[series.now], shape=shape)
            if not remembering:
                own[series.now] = replace(after[series.now], shape=series.shape)
        table = self.table.homes("swarm.randoms[0, {}]")
        return own, {symbol: table[symbol] for symbol in layer.table}

    def _derived(self, item: Definition, checked: bool = True) -> list[Block]:
        home = self.scratch.homes("swarm.scratch[{}, i]")[item.symbol]
        checked &= item.symbol not in self._finite.held.values() or item in self._layout.program.transitions
        lines = derive(self._layout, item) if checked else [assign(item.target, item.value)]
        kept = store(self._step.names, home, item.indices, item.target)
        return blocks_for(self._layout, item, [*lines, kept], hazards=None if checked else ())

    def _remember(self, layer: Layer) -> list[Block]:
        program, names, carried = self._layout.program, self._step.names, self._finite.carried
        kept = {series.now for series in carried}
        # The edges that share a memory may differ in the faults of other states, which the other kernels find.
        blocks = [block for item in layer.for_memory for block in self._derived(item, item.symbol in kept)]
        started = {item.symbol for item in program.first_states}
        for series in carried:
            home = self.memory.homes("swarm.after[{}, i]")[series.now]
            lag, *own = (Index(f"place{axis}#", Axis("", size)) for axis, size in enumerate(home.shape))
            lag = Index(lag.name, Axis("", series.depth - 1))
            older = replace(home, first=home.first + math.prod(series.shape))
            copies = [(series.now, replace(home, shape=series.shape), own), (series.past, older, [lag, *own])]
            for symbol, place, indices in copies[: 1 + (series.depth > 1)]:
                if layer is self._finite.later or symbol in started:
                    blocks.append(
                        Block(([store(names, place, indices, element(symbol, *indices))],), (*indices,))
                    )
        return blocks

    def _move(self, layer: Layer) -> list[Block]:
        layout = self._layout
        return [
            block
            for item in layer.for_move
            for block in (
                blocks_for(layout, item, score(layout, item)) if item.random else self._derived(item)
            )
        ]

    def _row(self, layer: Layer) -> list[Block]:
        layout, blocks = self._layout, [block for item in layer.for_row for block in self._derived(item)]
        if layer is self._finite.later or layout.program.observes_first:
            for item in layout.program.observations:
                blocks += self._step.scores.get(item) or blocks_for(
                    layout, item, score(layout, item), observed=True
                )
        return blocks
