"""PMMH and particle Gibbs over the bootstrap filter, as one method."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ppl.analysis.rewriting.noiseless import needs_kalman
from ppl.likelihoods.choice import for_particles
from ppl.mcmc.plan import Plan
from ppl.mcmc.problem import Problem
from ppl.mcmc.records import Proposal
from ppl.mcmc.request import Request
from ppl.mcmc.sampler import Sampler
from ppl.mcmc.workers import Workers
from ppl.methods.filtering import FilteringMethod, may_try_again
from ppl.methods.guesses import particle_work
from ppl.methods.interface import Config, Draws, Tuned
from ppl.methods.particle.config import FILTER, schema_of
from ppl.storage.keys import PROPOSAL

if TYPE_CHECKING:
    from ppl.adaptation.hidden_mass import Filters
    from ppl.likelihoods.interface import Likelihood

# A run that follows a failed check has this many times the particles.
MORE_PARTICLES = 8


class ParticleMethod(FilteringMethod):
    name = "particle"

    def obstacle(self, problem: Problem, request: Request) -> str | None:
        return needs_kalman(problem.program) or super().obstacle(problem, request)

    def guessed_work(self, problem: Problem, request: Request) -> float:
        return particle_work(problem, request)

    def tune(self, problem: Problem, request: Request, seed: int, workers: Workers) -> Tuned:
        from ppl.methods.particle.tuning import tune

        problem, notes = for_particles(problem, request.filter)
        plain = request if request.filter in ("auto", "learning") else replace(request, filter="bootstrap")
        tuned = tune(problem, plain, np.random.SeedSequence(seed), workers).as_data(notes)
        return replace(tuned, separate_modes=tuned.config["separate_modes"])

    def build(self, problem: Problem, config: Config) -> Sampler:
        from ppl.likelihoods.bootstrap.filter import Filter
        from ppl.methods.particle.samplers import PMMH, Gibbs

        problem = for_particles(problem, "adapted" if config["adapted"] else "bootstrap")[0]
        filter = Filter(problem, **FILTER.fields(config["filter"]))
        if config["proposal"]:
            return PMMH(filter, Proposal(**PROPOSAL.fields(config["proposal"])))
        return Gibbs(filter, config["rejuvenate"])

    def schema(self, kernels: Any, steps: int, record: Mapping[str, Any]) -> dict[str, Any]:
        return schema_of(kernels.program, record["config"], record["plan"]["sampler"] == "pmmh")

    def doubts(self, draws: Draws, converged: bool, row_names: Sequence[Any]) -> Iterator[str]:
        if (modes := draws.config["separate_modes"]) > 1 and draws.plan.sampler == "gibbs":
            yield (
                f"The pilot found {modes} separate modes, and particle Gibbs may not move between them. "
                'Use sampler="pmmh", which does, or rule all but one out with the priors.'
            )
        if draws.config["left_pilot"]:
            yield (
                "Do not trust this fit: its chains lie far from where the pilot found the posterior, so the particles "
                'may be missing it. Use scheme="initial", or a lower tightness.'
            )
        yield from super().doubts(draws, converged, row_names)

    def checking_filters(
        self, draws: Draws, seed: np.random.SeedSequence, workers: Workers
    ) -> "Callable[[int], Filters] | None":
        """Particle Gibbs accepts on no estimate, so it is checked only where another method has failed."""
        from ppl.adaptation.hidden_mass import Filters
        from ppl.likelihoods.posterior import Posterior
        from ppl.methods.particle.of_parameters import for_check

        if draws.plan.sampler != "pmmh" and not draws.retried:
            return None
        filter = for_check(draws, seed, workers)
        first = Posterior.of(filter, seed, workers)
        return lambda effort: Filters(first.using(replace(filter, particles=filter.particles * effort)))

    def fallback(self, problem: Problem, request: Request, plan: Plan) -> Request | None:
        from ppl.methods.particle.particle_count import most_particles

        if not may_try_again(request) or request.particles:
            return None
        if plan.sampler == "gibbs":
            return replace(request, sampler="pmmh") if request.sampler == "auto" else None
        particles = min(MORE_PARTICLES * plan.particles, most_particles(problem, math.inf))
        return (
            replace(request, sampler="pmmh", particles=particles) if particles > 2 * plan.particles else None
        )

    def evidence_likelihood(
        self, draws: Draws, seed: np.random.SeedSequence, workers: Workers
    ) -> "tuple[Likelihood, None]":
        from ppl.methods.particle.of_parameters import for_evidence

        return for_evidence(draws.sampler.filter.problem, draws, seed, workers), None
