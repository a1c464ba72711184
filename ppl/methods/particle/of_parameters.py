"""Filters that condition on the parameters themselves, whatever scheme a fit ran."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ppl.adaptation import constants, hidden_mass
from ppl.adaptation.proposals import central
from ppl.errors import InferenceError
from ppl.likelihoods.bootstrap.filter import Filter
from ppl.likelihoods.posterior import STREAMS
from ppl.mcmc.problem import Chain, Problem
from ppl.mcmc.workers import Workers
from ppl.methods.interface import Draws
from ppl.methods.particle.particle_count import VarianceEstimator
from ppl.runtime import codes

MOST_CHECK_GROWTH = 8
# The evidence wants this variance of the log-likelihood estimate, within this many particle-steps a run.
WANTED_VARIANCE, PARTICLE_STEPS = 0.7, 2e7


def _filter(problem: Problem, draws: Draws, particles: int) -> Filter:
    """It draws the first states if they are whole numbers, or are many and the fit's own filter drew them."""
    unknowns = problem.program.unknowns
    many = sum(not item.is_parameter for item in unknowns) >= constants.MANY_FIRST_STATES
    roles = [
        codes.FREE
        if not item.is_parameter and (item.range.whole or (many and own == math.inf))
        else codes.EXACT
        for item, own in zip(unknowns, draws.plan.tightness.values(), strict=True)
    ]
    return Filter(problem, roles, particles, paths=False)


def for_check(draws: Draws, seed: np.random.SeedSequence, workers: Workers) -> Filter:
    """A filter for the check for hidden mass. It has at least as many particles as the fit's own."""
    filter = _filter(
        draws.sampler.filter.problem, draws, max(draws.sampler.filter.particles, hidden_mass.FEWEST_PARTICLES)
    )
    # A first state that is held may cease to fit the data as a parameter moves, and so hide that parameter's tail.
    # It is better drawn, unless its prior is so wide that this adds much noise.
    roles = [
        codes.EXACT if item.is_parameter or not item.proper else codes.FREE
        for item in filter.problem.program.unknowns
    ]
    if roles != filter.roles:
        estimator = VarianceEstimator([Chain(filter.problem, child) for child in seed.spawn(2)], workers)
        drawing, z = replace(filter, roles=roles), draws.values[-1, : len(roles)]
        with suppress(InferenceError):
            filter = (
                drawing
                if estimator.variance(drawing, z) < 1.0 + 1.5 * estimator.variance(filter, z)
                else filter
            )
    runs = max(hidden_mass.first_stage_runs(filter.roles.count(codes.EXACT))[0], 1)
    growth = np.clip(hidden_mass.BUDGET * draws.work / runs / filter.work, 1.0, MOST_CHECK_GROWTH)
    return replace(filter, particles=math.ceil(filter.particles * growth))


def for_evidence(problem: Problem, draws: Draws, seed: np.random.SeedSequence, workers: Workers) -> Filter:
    filter = _filter(problem, draws, constants.FEWEST_PARTICLES)
    estimator = VarianceEstimator([Chain(filter.problem, child) for child in seed.spawn(STREAMS)], workers)
    centre = central(draws.values)[: len(filter.roles)]
    while filter.particles * filter.problem.steps < PARTICLE_STEPS:
        if not (variance := estimator.variance(filter, centre)) > WANTED_VARIANCE:
            break
        filter = replace(
            filter, particles=int(filter.particles * np.clip(variance / WANTED_VARIANCE, 1.5, 6))
        )
    return filter
