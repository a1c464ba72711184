"""The bootstrap filter's estimate of the posterior density at one position."""

import math

from ppl.likelihoods.bootstrap.loop import call_filter
from ppl.likelihoods.bootstrap.records import KERNELS, PARTICLES, Kernels, Particles
from ppl.mcmc.proposing import place
from ppl.mcmc.records import (
    COORDINATES,
    Coordinates,
    Outcome,
)
from ppl.runtime.arrays import Floats
from ppl.runtime.faults import NONE
from ppl.runtime.interface import CONTEXT, Context
from ppl.runtime.jit import VECTOR, entry, linked


@entry(KERNELS, CONTEXT, PARTICLES, COORDINATES, VECTOR)
def evaluate(
    kernels: Kernels, context: Context, particles: Particles, coordinates: Coordinates, position: Floats
) -> tuple[float, Outcome]:
    """An estimate of the log target density at a position."""
    log_jacobian = place(coordinates, position, context.z)
    if log_jacobian == -math.inf:
        return -math.inf, Outcome(-math.inf, -math.inf, -1, NONE, 0, NONE)
    outcome = call_filter(kernels, context, particles, False)
    if outcome.log_likelihood == -math.inf:
        return -math.inf, outcome
    return outcome.log_likelihood + outcome.log_prior + log_jacobian, outcome


call_evaluate = linked(evaluate)
