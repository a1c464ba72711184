"""The sampling loop, which runs in rounds until the diagnostics pass. Its decisions depend only on the draws.

A round is cut into segments by predicted work, wherever it runs and whether or not it is saved. Between two segments a
run is a `Snapshot`, from which any process continues to the same draws.
"""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppl.execution.record import Progress
from ppl.execution.room import Room
from ppl.execution.threads import Threads
from ppl.mcmc.effective_size import Mapper
from ppl.mcmc.problem import ChainState
from ppl.mcmc.sampler import Sampler
from ppl.mcmc.traces import Tick
from ppl.models.bound import Bound
from ppl.results.convergence import MOST_R_HAT, Verdict
from ppl.results.diagnostics import spread_ess
from ppl.runtime.arrays import Floats
from ppl.runtime.resources import cpu_limit

# For an ESS of 400, a chain is capped at the iterations that take this much work, within these limits.
CAP_WORK, LEAST_CAP, MOST_CAP, USUAL_ESS = 2e11, 4_000, 200_000, 400
# Before the cap, give up on a run whose ESS would not come to this share of what is wanted.
HOPELESS = 0.25
# Chains in separate modes never agree, so they stop at this many iterations for each effective sample wanted.
CONFINED_ITERATIONS = 5
# A long tail leaves an sd uncertain when the ESS is reached. The run may then grow to this many times its length.
# The sd of this many independent Normal draws errs by 2%, which is enough whatever the ESS.
MOST_EXTENSION, ENOUGH_FOR_SPREAD = 3.0, 1000
PATH_BYTES = 256_000_000
MOST_KEPT = 40_000
SEGMENT_WORK = 2e8
SECONDS_BETWEEN_REPORTS = 3.0


@dataclass(frozen=True)
class Job:
    """A sampler with its model and data. It takes and gives plain data, so any process can run a segment."""

    bound: Bound
    sampler: Sampler
    states: bool

    def restored(self, state: ChainState) -> Any:
        chain = self.bound.problem.new_chain(np.random.SeedSequence(0))
        chain.load(state)
        self.sampler.resume(chain)
        return chain

    def segment(self, chain: Any, draws: int, tick: Tick, thin: int) -> tuple[Any, ChainState]:
        trace = self.sampler.sample(chain, draws, tick, thin, self.bound.kept_steps(self.states))
        return self.bound.kept_trace(trace), chain.saved()

    def judge(self, trace: Any, ess: float, tails: bool, mapper: Mapper) -> Verdict:
        return self.bound.judge(trace, self.states, ess, tails, mapper)


# This takes the chains' states, the number of draws and the thinning, and returns each chain's trace and new state.
Segments = Callable[[Sequence[ChainState], int, int], list[tuple[Any, ChainState]]]


@dataclass(frozen=True)
class Length:
    draws: int | None
    ess: float
    thin: int | None


@dataclass(frozen=True)
class Snapshot:
    chains: Sequence[ChainState]
    progress: Progress
    trace: Any = None  # with the chains stacked


def on_threads(job: Job, threads: Threads) -> Segments:
    live: list[Any] = []

    def segment(states: Sequence[ChainState], draws: int, thin: int) -> list[tuple[Any, ChainState]]:
        if not live:
            job.sampler.threads = min(threads.count, int(cpu_limit())) // len(states)
            live.extend(threads.map(job.restored, states))
        return threads.map(lambda chain: job.segment(chain, draws, threads.tick, thin), live)

    return segment


