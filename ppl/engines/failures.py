"""Errors that say where a run failed: the line, the row and the parameters."""

from collections.abc import Sequence

import numpy as np

from ppl.engines.problem import Problem
from ppl.engines.records import Outcome
from ppl.errors import InferenceError
from ppl.language.program import Definition
from ppl.runtime import faults
from ppl.runtime.arrays import Floats

OUT_OF_RANGE = "its arithmetic overflows, or its spread is zero"


def _row(problem: Problem, step: int) -> str:
    row = max(step, 0) + problem.program.first_index
    return f"row {row}" if row else "the start, before row 1"


def _parameters(problem: Problem, values: Floats) -> str:
    rows = problem.kernels.layout.values
    pairs = [(item.label, values[rows[item.symbol]]) for item in problem.program.parameters]
    listed = ", ".join(f"{label} = {value:.6g}" for label, value in pairs if not np.isnan(value))
    return f"\nThe parameters were {listed}." if listed else ""


def _headline(definition: Definition, problem: str) -> str:
    return f"{definition.span}: {problem}\n{definition.span.excerpt()}"


def fault_error(problem: Problem, code: int, step: int, values: Floats) -> InferenceError:
    fault = problem.kernels.layout.faults[code]
    definition = fault.definition
    # Hazards of the parameters alone are found before the step that would meet them.
    step = max(step, 1) if definition in problem.program.transitions else step
    step = max(step, 1 - problem.program.first_index) if definition in problem.program.observations else step
    if fault.hazard:
        reason = fault.hazard.reason
        remedy = "Keep it in range: truncate a prior with `in (lo, hi)`, or use exp, expit, abs or max."
    else:
        reason = OUT_OF_RANGE
        remedy = 'Rescale the model, or narrow its priors. Unlike particle Gibbs, sampler="pmmh" allows a zero spread.'
    what = f"{definition.label} on line {definition.span.line} is NaN at {_row(problem, step)}: {reason}"
    return InferenceError(f"{_headline(definition, what)}{_parameters(problem, values)}\n{remedy}")


def dead_end_error(
    problem: Problem, outcome: Outcome, observations: Sequence[Definition], values: Floats, context: str
) -> InferenceError:
    if outcome.overflow != faults.NONE:
        return InferenceError(f"{context}\n{fault_error(problem, outcome.overflow, outcome.step, values)}")
    if not observations or outcome.log_prior == -np.inf:
        return InferenceError(
            f"{context}\nThe priors give no weight to the values tried.{_parameters(problem, values)}\n"
            "Check the bounds that depend on other parameters, or give a start with init=."
        )
    row, columns = problem.table[outcome.step], problem.kernels.layout.columns
    seen = " and ".join(f"{item.name} = {row[columns[item.symbol]]:.15g}" for item in observations)
    what = f"no particle can produce the observation {seen} at {_row(problem, outcome.step)}"
    return InferenceError(
        f"{context}\n{_headline(observations[0], what)}{_parameters(problem, values)}\n"
        "Check that row of the data. If it is right, widen the observation's distribution, "
        "give a start with init=, or use more particles."
    )
