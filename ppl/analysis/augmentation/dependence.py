"""How derived quantities and deterministic states depend on one parameter θ, given the random states.

Within a step they are substituted. Across steps it is shown by induction that a state is x_t = Σ_k c_tk f_k(θ), for
fixed functions f_k. The coefficients c_tk are free of θ, and follow a recursion of their own.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.augmentation.expansion import Expander, Expansion, NoExpansion
from ppl.distributions.arrays import Index, element, elements_of, free_indices
from ppl.distributions.evaluation import evaluate, grid
from ppl.distributions.functions import both, choose, equal
from ppl.distributions.notation import text
from ppl.language.program import Definition, Program, Series, plain_symbol
from ppl.runtime.arrays import Integers

MOST_COEFFICIENTS, MOST_PAIRS = 3, 1_000_000
# Substitution can double an expression at each line. Past this many nodes it is not attempted.
LARGEST_SUBSTITUTION = 1000


@dataclass(frozen=True)
class Recursion:
    """The recursion for one coefficient of a state. `symbol` is the coefficient's value at the step before."""

    symbol: Symbol
    first: Expr
    later: Expr


@dataclass(frozen=True)
class Substitution:
    """Inlines the definitions that depend on the parameter, so that an expression's dependence on it is explicit."""

    values: dict[Symbol, Expr]
    expander: Expander
    arrays: dict[Symbol, tuple[tuple[Index, ...], Expr]] = field(default_factory=dict)  # each one's element

    def __call__(self, expression: Expr) -> Expr:
        def inlined(read: element) -> Expr:
            indices, body = self.arrays[read.args[0]]
            return body.xreplace(dict(zip(indices, read.args[1:], strict=True)))

        if not self.arrays.keys().isdisjoint(expression.free_symbols):
            expression = expression.replace(
                lambda part: isinstance(part, element) and part.args[0] in self.arrays, inlined
            )
        return expression.xreplace(self.values)

    def after(self, definitions: Iterable[Definition]) -> "Substitution":
        result = Substitution(dict(self.values), self.expander, dict(self.arrays))
        for definition in with_helpers(definitions):
            if definition.random or not result.expander.involves(value := result(definition.value)):
                continue
            if definition.symbol in definition.reads or larger_than(value, LARGEST_SUBSTITUTION):
                result = result.hiding({definition.symbol})
            elif definition.indices:
                result.arrays[definition.symbol] = definition.indices, value
            else:
                result.values[definition.symbol] = value
        return result

    def hiding(self, symbols: set[Symbol]) -> "Substitution":
        """The same substitution, with these symbols marked as depending on the parameter in an unknown way."""
        return replace(self, expander=Expander(self.expander.parameter, self.expander.opaque | symbols))


@dataclass(frozen=True)
class Dependence:
    priors: Substitution
    first_step: Substitution
    later_steps: Substitution
    recursions: tuple[Recursion, ...]

    def at(self, stage: int) -> Substitution:
        return (self.priors, self.first_step, self.later_steps)[stage]


def with_helpers(definitions: Iterable[Definition]) -> list[Definition]:
    return [item for definition in definitions for item in (*definition.helpers, definition)]


def elements_read(
    reader: Definition, array: Symbol, shape: tuple[int, ...]
) -> tuple[Integers, Integers] | None:
    """Which elements of the array each element of the reader may read, as pairs of flat indices; None if any."""
    pairs = [np.zeros((2, 0), np.int64)]
    formulas = (formula for item in with_helpers([reader]) for formula in item.formulas)
    for read in (read for formula in formulas for read in elements_of(array, formula)):
        others = [index for index in free_indices(read) if index not in reader.indices]
        counters = grid([*reader.indices, *others])
        if (
            not shape
            or not read.free_symbols <= {array, *counters}
            or math.prod(map(np.size, counters.values())) > MOST_PAIRS
        ):
            return None
        own = np.arange(reader.size).reshape((*reader.shape, *[1] * len(others)))
        own, *at = map(
            np.ravel, np.broadcast_arrays(own, *(evaluate(index, counters) for index in read.args[1:]))
        )
        inside = np.all(
            [(index >= 1) & (index <= size) for index, size in zip(at, shape, strict=True)], axis=0
        )
        pairs.append(
            np.array(
                [own[inside], np.ravel_multi_index([index[inside].astype(int) - 1 for index in at], shape)]
            )
        )
    return tuple(np.concatenate(pairs, axis=1))


