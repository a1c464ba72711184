"""A tuned sampler for a mixture. Its recipe and its chains' states are plain data, which can be saved."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from ppl.adaptation import estimators
from ppl.adaptation.hidden_mass import Filters, HiddenMass, find_hidden_mass
from ppl.execution.sampling import ChainState, watched_values
from ppl.likelihoods.mixture.pairs import sample_of_rows, spaced, together_with_error
from ppl.likelihoods.mixture.problem import MixtureChain, MixtureProblem
from ppl.likelihoods.mixture.records import MixtureTrace
from ppl.mcmc.plan import Request
from ppl.mcmc.records import Proposal
from ppl.mcmc.traces import Tick
from ppl.mcmc.workers import Workers
from ppl.methods import checking
from ppl.methods.mixture.sampler import MixtureSampler
from ppl.methods.mixture.selection import names_of, tune
from ppl.models.binding import Bound
from ppl.results.assembly import PER_DRAW, Datasets, dataset, draw_axes, parameters_in, sample_stats
from ppl.results.convergence import Verdict, Watched, judge

# The worst of thousands of noisy errors is about this much too large.
WORST_OF_MANY = 1.5
DRAWS_FOR_PAIRS = 8  # for each effective sample wanted
# A co-clustering probability this far from the pilot's, beyond their errors, shows a stuck chain.
DISAGREEMENT, ERRORS = 0.1, 5.0
OF_SAMPLER = ("work", "filtering", "particles", "subset", "chances", "split_merges")
OF_CHAIN = ("values", "stream", "labels", "estimate", "widths")


class MixtureJob:
    grain = 1

    def __init__(self, bound: Bound, recipe: Mapping[str, Any], states: bool) -> None:
        self._bound, self._recipe, self._states, self.program = bound, recipe, states, bound.program
        self.problem = MixtureProblem(bound.kernels, bound.table)
        self._sampler = MixtureSampler(
            self.problem, **recipe["sampler"], proposal=Proposal(**recipe["proposal"])
        )
        self.work, self.draw_bytes = self._sampler.work, 4 * self.problem.rows

    @classmethod
    def tune(
        cls, bound: Bound, request: Request, seed: int, workers: Workers
    ) -> tuple[dict[str, Any], list[ChainState]]:
        tuned = tune(
            MixtureProblem(bound.kernels, bound.table), request, np.random.SeedSequence(seed), workers
        )
        sampler, pilot_result = tuned.sampler, tuned.pilot_result
        plan = dict(zip(("scheme", "sampler"), names_of(sampler), strict=True)) | {
            "filter": "discrete" if sampler.filtering else "none",
            "correlated": False,
            "rejuvenate": False,
            "compared": [asdict(item) for item in tuned.compared],
            "particles": sampler.particles if sampler.filtering else 0,
            "tightness": {unknown.label: 0.0 for unknown in bound.program.unknowns},
            "log_likelihood_variance": tuned.variance,
            "warmup": tuned.warmup,
            "notes": list(tuned.notes),
            "subset": sampler.subset,
            "sweep": float(sampler.chances.sum() / len(bound.table)),
            "split_merges": sampler.split_merges,
        }
        pilot = None
        if pilot_result.settled and not sampler.split_merges:
            together, error = together_with_error(pilot_result.trace.labels)
            pilot = {
                "together": together,
                "error": error,
                "varied": bool(pilot_result.trace.clusters.var(axis=1).min() > 0),
            }
        recipe = {
            "plan": plan,
            "sampler": {name: getattr(sampler, name) for name in OF_SAMPLER},
            "proposal": sampler.proposal._asdict(),
            "pilot": pilot,
        }
        return recipe, [cls.export(chain) for chain in pilot_result.chains]

    @staticmethod
    def export(chain: MixtureChain) -> ChainState:
        return {name: getattr(chain, name).copy() for name in OF_CHAIN}

    def use_threads(self, count: int) -> None:
        """A mixture's chain has no use for more than one."""

    def restore(self, state: ChainState) -> MixtureChain:
        chain = MixtureChain(self.problem, np.random.SeedSequence(0))
        for name in OF_CHAIN:
            getattr(chain, name)[...] = state[name]
        return chain

    def sample(self, chain: MixtureChain, draws: int, tick: Tick, thin: int) -> MixtureTrace:
        return self._sampler.sample(chain, draws, tick, thin)

    def _pair(self, errors: Any) -> tuple[tuple[Any, ...], str]:
        """The place of the largest, and its rows by name."""
        worst = np.unravel_index(errors.argmax(), errors.shape)
        first, second = (
            self._bound.labels.rows[row] for row in sample_of_rows(self.problem.rows)[list(worst)]
        )
        return worst, f"rows {first} and {second}"

    def judge(self, trace: MixtureTrace, ess: float, tails: bool) -> Verdict:
        """Each co-clustering probability must also be as precise as `ess` tosses of a fair coin would make it."""
        watched = watched_values(self.program, trace.values)
        for name, draws in (
            ("clusters", trace.clusters),
            ("the share of pairs in one cluster", trace.togetherness),
        ):
            watched.append(Watched(name, draws.astype(float), False))
        verdict, (chains, length) = judge(watched, ess, tails), trace.clusters.shape
        errors = together_with_error(
            trace.labels[:, spaced(length, int(DRAWS_FOR_PAIRS * ess / chains) + 8)]
        )[1]
        worth = (0.5 * WORST_OF_MANY / max(errors.max(), 1e-9)) ** 2
        if worth >= ess:
            return verdict
        shortfall = (
            f"the probability that {self._pair(errors)[1]} share a cluster has an error of {errors.max():.2f}"
        )
        return Verdict(min(verdict.ess, worth), verdict.r_hat, (*verdict.shortfalls, shortfall))

    def doubts(self, trace: MixtureTrace, verdict: Verdict) -> Iterator[str]:
        """Chains that are all stuck alike look converged. The pilot, which had other moves, can tell."""
        if not (pilot := self._recipe["pilot"]) or verdict.shortfalls:
            return
        own, error = together_with_error(trace.labels[:, spaced(trace.labels.shape[1], 1000)])
        excess = abs(own - pilot["together"]) - DISAGREEMENT - ERRORS * np.hypot(error, pilot["error"])
        worst, rows = self._pair(excess)
        if excess.max() > 0 or (pilot["varied"] and np.ptp(trace.clusters) == 0):
            found = (
                f"{rows} share a cluster in {own[worst]:.0%} of its draws and "
                f"{pilot['together'][worst]:.0%} of the pilot's"
            )
            found = found if excess.max() > 0 else "its number of clusters never changes, and the pilot's did"
            yield f'Do not trust this fit: the sampler is stuck, as {found}. Use scheme="auto", or more particles.'

    def hidden_mass(
        self, trace: MixtureTrace, ess: float, work: float, seed: np.random.SeedSequence, workers: Workers
    ) -> HiddenMass | None:
        """Only PMMH accepts on an estimate. An ordinary filter can test it, if that finds the draws' partitions."""
        if self._recipe["plan"]["sampler"] != "pmmh":
            return None
        count = max(self._sampler.particles, checking.FEWEST_PARTICLES)
        finds, each = estimators.try_mixture_filter(
            self.problem, count, trace.values[0, -1], trace.labels[0, -1], seed
        )

        def filters(effort: int) -> Filters:
            return Filters(estimators.of_mixture(self.problem, count * effort, each * effort, seed, workers))

        values = trace.values.reshape(trace.accepted.size, -1)
        return find_hidden_mass(values, ess, filters, np.random.default_rng(seed)) if finds else None

    def next_request(self, request: Request) -> Request | None:
        return replace(request, sampler="gibbs") if request.sampler == "auto" else None

    @property
    def _name(self) -> str:
        assert self.program.labels
        return self.program.labels.name

    def datasets(self, trace: MixtureTrace) -> Datasets:
        bound, coordinates = self._bound, draw_axes(trace.accepted)
        parameters = parameters_in(bound.kernels.layout, trace.values) | {"clusters": trace.clusters}
        variables: dict[str, Any] = {name: (PER_DRAW, values) for name, values in parameters.items()}
        if self._states:
            variables[self._name], coordinates["row"] = ((*PER_DRAW, "row"), trace.labels), bound.labels.rows
        return Datasets(
            dataset(self.program, variables, coordinates, bound.labels),
            sample_stats(trace),
            tuple(parameters),
        )

    def beyond_posterior(self, trace: MixtureTrace) -> dict[str, Any]:
        return trace._asdict() | ({"labels": None} if self._states else {})

    def whole_trace(self, rest: Mapping[str, Any], posterior: xr.Dataset) -> MixtureTrace:
        trace = MixtureTrace(**rest)
        return trace._replace(labels=posterior[self._name].to_numpy()) if self._states else trace
