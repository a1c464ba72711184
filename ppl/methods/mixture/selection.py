"""Chooses a mixture's moves by short trials, for the least work for each effective sample."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ppl.adaptation import constants
from ppl.adaptation.autocorrelation import autocorrelation_times
from ppl.adaptation.proposals import best_share, fit_groups, fit_proposal
from ppl.likelihoods.mixture import records
from ppl.likelihoods.mixture.discrete_filter import run_filter
from ppl.likelihoods.mixture.pairs import together_with_error
from ppl.likelihoods.mixture.problem import MixtureChain, MixtureProblem
from ppl.mcmc.plan import Contender, Plan
from ppl.mcmc.request import Request
from ppl.mcmc.workers import Workers
from ppl.methods.interface import UNSETTLED, Tuned
from ppl.methods.mixture.config import SAMPLER
from ppl.methods.mixture.pilot import PilotResult, pilot, run, watched
from ppl.methods.mixture.sampler import MixtureSampler
from ppl.storage.keys import PROPOSAL


@dataclass(frozen=True)
class Trial:
    sampler: MixtureSampler
    time: float  # the worst autocorrelation time

    @property
    def cost(self) -> float:
        return self.time * self.sampler.work


@dataclass(frozen=True)
class TunedSampler:
    sampler: MixtureSampler
    pilot_result: PilotResult
    variance: float  # the variance of standard PMMH's log-likelihood estimate
    warmup: int
    compared: tuple[Contender, ...]
    notes: tuple[str, ...]

    def as_data(self) -> Tuned:
        sampler, pilot = self.sampler, self.pilot_result
        plan = Plan(
            *names_of(sampler),
            "discrete" if sampler.filtering else "none",
            sampler.particles if sampler.filtering else 0,
            sampler.problem.by_label([0.0] * len(sampler.problem.program.unknowns)),
            log_likelihood_variance=self.variance,
            warmup=self.warmup,
            compared=self.compared,
            notes=self.notes,
            subset=sampler.subset,
            sweep=float(sampler.chances.sum() / sampler.problem.rows),
            split_merges=sampler.split_merges,
        )
        seen = None
        if pilot.settled and not sampler.split_merges:
            together, error = together_with_error(pilot.trace.labels)
            seen = {
                "together": together,
                "error": error,
                "varied": bool(pilot.trace.clusters.var(axis=1).min() > 0),
            }
        config = {
            "sampler": SAMPLER.stored(sampler),
            "proposal": PROPOSAL.stored(sampler.proposal),
            "pilot": seen,
        }
        time = self.compared[0].autocorrelation_time if self.compared else 1.0
        return Tuned(
            config, plan, [chain.saved() for chain in pilot.chains], time * sampler.work, time, pilot.settled
        )


def names_of(sampler: MixtureSampler) -> tuple[str, str]:
    """The names of a sampler's scheme and of its kind."""
    scheme = "collapsed" if not sampler.filtering else "parameters" if sampler.subset is None else "pseudo"
    return scheme, "pmmh" if sampler.filtering >= records.CONDITIONAL_PMMH else "gibbs"


def tune(
    problem: MixtureProblem, request: Request, seed: np.random.SeedSequence, workers: Workers
) -> TunedSampler:
    """Run the pilot, choose the moves and warm the chains up. Nothing adapts once this returns."""
    return Selection(request, pilot(problem, request, seed, workers), workers).tuned()


