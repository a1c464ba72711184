"""The samplers of a Dirichlet process mixture, as one method."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ppl.mcmc.plan import SAMPLERS, Plan
from ppl.mcmc.records import Proposal
from ppl.mcmc.request import Request
from ppl.mcmc.sampler import Sampler
from ppl.mcmc.workers import Workers
from ppl.methods.filtering import STUCK_BELOW
from ppl.methods.interface import Config, Draws, Method, Tuned
from ppl.methods.mixture.config import SAMPLER, schema_of
from ppl.storage.keys import PROPOSAL

if TYPE_CHECKING:
    from ppl.adaptation.hidden_mass import Filters
    from ppl.likelihoods.mixture.filter import DiscreteFilter
    from ppl.likelihoods.mixture.problem import MixtureProblem

# A co-clustering probability this far from the pilot's, beyond their errors, shows a stuck chain.
DISAGREEMENT, ERRORS = 0.1, 5.0
EVIDENCE_PARTICLES = 200


def _tried_filter(
    draws: Draws, particles: int, seed: np.random.SeedSequence
) -> "tuple[DiscreteFilter, bool]":
    from ppl.likelihoods.mixture.filter import DiscreteFilter

    return DiscreteFilter(draws.problem, particles).tried(
        draws.trace.values[0, -1], draws.trace.labels[0, -1], seed
    )


class MixtureMethod(Method):
    name = kind = "mixture"
    samplers = SAMPLERS

    def tune(self, problem: "MixtureProblem", request: Request, seed: int, workers: Workers) -> Tuned:
        from ppl.methods.mixture.selection import tune

        return tune(problem, request, np.random.SeedSequence(seed), workers).as_data()

    def build(self, problem: "MixtureProblem", config: Config) -> Sampler:
        from ppl.methods.mixture.sampler import MixtureSampler

        proposal = Proposal(**PROPOSAL.fields(config["proposal"]))
        return MixtureSampler(problem, **SAMPLER.fields(config["sampler"]), proposal=proposal)

    def schema(self, kernels: Any, steps: int, record: Mapping[str, Any]) -> dict[str, Any]:
        return schema_of(steps, len(kernels.program.unknowns), record["config"])

    def describe(self, plan: Plan) -> Iterator[tuple[str, str]]:
        lines = super().describe(plan)
        yield next(lines)
        if plan.particles:
            yield from (line for line in lines if line[0] != "tightness")
        if plan.subset is not None:
            yield "subset", f"the partition of {plan.subset:.3g} rows, on average, is pseudo-observed"
        if plan.split_merges:
            proposals = f"{plan.split_merges} split-merge proposal{'s' * (plan.split_merges > 1)}"
            yield (
                "moves",
                f"an iteration has collapsed Gibbs updates for {plan.sweep:.0%} of the rows, and {proposals}",
            )

    def advice(self, plan: Plan, acceptance: float) -> Iterator[str]:
        if acceptance < STUCK_BELOW and plan.sampler == "pmmh":
            yield f"A chain is stuck: it accepts in {acceptance:.1%} of its iterations."
        if plan.scheme == "parameters":
            yield 'The filter commits to the first rows\' clusters too soon: use scheme="pseudo" or "auto".'
        elif not plan.split_merges:
            yield 'Use more particles, or scheme="auto", which adds split-merge moves.'

    def doubts(self, draws: Draws, converged: bool, row_names: Sequence[Any]) -> Iterator[str]:
        """Chains that are all stuck alike look converged. The pilot, which had other moves, can tell."""
        from ppl.likelihoods.mixture.pairs import sample_of_rows, spaced, together_with_error

        if not (pilot := draws.config["pilot"]) or not converged:
            return
        trace = draws.trace
        own, error = together_with_error(trace.labels[:, spaced(trace.labels.shape[1], 1000)])
        excess = abs(own - pilot["together"]) - DISAGREEMENT - ERRORS * np.hypot(error, pilot["error"])
        worst = np.unravel_index(excess.argmax(), excess.shape)
        if excess.max() > 0:
            first, second = (row_names[row] for row in sample_of_rows(len(row_names))[list(worst)])
            found = (
                f"rows {first} and {second} share a cluster in {own[worst]:.0%} of its draws and "
                f"{pilot['together'][worst]:.0%} of the pilot's"
            )
        elif pilot["varied"] and np.ptp(trace.clusters) == 0:
            found = "its number of clusters never changes, and the pilot's did"
        else:
            return
        yield f'Do not trust this fit: the sampler is stuck, as {found}. Use scheme="auto", or more particles.'

    def checking_filters(
        self, draws: Draws, seed: np.random.SeedSequence, workers: Workers
    ) -> "Callable[[int], Filters] | None":
        """Only PMMH accepts on an estimate. An ordinary filter can test it, if that finds the draws' partitions."""
        from ppl.adaptation.hidden_mass import FEWEST_PARTICLES, Filters
        from ppl.likelihoods.posterior import Posterior

        if draws.plan.sampler != "pmmh":
            return None
        filter, finds = _tried_filter(draws, max(draws.sampler.particles, FEWEST_PARTICLES), seed)
        first = Posterior.of(filter, seed, workers)
        return (
            (lambda effort: Filters(first.using(replace(filter, particles=filter.particles * effort))))
            if finds
            else None
        )

    def fallback(self, problem: "MixtureProblem", request: Request, plan: Plan) -> Request | None:
        return replace(request, sampler="gibbs") if request.sampler == "auto" else None

    def evidence_likelihood(
        self, draws: Draws, seed: np.random.SeedSequence, workers: Workers
    ) -> "tuple[DiscreteFilter, str | None]":
        filter, finds = _tried_filter(draws, EVIDENCE_PARTICLES, seed)
        return filter, None if finds else "the filter seldom finds the partitions that the posterior favours"
