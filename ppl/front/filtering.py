"""`particle_filter`: one run at fixed parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ppl.data.steps import data_rows, observed_table
from ppl.errors import InferenceError
from ppl.front import options
from ppl.front.model import ModelLike, kernels_of
from ppl.runtime import codes, faults
from ppl.runtime.arrays import Floats
from ppl.tuning.plan import FILTERS


@dataclass(frozen=True)
class FilterResult:
    """Where every weight becomes zero, the log-likelihood is -inf, the ESS 0 and the moments NaN."""

    log_likelihood: float  # the log of an unbiased estimate
    ess: Floats  # (time,): the effective number of particles after each row is scored
    _moments: dict[str, Floats] = field(repr=False)

    @cached_property
    def filtered(self) -> xr.Dataset:
        """Each state by (statistic, time), where statistic is "mean" or "sd"."""
        return xr.Dataset(
            {name: (("statistic", "time"), moments) for name, moments in self._moments.items()},
            coords={"statistic": ["mean", "sd"], "time": np.arange(1, len(self.ess) + 1)},
        )


def particle_filter(
    model: ModelLike,
    data: Any,
    params: Mapping[str, float] | None = None,
    particles: int = 1000,
    seed: int | None = None,
    *,
    filter: str = "bootstrap",
    columns: Mapping[str, str] | None = None,
) -> FilterResult:
    """Filter the data, with a value in `params` for every parameter.

    With filter="learning", conjugate parameters may be left out. The particles then learn them, starting from
    their priors, and the likelihood is the marginal one.

    >>> result = ppl.particle_filter("local_level", flow, {"beta_x": 7e-4, "beta_y": 7e-5}, seed=1)
    >>> result.log_likelihood, result.filtered["x"].sel(statistic="mean"), result.ess
    """
    kernels = kernels_of(model)
    program = kernels.program
    learns = options.one_of("filter", filter, FILTERS) == "learning"
    particles, seed = (
        options.whole("particles", particles, most=options.MOST_PARTICLES),
        options.chosen_seed(seed),
    )
    given = options.values_for(program, "params", {} if params is None else params)
    free = [index for index in range(len(program.unknowns)) if index not in given]
    modes = [codes.GIVEN if index in given else codes.FREE for index in range(len(program.unknowns))]
    learned = [item.conditional.target for item in kernels.learning(modes).redraws] if learns else []
    absent = [program.unknowns[index] for index in free if program.unknowns[index] in program.parameters]
    if absent := [item for item in absent if item not in learned]:
        raise InferenceError(
            f"params has no value for {', '.join(item.label for item in absent)}. The filter needs one for every "
            'parameter, except the conjugate ones under filter="learning".'
        )
    options.require_proper(program, free, "The filter", "give its value in params")
    table = observed_table(program, data, columns)

    # Importing the engines compiles them, the first time. So it waits for the checks.
    from ppl.engines.particle_filter import Filter
    from ppl.engines.problem import Chain, Problem

    problem = Problem(kernels, table)
    engine, chain = (
        Filter(problem, modes, particles, learns=bool(learned), paths=False, moments=True),
        Chain(problem, np.random.SeedSequence(seed)),
    )
    chain.z[list(given)] = list(given.values())
    if learned:
        # Any draw from the priors will do to take sums of squares about.
        scout = Filter(Problem(kernels, table[:1]), modes, 1)
        scout.run(chain)
        engine = replace(engine, centre=np.nan_to_num(scout.workspace.values[: len(modes), 0]))
    outcome = engine.check(chain, engine.run(chain))
    if outcome.log_likelihood == -math.inf and outcome.overflow != faults.NONE:
        engine.check(chain, outcome._replace(fault=outcome.overflow))

    moments = engine.workspace.moments
    moments[outcome.step :, 1:] = np.nan
    moments = data_rows(program, moments)
    by_state = {
        state.name: moments[:, 1 + 2 * row : 3 + 2 * row].T for row, state in enumerate(program.states)
    }
    return FilterResult(outcome.log_likelihood, moments[:, 0].copy(), by_state)
