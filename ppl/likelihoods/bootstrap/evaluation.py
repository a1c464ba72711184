"""The bootstrap filter's estimate of the posterior density at given positions."""

import math

from numba import types

from ppl.likelihoods.bootstrap.loop import call_draw_path, call_filter
from ppl.likelihoods.bootstrap.records import KERNELS, PARTICLES, Kernels, Particles
from ppl.mcmc.numba_types import COORDINATES
from ppl.mcmc.proposing import place
from ppl.mcmc.records import Coordinates, Outcome
from ppl.runtime.arrays import Floats
from ppl.runtime.faults import NONE
from ppl.runtime.interface import CONTEXT, Context
from ppl.runtime.jit import MATRIX, VECTOR, entry, linked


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


@entry(KERNELS, CONTEXT, PARTICLES, COORDINATES, MATRIX, types.boolean, MATRIX, MATRIX)
def evaluate_all(
    kernels: Kernels,
    context: Context,
    particles: Particles,
    coordinates: Coordinates,
    positions: Floats,
    paths: bool,
    found: Floats,
    values: Floats,
) -> None:
    """Fill in a column of `found` with the first five of a position's `Scores`, and a row of `values` with the last."""
    for index in range(positions.shape[0]):
        found[0, index], outcome = call_evaluate(kernels, context, particles, coordinates, positions[index])
        found[1, index], found[2, index], found[4, index] = (
            outcome.log_prior,
            outcome.log_likelihood,
            outcome.step,
        )
        found[3, index] = outcome.overflow if outcome.fault == NONE else outcome.fault
        if drawn := paths and outcome.log_likelihood > -math.inf:
            call_draw_path(kernels, context, particles)
        for row in range(values.shape[1]):
            values[index, row] = context.values[row] if drawn else particles.values[row, outcome.particle]
