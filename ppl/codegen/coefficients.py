"""Gives each coefficient of a linear Gaussian system a row of the array `fixed`, with as little code as it can.

`fixed` is rows of LANES numbers, end to end, and begins with the values. A coefficient that is a value, a constant or a
cell of the data needs no code. Nor does a sum or a product, which an engine computes from a table. So the code does not
grow with the number of states. What remains goes in two kernels, which write to `fixed`:

    prepare  computes the functions of the values alone.
    vary     computes those that change from step to step. `row` is the step's row of the data table.
"""

import math
from collections.abc import Iterable, Sequence

import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.structure.linear import LinearStates
from ppl.codegen.blocks import Hoister, Line, assign, indent, loads, needs, render
from ppl.codegen.homes import Home, Homes
from ppl.codegen.layout import Layout, Slots
from ppl.codegen.printer import Names
from ppl.codegen.work import work_of_lines
from ppl.distributions.arrays import element
from ppl.language.program import plain_symbol, symbols_in
from ppl.runtime.codes import LANES

# When a coefficient is computed: at the first step, at each later one, or once for all steps.
FIRST, LATER, ONCE = range(3)
# The work of a line's loads and stores, and of a multiply-add from the table, in the units of `codegen.work`.
LINE, MULTIPLY_ADD = 0.1, 0.15
# This many formulas that differ only in the elements that they read become one loop.
FEWEST_IN_LOOP = 4


def rows_of(array: str) -> str:
    return f"{array}[{LANES} * ({{}}) + i]"


def stored(row: int | str, value: Expr, array: str = "out") -> Line:
    return Line(f"{rows_of(array).format(row)} = {{}}", (value,))


def place_in(slots: Slots, value: Expr) -> int | None:
    """The slot of a plain symbol or element, if it is one of these."""
    symbol, *indices = value.args if isinstance(value, element) else (value,)
    if symbol not in slots or not all(index.is_Number for index in indices):
        return None
    offset = 0
    for index, size in zip(indices, slots.shapes[symbol], strict=True):
        offset = offset * size + min(max(int(index), 1), size) - 1
    return slots[symbol] + offset


