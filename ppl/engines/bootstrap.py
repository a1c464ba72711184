"""The particle filter, and its conditional form."""

import math

from numba import types

from ppl.engines.ancestors import choose_ancestor
from ppl.engines.correlated import draw_scores
from ppl.engines.learning import call_plan_reference
from ppl.engines.records import KERNELS, PARTICLES, Kernels, Outcome, Particles, Trace
from ppl.runtime import faults
from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.interface import CONTEXT, Context, Swarm, call_path_kernel, call_swarm_kernel
from ppl.runtime.jit import entry, inline, internal, linked, select, summing
from ppl.runtime.resampling import copy, exponentiate, gather, largest, pick, systematic, systematic_from
from ppl.runtime.streams import fill_normal, fill_uniform, uniform


@internal
def _settle_faults(log_weights: Floats) -> tuple[int, int]:
    """Give a weight of zero to particles that overflowed. Returns a code, and a particle if it is at fault."""
    code = faults.NONE
    for i in range(log_weights.size):
        if math.isnan(log_weights[i]):
            code = faults.code_of(log_weights[i])
            if not faults.is_overflow(code):
                return code, i
            log_weights[i] = -math.inf
    return code, -1


@summing
def _note_moments(states: Floats, weights: Floats, total: float, moments: Floats) -> None:
    for row in range(states.shape[0]):
        mean = spread = 0.0
        for i in range(weights.size):
            mean += select(weights[i] > 0.0, weights[i] * states[row, i], 0.0)
        mean /= total
        for i in range(weights.size):
            spread += select(weights[i] > 0.0, weights[i] * (states[row, i] - mean) ** 2, 0.0)
        moments[1 + 2 * row], moments[2 + 2 * row] = mean, math.sqrt(spread / total)


@inline
def _take_children(kernels: Kernels, particles: Particles, states: Floats, slot: int) -> None:
    ancestors = particles.ancestors[slot]
    for row in range(states.shape[0]):
        gather(states[row], ancestors, particles.parents[row])
    for row in range(kernels.carried):
        # The weights are spent, so they serve as scratch.
        gather(particles.carried[row], ancestors, particles.weights)
        copy(particles.weights, particles.carried[row])
    for i in range(particles.log_weights.size):
        particles.log_weights[i] = 0.0


@inline
def _blame(kernels: Kernels, particles: Particles, step: int, particle: int) -> int:
    """The column of `values` that holds this particle's parameters."""
    origin = particle
    # With no genealogy, the particles either share their parameters or carry them.
    if step < particles.resampled.size:
        for earlier in range(step, 0, -1):
            if particles.resampled[earlier]:
                origin = particles.ancestors[earlier, origin]
    for row in range(kernels.riding):
        particles.values[row, origin] = particles.carried[row, particle]
    return origin


@entry(KERNELS, CONTEXT, PARTICLES, types.boolean)
def run_filter(kernels: Kernels, context: Context, particles: Particles, conditional: bool) -> Outcome:
    """Estimate the density of the data given context.z, without bias.

    If `conditional`, particle 0 follows the context's values and path. The rule for when to resample
    treats it like any other.
    """
    log_weights, weights, randoms = particles.log_weights, particles.weights, particles.randoms
    count, steps, depth = weights.size, context.table.shape[0], particles.resampled.size
    if conditional and kernels.redraw:
        call_plan_reference(kernels, context, particles)
    log_total = log_prior = 0.0
    overflow, slot, stretch, pinned = faults.NONE, 0, 0, int(conditional) - 1
    before = particles.parents
    for step in range(steps):
        after = particles.states[slot]
        swarm = Swarm(
            before,
            after,
            particles.carried,
            particles.values,
            randoms,
            particles.scratch,
            log_weights,
            pinned,
        )
        if step == 0:
            if kernels.joint.shape[0]:
                log_total = log_prior = draw_scores(kernels.joint, context, particles)
            log_prior += call_swarm_kernel(kernels.start, context, swarm, step)
        else:
            if kernels.redraw and kernels.schedule[step]:
                call_swarm_kernel(kernels.redraw, context, swarm, step)
                stretch += 1
                for row in range(kernels.fixed if conditional else 0):
                    particles.carried[row, 0] = particles.history[stretch, row]
            for row in range(kernels.normals):
                fill_normal(context.stream, randoms[row])
            for row in range(kernels.normals, randoms.shape[0]):
                fill_uniform(context.stream, randoms[row])
        call_swarm_kernel(kernels.advance, context, swarm, step)

        top = largest(log_weights)
        if math.isnan(top):
            code, culprit = _settle_faults(log_weights)
            if culprit >= 0:
                return Outcome(
                    -math.inf, log_prior, step, code, _blame(kernels, particles, step, culprit), overflow
                )
            overflow, top = code, largest(log_weights)
        if top == -math.inf:
            return Outcome(-math.inf, log_prior, step, faults.NONE, 0, overflow)
        total, squares = exponentiate(log_weights, top, weights)
        if particles.moments.shape[0]:
            particles.moments[step, 0] = total * total / squares
            _note_moments(after, weights, total, particles.moments[step])
        if step == steps - 1:
            log_total += top + math.log(total / count)
            if kernels.redraw and not conditional:
                call_swarm_kernel(kernels.redraw, context, swarm, step)
            break

        slot = slot + 1 if slot + 1 < depth else 0
        particles.resampled[slot] = total * total < kernels.threshold * count * squares
        before = after
        if particles.resampled[slot]:
            log_total += top + math.log(total / count)
            ancestors, tooth = particles.ancestors[slot], uniform(context.stream)
            if conditional and kernels.follow:
                parent = choose_ancestor(kernels, context, particles, after, step + 1)
                systematic_from(parent, weights, total, tooth, log_weights, particles.marks, ancestors)
            else:
                systematic(weights, total, tooth, conditional, particles.marks, ancestors)
            _take_children(kernels, particles, after, slot)
            before = particles.parents
    return Outcome(log_total - log_prior, log_prior, steps, faults.NONE, 0, overflow)


@entry(KERNELS, CONTEXT, PARTICLES)
def draw_path(kernels: Kernels, context: Context, particles: Particles) -> int:
    """Copy one particle of a finished filter into the context. Returns its place at step 0."""
    last = particle = pick(particles.weights, uniform(context.stream))
    for step in range(context.path.shape[0] - 1, -1, -1):
        for row in range(context.path.shape[1]):
            context.path[step, row] = particles.states[step, row, particle]
        if step > 0 and particles.resampled[step]:
            particle = particles.ancestors[step, particle]
    for row in range(context.values.size):
        context.values[row] = (
            particles.carried[row, last] if row < kernels.riding else particles.values[row, particle]
        )
    if kernels.redraw:
        # What was computed along the way used parameters that have since been redrawn.
        call_path_kernel(kernels.complete, context, 0)
    return particle


call_filter = linked(run_filter)
call_draw_path = linked(draw_path)


@inline
def keep(context: Context, kept_steps: Integers, trace: Trace, draw: int) -> None:
    copy(context.values, trace.values[draw])
    copy(context.z, trace.z[draw])
    for position in range(kept_steps.size):
        copy(context.path[kept_steps[position]], trace.paths[draw, position])
