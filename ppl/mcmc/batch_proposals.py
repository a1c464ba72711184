"""Metropolis-Hastings proposals for a whole batch at once, so that their likelihoods can share the SIMD lanes.

Most come from the independence sampler. The rest are local, by way of an auxiliary pivot (Tjelmeland 2004):

    pivot ~ Normal(x, Σ / 2),  and then each proposal x' ~ Normal(pivot, Σ / 2),

where Σ is the random walk's covariance. Given the pivot, these are independence proposals whose density cancels from
the acceptance ratio, which is just the ratio of the target's densities at x' and x.
"""

import math

from ppl.mcmc.proposing import displace, draw_independent, log_independent
from ppl.mcmc.records import PROPOSAL, Proposal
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
