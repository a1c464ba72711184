"""Writes an expression as a sum of products, each a function of the parameters times a function of the data."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.structure.algebra import Unsuited
from ppl.distributions.arrays import Axis, Binder, Index, element, total
from ppl.distributions.functions import choose, less_equal, maximum, minimum, power, quotient, times
from ppl.language.program import Definition

# Multiplying out can double the products at each factor.
MOST_PRODUCTS = 2000
_counter = itertools.count()


class pick(sympy.Function):
    """pick(index, size): an index that the data give, as in b[group[t]]. Either factor of a product may hold it."""

    is_integer = is_positive = True

    def _eval_evalf(self, _: int) -> None:
        return None


@dataclass(frozen=True)
class Product:
    """The sum of `parameter` times `data` over the indices `sums`."""

    parameter: Expr = S.One
    data: Expr = S.One
    sums: tuple[Index, ...] = ()

    def where(self, condition: Expr) -> "Product":
        return replace(self, data=choose(condition, self.data, 0))


def _fresh(index: Index) -> Index:
    # sympy orders terms by name. With leading zeros, that order is the same however many counters came before.
    return Index(f"term#{next(_counter):015}", index.axis)


def formula_at(formula: Expr, indices: Sequence[Index], at: Sequence[Expr]) -> Expr:
    """One element of an array. Its sums get new counters, which `at` cannot hold."""
    counters = sorted({loop.args[1] for loop in formula.atoms(Binder)} - {*indices}, key=str)
    return formula.xreplace(
        {index: _fresh(index) for index in counters} | dict(zip(indices, at, strict=True))
    )


def respelled(formula: Expr) -> Expr:
    """The formula with the counters of its sums named in order, so that two can be compared."""
    parts, free = sympy.preorder_traversal(formula), formula.free_symbols
    counters = dict.fromkeys(part for part in parts if isinstance(part, Index) and part not in free)
    return formula.xreplace({old: Index(f"inner#{place}", old.axis) for place, old in enumerate(counters)})


def inlined(expression: Expr, definitions: Mapping[Symbol, Definition]) -> Expr:
    """The expression with the formulas of these arrays in place of their elements."""
    array, *at = expression.args if isinstance(expression, element) else (expression,)
    if array in definitions:
        item, at = definitions[array], [inlined(index, definitions) for index in at]
        return formula_at(item.value, item.indices, [*map(_in_range, at, item.shape)])
    if definitions.keys().isdisjoint(expression.free_symbols):
        return expression
    return expression.func(*(inlined(part, definitions) for part in expression.args))


def _in_range(index: Expr, size: int) -> Expr:
    if isinstance(index, Index) and index.axis.size <= size:
        return index
    if isinstance(index, pick) and index.args[1] <= size:
        return index
    return _clipped(index, size) if index.is_Number else pick(index, size)


def _clipped(index: Expr, size: Expr) -> Expr:
    return minimum(maximum(index, 1), size)


def without_picks(expression: Expr) -> Expr:
    return expression.replace(pick, _clipped)


def is_indexed(expression: Expr) -> bool:
    return expression.has(pick) or any(isinstance(symbol, Index) for symbol in expression.free_symbols)


def over_columns(factor: Expr) -> tuple[Expr, dict[Index, Expr]]:
    """A parameter factor as an array with counters of its own, and the value that each counter stood for."""
    counters: dict[Expr, Index] = {}

    def visit(part: Expr, bound: frozenset[Symbol]) -> Expr:
        if isinstance(part, pick | Index) and bound.isdisjoint(part.free_symbols):
            size = part.axis.size if isinstance(part, Index) else int(part.args[1])
            return counters.setdefault(part, Index(f"column#{len(counters)}", Axis("", size)))
        if part.is_Atom:
            return part
        inner = bound | {part.args[1]} if isinstance(part, Binder) else bound
        parts = [visit(argument, inner) for argument in part.args]
        return _clipped(*parts) if isinstance(part, pick) else part.func(*parts)

    return respelled(visit(factor, frozenset())), {
        index: without_picks(value) for value, index in counters.items()
    }


class Separator:
    """Every symbol that is neither an index nor among the `parameters` is taken for data.

    A read of an array in `formulas` is written out if that array is among the `opened`, or if it then needs no index.
    """

    def __init__(
        self,
        parameters: Mapping[Symbol, tuple[int, ...]],
        formulas: Mapping[Symbol, Definition],
        opened: frozenset[Symbol] = frozenset(),
    ) -> None:
        self._shapes, self._formulas, self._opened = parameters, formulas, opened

    def varies(self, expression: Expr) -> bool:
        return not self._shapes.keys().isdisjoint(expression.free_symbols)

    def reads_data(self, expression: Expr) -> bool:
        """Whether it does so other than for an index."""
        if expression.is_Symbol:
            return not (isinstance(expression, Index) or expression in self._shapes)
        return not isinstance(expression, pick) and any(map(self.reads_data, expression.args))

    def _with_picks(self, expression: Expr) -> Expr:
        """A `pick` is left only around the indices that read no parameter, and put around all those."""
        if expression.is_Atom or not self.varies(expression):
            return expression
        parts = [*map(self._with_picks, expression.args)]
        if isinstance(expression, pick):
            return _clipped(*parts)
        if isinstance(expression, element) and parts[0] in self._shapes:
            limits = zip(parts[1:], self._shapes[parts[0]], strict=True)
            parts[1:] = [_in_range(at, size) if self._is_given(at) else at for at, size in limits]
        return expression.func(*parts)

    def _is_given(self, index: Expr) -> bool:
        return not self.varies(index) and self.reads_data(index)

    def products(self, expression: Expr) -> list[Product]:
        return self._products(self._with_picks(expression))

    def factors(self, expression: Expr) -> Product | None:
        """The expression as one product whose parameter factor is a single number, if it is that."""
        try:
            found = _merged(self.products(expression))
        except Unsuited:
            return None
        if found is None or is_indexed(found.parameter):
            return None
        return replace(found, parameter=respelled(found.parameter))

    def _products(self, expression: Expr) -> list[Product]:
        if not self.varies(expression):
            return [Product(data=expression)] * (expression != 0)
        mixed, found = self.reads_data(expression), None
        if mixed or is_indexed(expression) or not self._opened.isdisjoint(expression.free_symbols):
            found = self._taken_apart(expression)
        if found is not None:
            return found
        if mixed:
            raise Unsuited("the mean is not a sum of functions of the parameters times functions of the data")
        number, rest = expression.as_coeff_Mul()
        return [Product(rest, number)]

    def _taken_apart(self, expression: Expr) -> list[Product] | None:
        parts = expression.args
        if expression.is_Symbol or isinstance(expression, element):
            return self._written_out(expression)
        if expression.is_Add:
            return [product for part in parts for product in self._products(part)]
        if expression.is_Mul or isinstance(expression, times):
            return _multiplied([*map(self._products, parts)])
        if isinstance(expression, quotient):
            return self._products(parts[0] / parts[1])
        if isinstance(expression, choose) and not self.varies(parts[0]):
            cases = (parts[0], parts[1]), (choose(parts[0], 0, 1), parts[2])
            return [product.where(test) for test, case in cases for product in self._products(case)]
        if isinstance(expression, total) and not self.varies(parts[2]):
            index = _fresh(parts[1])
            inside = S.One if parts[2] == index.axis.size else less_equal(index, parts[2])
            terms = self._products(formula_at(parts[0], parts[1:2], [index]))
            return [replace(term.where(inside), sums=(index, *term.sums)) for term in terms]
        is_power = (expression.is_Pow or isinstance(expression, power)) and parts[1].is_Number
        if is_power and (base := _merged(self._products(parts[0]))):
            # A root of a data factor below zero is NaN, for which the caller must look.
            return [Product(expression.func(base.parameter, parts[1]), power(base.data, parts[1]))]
        return None

    def _written_out(self, read: Expr) -> list[Product] | None:
        array, *at = read.args or (read,)
        if array not in self._formulas or any(map(self.varies, at)):
            return None
        found = self.products(inlined(read, {array: self._formulas[array]}))
        needs_index = any(is_indexed(product.parameter) for product in found)
        return None if needs_index and array not in self._opened else found


def _merged(products: list[Product]) -> Product | None:
    """Their sum as one product, if they share their parameter factor."""
    if len({product.parameter for product in products}) != 1 or any(product.sums for product in products):
        return None
    return Product(products[0].parameter, sympy.Add(*(product.data for product in products)))


def _multiplied(factors: list[list[Product]]) -> list[Product] | None:
    if math.prod(map(len, factors)) > MOST_PRODUCTS:
        return None
    return [
        Product(
            sympy.Mul(*(item.parameter for item in chosen)),
            sympy.Mul(*(item.data for item in chosen)),
            tuple(index for item in chosen for index in item.sums),
        )
        for chosen in itertools.product(*factors)
    ]
