"""Runs the check for hidden mass on a fit's draws, and says what to try when it fails."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ppl.adaptation import estimators
from ppl.adaptation.hidden_mass import Filters, first_stage_runs
from ppl.errors import InferenceError
from ppl.mcmc.plan import Request
from ppl.mcmc.problem import Chain, Problem
from ppl.mcmc.workers import Workers
from ppl.runtime import codes
from ppl.runtime.arrays import Floats

# The first stage of the check gets this share of the work of the fit, unless the fewest particles cost more.
BUDGET = 0.05
FEWEST_PARTICLES, MOST_PARTICLES = 32, 2048
MORE_PARTICLES = 8


def integrating_filters(
    filter: Any, work: float, seed: np.random.SeedSequence, workers: Workers
) -> Callable[[int], Filters]:
    """For a fit by an exact or twisted filter that took this much work."""
    from ppl.likelihoods.twisted.filter import Witness

    first = estimators.of_integrator(filter, seed, workers)
    if not filter.twist:
        return lambda _: Filters(first, noisy=False)
    runs = first_stage_runs(len(first.coordinates.unknowns))[1]
    each = Witness.beside(filter, FEWEST_PARTICLES).work / FEWEST_PARTICLES
    particles = int(np.clip(BUDGET * work / runs / each, FEWEST_PARTICLES, MOST_PARTICLES))
    return lambda effort: Filters(
        first, estimators.of_integrator(Witness.beside(filter, particles * effort), seed, workers)
    )


def particle_filters(
    own: Any,
    tightness: Sequence[float],
    values: Floats,
    work: float,
    seed: np.random.SeedSequence,
    workers: Workers,
) -> Callable[[int], Filters]:
    """For a fit by the filter `own`. The check's conditions on the parameters, and has at least as many particles."""
    from ppl.likelihoods.bootstrap.filter import Filter
    from ppl.methods.particle.particle_count import VarianceEstimator

    problem, particles = own.problem, max(own.particles, FEWEST_PARTICLES)
    filter = Filter(problem, estimators.roles_of_parameters(problem, tightness), particles, paths=False)
    # A first state that is held may cease to fit the data as a parameter moves, and so hide that parameter's tail.
    # It is better drawn, unless its prior is so wide that this adds much noise.
    roles = [
        codes.EXACT if item.is_parameter or not item.proper else codes.FREE
        for item in problem.program.unknowns
    ]
    if roles != filter.roles:
        gauge, drawing = (
            VarianceEstimator([Chain(problem, child) for child in seed.spawn(2)], workers),
            replace(filter, roles=roles),
        )
        z = values[-1, : len(roles)]
        with suppress(InferenceError):
            filter = drawing if gauge.variance(drawing, z) < 1.0 + 1.5 * gauge.variance(filter, z) else filter
    affordable = BUDGET * work / max(first_stage_runs(filter.roles.count(codes.EXACT))[0], 1) / filter.work
    particles = math.ceil(particles * min(max(affordable, 1.0), MORE_PARTICLES))
    return lambda effort: Filters(
        estimators.of_filter(replace(filter, particles=particles * effort), seed, workers)
    )


def next_request(problem: Problem, request: Request, plan: Mapping[str, Any]) -> Request | None:
    """What "auto" tries after this plan has failed the check, if anything.

    A twisted filter gives way to the particle samplers. Any other method has one more try.
    """
    from ppl.methods.particle.particle_count import most_particles

    if request.filter != "auto" or any(item.filter != "twisted" for item in request.abandoned[:-1]):
        return None
    if plan["filter"] in ("exact", "twisted"):
        return request
    if request.particles:
        return None
    if plan["sampler"] == "gibbs":
        return replace(request, sampler="pmmh") if request.sampler == "auto" else None
    particles = min(MORE_PARTICLES * plan["particles"], most_particles(problem, math.inf))
    return (
        replace(request, sampler="pmmh", particles=particles) if particles > 2 * plan["particles"] else None
    )
