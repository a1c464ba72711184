"""How many particles a twisted filter needs."""

import math
from dataclasses import replace

import numpy as np

from ppl.adaptation.tails import outer_draws
from ppl.analysis.structure.algebra import Unsuited
from ppl.likelihoods.batched.likelihood import BatchLikelihood
from ppl.likelihoods.posterior import Scorer
from ppl.likelihoods.twisted.filter import TwistedFilter, Witness
from ppl.runtime.arrays import Floats
from ppl.runtime.codes import LANES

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


def with_particles(target: BatchLikelihood, particles: int) -> BatchLikelihood:
    """A few of the particles' steps follow the model's own transition, which bounds every weight.

    Where an observation has heavy tails those steps find the paths that ignore it, so there are more of them.
    So there are where it takes many particles, since the approximation is then rough.
    Without heavy tails, the error of the approximation is mostly odd in the noises, and pairs cancel it.
    """
    linear = target.filter.kernels.structure.linear
    assert linear
    heavy, rows = linear.heavy_tailed, target.problem.steps
    if heavy or particles >= MANY_PARTICLES:
        steps, most, interval = 0.3, 0.2 if heavy else 0.1, 2
    else:
        steps, most, interval = 0.1, 0.1, 32 if particles <= 4 else 8
    return target.twisted(
        particles,
        defensive_weight=min(most, steps * particles / rows),
        interval=min(interval, 1 + rows // 8),
        antithetic=int(not heavy and particles % 2 == 0),
        common_random_numbers=0,
    )


def repeated(target: BatchLikelihood, scorer: Scorer, positions: Floats) -> Floats:
    """(positions, LANES) of the log-likelihood."""
    return scorer(target, np.repeat(positions, LANES, axis=0)).log_likelihood.reshape(-1, LANES)


def variances(estimates: Floats) -> Floats:
    """Of each row, with an estimate of zero as one far out in the tail."""
    floored = np.maximum(estimates, np.median(estimates, axis=1, keepdims=True) - 10.0)
    return np.nan_to_num(floored.var(axis=1, ddof=1), nan=math.inf, posinf=math.inf)


def pathless(target: BatchLikelihood, particles: int) -> BatchLikelihood:
    return with_particles(replace(target, filter=replace(target.filter, paths=False)), particles)


def variance_of(target: BatchLikelihood, scorer: Scorer, positions: Floats) -> float:
    return float(variances(repeated(target, scorer, positions)).mean())


def may_miss_modes(target: BatchLikelihood, scorer: Scorer, positions: Floats) -> bool:
    """For at most a block of positions."""
    scorer(target := pathless(target, 1), positions)
    assert isinstance(target.filter, TwistedFilter)
    return target.filter.may_miss_modes()


def best_particles(target: BatchLikelihood, scorer: Scorer, positions: Floats) -> BatchLikelihood:
    """Doubles them while that lowers the work of an effective sample at these positions."""
    linear = target.filter.kernels.structure.linear
    assert linear
    best, least, count = None, math.inf, FEWEST_FOR_HEAVY_TAILS if linear.heavy_tailed else 1
    while (
        count <= MOST_PARTICLES and (trial := with_particles(target, count)).filter.bytes <= WORKSPACE_BYTES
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


def enough_for_tails(target: BatchLikelihood, scorer: Scorer, draws: Floats, named: bool) -> BatchLikelihood:
    """Doubles the particles until the estimate is precise at the outer draws too, if it can be made so.

    Unless the filter was `named`, it must also do clearly better there than one that ignores the approximation.
    """
    if variance_of(target, scorer, draws[:2]) < SLIGHT_VARIANCE:
        return target
    outer, first = outer_draws(draws, scorer.random), target.filter.particles
    outer = outer[np.argsort(variances(repeated(target, scorer, outer)))[-3:]]
    while (variance := variance_of(target, scorer, outer)) > MOST_OUTER_VARIANCE:
        trial = with_particles(target, count := 2 * target.filter.particles)
        if count > min(MOST_PARTICLES, 8 * first) or trial.filter.bytes > WORKSPACE_BYTES:
            break
        target = trial
    if not named and (count := target.filter.particles) >= MANY_PARTICLES:
        witness = replace(target, filter=Witness.beside(target.filter, count))
        if variance_of(witness, scorer, outer) < LEAST_GAIN * variance:
            raise Unsuited(TOO_POOR)
    return target
