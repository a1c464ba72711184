"""The warm-up: windows of trajectories, after each of which the messages, the metric and the duration are fitted.

The walkers of all chains are pooled, so a window of a dozen iterations already has hundreds of draws.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppl.adaptation import constants
from ppl.adaptation.gradient_search import evaluate
from ppl.adaptation.messages import carried_over, centred_by_messages, refitted
from ppl.adaptation.metric import Metric, fit_metric, fit_scales, pruned, validated
from ppl.likelihoods.posterior import WORTH_THREADS
from ppl.mcmc import records
from ppl.mcmc.problem import Chain
from ppl.mcmc.workers import Workers
from ppl.methods.nuts.loop import MOST_STEPS
from ppl.methods.nuts.trajectories import Moves, Trajectories
from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.codes import CHAIN_LANES


@dataclass(frozen=True)
class Window:
    positions: Floats  # (kept iterations, walkers, size)
    gradients: Floats
    notes: Floats  # (iterations, walkers, notes)
    jumps: Floats  # (size,): the mean squared jump of a transition
    long_jumps: Floats  # the same for the transitions that were longer than usual
    step_size: float  # the geometric mean over its second half


class Warmup:
    def __init__(
        self, trajectories: Trajectories, chains: Sequence[Chain], labels: Integers, workers: Workers
    ) -> None:
        """`labels` gives the mode at which each walker starts."""
        self.trajectories, self._chains, self._labels, self._workers = trajectories, chains, labels, workers
        self.iterations, self.time, self.settled = 0, math.inf, False
        self._caution, self._work = 0, 0.0

    @property
    def positions(self) -> Floats:
        return np.concatenate([chain.walkers.T for chain in self._chains])

    def _move_to(self, positions: Floats) -> None:
        for chain, own in zip(
            self._chains, positions.reshape(len(self._chains), CHAIN_LANES, -1), strict=True
        ):
            chain.walkers[:] = own.T

    def run(self, least: int, budget: float) -> None:
        """Warm up for at least that many iterations, and until the walkers have forgotten their start.

        No window begins after the `budget` of work is spent.
        """
        length = constants.FIRST_HAMILTONIAN_WINDOW
        for done in range(1, constants.MOST_WINDOWS + 1):
            window = self._window(length)
            self._judge(window)
            late = window.notes[length // 2 :]
            # The lanes wait for a retry, so with many of them shorter steps cost less.
            failing = (
                late[..., records.DIVERGING].any()
                or late[..., records.RETRIES].mean() > constants.MOST_RETRIED
            )
            wary = done > 2 and failing and self._caution < len(constants.ACCEPTANCES) - 1
            self._caution += bool(wary)
            enough = done >= constants.FEWEST_WINDOWS and self.settled and not wary
            if enough or done == constants.MOST_WINDOWS or self._work > budget:
                break
            self._rescue(window)
            self._adapt(window)
            length = length * 3 // 2
            if done + 1 >= constants.FEWEST_WINDOWS:
                self.trajectories = replace(self.trajectories, retries=constants.RETRIES)
        if self.iterations < least:
            window = self._window(least - self.iterations)
        self.trajectories = replace(self.trajectories, step_size=window.step_size, retries=constants.RETRIES)

    def _group(self) -> Moves:
        trajectories, count = self.trajectories, constants.ITERATIONS_A_GROUP

        def run(chain: Chain) -> Moves:
            return trajectories.run(chain, count, gradients=True)

        work = len(self._labels) * count * trajectories.work
        found = self._workers.map(run, self._chains) if work > WORTH_THREADS / 2 else map(run, self._chains)
        moves = Moves._make(np.concatenate(arrays, axis=1) for arrays in zip(*found, strict=True))
        self._workers.tick(len(self._labels) * count, trajectories.work)
        self.iterations, self._work = self.iterations + count, self._work + work
        return moves

    def _window(self, length: int) -> Window:
        last, groups = self.positions, math.ceil(length / constants.ITERATIONS_A_GROUP)
        every = math.ceil(length * last.size / constants.MOST_WINDOW_NUMBERS)
        kept, notes, step_sizes = [], [], []
        jumps, counts = np.zeros((2, last.shape[1])), np.zeros((2, 1))
        for group in range(groups):
            moves = self._group()
            for positions, noted in zip(moves.positions, moves.notes, strict=True):
                squares, last = (positions - last) ** 2, positions
                longer = noted[:, records.LEAPFROG_STEPS] > self.trajectories.steps
                weights = np.array([np.ones(len(longer)), longer])
                jumps, counts = jumps + weights @ squares, counts + weights.sum(axis=1, keepdims=True)
            kept += [moves] * ((groups - 1 - group) % every == 0)
            notes.append(moves.notes)
            step_sizes.append(self.trajectories.step_size)
            self._adapt_step_size(
                moves.notes[..., records.ACCEPTANCE].mean(), gain=max(1 / (1 + group / 2), 0.25)
            )
        positions, gradients, _ = map(np.concatenate, zip(*kept, strict=True))
        typical = math.exp(np.log(step_sizes[groups // 2 :]).mean())
        usual, long = jumps / np.maximum(counts, 1)
        return Window(positions, gradients, np.concatenate(notes), usual, long, typical)

    def _adapt_step_size(self, acceptance: float, gain: float) -> None:
        """The rate of rejection grows as the square of the step size."""
        own, wanted = self.trajectories, 1 - constants.ACCEPTANCES[self._caution]
        factor = math.exp(gain * np.clip((wanted - (1 - acceptance)) / wanted / 2, -1.5, 0.5))
        step_size = min(own.step_size * factor, own.duration)
        self.trajectories = replace(
            own, step_size=step_size, duration=min(own.duration, MOST_STEPS * step_size)
        )

    def _centred(self, array: Floats) -> Floats:
        """(iterations, walkers, ...) less the mean of the walkers that began in the same mode."""
        out = np.empty_like(array)
        for label in np.unique(self._labels):
            own = self._labels == label
            out[:, own] = array[:, own] - array[:, own].mean(axis=(0, 1))
        return out

    def _correlations(self, window: Window) -> Floats:
        """Each coordinate's autocorrelation from one transition to the next."""
        variances = (self._centred(window.positions) ** 2).mean(axis=(0, 1))
        return np.nan_to_num(np.clip(1 - window.jumps / (2 * variances), -1.0, 1 - 1e-6), nan=1 - 1e-6)

    def _judge(self, window: Window) -> None:
        worst = self._correlations(window).max(initial=0.0)
        self.time = (1 + worst) / (1 - worst)
        watched = (
            window.positions[..., : self.trajectories.target.unknowns],
            window.notes[..., [records.LOG_DENSITY]],
        )
        halves = (np.array_split(array, 2) for array in watched)
        changes = np.column_stack([late.mean(axis=0) - early.mean(axis=0) for early, late in halves])
        errors = changes.std(axis=0, ddof=1) / math.sqrt(len(changes))
        # With few walkers the standard errors are themselves rough.
        drifting = abs(changes.mean(axis=0)) > constants.DRIFT * (1 + 4 / len(changes)) * errors
        self.settled = bool(not drifting.any() and len(window.notes) >= constants.TIMES_TO_MIX * self.time)

    def _rescue(self, window: Window) -> None:
        """A walker that never moved takes the place of one that did."""
        stuck = ~window.notes[len(window.notes) // 3 :, :, records.MOVED].any(axis=0)
        positions = self.positions
        for walker in np.flatnonzero(stuck):
            if len(others := np.flatnonzero(~stuck & (self._labels == self._labels[walker]))):
                other = self._chains[0].random.choice(others)
                for array in (positions[None], window.positions, window.gradients):
                    array[:, walker] = array[:, other]
        self._move_to(positions)

    def _adapt(self, window: Window) -> None:
        own, walkers = self.trajectories, len(self._labels)
        target, duration, late = own.target, self._duration(window), len(window.positions) // 4
        positions, gradients = window.positions[late:], window.gradients[late:]
        if centred_by_messages(target).any():
            points = positions.reshape(-1, target.size)
            new = refitted(target, points)
            moved = carried_over(target, new, np.concatenate([self.positions, points]))
            densities, slopes = evaluate(new, moved, self._workers)
            if densities.min() > -math.inf:
                self._move_to(moved[:walkers])
                target = new
                positions, gradients = (array[walkers:].reshape(positions.shape) for array in (moved, slopes))
        metric = pruned(self._metric(self._centred(positions), self._centred(gradients)), target.work)
        self.trajectories = replace(
            own, target=target, metric=metric, duration=duration, step_size=window.step_size
        )

    def _metric(self, offsets: Floats, gradients: Floats) -> Metric:
        """From (iterations, walkers, size). Unless the points are many, some walkers are kept back to check it."""
        own, size = self.trajectories, offsets.shape[2]
        everything = offsets.reshape(-1, size), gradients.reshape(-1, size)
        scales = fit_scales(*everything, own.metric.scales)
        if len(everything[0]) >= constants.AMPLE_POINTS * size:
            return fit_metric(*everything, scales)
        held = np.arange(offsets.shape[1]) % 4 == 0
        wanted = np.clip(
            2 * own.target.unknowns, constants.FEWEST_METRIC_POINTS, constants.MOST_METRIC_POINTS
        )
        every = max(1, len(offsets) * np.count_nonzero(~held) // wanted)
        points, slopes = (array[::every, ~held].reshape(-1, size) for array in (offsets, gradients))
        fitted = fit_metric(points, slopes, scales)
        return validated(fitted, *(array[:, held].reshape(-1, size) for array in (offsets, gradients)))

    def _duration(self, window: Window) -> float:
        """Long enough for the slowest coordinate to forget where it was, while longer trajectories still go further.

        A coordinate that swings through the angle a has the autocorrelation cos(a).
        """
        correlations, duration = self._correlations(window), self.trajectories.duration
        slowest = int(correlations.argmax())
        acceptance = max(window.notes[..., records.ACCEPTANCE].mean(), 0.1)
        # The least of many noisy estimates is too low.
        noise = math.sqrt(4 * math.log(len(correlations)) / window.notes[..., 0].size)
        swing = math.acos(max(1 - (1 - correlations[slowest]) * (1 + noise) / acceptance, -1.0))
        growth = np.clip(constants.FIRST_DURATION / swing, 0.5, 2.5)
        if window.long_jumps[slowest] < window.jumps[slowest] and self.trajectories.steps > 2:
            growth = min(growth, 1.0)
        return max(float(duration * growth), constants.FIRST_DURATION)
