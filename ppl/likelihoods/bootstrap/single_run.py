"""One run of a filter at given values, as `particle_filter` and `simulate` make."""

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
    seed: int,
    particles: int,
    threads: int = 1,
    **settings: Any,
) -> tuple[Filter, Chain, Outcome]:
    """Run a new filter once. It raises the model's fault, and an overflow too if that left no particle."""
    roles = roles_given(problem.program, given)
    filter = Filter(problem, roles, particles, **settings)
    chain = Chain(problem, np.random.SeedSequence(seed))
    chain.z[list(given)] = list(given.values())
    if filter.learns:
        # Any draw from the priors will do to take sums of squares about.
        scout = Filter(Problem(problem.kernels, problem.table[:1]), roles, 1)
        scout.run(chain)
        filter = replace(filter, centre=np.nan_to_num(scout.workspace.values[: len(roles), 0]))
    outcome = filter.check(chain, filter.run(chain, threads=threads))
    if outcome.log_likelihood == -math.inf and outcome.overflow != faults.NONE:
        filter.check(chain, outcome._replace(fault=outcome.overflow))
    return filter, chain, outcome
