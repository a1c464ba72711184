"""Partial evaluation: an expression's value for many values of the finite states, with parameters and data unknown.

What cannot be computed gets a fingerprint: a NaN whose bits are a hash of how it would be computed, as in value
numbering. At any one step, quantities with the same fingerprint have the same value. One bit says whether that value
may differ from step to step. The last axis of every array runs over the cases, or has a length of 1.
"""

import contextlib
import functools
import itertools
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from ppl.distributions import functions
from ppl.distributions.arrays import Binder, Index, Numbers, element, greatest, total
from ppl.distributions.evaluation import evaluate, grid, loop_size
from ppl.language.program import Definition

Values = dict[Symbol, Any]
# With these bits alone, a NaN is a value that the model does not have.
_NAN, _VARYING, _HASH = (np.uint64(bits) for bits in (0x7FF8 << 48, 1 << 50, (1 << 50) - 1))
# A statement with more terms than this is not looked into: its fingerprint is that of all that it reads.
MOST_TERMS, MOST_TERMS_OF_PARAMETERS, MOST_IN_TURN = 256, 100_000, 32


def bits_of(values: Any) -> Any:
    return np.asarray(values, np.float64).view(np.uint64)


def is_unknown(values: Any) -> Any:
    return np.isnan(values) & (bits_of(values) != _NAN)


def is_varying(values: Any) -> Any:
    return np.isnan(values) & (bits_of(values) & _VARYING != 0)


def _scrambled(bits: Any) -> Any:
    """The finaliser of SplitMix64 (Steele, Lea and Flood 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _packed(bits: Any, varying: Any) -> Any:
    return ((bits & _HASH) | np.uint64(1) | _NAN | varying * _VARYING).view(np.float64)


def fingerprint(*parts: Any) -> Any:
    bits, varying = np.ones(1, np.uint64), np.zeros(1, bool)
    for part in parts:
        bits, varying = _scrambled(_scrambled(bits) + bits_of(part)), varying | is_varying(part)
    return _packed(bits, varying)


def digest(array: Any) -> Any:
    """For each case, one fingerprint of all the array's elements."""
    rows = array.reshape(-1, array.shape[-1])
    places = _scrambled(np.arange(1, len(rows) + 1, dtype=np.uint64))[:, None]
    return _packed(_scrambled(places + bits_of(rows)).sum(axis=0), is_varying(rows).any(axis=0))


def aged(values: Any) -> Any:
    """The same quantities, as the next step knows them."""
    return np.where(is_varying(values), fingerprint(values), values)


@functools.cache
def _call(name: str, count: int) -> Expr:
    return sympy.Function(name)(*sympy.symbols(f"argument:{count}"))


