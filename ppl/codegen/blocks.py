"""Straight-line code whose expressions are still symbolic, so that they can be hoisted and shared."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import sympy
from sympy import Expr, Symbol

from ppl.codegen.printer import Names, Printer
from ppl.distributions.functions import OfLaw
from ppl.language.program import symbols_in


@dataclass(frozen=True)
class Line:
    """`template` has a {} for each expression, after a {!c} for `condition` if there is one."""

    template: str
    expressions: tuple[Expr, ...] = ()
    defines: Symbol | None = None
    condition: Expr | None = None

    @property
    def formulas(self) -> tuple[Expr, ...]:
        return self.expressions if self.condition is None else (self.condition, *self.expressions)

    def map(self, change: Callable[[Expr], Expr]) -> "Line":
        condition = None if self.condition is None else change(self.condition)
        return replace(self, expressions=tuple(map(change, self.expressions)), condition=condition)


def assign(symbol: Symbol, value: Expr) -> Line:
    return Line("{}", (value,), symbol)


def needs(lines: Iterable[Line]) -> list[Symbol]:
    """The symbols that the lines read without having defined them."""
    defined: set[Symbol | None] = set()
    needed: set[Symbol] = set()
    for line in lines:
        needed |= symbols_in(line.formulas) - defined
        defined.add(line.defines)
    return sorted(needed, key=str)


def loads(symbols: Iterable[Symbol], sources: Mapping[Symbol, str]) -> list[Line]:
    return [Line(sources[symbol], defines=symbol) for symbol in symbols if symbol in sources]


def indent(code: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in code] or ["    pass"]


class Hoister:
    """Replaces each largest part of an expression that only `invariant` symbols enter with a name."""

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
        return [line.map(self._hoist) for line in lines]

    def _hoist(self, expression: Expr) -> Expr:
        if expression.free_symbols <= self._invariant:
            return self._name(expression)
        if expression.is_Atom:
            return expression
        parts = list(expression.args)
        if expression.is_Add or expression.is_Mul:
            fixed = [part for part in parts if part.free_symbols <= self._invariant]
            moving = [self._hoist(part) for part in parts if not part.free_symbols <= self._invariant]
            return expression.func(self._name(expression.func(*fixed)), *moving)
        return expression.func(*map(self._hoist, parts))

    def _name(self, part: Expr) -> Expr:
        if part.is_Number or (part.is_Symbol and self._keep_symbols):
            return part
        if not part.free_symbols:
            if not part.has(OfLaw):
                return part.evalf(17)
            if not self._keep_symbols:
                return part
        if part not in self.parts:
            self.parts[part] = self._names.temporary(self._stem)
        return self.parts[part]


def render(lines: list[Line], names: Names, vector: bool = False) -> list[str]:
    """As source, with common subexpressions computed once, just before their first use."""
    printer = Printer(names, vector)

    def temporaries() -> Iterator[Symbol]:
        while True:
            yield names.temporary("common")

    formulas = [formula for line in lines for formula in line.formulas]
    pending, reduced = sympy.cse(formulas, temporaries()) if formulas else ([], [])
    shared = dict(pending)
    remaining: Iterator[Expr] = iter(reduced)
    code: list[str] = []

    def prepare(expression: Expr) -> Expr:
        for symbol in sorted(expression.free_symbols, key=str):
            if symbol in shared:
                value = prepare(shared.pop(symbol))
                code.append(f"{names[symbol]} = {printer.value(value)}")
        return expression

    for line in lines:
        template = line.template
        if line.condition is not None:
            template = template.replace("{!c}", printer.condition(prepare(next(remaining))))
        text = template.format(*(printer.value(prepare(next(remaining))) for _ in line.expressions))
        code.append(text if line.defines is None else f"{names[line.defines]} = {text}")
    return code
