"""The pilot run: a population of Metropolis-Hastings chains, whose proposal is fitted to them again after each round.

The chains alternate independence and random-walk proposals. A third of them target a tempered posterior, so that the
proposal gets components in the tails. With a noisy likelihood each keeps its estimate, as in PMMH.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ppl.adaptation import constants
from ppl.adaptation.proposals import (
    Modes,
    cholesky_of,
    fit_modes,
    fit_proposal,
    proposal_from,
    squared_distance,
    tempered_power,
)
from ppl.adaptation.tails import all_tails, covering, probes_beyond
from ppl.likelihoods.posterior import Posterior
from ppl.mcmc.batch_proposals import independent_densities, independent_draws
from ppl.mcmc.failures import is_mistake
from ppl.mcmc.proposing import NEGLIGIBLE_PRIOR
from ppl.mcmc.records import Proposal
from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.codes import FAILED_SOLVE


class Population(NamedTuple):
    """Where the chains stand. Those of the posterior itself come first."""

    positions: Floats
    values: Floats
    log_densities: Floats
    log_priors: Floats
    faults: Integers


class Pilot:
    def __init__(
        self, posterior: Posterior, positions: Floats, guess: Floats, labels: Integers, tails: bool = True
    ) -> None:
        """The chains start at copies of the positions, which `labels` assigns to modes. `guess` is a covariance."""
        self.posterior, self._random = posterior, posterior.random
        self._size = size = positions.shape[1]
        each, fewest, most = (
            constants.BATCHED_CHAINS if posterior.likelihood.size > 1 else constants.SERIAL_CHAINS
        )
        self.chains = min(max(each * size, fewest), most)
        self._powers = np.repeat([1.0, tempered_power(size)], [self.chains, self.chains // 2 * tails])
        self.modes = modes = fit_modes(positions, labels, 2 * guess)
        positions = positions[np.arange(len(self._powers)) % len(positions)]
        scores = posterior(positions)
        self._history = [
            Population(positions, scores.values, scores.log_density, scores.log_prior, scores.fault)
        ]
        # So few positions show little of a covariance in many coordinates, so the guess gets components too.
        covariances = np.vstack([modes.covariances, [guess] * len(modes.centres)])
        self.proposal = proposal_from(
            [1] * len(covariances), [*modes.centres] * 2, covariances, covariances.mean(axis=0)
        )
        self.settled = self.stuck = False
        # The autocorrelation time in proposals, and the greatest share of a step's proposals that overflowed.
        self.time, self.overflows = math.inf, 0.0

    def run(self, wanted: float, noise_factor: float = 1.0, fewest: int = constants.FEWEST_ROUNDS) -> None:
        """Run until the chains have settled, and have had their share of the work for `wanted` effective draws.

        The likelihood's noise lengthens the autocorrelation time by `noise_factor`, however good the proposal is.
        """
        steps, before, likelihood = 1, self.posterior.work_done, self.posterior.likelihood
        share = constants.BATCHED_PILOT_SHARE if likelihood.size > 1 else constants.SERIAL_PILOT_SHARE
        for done in range(1, constants.MOST_ROUNDS + 1):
            for _ in range(steps):
                self._jump()
                self._walk()
            self._fit(self._jump())
            earlier, latest = (self._history[at] for at in (len(self._history) // 2 - 1, -1))
            well_fitted = self.time < noise_factor * (constants.WELL_FITTED_TIME + self._size / 2)
            recent = np.array([each.log_densities[: self.chains] for each in self._history[-2 * steps - 2 :]])
            self.stuck = (
                not likelihood.exact and np.mean(recent[1:] != recent[:-1]) < constants.STUCK_ACCEPTANCE
            )
            both = (
                np.column_stack([each.positions, each.log_densities])[: self.chains]
                for each in (earlier, latest)
            )
            old_enough = done >= fewest + 2 * (not well_fitted)
            self.settled = not self._size or (old_enough and not self.stuck and _alike(*both))
            work = self.posterior.work_done - before
            enough = work > share * wanted * self.time * likelihood.work
            if (
                (self.settled and enough)
                or (self.stuck and done > fewest + 1)
                or work > constants.MOST_PILOT_WORK
            ):
                break
            if not well_fitted:
                steps = min(math.ceil(1.5 * steps), 4 * self._size)

    def cover_tails(self) -> None:
        """Give the proposal components in the tails that need them."""
        self.proposal = cover_tails(
            self.posterior, self.proposal, self.positions, np.median(self._log_weights()), self.time
        )

    def _pooled(self, field: str) -> tuple[Floats, Floats]:
        """The later half of the history, latest first: the draws of the posterior, and of the tempered posterior."""
        recent = self._history[len(self._history) // 2 :]
        recent = recent[
            :: -math.ceil(len(recent) * self.chains / constants.MOST_FITTED / max(1, self._size / 8))
        ]
        found = np.array([getattr(each, field) for each in recent])
        densities = np.array([each.log_densities for each in recent])
        possible = (densities > -math.inf) | (densities[:, : self.chains].max() == -math.inf)
        return found[possible & (self._powers == 1)], found[possible & (self._powers < 1)]

    @property
    def positions(self) -> Floats:
        """Draws of the posterior, the latest first."""
        return self._pooled("positions")[0]

    @property
    def values(self) -> tuple[Floats, Floats]:
        """The values that go with `positions`, and those of the tempered posterior."""
        return self._pooled("values")

    @property
    def central(self) -> int:
        """The index of the draw that is nearest to the middle of the main mode."""
        positions = self.positions
        main = np.bincount(self.modes.nearest(positions)).argmax()
        return int(
            squared_distance(positions - self.modes.centres[main], self.modes.covariances[main]).argmin()
        )

    @property
    def overflowed(self) -> bool:
        """Whether some particle's arithmetic overflowed at a draw of the posterior."""
        return bool((self._pooled("faults")[0] >= 0).any())

    def spread_out(self, count: int) -> Floats:
        """That many of the chains' positions, half of them tempered."""
        return self._history[-1].positions[self.chains - count // 2 : self.chains + count // 2]

    def separate_modes(self, among: Any = slice(None)) -> int:
        """How many modes lie apart in these coordinates. Chains that are stuck stay apart in any posterior."""
        labels = self.modes.nearest(self._history[-1].positions[: self.chains])
        large = np.bincount(labels, minlength=len(self.modes.centres)) > constants.LEAST_MODE * self.chains
        centres, covariances = (
            self.modes.centres[large][:, among],
            self.modes.covariances[large][:, among][..., among],
        )
        return 1 if self.stuck else Modes(centres, covariances).separate

    def _move(self, candidates: Floats, correction: Floats | float) -> Floats:
        """One Metropolis-Hastings step of every chain. Returns the candidates' log densities."""
        now, scores = self._history[-1], self.posterior(candidates)
        plausible = ~(scores.log_prior < now.log_priors - NEGLIGIBLE_PRIOR)
        for index in np.flatnonzero(is_mistake(scores.fault) & plausible & (self._powers == 1)):
            raise self.posterior.likelihood.failure(scores, index)
        # No other filter would solve a differential equation where this one fails.
        overflowed = (scores.fault >= 0) & (scores.fault < FAILED_SOLVE)
        self.overflows = max(self.overflows, float(np.mean((overflowed & plausible)[: self.chains])))
        ratios = self._powers * (scores.log_density - now.log_densities) + correction
        moved = ratios > -self._random.exponential(size=len(ratios))
        proposed = candidates, scores.values, scores.log_density, scores.log_prior, scores.fault
        self._history.append(
            Population(
                *(np.where(moved, new.T, old.T).T.copy() for new, old in zip(proposed, now, strict=True))
            )
        )
        return scores.log_density

    def _walk(self) -> None:
        positions = self._history[-1].positions
        lengths = self._random.lognormal(-0.2, 0.6, len(positions)) / np.sqrt(self._powers)
        self._move(
            positions
            + lengths[:, None] * (self._random.normal(size=positions.shape) @ self.proposal.step_factor.T),
            0.0,
        )

    def _log_weights(self) -> Floats:
        """Each of the posterior's chains' importance weight under the independence proposal."""
        now = self._history[-1]
        return (now.log_densities - independent_densities(self.proposal, now.positions))[: self.chains]

    def _jump(self) -> Floats:
        """An independence proposal for each chain. Returns each one's chance of accepting another, where it ends."""
        candidates, offered = independent_draws(
            self.proposal, len(self._powers), self.posterior.chains[0].stream
        )
        back = independent_densities(self.proposal, self._history[-1].positions)
        weights, own = np.sort(self._move(candidates, back - offered) - offered), self._log_weights()
        below, sums = np.searchsorted(weights, own), np.logaddexp.accumulate(np.append(-math.inf, weights))
        return np.nan_to_num(len(weights) - below + np.exp(sums[below] - own)) / len(weights)

    def _fit(self, rates: Floats) -> None:
        draws, tempered = self._pooled("positions")
        self.modes = fit_modes(draws, self.modes.nearest(draws), self.modes.within)
        self.time, share = min((self._time(rates, share), share) for share in constants.WALK_SHARES)
        self.proposal = fit_proposal(draws, self.modes, tempered)._replace(independence=1 - share)

    def _time(self, rates: Floats, share: float) -> float:
        """The autocorrelation time with this share of random-walk proposals. An accepted jump is a fresh start.

        The random-walk proposals of a batch all start from one point, so more of them add ever less.
        """
        batch = self.posterior.likelihood.size
        walks = min(0.5, 0.4 * (1 + math.log(max(share * batch, 1))) / max(self._size, 1)) * min(
            share, 1 / batch
        )
        return float(np.mean(2 / (rates * (1 - share) + walks) - 1))


def cover_tails(posterior: Posterior, proposal: Proposal, draws: Floats, usual: Any, time: float) -> Proposal:
    """Give the proposal a component in each tail beyond the draws that would otherwise hold a chain up.

    An independence sampler stays at a point for about as many proposals as its importance weight over the `usual` one,
    which is in logs. So a tail adds about its mass times that ratio to the autocorrelation `time`.
    """
    if not (tails := all_tails(draws.shape[1])):
        return proposal
    probes = probes_beyond(draws, tails, constants.PROBES, posterior.random)
    at_sources, at_points = map(posterior.log_densities, (probes.sources, probes.points))
    log_masses = at_points + (probes.log_factors - at_sources)[:, None]
    log_masses = np.nan_to_num(log_masses, nan=-math.inf, posinf=-math.inf, neginf=-math.inf)
    for tail, points, masses, found in zip(tails, probes.points, log_masses, at_points, strict=True):
        offered = independent_densities(proposal, np.concatenate(points)).reshape(found.shape)
        log_delays = np.logaddexp.reduce(masses + found - offered - usual, axis=1)
        if log_delays[worst := log_delays.argmax()] > math.log(constants.NEGLECT * time):
            centre, covariance = covering(draws, tail, points[worst], masses[worst])
            weight = np.clip(np.exp(masses[worst]).sum(), constants.LEAST_TAIL_WEIGHT, constants.TAILS_WEIGHT)
            proposal = proposal._replace(
                shares=np.append(proposal.shares, weight),
                centres=np.vstack([proposal.centres, centre]),
                factors=np.vstack([proposal.factors, [cholesky_of(covariance)]]),
            )
    return proposal


def _alike(before: Floats, after: Floats) -> bool:
    """Whether two populations (chains, coordinates) have one place and one spread, and the chains have mingled."""
    count = len(before)
    ranks = np.argsort(np.argsort(np.concatenate([before, after]), axis=0), axis=0)
    first, second = special.ndtri((ranks + 0.5) / (2 * count)).reshape(2, count, -1)
    shifts = [
        np.mean(first**power - second**power, axis=0) / math.sqrt(2 * power / count) for power in (1, 2)
    ]
    return bool(np.abs(shifts).max() < 4 and np.mean(first * second, axis=0)[:-1].max() < 0.6)