class PartialEvaluator:
    """A symbol that has no value given is unknown. Unless it is a parameter, it varies."""

    def __init__(self, parameters: Sequence[Definition]) -> None:
        self._invariant = {item.symbol for item in parameters}
        self._numbers: dict[Hashable, float] = {}
        self._derived: Values = {}
        for item in (item for item in parameters if not item.random):
            self._derived[item.symbol] = self.define(item, {}, MOST_TERMS_OF_PARAMETERS)

    def define(self, definition: Definition, values: Values, most: int = MOST_TERMS) -> Any:
        """The value of a deterministic statement. It is unknown wherever the statement may have a fault."""
        values, symbol, indices = (
            self.with_helpers(definition, values, most),
            definition.symbol,
            definition.indices,
        )
        in_turn = symbol in definition.formulas[0].free_symbols
        if definition.routine or (in_turn and definition.size > MOST_IN_TURN):
            # Its own earlier elements vary only if something else that it reads does.
            reads = (definition.reads | self._helpers(definition)) - {symbol}
            found = self._unopened(definition, reads, values, _grid(indices))
        elif in_turn:
            found = np.zeros(
                (*definition.shape, max((part.shape[-1] for part in values.values()), default=1))
            )
            for at in itertools.product(*map(range, definition.shape)):
                found[at] = self.at(definition.value, values | {symbol: found}, indices, at)
        else:
            found = self.over(definition.value, values, indices, most)
        found = np.broadcast_to(found, (*definition.shape, found.shape[-1]))
        for condition in self.hazards(definition, values | {symbol: found}):
            found = np.where(condition == 0, found, fingerprint(found, condition))
        return found

    @staticmethod
    def _helpers(definition: Definition) -> set[Symbol]:
        return {helper.symbol for helper in definition.helpers}

    def with_helpers(self, definition: Definition, values: Values, most: int = MOST_TERMS) -> Values:
        for helper in definition.helpers:
            values = values | {helper.symbol: self.define(helper, values, most)}
        return values

    def hazards(self, definition: Definition, values: Values) -> Iterable[Any]:
        """The conditions for a fault, but for those of the parameters alone, which are checked with the priors."""
        for hazard in definition.hazards:
            if not hazard.pole and not hazard.condition.free_symbols <= {
                *self._invariant,
                *definition.indices,
            }:
                yield self.over(hazard.condition, values, definition.indices)

    def over(self, expression: Expr, values: Values, indices: Sequence[Index], most: int = MOST_TERMS) -> Any:
        """The expression's value at all of the indices."""
        if loop_size(expression) * np.prod([index.axis.size for index in indices]) > most:
            return self._unopened(expression, expression.free_symbols, values, _grid(indices))
        with np.errstate(all="ignore"):
            return self._value(expression, values, _grid(indices), {})

    def at(self, expression: Expr, values: Values, indices: Sequence[Index], at: Sequence[int]) -> Any:
        """The expression's value at one element, which is counted from 0."""
        counters = {index: np.array([place + 1.0]) for index, place in zip(indices, at, strict=True)}
        if loop_size(expression) > MOST_TERMS:
            return self._unopened(expression, expression.free_symbols, values, counters)
        with np.errstate(all="ignore"):
            return self._value(expression, values, counters, {})

    def _number(self, key: Hashable) -> float:
        return self._numbers.setdefault(key, float(len(self._numbers)))

    def _stored(self, symbol: Expr, values: Values) -> Any:
        return values.get(symbol, self._derived.get(symbol))

    def _unknown(self, symbol: Expr) -> Any:
        varying = symbol.is_Symbol and symbol not in self._invariant
        return _packed(bits_of(fingerprint(self._number(symbol))), varying)

    def _unopened(self, key: Hashable, reads: Collection[Symbol], values: Values, counters: Values) -> Any:
        symbols = sorted(
            (symbol for symbol in reads if not isinstance(symbol, Index)), key=lambda item: item.name
        )
        stored = ((symbol, self._stored(symbol, values)) for symbol in symbols)
        parts = (self._unknown(symbol) if array is None else digest(array) for symbol, array in stored)
        return fingerprint(self._number(key), *parts, *counters.values())

    def _value(self, expression: Expr, values: Values, counters: Values, done: dict[Expr, Any]) -> Any:
        if expression not in done:
            done[expression] = self._compute(expression, values, counters, done)
        return done[expression]

    def _compute(self, expression: Expr, values: Values, counters: Values, done: dict[Expr, Any]) -> Any:
        if expression.is_Symbol or isinstance(expression, Numbers):
            stored = counters.get(expression, self._stored(expression, values))
            return self._unknown(expression) if stored is None else stored
        if expression.is_Atom:
            return np.array([float(expression) if expression.is_extended_real else np.nan])
        if isinstance(expression, total | greatest) and expression.length.is_Integer:
            return self._total(expression, values, counters)
        if isinstance(expression, Binder):
            return self._unopened(expression, expression.free_symbols, values, counters)
        if isinstance(expression, element):
            array, *others = expression.args
            stored = array.values[..., None] if isinstance(array, Numbers) else self._stored(array, values)
            if stored is not None:
                return _looked_up(stored, [self._value(part, values, counters, done) for part in others])
        parts = [self._value(part, values, counters, done) for part in expression.args]
        if expression.is_Add or expression.is_Mul:
            return functools.reduce(functools.partial(self._apply, expression.func), parts)
        return self._apply(expression.func, *parts)

    def _total(self, loop: Binder, values: Values, counters: Values) -> Any:
        rank, length = max((counter.ndim for counter in counters.values()), default=1), int(loop.length)
        counter = np.arange(1.0, length + 1).reshape(-1, *[1] * rank)
        terms = self._value(loop.args[0], values, counters | {loop.args[1]: counter}, {})
        join = functools.partial(self._apply, sympy.Add if isinstance(loop, total) else functions.maximum)
        return functools.reduce(join, np.broadcast_to(terms, np.broadcast_shapes(terms.shape, counter.shape)))

    def _apply(self, function: type, *parts: Any) -> Any:
        if function is functions.choose:
            chosen, unsure = np.where(parts[0] != 0, *parts[1:]), np.isnan(parts[0])
            return (
                np.where(unsure, fingerprint(self._number(function), *parts), chosen)
                if unsure.any()
                else chosen
            )
        unsure, found = functools.reduce(np.logical_or, map(np.isnan, parts)), np.array([np.nan])
        if not unsure.all():
            call = _call(function.__name__, len(parts))
            with contextlib.suppress(AttributeError):  # only compiled code has some functions
                found = np.where(unsure, np.nan, evaluate(call, dict(zip(call.args, parts, strict=True))))
        if not np.isnan(found).any():
            return found
        otherwise = fingerprint(self._number(function), *parts)
        for place, (given, result) in itertools.product(range(2), _SHORTCUTS.get(function, {}).items()):
            if place == 0 or function not in (functions.times, functions.quotient):
                other = parts[1 - place]
                applies = (parts[place] == given) & np.isnan(other)
                otherwise = np.where(applies, other if result is None else result, otherwise)
        return np.where(np.isnan(found), otherwise, found)


# What one known argument of two settles: a result, or None for the other argument.
_SHORTCUTS: Mapping[type, Mapping[float, float | None]] = {
    sympy.Add: {0: None, -np.inf: -np.inf},
    sympy.Mul: {0: 0, 1: None},
    functions.times: {0: 0, 1: None},
    functions.quotient: {0: 0},
    functions.both: {0: 0},
    functions.either: {1: 1},
}


def _grid(indices: Sequence[Index]) -> Values:
    return {index: counter[..., None] for index, counter in grid(indices).items()}


def _looked_up(array: Any, indices: list[Any]) -> Any:
    limits = zip(indices, array.shape, strict=False)
    places = (np.clip(np.nan_to_num(at), 1, size).astype(int) - 1 for at, size in limits)
    found = array[(*places, np.arange(array.shape[-1]))]
    unsure = functools.reduce(np.logical_or, map(np.isnan, indices))
    return np.where(unsure, fingerprint(digest(array), *indices), found) if unsure.any() else found
