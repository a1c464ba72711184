"""From the pilot to a sampler that is ready: its noise, its particles and its proposals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ppl.engines.particle_filter import Filter
from ppl.engines.problem import Chain, Problem
from ppl.engines.samplers import PMMH, Gibbs, Sampler, stacked
from ppl.runtime import codes
from ppl.runtime.arrays import Floats, aligned
from ppl.tuning.conditioning import modes_for, noise_for, observe
from ppl.tuning.particle_count import choose_particles, measure_variance, most_particles
from ppl.tuning.pilot import Pilot, Survey, restart
from ppl.tuning.plan import Request
from ppl.tuning.proposals import best_share, fit_modes
from ppl.tuning.workers import Workers

TIGHTNESS = 0.5
# Pseudo-observations that need this many times the pilot's particles are made tighter.
MOST_EXTRA_PARTICLES, TIGHTENING, MOST_TIGHTENINGS = 10, 4, 3
SAMPLING_WORK = 2e7  # particle-steps a run


@dataclass(frozen=True)
class Tuned:
    sampler: Sampler
    chains: Sequence[Chain]
    tightness: Sequence[float]
    variance: float
    warmup: int
    modes: int  # how many the pilot found
    pilot_settled: bool


def tune(problem: Problem, request: Request, seed: np.random.SeedSequence, workers: Workers) -> Tuned:
    """Nothing adapts once this returns."""
    pilot = Pilot(problem, request, seed, workers)
    survey = pilot.run()
    workers.phase("choosing particles")
    filter, tightness, variance = _choose_filter(problem, request, survey, pilot.spares, workers)
    workers.phase("warm-up")
    iterations = 60 + 15 * len(problem.program.unknowns) if request.warmup is None else request.warmup
    sampler: Sampler
    if request.sampler == "gibbs":
        sampler = _warm_gibbs(Gibbs(filter, request.rejuvenate), survey, iterations, workers)
    else:
        sampler = _warm_pmmh(PMMH(filter), survey, pilot.spares[0], iterations, workers)
    return Tuned(
        sampler, survey.chains, tightness, variance, iterations, survey.modes.separate, survey.settled
    )


def _choose_filter(
    problem: Problem, request: Request, survey: Survey, spares: Sequence[Chain], workers: Workers
) -> tuple[Filter, list[float], float]:
    modes, pilot = modes_for(request.tightness), survey.sampler.filter
    noisy = codes.NOISY in modes
    centre = survey.values[survey.central]
    if noisy:
        # Within modes, so that z tells them apart.
        signals = observe(pilot, spares[0], survey.values)[0]
        groups = [signals[survey.labels == label] for label in np.unique(survey.labels)]
        with np.errstate(over="ignore", invalid="ignore"):
            variances = np.nan_to_num(sum(len(group) * group.var(axis=0) for group in groups) / len(signals))

    for tightening in range(MOST_TIGHTENINGS + 1):
        tightness = [
            TIGHTNESS / TIGHTENING**tightening if value is None else value for value in request.tightness
        ]
        noise = noise_for(problem, tightness, signals.mean(axis=0), variances) if noisy else None
        build = partial(
            Filter,
            problem,
            modes,
            noise=noise,
            centre=centre[: len(modes)],
            learns=request.filter == "learning",
        )
        z = centre[: len(modes)]
        if noisy:
            z = np.quantile(
                observe(build(1), spares[0], np.tile(centre, (101, 1)))[1], 0.5, axis=0, method="nearest"
            )
        measure = partial(measure_variance, z=z, spares=spares, workers=workers)
        if request.particles is not None:
            filter = build(request.particles)
            return filter, tightness, measure(filter)
        most = most_particles(problem, SAMPLING_WORK)
        may_tighten = None in request.tightness and tightening < MOST_TIGHTENINGS and survey.variance < 3
        if may_tighten:
            most = min(most, MOST_EXTRA_PARTICLES * pilot.particles)
        filter, variance = choose_particles(build, pilot.particles * (2 if noisy else 1), most, measure)
        if variance < 2 or not may_tighten:
            break
    return filter, tightness, variance


def _warm_gibbs(sampler: Gibbs, survey: Survey, iterations: int, workers: Workers) -> Gibbs:
    positions = sampler.positions(survey.values, survey.chains[0].random)
    spread = np.nan_to_num(positions, posinf=0.0, neginf=0.0).std(axis=0)
    for chain in survey.chains:
        chain.scales = aligned(len(spread))
        chain.scales[:] = np.where(spread > 0, spread, 1.0)
    sampler.adapting = True
    workers.map(partial(sampler.sample, draws=iterations, tick=workers.tick), survey.chains)
    sampler.adapting = False
    return sampler


def _warm_pmmh(sampler: PMMH, survey: Survey, spare: Chain, iterations: int, workers: Workers) -> PMMH:
    def positions_for(values: Floats, chain: Chain) -> Floats:
        noisy = codes.NOISY in sampler.filter.modes
        return sampler.positions(observe(sampler.filter, chain, values)[1] if noisy else values, chain.random)

    def start(chain: Chain) -> None:
        own, others = chain.values.copy(), chain.random.permutation(survey.values)
        restart(
            sampler,
            chain,
            lambda attempt: positions_for((others[attempt % len(others)] if attempt else own)[None], chain)[
                0
            ],
            workers,
        )

    workers.map(start, survey.chains)
    # The pilot's draws, each given a z, are draws of z.
    positions = positions_for(survey.values, spare)
    usable = np.isfinite(positions).all(axis=1)
    positions, labels = positions[usable], survey.labels[usable]
    guess = 2 * np.diag(
        np.median([positions[labels == label].var(axis=0) for label in np.unique(labels)], axis=0)
    )
    modes = fit_modes(positions, labels, guess)
    sampler.proposal = modes.proposal(0.5)
    if iterations:
        trace = stacked(
            workers.map(partial(sampler.sample, draws=iterations, tick=workers.tick), survey.chains)
        )
        positions = np.concatenate([positions, *trace.positions])
        modes = fit_modes(positions, modes.nearest(positions), modes.within)
        sampler.proposal = modes.proposal(best_share(trace, modes.within))
    return sampler
