"""`simulate`: data from a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppl.data.steps import blank_table, data_rows
from ppl.distributions.functions import EXACT_INTEGERS
from ppl.front import options
from ppl.front.model import ModelLike, kernels_of
from ppl.runtime import codes, faults

MOST_STEPS = 10**8


def simulate(
    model: ModelLike,
    steps: int,
    params: Mapping[str, float] | None = None,
    seed: int | None = None,
    *,
    inputs: Any = None,
) -> pd.DataFrame:
    """A row for each step, with a column for each state, observation and input. `infer` takes it as it is.

    Parameters that `params` leaves out are drawn from their priors. All are kept in `.attrs["params"]`.

    >>> ppl.simulate("stochastic_volatility", 500, {"gamma": 0.97}, seed=1)
    """
    kernels = kernels_of(model)
    program = kernels.program
    steps, seed = options.whole("steps", steps, most=MOST_STEPS), options.chosen_seed(seed)
    given = options.values_for(program, "params", {} if params is None else params)
    modes = [codes.GIVEN if index in given else codes.FREE for index in range(len(program.unknowns))]
    free = [index for index, mode in enumerate(modes) if mode == codes.FREE]
    options.require_proper(program, free, "simulate", "give its value in params")
    table = blank_table(program, steps, inputs)

    # Importing the engines compiles them, the first time. So it waits for the checks.
    from ppl.engines.particle_filter import Filter
    from ppl.engines.problem import Chain, Problem

    problem = Problem(kernels, table)
    engine, chain = Filter(problem, modes, 1, kernel="simulate"), Chain(problem, np.random.SeedSequence(seed))
    chain.z[list(given)] = list(given.values())
    outcome = engine.check(chain, engine.run(chain))
    if outcome.overflow != faults.NONE:
        engine.check(chain, outcome._replace(fault=outcome.overflow))
    engine.draw_path(chain)

    columns = {state.name: chain.path[:, row] for row, state in enumerate(program.states)}
    columns |= {series.name: table[:, kernels.layout.columns[series.now]] for series in program.columns}
    frame = pd.DataFrame({name: data_rows(program, column) for name, column in columns.items()})
    for item in program.transitions + program.observations:
        column = frame[item.name]
        if (
            item.random
            and item.distribution.family.discrete
            and ((column.abs() < EXACT_INTEGERS) & (column % 1 == 0)).all()
        ):
            frame[item.name] = column.astype(np.int64)
    frame.attrs["params"] = {
        item.name: float(chain.values[index])
        for index, item in enumerate(program.unknowns)
        if item in program.parameters
    }
    return frame
