"""Chooses the scheme, sampler, filter, tightness and particles with the least work for each effective sample."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ppl.adaptation import autocorrelation as prediction
from ppl.adaptation import constants
from ppl.adaptation.pseudo_noise import Spreads, observe
from ppl.errors import InferenceError
from ppl.likelihoods.bootstrap.filter import Filter
from ppl.mcmc.plan import Contender
from ppl.mcmc.problem import Problem
from ppl.mcmc.request import Request
from ppl.mcmc.schemes import Conditioning, roles_for, tightness_of
from ppl.mcmc.workers import Workers
from ppl.methods.particle.choice import Choice
from ppl.methods.particle.gibbs_trial import try_gibbs
from ppl.methods.particle.particle_count import Degeneracy, VarianceEstimator, counts_up_to, most_particles
from ppl.methods.particle.pilot import PilotResult
from ppl.methods.particle.samplers import Gibbs
from ppl.runtime.arrays import Floats


class Selection:
    def __init__(
        self,
        problem: Problem,
        request: Request,
        pilot_result: PilotResult,
        estimator: VarianceEstimator,
        workers: Workers,
    ) -> None:
        self._problem, self._request, self._pilot_result = problem, request, pilot_result
        self._estimator, self._workers = estimator, workers
        self.spreads = Spreads(
            problem,
            pilot_result.values,
            pilot_result.labels,
            pilot_result.values[pilot_result.pilot.central],
            estimator.spares[0],
        )
        self.notes: list[str] = []
        self._samplers = ["pmmh" if request.sampler == "auto" else request.sampler]
        self._measured: dict[Conditioning, Degeneracy | None] = {}
        self._predicted: dict[tuple[Conditioning, Degeneracy | None], list[Choice]] = {}
        self._trials: list[Choice] = []
        self._counts = counts_up_to(most_particles(problem, constants.MOST_STEPS))
        self._typical = pilot_result.values[
            np.linspace(0, len(pilot_result.values) - 1, constants.MEASURING_RUNS).astype(int)
        ]
        self._pilot = self._measure(Conditioning("", pilot_result.tightness), pilot_result.filter.particles)

        self._relaxation = np.zeros(len(pilot_result.tightness))
        self._misfits = self._relaxation + prediction.misfit(pilot_result.pilot.time, self._pilot.value)

    def choose(self) -> Choice:
        request = self._request
        if request.sampler == "gibbs":
            self._try_gibbs(0.0)
        self._explore(learns=request.filter == "learning")
        if not self._choices():
            # The model failed under every conditioning. Run the first again to raise its error.
            self._measure(next(iter(self._measured)), self._pilot.particles)
        run = self._run_work(self._best())
        untried = {"particle Gibbs": request.sampler == "auto", "particle learning": self._may_learn()}
        if run > constants.WORTH_COMPILING:
            if untried["particle Gibbs"]:
                self._try_gibbs(run)
                self._explore(learns=request.filter == "learning")
            if untried["particle learning"]:
                self._explore(learns=True)
            self._refine_names(run)
        elif any(untried.values()):
            names = " and ".join(name for name in untried if untried[name])
            self.notes.append(f"not compared, as so short a run could not repay the compiling: {names}")
        return self._confirmed()

    def compared(self) -> tuple[Contender, ...]:
        choices = sorted(self._choices(), key=lambda choice: choice.cost)
        return tuple(
            Contender(str(item), item.particles, item.time, item.cost / choices[0].cost) for item in choices
        )

    def _run_work(self, choice: Choice) -> float:
        wanted = self._request.effective * choice.time
        return choice.work * (
            self._request.iterations * self._request.chains if self._request.iterations else wanted
        )

    def _may_learn(self) -> bool:
        request = self._request
        return (
            request.filter == "auto"
            and request.scheme in ("auto", "pseudo", "none")
            and bool(request.tightness)
        )

    def _explore(self, learns: bool) -> None:
        request, program = self._request, self._problem.program
        if request.scheme in ("auto", "pseudo"):
            # Learning, particle Gibbs and correlated noise all do best with z far looser.
            loose = constants.FIRST_TIGHTNESS * constants.TIGHTNESS_FACTOR**2
            best = self._best_tightness(
                loose if learns or "gibbs" in self._samplers else constants.FIRST_TIGHTNESS, learns, False
            )
            free = (
                not learns
                and self._pilot_result.pilot.modes.separate == 1
                and {*request.tightness} <= {None, math.inf}
            )
            if free and self.spreads.strongest_correlation(best) > constants.WORTH_CORRELATING:
                self._best_tightness(loose, learns, correlated=True)
        for scheme in ("none",) if learns else ("initial", "parameters", "none"):
            tightness = tightness_of(program, scheme)
            proper = all(item.proper or k == 0 for item, k in zip(program.unknowns, tightness, strict=True))
            # The pilot says nothing of proposals for continuous first states that it left to the filter.
            unseen = any(
                k == 0 < seen and not item.range.whole
                for item, k, seen in zip(
                    program.unknowns, tightness, self._pilot_result.tightness, strict=True
                )
            )
            if request.scheme == scheme or (request.scheme == "auto" and proper and not unseen):
                self._cost(self._learning_if_any(Conditioning(scheme, tightness), learns))

    def _learning_if_any(self, conditioning: Conditioning, learns: bool) -> Conditioning:
        possible = learns and self._problem.kernels.learning(roles_for(conditioning.tightness)).redraws
        return replace(conditioning, learns=bool(possible))

    def _best_tightness(self, start: float, learns: bool, correlated: bool) -> Conditioning:
        """Raise or lower one tightness, for all the names that have none given, while that lowers the cost."""

        def conditioning_at(tightness: float) -> Conditioning:
            each = tuple(tightness if given is None else given for given in self._request.tightness)
            return self._learning_if_any(Conditioning("pseudo", each, correlated=correlated), learns)

        best = start
        for factor in (constants.TIGHTNESS_FACTOR, 1 / constants.TIGHTNESS_FACTOR):
            while constants.LEAST_TIGHTNESS <= best * factor <= constants.MOST_TIGHTNESS:
                here, there = self._cost(conditioning_at(best)), self._cost(conditioning_at(best * factor))
                if not (there * constants.LEAST_GAIN < here or (here == math.inf and factor < 1)):
                    break
                best *= factor
            if best != start:
                break
        return conditioning_at(best)

    def _refine_names(self, run: float) -> None:
        """Loosen or tighten one pseudo-observation at a time, while the budget lasts."""
        best = self._best()
        affordable = constants.TRIAL_SHARE * run / (constants.MEASURING_RUNS * best.work)
        tuned = [index for index, given in enumerate(self._request.tightness) if given is None]
        changes = (
            [
                (index, factor)
                for factor in (constants.TIGHTNESS_FACTOR, 1 / constants.TIGHTNESS_FACTOR)
                for index in tuned
            ]
            if len(tuned) > 1
            else []
        )
        for index, factor in changes[: int(affordable)] if best.conditioning.scheme == "pseudo" else []:
            tightness = list(best.conditioning.tightness)
            tightness[index] *= factor
            changed = replace(best.conditioning, tightness=tuple(tightness))
            if changed not in self._measured and self._cost(changed) > best.cost / constants.LEAST_NAME_GAIN:
                del self._measured[changed]  # a small gain may be noise
            best = self._best()

    def _confirmed(self) -> Choice:
        """The best choice, once its degeneracy has been measured near the particles that it will use."""
        for _ in range(12):
            best = self._best()
            known = self._measured.get(best.conditioning)
            if (
                best in self._trials
                or known is None
                or self._request.particles
                or known.extends_to(best.particles)
            ):
                break
            self._record(best.conditioning, min(best.particles, constants.MOST_GROWTH * known.particles))
        return self._best()

    def _measure(self, conditioning: Conditioning, particles: int) -> Degeneracy:
        filter = self.spreads.filter(conditioning, particles)
        z = observe(filter, self._estimator.spares[0], self._typical)[1]
        return self._estimator.degeneracy(filter, z, self._pilot_result.is_plausible)

    def _record(self, conditioning: Conditioning, particles: int) -> None:
        try:
            self._measured[conditioning] = self._measure(conditioning, particles)
        except InferenceError:
            # The particles reached values, far from the posterior, at which the model is undefined.
            known, self._measured[conditioning] = self._measured.get(conditioning), None
            if known and not self._choices():
                raise

    def _cost(self, conditioning: Conditioning) -> float:
        if conditioning.tightness == self._pilot_result.tightness and not conditioning.learns:
            self._measured.setdefault(conditioning, self._pilot)
        if conditioning not in self._measured:
            self._record(conditioning, self._pilot.particles)
        return min((choice.cost for choice in self._predictions(conditioning)), default=math.inf)

    def _choices(self) -> list[Choice]:
        return self._trials + [
            choice for conditioning in self._measured for choice in self._predictions(conditioning)
        ]

    def _best(self) -> Choice:
        return min(self._choices(), key=lambda choice: choice.cost)

    def _predictions(self, conditioning: Conditioning) -> list[Choice]:
        if (key := (conditioning, self._measured[conditioning])) not in self._predicted:
            self._predicted[key] = list(self._predict(conditioning))
        return self._predicted[key]

    def _predict(self, conditioning: Conditioning) -> Iterator[Choice]:
        """A choice for each sampler, with its best number of particles."""
        if (degeneracy := self._measured[conditioning]) is None:
            return
        filter, unexplained = self.spreads.filter(conditioning, 1), self.spreads.unexplained(conditioning)
        counts = [self._request.particles] if self._request.particles else self._counts
        if degeneracy.collapsed and degeneracy.extends_to(counts[-1]):
            # The particles are at their limit, and the measured degeneracy is only a lower bound.
            unexplained = 0 * unexplained
            degeneracy = replace(degeneracy, value=constants.COLLAPSE_FACTOR * degeneracy.value)
        for sampler in self._samplers:
            if sampler == "gibbs" and not filter.carrying and self._trials:
                continue  # the trial runs have measured these
            work = self._work_model(filter, sampler)
            # Half a SIMD vector of particles saves PMMH little, and the noisier estimate makes the chain stick.
            allowed = [
                count
                for count in counts
                if sampler != "pmmh" or count >= min(constants.PARTICLE_MULTIPLE, counts[-1])
            ]
            times = {count: self._time(sampler, unexplained, degeneracy.at(count)) for count in allowed}
            count = min(allowed, key=lambda count: times[count] * work(count))
            choice = Choice(conditioning, sampler, count, times[count], work(count))
            if sampler == self._samplers[0] or self._can_finish(choice):
                yield choice

    def _work_model(self, filter: Filter, sampler: str) -> Callable[[int], float]:
        """An iteration's work as a function of the particles. It is linear once they fill a SIMD vector."""
        few, many = (replace(filter, particles=count) for count in (100, 200))
        low, high = (
            Gibbs(item, self._request.rejuvenate).work if sampler == "gibbs" else item.work
            for item in (few, many)
        )
        return lambda count: low + (high - low) * (max(count, constants.FEWEST_PARTICLES) - 100) / 100

    def _time(self, sampler: str, unexplained: Floats, degeneracy: float) -> float:
        # The states must converge too. They mix like an unknown that the filter draws afresh.
        unexplained = np.append(unexplained, 1.0)
        if sampler == "pmmh":
            return float(prediction.pmmh_times(np.append(self._misfits, 0.0), unexplained, degeneracy).max())
        # Without ancestor sampling, the parameters move only as fast as the path is renewed.
        renewal = 1.0 if self._renews_path else math.exp(min(self._pilot.value - degeneracy, 0.0))
        relaxation = np.append(self._relaxation * renewal, 0.5 * self._renews_path)
        return float(prediction.gibbs_times(relaxation, unexplained, degeneracy).max())

    @property
    def _renews_path(self) -> bool:
        """Whether ancestor sampling renews the whole path, however few the particles."""
        return self._request.rejuvenate and self._problem.kernels.memory.steps is not None

    def _can_finish(self, choice: Choice) -> bool:
        if self._pilot_result.modes_for_gibbs(choice.conditioning.tightness) > 1:
            return False
        return (
            self._request.iterations or constants.MOST_ITERATIONS
        ) * self._request.chains >= 2 * self._request.ess * choice.time

    def _try_gibbs(self, run: float) -> None:
        required = self._request.sampler == "gibbs"
        if (
            not required
            and self._pilot_result.modes_for_gibbs(tightness_of(self._problem.program, "parameters")) > 1
        ):
            self.notes.append("not compared, as it may not move between the modes: particle Gibbs")
            return
        try:
            trial = try_gibbs(
                self._request,
                self._pilot_result,
                self.spreads,
                self._renews_path,
                constants.TRIAL_SHARE * run,
                self._workers,
            )
        except InferenceError:
            if required:
                raise
            self.notes.append("not compared, as a transition has no density: particle Gibbs")
            return
        self._relaxation = trial.relaxation
        self._predicted.clear()
        self._trials = [choice for choice in trial.choices if required or self._can_finish(choice)]
        if not required:
            self._samplers.append("gibbs")