class Selection:
    def __init__(self, request: Request, pilot_result: PilotResult, workers: Workers) -> None:
        self._request, self._pilot_result, self._workers = request, pilot_result, workers
        self._problem, self._chains = pilot_result.sampler.problem, pilot_result.chains
        self._trials: list[Trial] = []
        self._spent, self._variance = 0.0, math.nan
        positions = pilot_result.trace.positions.reshape(pilot_result.trace.accepted.size, -1)
        self._modes = fit_groups(positions)
        self._proposal = fit_proposal(positions, self._modes)

    def tuned(self) -> TunedSampler:
        request, pilot_result = self._request, self._pilot_result
        self._workers.phase("comparing samplers")
        sampler = self._choose()
        self._workers.phase("warm-up")
        chains = self._chains[: request.chains]
        iterations = constants.WARMUP if request.warmup is None else request.warmup
        self._prepare(sampler)
        if iterations:
            trace, sampler = run(sampler, chains, iterations, self._workers)
            if names_of(sampler)[1] == "pmmh":
                sampler = replace(
                    sampler,
                    proposal=self._proposal._replace(independence=best_share(trace, self._modes.within)),
                )
        trials = sorted(self._trials, key=lambda trial: trial.cost)
        compared = tuple(
            Contender(
                _described(item.sampler),
                item.sampler.particles * bool(item.sampler.filtering),
                item.time,
                item.cost / trials[0].cost,
            )
            for item in trials
        )
        notes = (UNSETTLED,) * (not pilot_result.settled)
        variance = self._variance if sampler.filtering == records.STANDARD_PMMH else math.nan
        return TunedSampler(
            sampler, replace(pilot_result, chains=chains), variance, iterations, compared, notes
        )

    def _choose(self) -> MixtureSampler:
        request = self._request
        samplers = ("gibbs", "pmmh") if request.sampler == "auto" else (request.sampler,)
        if request.scheme == "collapsed":
            return self._collapsed()
        if request.scheme != "auto":
            for sampler in samplers:
                # PMMH runs two filters where particle Gibbs runs one.
                if not self._trials or self._could_win(2 * self._best().sampler.work):
                    self._explore(self._filtering(request.scheme, sampler))
            return self._best().sampler
        collapsed, filtering = self._collapsed(), self._filtering("pseudo", samplers[0])
        both = replace(filtering, chances=collapsed.chances, split_merges=collapsed.split_merges)
        # A filter is kept if one was asked for, or if the pilot's own moves could not make its chains agree.
        if request.sampler != "auto" or request.particles or request.filter != "auto":
            self._try(both)
            self._try(filtering)
        elif not self._pilot_result.settled:
            return both
        else:
            self._try(collapsed)
            if self._could_win(filtering.work):
                self._try(filtering)
        return self._best().sampler

    def _collapsed(self) -> MixtureSampler:
        """The collapsed Gibbs sampler. The share of work for split-merge moves grows with their acceptance rate."""
        pilot_result, chains = self._pilot_result, self._chains
        chances = np.clip(
            constants.CHANCE_FACTOR * np.sqrt(pilot_result.uncertainties), constants.LEAST_CHANCE, 1.0
        )
        sampler = replace(
            pilot_result.sampler, chances=chances if pilot_result.settled else np.ones(len(chances))
        )
        without = run(replace(sampler, split_merges=0), chains, 8, self._workers)[1].work
        accepted = 1 - (1 - min(pilot_result.trace.accepted.mean(), 0.99)) ** (1 / sampler.split_merges)
        each = (
            max(run(sampler, chains, 8, self._workers)[1].work - without, 0.01 * without)
            / sampler.split_merges
        )
        count = int(np.clip(round(min(5 * accepted, 1.0) * without / each), 1, constants.MOST_SPLIT_MERGES))
        count = count if pilot_result.settled else max(count, sampler.split_merges)
        return replace(sampler, split_merges=count, work=without + count * each)

    def _filtering(self, scheme: str, sampler: str) -> MixtureSampler:
        request, rows = self._request, self._problem.rows
        pmmh = records.CONDITIONAL_PMMH if scheme == "pseudo" else records.STANDARD_PMMH
        particles = request.particles or constants.FEWEST_DISCRETE
        subset = min(constants.FIRST_SUBSET, rows / 4) if request.subset is None else request.subset
        return MixtureSampler(
            self._problem,
            self._pilot_result.sampler.work * (1 + particles / 8),
            records.PARTICLE_GIBBS if sampler == "gibbs" else pmmh,
            particles,
            subset if scheme == "pseudo" else None,
            proposal=self._proposal._replace(independence=0.8),
        )

    def _explore(self, sampler: MixtureSampler) -> None:
        request = self._request
        if sampler.filtering == records.STANDARD_PMMH:
            self._try(self._with_steady_estimate(sampler))
            return

        def with_particles(old: MixtureSampler) -> MixtureSampler | None:
            return (
                replace(old, particles=3 * old.particles, work=3 * old.work)
                if old.particles < constants.MOST_DISCRETE
                else None
            )

        def with_subset(factor: float) -> Callable[[MixtureSampler], MixtureSampler | None]:
            return lambda old: (
                replace(old, subset=size)
                if 1 <= (size := factor * (old.subset or 0)) <= self._problem.rows / 2
                else None
            )

        best, tried = self._try(sampler), {(sampler.particles, sampler.subset)}
        changes = [with_subset(3.0), with_subset(1 / 3)] * (request.subset is None) + [with_particles] * (
            not request.particles
        )
        for change in changes:
            while (
                (changed := change(best.sampler))
                and changed.work < best.cost
                and self._could_win(changed.work)
            ):
                if (setting := (changed.particles, changed.subset and round(changed.subset, 6))) in tried:
                    break
                tried.add(setting)
                if (trial := self._try(changed)).cost * constants.LEAST_MIXTURE_GAIN > best.cost:
                    if trial.cost < best.cost:
                        self._trials.remove(trial)  # a small gain may be noise
                    break
                best = trial

    def _with_steady_estimate(self, sampler: MixtureSampler) -> MixtureSampler:
        """The sampler with enough particles for a log-likelihood variance near 1, within the limits on its work."""
        chain = self._chains[0]
        labels = chain.labels.copy()
        while True:
            before = chain.work
            estimates = [sampler.workspace.filter(chain) for _ in range(constants.VARIANCE_RUNS)]
            work = (chain.work - before) / constants.VARIANCE_RUNS
            self._variance = float(np.var(estimates, ddof=1))
            self._workers.tick(constants.VARIANCE_RUNS, work)
            if (
                self._request.particles
                or self._variance < 1.2
                or 3 * work > constants.MOST_FILTER_WORK
                or sampler.particles >= constants.MOST_DISCRETE
            ):
                chain.labels[:] = labels
                return replace(sampler, work=work)
            sampler = replace(sampler, particles=3 * sampler.particles)

    def _prepare(self, sampler: MixtureSampler) -> None:
        """Start standard PMMH's estimate from a conditional filter, so that it is in equilibrium if the pilot was.

        Started from an unconditional filter, the chain could seem to converge while every run missed the same mode.
        """

        def estimate(chain: MixtureChain) -> None:
            def task(pool: records.Pool, cloud: records.Cloud) -> float:
                pool.order[:] = np.arange(len(pool.order))
                return run_filter(chain.mixture, pool, cloud, chain.labels, 0, True)

            chain.estimate[0] = sampler.workspace.run(chain, task)

        if sampler.filtering == records.STANDARD_PMMH:
            self._workers.map(estimate, self._chains)

    def _try(self, sampler: MixtureSampler) -> Trial:
        self._prepare(sampler)
        iterations = int(
            np.clip(
                constants.TRIAL_WORK / sampler.work,
                constants.FEWEST_TRIAL_ITERATIONS,
                constants.MOST_TRIAL_ITERATIONS,
            )
        )
        trace, sampler = run(sampler, self._chains, iterations, self._workers)
        self._spent += iterations * len(self._chains) * sampler.work
        seen = np.concatenate([watched(self._pilot_result.trace), watched(trace)], axis=1)
        variances = np.where(np.ptp(seen, axis=(0, 1)) > 0, seen.var(axis=(0, 1)), 0.0)
        # A quantity that seldom changes may not do so in a short trial, so the trial's length caps its time.
        times = np.minimum(autocorrelation_times(watched(trace), variances), 4.0 * iterations)
        self._trials.append(Trial(sampler, float(times.max(initial=1.0))))
        return self._trials[-1]

    def _best(self) -> Trial:
        return min(self._trials, key=lambda trial: trial.cost)

    def _could_win(self, work: float) -> bool:
        """Whether a sampler of this work would win if its draws were independent, and there is time to try it."""
        request, best = self._request, self._best()
        whole = (
            best.sampler.work * request.iterations * request.chains
            if request.iterations
            else 2 * request.ess * best.cost
        )
        needed = max(constants.TRIAL_WORK, constants.FEWEST_TRIAL_ITERATIONS * work) * len(self._chains)
        return work < best.cost and self._spent + needed < max(
            constants.MIXTURE_BUDGET, constants.MIXTURE_SHARE * whole
        )


def _described(sampler: MixtureSampler) -> str:
    scheme, name = names_of(sampler)
    if not sampler.filtering:
        return scheme
    subset = "" if sampler.subset is None else f" on {sampler.subset:.3g} rows"
    return f"{name}, {scheme}{subset}" + ", with collapsed moves" * bool(sampler.split_merges)
