"""Particle marginal Metropolis-Hastings, or PMMH (Andrieu, Doucet and Holenstein 2010).

The chain moves on z, which is whatever the filter conditions on: parameters, first states, or pseudo-observations of
them (Fearnhead and Meligkotsidou 2016). A filter at the proposal z' gives an unbiased estimate L' of p(y | z'), and
z' is accepted with probability

    min(1, L' p(z') q(z | z') / (L p(z) q(z' | z))).
"""

import math
from typing import NamedTuple

from ppl.likelihoods.bootstrap.evaluation import call_evaluate
from ppl.likelihoods.bootstrap.loop import call_draw_path, keep
from ppl.likelihoods.bootstrap.records import KERNELS, PARTICLES, Kernels, Particles
from ppl.mcmc.numba_types import COORDINATES, PROPOSAL, TRACE
from ppl.mcmc.proposing import NEGLIGIBLE_PRIOR, place, propose
from ppl.mcmc.records import (
    LOG_LIKELIHOOD,
    LOG_PRIOR,
    LOG_TARGET,
    OVERFLOW,
    SWAPPED,
    Coordinates,
    Outcome,
    Proposal,
    Trace,
)
from ppl.runtime.arrays import Floats, Integers, Stream
from ppl.runtime.faults import NONE, is_failed_solve
from ppl.runtime.interface import CONTEXT, Context
from ppl.runtime.jit import INTEGER, INTEGERS, STREAM, VECTOR, entry, internal, record
from ppl.runtime.resampling import copy
from ppl.runtime.streams import uniform


class PMMHState(NamedTuple):
    """A chain's current state. Its likelihood estimate is part of that state, and is never computed again."""

    position: Floats
    estimate: Floats  # indexed by LOG_TARGET and the rest
    accepted: Particles  # the particles of the filter that made the estimate
    origin: Stream  # the random stream as that filter began, so that it can be replayed
    trial: Stream
    candidate: Floats
    scratch: Floats


PMMH_STATE = record(PMMHState, VECTOR, VECTOR, PARTICLES, STREAM, STREAM, VECTOR, VECTOR)


@internal
def _copy_stream(source: Stream, out: Stream) -> None:
    for row in range(source.shape[0]):
        for lane in range(source.shape[1]):
            out[row, lane] = source[row, lane]


@entry(KERNELS, CONTEXT, PARTICLES, COORDINATES, PROPOSAL, PMMH_STATE, TRACE, INTEGERS, INTEGER)
def run_pmmh(
    kernels: Kernels,
    context: Context,
    particles: Particles,
    coordinates: Coordinates,
    proposal: Proposal,
    state: PMMHState,
    trace: Trace,
    kept_steps: Integers,
    thin: int,
) -> Outcome:
    """Fill the trace with PMMH draws, stopping early at a mistake in the model.

    Each kept draw takes a new particle from the accepted filter (Algorithm 4 of Fearnhead and Meligkotsidou). The
    two sets of particles change places at each acceptance, and the estimate's SWAPPED says if they end up exchanged.
    """
    estimate, held = state.estimate, state.accepted
    estimate[SWAPPED] = 0.0
    for draw in range(trace.accepted.size):
        nearby = NONE
        for _ in range(thin):
            independent = uniform(context.stream) < proposal.independence
            correction = propose(
                context.stream, proposal, independent, state.position, state.candidate, state.scratch
            )
            _copy_stream(context.stream, state.trial)
            log_target, outcome = call_evaluate(kernels, context, particles, coordinates, state.candidate)
            if outcome.fault != NONE and not outcome.log_prior < estimate[LOG_PRIOR] - NEGLIGIBLE_PRIOR:
                return outcome
            if log_target == -math.inf and is_failed_solve(outcome.overflow):
                trace.failed_solves[draw] += 1
                nearby = nearby if independent else outcome.overflow
            log_ratio = log_target - estimate[LOG_TARGET] + correction
            accepted = math.log(uniform(context.stream)) < log_ratio
            if accepted:
                copy(state.candidate, state.position)
                _copy_stream(state.trial, state.origin)
                estimate[LOG_TARGET], estimate[LOG_LIKELIHOOD] = log_target, outcome.log_likelihood
                estimate[LOG_PRIOR], estimate[OVERFLOW] = outcome.log_prior, outcome.overflow
                held, particles = particles, held
                estimate[SWAPPED] = 1.0 - estimate[SWAPPED]
            trace.accepted[draw], trace.independent[draw] = accepted, independent
        place(coordinates, state.position, context.z)
        call_draw_path(kernels, context, held)
        keep(context, kept_steps, trace, draw)
        copy(state.position, trace.positions[draw])
        trace.log_likelihood[draw] = estimate[LOG_LIKELIHOOD]
        trace.overflow[draw] = max(int(estimate[OVERFLOW]), nearby)
    return Outcome(0.0, 0.0, 0, NONE, 0, NONE)
