"""`infer` for a mixture."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ppl.engines.mixture.pairs import sample_of_rows, spaced, together_with_error
from ppl.engines.mixture.problem import MixtureChain, MixtureProblem
from ppl.engines.mixture.records import MixtureTrace
from ppl.engines.traces import Tick
from ppl.front.binding import Bound
from ppl.front.sampling import Draws, watched_values
from ppl.results.assembly import PER_DRAW, dataset, draw_axes, parameters_in, sample_stats
from ppl.results.clustering import Clustering
from ppl.results.convergence import Verdict, Watched, judge
from ppl.results.fit import Fit
from ppl.tuning.mixture.selection import names_of, tune
from ppl.tuning.plan import Plan, Request
from ppl.tuning.workers import Workers

# The worst of thousands of noisy errors is about this much too large.
WORST_OF_MANY = 1.5
DRAWS_FOR_PAIRS = 8  # for each effective sample wanted
# A co-clustering probability this far from the pilot's, beyond their errors, shows a stuck chain.
DISAGREEMENT, ERRORS = 0.1, 5.0
KEPT_WITHOUT_STATES = 2000


class MixtureJob:
    def __init__(self, bound: Bound, request: Request, seed: int, states: bool, workers: Workers) -> None:
        self._bound, self._states, self.program = bound, states, bound.program
        self._problem = MixtureProblem(bound.kernels, bound.table)
        self._tuned = tune(self._problem, request, np.random.SeedSequence(seed), workers)
        self.chains: Sequence[Any] = self._tuned.survey.chains
        self.work, self.draw_bytes = self._tuned.sampler.work, 4 * self._problem.rows

    def sample(self, chain: MixtureChain, draws: int, tick: Tick, thin: int) -> MixtureTrace:
        return self._tuned.sampler.sample(chain, draws, tick, thin)

    def _pair(self, errors: Any) -> tuple[tuple[Any, ...], str]:
        """The place of the largest, and its rows by name."""
        worst = np.unravel_index(errors.argmax(), errors.shape)
        first, second = (
            self._bound.labels.rows[row] for row in sample_of_rows(self._problem.rows)[list(worst)]
        )
        return worst, f"rows {first} and {second}"

    def judge(self, traces: list[MixtureTrace], ess: float, tails: bool) -> Verdict:
        """Each co-clustering probability must also be as precise as `ess` tosses of a fair coin would make it."""
        watched = watched_values(self.program, np.stack([trace.values for trace in traces]))
        for name, field in (("clusters", "clusters"), ("the share of pairs in one cluster", "togetherness")):
            watched.append(
                Watched(name, np.stack([getattr(trace, field) for trace in traces]).astype(float), False)
            )
        verdict = judge(watched, ess, tails)
        draws = spaced(len(traces[0].labels), int(DRAWS_FOR_PAIRS * ess / len(traces)) + 8)
        errors = together_with_error(np.stack([trace.labels[draws] for trace in traces]))[1]
        worth = (0.5 * WORST_OF_MANY / max(errors.max(), 1e-9)) ** 2
        if worth >= ess:
            return verdict
        shortfall = (
            f"the probability that {self._pair(errors)[1]} share a cluster has an error of {errors.max():.2f}"
        )
        return Verdict(min(verdict.ess, worth), verdict.r_hat, (*verdict.shortfalls, shortfall))

    def settings(self) -> dict[str, Any]:
        """Its part of the plan."""
        tuned, sampler = self._tuned, self._tuned.sampler
        return dict(zip(("scheme", "sampler"), names_of(sampler), strict=True)) | {
            "filter": "discrete" if sampler.filtering else "none",
            "correlated": False,
            "rejuvenate": False,
            "compared": tuned.compared,
            "particles": sampler.particles if sampler.filtering else 0,
            "tightness": {unknown.label: 0.0 for unknown in self.program.unknowns},
            "log_likelihood_variance": tuned.variance,
            "warmup": tuned.warmup,
            "notes": tuned.notes,
            "subset": sampler.subset,
            "sweep": float(sampler.chances.sum() / self._problem.rows),
            "split_merges": sampler.split_merges,
        }

    def doubts(self, result: Draws) -> Iterator[str]:
        """Chains that are all stuck alike look converged. The pilot, which had other moves, can tell."""
        survey = self._tuned.survey
        if self._tuned.sampler.split_merges or not survey.settled or result.verdict.shortfalls:
            return
        labels = result.trace.labels[:, spaced(result.trace.labels.shape[1], 1000)]
        (own, own_error), (seen, error) = (
            together_with_error(labels),
            together_with_error(survey.trace.labels),
        )
        excess = abs(own - seen) - DISAGREEMENT - ERRORS * np.hypot(own_error, error)
        worst, rows = self._pair(excess)
        varied = survey.trace.clusters.var(axis=1).min() > 0
        if excess.max() > 0 or (varied and np.ptp(result.trace.clusters) == 0):
            found = f"{rows} share a cluster in {own[worst]:.0%} of its draws and {seen[worst]:.0%} of the pilot's"
            found = found if excess.max() > 0 else "its number of clusters never changes, and the pilot's did"
            yield f'Do not trust this fit: the sampler is stuck, as {found}. Use scheme="auto", or more particles.'

    def fit(self, result: Draws, plan: Plan) -> Fit:
        trace, bound = result.trace, self._bound
        assert self.program.labels
        parameters = parameters_in(bound.kernels.layout, trace.values) | {"clusters": trace.clusters}
        variables: dict[str, Any] = {name: (PER_DRAW, values) for name, values in parameters.items()}
        coordinates = draw_axes(trace.accepted)
        labels, values = (array.reshape(trace.accepted.size, -1) for array in (trace.labels, trace.values))
        if self._states:
            variables[self.program.labels.name], coordinates["row"] = (
                ((*PER_DRAW, "row"), trace.labels),
                bound.labels.rows,
            )
        else:
            kept = spaced(len(labels), KEPT_WITHOUT_STATES)
            labels, values = labels[kept], values[kept]
        clustering = Clustering(self._problem, labels, values, bound.labels, plan.seed)
        posterior = dataset(self.program, variables, coordinates, bound.labels)
        return Fit(posterior, sample_stats(trace), plan, tuple(parameters), clustering)
