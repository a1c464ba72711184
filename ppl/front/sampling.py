"""Samples in rounds until the draws are enough. Every decision rests on the draws alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from ppl.engines.traces import Tick, joined, sliced, stacked
from ppl.front.threads import Threads
from ppl.language.program import Program
from ppl.results.convergence import MOST_R_HAT, Verdict, Watched
from ppl.results.diagnostics import spread_ess
from ppl.runtime.arrays import Floats

# The cap on a chain's iterations is what this much work buys, within these limits, for an ESS of 400.
CAP_WORK, LEAST_CAP, MOST_CAP, USUAL_ESS = 2e11, 4_000, 200_000, 400
# Before the cap, give up on a run whose ESS would not come to this share of what is wanted.
HOPELESS = 0.25
# A long tail leaves an sd uncertain when the ESS is reached. Go on for up to this many times as long.
MOST_EXTENSION = 3.0
PATH_BYTES = 256_000_000
MOST_KEPT = 40_000


class Job(Protocol):
    """A tuned sampler with its chains."""

    program: Program
    chains: Sequence[Any]
    work: float  # of an iteration
    draw_bytes: int  # of the states or labels, whether or not they are kept

    def sample(self, chain: Any, draws: int, tick: Tick, thin: int) -> Any: ...
    def judge(self, traces: list[Any], ess: float, tails: bool) -> Verdict: ...


@dataclass(frozen=True)
class Length:
    draws: int | None
    ess: float
    thin: int | None


@dataclass(frozen=True)
class Draws:
    trace: Any  # the chains, stacked
    thin: int
    verdict: Verdict


def watched_values(program: Program, values: Floats) -> list[Watched]:
    """From (chains, draws, values). A Dirichlet is judged by its elements, and not by its shares."""
    return [
        Watched(
            item.label,
            values[..., index],
            item.is_parameter and item.definition.random and not item.range.whole,
        )
        for index, item in enumerate(program.values)
        if not item.definition.hidden
    ]


class Sampling:
    def __init__(self, job: Job, length: Length, threads: Threads) -> None:
        self._job, self._length, self._threads = job, length, threads

    def run(self) -> Draws:
        length, thin = self._length, self._length.thin or 1
        if length.draws is None:
            return self._until_enough(thin)
        self._threads.phase("sampling", 0, length.draws * thin * len(self._job.chains))
        traces = self._sample(length.draws, thin)
        return Draws(stacked(traces), thin, self._job.judge(traces, length.ess, tails=False))

    def _sample(self, draws: int, thin: int) -> list[Any]:
        task = partial(self._job.sample, draws=draws, tick=self._threads.tick, thin=thin)
        return self._threads.map(task, self._job.chains)

    def _until_enough(self, thin: int) -> Draws:
        ess, chains = self._length.ess, len(self._job.chains)
        cap = min(max(CAP_WORK / self._job.work, LEAST_CAP), MOST_CAP)
        cap = max(cap * max(1.0, ess / USUAL_ESS * 4 / chains), thin * 4 * ess / chains)
        most_kept = max(min(PATH_BYTES / self._job.draw_bytes, MOST_KEPT), 4 * ess, 100 * chains) / chains
        traces: list[Any] = []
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
            verdict = self._job.judge(traces, ess, tails=True)
            hopeless = done >= cap / 10 and verdict.ess * cap / done < HOPELESS * ess
            spread = math.inf
            if not verdict.shortfalls:
                enough_at = min(enough_at, done)
                spread = self._spread_ess(traces) if done < MOST_EXTENSION * enough_at else math.inf
            if (not verdict.shortfalls and spread >= ess) or done >= cap or hopeless:
                return Draws(stacked(traces), thin, verdict)
            least = min(verdict.ess, spread)
            status = f"sampling, ESS {least:.0f} of {ess:g}, R-hat {verdict.r_hat:.3f}"
            needed = max(ess / max(least, 1.0), math.sqrt(max(verdict.r_hat - 1, 0) / (MOST_R_HAT - 1)))
            goal = min(done * min(max(1.05 * needed, 1.15), 2.0), cap)
            if not verdict.shortfalls:
                goal = min(goal, MOST_EXTENSION * enough_at)

    def _spread_ess(self, traces: list[Any]) -> float:
        """The least among the continuous parameters and the logs of the positive ones."""
        least = math.inf
        for index, item in enumerate(self._job.program.unknowns):
            if item.is_parameter and not item.range.whole:
                draws = np.stack([trace.values[:, index] for trace in traces])
                least = min(least, spread_ess(draws))
                if draws.min() > 0 and (item.range.lower, item.range.upper) == (0, math.inf):
                    least = min(least, spread_ess(np.log(draws)))
        return least
