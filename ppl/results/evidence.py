"""The marginal likelihood, by importance sampling over a filter's unbiased likelihood (Tran and others 2013)."""

import logging
import math
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import special, stats

from ppl.adaptation import estimators
from ppl.adaptation.estimators import Estimator
from ppl.adaptation.proposals import fit_mixture_by_em, fit_modes
from ppl.errors import ConvergenceWarning
from ppl.execution.threads import Threads, available_cores
from ppl.mcmc.coordinates import positions_of
from ppl.mcmc.plan import INTEGRATING
from ppl.runtime.arrays import Floats

if TYPE_CHECKING:
    from ppl.execution.run import Run

FIRST_BATCH, MOST_DRAWS, MOST_WORK = 400, 200_000, 1e11
FITTED_DRAWS, DEGREES_OF_FREEDOM = 4000, 5
WANTED_VARIANCE, PARTICLE_STEPS = 0.7, 2e7
# Below this many effective weights, their error is itself unreliable.
FEWEST_EFFECTIVE = 100


class Proposal:
    """Student t's that follow the posterior's draws, and a wide one that keeps the weights bounded."""

    def __init__(self, positions: Floats) -> None:
        self._size, self._parts, self._shares = positions.shape[1], [], np.ones(1)
        if self._size:
            whole = fit_modes(
                positions, np.zeros(len(positions), np.int64), 2 * np.diag(positions.var(axis=0) + 1e-12)
            )
            self._scales = np.sqrt(np.diag(whole.within))
            pieces, units = fit_mixture_by_em(positions, whole.within), np.outer(self._scales, self._scales)
            shapes = [
                *zip(pieces.centres, pieces.covariances, strict=True),
                (whole.centres[0], whole.within),
                (whole.centres[0], 4 * whole.within),
            ]
            self._parts = [
                stats.multivariate_t(
                    centre / self._scales, shape / units, DEGREES_OF_FREEDOM, allow_singular=True
                )
                for centre, shape in shapes
            ]
            self._shares = np.array([*[0.55 / len(pieces.centres)] * len(pieces.centres), 0.35, 0.1])

    def draw(self, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Positions, and their log densities."""
        if not self._size:
            return np.empty((count, 0)), np.zeros(count)
        counts = random.multinomial(count, self._shares)
        points = np.concatenate(
            [
                np.reshape(part.rvs(own, random), (own, self._size))
                for part, own in zip(self._parts, counts, strict=True)
                if own
            ]
        )
        densities = [part.logpdf(points) for part in self._parts]
        return points * self._scales, special.logsumexp(densities, axis=0, b=self._shares[:, None]) - np.log(
            self._scales
        ).sum()


def log_evidence(run: "Run", seed: np.random.SeedSequence, wanted: float) -> tuple[float, float]:
    program, (own,), missed = run.bound.program, seed.spawn(1), False
    if improper := [item.label for item in program.unknowns if not item.proper]:
        logging.getLogger("ppl").warning(
            "The evidence takes the Flat prior of %s for a density of 1, so it compares only models that share it.",
            ", ".join(improper),
        )
    random, trace = np.random.default_rng(own), run.trace()
    values = trace.values.reshape(trace.accepted.size, -1)
    values = values[random.permutation(len(values))[:FITTED_DRAWS]]
    with Threads(available_cores(), progress=False) as threads:
        if run.plan.filter in INTEGRATING:
            target = estimators.of_integrator(run.job.sampler.target.filter, seed, threads)
        elif program.labels:
            problem, last, count = run.job.problem, run.record["chains"][0], estimators.MIXTURE_PARTICLES
            finds, work = estimators.try_mixture_filter(problem, count, last["values"], last["labels"], own)
            target, missed = estimators.of_mixture(problem, count, work, seed, threads), not finds
        else:
            target = _of_states(run, values, seed, threads)
        positions = positions_of(target.coordinates, values, random)
        proposal = Proposal(positions[np.isfinite(positions).all(axis=1)])
        weights, batch = np.empty(0), FIRST_BATCH
        while True:
            points, densities = proposal.draw(batch, random)
            weights = np.concatenate([weights, target.estimate(points) - densities])
            ratios = np.exp(weights - weights.max())
            error = float(ratios.std(ddof=1) / ratios.mean() / math.sqrt(len(ratios)))
            if error <= wanted or len(weights) >= min(MOST_DRAWS, MOST_WORK / target.work):
                break
            growth = np.nan_to_num((error / wanted) ** 2, nan=2.0) - 0.9
            batch = math.ceil(len(weights) * min(max(growth, 0.25), 1.0))
    effective = ratios.sum() ** 2 / (ratios**2).sum()
    few = f"its {len(weights):,} weights are worth only {effective:.0f}, so its error may be far larger"
    if doubt := "the filter seldom finds the partitions that the posterior favours" * missed or (
        few if not effective >= FEWEST_EFFECTIVE else "the fit itself was doubtful" * bool(run.doubts)
    ):
        warnings.warn(
            f"Do not trust this evidence: {doubt}. Get more draws of the posterior, or simplify the model.",
            ConvergenceWarning,
            stacklevel=5,
        )
    return float(special.logsumexp(weights) - math.log(len(weights))), error


def _of_states(run: "Run", values: Floats, seed: np.random.SeedSequence, threads: Threads) -> Estimator:
    from ppl.likelihoods.bootstrap.filter import Filter
    from ppl.mcmc.problem import Chain
    from ppl.methods.particle.particle_count import FEWEST_PARTICLES, VarianceEstimator

    problem = run.job.sampler.filter.problem
    roles = estimators.roles_of_parameters(problem, list(run.plan.tightness.values()))
    chains = [Chain(problem, child) for child in seed.spawn(estimators.STREAMS)]
    filter, centre = Filter(problem, roles, FEWEST_PARTICLES, paths=False), central(values)[: len(roles)]
    while (
        variance := VarianceEstimator(chains, threads).variance(filter, centre)
    ) > WANTED_VARIANCE and filter.particles * problem.steps < PARTICLE_STEPS:
        filter = replace(
            filter, particles=int(filter.particles * min(max(variance / WANTED_VARIANCE, 1.5), 6))
        )
    return estimators.of_filter(filter, seed, threads)


def central(values: Floats) -> Floats:
    """The draw nearest to the median."""
    ranks = stats.rankdata(np.nan_to_num(values), axis=0) / len(values) - 0.5
    return values[np.argmin((ranks**2).sum(axis=1))]
