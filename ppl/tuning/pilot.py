"""The pilot run: short PMMH chains on the unknowns themselves, which show the posterior's place and shape."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ppl.engines.particle_filter import Filter
from ppl.engines.problem import Chain, Problem
from ppl.engines.records import Trace
from ppl.engines.samplers import PMMH, stacked
from ppl.runtime import codes
from ppl.runtime.arrays import Floats, Integers
from ppl.tuning.conditioning import modes_for
from ppl.tuning.particle_count import choose_particles, measure_variance, most_particles
from ppl.tuning.plan import Request
from ppl.tuning.proposals import Modes, best_share, fit_modes
from ppl.tuning.search import Climber, Summit
from ppl.tuning.workers import Workers

# Searching with more chains than will sample makes it likelier that every mode is seen.
SEARCHERS, PILOTS = 8, 4
# Particles and effort, for each attempt at finding a start.
ATTEMPTS = ((64, 1), (512, 4), (4096, 2))
PILOT_WORK = 2e6  # particle-steps a run
MOST_WINDOWS, MOST_WINDOW_WORK = 10, 1e10
RESTART_TRIES = 200


@dataclass(frozen=True)
class Survey:
    """What the pilot saw."""

    chains: Sequence[Chain]
    values: Floats  # (draws, values)
    labels: Integers  # (draws,): the mode of each
    central: int  # a draw near the middle of the main mode
    sampler: PMMH
    modes: Modes
    variance: float  # of its log-likelihood estimate
    settled: bool


def restart(sampler: PMMH, chain: Chain, positions: Callable[[int], Floats], workers: Workers) -> None:
    """Start at the first of `positions(0)`, `positions(1)`, ... with an estimate above zero."""
    failures = []
    for attempt in range(RESTART_TRIES):
        outcome = sampler.filter.check(chain, sampler.restart(chain, positions(attempt)))
        workers.tick(1)
        if outcome.log_likelihood > -math.inf:
            return
        failures.append(outcome)
    context = (
        f"With {sampler.filter.particles} particles, {RESTART_TRIES} tries gave no likelihood above zero."
    )
    raise sampler.filter.dead_end(chain, max(failures, key=lambda outcome: outcome.step), context)


class Pilot:
    def __init__(
        self, problem: Problem, request: Request, seed: np.random.SeedSequence, workers: Workers
    ) -> None:
        self._problem, self._request, self._workers = problem, request, workers
        self.spares = [Chain(problem, child) for child in seed.spawn(PILOTS)]
        self._chains = [Chain(problem, child) for child in seed.spawn(max(SEARCHERS, request.chains))]
        final = modes_for(request.tightness)
        self._modes = [codes.EXACT if mode == codes.NOISY else mode for mode in final]
        # The kernel that the real run needs serves the pilot too, which saves compiling another.
        self._kernel = Filter(problem, final, 1).advance

    def _filter(self, particles: int) -> Filter:
        return Filter(self._problem, self._modes, particles, kernel=self._kernel)

    def run(self) -> Survey:
        self._workers.phase("searching")
        sampler, summits = self._search()
        self._workers.phase("pilot")
        best = max(summits, key=lambda summit: summit.height)
        # A summit this far below the best holds no mass worth sampling, however wide it is.
        lowest = best.height - 12 - 2 * len(best.scales)
        summits = [summit if summit.height >= lowest else best for summit in summits]
        sampler, variance = self._retune(sampler, best.point.position)
        positions = [summit.point.position for summit in summits]
        self._restart(sampler, positions, best.point.position)
        scales = np.exp(np.log([summit.scales for summit in summits]).mean(axis=0))
        return self._explore(
            sampler, variance, Modes(best.point.position[None], np.diag((scales / 2.5) ** 2)[None])
        )

    def _search(self) -> tuple[PMMH, list[Summit]]:
        starts, most = self._request.starts or [{}], most_particles(self._problem, 2 * PILOT_WORK)
        attempts = [(min(particles, most), effort) for particles, effort in ATTEMPTS]
        if (self._request.particles or 0) > attempts[-1][0]:
            attempts.append((self._request.particles or 0, 1))
        for attempt, (particles, effort) in enumerate(attempts):
            sampler = PMMH(self._filter(particles))

            def climb(
                index: int, sampler: PMMH = sampler, effort: int = effort, retry: bool = attempt > 0
            ) -> Summit:
                # After a failure, half of the searchers set aside the start that they were given.
                start = {} if retry and index >= len(self._chains) // 2 else starts[index % len(starts)]
                return Climber(sampler, self._chains[index], start, self._workers.tick).climb(effort)

            summits = self._workers.map(climb, range(len(self._chains)))
            best = max((summit.point for summit in summits), key=lambda point: point.merit)
            if best.log_target > -math.inf:
                return sampler, summits
        chain = self._chains[0]
        sampler.filter.check(chain, sampler.evaluate(chain, best.position)[1])
        raise sampler.filter.dead_end(chain, best.outcome, "No start gives the data a likelihood above zero.")

    def _retune(self, sampler: PMMH, position: Floats) -> tuple[PMMH, float]:
        spare = self.spares[0]
        sampler.evaluate(spare, position)
        measure = partial(measure_variance, z=spare.z.copy(), spares=self.spares, workers=self._workers)
        most = max(most_particles(self._problem, PILOT_WORK), sampler.filter.particles)
        filter, variance = choose_particles(self._filter, sampler.filter.particles, most, measure)
        return PMMH(filter), variance

    def _restart(self, sampler: PMMH, positions: Sequence[Floats], fallback: Floats) -> None:
        def start(pair: tuple[Chain, Floats]) -> None:
            restart(sampler, pair[0], lambda attempt: pair[1] if attempt < 20 else fallback, self._workers)

        self._workers.map(start, list(zip(self._chains, positions, strict=True)))

    def _explore(self, sampler: PMMH, variance: float, modes: Modes) -> Survey:
        """Windows of growing length, each with proposals fitted to the last, until the chains agree."""
        size = modes.centres.shape[1]
        length, independence, work = 24 + 4 * size if size else 2, 0.0, 0
        for window in range(MOST_WINDOWS):
            sampler.proposal = modes.proposal(independence)
            task = partial(sampler.sample, draws=length, tick=self._workers.tick)
            trace = stacked(self._workers.map(task, self._chains))
            count = len(self._chains) * length
            positions = trace.positions.reshape(count, size)
            labels = modes.nearest(positions) if window else np.arange(count) // length
            modes = fit_modes(positions, labels, modes.within)
            labels = modes.nearest(positions)
            main = np.bincount(labels).argmax()
            offsets = (positions - modes.centres[main]) / np.sqrt(np.diag(modes.covariances[main]))
            central = int(np.argmin((offsets**2).sum(axis=1)))

            work += length * sampler.filter.work
            settled = not size or (window >= 2 and _agree(trace))
            if settled or work > MOST_WINDOW_WORK or window == MOST_WINDOWS - 1:
                break
            independence = best_share(trace, modes.within) if window else 0.4
            if window == 1:
                self._chains = self._chains[: max(PILOTS, self._request.chains)]
            if window and trace.accepted.mean() < 0.1:
                tuned, variance = self._retune(sampler, positions[central])
                if tuned.filter.particles != sampler.filter.particles:
                    sampler = tuned
                    self._restart(sampler, [chain.position for chain in self._chains], positions[central])
            length = math.ceil(length * (3 if window == 1 else 1.5))
        values = trace.values.reshape(count, -1)
        return Survey(
            self._chains[: self._request.chains], values, labels, central, sampler, modes, variance, settled
        )


def _agree(trace: Trace) -> bool:
    """A rough check, that the halves of all chains look alike and hold enough moves to fit a covariance."""
    chains, length, size = trace.positions.shape
    halves = trace.positions[:, length % 2 :].reshape(2 * chains, length // 2, size)
    between, within = halves.mean(axis=1).var(axis=0, ddof=1), halves.var(axis=1).mean(axis=0)
    return bool((between < 0.25 * within).all() and trace.accepted.sum() >= 20 * (size + 2))
