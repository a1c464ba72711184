"""Hamiltonian Monte Carlo, as a method."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ppl.adaptation import constants
from ppl.analysis.rewriting.noiseless import needs_kalman
from ppl.analysis.structure.algebra import Unsuited
from ppl.analysis.structure.smoothness import Roughness, roughness
from ppl.analysis.structure.states import SEVERAL_MODES, passed_over
from ppl.codegen.gradients.forms import PATH, form_of
from ppl.likelihoods.gradients.choice import cheapest_form, target_for
from ppl.likelihoods.gradients.target import Target
from ppl.mcmc.memory import require_bytes
from ppl.mcmc.plan import FILTERS, Plan
from ppl.mcmc.problem import Problem
from ppl.mcmc.request import Request
from ppl.mcmc.sampler import Sampler
from ppl.mcmc.workers import Workers
from ppl.methods.guesses import hamiltonian_work, parameter_count
from ppl.methods.interface import Config, Draws, Method, Tuned
from ppl.methods.nuts.config import METRIC, TARGET, TRAJECTORIES, schema_of

if TYPE_CHECKING:
    from ppl.likelihoods.interface import Likelihood

FOR_PARTICLES = "the scheme, particles or tightness that were given are for a particle filter"


def _asks_for_particles(request: Request) -> bool:
    return request.scheme in ("pseudo", "none") or request.particles is not None


def _target(problem: Problem, request: Request) -> Target:
    hold_first = request.scheme == "initial"
    return target_for(
        problem, cheapest_form(problem, hold_first, request.filter == "exact"), hold_first=hold_first
    )


def _roughness(problem: Problem, request: Request) -> Roughness:
    return roughness(problem.program, form_of(problem.kernels.structure(request.scheme == "initial")) == PATH)


def _notes_on(problem: Problem, request: Request) -> Iterator[str]:
    """What was asked for and not followed, and what may slow the sampler."""
    if _asks_for_particles(request):
        yield f"{FOR_PARTICLES}, and this sampler has none, so they were set aside"
    if request.filter == "exact" and (inexact := problem.kernels.structure(False).inexact):
        yield passed_over("exact", inexact)
    if kink := _roughness(problem, request).kink:
        yield f"gradients were used although {kink}"


class HamiltonianMethod(Method):
    name = "hamiltonian"
    samplers = {"nuts": "Hamiltonian Monte Carlo"}  # noqa: RUF012
    crosses_modes = False

    def unfit_model(self, problem: Problem, request: Request) -> str | None:
        if jump := _roughness(problem, request).jump:
            return jump
        try:
            target = _target(problem, request)
            target.kernels.sources  # noqa: B018
        except Unsuited as reason:
            return str(reason)
        return needs_kalman(problem.program) if target.kernels.density.has_path else None

    def obstacle(self, problem: Problem, request: Request) -> str | None:
        if request.filter not in ("auto", "exact"):
            return f'it has no filter="{request.filter}"'
        if request.sampler != "auto":
            return super().obstacle(problem, request)
        count, structure = parameter_count(problem), problem.kernels.structure(False)
        if _asks_for_particles(request) and count <= constants.MOST_PROPOSED:
            return FOR_PARTICLES
        if structure.linear and not structure.linear.unimodal:
            return SEVERAL_MODES
        if request.filter == "exact" and structure.inexact:
            return structure.inexact
        kink = _roughness(problem, request).kink if count <= constants.MOST_BESIDE_KINK else None
        return kink or self.unfit_model(problem, request)

    def passed_over(self, request: Request, reason: str) -> list[str]:
        wanted = request.sampler in self.samplers or (
            request.sampler == request.filter == "auto" and reason != FOR_PARTICLES
        )
        return [f"no gradients: {reason}"] * wanted

    def guessed_work(self, problem: Problem, request: Request) -> float:
        return hamiltonian_work(problem, request)

    def tune(self, problem: Problem, request: Request, seed: int, workers: Workers) -> Tuned:
        from ppl.adaptation.gradient_search import ModelMistake
        from ppl.adaptation.search import NoStart
        from ppl.likelihoods.bootstrap.locating import located_error
        from ppl.methods.nuts.tuning import tune

        target, own = _target(problem, request), np.random.SeedSequence([seed, 2])
        require_bytes(target.bytes * request.chains, "Use fewer chains, rows or states.")
        try:
            tuned = tune(target, bool(problem.program.rejecting), request, own, workers)
        except ModelMistake as mistake:
            raise located_error(problem, problem.new_chain(own), *mistake.args) from None
        except NoStart:
            raise Unsuited("no start gave the data a density above zero") from None
        notes = _notes_on(problem, request)
        return replace(tuned, plan=replace(tuned.plan, notes=(*tuned.plan.notes, *notes)))

    def schema(self, kernels: Any, steps: int, record: Mapping[str, Any]) -> dict[str, Any]:
        return schema_of(
            kernels, steps, record["config"], (record["plan"]["chains"], record["plan"]["draws"])
        )

    def advice(self, plan: Plan, acceptance: float) -> Iterator[str]:
        if not any("separate modes" in note for note in plan.notes):
            yield 'If a longer warmup does not help, compare with sampler="pmmh" or "gibbs".'

    def evidence_likelihood(
        self, draws: Draws, seed: np.random.SeedSequence, workers: Workers
    ) -> "tuple[Likelihood, None]":
        from ppl.methods.nuts.evidence import likelihood_for_evidence

        return likelihood_for_evidence(draws, seed, workers), None

    def build(self, problem: Problem, config: Config) -> Sampler:
        from ppl.adaptation.metric import Metric
        from ppl.methods.nuts.sampler import HamiltonianSampler
        from ppl.methods.nuts.trajectories import Trajectories

        target, metric = (
            target_for(problem, **TARGET.fields(config["target"])),
            METRIC.fields(config["metric"]),
        )
        sampler = HamiltonianSampler(
            Trajectories(target, Metric(**metric), **TRAJECTORIES.fields(config)), config["stride"]
        )
        sampler.confined = len(config["modes"]) > 0
        return sampler

    def describe(self, plan: Plan) -> Iterator[tuple[str, str]]:
        yield "sampler", f"{plan.sampler}: {self.samplers[plan.sampler]}"
        joint = "none: the path is sampled with the parameters"
        yield "filter", joint if plan.filter == "joint" else f"{plan.filter}: {FILTERS[plan.filter]}"

    def doubts(self, draws: Draws, converged: bool, row_names: Sequence[Any]) -> Iterator[str]:
        from ppl.methods.nuts import doubts

        yield from doubts.separate_modes(draws)
        yield from doubts.divergences(draws)
        yield from [*doubts.disagreeing_walkers(draws)] or doubts.slow_walkers(draws)
