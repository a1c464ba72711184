"""Proposals for a whole batch at once, and their densities."""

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
