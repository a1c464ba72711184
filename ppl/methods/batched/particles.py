"""Tunes a twisted filter: where its approximation starts, and how many particles it needs."""

import math
from dataclasses import replace

import numpy as np

from ppl.adaptation import constants
from ppl.adaptation.tails import outer_draws
from ppl.analysis.structure.algebra import Unsuited
from ppl.likelihoods.batched.likelihood import MANY_PARTICLES, PATIENT_PASSES, BatchLikelihood
from ppl.likelihoods.interface import variances
from ppl.likelihoods.posterior import Posterior
from ppl.likelihoods.twisted.filter import TwistedFilter, Witness
from ppl.runtime.arrays import Floats
from ppl.runtime.codes import LANES

TOO_POOR = "the Gaussian approximation of the path is too poor"

Twisted = Posterior[BatchLikelihood]


def refitted(posterior: Twisted, positions: Floats) -> Twisted:
    """The posterior whose approximation starts where it ends at these positions: one, or a batch to regress on."""
    own = posterior.likelihood
    posterior.using(patient := own.twisted(passes=PATIENT_PASSES))(positions)
    assert isinstance(patient.filter, TwistedFilter)
    start = patient.filter.fitted_start(own.coordinates if len(positions) > 1 else None)
    return posterior.using(own.twisted(None, **start))


def mean_variance(posterior: Posterior, positions: Floats) -> float:
    return float(variances(posterior.log_likelihoods(positions, LANES)).mean())


def may_miss_modes(posterior: Twisted, positions: Floats) -> bool:
    """Whether the path may have another mode at any of these positions, which fit in one batch."""
    own = posterior.likelihood
    posterior.using(trial := replace(own, filter=replace(own.filter, paths=False)).with_particles(1))(
        positions
    )
    return trial.may_miss_modes()


def best_particles(posterior: Twisted, positions: Floats) -> Twisted:
    """Double the particles while that lowers the work of an effective sample at these positions."""
    own = posterior.likelihood
    linear = own.filter.kernels.structure.linear
    assert linear
    best, least, count = None, math.inf, constants.FEWEST_FOR_HEAVY_TAILS if linear.heavy_tailed else 1
    while (
        count <= constants.MOST_TWISTED
        and (trial := own.with_particles(count)).filter.bytes <= constants.WORKSPACE_BYTES
    ):
        if trial.work >= least:
            break
        variance = mean_variance(posterior.using(trial), positions)
        cost = trial.work * math.exp(min(constants.STICKINESS * variance, 100.0))
        if cost < least and variance < constants.HOPELESS_VARIANCE:
            best, least = trial, cost
        count *= 2 if variance < 4 * constants.HOPELESS_VARIANCE else 4
    if best is None:
        raise Unsuited(TOO_POOR)
    return posterior.using(best)


def enough_for_tails(posterior: Twisted, draws: Floats, named: bool) -> Twisted:
    """Double the particles until the estimate is precise at the outer draws too, if it can be made so.

    Unless the filter was `named`, it must also do clearly better there than one that ignores the approximation.
    """
    if mean_variance(posterior, draws[:2]) < constants.SLIGHT_VARIANCE:
        return posterior
    own, outer = posterior.likelihood, outer_draws(draws, posterior.random)
    outer = outer[np.argsort(variances(posterior.log_likelihoods(outer, LANES)))[-3:]]
    most = min(constants.MOST_TWISTED, 8 * own.filter.particles)
    while (variance := mean_variance(posterior.using(own), outer)) > constants.MOST_OUTER_VARIANCE:
        trial = own.with_particles(2 * own.filter.particles)
        if trial.filter.particles > most or trial.filter.bytes > constants.WORKSPACE_BYTES:
            break
        own = trial
    if not named and own.filter.particles >= MANY_PARTICLES:
        witness = replace(own, filter=Witness.beside(own.filter, own.filter.particles))
        if mean_variance(posterior.using(witness), outer) < constants.LEAST_TWISTED_GAIN * variance:
            raise Unsuited(TOO_POOR)
    return posterior.using(own)
