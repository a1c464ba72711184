"""One run of a filter at given values, as `particle_filter` and `simulate` make."""

import math
import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppl.likelihoods.bootstrap.filter import Filter
from ppl.mcmc.problem import Chain, Problem
from ppl.mcmc.records import Outcome
from ppl.runtime import faults

MOST_BYTES_KEPT = 2**25
_last = threading.local()


def _filter_for(problem: Problem, roles: list[int], particles: int, settings: dict[str, Any]) -> Filter:
    """This thread's last one, if it will do: fresh memory can cost more than a short series does."""
    engine, before = getattr(_last, "filter", (None, None))
    asked = problem.kernels, roles, particles, settings
    if engine and engine.problem.table is problem.table and before == asked:
        engine.workspace.moments[:] = 0.0
        return engine
    engine = Filter(problem, roles, particles, **settings)
    small = (
        not engine.learns
        and sum(array.nbytes for array in (problem.table, *engine.workspace)) <= MOST_BYTES_KEPT
    )
    _last.filter = (engine, asked) if small else (None, None)
    return engine


def run_once(
    problem: Problem,
    roles: list[int],
    given: Mapping[int, float],
    seed: int,
    particles: int,
    threads: int = 1,
    **settings: Any,
) -> tuple[Filter, Chain, Outcome]:
    """Raises the model's fault; and an overflow too, if it left no particle."""
    engine = _filter_for(problem, roles, particles, settings)
    chain = Chain(problem, np.random.SeedSequence(seed))
    chain.z[list(given)] = list(given.values())
    if engine.learns:
        # Any draw from the priors will do to take sums of squares about.
        scout = Filter(Problem(problem.kernels, problem.table[:1]), roles, 1)
        scout.run(chain)
        engine = replace(engine, centre=np.nan_to_num(scout.workspace.values[: len(roles), 0]))
    outcome = engine.check(chain, engine.run(chain, threads=threads))
    if outcome.log_likelihood == -math.inf and outcome.overflow != faults.NONE:
        engine.check(chain, outcome._replace(fault=outcome.overflow))
    return engine, chain, outcome
