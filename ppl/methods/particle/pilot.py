"""The search and the pilot over a bootstrap filter, which conditions on the unknowns themselves and needs particles."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ppl.adaptation import constants
from ppl.adaptation.autocorrelation import autocorrelation_times, noise_factor
from ppl.adaptation.pilot import Pilot
from ppl.adaptation.search import LocalModes, NoStart, Search
from ppl.errors import InferenceError
from ppl.likelihoods.bootstrap.filter import Filter
from ppl.likelihoods.posterior import Posterior
from ppl.mcmc.coordinates import positions_of
from ppl.mcmc.problem import Chain, Problem
from ppl.mcmc.request import Request
from ppl.mcmc.schemes import roles_for
from ppl.mcmc.workers import Workers
from ppl.methods.particle.particle_count import VarianceEstimator, counts_up_to, most_particles
from ppl.methods.particle.samplers import PMMH
from ppl.runtime import codes
from ppl.runtime.arrays import Floats, Integers


@dataclass(frozen=True)
class PilotResult:
    pilot: Pilot
    filter: Filter
    tightness: tuple[float, ...]  # 0 for what the pilot moved, and inf for what its filter drew
    chains: Sequence[Chain]  # each at a draw of the posterior, with a path
    overflowed: bool  # whether arithmetic overflowed for particles that had the posterior's parameters

    @cached_property
    def values(self) -> Floats:
        return self.pilot.values[0]

    @cached_property
    def labels(self) -> Integers:
        """The mode of each draw."""
        return self.pilot.modes.nearest(self.pilot.positions)

    @cached_property
    def _range(self) -> tuple[Floats, Floats]:
        return self.values.min(axis=0), self.values.max(axis=0)

    def is_plausible(self, values: Floats) -> bool:
        """Whether the unknowns that a settled pilot moved lie within a few times the range of its draws."""
        (least, most), moved = self._range, np.flatnonzero(np.equal(self.tightness, 0) & self.pilot.settled)
        reach = np.where(most > least, constants.PLAUSIBLE_RANGES * (most - least), math.inf)
        return not ((values < least - reach) | (values > most + reach))[moved].any()

    def modes_for_gibbs(self, tightness: Sequence[float]) -> int:
        """How many modes particle Gibbs would have to cross. A first state that the filter draws adds none."""
        unknowns = self.filter.problem.program.unknowns
        held = [
            unknowns[at].is_parameter or tightness[at] < math.inf for at in self.filter.coordinates.unknowns
        ]
        return self.pilot.separate_modes(np.array(held, bool))

    def autocorrelation_times(self, values: Floats) -> Floats:
        """Each unknown's time in short runs (chains, draws, values). It uses ranks, where a long tail has no pull.

        Slow runs are measured against the pilot's draws. But a noisy pilot may be off, so runs that have plainly
        mixed with one another are measured against their own.
        """

        def against(draws: Floats) -> Floats:
            ranks, variances = (
                np.empty((*values.shape[:2], len(self.tightness))),
                np.empty(len(self.tightness)),
            )
            for index, ordered in enumerate(np.sort(draws, axis=0).T[: len(variances)]):
                ranks[..., index] = np.searchsorted(ordered, values[..., index])
                variances[index] = np.searchsorted(ordered, ordered).var()
            return autocorrelation_times(ranks, variances)

        own, by_pilot = against(np.concatenate(values)), against(self.values)
        mixed = own.max(initial=1.0) * constants.TIMES_TO_MIX < values.shape[1]
        return own if mixed and (np.ptp(values, axis=1)[:, : len(own)] > 0).all() else by_pilot


def restart(
    sampler: PMMH, chains: Sequence[Chain], positions: Callable[[Chain], Floats], workers: Workers
) -> None:
    """Start each chain at the first of the positions offered to it that has an estimate above zero."""

    def start(chain: Chain) -> None:
        failures = []
        for _ in range(constants.RESTART_TRIES):
            outcome = sampler.filter.check(chain, sampler.restart(chain, positions(chain)))
            workers.tick(1, sampler.work)
            if outcome.log_likelihood > -math.inf:
                return
            failures.append(outcome)
        context = (
            f"With {sampler.filter.particles} particles, {len(failures)} tries gave no likelihood above zero."
        )
        raise sampler.filter.dead_end(chain, max(failures, key=lambda outcome: outcome.step), context)

    workers.map(start, chains)


def _with_drawn_first_states(found: LocalModes, posterior: Posterior[Filter]) -> tuple[Floats, Integers]:
    """The search's end points and their labels, with more at which a filter has drawn the first states.

    Particles try many first states at once, so they find modes of those that a search passes by.
    """
    filter, unknowns = posterior.likelihood, posterior.likelihood.problem.program.unknowns
    roles = [
        role if item.is_parameter or not item.proper else codes.FREE
        for item, role in zip(unknowns, filter.roles, strict=True)
    ]
    if roles == list(filter.roles):
        return found.positions, found.labels
    kept = np.array([roles[at] != codes.FREE for at in filter.coordinates.unknowns])
    starts = found.positions[np.arange(constants.FEWEST_SEARCHES) % len(found.positions)]
    scores = posterior.using(replace(filter, roles=roles))(starts[:, kept])
    drawn = positions_of(filter.coordinates, scores.values[scores.log_density > -math.inf], posterior.random)
    densities = posterior.log_densities(np.vstack([found.positions, drawn]))
    drawn = drawn[
        densities[len(found.positions) :]
        > np.median(densities[: len(found.positions)]) - constants.VALLEY_DEPTH
    ]
    return np.vstack([found.positions, drawn]), np.append(
        found.labels, found.labels.max() + 1 + np.arange(len(drawn))
    )


class ParticlePilot:
    def __init__(
        self, problem: Problem, request: Request, seed: np.random.SeedSequence, workers: Workers
    ) -> None:
        self._problem, self._request, self._seed, self._workers = problem, request, seed, workers
        self._tightness = tuple(math.inf if value == math.inf else 0.0 for value in request.tightness)
        self._posterior = Posterior.of(Filter(problem, roles_for(self._tightness), 1), seed, workers)
        self.estimator = VarianceEstimator(self._posterior.chains, workers)

    def _with(self, particles: int) -> Posterior[Filter]:
        return self._posterior.using(replace(self._posterior.likelihood, particles=particles))

    @cached_property
    def _found(self) -> tuple[LocalModes, Posterior[Filter], float]:
        """The modes, the posterior with the particles that suit the highest, and its degeneracy there."""
        self._workers.phase("searching")
        starts, most = list(self._request.starts), most_particles(self._problem, 2 * constants.PILOT_STEPS)
        attempts = [(min(particles, most), effort) for particles, effort in constants.ATTEMPTS]
        if (self._request.particles or 0) > attempts[-1][0]:
            attempts.append((self._request.particles or 0, 1))
        for particles, effort in attempts:
            try:
                found = Search(self._with(particles), starts, noisy=True).run(effort)
                return found, *self._retuned(particles, found.centres[0])
            except NoStart as failure:
                # After a failure, half of the searches set aside the starts that were given.
                best, starts = failure.args[0], [*self._request.starts, *[{}] * len(self._request.starts)]
        filter, chain = self._with(particles).likelihood, self._posterior.chains[0]
        outcome = filter.check(chain, filter.evaluate(chain, best)[1])
        raise filter.dead_end(chain, outcome, "No start gives the data a likelihood above zero.")

    def _retuned(self, particles: int, position: Floats) -> tuple[Posterior[Filter], float]:
        """The particles that suit this position are raised in stages, as far as the pilot affords."""
        self._with(particles).likelihood.evaluate(spare := self._posterior.chains[0], position)
        z = spare.z.copy()
        counts = counts_up_to(max(most_particles(self._problem, constants.PILOT_STEPS), particles))
        while True:
            found = self.estimator.degeneracy(self._with(particles).likelihood, z)
            wanted = next(
                (count for count in counts if found.at(count) <= constants.BEST_DEGENERACY), counts[-1]
            )
            if wanted <= particles or found.extends_to(wanted):
                # Fewer than the search needed may not find the data possible.
                return self._with(count := max(wanted, particles // 4)), found.at(count)
            particles = min(wanted, constants.MOST_GROWTH * particles)

    def draws_cheaply(self, free: Sequence[int]) -> bool:
        """Whether the filter draws these unknowns for less than it would cost to propose them."""
        try:
            found, posterior, drawn = self._found
        except InferenceError:
            return False
        scores, filter = posterior(found.positions), posterior.likelihood
        held = replace(
            filter, roles=[codes.EXACT if at in free else role for at, role in enumerate(filter.roles)]
        )
        given = self.estimator.degeneracy(
            held, scores.values[scores.log_density.argmax(), : len(filter.roles)]
        ).value
        return drawn < min(
            2 * constants.BEST_DEGENERACY, given * (1 + len(free) / max(self._tightness.count(0.0), 1))
        )

    def run(self) -> PilotResult:
        (found, posterior, degeneracy), request = self._found, self._request
        self._workers.phase("pilot")
        by_pmmh = request.sampler != "gibbs"
        wanted = by_pmmh * (
            request.iterations * request.chains / 10 if request.iterations else request.effective
        )
        positions, labels = _with_drawn_first_states(found, posterior)
        pilot = Pilot(posterior, positions, found.covariance, labels, tails=by_pmmh)
        pilot.run(wanted, noise_factor(min(degeneracy, constants.BEST_DEGENERACY)))
        if pilot.stuck:
            # The estimate may be noisier across the posterior than at its mode.
            more, degeneracy = self._retuned(posterior.likelihood.particles, pilot.positions[pilot.central])
            if more.likelihood.particles > posterior.likelihood.particles:
                pilot = Pilot(
                    more, pilot.positions, pilot.modes.within, pilot.modes.nearest(pilot.positions), by_pmmh
                )
                pilot.run(wanted, noise_factor(min(degeneracy, constants.BEST_DEGENERACY)))
        filter, positions = pilot.posterior.likelihood, pilot.positions
        assert isinstance(filter, Filter)
        chains = [
            Chain(self._problem, child)
            for child in self._seed.spawn(max(len(posterior.chains), request.chains))
        ]
        restart(PMMH(filter), chains, lambda chain: chain.random.choice(positions), self._workers)
        return PilotResult(
            pilot, filter, self._tightness, chains, request.scheme != "none" and pilot.overflowed
        )