class CoefficientTable:
    def __init__(self, layout: Layout, states: LinearStates) -> None:
        self._layout, self._states, self._names = layout, states, Names()
        self._now = [item.now for item in states.components]
        self._invariant = {*(item.symbol for item in layout.program.parameters), *states.held}
        for name, value in states.named.items():
            if value.free_symbols <= self._invariant:
                self._invariant.add(name)
        self._hoister = Hoister(self._names, "fixed", self._invariant)
        self._rows: dict[Expr, int] = {}
        self._computed: set[tuple[int, Expr]] = set()
        self._hoisted: dict[Symbol, int] = {}
        self._formulas: tuple[dict[int, Expr], ...] = {}, {}, {}
        self.end = layout.values.end
        self.moving: set[int] = set()  # the rows that differ between the steps
        self.constants: dict[int, float] = {}
        # By when they are computed: (column, row) for a copy of the data, and (row, a, b, c) for a * b + c.
        self.copies: tuple[list[tuple[int, int]], ...] = [], []
        self.products: tuple[list[tuple[int, int, int, int]], ...] = [], [], []
        self.zero, self._one = self.row(S.Zero, ONCE), self.row(S.One, ONCE)

    @property
    def varying(self) -> bool:
        """Whether any coefficient differs among the later steps."""
        return bool(self.copies[LATER] or self._formulas[LATER])

    @property
    def work(self) -> float:
        """The work of a later step's coefficients, for one lane."""
        lines = [stored(row, value) for row, value in self._formulas[LATER].items()]
        return MULTIPLY_ADD * len(self.products[LATER]) + self.work_of(lines)

    def work_of(self, lines: list[Line]) -> float:
        return LINE * len(lines) + work_of_lines(lines, {*self._now})

    def row(self, value: Expr, when: int) -> int:
        """The row that holds this coefficient, at the FIRST step or at the LATER ones."""
        if (place := place_in(self._layout.values, value.xreplace(self._states.held))) is not None:
            return place
        if value in self._states.named:
            return self.row(self._states.named[value], when)
        if value not in self._rows:
            self._rows[value], self.end = self.end, self.end + 1
        when = ONCE if self._is_invariant(value) else when
        if when != ONCE:
            self.moving.add(self._rows[value])
        if (when, value) not in self._computed:
            self._computed.add((when, value))
            self._compute(self._rows[value], value, when)
        return self._rows[value]

    def _is_invariant(self, value: Expr) -> bool:
        return value.free_symbols <= self._invariant

    def _compute(self, row: int, value: Expr, when: int) -> None:
        if value.is_Atom and not value.is_Symbol:
            self.constants[row] = float(value) if value.is_extended_real else math.nan
        elif (column := place_in(self._layout.columns, value)) is not None:
            self.copies[when].append((column, row))
        elif value.is_Add or value.is_Mul:
            fixed, moving = sympy.sift(value.args, self._is_invariant, binary=True)
            parts = [value.func(*fixed), *moving] if fixed and moving else value.args
            total, *others = (self.row(part, when) for part in parts)
            for other in others:
                operands = (total, self._one, other) if value.is_Add else (total, other, self.zero)
                self.products[when].append((row, *operands))
                total = row
        else:
            self._formulas[when][row] = value

    def hoisted(self, lines: Iterable[Line]) -> list[Line]:
        """The lines of a step's kernel, with all that depends on the values alone read from `fixed`."""
        lines = self._hoister.over(self._with_parts(list(lines), False))
        parts = self._states.named | {name: part for part, name in self._hoister.parts.items()}
        for symbol in needs(lines):
            if symbol in parts:
                self._hoisted[symbol] = self.row(parts[symbol], ONCE)
        return lines

    def _with_parts(self, lines: list[Line], invariant: bool) -> list[Line]:
        """The lines, preceded by the named subexpressions of that kind that they need."""
        needed, before = symbols_in(formula for line in lines for formula in line.formulas), []
        for name, value in reversed(self._states.named.items()):
            if name in needed and (name in self._invariant) == invariant:
                before.append(assign(name, value))
                needed |= value.free_symbols
        return [*reversed(before), *lines]

    def finished(self) -> dict[str, list[str]]:
        """The table's own kernels, without any that has nothing to do. No row may be added after this."""
        vary = _by_step(self._computing(FIRST), self._computing(LATER))
        return _defined("prepare", self._computing(ONCE)) | _defined("vary", vary)

    def _computing(self, when: int) -> list[str]:
        """The code for the formulas. Those of one form share a loop, which runs over the rows that they read."""

        def loop(lines: list[Line]) -> list[str]:
            if when == ONCE:
                return self._loop(self._with_parts(lines, True), vector=False)
            return self._loop(self.hoisted(lines), self._step_homes())

        forms: dict[Expr, dict[int, list[Expr]]] = {}
        for row, value in self._formulas[when].items():
            read = list(dict.fromkeys(filter(self._is_plain_element, sympy.preorder_traversal(value))))
            form = value.xreplace({part: _operand(index) for index, part in enumerate(read)})
            forms.setdefault(form, {})[row] = read
        code, lone = [], []
        for form, uses in forms.items():
            if len(uses) < FEWEST_IN_LOOP:
                lone += [stored(row, self._formulas[when][row], "fixed") for row in uses]
                continue
            rows = tuple((row, *(self.row(part, when) for part in read)) for row, read in uses.items())
            lines = [
                Line(rows_of("fixed").format(f"rows[{index + 1}]"), defines=_operand(index))
                for index in range(len(rows[0]) - 1)
            ]
            code += [f"for rows in {rows}:", *indent(loop([*lines, stored("rows[0]", form, "fixed")]))]
        return code + loop(lone)

    def _is_plain_element(self, part: Expr) -> bool:
        places = (place_in(slots, part) for slots in (self._layout.values, self._layout.columns))
        return isinstance(part, element) and any(place is not None for place in places)

    def _step_homes(self) -> Homes:
        homes = {symbol: Home(rows_of("fixed"), row) for symbol, row in self._hoisted.items()}
        return homes | {symbol: Home(rows_of("given"), row) for row, symbol in enumerate(self._now)}

    def kernel(self, name: str, first: list[Line], later: list[Line]) -> dict[str, list[str]]:
        """A kernel by its name, from `hoisted` lines; or none, if there are none. `given` holds the state."""
        body = self._loop(later, self._step_homes())
        return _defined(
            name, body if first == later else _by_step(self._loop(first, self._step_homes()), body)
        )

    def _loop(self, lines: list[Line], homes: Homes | None = None, vector: bool = True) -> list[str]:
        if not lines:
            return []
        values, data = self._layout.values.homes(rows_of("fixed")), self._layout.columns.homes("row[{}]")
        own = values | {name: values[symbol] for name, symbol in self._states.held.items()} | (homes or {})
        needed = needs(lines)
        return [
            *render(loads(needed, data), self._names),
            f"for i in range({LANES}):",
            *indent(render([*loads(needed, own), *lines], self._names, vector, own | data)),
        ]


def _operand(index: int) -> Symbol:
    return plain_symbol(f"operand {index}#")


def _by_step(first: list[str], later: list[str]) -> list[str]:
    return later if first == later else ["if step == 0:", *indent(first), "else:", *indent(later)]


def _defined(name: str, body: Sequence[str]) -> dict[str, list[str]]:
    return (
        {name: [f"def {name}(step, row, fixed, given, out):", *indent([*body, "return 0.0"])]} if body else {}
    )