def influenced_by(program: Program, parameter: Symbol, through_time: bool = False) -> set[Symbol]:
    """The parameter, and whatever is computed from it: within a step, unless `through_time`."""
    found, count = {parameter}, 0
    while len(found) > count:
        count = len(found)
        for definition in with_helpers(program.definitions):
            if not definition.random and not found.isdisjoint(definition.reads):
                found.add(definition.symbol)
        found |= {
            lag
            for state in program.states
            if state.now in found and through_time
            for lag in (state.before, state.past)
        }
    return found


def trace_element(program: Program, target: Definition) -> tuple[Dependence, tuple[Index, ...]]:
    """Trace the dependence on a parameter. For an array it is on one element, whose symbolic indices are returned."""
    if not target.indices:
        return trace(program, Substitution({}, Expander(target.symbol))), ()
    generic = tuple(
        Index(f"{index.name.partition('#')[0]}'#{index.name}", index.axis) for index in target.indices
    )
    unknown = Symbol(f"{text(element(target.symbol, *generic))}#element", **target.symbol.assumptions0)
    chosen = functools.reduce(both, map(equal, target.indices, generic))
    singled_out = {target.symbol: (target.indices, choose(chosen, unknown, target.target))}
    return trace(program, Substitution({}, Expander(unknown), singled_out)), generic


def trace(program: Program, start: Substitution) -> Dependence:
    priors = start.after(program.parameters)
    first_step = priors.after(program.first_states + program.observations)
    lagged = program.lagged
    keys: dict[Series, list[Expr]] = {}
    opaque: set[Series] = set()
    while True:
        lags = {state.before: sum(_coefficient(state, key) * key for key in keys[state]) for state in keys}
        later_steps = replace(priors, values=priors.values | lags).hiding(
            {lag for state in opaque for lag in (state.before, state.past)}
        )
        later_steps = later_steps.after(program.transitions + program.observations)
        expansions = {
            state: _expansions(state, first_step, later_steps) for state in lagged if state not in opaque
        }
        found = {
            state: sorted({*keys.get(state, []), *pair[0], *pair[1]}, key=sympy.default_sort_key)
            for state, pair in expansions.items()
            if pair is not None
        }
        failed = {
            state for state in expansions if state not in found or len(found[state]) > MOST_COEFFICIENTS
        }
        found = {state: used for state, used in found.items() if state not in failed and set(used) - {S.One}}
        if found == keys and not failed:
            break
        keys, opaque = found, opaque | failed
    recursions = tuple(
        Recursion(
            _coefficient(state, key), *(expansion.get(key, S.Zero) for expansion in expansions[state] or ())
        )
        for state in keys
        for key in keys[state]
    )
    return Dependence(priors, first_step, later_steps, recursions)


def _coefficient(state: Series, key: Expr) -> Symbol:
    return plain_symbol(f"coefficient[{text(state.now).replace('[t]', '')}, {text(key)}]")


def _expansions(state: Series, *steps: Substitution) -> tuple[Expansion, ...] | None:
    if state.shape or state.depth:
        known = [{*step.values, *step.arrays, *step.expander.opaque} for step in steps]
        depends = any(state.now in symbols or state.past in symbols for symbols in known)
        return None if depends else ({},) * len(steps)
    try:
        return tuple(step.expander.expand(step(state.now)) for step in steps)
    except NoExpansion:
        return None


def larger_than(expression: Expr, nodes: int) -> bool:
    return any(count > nodes for count, _ in enumerate(sympy.preorder_traversal(expression)))
