"""Fills a batch of SIMD lanes with the parameters that some proposed positions stand for."""

import math

from ppl.mcmc.numba_types import COORDINATES
from ppl.mcmc.proposing import place
from ppl.mcmc.records import Coordinates
from ppl.runtime.arrays import Floats
from ppl.runtime.interface import CONTEXT, SWARM, Context, Swarm, call_swarm_kernel
from ppl.runtime.jit import INTEGER, MATRIX, VECTOR, entry, inline
from ppl.runtime.resampling import copy


@inline
def _copy_columns(source: Floats, out: Floats, first: int) -> None:
    for row in range(source.shape[0]):
        for column in range(source.shape[1]):
            out[row, first + column] = source[row, column]


@entry(INTEGER, CONTEXT, COORDINATES, MATRIX, SWARM, SWARM, MATRIX, VECTOR, VECTOR)
def place_batch(
    start: int,
    context: Context,
    coordinates: Coordinates,
    positions: Floats,
    group: Swarm,
    batch: Swarm,
    z: Floats,
    log_jacobians: Floats,
    log_priors: Floats,
) -> None:
    """Each position gets a group of lanes, whose unknowns are drawn given its z, and whose weights are p(z)."""
    size = group.log_weights.size
    for index in range(positions.shape[0]):
        log_jacobians[index] = place(coordinates, positions[index], context.z)
        copy(context.z, z[index])
        inside = log_jacobians[index] > -math.inf
        log_priors[index] = call_swarm_kernel(start, context, group, 0) if inside else -math.inf
        for particle in range(size):
            batch.log_weights[index * size + particle] = group.log_weights[particle] if inside else -math.inf
        _copy_columns(group.values, batch.values, index * size)
        _copy_columns(group.carried, batch.carried, index * size)
        _copy_columns(group.after, batch.after, index * size)
