"""Finds whether a model is a linear regression, and which of its coefficients can be integrated out.

Each of those is written as its prior's mean plus its sd times a standard Normal u. The observations are then

    z ~ Normal(F f + g A u, sd = s w),

where the factors f, the spread g and the noise s are functions of the other parameters, and F, A and w of the data.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.structure.algebra import Unsuited
from ppl.analysis.structure.separation import (
    Product,
    Separator,
    formula_at,
    inlined,
    is_indexed,
    over_columns,
    respelled,
    without_picks,
)
from ppl.distributions.arrays import Index, element
from ppl.distributions.families import LOG_NORMAL, NORMAL
from ppl.distributions.functions import choose, equal, less, less_equal, negate
from ppl.language.program import Definition, Hazard, Program, flat_index, plain_symbol, symbols_in

# Among the data: 1 at the step that holds the first states, and 0 at the others.
AT_FIRST = plain_symbol("first#step")
NOT_LINEAR = "the mean is not linear in the coefficients, with one spread for them all"


@dataclass(frozen=True)
class Entry:
    """For each value of the indices `sums`, `value` is added to the design's `column`, which counts from 0."""

    column: Expr
    value: Expr
    sums: tuple[Index, ...] = ()


@dataclass(frozen=True)
class Rows:
    """What one observation adds to the design, in terms of the data. A row is the mean less z, over `weight`."""

    definition: Definition
    weight: Expr
    entries: tuple[Entry, ...]


@dataclass(frozen=True)
class Factor:
    """An array of functions of the parameters. Each multiplies a column."""

    value: Expr
    indices: tuple[Index, ...]

    @property
    def size(self) -> int:
        return math.prod(index.axis.size for index in self.indices)


@dataclass(frozen=True)
class Guard:
    """A statement's hazard, as a condition on the data and one on the parameters. The first must never hold."""

    definition: Definition
    hazard: Hazard
    of_data: Expr = S.Zero
    of_parameters: Expr = S.Zero


@dataclass(frozen=True)
class Regression:
    """The design has a column for each element of the `coefficients`, and then for each of the `factors`."""

    coefficients: tuple[Definition, ...]
    dependent: tuple[Definition, ...]  # the derived quantities that read them
    factors: tuple[Factor, ...]
    spread: Expr
    noise: Expr
    rows: tuple[Rows, ...]
    guards: tuple[Guard, ...]

    @property
    def integrated(self) -> int:
        return sum(item.size for item in self.coefficients)

    @property
    def kept(self) -> int:
        return sum(factor.size for factor in self.factors)


def _is_formula(item: Definition) -> bool:
    """Whether an element can be written out, as one that reads earlier elements or a routine's result cannot."""
    parts = (item, *item.helpers)
    return not item.random and all(not part.routine and part.symbol not in part.reads for part in parts)


def _flattened(item: Definition, known: dict[Symbol, Definition]) -> Definition:
    """The definition with its helpers, and the `known` arrays, written out."""
    known = dict(known)
    for helper in filter(_is_formula, item.helpers):
        known[helper.symbol] = _flattened(helper, known)
    if any(helper.symbol not in known for helper in item.helpers):
        raise Unsuited(f"{item.label} needs a recursion or a numerical method")

    def change(formula: Expr) -> Expr:
        return inlined(formula, known)

    return replace(
        item,
        value=item.distribution.map(change) if item.random else change(item.value),
        hazards=tuple(replace(hazard, condition=change(hazard.condition)) for hazard in item.hazards),
        helpers=(),
    )


def _standard(coefficient: Definition) -> Symbol:
    return plain_symbol(f"{coefficient.symbol.name}#standard")


