"""Tunes PMMH or particle Gibbs: a pilot, the choice of scheme and particles, and a warm-up."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ppl.adaptation import constants
from ppl.adaptation.pseudo_noise import observe
from ppl.likelihoods.bootstrap.filter import LONG_ANCESTOR_DRAWS
from ppl.mcmc.plan import Contender, Plan
from ppl.mcmc.problem import Problem
from ppl.mcmc.request import Request
from ppl.mcmc.workers import Workers
from ppl.methods.interface import UNSETTLED, Tuned
from ppl.methods.particle.choice import Choice
from ppl.methods.particle.config import FILTER
from ppl.methods.particle.particle_count import VarianceEstimator
from ppl.methods.particle.pilot import ParticlePilot, PilotResult
from ppl.methods.particle.samplers import PMMH, FilterSampler, Gibbs
from ppl.methods.particle.selection import Selection
from ppl.methods.particle.warmup import warm_gibbs, warm_pmmh
from ppl.storage.keys import PROPOSAL


@dataclass(frozen=True)
class TunedSampler:
    choice: Choice
    sampler: FilterSampler
    variance: float  # the variance of the log-likelihood estimate, at a central value
    warmup: int
    pilot_result: PilotResult
    compared: tuple[Contender, ...]
    notes: tuple[str, ...]

    def as_data(self, notes: list[str]) -> Tuned:
        sampler, choice, pilot = self.sampler, self.choice, self.pilot_result.pilot
        filter, proposal = sampler.filter, getattr(sampler, "proposal", None)
        config = {
            "filter": FILTER.stored(filter),
            "adapted": filter.problem.kernels.adaptation is not None,
            "proposal": proposal and PROPOSAL.stored(proposal),
            "rejuvenate": sampler.rejuvenates,
            "separate_modes": self.pilot_result.modes_for_gibbs(choice.conditioning.tightness),
            "left_pilot": not any(
                self.pilot_result.is_plausible(chain.values) for chain in self.pilot_result.chains
            ),
            "overflowed": self.pilot_result.overflowed,
        }
        plan = Plan(
            choice.conditioning.scheme,
            choice.sampler,
            filter.name,
            filter.particles,
            filter.problem.by_label(choice.conditioning.tightness),
            choice.conditioning.correlated,
            sampler.rejuvenates,
            self.variance,
            warmup=self.warmup,
            compared=self.compared,
            notes=(*notes, *self.notes),
        )
        chains = [chain.saved() for chain in self.pilot_result.chains]
        return Tuned(
            config, plan, chains, choice.cost, choice.time, pilot.settled or choice.sampler == "gibbs"
        )


def tune(problem: Problem, request: Request, seed: np.random.SeedSequence, workers: Workers) -> TunedSampler:
    """Run the pilot, choose the sampler and warm the chains up. Nothing adapts once this returns."""
    pairs = enumerate(zip(problem.program.unknowns, request.tightness, strict=True))
    first = [
        index for index, (item, given) in pairs if not item.is_parameter and item.proper and given is None
    ]
    if len(first) >= constants.MANY_FIRST_STATES:
        freed = replace(
            request,
            tightness=[
                math.inf if index in first else given for index, given in enumerate(request.tightness)
            ],
        )
        pilot = ParticlePilot(problem, freed, seed, workers)
        if pilot.draws_cheaply(first):
            tuned = tune_from(pilot.run(), pilot.estimator, freed, workers)
            note = (
                f"the filter draws the {len(first)} first states from their "
                "priors, for less than proposing them would cost"
            )
            return replace(tuned, notes=(note, *tuned.notes))
    pilot = ParticlePilot(problem, request, seed, workers)
    return tune_from(pilot.run(), pilot.estimator, request, workers)


def tune_from(
    pilot_result: PilotResult, estimator: VarianceEstimator, request: Request, workers: Workers
) -> TunedSampler:
    problem, spare = pilot_result.filter.problem, estimator.spares[0]
    workers.phase("comparing samplers")
    selection = Selection(problem, request, pilot_result, estimator, workers)
    choice = selection.choose()
    filter = selection.spreads.filter(choice.conditioning, choice.particles)
    around_centre = observe(
        filter, spare, np.tile(pilot_result.values[pilot_result.pilot.central], (101, 1))
    )[1]
    variance = estimator.variance(filter, np.sort(around_centre, axis=0)[50])

    workers.phase("warm-up")
    pilot_result = replace(pilot_result, chains=pilot_result.chains[: request.chains])
    iterations = 40 + 10 * len(problem.program.unknowns) if request.warmup is None else request.warmup
    sampler: FilterSampler
    if choice.sampler == "gibbs":
        sampler = warm_gibbs(Gibbs(filter, request.rejuvenate), pilot_result, iterations, workers)
    else:
        sampler = warm_pmmh(PMMH(filter), pilot_result, spare, iterations, workers)
    notes = (*_notes(request, pilot_result, sampler), *selection.notes)
    return TunedSampler(
        choice,
        sampler,
        variance,
        iterations,
        pilot_result,
        selection.compared(),
        notes,
    )


def _notes(request: Request, pilot_result: PilotResult, sampler: FilterSampler) -> Iterator[str]:
    filter, kernels = sampler.filter, sampler.filter.problem.kernels
    if not pilot_result.pilot.settled:
        yield UNSETTLED
    elif (modes := pilot_result.pilot.separate_modes()) > 1:
        yield f"the pilot found {modes} separate modes"
    if filter.learns or request.filter == "learning":
        learning = kernels.learning(filter.roles)
        learned = ", ".join(item.conditional.target.label for item in learning.redraws)
        yield (
            f"particle learning redraws {learned}"
            if learned
            else "no parameter can be learned, so the filter is the bootstrap"
        )
        for label, reason in learning.left_fixed.items():
            yield f"{label} stays fixed in each particle: {reason}"
    if isinstance(sampler, Gibbs) and request.rejuvenate:
        if not sampler.rejuvenates:
            yield "ancestor sampling cannot apply: no transition is random"
        elif kernels.memory.steps is None:
            yield (
                f"ancestor sampling cannot apply at every step, as {', '.join(kernels.memory.lasting)} "
                f"remembers the whole past; it is tried at up to about {LONG_ANCESTOR_DRAWS} steps a sweep"
            )
        if sampler.second:
            count = sampler.second.particles
            yield f"ancestors are sampled in a second sweep, at fixed parameters, with {count} particles"
