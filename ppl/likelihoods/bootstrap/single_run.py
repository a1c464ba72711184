"""One run of the bootstrap filter at given values, for `particle_filter` and `simulate`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppl.likelihoods.bootstrap.filter import Filter
from ppl.mcmc.problem import Chain, Problem
from ppl.mcmc.records import Outcome
from ppl.mcmc.schemes import roles_given
from ppl.runtime import faults


def run_once(
    problem: Problem,
    given: Mapping[int, float],
    seed: int | list[int],
    particles: int,
    threads: int = 1,
    **settings: Any,
) -> tuple[Filter, Chain, Outcome]:
    """Run a new filter once. A fault of the model is raised, and so is an overflow that made every weight zero."""
    roles = roles_given(problem.program, given)
    filter = Filter(problem, roles, particles, **settings)
    chain = Chain(problem, np.random.SeedSequence(seed))
    chain.z[list(given)] = list(given.values())
    if filter.learns:
        # Particle learning centres its sums of squares, and any draw from the priors will do as the centre.
        scout = Filter(Problem(problem.kernels, problem.table[:1]), roles, 1)
        scout.run(chain)
        filter = replace(filter, centre=np.nan_to_num(scout.workspace.values[: len(roles), 0]))
    outcome = filter.check(chain, filter.run(chain, threads=threads))
    if outcome.log_likelihood == -math.inf and outcome.overflow != faults.NONE:
        filter.check(chain, outcome._replace(fault=outcome.overflow))
    return filter, chain, outcome
