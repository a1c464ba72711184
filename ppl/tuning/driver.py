"""The stages of tuning, in order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ppl.engines.particle_filter import LONG_ANCESTOR_DRAWS
from ppl.engines.problem import Problem
from ppl.engines.samplers import PMMH, FilterSampler, Gibbs
from ppl.tuning.choice import Choice
from ppl.tuning.conditioning import observe
from ppl.tuning.estimators import MANY_FIRST_STATES
from ppl.tuning.outskirts import explore_outskirts
from ppl.tuning.particle_count import Gauge
from ppl.tuning.pilot import Pilot, Survey
from ppl.tuning.plan import Contender, Request
from ppl.tuning.proposals import LEAST_OUTSKIRTS, outskirts_share
from ppl.tuning.selection import Selection
from ppl.tuning.warmup import warm_gibbs, warm_pmmh
from ppl.tuning.workers import Workers


@dataclass(frozen=True)
class Tuned:
    choice: Choice
    sampler: FilterSampler
    variance: float  # of the log-likelihood estimate, at a central value
    warmup: int
    survey: Survey
    compared: tuple[Contender, ...]
    notes: tuple[str, ...]


def tune(problem: Problem, request: Request, seed: np.random.SeedSequence, workers: Workers) -> Tuned:
    """Nothing adapts once this returns."""
    pairs = enumerate(zip(problem.program.unknowns, request.tightness, strict=True))
    first = [
        index for index, (item, given) in pairs if not item.is_parameter and item.proper and given is None
    ]
    if len(first) >= MANY_FIRST_STATES:
        freed = replace(
            request,
            tightness=[
                math.inf if index in first else given for index, given in enumerate(request.tightness)
            ],
        )
        pilot = Pilot(problem, freed, seed, workers)
        if pilot.draws_cheaply(first):
            tuned = tune_from(pilot.run(), pilot.gauge, freed, workers)
            note = (
                f"the filter draws the {len(first)} first states from their "
                "priors, for less than proposing them would cost"
            )
            return replace(tuned, notes=(note, *tuned.notes))
    pilot = Pilot(problem, request, seed, workers)
    return tune_from(pilot.run(), pilot.gauge, request, workers)


def tune_from(survey: Survey, gauge: Gauge, request: Request, workers: Workers) -> Tuned:
    problem, spare = survey.sampler.filter.problem, gauge.spares[0]
    outskirts = (
        survey.values[:0] if request.sampler == "gibbs" else explore_outskirts(survey, gauge.spares, workers)
    )
    tails = outskirts_share(survey.modes, survey.sampler.positions(outskirts, spare.random)) - LEAST_OUTSKIRTS
    workers.phase("comparing samplers")
    selection = Selection(problem, request, survey, tails, gauge, workers)
    choice = selection.choose()
    filter = selection.spreads.filter(choice.conditioning, choice.particles)
    around_centre = observe(filter, spare, np.tile(survey.values[survey.central], (101, 1)))[1]
    variance = gauge.variance(filter, np.sort(around_centre, axis=0)[50])

    workers.phase("warm-up")
    survey = replace(survey, chains=survey.chains[: request.chains])
    iterations = 40 + 10 * len(problem.program.unknowns) if request.warmup is None else request.warmup
    sampler: FilterSampler
    if choice.sampler == "gibbs":
        sampler = warm_gibbs(Gibbs(filter, request.rejuvenate), survey, iterations, workers)
    else:
        sampler = warm_pmmh(PMMH(filter), survey, outskirts, spare, iterations, workers)
    notes = (*_notes(request, survey, sampler), *selection.notes)
    return Tuned(
        choice,
        sampler,
        variance,
        iterations,
        survey,
        selection.compared(),
        notes,
    )


def _notes(request: Request, survey: Survey, sampler: FilterSampler) -> Iterator[str]:
    filter, kernels = sampler.filter, sampler.filter.problem.kernels
    if not survey.settled:
        yield "the pilot's chains had not agreed when it ended, so the tuning may be poor"
    elif survey.modes.separate > 1:
        yield f"the pilot found {survey.modes.separate} separate modes"
    if filter.learns or request.filter == "learning":
        learning = kernels.learning(filter.modes)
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
