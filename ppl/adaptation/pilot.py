"""The pilot: a few hundred walkers move side by side, and the proposal is fitted to them again after each round.

A third of them have a flattened posterior for their target, so that the proposal gets components in the tails.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ppl.adaptation.proposals import Modes, cholesky_of, fit_mixture_by_em, fit_modes
from ppl.adaptation.tails import all_tails, covering, probes_beyond
from ppl.analysis.structure.algebra import Unsuited
from ppl.likelihoods.batched.likelihood import is_mistake
from ppl.likelihoods.posterior import Posterior
from ppl.mcmc.batch_proposals import log_densities, propose_batch
from ppl.mcmc.proposing import NEGLIGIBLE_PRIOR
from ppl.mcmc.records import Proposal
from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.codes import LANES

WALKERS_A_COORDINATE, FEWEST_WALKERS, MOST_WALKERS = 64, 128, 1024
FEWEST_ROUNDS, MOST_ROUNDS, MOST_WORK = 3, 14, 3e10
MOST_FITTED = 4000
FLATTENING = 0.55
# The shares of the proposal that follow the posterior's shape, cover each mode whole, and lie in the tails.
PIECES_SHARE, WHOLE_SHARE, TAILS_SHARE = 0.65, 0.15, 0.2
DRAWS_FOR_PIECES = 40  # for each coordinate
# Above this autocorrelation time, and half the coordinates, the walkers need more steps of their own.
WELL_FITTED = 4.5
LEAST_MODE = 0.05  # a group with a smaller share of the walkers may be just a tail
LOCAL_COUNTS = (3, 8, 16, 28)
OVERFLOWS_TOLERATED = 0.05
# For each tail. One that would add this share to the autocorrelation time needs components of its own.
PROBES, NEGLECT, LEAST_TAIL_SHARE = 8, 0.03, 0.04


class Walkers(NamedTuple):
    points: Floats
    z: Floats
    heights: Floats


class Population:
    def __init__(self, posterior: Posterior, positions: Floats, guess: Floats, labels: Integers) -> None:
        """The walkers start at copies of the positions, which `labels` assigns to modes."""
        self.posterior, self._random = posterior, posterior.random
        self._size = size = positions.shape[1]
        self.cold = min(max(WALKERS_A_COORDINATE * size, FEWEST_WALKERS), MOST_WALKERS)
        self._powers = np.repeat(
            [1.0, 1 - FLATTENING * min(1.0, 2 / math.sqrt(size))], [self.cold, self.cold // 2]
        )
        self._points = positions[np.arange(len(self._powers)) % len(positions)]
        scores = posterior(self._points)
        self._heights, self._priors, self._z = scores.log_density, scores.log_prior, scores.z
        self.modes = fit_modes(positions, labels, 2 * guess)
        self._history: list[Walkers] = []
        # So few positions show little of a covariance in many coordinates.
        guesses = np.tile(guess, (len(self.modes.centres), 1, 1))
        self.proposal = self._wide(
            Modes(np.tile(self.modes.centres, (2, 1)), np.vstack([self.modes.covariances, guesses]))
        )
        self.settled, self.time = False, math.inf

    def _wide(self, modes: Modes) -> Proposal:
        return modes.proposal(1.0)._replace(degrees_of_freedom=4 + self._size // 2)

    def run(self, wanted: float, fewest: int = FEWEST_ROUNDS) -> None:
        """Until the walkers have settled, and the pilot has cost a tenth of what `wanted` effective draws will."""
        steps, spent = 1, self.posterior.work_done
        for done in range(1, MOST_ROUNDS + 1):
            for _ in range(steps):
                self._jump()
                self._walk()
            self._fit(self._jump())
            earlier, latest = (self._history[at] for at in (len(self._history) // 2 - 1, -1))
            well_fitted = self.time < WELL_FITTED + self._size / 2
            self.settled = done >= fewest + 2 * (not well_fitted) and _alike(
                *(np.column_stack([each.points, each.heights])[: self.cold] for each in (earlier, latest))
            )
            work = self.posterior.work_done - spent
            if (
                self.settled and work > 0.1 * wanted * self.time * self.posterior.likelihood.work
            ) or work > MOST_WORK:
                break
            if not well_fitted:
                steps = min(math.ceil(1.5 * steps), 4 * self._size)
        self._cover_tails()

    def _cover_tails(self) -> None:
        """Give the proposal a component in each tail beyond the walkers that would otherwise hold a chain up.

        An independence sampler stays at a point for about as many proposals as its importance weight. So a tail
        adds about its mass times that weight to the autocorrelation time.
        """
        positions, tails = self.positions, all_tails(self._size)
        probes = probes_beyond(positions, tails, PROBES, self._random)
        at_sources, at_points = (
            self.posterior(each.reshape(-1, self._size)).log_density.reshape(each.shape[:-1])
            for each in (probes.sources, probes.points)
        )
        log_masses = at_points + (probes.log_factors - at_sources)[:, None]
        log_masses = np.nan_to_num(log_masses, nan=-math.inf, posinf=-math.inf, neginf=-math.inf)
        usual = np.median((self._heights - self._densities(self._points))[: self.cold])
        for tail, points, masses, heights in zip(tails, probes.points, log_masses, at_points, strict=True):
            densities = self._densities(points.reshape(-1, self._size)).reshape(heights.shape)
            log_delays = masses + heights - densities - usual
            worst = np.logaddexp.reduce(log_delays, axis=1).argmax()
            if np.logaddexp.reduce(log_delays[worst]) > math.log(NEGLECT * self.time):
                centre, covariance = covering(positions, tail, points[worst], masses[worst])
                share = np.clip(np.exp(masses[worst]).sum(), LEAST_TAIL_SHARE, TAILS_SHARE)
                self.proposal = self.proposal._replace(
                    shares=np.append(self.proposal.shares, share),
                    centres=np.vstack([self.proposal.centres, centre]),
                    factors=np.vstack([self.proposal.factors, [cholesky_of(covariance)]]),
                )

    def _densities(self, points: Floats) -> Floats:
        out = np.empty(len(points))
        log_densities(self.proposal, points, out, np.empty(self._size))
        return out

    def _pooled(self, part: int) -> tuple[Floats, Floats]:
        """The later half of the history, as the cold walkers and the hot ones."""
        recent = np.array([entry[part] for entry in self._history[len(self._history) // 2 :]])
        recent = recent[:: -math.ceil(len(recent) * self.cold / MOST_FITTED / max(1, self._size / 8))]
        cold, hot = (each.reshape(-1, recent.shape[2]) for each in np.split(recent, [self.cold], axis=1))
        return cold, hot

    @property
    def positions(self) -> Floats:
        """Draws of the posterior, the latest first."""
        return self._pooled(0)[0]

    @property
    def spread_out(self) -> Floats:
        """A block of the walkers' positions, half of them from the tails."""
        return self._points[self.cold - LANES // 2 : self.cold + LANES // 2]

    @property
    def separate_modes(self) -> int:
        shares = (
            np.bincount(self.modes.nearest(self._points[: self.cold]), minlength=len(self.modes.centres))
            / self.cold
        )
        return Modes(
            self.modes.centres[shares > LEAST_MODE], self.modes.covariances[shares > LEAST_MODE]
        ).separate

    @property
    def z(self) -> Floats:
        return self._pooled(1)[0]

    def _move(self, candidates: Floats, correction: Floats | float) -> Floats:
        scores = self.posterior(candidates)
        plausible = ~(scores.log_prior < self._priors - NEGLIGIBLE_PRIOR)
        if (is_mistake(scores.fault) & plausible).any():
            raise Unsuited("the model has no value at some plausible parameters")
        if np.mean(((scores.fault >= 0) & plausible)[: self.cold]) > OVERFLOWS_TOLERATED:
            raise Unsuited("its arithmetic overflows at some plausible parameters")
        ratios = self._powers * (scores.log_density - self._heights) + correction
        moved = ratios > -self._random.exponential(size=len(ratios))
        self._points[moved], self._heights[moved] = candidates[moved], scores.log_density[moved]
        self._priors[moved], self._z[moved] = scores.log_prior[moved], scores.z[moved]
        self._history.append(Walkers(self._points.copy(), self._z.copy(), self._heights.copy()))
        return scores.log_density

    def _walk(self) -> None:
        lengths = self._random.lognormal(-0.2, 0.6, len(self._points)) / np.sqrt(self._powers)
        steps = self._random.normal(size=self._points.shape) @ self.proposal.step_factor.T
        self._move(self._points + lengths[:, None] * steps, 0.0)

    def _jump(self) -> Floats:
        """An independent proposal for each. Returns the chance that a cold walker accepts one, where it ends."""
        candidates, scratch = np.empty_like(self._points), np.empty(self._size)
        stream = self.posterior.chains[0].stream
        propose_batch(stream, self.proposal, self._points[0], 0, candidates, np.empty(0), scratch)
        offered = self._densities(candidates)
        weights = self._move(candidates, self._densities(self._points) - offered) - offered
        own = (self._heights - self._densities(self._points))[: self.cold]
        weights.sort()
        below, sums = np.searchsorted(weights, own), np.logaddexp.accumulate(np.append(-math.inf, weights))
        return np.nan_to_num(len(weights) - below + np.exp(sums[below] - own)) / len(weights)

    def _fit(self, rates: Floats) -> None:
        cold, hot = self._pooled(0)
        self.modes = modes = fit_modes(cold, self.modes.nearest(cold), self.modes.within)
        labels, outer, parts = modes.nearest(cold), modes.nearest(hot), []
        for label, (centre, covariance) in enumerate(zip(modes.centres, modes.covariances, strict=True)):
            share = 0.8 * np.mean(labels == label) + 0.2 / len(modes.centres)
            parts.append((WHOLE_SHARE * share, centre, covariance))
            for draws, weight, stretch in (
                (cold[labels == label], PIECES_SHARE, 1),
                (hot[outer == label], TAILS_SHARE, 3),
            ):
                if len(np.unique(draws[:, 0])) < DRAWS_FOR_PIECES * self._size / stretch * max(
                    1, self._size / 6
                ):
                    parts.append((weight * share, centre, covariance / self._powers[-1] ** (stretch > 1)))
                    continue
                pieces = fit_mixture_by_em(draws, covariance)
                assert pieces.counts is not None
                evened = (0.9 * pieces.counts / len(draws) + 0.1 / len(pieces.counts)) * weight * share
                parts += zip(
                    evened, pieces.centres, pieces.covariances * (0.8 if stretch == 1 else 1), strict=True
                )
        shares, centres, covariances = map(np.array, zip(*parts, strict=True))
        self.time, local = min((self._time(rates, count), count) for count in LOCAL_COUNTS)
        self.proposal = self._wide(modes)._replace(
            independence=1 - local / LANES,
            shares=shares,
            centres=centres,
            factors=np.array(list(map(cholesky_of, covariances))),
        )

    def _time(self, rates: Floats, local: int) -> float:
        """The autocorrelation time in proposals, if each acceptance of an independent one is a fresh start."""
        renewals = rates * (1 - local / LANES) + min(0.5, 0.4 * (1 + math.log(local)) / self._size) / LANES
        return float(np.mean(2 / renewals - 1))


def _alike(before: Floats, after: Floats) -> bool:
    """Whether two clouds (walkers, coordinates) have one place and one spread, and the walkers have mingled."""
    count = len(before)
    ranks = np.argsort(np.argsort(np.concatenate([before, after]), axis=0), axis=0)
    first, second = special.ndtri((ranks + 0.5) / (2 * count)).reshape(2, count, -1)
    shifts = [
        np.mean(first**power - second**power, axis=0) / math.sqrt(2 * power / count) for power in (1, 2)
    ]
    return bool(np.abs(shifts).max() < 4 and np.mean(first * second, axis=0)[:-1].max() < 0.6)
