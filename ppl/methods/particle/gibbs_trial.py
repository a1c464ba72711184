"""A trial run of particle Gibbs, which measures how fast the unknowns mix given the path. No formula predicts that."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ppl.adaptation import constants
from ppl.adaptation.pseudo_noise import Spreads
from ppl.errors import InferenceError
from ppl.mcmc.request import Request
from ppl.mcmc.schemes import Conditioning, tightness_of
from ppl.mcmc.traces import stacked
from ppl.mcmc.workers import Workers
from ppl.methods.particle.choice import Choice
from ppl.methods.particle.pilot import PilotResult
from ppl.methods.particle.samplers import Gibbs
from ppl.methods.particle.warmup import warm_gibbs
from ppl.runtime.arrays import Floats


@dataclass(frozen=True)
class Trial:
    relaxation: Floats  # for each unknown, 1 minus the AR(1) coefficient of a sweep
    choices: list[Choice]  # the runs made, if the request allows them as they are


def try_gibbs(
    request: Request,
    pilot_result: PilotResult,
    spreads: Spreads,
    renews_path: bool,
    work: float,
    workers: Workers,
) -> Trial:
    """Run particle Gibbs, with the filter conditioned on the parameters, for about this much `work`.

    `renews_path` says that ancestor sampling renews the whole path even with few particles.
    """
    pilot, chains = pilot_result.filter, pilot_result.chains
    program = pilot.problem.program
    proper = all(item.distribution.family.proper for item in program.first_states if item.random)
    scheme = "initial" if request.scheme == "initial" or not proper else "parameters"
    conditioning = Conditioning(scheme, tightness_of(program, scheme))
    allowed = renews_path and request.scheme in ("auto", scheme) and request.filter != "learning"

    def run(particles: int) -> tuple[Choice, Floats]:
        sampler = Gibbs(spreads.filter(conditioning, particles), request.rejuvenate)
        sweeps = int(
            np.clip(
                work / sampler.work / len(chains), constants.FEWEST_TRIAL_SWEEPS, constants.MOST_TRIAL_SWEEPS
            )
        )
        saved = [(chain.values.copy(), chain.path.copy()) for chain in chains]
        try:
            warm_gibbs(sampler, pilot_result, sweeps // 4, workers)
            trace = stacked(workers.map(partial(sampler.sample, draws=sweeps, tick=workers.tick), chains))
        except InferenceError:
            for chain, (values, path) in zip(chains, saved, strict=True):
                chain.values[:], chain.path[:] = values, path
            raise
        times = pilot_result.autocorrelation_times(trace.values)
        return Choice(conditioning, "gibbs", particles, float(times.max(initial=1.0)), sampler.work), times

    choice, times = run(
        (allowed and request.particles) or (constants.FEWEST_PARTICLES if renews_path else pilot.particles)
    )
    choices = [choice]
    # More particles help if the filter is what holds the chain back.
    while (
        allowed
        and request.sampler == "gibbs"
        and not request.particles
        and choices[-1].particles < pilot.particles
    ):
        larger = run(constants.TRIAL_GROWTH * choices[-1].particles)[0]
        if larger.cost > choices[-1].cost:
            break
        choices.append(larger)
    return Trial(2 / (1 + times), choices if allowed else [])
