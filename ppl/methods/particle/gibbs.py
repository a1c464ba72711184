"""Particle Gibbs (Andrieu, Doucet and Holenstein 2010) with pseudo-observations (Fearnhead and Meligkotsidou 2016).

For parameters θ, a path x and data y, a sweep draws in this order:

    1. θ from p(θ | x, y), with z integrated out, by conjugate draws or Metropolis-within-Gibbs.
    2. z from p(z | θ, x_0).
    3. θ and x given z and y, by conditional SMC with the current values as the reference.
    4. Optionally, x given θ, by conditional SMC with ancestor sampling (Lindsten, Jordan and Schön 2014).
"""

import math
from typing import NamedTuple

from ppl.likelihoods.bootstrap.correlated import add_noise
from ppl.likelihoods.bootstrap.loop import call_draw_path, call_filter, keep
from ppl.likelihoods.bootstrap.records import KERNELS, PARTICLES, Kernels, Particles
from ppl.mcmc.coordinates import to_position, to_value
from ppl.mcmc.numba_types import COORDINATES, TRACE
from ppl.mcmc.records import Coordinates, Outcome, Trace
from ppl.runtime import codes, faults
from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.faults import NONE
from ppl.runtime.interface import CONTEXT, Context, call_path_kernel
from ppl.runtime.jit import FLOAT, INTEGER, INTEGERS, VECTOR, entry, inline, record
from ppl.runtime.streams import normal, uniform

METROPOLIS_STEPS = 3
TARGET_ACCEPTANCE = 0.44


class Updates(NamedTuple):
    """The kernels and the settings for the updates that are made given the path."""

    observe: int
    log_joint: int
    draw_conjugate: int
    coordinates: Coordinates  # the parameters, and the first states that the filter holds fixed
    scales: Floats  # (coordinates,): the sd of each random-walk Metropolis step
    adaptation: float  # how fast the scales change; 0 after warm-up


UPDATES = record(Updates, INTEGER, INTEGER, INTEGER, COORDINATES, VECTOR, FLOAT)


@inline
def _metropolis(updates: Updates, context: Context, index: int, trace: Trace, draw: int) -> float:
    """Update one unknown by random-walk Metropolis steps. Returns the log joint density, or a fault."""
    coordinates, stream = updates.coordinates, context.stream
    unknown = coordinates.unknowns[index]
    current = call_path_kernel(updates.log_joint, context, unknown)
    if math.isnan(current):
        return current
    position = to_position(coordinates, index, context.values[unknown], uniform(stream))
    log_jacobian = to_value(coordinates, index, position)[1]
    for _ in range(METROPOLIS_STEPS):
        previous = context.values[unknown]
        candidate = position + updates.scales[index] * normal(stream)
        context.values[unknown], candidate_jacobian = to_value(coordinates, index, candidate)
        proposed = -math.inf
        if candidate_jacobian > -math.inf:
            proposed = call_path_kernel(updates.log_joint, context, unknown)
        if math.isnan(proposed) and not faults.is_overflow(faults.code_of(proposed)):
            return proposed
        if math.isnan(proposed) and faults.is_failed_solve(faults.code_of(proposed)):
            trace.failed_solves[draw] += 1
            trace.overflow[draw] = faults.code_of(proposed)
        accepted = math.log(uniform(stream)) < proposed + candidate_jacobian - current - log_jacobian
        if accepted:
            position, current, log_jacobian = candidate, proposed, candidate_jacobian
        else:
            context.values[unknown] = previous
        updates.scales[index] *= math.exp(updates.adaptation * (accepted - TARGET_ACCEPTANCE))
    return current


@inline
def _update_given_path(updates: Updates, context: Context, trace: Trace, draw: int) -> float:
    """Draw the parameters given the path, and then z given them. Returns a fault, or 0."""
    for index in range(updates.scales.size):
        unknown = updates.coordinates.unknowns[index]
        # Whether there is a draw depends on the other unknowns alone, so the fallback is valid.
        value = call_path_kernel(updates.draw_conjugate, context, unknown)
        if math.isnan(value):
            result = _metropolis(updates, context, index, trace, draw)
            if math.isnan(result):
                return result
        else:
            context.values[unknown] = value
    for unknown in range(context.z.size):
        if context.roles[unknown] in (codes.NOISY, codes.JOINT):
            call_path_kernel(updates.observe, context, unknown)
        elif context.roles[unknown] == codes.EXACT:
            context.z[unknown] = context.values[unknown]
    return 0.0


class Rejuvenation(NamedTuple):
    """A second conditional SMC pass, with ancestor sampling at fixed parameters. With no `follow` kernel it is off."""

    kernels: Kernels
    context: Context  # with its own roles and z, and the chain's values and path
    particles: Particles


REJUVENATION = record(Rejuvenation, KERNELS, CONTEXT, PARTICLES)


@inline
def _rejuvenate(second: Rejuvenation, z: Floats) -> Outcome:
    """Update the path by conditional SMC, given the parameters and what is conditioned on of the first states."""
    context = second.context
    for unknown in range(z.size):
        context.z[unknown] = context.values[unknown] if context.roles[unknown] == codes.EXACT else z[unknown]
    outcome = call_filter(second.kernels, context, second.particles, True)
    if outcome.log_likelihood > -math.inf:
        call_draw_path(second.kernels, context, second.particles)
    return Outcome(outcome.log_likelihood, 0.0, outcome.step, outcome.fault, -1, outcome.overflow)


@entry(KERNELS, CONTEXT, PARTICLES, UPDATES, REJUVENATION, TRACE, INTEGERS, INTEGER)
def run_gibbs(
    kernels: Kernels,
    context: Context,
    particles: Particles,
    updates: Updates,
    second: Rejuvenation,
    trace: Trace,
    kept_steps: Integers,
    thin: int,
) -> Outcome:
    """Fill the trace with particle Gibbs draws, stopping early at a fault or if even the reference has no weight."""
    for draw in range(trace.accepted.size):
        for _ in range(thin):
            trace.overflow[draw] = NONE
            fault = _update_given_path(updates, context, trace, draw)
            if math.isnan(fault):
                return Outcome(-math.inf, 0.0, faults.step_of(fault), faults.code_of(fault), -1, NONE)
            add_noise(kernels.joint, context)
            outcome = call_filter(kernels, context, particles, True)
            if outcome.log_likelihood == -math.inf:
                return outcome
            trace.accepted[draw] = call_draw_path(kernels, context, particles) != 0
            trace.log_likelihood[draw] = outcome.log_likelihood
            trace.overflow[draw] = max(trace.overflow[draw], outcome.overflow)
            if second.kernels.follow:
                outcome = _rejuvenate(second, context.z)
                if outcome.log_likelihood == -math.inf:
                    return outcome
        keep(context, kept_steps, trace, draw)
    return Outcome(0.0, 0.0, 0, NONE, 0, NONE)
