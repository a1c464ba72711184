"""How derived quantities and deterministic states depend on one parameter, given the random states.

Within a step they are substituted. Across steps it is shown by induction that a state is a sum of fixed
functions of the parameter, and the coefficients of that sum follow a recursion of their own.
"""

from dataclasses import dataclass

import sympy
from sympy import Expr, S, Symbol

from ppl.augmentation.expansion import Expander, Expansion, NoExpansion
from ppl.distributions.notation import text
from ppl.language.program import Definition, Program, Series, plain_symbol

MOST_COEFFICIENTS = 3
# Substitution can double an expression at each line. Past this many nodes it is not attempted.
LARGEST_SUBSTITUTION = 1000


@dataclass(frozen=True)
class Recursion:
    """One coefficient of a state. `symbol` is its value at the step before."""

    symbol: Symbol
    first: Expr
    later: Expr


@dataclass(frozen=True)
class Substitution:
    """Writes an expression so that its dependence on the parameter shows."""

    values: dict[Symbol, Expr]
    expander: Expander

    def __call__(self, expression: Expr) -> Expr:
        return expression.xreplace(self.values)

    def after(self, definitions: tuple[Definition, ...]) -> "Substitution":
        values, expander = dict(self.values), self.expander
        for definition in definitions:
            if definition.random or not expander.involves(
                value := Substitution(values, expander)(definition.value)
            ):
                continue
            if _larger_than(value, LARGEST_SUBSTITUTION):
                expander = Expander(expander.parameter, expander.opaque | {definition.symbol})
            else:
                values[definition.symbol] = value
        return Substitution(values, expander)


@dataclass(frozen=True)
class Dependence:
    priors: Substitution
    first_step: Substitution
    later_steps: Substitution
    recursions: tuple[Recursion, ...]


def trace(program: Program, parameter: Symbol) -> Dependence:
    priors = Substitution({}, Expander(parameter)).after(program.parameters)
    first_step = priors.after(program.first_states)
    lagged = program.lagged
    keys: dict[Series, list[Expr]] = {}
    opaque: set[Series] = set()
    while True:
        lags = {state.before: sum(_coefficient(state, key) * key for key in keys[state]) for state in keys}
        expander = Expander(parameter, priors.expander.opaque | {state.before for state in opaque})
        later_steps = Substitution(priors.values | lags, expander).after(program.transitions)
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
    return plain_symbol(f"coefficient[{state.name}, {text(key)}]")


def _expansions(state: Series, *steps: Substitution) -> tuple[Expansion, ...] | None:
    try:
        return tuple(step.expander.expand(step(state.now)) for step in steps)
    except NoExpansion:
        return None


def _larger_than(expression: Expr, nodes: int) -> bool:
    return any(count > nodes for count, _ in enumerate(sympy.preorder_traversal(expression)))
