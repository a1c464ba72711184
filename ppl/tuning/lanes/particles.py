"""How many particles a twisted filter needs, and whether its estimates can be believed."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from ppl.augmentation.filters.algebra import Unsuited
from ppl.augmentation.filters.structure import SEVERAL_MODES
from ppl.engines.lanes.linear import Guided
from ppl.engines.lanes.target import Target, moved_modes
from ppl.runtime import codes
from ppl.runtime.arrays import Floats
from ppl.runtime.codes import LANES
from ppl.tuning.lanes.scoring import Scorer

MOST_PARTICLES, FEWEST_FOR_HEAVY_TAILS = 512, 4
# A thread's workspace. Four of them and the kept draws stay under 2 GB.
WORKSPACE_BYTES = 260_000_000
# The autocorrelation time grows by this much in logs, for a unit of the estimate's variance.
STICKINESS = 1.1
HOPELESS_VARIANCE = 3.0
CAREFUL_FACTOR, WITNESS_PARTICLES, WITNESS_RUNS, WITNESS_ERROR = 8, 4000, 8, 0.15


def with_particles(target: Target, particles: int) -> Target:
    """A few of the particles' steps follow the model's own transition, which bounds every weight.

    Where an observation has heavy tails those steps find the paths that ignore it, so there are more of them.
    Elsewhere the error of the approximation is mostly odd in the noises, and pairs cancel it.
    """
    linear = target.integrator.kernels.structure.linear
    assert linear
    heavy, rows = linear.heavy_tailed, target.problem.steps
    steps, most, interval = (0.3, 0.2, 2) if heavy else (0.1, 0.1, 32 if particles <= 4 else 8)
    return target.twisted(
        particles,
        defence=min(most, steps * particles / rows),
        interval=min(interval, 1 + rows // 8),
        paired=int(not heavy and particles % 2 == 0),
        common=0,
    )


def repeated(target: Target, scorer: Scorer, positions: Floats) -> Floats:
    """(positions, LANES) of the log-likelihood."""
    return scorer(target, np.repeat(positions, LANES, axis=0)).log_likelihood.reshape(-1, LANES)


def _variance(estimates: Floats) -> float:
    """With an estimate of zero as one far out in the tail."""
    floored = np.maximum(estimates, np.median(estimates, axis=1, keepdims=True) - 10.0)
    return float(np.nan_to_num(floored.var(axis=1, ddof=1).mean(), nan=math.inf))


def _pooled(estimates: Floats) -> tuple[Floats, Floats]:
    """The log of each row's mean estimate, and its standard error."""
    count = estimates.shape[1]
    means = special.logsumexp(estimates, axis=1) - math.log(count)
    return means, np.exp(estimates - means[:, None]).std(axis=1, ddof=1) / math.sqrt(count)


def _falls_short(estimates: Floats, others: Floats) -> bool:
    """Both are unbiased, so one that is usually lower owes the rest to paths that it seldom finds."""
    (own, own_error), (other, other_error) = _pooled(estimates), _pooled(others)
    gaps, errors = other - own, np.hypot(own_error, other_error)
    return not (gaps < 0.05 + 4 * errors).all() or gaps.mean() > 0.05 + 3 * math.hypot(*errors) / len(gaps)


def pathless(target: Target, particles: int) -> Target:
    return with_particles(replace(target, integrator=replace(target.integrator, paths=False)), particles)


def variance_of(target: Target, scorer: Scorer, positions: Floats) -> float:
    return _variance(repeated(target, scorer, positions))


def may_miss_modes(target: Target, scorer: Scorer, positions: Floats) -> bool:
    """For at most a block of positions."""
    scorer(target := pathless(target, 1), positions)
    assert isinstance(target.integrator, Guided)
    return target.integrator.may_miss_modes()


def best_particles(target: Target, scorer: Scorer, positions: Floats) -> Target:
    """Doubles them while that lowers the work of an effective sample at these positions."""
    linear = target.integrator.kernels.structure.linear
    assert linear
    best, least, count = None, math.inf, FEWEST_FOR_HEAVY_TAILS if linear.heavy_tailed else 1
    while (
        count <= MOST_PARTICLES
        and (trial := with_particles(target, count)).integrator.bytes <= WORKSPACE_BYTES
    ):
        if trial.work >= least:
            break
        estimates = repeated(trial, scorer, positions)
        variance = _variance(estimates)
        cost = trial.work * math.exp(min(STICKINESS * variance, 100.0))
        better = cost < least and variance < HOPELESS_VARIANCE
        if better and not (
            linear.heavy_tailed
            and _falls_short(estimates, repeated(pathless(trial, CAREFUL_FACTOR * count), scorer, positions))
        ):
            best, least = trial, cost
        count *= 2 if variance < 4 * HOPELESS_VARIANCE else 4
    if best is None:
        raise Unsuited("the Gaussian approximation of the path is too poor")
    return best


def confirm(target: Target, scorer: Scorer, positions: Floats) -> None:
    """Where the path could have several modes, the bootstrap filter must bear the likelihood out."""
    from ppl.engines.particle_filter import Filter

    estimates, chain = repeated(target, scorer, positions), scorer.spares[0]
    filter = Filter(
        target.problem, moved_modes(target.integrator, codes.FREE), WITNESS_PARTICLES, paths=False
    )
    witnessed = np.empty((len(positions), WITNESS_RUNS))
    for row, chain.z[:] in zip(witnessed, scorer(target, positions).z, strict=True):
        row[:] = [filter.run(chain).log_likelihood for _ in row]
        scorer.workers.tick(len(row), filter.work)
    if not _pooled(witnessed)[1].mean() < WITNESS_ERROR or _falls_short(estimates, witnessed):
        raise Unsuited(SEVERAL_MODES)
