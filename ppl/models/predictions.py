"""Forecasts from a state-space model, and its posterior predictive draws of the data."""

import math
from typing import Any

import numpy as np
import xarray as xr

from ppl import arguments
from ppl.data.columns import Columns
from ppl.data.doubts import future_doubts, warn_of
from ppl.data.future import future_labels, future_times, times_among
from ppl.data.needs import check_needed
from ppl.data.steps import laid_out, read_inputs, row_steps, wanted_by
from ppl.data.times import MOST_STEPS
from ppl.errors import DataError
from ppl.language.program import Program
from ppl.mcmc.memory import require_bytes
from ppl.mcmc.problem import Chain, Problem
from ppl.models.bound import Bound
from ppl.results.assembly import gathered, states_in
from ppl.runtime.arrays import Floats


def predict(
    bound: Bound, table: Floats, values: Floats, paths: Floats, given: int, seed: np.random.SeedSequence
) -> dict[str, Floats]:
    """Draw the observations along the paths; or, if that many steps are `given`, all that comes after them.

    Each has the axes (chain, draw, row) and then its own.
    """
    from ppl.mcmc import failures
    from ppl.models.prediction_loop import predict_draws

    program, problem, lead = bound.program, Problem(bound.kernels, table), values.shape[:2]
    rows, count, moving = row_steps(table), math.prod(lead), given > 0
    rows = rows[rows >= given]
    observed = program.columns[: len(program.observations)]
    # The inputs come after the observations, and are not copied for each draw.
    width = max((problem.layout.columns.span(item.now).stop for item in observed), default=0)
    require_bytes(
        16 * count * len(rows) * (width + moving * program.state_count),
        "Ask for fewer steps or draws.",
    )
    states = np.empty((count * moving, len(rows), program.state_count))
    tables = np.empty((count, len(rows), width))
    chain = Chain(problem, seed)
    context = chain.context(problem, problem.knowledge([0] * len(program.unknowns)))
    flat = (np.ascontiguousarray(array.reshape(count, *array.shape[2:])) for array in (values, paths))
    result = predict_draws(bound.kernels.address("predict"), context, given, *flat, rows, states, tables)
    if math.isnan(result):
        raise failures.fault_error(problem, *failures.code_and_step(result), chain.values)
    variables = gathered(program, observed, problem.layout.columns, tables.reshape(*lead, *tables.shape[1:]))
    variables = {name: bound.decoded(name, np.ascontiguousarray(codes)) for name, codes in variables.items()}
    return (states_in(problem.layout, states.reshape(*lead, *states.shape[1:])) if moving else {}) | variables


def steps_needed(program: Program) -> int:
    """How many of a path's last steps a forecast reads."""
    return max((state.depth for state in program.windowed), default=0) + 1


def forecast(
    bound: Bound, trace: Any, seed: np.random.SeedSequence, steps: Any, inputs: Any, times: Any
) -> xr.Dataset:
    program = bound.program
    steps = arguments.whole(
        "steps", np.size(times) if steps is None and times is not None else steps, most=MOST_STEPS
    )
    wanted, past = wanted_by(program, program.inputs), len(bound.labels.rows)
    if bool(wanted) != (inputs is not None):
        needed = f"The model reads {', '.join(wanted)}. Pass their next {steps} rows with inputs=."
        raise DataError(needed if wanted else "inputs= is given, and the model has no input. Leave it out.")
    future = read_inputs(program, inputs)
    for name, values in future.values.items():
        if values.shape != (steps, *program.sizes_of(name)):
            raise DataError(
                f"inputs gives {name} the shape {values.shape}, and {steps} "
                f"steps need {(steps, *program.sizes_of(name))}."
            )
        if name in future.levels:
            future.values[name] = _recoded(bound, future, name)
    check_needed(program, future, steps, simulating=True)
    future.values = {name: _in_fitted_order(bound, future, name) for name in future.values}
    if times is None and program.clock and bound.times:
        times = times_among(future.table, program.clock.column, bound.times)
    extended = future_times(bound.times, steps, times) if bound.times else None
    rows = extended.labels[past:] if extended else future_labels(bound.labels.rows, steps, times)
    warn_of(future_doubts(program, future, None if times is None else extended, steps))

    blank = {name: np.full((steps, *values.shape[1:]), np.nan) for name, values in bound.values.items()}
    columns = {
        name: np.concatenate([values, future.values.get(name, blank[name])])
        for name, values in bound.values.items()
    }
    given, slots = min(steps_needed(program), len(bound.table)), bound.kernels.layout.columns
    table = laid_out(program, columns, extended, past + steps)[len(bound.table) - given :].copy()
    for series in program.columns:
        lagged = series.past if series.depth else series.before
        if lagged in slots and np.isnan(table[given, slots.span(lagged)]).any():
            which = f"one of its last {series.depth} values" if series.depth > 1 else "its last value"
            raise DataError(
                f"The model reads {series.name}[t-{series.depth or 1}], and {which} is missing. "
                "Fit the data up to the last one known."
            )
    variables = predict(bound, table, trace.values, trace.paths[:, :, -given:], given, seed)
    return bound.by_draw(variables, np.arange(trace.values.shape[1]), rows)


def _in_fitted_order(bound: Bound, future: Columns, name: str) -> Floats:
    """A future input, in the data's order along each axis that both the data and the inputs label."""
    values = future.values[name]
    for place, axis in enumerate(bound.program.shapes[name], 1):
        known, own = (
            [str(label) for label in labels.get(axis.name, ())]
            for labels in (bound.labels.axes, future.table.axis_labels)
        )
        if known == own or {*known}.isdisjoint(own):
            continue
        if absent := [label for label in known if label not in own]:
            raise DataError(
                f"inputs has no {axis.name} {absent[0]}, which the data had. Give {name} for each of them."
            )
        values = values.take([own.index(label) for label in known], place)
    return values


def _recoded(bound: Bound, future: Columns, name: str) -> Floats:
    """A future input, coded by the categories of the data that were fitted."""
    codes = future.values[name].copy()
    for at in np.ndindex(future.levels[name].shape):
        known, own = bound.labels.levels[name][at], future.levels[name][at]
        if new := [level for level in own if level not in known]:
            raise DataError(
                f"inputs gives {name} the category {new[0]!r}, which the data did not have. Use one that they did."
            )
        codes[:, *at] = np.array([np.nan, *(known.index(level) + 1 for level in own)])[
            np.nan_to_num(codes[:, *at]).astype(int)
        ]
    return codes
