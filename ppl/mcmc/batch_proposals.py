"""Metropolis-Hastings proposals for a whole batch at once, so that their likelihoods can share the SIMD lanes.

Most come from the independence sampler. The rest are local, by way of an auxiliary pivot (Tjelmeland 2004):

    pivot ~ Normal(x, Σ / 2),  and then each proposal x' ~ Normal(pivot, Σ / 2),

where Σ is the random walk's covariance. Given the pivot, these are independence proposals whose density cancels from
the acceptance ratio, which is just the ratio of the target's densities at x' and x.
"""

import math

import numpy as np

from ppl.mcmc.numba_types import PROPOSAL
from ppl.mcmc.proposing import displace, draw_independent, log_independent
from ppl.mcmc.records import Proposal
from ppl.runtime.arrays import Floats, Stream
from ppl.runtime.jit import INTEGER, MATRIX, STREAM, VECTOR, entry
from ppl.runtime.streams import normal, uniform


@entry(STREAM, PROPOSAL, VECTOR, INTEGER, MATRIX, VECTOR, VECTOR)
def propose_batch(
    stream: Stream,
    proposal: Proposal,
    position: Floats,
    local: int,
    out: Floats,
    uniforms: Floats,
    pivot: Floats,
) -> None:
    """Fill `out` with proposals, of which the first `local` lie about a pivot. Fill `uniforms` for the caller too."""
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


def independent_densities(proposal: Proposal, positions: Floats) -> Floats:
    """The normalised log density of the independence proposal at (positions, coordinates)."""
    out, size, degrees = np.empty(len(positions)), positions.shape[1], proposal.degrees_of_freedom
    log_densities(proposal, positions, out, np.empty(size))
    constant = (
        math.lgamma((degrees + size) / 2) - math.lgamma(degrees / 2) - size / 2 * math.log(degrees * math.pi)
    )
    return out + constant - math.log(proposal.shares.sum())


def independent_draws(proposal: Proposal, count: int, stream: Stream) -> tuple[Floats, Floats]:
    """That many draws of the independence proposal, and their log densities."""
    draws, size = np.empty((count, len(proposal.step_factor))), len(proposal.step_factor)
    propose_batch(stream, proposal, np.zeros(size), 0, draws, np.empty(0), np.empty(size))
    return draws, independent_densities(proposal, draws)
