"""How many particles a twisted filter needs."""

import math
from dataclasses import replace

import numpy as np

from ppl.augmentation.filters.algebra import Unsuited
from ppl.engines.lanes.linear import Guided, Witness
from ppl.engines.lanes.target import Target
from ppl.runtime.arrays import Floats
from ppl.runtime.codes import LANES
from ppl.tuning.lanes.scoring import Scorer
from ppl.tuning.tails import outer_draws

MOST_PARTICLES, FEWEST_FOR_HEAVY_TAILS = 512, 4
# A thread's workspace. Four of them and the kept draws stay under 2 GB.
WORKSPACE_BYTES = 260_000_000
# The autocorrelation time grows by this much in logs, for a unit of the estimate's variance.
STICKINESS = 1.1
HOPELESS_VARIANCE = 3.0
MANY_PARTICLES = 16
# The estimate's variance grows towards the posterior's tails, and its own tail with it. A chain then visits them too
# seldom for any run to make up. So unless the variance is slight, it is held down there too.
SLIGHT_VARIANCE, MOST_OUTER_VARIANCE = 0.15, 1.0
# A bootstrap filter's particle costs about a third of a twisted one.
LEAST_GAIN = 3.0
TOO_POOR = "the Gaussian approximation of the path is too poor"


def with_particles(target: Target, particles: int) -> Target:
    """A few of the particles' steps follow the model's own transition, which bounds every weight.

    Where an observation has heavy tails those steps find the paths that ignore it, so there are more of them.
    So there are where it takes many particles, since the approximation is then rough.
    Without heavy tails, the error of the approximation is mostly odd in the noises, and pairs cancel it.
    """
    linear = target.integrator.kernels.structure.linear
    assert linear
    heavy, rows = linear.heavy_tailed, target.problem.steps
    if heavy or particles >= MANY_PARTICLES:
        steps, most, interval = 0.3, 0.2 if heavy else 0.1, 2
    else:
        steps, most, interval = 0.1, 0.1, 32 if particles <= 4 else 8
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


def variances(estimates: Floats) -> Floats:
    """Of each row, with an estimate of zero as one far out in the tail."""
    floored = np.maximum(estimates, np.median(estimates, axis=1, keepdims=True) - 10.0)
    return np.nan_to_num(floored.var(axis=1, ddof=1), nan=math.inf, posinf=math.inf)


def pathless(target: Target, particles: int) -> Target:
    return with_particles(replace(target, integrator=replace(target.integrator, paths=False)), particles)


def variance_of(target: Target, scorer: Scorer, positions: Floats) -> float:
    return float(variances(repeated(target, scorer, positions)).mean())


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
        variance = variance_of(trial, scorer, positions)
        cost = trial.work * math.exp(min(STICKINESS * variance, 100.0))
        if cost < least and variance < HOPELESS_VARIANCE:
            best, least = trial, cost
        count *= 2 if variance < 4 * HOPELESS_VARIANCE else 4
    if best is None:
        raise Unsuited(TOO_POOR)
    return best


def enough_for_tails(target: Target, scorer: Scorer, draws: Floats, named: bool) -> Target:
    """Doubles the particles until the estimate is precise at the outer draws too, if it can be made so.

    Unless the filter was `named`, it must also do clearly better there than one that ignores the approximation.
    """
    if variance_of(target, scorer, draws[:2]) < SLIGHT_VARIANCE:
        return target
    outer, first = outer_draws(draws, scorer.random), target.integrator.particles
    outer = outer[np.argsort(variances(repeated(target, scorer, outer)))[-3:]]
    while (variance := variance_of(target, scorer, outer)) > MOST_OUTER_VARIANCE:
        trial = with_particles(target, count := 2 * target.integrator.particles)
        if count > min(MOST_PARTICLES, 8 * first) or trial.integrator.bytes > WORKSPACE_BYTES:
            break
        target = trial
    if not named and (count := target.integrator.particles) >= MANY_PARTICLES:
        witness = replace(target, integrator=Witness.beside(target.integrator, count))
        if variance_of(witness, scorer, outer) < LEAST_GAIN * variance:
            raise Unsuited(TOO_POOR)
    return target
