"""Generates the SIMD loops over particles, with whatever all particles share hoisted out of them.

A loop over an array's axis goes outside the loop over particles, which is the one that vectorises.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from operator import methodcaller

import sympy
from sympy import Expr, Symbol

from ppl.codegen.blocks import Hoister, Line, indent, loads, needs, nest, render
from ppl.codegen.homes import Home, Homes
from ppl.codegen.layout import Layout
from ppl.codegen.printer import Names
from ppl.codegen.statements import Block
from ppl.codegen.unswitching import guard_of_tail
from ppl.distributions.arrays import Index, Numbers, element, total
from ppl.distributions.functions import FALSE, TRUE, negate
from ppl.language.tensors import among
from ppl.runtime.codes import LANES, SCRATCH_ROWS

EVERY_PARTICLE = "for i in range(swarm.log_weights.size):"
LOAD_WEIGHT = Line("log_weight = swarm.log_weights[i]")
STORE_WEIGHT = Line("swarm.log_weights[i] = log_weight")
DRAW_FOR_ALL = "draw_many("
# A lookup by each particle's own index stops a loop from vectorising. Up to this size, a chain of selects is faster.
FEW_ELEMENTS = 4
# LLVM unrolls a sum this short. A longer one accumulates in a row of scratch, with its own loop over particles.
SHORT_SUM, SUM_ROWS = 4, 4


class ParticleLoops:
    def __init__(self, layout: Layout, names: Names, own: Homes, common: Homes) -> None:
        """`own` says where a particle finds a symbol, and `common` where all find the same one."""
        self._layout, self._names = layout, names
        self._common = common | layout.data_homes("step")
        self._own = {
            symbol: home for symbol, home in (layout.state_homes() | own).items() if symbol not in common
        }

    def code(self, blocks: Iterable[Block]) -> list[str]:
        code: list[str] = []
        for block in blocks:
            if block.helper and block.helper.routine:
                inner = self._in_lanes(block)
            elif block.helper and self._settle(block):
                inner = self.shared(block.lines)
            else:
                inner = [line for lines in block.passes for line in self._pass(lines, block.indices)]
            code += block.around(inner, self._names, self._common)
        return code

    def shared(self, lines: list[Line]) -> list[str]:
        """Lines that run once for all particles."""
        return render([*loads(needs(lines), self._common), *lines], self._names, homes=self._common)

    def _settle(self, block: Block) -> bool:
        """Choose where a helper array is stored. Returns whether all particles share it."""
        assert block.helper
        symbol = block.helper.symbol
        if is_common := self._own.keys().isdisjoint(needs(block.lines)):
            self._common[symbol] = self._layout.helper_homes()[symbol]
        else:
            self._give_rows(symbol)
        return is_common

    def _give_rows(self, helper: Symbol) -> None:
        helpers = self._layout.helpers
        self._own[helper] = Home(
            "swarm.scratch[{}, i]", SCRATCH_ROWS + SUM_ROWS + helpers[helper], helpers.shapes[helper]
        )

    def _in_lanes(self, block: Block) -> list[str]:
        """A routine's passes, for LANES particles at a time."""
        assert block.helper
        self._give_rows(block.helper.symbol)
        (work, _), before, call, after = block.passes
        homes = self._own | self._common

        def each_lane(lines: list[Line]) -> list[str]:
            code = []
            for line in lines:
                own = replace(line, over=())
                inner = [
                    "i = first_lane + lane",
                    *render([*loads(needs([own]), homes), own], self._names, True, homes),
                ]
                code += nest(self._names, line.over, ["for lane in range(lanes_used):", *indent(inner)])
            return code

        body = [
            f"lanes_used = min({LANES}, swarm.log_weights.size - first_lane)",
            *each_lane(before),
            *self.shared(call),
            *each_lane(after),
        ]
        return [work.template, f"for first_lane in range(0, swarm.log_weights.size, {LANES}):", *indent(body)]

    def _pass(self, lines: list[Line], indices: Sequence[Index], sums: bool = True) -> list[str]:
        if not lines or lines[0].template.startswith(DRAW_FOR_ALL):
            return self.shared(lines)
        names, changed = self._names, {line.changes for line in lines}
        if (test := guard_of_tail(lines, {*self._common, *indices} - changed)) is not None:
            return [
                text
                for truth, where in ((TRUE, test), (FALSE, negate(test)))
                for text in Block((), where=where).around(
                    self._pass(
                        [line.map(methodcaller("xreplace", {test: truth})) for line in lines], indices, sums
                    ),
                    names,
                    self._common,
                )
            ]
        lines = [line.map(self._without_lookups) for line in lines]
        code, own = [], dict(self._own)
        for row, loop in enumerate(self._long_sums(lines, indices)[:SUM_ROWS] if sums else []):
            result, home = names.temporary("sum"), Home("swarm.scratch[{}, i]", SCRATCH_ROWS + row)
            code += self._sum(loop, home, indices)
            lines, own[result] = (
                [line.map(methodcaller("xreplace", {loop: result})) for line in lines],
                home,
            )
        hoister = Hoister(names, "shared", {*self._common, *indices} - changed)
        body = hoister.over(lines)
        before = [*loads(needs(hoister.lines + body), self._common), *hoister.lines]
        inside = [*loads(needs(body), own), *body]
        if any("log_weight" in line.template for line in lines):
            inside = [LOAD_WEIGHT, *inside, STORE_WEIGHT]
        homes = own | self._common
        return [
            *code,
            *render(before, names, homes=homes),
            EVERY_PARTICLE,
            *indent(render(inside, names, True, homes)),
        ]

    def _long_sums(self, lines: list[Line], indices: Sequence[Index]) -> list[total]:
        """The long sums that differ between particles, and can be computed before the lines."""
        ready = {*self._own, *self._common, *indices} - {line.defines for line in lines}
        found = {
            loop
            for line in lines
            for formula in line.formulas
            for loop in formula.atoms(total)
            if (loop.args[1].axis.size > SHORT_SUM or not loop.length.is_Integer)
            and loop.free_symbols <= ready
            and not loop.free_symbols.isdisjoint(self._own)
            and not any(loop.has(line.defines) for line in lines if line.defines is not None)
        }
        return sorted(found, key=str)

    def _sum(self, loop: total, home: Home, indices: Sequence[Index]) -> list[str]:
        body, index, length = loop.args
        start = self.shared([Line(f"for {self._names[index]} in range(1, int({{}}) + 1):", (length,))])
        added = self._pass([Line(f"{home} += {{}}", (body,))], [*indices, index], sums=False)
        return [EVERY_PARTICLE, f"    {home} = 0.0", *start, *indent(added)]

    def _without_lookups(self, expression: Expr) -> Expr:
        def spelled(read: element) -> Expr:
            array, *indices = read.args
            shape = (
                array.values.shape if isinstance(array, Numbers) else (self._own | self._common)[array].shape
            )
            varying = [place for place, index in enumerate(indices) if self._differs(index.free_symbols)]
            if len(varying) != 1 or shape[place := varying[0]] > FEW_ELEMENTS:
                return read
            options = (sympy.Integer(at + 1) for at in range(shape[place]))
            return among(
                indices[place],
                [element(array, *indices[:place], at, *indices[place + 1 :]) for at in options],
            )

        return expression.replace(element, lambda *parts: spelled(element(*parts, evaluate=False)))

    def _differs(self, symbols: set[Symbol]) -> bool:
        return any(symbol not in self._common and not isinstance(symbol, Index) for symbol in symbols)


def swarm_kernel(name: str, code: list[str], result: str = "0.0") -> list[str]:
    return [f"def {name}(context, swarm, step):", *indent([*code, f"return {result}"])]
