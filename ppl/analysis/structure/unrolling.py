"""Writes out a step's statements element by element, so that their algebra can be done on single numbers."""

import functools
import itertools
from collections.abc import Collection, Iterator, Mapping

import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.augmentation.dependence import larger_than
from ppl.analysis.structure.algebra import Unsuited, reads
from ppl.distributions.arrays import Binder, element, greatest, total
from ppl.distributions.functions import choose, maximum
from ppl.language.program import Definition, plain_symbol
from ppl.language.tensors import among

At = tuple[int, ...]
Counters = Mapping[Symbol, Expr]
# Sizes of expressions, in nodes. Past the first, one that is free of the latent variables is given a name. Past the
# second, one that holds them is refused.
LARGEST_UNNAMED, LARGEST_LATENT, MOST_NAMED = 25, 4000, 400


def elements(definition: Definition) -> Iterator[tuple[At, Counters]]:
    for at in itertools.product(*(range(1, size + 1) for size in definition.shape)):
        yield at, dict(zip(definition.indices, map(sympy.Integer, at), strict=True))


class Unroller:
    """Substitutes the elements that it has been given into expressions. Parameters and data stay as they are."""

    def __init__(self, latent: Collection[Expr], named: dict[Symbol, Expr]) -> None:
        self._latent, self._named = latent, named
        self._values: dict[Symbol, dict[At, Expr]] = {}
        self._shapes: dict[Symbol, At] = {}  # the greatest indices that each array has been given

    def set(self, symbol: Symbol, at: At, value: Expr) -> None:
        self._values.setdefault(symbol, {})[at] = self.brief(value)
        self._shapes[symbol] = tuple(map(max, self._shapes.get(symbol, at), at))

    def brief(self, value: Expr) -> Expr:
        if reads(value, self._latent):
            if larger_than(value, LARGEST_LATENT):
                raise Unsuited("its equations are too large to write out")
            return value
        if not larger_than(value, LARGEST_UNNAMED):
            return value
        if len(self._named) >= MOST_NAMED:
            raise Unsuited("its equations are too large to write out")
        name = plain_symbol(f"part {len(self._named)}#unrolled")
        self._named[name] = value
        return name

    def helpers(self, definition: Definition) -> None:
        for helper in definition.helpers:
            for at, counters in elements(helper):
                self.set(helper.symbol, at, self.spelled(helper.value, counters))

    def spelled(self, expression: Expr, counters: Counters) -> Expr:
        if expression.is_Atom:
            return counters.get(expression, self._values.get(expression, {}).get((), expression))
        parts = expression.args
        if isinstance(expression, element):
            return self._read(parts[0], [self.spelled(part, counters) for part in parts[1:]])
        if isinstance(expression, Binder):
            length = self.spelled(expression.length, counters)
            if not (isinstance(expression, total | greatest) and length.is_Integer and length <= MOST_NAMED):
                return self._kept(expression, counters)
            terms = ({**counters, parts[1]: sympy.Integer(at + 1)} for at in range(int(length)))
            values = [self.spelled(parts[0], each) for each in terms]
            return sympy.Add(*values) if isinstance(expression, total) else functools.reduce(maximum, values)
        if isinstance(expression, choose) and (test := self.spelled(parts[0], counters)).is_Number:
            return self.spelled(parts[2 if test.is_zero else 1], counters)
        return expression.func(*(self.spelled(part, counters) for part in parts))

    def _kept(self, loop: Binder, counters: Counters) -> Expr:
        """A long sum over parameters and data alone, such as a regression's, needs no algebra and stays a loop."""
        is_long_sum = isinstance(loop, total) and loop.length.is_Integer
        if not is_long_sum or reads(loop, self._latent) or reads(loop, self._values):
            raise Unsuited("it has a sum too long or too uneven to write out")
        return loop.xreplace({index: counters[index] for index in loop.free_symbols & counters.keys()})

    def _read(self, array: Expr, indices: list[Expr], chosen: At = ()) -> Expr:
        if array not in self._values:
            return element(array, *indices)
        if len(chosen) == len(indices):
            return self._values[array].get(chosen, S.Zero)
        index, size = indices[len(chosen)], self._shapes[array][len(chosen)]
        if index.is_Number:
            return self._read(array, indices, (*chosen, min(max(int(index), 1), size)))
        return among(index, [self._read(array, indices, (*chosen, at + 1)) for at in range(size)])