class _Analysis:
    def __init__(self, program: Program) -> None:
        self.program, self._formulas = program, dict[Symbol, Definition]()
        self._constants: dict[Symbol, Definition] = {}
        for item in filter(_is_formula, program.derived):
            found = self._constants if item.reads <= self._constants.keys() else self._formulas
            found[item.symbol] = _flattened(item, self._constants)
        self._shapes = {item.symbol: item.shape for item in program.parameters}
        self._plain = Separator(self._shapes, self._formulas)
        self._flat = self._in_terms_of_data()
        self.guards = tuple(
            self._guard(item, hazard, flat.condition)
            for item in self._flat
            for hazard, flat in zip(item.hazards, self._flat[item].hazards, strict=True)
            if not hazard.pole
        )
        self._laws = {item: self._flat[item].distribution for item in program.observations}
        sds = [self._plain.factors(law.arguments[1]) for law in self._laws.values()]
        self._sds = [sd for sd in sds if sd]
        if None in sds or len({sd.parameter for sd in self._sds}) > 1:
            raise Unsuited("the sd is not one function of the parameters times a function of the data")
        self.noise = self._sds[0].parameter
        self._require_no_state(part for law in self._laws.values() for part in law.arguments)

    def _in_terms_of_data(self) -> dict[Definition, Definition]:
        """The states' and the observations' statements, with the states of the same step written out."""
        program, flat = self.program, {}
        first, later = dict(self._constants), dict(self._constants)
        for known, group in ((first, program.first_states), (later, program.transitions)):
            for item in group:
                flat[item] = _flattened(item, known)
                if _is_formula(item):
                    known[item.symbol] = flat[item]
        for symbol in [
            symbol for symbol in later if program.observes_first and symbol not in self._constants
        ]:
            item, start = later.pop(symbol), first.get(symbol)
            if start and start.shape == item.shape:
                value = start.value.xreplace(dict(zip(start.indices, item.indices, strict=True)))
                if respelled(value) != respelled(item.value):
                    at_first = formula_at(start.value, start.indices, item.indices)
                    item = replace(item, value=choose(AT_FIRST, at_first, item.value))
                later[symbol] = item
        return flat | {item: _flattened(item, later) for item in program.observations}

    def _require_no_state(self, formulas: Iterable[Expr]) -> None:
        program = self.program
        states = {symbol for state in program.states for symbol in (state.now, state.before, state.past)}
        if symbols_in(formulas) & (states | {item.symbol for item in program.first_states}):
            raise Unsuited("a row depends on the states of earlier rows")

    def _guard(self, item: Definition, hazard: Hazard, condition: Expr) -> Guard:
        self._require_no_state([condition])
        if not self._plain.varies(condition):
            return Guard(item, hazard, of_data=without_picks(condition))
        if not (self._plain.reads_data(condition) or is_indexed(condition)):
            return Guard(item, hazard, of_parameters=respelled(condition))
        of_sign = isinstance(condition, less | less_equal | equal) and condition.args[1] == 0
        if of_sign and (found := self._plain.factors(condition.args[0])):
            positive = less(0, without_picks(found.data))
            return Guard(item, hazard, negate(positive), condition.func(found.parameter, 0))
        raise Unsuited(f"whether {item.label} has a value must be checked at each row")

    def dependent(self, coefficients: Sequence[Definition]) -> list[Definition]:
        reached, found = {item.symbol for item in coefficients}, []
        for item in self.program.derived:
            if item.reads & reached:
                reached.add(item.symbol)
                found.append(item)
        return found

    def candidates(self) -> list[Definition]:
        """The Normal parameters that bear on the density through the observations' means alone."""
        program = self.program
        read = symbols_in([self.noise, *(guard.of_parameters for guard in self.guards)])
        for item in reversed(program.parameters):
            if item.random or item.symbol in read or any(helper.routine for helper in item.helpers):
                read |= item.reads
            elif conditions := [hazard.condition for hazard in item.hazards if not hazard.pole]:
                read |= item.reads if item.helpers else symbols_in(conditions)
        return [
            item
            for item in program.priors
            if item.distribution.family is NORMAL
            and not (item.distribution.truncated or item.helpers or item.symbol in read)
        ]

    def means(self, coefficients: Sequence[Definition]) -> list[list[Product]]:
        """Each observation's mean, with these coefficients in terms of their standard Normals."""
        formulas, shapes = dict(self._formulas), dict(self._shapes)
        for item in coefficients:
            mean, sd = _flattened(item, self._constants).distribution.arguments
            formulas[item.symbol] = replace(item, value=mean + sd * element(_standard(item), *item.indices))
            shapes[_standard(item)] = item.shape
        opened = frozenset(item.symbol for item in (*coefficients, *self.dependent(coefficients)))
        separator = Separator(shapes, formulas, opened | {*map(_standard, coefficients)})
        means = [separator.products(law.arguments[0]) for law in self._laws.values()]
        if opened & symbols_in(product.parameter for mean in means for product in mean):
            raise Unsuited(NOT_LINEAR)
        return means

    def spread_of(self, coefficient: Definition) -> Expr | None:
        """The one function of the other parameters that multiplies its standard Normals, if there is one."""
        standard = _standard(coefficient)
        try:
            factors = (product.parameter for mean in self.means([coefficient]) for product in mean)
            spreads = {_split(factor, standard)[1] for factor in factors if standard in factor.free_symbols}
        except Unsuited:
            return None
        return spreads.pop() if len(spreads) == 1 else None

    def regression(self, coefficients: Sequence[Definition], spread: Expr) -> Regression:
        columns, rows = _Columns(coefficients, spread), []
        for item, mean, sd in zip(self._laws, self.means(coefficients), self._sds, strict=True):
            response = sympy.log(item.target) if item.distribution.family is LOG_NORMAL else item.target
            entries = tuple(map(columns.entry, [*mean, Product(data=-response)]))
            rows.append(Rows(item, without_picks(sd.data), entries))
        if any(self._plain.reads_data(factor.value) for factor in columns.factors):
            raise Unsuited("the mean has a function of several parameters that the data choose")
        dependent = tuple(self.dependent(coefficients))
        return Regression(
            tuple(coefficients),
            dependent,
            tuple(columns.factors),
            spread,
            self.noise,
            tuple(rows),
            self.guards,
        )


