"""Metropolis-Hastings over an exact or twisted filter, as a method."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ppl.adaptation.constants import MOST_PROPOSED
from ppl.analysis.structure.algebra import Unsuited
from ppl.analysis.structure.states import passed_over
from ppl.likelihoods.choice import INTEGRATING, integrating_filter, must_hold_first
from ppl.mcmc.plan import Plan
from ppl.mcmc.problem import Problem
from ppl.mcmc.records import Proposal
from ppl.mcmc.request import Request
from ppl.mcmc.sampler import Sampler
from ppl.mcmc.workers import Workers
from ppl.methods.batched.config import FILTER, LIKELIHOOD, TWIST, schema_of
from ppl.methods.filtering import NOISY_ABOVE, FilteringMethod, may_try_again
from ppl.methods.guesses import batched_work, parameter_count
from ppl.methods.interface import TOO_LOW, Config, Draws, Tuned
from ppl.runtime import codes
from ppl.storage.keys import PROPOSAL

if TYPE_CHECKING:
    from ppl.adaptation.hidden_mass import Filters
    from ppl.likelihoods.interface import Likelihood

MOST_WITNESS_PARTICLES = 2048


class BatchedMethod(FilteringMethod):
    name = "batched"

    def obstacle(self, problem: Problem, request: Request) -> str | None:
        if request.filter not in INTEGRATING:
            return f'it has no filter="{request.filter}"'
        if request.sampler == "gibbs":
            return "particle Gibbs conditions on the path, which it integrates out"
        if any(item.filter != "exact" for item in request.abandoned):
            return "its draws left part of the posterior out"
        if request.scheme == "none":
            return 'it needs a scheme other than "none"'
        unknowns = problem.program.unknowns
        hold_first = must_hold_first(problem, request.filter) or request.scheme == "initial"
        try:
            filter = integrating_filter(problem, request.filter, hold_first)
        except Unsuited as reason:
            return str(reason)
        if request.filter == "auto" and (request.particles or request.sets_tightness):
            return f'particles or tightness were given without filter="{filter}"'
        if request.filter == "auto" and parameter_count(problem) > MOST_PROPOSED:
            return f"over {MOST_PROPOSED} parameters are too many to propose at once"
        holds_first = problem.kernels.structure(hold_first).holds_first
        if request.scheme == "parameters" and holds_first and not all(item.is_parameter for item in unknowns):
            return 'it has to condition on the first state, as scheme="initial" does'
        return super().obstacle(problem, request)

    def passed_over(self, request: Request, reason: str) -> list[str]:
        return [passed_over(request.filter, reason)] * (
            request.filter in INTEGRATING and request.sampler in ("auto", *self.samplers)
        )

    def guessed_work(self, problem: Problem, request: Request) -> float:
        return batched_work(problem, request)

    def tune(self, problem: Problem, request: Request, seed: int, workers: Workers) -> Tuned:
        from ppl.methods.batched.tuning import tune

        try:
            return tune(problem, request, np.random.SeedSequence([seed, 1]), workers)
        except np.linalg.LinAlgError:
            raise Unsuited("its pilot's draws have no finite covariance") from None

    def build(self, problem: Problem, config: Config) -> Sampler:
        from ppl.likelihoods.batched.likelihood import BatchLikelihood, batch_filter_for
        from ppl.likelihoods.twisted.records import Twist
        from ppl.methods.batched.sampler import BatchedPMMH

        twist = config["twist"] and Twist(**TWIST.fields(config["twist"]))
        settings, target = FILTER.fields(config), LIKELIHOOD.fields(config["target"])
        # An older release proposed some first states that are now integrated out, and only the roles say so.
        pairs = zip(problem.program.unknowns, target["roles"], strict=True)
        proposed = [item for item, role in pairs if role != codes.GIVEN and not item.is_parameter]
        if not all(map(problem.kernels.structure(settings["hold_first"]).holds, proposed)):
            settings["hold_first"] = True
        likelihood = BatchLikelihood(batch_filter_for(problem, **settings, twist=twist), **target)
        return BatchedPMMH(likelihood, Proposal(**PROPOSAL.fields(config["proposal"])), config["stride"])

    def schema(self, kernels: Any, steps: int, record: Mapping[str, Any]) -> dict[str, Any]:
        return schema_of(kernels, steps, record["config"])

    def advice(self, plan: Plan, acceptance: float) -> Iterator[str]:
        if plan.log_likelihood_variance > NOISY_ABOVE:
            yield from super().advice(plan, acceptance)
        else:
            yield 'If the chains agree but move slowly, try sampler="gibbs".'

    def doubts(self, draws: Draws, converged: bool, row_names: Sequence[Any]) -> Iterator[str]:
        if draws.config["doubtful_path"]:
            yield (
                "The path may have several modes, and the twisted filter covers one. No check of its likelihood "
                'would show a mode of a few per cent. Compare with filter="bootstrap".'
            )
        yield from super().doubts(draws, converged, row_names)

    def checking_filters(
        self, draws: Draws, seed: np.random.SeedSequence, workers: Workers
    ) -> "Callable[[int], Filters]":
        from ppl.adaptation.hidden_mass import BUDGET, FEWEST_PARTICLES, Filters, first_stage_runs
        from ppl.likelihoods.batched.likelihood import of_parameters
        from ppl.likelihoods.posterior import Posterior
        from ppl.likelihoods.twisted.filter import Witness

        filter = draws.sampler.likelihood.filter
        first = Posterior.of(of_parameters(filter), seed, workers)
        if not filter.twist:
            return lambda _: Filters(first)
        runs = first_stage_runs(len(first.coordinates.unknowns))[1]
        each = Witness.beside(filter, FEWEST_PARTICLES).work / FEWEST_PARTICLES
        particles = int(np.clip(BUDGET * draws.work / runs / each, FEWEST_PARTICLES, MOST_WITNESS_PARTICLES))
        return lambda effort: Filters(
            first, first.using(of_parameters(Witness.beside(filter, particles * effort)))
        )

    def hidden_mass_advice(self, plan: Plan) -> str:
        if plan.filter == "twisted":
            return f'{TOO_LOW} Use filter="auto", which then changes method, or filter="bootstrap".'
        return "The proposals seldom reach that far. Ask for a larger ess, or bound that tail with the prior."

    def fallback(self, problem: Problem, request: Request, plan: Plan) -> Request | None:
        return request if may_try_again(request) else None

    def evidence_likelihood(
        self, draws: Draws, seed: np.random.SeedSequence, workers: Workers
    ) -> "tuple[Likelihood, None]":
        from ppl.likelihoods.batched.likelihood import of_parameters

        return of_parameters(draws.sampler.likelihood.filter), None