class Sampling:
    def __init__(
        self, job: Job, length: Length, snapshot: Snapshot, segments: Segments, threads: Threads
    ) -> None:
        self._job, self._length, self._segments, self._threads = job, length, segments, threads
        # The snapshot is only ever replaced whole, so an interruption leaves it consistent.
        self.snapshot = snapshot
        self._chains, self._status, self._reported = len(snapshot.chains), "sampling", time.monotonic()
        cap = min(max(CAP_WORK / job.sampler.work, LEAST_CAP), MOST_CAP)
        self._cap = max(
            cap * max(1.0, length.ess / USUAL_ESS * 4 / self._chains),
            (length.thin or 1) * 4 * length.ess / self._chains,
        )
        if job.sampler.confined:
            self._cap = min(self._cap, (length.thin or 1) * CONFINED_ITERATIONS * length.ess / self._chains)
        self._room = self._new_room()

    @property
    def _most_kept(self) -> float:
        """The draws of a chain beyond which the trace is thinned, unless the user chose the thinning."""
        draws = min(PATH_BYTES / self._job.bound.draw_bytes(True), MOST_KEPT)
        return max(draws, 4 * self._length.ess, 100 * self._chains) / self._chains

    def _new_room(self) -> Room:
        length = self._length
        most = self._cap / length.thin if length.thin else self._most_kept
        return Room(math.ceil(most) + 1 if length.draws is None else 0)

    def take_up(self, parts: Iterable[Any], draws: int) -> None:
        """Start from earlier draws, which come as stacked traces of a few at a time."""
        trace, needed = None, draws + self.snapshot.progress.pending
        for part in parts:
            trace = self._room.appended(trace, [*map(part._make, zip(*part, strict=True))], needed)
        self.snapshot = replace(self.snapshot, trace=trace)

    def run(self, after_segment: Callable[[], None]) -> Verdict:
        length, progress = self._length, self.snapshot.progress
        if not (progress.done or progress.pending):
            if length.draws is None:
                self._aim_for(progress.thin * max(100.0, 2 * length.ess / self._chains))
            else:
                self.snapshot = replace(self.snapshot, progress=replace(progress, pending=length.draws))
        while True:
            while self.snapshot.progress.pending:
                self._segment()
                after_segment()
            verdict = self._job.judge(
                self.snapshot.trace, length.ess, length.draws is None, self._threads.map
            )
            if length.draws is not None or self.snapshot.progress.finished or not self._goes_on(verdict):
                self.snapshot = replace(
                    self.snapshot, progress=replace(self.snapshot.progress, finished=True)
                )
                return verdict

    def _segment(self) -> None:
        snapshot, progress = self.snapshot, self.snapshot.progress
        if (
            self._threads.shown
            and snapshot.trace
            and time.monotonic() > self._reported + SECONDS_BETWEEN_REPORTS
        ):
            began = time.monotonic()
            self._note(self._job.judge(snapshot.trace, self._length.ess, False, self._threads.map))
            self._reported = time.monotonic() + 20 * (time.monotonic() - began)
        total = progress.done + progress.pending * progress.thin
        self._threads.phase(self._status, progress.done * self._chains, total * self._chains)
        sampler = self._job.sampler
        iterations = max(SEGMENT_WORK / sampler.work, sampler.grain)
        draws = min(progress.pending, max(sampler.fewest_draws, int(iterations / progress.thin)))
        traces, chains = zip(*self._segments(snapshot.chains, draws, progress.thin), strict=True)
        progress = replace(
            progress, done=progress.done + draws * progress.thin, pending=progress.pending - draws
        )
        self.snapshot = Snapshot(chains, progress, self._appended(snapshot, traces))

    def _appended(self, snapshot: Snapshot, traces: Sequence[Any]) -> Any:
        kept = snapshot.trace.accepted.shape[1] if snapshot.trace else 0
        return self._room.appended(snapshot.trace, traces, kept + snapshot.progress.pending)

    def _note(self, verdict: Verdict) -> None:
        if verdict.ess < math.inf:
            self._status = (
                f"sampling, ESS {verdict.ess:.0f} of {self._length.ess:g}, R-hat {verdict.r_hat:.4g}"
            )

    def _aim_for(self, goal: float) -> None:
        """Plan the next round to end at `goal` iterations, and thin the trace if it would grow too large."""
        progress, trace = self.snapshot.progress, self.snapshot.trace
        thin = progress.thin
        while self._length.thin is None and goal / thin > self._most_kept:
            self._room = self._new_room()
            trace = trace and trace._make(array[:, (array.shape[1] - 1) % 2 :: 2] for array in trace)
            thin *= 2
        progress = replace(progress, thin=thin, pending=max(1, math.ceil((goal - progress.done) / thin)))
        self.snapshot = Snapshot(self.snapshot.chains, progress, trace)

    def _goes_on(self, verdict: Verdict) -> bool:
        ess, cap, progress = self._length.ess, self._cap, self.snapshot.progress
        done, enough_at, spread = progress.done, progress.enough_at, math.inf
        hopeless = done >= cap / 10 and verdict.ess * cap / done < HOPELESS * ess
        if not verdict.shortfalls:
            enough_at = min(enough_at, done)
            spread = (
                self._spread_ess(self.snapshot.trace.values) * max(1.0, ess / ENOUGH_FOR_SPREAD)
                if done < MOST_EXTENSION * enough_at
                else math.inf
            )
        if (not verdict.shortfalls and spread >= ess) or done >= cap or hopeless:
            return False
        least = min(verdict.ess, spread)
        self._note(replace(verdict, ess=least))
        needed = max(ess / max(least, 1.0), math.sqrt(max(verdict.r_hat - 1, 0) / (MOST_R_HAT - 1)))
        goal = min(done * min(max(1.05 * needed, 1.15), 2.0), cap)
        self.snapshot = replace(self.snapshot, progress=replace(progress, enough_at=enough_at))
        self._aim_for(goal if verdict.shortfalls else min(goal, MOST_EXTENSION * enough_at))
        return True

    def _spread_ess(self, values: Floats) -> float:
        """The least ESS of an sd, among the continuous parameters and the logs of the positive ones."""
        lowest, plain, positive = values.min(axis=(0, 1)), [], []
        for index, item in enumerate(self._job.bound.program.unknowns):
            if item.is_parameter and not item.range.whole:
                plain.append(values[..., index])
                if lowest[index] > 0 and (item.range.lower, item.range.upper) == (0, math.inf):
                    positive.append(values[..., index])
        found = [*spread_ess(plain, self._threads.map), *spread_ess(positive, self._threads.map, logs=True)]
        return float(min(found, default=math.inf))
