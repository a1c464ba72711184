"""Straight-line code whose expressions are still symbolic, so that they can be hoisted and shared."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import sympy
from sympy import Expr, Symbol

from ppl.codegen.homes import Home, Homes
from ppl.codegen.printer import Names, Printer
from ppl.distributions.arrays import Binder, Index, Numbers, category, element, greatest
from ppl.distributions.functions import OfLaw, both, less, less_equal
from ppl.language.program import symbols_in


@dataclass(frozen=True)
class Line:
    """A line of code. `template` has a {} for each expression, after a {!c} for `condition` if there is one."""

    template: str
    expressions: tuple[Expr, ...] = ()
    defines: Expr | None = None  # a symbol, or an element of an array
    condition: Expr | None = None
    over: tuple[Index, ...] = ()  # loops around this line alone

    @property
    def formulas(self) -> tuple[Expr, ...]:
        return self.expressions if self.condition is None else (self.condition, *self.expressions)

    @property
    def changes(self) -> Symbol | None:
        return self.defines.args[0] if isinstance(self.defines, element) else self.defines

    def map(self, change: Callable[[Expr], Expr]) -> "Line":
        condition = None if self.condition is None else change(self.condition)
        return replace(self, expressions=tuple(map(change, self.expressions)), condition=condition)


def assign(target: Expr, value: Expr) -> Line:
    return Line("{}", (value,), target)


def store(names: Names, home: Home, indices: Sequence[Expr], value: Expr, operator: str = "=") -> Line:
    """A line that writes one element of an array. `indices` are loop counters or numbers."""
    return Line(f"{Printer(names).slot(home, indices)} {operator} {{}}", (value,))


def needs(lines: Iterable[Line]) -> list[Symbol]:
    """The symbols that the lines read without having defined them."""
    defined: set[Expr | None] = set()
    needed: set[Symbol] = set()
    for line in lines:
        needed |= symbols_in(line.formulas) - defined - {*line.over}
        defined.add(line.defines)
    return sorted(needed, key=str)


def loads(symbols: Iterable[Symbol], homes: Homes) -> list[Line]:
    """Lines that load the scalars among these symbols. An array's elements are read where they are used."""
    return [
        Line(str(homes[item]), defines=item) for item in symbols if item in homes and not homes[item].shape
    ]


def indent(code: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in code] or ["    pass"]


def nest(names: Names, indices: Sequence[Index], code: list[str]) -> list[str]:
    for index in reversed(indices) if code else ():
        code = [f"for {names[index]} in range(1, {index.axis.size + 1}):", *indent(code)]
    return code


class Hoister:
    """Loop-invariant code motion: gives a name to each largest subexpression that has only `invariant` symbols."""

    def __init__(
        self, names: Names, stem: str, invariant: Iterable[Symbol], keep_symbols: bool = True
    ) -> None:
        """Unless `keep_symbols`, an invariant symbol gets a name too, and a constant does not."""
        self._names, self._stem, self._keep_symbols = names, stem, keep_symbols
        self._invariant = set(invariant)
        self.parts: dict[Expr, Symbol] = {}

    @property
    def lines(self) -> list[Line]:
        return [assign(symbol, part) for part, symbol in self.parts.items()]

    def over(self, lines: Iterable[Line]) -> list[Line]:
        return [line.map(self.hoist) for line in lines]

    def hoist(self, expression: Expr) -> Expr:
        if expression.free_symbols <= self._invariant:
            return self._name(expression)
        if expression.is_Atom:
            return expression
        parts = list(expression.args)
        if expression.is_Add or expression.is_Mul:
            fixed = [part for part in parts if part.free_symbols <= self._invariant]
            moving = [self.hoist(part) for part in parts if not part.free_symbols <= self._invariant]
            return expression.func(self._name(expression.func(*fixed)), *moving)
        if isinstance(expression, element):
            return element(parts[0], *map(self.hoist, parts[1:]))
        return expression.func(*map(self.hoist, parts))

    def _name(self, part: Expr) -> Expr:
        if part.is_Number or (part.is_Symbol and self._keep_symbols):
            return part
        if not part.free_symbols:
            if not part.has(OfLaw, Binder, Numbers):
                return part.evalf(17)
            if not self._keep_symbols:
                return part
        if part not in self.parts:
            self.parts[part] = self._names.temporary(self._stem)
        return self.parts[part]


