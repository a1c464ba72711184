"""Errors that say where a run failed: the line, the row and the parameters."""

import math
from collections.abc import Sequence

import numpy as np

from ppl.codegen.layout import Slots
from ppl.data.cells import censored_text
from ppl.errors import InferenceError
from ppl.language.program import Definition, side_of
from ppl.mcmc.problem import BaseProblem
from ppl.mcmc.records import Outcome
from ppl.runtime import faults
from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.codes import FAILED_SOLVE

OUT_OF_RANGE = "its arithmetic overflows, or its spread is zero"
MOST_SHOWN = 24


def _row(problem: BaseProblem, step: int) -> str:
    step, rows = max(step, 0), problem.table[:, 0]
    if step >= len(rows):  # a fault of the parameters alone, found on the first row
        return f"row {rows[-1] + 1:.0f}"
    if step + 1 < len(rows) and rows[step + 1] == rows[step]:
        return f"a step before row {rows[step]:.0f}"
    return f"row {rows[step]:.0f}" if rows[step] else "the start, before row 1"


def _parameters(problem: BaseProblem, values: Floats) -> str:
    pairs = zip(problem.program.values, values, strict=False)
    shown = [
        f"{item.label} = {value:.6g}"
        for item, value in pairs
        if item.is_parameter
        and not (item.definition.hidden or item.definition.positions)
        and not np.isnan(value)
    ]
    listed = ", ".join(shown[:MOST_SHOWN]) + ", ..." * (len(shown) > MOST_SHOWN)
    return f"\nThe parameters were {listed}." if listed else ""


def _listed(observation: Definition, row: Floats, columns: Slots) -> str:
    values, side = row[columns.span(observation.symbol)], side_of(observation.symbol)
    sides = row[columns.span(side)] if side in columns else np.zeros(len(values))
    listed = ", ".join(map(censored_text, sides, values[:MOST_SHOWN])) + ", ..." * (len(values) > MOST_SHOWN)
    return f"[{listed}]" if len(values) > 1 else listed


def _headline(definition: Definition, problem: str) -> str:
    return f"{definition.span}: {problem}\n{definition.span.excerpt()}"


def code_and_step(fault: float) -> tuple[int, int]:
    """The fault code and the step that a kernel has packed into the payload of a NaN."""
    step, code = divmod(int(np.float64(fault).view(np.uint64)) % 2**51, 2**faults.CODE_BITS)
    return code, step


def fault_error(problem: BaseProblem, code: int, step: int, values: Floats) -> InferenceError:
    fault = problem.layout.faults[code]
    definition = fault.definition
    # Hazards of the parameters alone are found before the step that would meet them.
    step = max(step, 1) if definition in problem.program.transitions and problem.has_first_step else step
    step = max(step, 1 - problem.program.first_index) if definition in problem.program.observations else step
    if fault.hazard:
        reason = fault.hazard.reason
        remedy = "Keep it in range: truncate a prior with `in (lo, hi)`, or use exp, expit, abs or max."
        if fault.hazard.silent:
            remedy = "Indices count from 1. If this one comes from the data, correct that column."
    elif code >= FAILED_SOLVE:
        reason = "the differential equations could not be solved over that step"
        remedy = "Look for a solution that blows up, or a log, root or division that leaves its range."
    else:
        reason = OUT_OF_RANGE
        remedy = "Rescale the model, or narrow its priors. Unlike particle Gibbs, PMMH allows a zero spread."
    what = f"{definition.label} on line {definition.span.line} is NaN at {_row(problem, step)}: {reason}"
    return InferenceError(f"{_headline(definition, what)}{_parameters(problem, values)}\n{remedy}")


def dead_end_error(
    problem: BaseProblem, outcome: Outcome, observations: Sequence[Definition], values: Floats, context: str
) -> InferenceError:
    if outcome.overflow != faults.NONE:
        return InferenceError(f"{context}\n{fault_error(problem, outcome.overflow, outcome.step, values)}")
    unstable = "".join(
        f"Stationary() on line {line} needs values at which the transition is stable, and these may not be. "
        for line in sorted({item.span.line for item in problem.program.rejecting if outcome.step <= 0})
    )
    if not observations or outcome.log_prior == -np.inf:
        return InferenceError(
            f"{context}\nThe priors give no weight to the values tried.{_parameters(problem, values)}\n"
            f"{unstable}Check the bounds that depend on other parameters, or give a start with init=."
        )
    row, columns = problem.table[outcome.step], problem.layout.columns
    seen = " and ".join(f"{item.name} = {_listed(item, row, columns)}" for item in observations)
    what = f"no particle can produce the observation {seen} at {_row(problem, outcome.step)}"
    return InferenceError(
        f"{context}\n{_headline(observations[0], what)}{_parameters(problem, values)}\n{unstable}"
        "Check that row of the data. If it is right, widen the observation's distribution, "
        "give a start with init=, or use more particles."
    )


def fault_codes(log_weights: Floats) -> Integers:
    return np.where(log_weights < math.inf, faults.NONE, log_weights.view(np.int64) % 2**faults.CODE_BITS)


def is_mistake(fault: Integers) -> Integers:
    """Whether each fault is a mistake in the model, and not an overflow. A NaN with no payload has the code 0."""
    return (fault > 0) & (fault % 2 == 0)
