"""Short runs that the pictures of a fit need."""

import math
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ppl.data.steps import row_steps
from ppl.results.assembly import parameters_in
from ppl.results.evidence import central
from ppl.runtime import codes
from ppl.runtime.arrays import Floats

if TYPE_CHECKING:
    from ppl.execution.run import Run

PRIOR_DRAWS, PARTICLES = 20_000, 1000


def _centre(run: "Run") -> Floats:
    values = run.record["trace"]["values"]
    return central(values.reshape(math.prod(values.shape[:2]), -1))


def prior_draws(run: "Run", seed: np.random.SeedSequence) -> dict[str, Floats]:
    """By (draws, own axes). NaN for what rests on a Flat prior."""
    program, layout, centre = run.bound.program, run.bound.kernels.layout, _centre(run)
    flat = [index for index, item in enumerate(program.unknowns) if not item.proper]
    count = max(1000, min(PRIOR_DRAWS, 5_000_000 // max(len(centre), 1)))
    if program.labels:
        from ppl.likelihoods.mixture import calls

        context, values = run.job.problem.context(seed), np.empty((count, len(centre)))
        for row in values:
            context.values[:], context.values[flat] = np.nan, centre[flat]
            calls.call(run.bound.kernels.address("set_priors"), context, 1, np.zeros(1), np.zeros(1))
            row[:] = context.values
    else:
        from ppl.likelihoods.bootstrap.filter import Filter
        from ppl.mcmc.problem import Chain, Problem

        problem = Problem(run.bound.kernels, run.bound.table[:1])
        engine, chain = (
            Filter(
                problem,
                [codes.GIVEN if index in flat else codes.FREE for index in range(len(program.unknowns))],
                count,
            ),
            Chain(problem, seed),
        )
        chain.z[:] = centre[: len(chain.z)]
        engine.run(chain)
        values = engine.workspace.values.T.copy()
    unfounded = {program.unknowns[index].definition.symbol for index in flat}
    for item in program.parameters:
        if item.symbol in unfounded or not unfounded.isdisjoint(item.reads):
            unfounded.add(item.symbol)
            values[:, layout.values.span(item.symbol)] = np.nan
    return parameters_in(layout, values)


def filter_ess(run: "Run", seed: np.random.SeedSequence) -> tuple[xr.DataArray, int]:
    """At central values, and resampling at every step, so that each row's ESS is its own."""
    from ppl.likelihoods.bootstrap.filter import Filter
    from ppl.mcmc.problem import Chain

    problem = run.job.problem
    roles = [codes.GIVEN] * len(problem.program.unknowns)
    engine, chain = (
        Filter(problem, roles, PARTICLES, threshold=2.0, paths=False, moments=True),
        Chain(problem, seed),
    )
    chain.z[:] = _centre(run)[: len(chain.z)]
    engine.run(chain)
    return xr.DataArray(
        engine.workspace.moments[row_steps(problem.table), 0], {"time": run.bound.labels.rows}
    ), PARTICLES
