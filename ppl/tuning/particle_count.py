"""Chooses the particles so that the log-likelihood estimate has a variance near 1 (Pitt et al. 2012)."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ppl.engines.particle_filter import Filter
from ppl.engines.problem import Chain, Problem
from ppl.tuning.workers import Workers

TARGET_VARIANCE = 0.8
REPLICATES = 48
# Whole vectors of particles cost no more than part-filled ones.
MULTIPLE = 32
MOST_PARTICLES = 65_536
MOST_GROWTH = 6.0
GENEALOGY_BYTES = 500_000_000


def rounded(particles: float) -> int:
    return MULTIPLE * max(1, math.ceil(particles / MULTIPLE - 0.25))


def most_particles(problem: Problem, work: float) -> int:
    """As many as `work` particle-steps a run allow, or a few hundred, within the memory for paths."""
    memory = GENEALOGY_BYTES / (problem.steps * (8 * len(problem.program.states) + 4))
    return rounded(min(MOST_PARTICLES, max(work / problem.steps, 512), memory))


def measure_variance(filter: Filter, z: np.ndarray, spares: Sequence[Chain], workers: Workers) -> float:
    """Of the log-likelihood estimate given z. The `spares` lend their random numbers, and lose their z."""

    def replicate(chain: Chain) -> list[float]:
        chain.z[:] = z
        estimates = []
        for _ in range(math.ceil(REPLICATES / len(spares))):
            estimates.append(filter.check(chain, filter.run(chain)).log_likelihood)
            workers.tick(1)
        return estimates

    estimates = np.concatenate(workers.map(replicate, spares))
    finite = estimates[np.isfinite(estimates)]
    if len(finite) < 3:
        return math.inf
    # An estimate of zero is as bad as one far out in the tail.
    with np.errstate(over="ignore"):
        return float(finite.var(ddof=1) + 3 * (len(estimates) / len(finite) - 1))


def choose_particles(
    build: Callable[[int], Filter], guess: int, most: int, measure: Callable[[Filter], float]
) -> tuple[Filter, float]:
    """The filter, and its variance. That falls as 1/N only once it is small, so N grows in stages."""
    particles, grown = min(guess, most), False
    while True:
        filter = build(particles)
        variance = measure(filter)
        ratio = variance / TARGET_VARIANCE
        wanted = min(rounded(particles * min(max(ratio, 1 / MOST_GROWTH), MOST_GROWTH)), most)
        if wanted == particles:
            return filter, variance
        if 0.5 < ratio < 2.0 or (grown and wanted < particles):
            wanted = max(wanted, rounded(particles / 2))
            return build(wanted), variance * particles / wanted
        particles, grown = wanted, grown or wanted > particles
