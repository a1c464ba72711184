"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010), on whatever z holds."""

import math
from typing import NamedTuple

from ppl.engines.bootstrap import call_draw_path, call_filter, keep
from ppl.engines.coordinates import to_value
from ppl.engines.records import (
    COORDINATES,
    KERNELS,
    PARTICLES,
    PROPOSAL,
    TRACE,
    Coordinates,
    Kernels,
    Outcome,
    Particles,
    Proposal,
    Trace,
)
from ppl.runtime.arrays import Floats, Integers, Stream
from ppl.runtime.faults import NONE
from ppl.runtime.interface import CONTEXT, Context
from ppl.runtime.jit import INTEGER, INTEGERS, VECTOR, entry, inline, internal, linked, record
from ppl.runtime.resampling import copy, pick
from ppl.runtime.special import log_add
from ppl.runtime.streams import normal, uniform

DEGREES_OF_FREEDOM = 5
# A heavy-tailed proposal can stray to where the model has no value. If the prior there is this much lower,
# in logs, that is no more than a rejection.
ABSURD = 25.0
LOG_TARGET, LOG_LIKELIHOOD, LOG_PRIOR, OVERFLOW, SWAPPED = range(5)


class Walker(NamedTuple):
    """Where a chain stands. The estimate made there is part of its state, and is never made again."""

    position: Floats
    estimate: Floats  # indexed by LOG_TARGET and the rest
    accepted: Particles  # the filter that made it
    candidate: Floats
    scratch: Floats


WALKER = record(Walker, VECTOR, VECTOR, PARTICLES, VECTOR, VECTOR)


@internal
def _place(coordinates: Coordinates, position: Floats, z: Floats) -> float:
    total = 0.0
    for index in range(position.size):
        z[coordinates.unknowns[index]], log_jacobian = to_value(coordinates, index, position[index])
        total += log_jacobian
    return total


@entry(KERNELS, CONTEXT, PARTICLES, COORDINATES, VECTOR)
def evaluate(
    kernels: Kernels, context: Context, particles: Particles, coordinates: Coordinates, position: Floats
) -> tuple[float, Outcome]:
    """An estimate of the log target density at a position."""
    log_jacobian = _place(coordinates, position, context.z)
    if log_jacobian == -math.inf:
        return -math.inf, Outcome(-math.inf, -math.inf, -1, NONE, 0, NONE)
    outcome = call_filter(kernels, context, particles, False)
    if outcome.log_likelihood == -math.inf:
        return -math.inf, outcome
    return outcome.log_likelihood + outcome.log_prior + log_jacobian, outcome


call_evaluate = linked(evaluate)


@internal
def _displace(stream: Stream, origin: Floats, factor: Floats, scale: float, out: Floats) -> None:
    copy(origin, out)
    for column in range(out.size):
        noise = scale * normal(stream)
        for row in range(column, out.size):
            out[row] += factor[row, column] * noise


@internal
def _log_independent(proposal: Proposal, position: Floats, scratch: Floats) -> float:
    """The log density of the mixture, up to a constant."""
    total = -math.inf
    for component in range(proposal.centres.shape[0]):
        factor = proposal.factors[component]
        squares = log_determinant = 0.0
        for row in range(position.size):
            residual = position[row] - proposal.centres[component, row]
            for column in range(row):
                residual -= factor[row, column] * scratch[column]
            scratch[row] = residual / factor[row, row]
            squares += scratch[row] ** 2
            log_determinant += math.log(factor[row, row])
        falloff = 0.5 * (DEGREES_OF_FREEDOM + position.size) * math.log1p(squares / DEGREES_OF_FREEDOM)
        total = log_add(total, math.log(proposal.shares[component]) - log_determinant - falloff)
    return total


@inline
def _propose(stream: Stream, proposal: Proposal, walker: Walker, independent: bool) -> float:
    """Fill in the candidate. Returns log q(position | candidate) - log q(candidate | position)."""
    if not independent:
        # A random length keeps the walk moving where the fitted covariance is too wide or too narrow.
        length = math.exp(0.4 * normal(stream))
        _displace(stream, walker.position, proposal.step_factor, length, walker.candidate)
        return 0.0
    component = pick(proposal.shares, uniform(stream))
    squares = 0.0
    for _ in range(DEGREES_OF_FREEDOM):
        squares += normal(stream) ** 2
    length = math.sqrt(DEGREES_OF_FREEDOM / squares)
    _displace(stream, proposal.centres[component], proposal.factors[component], length, walker.candidate)
    back = _log_independent(proposal, walker.position, walker.scratch)
    return back - _log_independent(proposal, walker.candidate, walker.scratch)


@entry(KERNELS, CONTEXT, PARTICLES, COORDINATES, PROPOSAL, WALKER, TRACE, INTEGERS, INTEGER)
def run_pmmh(
    kernels: Kernels,
    context: Context,
    particles: Particles,
    coordinates: Coordinates,
    proposal: Proposal,
    walker: Walker,
    trace: Trace,
    kept_steps: Integers,
    thin: int,
) -> Outcome:
    """Fill the trace, unless the model is at fault.

    Each draw is made afresh from the accepted set of particles (Algorithm 4 of Fearnhead and Meligkotsidou).
    The two workspaces change places at each acceptance; SWAPPED says if they have ended up so.
    """
    estimate, held = walker.estimate, walker.accepted
    estimate[SWAPPED] = 0.0
    for draw in range(trace.accepted.size):
        for _ in range(thin):
            independent = uniform(context.stream) < proposal.independence
            correction = _propose(context.stream, proposal, walker, independent)
            log_target, outcome = call_evaluate(kernels, context, particles, coordinates, walker.candidate)
            if outcome.fault != NONE and not outcome.log_prior < estimate[LOG_PRIOR] - ABSURD:
                return outcome
            log_ratio = proposal.power * (log_target - estimate[LOG_TARGET]) + correction
            accepted = math.log(uniform(context.stream)) < log_ratio
            if accepted:
                copy(walker.candidate, walker.position)
                estimate[LOG_TARGET], estimate[LOG_LIKELIHOOD] = log_target, outcome.log_likelihood
                estimate[LOG_PRIOR], estimate[OVERFLOW] = outcome.log_prior, outcome.overflow
                held, particles = particles, held
                estimate[SWAPPED] = 1.0 - estimate[SWAPPED]
            trace.accepted[draw], trace.independent[draw] = accepted, independent
        _place(coordinates, walker.position, context.z)
        call_draw_path(kernels, context, held)
        keep(context, kept_steps, trace, draw)
        copy(walker.position, trace.positions[draw])
        trace.log_likelihood[draw], trace.overflow[draw] = estimate[LOG_LIKELIHOOD], int(estimate[OVERFLOW])
    return Outcome(0.0, 0.0, 0, NONE, 0, NONE)
