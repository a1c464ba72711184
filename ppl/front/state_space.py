"""`infer` for a state-space model."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ppl.data.steps import row_steps
from ppl.engines.problem import Chain, Problem
from ppl.engines.records import Trace
from ppl.engines.traces import Tick
from ppl.front.binding import Bound
from ppl.front.sampling import Draws, watched_values
from ppl.language.program import scalars
from ppl.results.assembly import assemble
from ppl.results.convergence import Verdict, Watched, judge
from ppl.results.fit import Fit
from ppl.tuning.driver import tune
from ppl.tuning.plan import Plan, Request
from ppl.tuning.workers import Workers

OVERFLOWS_TOLERATED = 0.01


class StateSpaceJob:
    def __init__(self, bound: Bound, request: Request, seed: int, states: bool, workers: Workers) -> None:
        self._bound, self._states, self.program = bound, states, bound.program
        self._tuned = tune(
            Problem(bound.kernels, bound.table), request, np.random.SeedSequence(seed), workers
        )
        self.chains: Sequence[Any] = self._tuned.survey.chains
        self.work = self._tuned.sampler.work
        every = np.union1d([0], row_steps(bound.table))
        self.draw_bytes = 8 * len(every) * max(1, self.program.state_count)
        # Early steps are the last to be renewed by a conditional filter.
        last = len(every) - 1
        self._probes = every[np.unique(np.minimum([1, last // 2, last], last))]
        self._kept_steps = every if states else self._probes

    def sample(self, chain: Chain, draws: int, tick: Tick, thin: int) -> Trace:
        return self._tuned.sampler.sample(chain, draws, tick, thin, self._kept_steps)

    def judge(self, traces: list[Trace], ess: float, tails: bool) -> Verdict:
        watched = watched_values(self.program, np.stack([trace.values for trace in traces]))
        for step in self._probes[self._probes > 0]:
            kept, row = np.searchsorted(self._kept_steps, step), int(self._bound.table[step, 0])
            for place, state in enumerate(scalars(self.program.transitions)):
                if state.definition.random:
                    draws = np.stack([trace.paths[:, kept, place] for trace in traces])
                    watched.append(Watched(state.label_at(row), draws, False))
        return judge(watched, ess, tails)

    def settings(self) -> dict[str, Any]:
        """Its part of the plan."""
        tuned, conditioning = self._tuned, self._tuned.choice.conditioning
        labels = (unknown.label for unknown in self.program.unknowns)
        return {
            "scheme": conditioning.scheme,
            "sampler": tuned.choice.sampler,
            "filter": "learning" if conditioning.learns else "bootstrap",
            "correlated": conditioning.correlated,
            "rejuvenate": tuned.sampler.rejuvenates,
            "compared": tuned.compared,
            "particles": tuned.sampler.filter.particles,
            "tightness": dict(zip(labels, conditioning.tightness, strict=True)),
            "log_likelihood_variance": tuned.variance,
            "warmup": tuned.warmup,
            "notes": tuned.notes,
        }

    def doubts(self, result: Draws) -> Iterator[str]:
        """What ESS and R-hat cannot see."""
        survey = self._tuned.survey
        if (modes := survey.modes.separate) > 1 and self._tuned.choice.sampler == "gibbs":
            yield (
                f"The pilot found {modes} separate modes, and particle Gibbs may not move between them. "
                'Use sampler="pmmh", which does, or rule all but one out with the priors.'
            )
        overflows = result.trace.overflow[result.trace.overflow >= 0]
        # Particles drawn from a wide prior may well be absurd, so it counts only if the pilot met it too.
        if survey.overflowed and overflows.size > OVERFLOWS_TOLERATED * result.trace.overflow.size:
            definition = self._bound.kernels.layout.faults[int(np.bincount(overflows).argmax())].definition
            yield (
                f"In {overflows.size / result.trace.overflow.size:.0%} of the draws, {definition.label} on line "
                f"{definition.span.line} overflowed or had an infinite density for some particles, which were "
                "given no weight. If the data could favour such values, the posterior is wrong: rescale the "
                "model, or keep its spread above zero."
            )

    def fit(self, result: Draws, plan: Plan) -> Fit:
        return assemble(self._bound.kernels.layout, result.trace, plan, self._bound.labels, self._states)
