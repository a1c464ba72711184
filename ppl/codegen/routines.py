"""Generates the calls of the runtime's numerical methods: those for stationary laws and for differential equations.

A call has three passes: one writes the method's input into a stretch of the chain's scratch, one calls it, and one
copies the result into the helper array. Differential equations are solved for up to LANES particles at once.
"""

import hashlib
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from sympy import Expr, Symbol

from ppl.analysis.rewriting.routines import StationaryChances, StationaryLaw
from ppl.codegen.blocks import Hoister, Line, assign, indent, loads, needs, nest, render
from ppl.codegen.breakpoints import nearness
from ppl.codegen.homes import Home, Homes
from ppl.codegen.printer import Names, Printer, slot_template
from ppl.distributions.arrays import Axis, Index, element
from ppl.language.differential import INSTANT, Equations
from ppl.language.program import Definition, Routine, plain_symbol
from ppl.runtime.codes import LANES
from ppl.runtime.solver_sizes import solver_rows

WORK = plain_symbol("work#routines")
SLOPES = "def slopes(step, row, fixed, given, out):"
Passes = tuple[list[Line], list[Line], list[Line]]


def _lanes(array: str) -> str:
    return f"{array}[{LANES} * ({{}}) + lane]"


@dataclass(frozen=True)
class StationaryCode:
    routine: StationaryLaw | StationaryChances

    @property
    def work_size(self) -> int:
        return self.routine.work_size

    def passes(self, helper: Definition) -> Passes:
        """The helper's last element is 1 if there is a stationary law."""
        routine, (index,) = self.routine, helper.indices
        written = [Line(f"work[{slot}] = {{}}", (value,)) for slot, value in routine.entries]
        call = Line(f"work[{helper.size - 1}] = select({routine.call}, 1.0, 0.0)")
        read = Line("work[int({}) - 1]", (index,), helper.target, over=(index,))
        return [Line(f"fill(work[:{routine.input_size}], 0.0)"), *written], [call], [read]


class EquationCode:
    """The rows of the work array hold the states, the solver's own, and then whatever is held over the step."""

    def __init__(self, system: Equations, shapes: Mapping[Symbol, tuple[int, ...]]) -> None:
        self.system, names = system, Names()
        moving = {INSTANT, *(item.symbol for item in system.formulas + system.slopes)}
        held = set().union(*(item.reads for item in system.formulas + system.slopes)) - moving
        self._hoister = Hoister(names, "held", held, keep_symbols=False)
        lines = [
            assign(item.target, item.value)
            if not item.indices
            else Line("{}", (item.value,), item.target, over=item.indices)
            for item in system.formulas
        ]
        homes: Homes = {INSTANT: Home(_lanes("given"), system.size)}
        row = 0
        for item in system.slopes:
            homes[item.symbol] = Home(_lanes("given"), row, item.shape)
            out = Printer(names).slot(Home(_lanes("out"), row, item.shape), item.indices)
            lines.append(Line(f"{out} = {{}}", (item.value,), over=item.indices))
            row += item.size
        self.lines = lines = self._hoister.over(lines)
        switches = self._hoister.over([Line(f"{_lanes('out').format(row)} = {{}}", (nearness(system),))])
        row += solver_rows(system.size)
        self._arrays = {symbol: shapes[symbol] for symbol in needs(lines) if symbol in held}
        formulas = {item.symbol: item.shape for item in system.formulas}
        for symbol, shape in (
            dict.fromkeys(self._hoister.parts.values(), ()) | self._arrays | formulas
        ).items():
            homes[symbol] = Home(_lanes("fixed"), row, shape)
            row += math.prod(shape)
        self._homes, self.work_size = homes, LANES * row
        body = self._body(lines, names)
        if switches[0].expressions != (0,):
            body += [f"if out.size > {LANES * system.size}:", *indent(self._body(switches, names))]
        self.source = "\n".join([SLOPES, *indent([*body, "return 0.0"])]) + "\n"
        self.name = f"slopes_{hashlib.sha256(self.source.encode()).hexdigest()[:12]}"

    def _body(self, lines: list[Line], names: Names) -> list[str]:
        """The slopes of the first `step` lanes. An array's loop goes outside the one over lanes, which vectorises."""
        code = []
        for over, group in itertools.groupby(lines, key=lambda line: (line.over, id(line) * bool(line.over))):
            own = [replace(line, over=()) for line in group]
            kept = [
                Line(f"{self._homes[line.defines]} = {{}}", (line.defines,))
                for line in own
                if isinstance(line.defines, Symbol)
            ]
            inner = render([*loads(needs(own), self._homes), *own, *kept], names, True, self._homes)
            code += nest(names, over[0], ["for lane in range(step):", *indent(inner)])
        return code

    def passes(self, helper: Definition) -> Passes:
        system, (index,) = self.system, helper.indices

        def written(symbol: Symbol, value: Expr, indices: tuple[Index, ...] = ()) -> Line:
            place = slot_template(replace(self._homes[symbol], template=_lanes("work")))
            return Line(f"{place} = {{}}", (*indices, value), over=indices)

        lines = [
            written(item.symbol, start, item.indices)
            for item, start in zip(system.slopes, system.starts, strict=True)
        ]
        lines += [written(symbol, part) for part, symbol in self._hoister.parts.items()]
        for symbol, shape in self._arrays.items():
            indices = tuple(Index(f"held#{axis}", Axis("", size)) for axis, size in enumerate(shape))
            lines.append(written(symbol, element(symbol, *indices), indices))
        call = f"solve_equations(int({self.name}()[0]), work, work, {system.size}, lanes_used, {{}}, {{}})"
        read = Line(_lanes("work").format("int({}) - 1"), (index,), helper.target, over=(index,))
        return lines, [Line(call, (system.begin, system.end))], [read]


def code_for(
    routine: Routine, shapes: Mapping[Symbol, tuple[int, ...]]
) -> StationaryCode | EquationCode | None:
    if isinstance(routine, Equations):
        return EquationCode(routine, shapes)
    return StationaryCode(routine) if isinstance(routine, StationaryLaw | StationaryChances) else None
