"""Samples in rounds until the draws are enough. Every decision rests on the draws alone."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ppl.engines.records import Trace
from ppl.engines.samplers import joined, sliced, stacked
from ppl.front.threads import Threads
from ppl.results.convergence import MOST_R_HAT, Verdict, Watched, judge
from ppl.results.diagnostics import spread_ess
from ppl.tuning.driver import Tuned

# The cap on a chain's iterations is what this much work buys, within these limits, for an ESS of 400.
CAP_WORK, LEAST_CAP, MOST_CAP, USUAL_ESS = 2e11, 4_000, 200_000, 400
# Before the cap, give up on a run whose ESS would not come to this share of what is wanted.
HOPELESS = 0.25
# A long tail leaves an sd uncertain when the ESS is reached. Go on for up to this many times as long.
MOST_EXTENSION = 3.0
PATH_BYTES = 256_000_000
MOST_KEPT = 40_000


@dataclass(frozen=True)
class Length:
    draws: int | None
    ess: float
    thin: int | None


@dataclass(frozen=True)
class Draws:
    trace: Trace  # the chains, stacked
    thin: int
    verdict: Verdict


class Sampling:
    def __init__(self, tuned: Tuned, length: Length, states: bool, threads: Threads) -> None:
        self._tuned, self._length, self._threads = tuned, length, threads
        self._problem = problem = tuned.sampler.filter.problem
        # Early steps are the last to be renewed by a conditional filter.
        last = problem.steps - 1
        self._probes = np.unique(np.minimum([1, last // 2, last], last)).astype(np.int64)
        self._kept_steps = np.arange(problem.steps, dtype=np.int64) if states else self._probes

    def run(self) -> Draws:
        length, thin = self._length, self._length.thin or 1
        if length.draws is None:
            return self._until_enough(thin)
        self._threads.phase("sampling", 0, length.draws * thin * len(self._tuned.survey.chains))
        traces = self._sample(length.draws, thin)
        return Draws(stacked(traces), thin, self._judge(traces, tails=False))

    def _sample(self, draws: int, thin: int) -> list[Trace]:
        sample = self._tuned.sampler.sample
        task = partial(sample, draws=draws, tick=self._threads.tick, thin=thin, kept_steps=self._kept_steps)
        return self._threads.map(task, self._tuned.survey.chains)

    def _until_enough(self, thin: int) -> Draws:
        ess, chains = self._length.ess, len(self._tuned.survey.chains)
        cap = min(max(CAP_WORK / self._tuned.sampler.work, LEAST_CAP), MOST_CAP)
        cap = max(cap * max(1.0, ess / USUAL_ESS * 4 / chains), thin * 4 * ess / chains)
        # The same limit with or without paths, so that `states` does not change the draws.
        path_bytes = 8 * self._problem.steps * max(1, len(self._problem.program.states))
        most_kept = max(min(PATH_BYTES / path_bytes, MOST_KEPT), 4 * ess, 100 * chains) / chains
        traces: list[Trace] = []
        goal, done, status = thin * max(100.0, 2 * ess / chains), 0, "sampling"
        enough_at = math.inf
        while True:
            while self._length.thin is None and goal / thin > most_kept:
                traces = [sliced(trace, slice((len(trace.accepted) - 1) % 2, None, 2)) for trace in traces]
                thin *= 2
            draws = math.ceil((goal - done) / thin)
            self._threads.phase(status, done * chains, (done + draws * thin) * chains)
            new = self._sample(draws, thin)
            traces = [joined(pair) for pair in zip(traces, new, strict=True)] if traces else new
            done += draws * thin
            verdict = self._judge(traces, tails=True)
            hopeless = done >= cap / 10 and verdict.ess * cap / done < HOPELESS * ess
            spread = math.inf
            if not verdict.shortfalls:
                enough_at = min(enough_at, done)
                spread = self._spread_ess(traces) if done < MOST_EXTENSION * enough_at else math.inf
            if (not verdict.shortfalls and spread >= ess) or done >= cap or hopeless:
                return Draws(stacked(traces), thin, verdict)
            least = min(verdict.ess, spread)
            status = f"sampling, ESS {least:.0f} of {ess:g}, R-hat {verdict.r_hat:.3f}"
            needed = max(
                ess / max(least, 1.0),
                math.sqrt(max(verdict.r_hat - 1, 0) / (MOST_R_HAT - 1)),
            )
            goal = min(done * min(max(1.05 * needed, 1.15), 2.0), cap)
            if not verdict.shortfalls:
                goal = min(goal, MOST_EXTENSION * enough_at)

    def _spread_ess(self, traces: list[Trace]) -> float:
        """The least among the continuous parameters and the logs of the positive ones."""
        program, least = self._problem.program, math.inf
        for index, item in enumerate(program.unknowns):
            bounds = item.distribution.range
            if item in program.parameters and not bounds.whole:
                draws = np.stack([trace.values[:, index] for trace in traces])
                least = min(least, spread_ess(draws))
                if draws.min() > 0 and (bounds.lower, bounds.upper) == (0, math.inf):
                    least = min(least, spread_ess(np.log(draws)))
        return least

    def _judge(self, traces: list[Trace], tails: bool) -> Verdict:
        program = self._problem.program
        values = np.stack([trace.values for trace in traces])
        watched = [
            Watched(
                item.label,
                values[..., index],
                item in program.parameters and item.random and not item.distribution.family.discrete,
            )
            for index, item in enumerate(program.values)
        ]
        for step in self._probes[self._probes > 0]:
            kept = np.searchsorted(self._kept_steps, step)
            for row, transition in enumerate(program.transitions):
                if transition.random:
                    draws = np.stack([trace.paths[:, kept, row] for trace in traces])
                    watched.append(Watched(f"{transition.name}[{step + program.first_index}]", draws, False))
        return judge(watched, self._length.ess, tails)
