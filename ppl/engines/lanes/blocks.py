"""Fills a block of lanes: with proposed positions, and with the parameters that those stand for."""

import math

from ppl.engines.proposing import displace, draw_independent, log_independent, place
from ppl.engines.records import COORDINATES, PROPOSAL, Coordinates, Proposal
from ppl.runtime.arrays import Floats, Stream
from ppl.runtime.interface import CONTEXT, SWARM, Context, Swarm, call_swarm_kernel
from ppl.runtime.jit import INTEGER, MATRIX, STREAM, VECTOR, entry, inline
from ppl.runtime.resampling import copy
from ppl.runtime.streams import normal, uniform


@entry(STREAM, PROPOSAL, VECTOR, INTEGER, MATRIX, VECTOR, VECTOR)
def propose_block(
    stream: Stream,
    proposal: Proposal,
    position: Floats,
    local: int,
    out: Floats,
    uniforms: Floats,
    pivot: Floats,
) -> None:
    """The first `local` rows lie about a pivot, which lies about the position as they lie about it.

    Given the pivot they are independent proposals, whose density cancels in the ratio (Tjelmeland 2004).
    """
    length = math.exp(0.4 * normal(stream)) * math.sqrt(0.5)
    displace(stream, position, proposal.step_factor, length, pivot)
    for index in range(out.shape[0]):
        if index < local:
            displace(stream, pivot, proposal.step_factor, length, out[index])
        else:
            draw_independent(stream, proposal, out[index])
    for index in range(uniforms.size):
        uniforms[index] = uniform(stream)


@entry(PROPOSAL, MATRIX, VECTOR, VECTOR)
def log_densities(proposal: Proposal, positions: Floats, out: Floats, scratch: Floats) -> None:
    for index in range(out.size):
        out[index] = log_independent(proposal, positions[index], scratch)


@inline
def _copy_columns(source: Floats, out: Floats, first: int) -> None:
    for row in range(source.shape[0]):
        for column in range(source.shape[1]):
            out[row, first + column] = source[row, column]


@entry(INTEGER, CONTEXT, COORDINATES, MATRIX, SWARM, SWARM, MATRIX, VECTOR, VECTOR)
def place_block(
    start: int,
    context: Context,
    coordinates: Coordinates,
    positions: Floats,
    group: Swarm,
    block: Swarm,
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
            block.log_weights[index * size + particle] = group.log_weights[particle] if inside else -math.inf
        _copy_columns(group.values, block.values, index * size)
        _copy_columns(group.carried, block.carried, index * size)
        _copy_columns(group.after, block.after, index * size)