def _outermost_loops(expression: Expr) -> Iterator[Expr]:
    if isinstance(expression, Binder):
        yield expression
    else:
        for part in expression.args:
            yield from _outermost_loops(part)


def _loop(loop: Binder, result: Symbol, names: Names, vector: bool, homes: Homes) -> list[str]:
    body, index, length = loop.args[:3]
    before, inside = [Line("0.0", defines=result)], [Line(f"{names[result]} += {{}}", (body,))]
    if isinstance(loop, greatest):
        before, inside = (
            [Line("-inf", defines=result)],
            [Line(f"{names[result]} = maximum({names[result]}, {{}})", (body,))],
        )
    if isinstance(loop, category):
        # The last category with any probability takes what rounding leaves over.
        passed = names.temporary("passed")
        reached = both(less_equal(passed, loop.args[3]), less(0, body))
        before = [Line("nan", defines=result), Line("0.0", defines=passed)]
        inside = [
            Line(f"{names[result]} = select({{!c}}, {{}}, {names[result]})", (index,), condition=reached),
            Line(f"{names[passed]} += {{}}", (body,)),
        ]
    end = str(length + 1) if length.is_Integer else f"int({Printer(names, False, homes).value(length)}) + 1"
    return [
        *render(before, names),
        f"for {names[index]} in range(1, {end}):",
        *indent(render(inside, names, vector, homes)),
    ]


def render(lines: list[Line], names: Names, vector: bool = False, homes: Homes | None = None) -> list[str]:
    """The lines as source text. Sums and common subexpressions are computed once, just before their first use."""
    homes = homes or {}
    printer = Printer(names, vector, homes)

    def temporaries() -> Iterator[Symbol]:
        while True:
            yield names.temporary("common")

    # An element that the lines define stands in a variable, so that no stale read of it is shared.
    stand_ins: dict[Expr, Symbol] = {}
    loops: dict[Expr, Symbol] = {}
    formulas = []
    for line in (line for line in lines if not line.over):
        for formula in (formula.xreplace(stand_ins) for formula in line.formulas):
            for loop in _outermost_loops(formula):
                if loop not in loops:
                    loops[loop] = names.temporary("total")
            formulas.append(formula.xreplace(loops))
        if isinstance(line.defines, element) and line.defines not in stand_ins:
            stand_ins[line.defines] = names.temporary("element")

    pending, reduced = sympy.cse(formulas, temporaries()) if formulas else ([], [])
    shared = dict(pending) | {symbol: loop for loop, symbol in loops.items()}
    remaining: Iterator[Expr] = iter(reduced)
    code: list[str] = []

    def prepare(expression: Expr) -> Expr:
        for symbol in sorted(expression.free_symbols, key=str):
            if isinstance(shared.get(symbol), Binder):
                code.extend(_loop(shared.pop(symbol), symbol, names, vector, homes))
            elif symbol in shared:
                value = prepare(shared.pop(symbol))
                code.append(f"{names[symbol]} = {printer.value(value)}")
        return expression

    for line in lines:
        if line.over:
            code += nest(names, line.over, render([replace(line, over=())], names, vector, homes))
            continue
        template = line.template
        if line.condition is not None:
            template = template.replace("{!c}", printer.condition(prepare(next(remaining))))
        text = template.format(*(printer.value(prepare(next(remaining))) for _ in line.expressions))
        if isinstance(line.defines, element):
            code += [f"{names[stand_ins[line.defines]]} = {text}"]
            code += [f"{printer.value(line.defines)} = {names[stand_ins[line.defines]]}"]
        else:
            code.append(text if line.defines is None else f"{names[line.defines]} = {text}")
    return code
