"""One run of a filter at given values, as `particle_filter` and `simulate` make."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppl.engines.particle_filter import Filter
from ppl.engines.problem import Chain, Problem
from ppl.engines.records import Outcome
from ppl.runtime import faults


def run_once(
    problem: Problem,
    modes: list[int],
    given: Mapping[int, float],
    seed: int,
    particles: int,
    threads: int = 1,
    **settings: Any,
) -> tuple[Filter, Chain, Outcome]:
    """Raises the model's fault; and an overflow too, if it left no particle."""
    engine, chain = (
        Filter(problem, modes, particles, **settings),
        Chain(problem, np.random.SeedSequence(seed)),
    )
    chain.z[list(given)] = list(given.values())
    if engine.learns:
        # Any draw from the priors will do to take sums of squares about.
        scout = Filter(Problem(problem.kernels, problem.table[:1]), modes, 1)
        scout.run(chain)
        engine = replace(engine, centre=np.nan_to_num(scout.workspace.values[: len(modes), 0]))
    outcome = engine.check(chain, engine.run(chain, threads=threads))
    if outcome.log_likelihood == -math.inf and outcome.overflow != faults.NONE:
        engine.check(chain, outcome._replace(fault=outcome.overflow))
    return engine, chain, outcome
