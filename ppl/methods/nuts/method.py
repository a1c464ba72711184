"""Hamiltonian Monte Carlo, as a method."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ppl.likelihoods.gradients.choice import cheapest_form, target_for
from ppl.likelihoods.gradients.target import Target
from ppl.mcmc.memory import require_bytes
from ppl.mcmc.plan import FILTERS, Plan
from ppl.mcmc.problem import Problem
from ppl.mcmc.request import Request
from ppl.mcmc.sampler import Sampler
from ppl.mcmc.workers import Workers
from ppl.methods.interface import Config, Draws, Method, Tuned
from ppl.methods.nuts import doubts
from ppl.methods.nuts.config import METRIC, TARGET, TRAJECTORIES

if TYPE_CHECKING:
    pass


class HamiltonianMethod(Method):
    name = "hamiltonian"
    samplers = {"nuts": "Hamiltonian Monte Carlo"}  # noqa: RUF012

    def _target(self, problem: Problem, request: Request) -> Target:
        hold_first = request.scheme == "initial"
        return target_for(problem, cheapest_form(problem, hold_first), hold_first=hold_first)

    def obstacle(self, problem: Problem, request: Request) -> str | None:
        return super().obstacle(problem, request)

    def tune(self, problem: Problem, request: Request, seed: int, workers: Workers) -> Tuned:
        from ppl.methods.nuts.tuning import tune

        target = self._target(problem, request)
        require_bytes(target.bytes * request.chains, "Use fewer chains, rows or states.")
        return tune(
            target, bool(problem.program.rejecting), request, np.random.SeedSequence([seed, 2]), workers
        )

    def build(self, problem: Problem, config: Config) -> Sampler:
        from ppl.adaptation.metric import Metric
        from ppl.methods.nuts.sampler import HamiltonianSampler
        from ppl.methods.nuts.trajectories import Trajectories

        target, metric = (
            target_for(problem, **TARGET.fields(config["target"])),
            METRIC.fields(config["metric"]),
        )
        return HamiltonianSampler(
            Trajectories(target, Metric(**metric), **TRAJECTORIES.fields(config)), config["stride"]
        )

    def describe(self, plan: Plan) -> Iterator[tuple[str, str]]:
        yield "sampler", f"{plan.sampler}: {self.samplers[plan.sampler]}"
        joint = "none: the path is sampled with the parameters"
        yield "filter", joint if plan.filter == "joint" else f"{plan.filter}: {FILTERS[plan.filter]}"

    def doubts(self, draws: Draws, converged: bool, row_names: Sequence[Any]) -> Iterator[str]:
        yield from doubts.separate_modes(draws)
        yield from doubts.divergences(draws)
        yield from doubts.disagreeing_walkers(draws)
