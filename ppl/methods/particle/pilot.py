"""The pilot run: short PMMH chains on the unknowns themselves, which show the posterior's place and shape."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ppl.adaptation.autocorrelation import BEST_DEGENERACY, autocorrelation_times
from ppl.adaptation.proposals import Modes, best_share, fit_modes
from ppl.errors import InferenceError
from ppl.likelihoods.bootstrap.filter import Filter
from ppl.mcmc.problem import Chain, Problem
from ppl.mcmc.records import Trace
from ppl.mcmc.request import Request
from ppl.mcmc.schemes import roles_for
from ppl.mcmc.traces import stacked
from ppl.mcmc.workers import Workers
from ppl.methods.particle.particle_count import MOST_GROWTH, VarianceEstimator, counts_up_to, most_particles
from ppl.methods.particle.samplers import PMMH
from ppl.methods.particle.search import Climber, LocalMode
from ppl.runtime import codes
from ppl.runtime.arrays import Floats, Integers

# Searching with more chains than will sample makes it likelier that every mode is seen.
SEARCHERS, PILOTS = 8, 4
# Particles and effort, for each attempt at finding a start.
ATTEMPTS = ((64, 1), (512, 4), (4096, 2))
PILOT_WORK = 2e6  # particle-steps a run
MOST_WINDOWS, MOST_WINDOW_WORK = 10, 1e10
RESTART_TRIES = 200
STUCK_BELOW = 0.1  # the share of proposals accepted


@dataclass(frozen=True)
class PilotResult:
    """What the pilot saw."""

    chains: Sequence[Chain]
    values: Floats  # (draws, values)
    labels: Integers  # (draws,): the mode of each
    length: int  # the draws come in runs of this many, one from each chain
    central: int  # a draw near the middle of the main mode
    sampler: PMMH
    modes: Modes
    tightness: tuple[float, ...]  # 0 for what it moved, and inf for what its filter drew
    settled: bool
    overflowed: bool  # whether arithmetic overflowed for particles that had the posterior's parameters
    stuck: bool  # too noisy to move, so that each chain stays apart whether or not the posterior has modes

    @property
    def separate_modes(self) -> int:
        return 1 if self.stuck else self.modes.separate

    def autocorrelation_times(self, values: Floats) -> Floats:
        """Of each unknown in short runs (chains, draws, values). On ranks, where a long tail has no pull."""
        unknowns = len(self.tightness)
        ranks, variances = np.empty((*values.shape[:2], unknowns)), np.empty(unknowns)
        for index in range(unknowns):
            ordered = np.sort(self.values[:, index])
            ranks[..., index] = np.searchsorted(ordered, values[..., index])
            variances[index] = np.searchsorted(ordered, ordered).var()
        return autocorrelation_times(ranks, variances)


def restart(sampler: PMMH, chain: Chain, positions: Callable[[int], Floats], workers: Workers) -> None:
    """Start at the first of `positions(0)`, `positions(1)`, ... with an estimate above zero."""
    failures = []
    for attempt in range(RESTART_TRIES):
        outcome = sampler.filter.check(chain, sampler.restart(chain, positions(attempt)))
        workers.tick(1, sampler.work)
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
        self.estimator = VarianceEstimator([Chain(problem, child) for child in seed.spawn(PILOTS)], workers)
        self._chains = [Chain(problem, child) for child in seed.spawn(max(SEARCHERS, request.chains))]
        self._tightness = tuple(math.inf if value == math.inf else 0.0 for value in request.tightness)

    def _filter(self, particles: int) -> Filter:
        return Filter(self._problem, roles_for(self._tightness), particles)

    @cached_property
    def _started(self) -> tuple[PMMH, list[LocalMode], LocalMode]:
        """With the chains at the summits, and the best of those."""
        self._workers.phase("searching")
        sampler, summits = self._search()
        self._workers.phase("pilot")
        best = max(summits, key=lambda summit: summit.height)
        # A summit this far below the best holds no mass worth sampling, however wide it is.
        lowest = best.height - 12 - 2 * len(best.scales)
        summits = [summit if summit.height >= lowest else best for summit in summits]
        sampler = self._retune(sampler, best.point.position)
        self._restart(sampler, [summit.point.position for summit in summits], best.point.position)
        return sampler, summits, best

    def draws_cheaply(self, free: Sequence[int]) -> bool:
        """Whether the filter draws these unknowns for less than it would cost to propose them."""
        try:
            filter, values = self._started[0].filter, self._chains[0].values[: len(self._tightness)]
        except InferenceError:
            return False
        held = replace(
            filter, roles=[codes.EXACT if index in free else role for index, role in enumerate(filter.roles)]
        )
        drawn, given = (self.estimator.degeneracy(item, values).value for item in (filter, held))
        return drawn < min(2 * BEST_DEGENERACY, given * (1 + len(free) / max(self._tightness.count(0.0), 1)))

    def run(self) -> PilotResult:
        sampler, summits, best = self._started
        scales = np.exp(np.log([summit.scales for summit in summits]).mean(axis=0))
        return self._explore(sampler, Modes(best.point.position[None], np.diag((scales / 2.5) ** 2)[None]))

    def _search(self) -> tuple[PMMH, list[LocalMode]]:
        starts, most = self._request.starts or [{}], most_particles(self._problem, 2 * PILOT_WORK)
        attempts = [(min(particles, most), effort) for particles, effort in ATTEMPTS]
        if (self._request.particles or 0) > attempts[-1][0]:
            attempts.append((self._request.particles or 0, 1))
        for attempt, (particles, effort) in enumerate(attempts):
            sampler = PMMH(self._filter(particles))

            def climb(
                index: int, sampler: PMMH = sampler, effort: int = effort, retry: bool = attempt > 0
            ) -> LocalMode:
                # After a failure, half of the searchers set aside the start that they were given.
                start = {} if retry and index >= len(self._chains) // 2 else starts[index % len(starts)]
                return Climber(sampler, self._chains[index], start, self._workers.tick).climb(effort)

            summits = self._workers.map(climb, range(len(self._chains)))
            best = max((summit.point for summit in summits), key=lambda point: point.merit)
            if best.log_target > -math.inf:
                return sampler, summits
        chain = self._chains[0]
        sampler.filter.check(chain, sampler.filter.evaluate(chain, best.position)[1])
        raise sampler.filter.dead_end(chain, best.outcome, "No start gives the data a likelihood above zero.")

    def _retune(self, sampler: PMMH, position: Floats) -> PMMH:
        """With the particles that suit this position. They are raised in stages, as far as the pilot affords."""
        spare, filter = self.estimator.spares[0], sampler.filter
        sampler.filter.evaluate(spare, position)
        z, counts = (
            spare.z.copy(),
            counts_up_to(max(most_particles(self._problem, PILOT_WORK), filter.particles)),
        )
        while True:
            found = self.estimator.degeneracy(filter, z)
            wanted = next((count for count in counts if found.at(count) <= BEST_DEGENERACY), counts[-1])
            if wanted <= filter.particles or found.vouches_for(wanted):
                # Fewer than the search needed may not find the data possible.
                return PMMH(self._filter(max(wanted, filter.particles // 4)))
            filter = self._filter(min(wanted, MOST_GROWTH * filter.particles))

    def _restart(self, sampler: PMMH, positions: Sequence[Floats], fallback: Floats) -> None:
        def start(pair: tuple[Chain, Floats]) -> None:
            restart(sampler, pair[0], lambda attempt: pair[1] if attempt < 20 else fallback, self._workers)

        self._workers.map(start, list(zip(self._chains, positions, strict=True)))

    def _explore(self, sampler: PMMH, modes: Modes) -> PilotResult:
        """Windows of growing length, each with proposals fitted to the last, until the chains agree."""
        size = modes.centres.shape[1]
        length, independence, work = 24 + 4 * size if size else 2, 0.0, 0.0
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
            if window and trace.accepted.mean() < STUCK_BELOW:
                tuned = self._retune(sampler, positions[central])
                if tuned.filter.particles != sampler.filter.particles:
                    sampler = tuned
                    self._restart(sampler, [chain.position for chain in self._chains], positions[central])
            length = math.ceil(length * (3 if window == 1 else 1.5))
        overflowed = self._request.scheme != "none" and bool((trace.overflow >= 0).any())
        values = trace.values.reshape(count, -1)
        return PilotResult(
            self._chains[: max(PILOTS, self._request.chains)],
            values,
            labels,
            length,
            central,
            sampler,
            modes,
            self._tightness,
            settled,
            overflowed,
            not settled and trace.accepted.mean() < STUCK_BELOW,
        )


def _agree(trace: Trace) -> bool:
    """A rough check, that the halves of all chains look alike and hold enough moves to fit a covariance."""
    chains, length, size = trace.positions.shape
    halves = trace.positions[:, length % 2 :].reshape(2 * chains, length // 2, size)
    between, within = halves.mean(axis=1).var(axis=0, ddof=1), halves.var(axis=1).mean(axis=0)
    return bool((between < 0.25 * within).all() and trace.accepted.sum() >= 20 * (size + 2))
