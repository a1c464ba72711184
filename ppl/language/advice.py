"""Warnings: what is allowed in a model, and is probably not meant."""

import math
from collections.abc import Iterator

import numpy as np
import sympy
from sympy import Expr

from ppl.distributions.arrays import elements_of, total
from ppl.distributions.distribution import Range
from ppl.distributions.evaluation import evaluate
from ppl.distributions.functions import less
from ppl.language.catalogue import Mistake
from ppl.language.differential import equations_of
from ppl.language.program import CLOCK_TIME, TIME, Definition, Program, symbols_in

LONGEST_DERIVATION = 200  # operations


def advice(program: Program) -> list[tuple[str, str]]:
    """Each as one line, and in full."""
    found = [*_unused(program), *_misfits(program), *_held_times(program)]
    found.sort(key=lambda item: item[1].span.begin)
    return [
        (problem, mistake.message(problem, remedy, item.span)) for mistake, item, problem, remedy in found
    ]


Finding = tuple[Mistake, Definition, str, str]


def _unused(program: Program) -> Iterator[Finding]:
    lags = {lag: state.now for state in program.states for lag in (state.before, state.past)}
    by_symbol: dict[sympy.Symbol, list[Definition]] = {}
    for definition in program.definitions:
        by_symbol.setdefault(definition.symbol, []).append(definition)
    waiting = [*program.observations, *filter(None, [program.labels])]
    reached: set[sympy.Symbol] = set()
    while waiting:
        for symbol in {lags.get(symbol, symbol) for symbol in waiting.pop().reads} - reached:
            reached.add(symbol)
            waiting += by_symbol.get(symbol, [])
    for item in program.parameters + program.cluster_parameters:
        if item.random and item.symbol not in reached:
            label = (item.written or item).label
            problem = f"{label} touches no observation, so its posterior is its prior"
            yield Mistake.UNUSED, item, problem, "Use it in a transition or an observation, or remove it."


def _held_times(program: Program) -> Iterator[Finding]:
    for system in filter(None, map(equations_of, program.transitions)):
        inner = system.slopes + system.formulas
        held = set().union(*(item.reads for item in inner)) - {item.symbol for item in inner}
        carried = {state.now for state in program.lagged}
        for item in program.transitions:
            if item.symbol in held - carried and not item.random and item.reads & {TIME, CLOCK_TIME}:
                problem = f"{item.label} reads t, and the differential equations hold it at each step's end"
                remedy = f"Write `let {item.label} = ...` to have it change within the step."
                yield Mistake.HELD, item, problem, remedy


def _misfits(program: Program) -> Iterator[Finding]:
    """A hazard that one parameter decides is tried at values across that parameter's range."""
    derived: dict[sympy.Symbol, Expr] = {}
    for item in program.derived:
        if (
            not item.indices
            and sympy.count_ops(value := item.formulas[0].xreplace(derived)) < LONGEST_DERIVATION
        ):
            derived[item.symbol] = value
    # A prior whose bounds rest on other parameters may be in range after all.
    priors = {
        item.symbol: item
        for item in program.parameters
        if item.random and not symbols_in(item.distribution.support)
    }
    for reader in program.definitions:
        for hazard in (hazard for hazard in reader.hazards if not hazard.pole):
            condition = _essence(hazard.condition.xreplace(derived))
            if len(read := condition.free_symbols & priors.keys()) != 1:
                continue
            prior, value = priors[read.pop()], sympy.Dummy()
            reads = elements_of(prior.symbol, condition)
            condition = condition.xreplace({reads[0]: value})
            if (
                condition.free_symbols == {value}
                and evaluate(condition, {value: _across(prior.distribution.range)}).any()
            ):
                del priors[prior.symbol]
                problem = (
                    f"the prior of {prior.label} allows values at which {reader.label} "
                    f"on line {reader.span.line} fails: {hazard.reason}"
                )
                remedy = (
                    "Truncate it with `in (lo, hi)`, or choose a prior that "
                    "fits, such as HalfNormal or Gamma for an sd."
                )
                yield Mistake.SUPPORT, prior, problem, remedy


def _essence(condition: Expr) -> Expr:
    """Without the sum over an array's elements, or the positive factors of a product that must not be negative."""
    if isinstance(condition, less) and condition.args[0] == 0 and isinstance(condition.args[1], total):
        return _essence(condition.args[1].args[0])
    if isinstance(condition, less) and condition.args[1] == 0 and condition.args[0].is_Mul:
        return less(sympy.Mul(*(factor for factor in condition.args[0].args if not factor.is_nonnegative)), 0)
    return condition


def _across(bounds: Range) -> np.ndarray:
    sizes = np.array([0.001, 0.37, 1.37, 3.3, 11.1, 1001.1, 1e6 + 0.5])
    ends = [end + sign * sizes for end, sign in ((bounds.lower, 1), (bounds.upper, -1)) if math.isfinite(end)]
    values = np.concatenate([sizes, -sizes, *ends])
    values = values.round() if bounds.whole else values
    return values[bounds.holds(values)]
