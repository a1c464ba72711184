"""Moves work out of the loops over steps, and out of the kernel.

A function of the data alone is computed once, by a kernel of its own. A function of the parameters alone is computed
before the loop. A sum of parameters times data, such as b @ x[t], becomes one product with a design matrix.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import sympy
from sympy import Expr, S

from ppl.codegen.gradients.expressions import array_of, symbols_of
from ppl.codegen.gradients.statements import (
    Assign,
    Call,
    Cases,
    Check,
    Compound,
    Statement,
    Steps,
    Term,
    When,
    formula_of,
    loops,
    with_formula,
)
from ppl.codegen.gradients.storage import CONSTANTS, WORK, Storage
from ppl.distributions import functions
from ppl.distributions.arrays import Binder, Index, Numbers, element, summed, total
from ppl.distributions.functions import FALSE, TRUE, absolute, choose, less, negate
from ppl.language.program import flat_index

# A larger array would cost more to read than to compute again.
MOST_HOISTED = 100_000
# A shorter sum is as quick in the loop over the steps.
SHORTEST_PRODUCT = 6
# A term is written once for each case of this many conditions on the data, at the most.
MOST_SPLITS = 2
# The work of a multiply-add and of its reverse, for one lane, in the units of `codegen.work`.
PRODUCT_WORK = 0.045
FINITE = sympy.Float(1e308)
_COSTLY = (functions.Compiled, functions.log_gamma, functions.log_rising, sympy.exp, sympy.log, Binder)


def _indices(*expressions: Expr) -> list[Index]:
    found = frozenset().union(*map(symbols_of, expressions))
    return sorted((symbol for symbol in found if isinstance(symbol, Index)), key=str)


def _is_cheap(expression: Expr) -> bool:
    """Whether it takes no longer to compute than to read."""
    if isinstance(expression, functions.Truth):
        return all(map(_is_cheap, expression.args))
    if expression.is_Mul and len(expression.args) == 2 and expression.args[0] == -1:
        expression = expression.args[1]
    return expression.is_Atom or isinstance(expression, element)


class Hoister:
    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self._names: dict[Expr, Expr] = {}
        self._fixed: list[Statement] = []
        self._each_step: list[Statement] = []
        self._before: list[Statement] | None = None
        self._cases: set[Index] = set()  # a check that reads one of these counters belongs to its case

    @property
    def preparation(self) -> list[Statement]:
        """The statements that fill in the constants."""
        return [*self._fixed, Steps(0, tuple(self._each_step))]

    def _varies(self, expression: Expr) -> bool:
        return any(map(self._storage.varies, symbols_of(expression)))

    def _moves(self, expression: Expr) -> bool:
        return any(map(self._storage.moves, symbols_of(expression)))

    def _is_data(self, expression: Expr) -> bool:
        """Messages change in tuning, so they are no data."""
        places = (self._storage[symbol] for symbol in symbols_of(expression) if symbol in self._storage)
        return all(place.array in ("table", CONSTANTS) for place in places)

    def _is_settled(self, expression: Expr) -> bool:
        """Whether it is known before the loop over the steps."""
        return self._before is not None and not self._moves(expression)

    def statements(self, statements: Sequence[Statement]) -> list[Statement]:
        found: list[Statement] = []
        for statement in statements:
            if isinstance(statement, Steps):
                self._before = found
                statement = replace(statement, body=tuple(self.statements(statement.body)))
                self._before = None
                found += [statement] * bool(statement.body)
            elif (
                isinstance(statement, Check)
                and self._is_settled(statement.condition)
                and self._cases.isdisjoint(symbols_of(statement.condition))
            ):
                assert self._before is not None
                self._before += loops(_indices(statement.condition), statement)
            else:
                found += map(self._hoisted, self._split(statement, MOST_SPLITS))
        return found

    def _hoisted(self, statement: Statement) -> Statement:
        if isinstance(statement, Assign) and not self._storage.varies(array_of(statement.target)):
            return statement
        statement = with_formula(statement, self._hoist)
        if isinstance(statement, Cases):
            self._cases.add(statement.index)
        if isinstance(statement, Compound):
            return replace(statement, body=tuple(self.statements(statement.body)))
        return statement

    def _split(self, statement: Statement, splits: int) -> list[Statement]:
        """A select computes both of its cases, so a costly one that the data decide becomes a branch."""
        formula = formula_of(statement)
        if not (splits and isinstance(statement, Term) and formula is not None):
            return [statement]
        parts = sympy.preorder_traversal(formula)
        for part in parts:
            if isinstance(part, Binder):
                parts.skip()
            elif isinstance(part, choose) and self._is_data(test := part.args[0]):
                costly = [
                    {call for call in case.atoms(*_COSTLY) if self._varies(call) and self._moves(call)}
                    for case in part.args[1:]
                ]
                if costly[0] == costly[1] or part.args[2] == -S.Infinity:
                    continue
                cases = [_decided(formula, test, truth) for truth in (TRUE, FALSE)]
                # sympy makes a complex number of a log(0) that a case lays bare.
                if not any(case.has(S.ComplexInfinity, S.NaN, S.ImaginaryUnit) for case in cases):
                    return [
                        When(where, (*self._split(replace(statement, value=case), splits - 1),))
                        for where, case in zip((test, negate(test)), cases, strict=True)
                    ]
        return [statement]

    def _hoist(self, expression: Expr) -> Expr:
        if _is_cheap(expression) and not isinstance(expression, element | functions.Truth):
            return expression
        if not symbols_of(expression) and not expression.has(functions.OfLaw, Binder, Numbers):
            return expression.evalf(17)
        if isinstance(expression, element):
            return expression
        if not _is_cheap(expression) and (name := self._name(expression)) is not None:
            return name
        if isinstance(expression, total) and (product := self._product(expression)) is not None:
            return product
        if isinstance(expression, Binder):
            return expression.func(self._hoist(expression.args[0]), *expression.args[1:])
        parts = expression.args
        if expression.is_Add or expression.is_Mul:
            kinds = sympy.sift(parts, lambda part: 0 if self._is_settled(part) else 1 + self._is_data(part))
            parts = [expression.func(*kinds[kind]) for kind in (0, 2) if kinds[kind]] + kinds[1]
            if len(parts) == 1:
                parts = expression.args
        return expression.func(*map(self._hoist, parts))

    def _name(self, expression: Expr) -> Expr | None:
        """An element of an array that holds the expression, if that can be computed earlier."""
        if expression in self._names:
            return self._names[expression]
        indices, moves = _indices(expression), self._moves(expression)
        if symbols_of(expression) <= {*indices} and not expression.has(sympy.Function):
            return None
        if math.prod(index.axis.size for index in indices) > MOST_HOISTED:
            return None
        if self._is_data(expression):
            name = self._storage.over("data", indices, CONSTANTS, per_step=moves)
            (self._each_step if moves else self._fixed).extend(loops(indices, Assign(name, expression)))
        elif self._is_settled(expression) and (before := self._before) is not None:
            name, self._before = self._storage.over("fixed", indices), None
            before += loops(indices, Assign(name, self._hoist(expression)))
            self._before = before
        else:
            return None
        self._names[expression] = name
        return name

    def _product(self, loop: total) -> Expr | None:
        """The sum as a product with a design matrix, if each term is a settled factor times a factor of the data."""
        (body, index, length), storage, before = loop.args, self._storage, self._before
        if before is None or length != index.axis.size or length < SHORTEST_PRODUCT:
            return None
        settled, data = (
            sympy.Mul(*parts) for parts in sympy.sift(sympy.Mul.make_args(body), self._is_settled, True)
        )
        if not (self._is_data(data) and self._varies(settled)):
            return None
        own, given, outer = (
            [other for other in _indices(part) if other != index] for part in (data, settled, loop)
        )
        # A cell with no number must spoil its own row alone, also in the reverse pass.
        usable = less(absolute(data), FINITE)
        design = storage.over("design", [*own, index], CONSTANTS, per_step=True)
        self._each_step += loops([*own, index], Assign(design, choose(usable, data, 0)))
        spoiled = self._hoist(summed(choose(usable, 0, S.Infinity), [index]))
        coefficients, result = (
            storage.over("coefficients", [*given, index]),
            storage.over("product", outer, per_step=True),
        )
        before += loops([*given, index], Assign(coefficients, settled))

        def start(read: Expr, indices: list[Index], size: int) -> str:
            offset = sympy.expand((flat_index(indices) - 1) * size)
            counters = {item: sympy.Symbol(storage.names[item]) for item in indices}
            return f"{storage.first_row(array_of(read))} + {offset.xreplace(counters)}"

        def line(function: str, array: str) -> str:
            return (
                f"{function}(constants, {start(design, own, length)}, {{stride[{CONSTANTS}]}}, space.{array}, "
                f"{start(coefficients, given, length)}, {length}, {start(result, outer, 1)}, "
                f"{{stride[{WORK}]}}, space.steps)"
            )

        lines = (line("design_product", "work"),), (line("design_transposed", "slopes"),)
        before += loops(outer, Call(*lines, work_per_step=PRODUCT_WORK * int(length)))
        self._names[loop] = result + spoiled
        return self._names[loop]


def _decided(formula: Expr, test: Expr, truth: Expr) -> Expr:
    return formula.replace(choose, lambda own, *cases: choose(truth if own == test else own, *cases))