def _split(factor: Expr, array: Symbol) -> tuple[tuple[Expr, ...], Expr]:
    """The indices of the array's element that is a factor of this one, and the other factors."""
    parts = sympy.Mul.make_args(factor)
    reads = [part for part in parts if (part.args[0] if isinstance(part, element) else part) == array]
    spread = sympy.Mul(*(part for part in parts if part not in reads[:1]))
    if array in spread.free_symbols or is_indexed(spread):
        raise Unsuited(NOT_LINEAR)
    return reads[0].args[1:], respelled(spread)


class _Columns:
    """Gives out the design's columns. Products with the same parameter factor share theirs."""

    def __init__(self, coefficients: Sequence[Definition], spread: Expr) -> None:
        self.factors: dict[Factor, int] = {}
        self._coefficients, self._spread, self._end = {}, spread, 0
        for item in coefficients:
            self._coefficients[_standard(item)] = item, self._end
            self._end += item.size

    def entry(self, product: Product) -> Entry:
        if standards := self._coefficients.keys() & product.parameter.free_symbols:
            item, first = self._coefficients[standard := standards.pop()]
            indices, spread = _split(product.parameter, standard)
            if standards or spread != self._spread:
                raise Unsuited(NOT_LINEAR)
            at = dict(zip(item.indices, map(without_picks, indices), strict=True))
        else:
            value, at = over_columns(product.parameter)
            factor = Factor(value, tuple(at))
            if factor not in self.factors:
                self.factors[factor], self._end = self._end, self._end + factor.size
            first = self.factors[factor]
        return Entry(first + flat_index([*at]).xreplace(at) - 1, without_picks(product.data), product.sums)


def regression_of(program: Program) -> Regression:
    """Raises Unsuited if the model is no regression."""
    if any(item.random for item in program.transitions + program.first_states):
        raise Unsuited("a state is random")
    if program.unsolved is not program or not program.observations:
        raise Unsuited("no observation has noise")
    for item in program.observations:
        if item.distribution.family not in (NORMAL, LOG_NORMAL) or item.distribution.truncated:
            raise Unsuited(f"{item.label} is not a plain Normal or LogNormal")
    analysis = _Analysis(program)
    groups: dict[Expr, list[Definition]] = {S.One: []}
    for item in analysis.candidates():
        if (spread := analysis.spread_of(item)) is not None:
            groups.setdefault(spread, []).append(item)
    spread = max(groups, key=lambda spread: sum(item.size for item in groups[spread]))
    return analysis.regression(groups[spread], spread)
