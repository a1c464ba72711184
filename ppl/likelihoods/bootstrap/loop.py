"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), and conditional SMC (Andrieu and others 2010).

Particles move by the transition and are weighted by the observation's density. They are resampled when their
effective sample size falls. The product of the mean weights at those steps and at the last is an unbiased estimate of
the likelihood (Del Moral 2004).
"""

import math

from numba import types

from ppl.likelihoods.bootstrap.ancestors import choose_ancestor
from ppl.likelihoods.bootstrap.correlated import draw_scores
from ppl.likelihoods.bootstrap.learning import call_plan_reference
from ppl.likelihoods.bootstrap.records import KERNELS, PARTICLES, Kernels, Particles
from ppl.likelihoods.bootstrap.sections import (
    ADVANCE,
    GATHER,
    SQUARES,
    SUMMARISE,
    TOTAL,
    align_weights,
    do_all,
    greatest,
    is_weighed,
    pool_moments,
    share_of,
)
from ppl.mcmc.records import Outcome, Trace
from ppl.runtime import faults
from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.interface import CONTEXT, Context, Swarm, call_path_kernel, call_swarm_kernel
from ppl.runtime.jit import INTEGER, entry, inline, internal, linked
from ppl.runtime.resampling import copy, pick, systematic, systematic_from
from ppl.runtime.sharing import stash
from ppl.runtime.streams import branch, uniform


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


@internal
def _spread_over_sections(kernels: Kernels, context: Context, particles: Particles) -> None:
    """Give each later section its own random numbers, and in its first column what all particles share."""
    for section in range(1, particles.findings.shape[0]):
        branch(context.stream, particles.streams[section - 1])
        for row in range(kernels.shared):
            particles.carried[row, section * kernels.section] = particles.carried[row, 0]


@inline
def _whole_swarm(particles: Particles, slot: int, pinned: int) -> Swarm:
    after, rest = (
        particles.states[slot],
        (particles.randoms, particles.scratch, particles.log_weights, pinned),
    )
    return Swarm(particles.parents, after, particles.carried, particles.values, *rest)


@inline
def _blame(kernels: Kernels, particles: Particles, step: int, particle: int) -> int:
    """The column of `values` that holds this particle's parameters."""
    origin = particle
    # With no genealogy, the particles either share their parameters or carry them.
    if step < particles.resampled.size:
        for earlier in range(step, 0, -1):
            if particles.resampled[earlier]:
                origin = particles.ancestors[earlier, origin]
    for row in range(kernels.parameter_rows):
        particles.values[row, origin] = particles.carried[row, particle]
    return origin


@entry(KERNELS, CONTEXT, PARTICLES, types.boolean, INTEGER)
def filter_steps(
    kernels: Kernels, context: Context, particles: Particles, conditional: bool, seen: int
) -> Outcome:
    """Estimate the density of the data given context.z, without bias.

    If some steps have been `seen`, the workspace must hold the particles after them, and only the rest count.

    If `conditional`, particle 0 follows the context's values and path. The rule for when to resample
    treats it like any other.
    """
    log_weights, weights, findings = particles.log_weights, particles.weights, particles.findings
    count, steps, depth = weights.size, context.table.shape[0], particles.resampled.size
    job, sections = stash((kernels, context, particles)), findings.shape[0]
    if conditional and kernels.redraw:
        call_plan_reference(kernels, context, particles)
    overflow, slot, stretch, pinned = faults.NONE, max(seen - 1, 0) % depth, 0, int(conditional) - 1
    log_total = log_prior = 0.0
    if not seen:
        log_total = log_prior = (
            draw_scores(kernels.joint, context, particles) if kernels.joint.shape[0] else 0.0
        )
        log_prior += call_swarm_kernel(kernels.start, context, _whole_swarm(particles, 0, pinned), 0)
    _spread_over_sections(kernels, context, particles)
    for step in range(max(seen - 1, 0), steps):
        if kernels.redraw and kernels.schedule[step] and step >= seen:
            call_swarm_kernel(kernels.redraw, context, _whole_swarm(particles, slot, pinned), step)
            stretch += 1
            for row in range(kernels.fixed if conditional else 0):
                particles.carried[row, 0] = particles.history[stretch, row]
        do_all(kernels.board, sections, job, step, pinned, ADVANCE if step >= seen else SUMMARISE)

        top = greatest(findings)
        if math.isnan(top):
            code, culprit = _settle_faults(log_weights)
            if culprit >= 0:
                return Outcome(
                    -math.inf, log_prior, step, code, _blame(kernels, particles, step, culprit), overflow
                )
            do_all(kernels.board, sections, job, step, pinned, SUMMARISE)
            overflow, top = code, greatest(findings)
        if top == -math.inf:
            return Outcome(-math.inf, log_prior, step, faults.NONE, 0, overflow)
        total = squares = 0.0
        for section in range(sections if is_weighed(context.table, step) else 0):
            share = share_of(findings, section, top)
            total += share * findings[section, TOTAL]
            squares += share * share * findings[section, SQUARES]
        if particles.moments.shape[0] and total > 0.0:
            particles.moments[step, 0] = total * total / squares
            pool_moments(findings, top, total, particles.moments[step, 1:])
        uneven = total * total < kernels.threshold * count * squares
        if uneven or step == steps - 1:
            log_total += top + math.log(total / count)
            align_weights(kernels, particles, top)
        if step == steps - 1:
            break

        after, slot = particles.states[slot], slot + 1 if slot + 1 < depth else 0
        particles.resampled[slot] = uneven
        if uneven:
            ancestors, offset = particles.ancestors[slot], uniform(context.stream)
            if conditional and kernels.follow:
                parent = choose_ancestor(kernels, context, particles, after, step + 1)
                systematic_from(parent, weights, total, offset, log_weights, particles.marks, ancestors)
            else:
                systematic(weights, total, offset, conditional, particles.marks, ancestors)
            do_all(kernels.board, sections, job, step + 1, pinned, GATHER)
            for row in range(kernels.shared, kernels.carried):
                copy(particles.inherited[row], particles.carried[row])
    if kernels.redraw and not conditional:
        call_swarm_kernel(kernels.redraw, context, _whole_swarm(particles, slot, pinned), steps - 1)
    return Outcome(log_total - log_prior, log_prior, steps, faults.NONE, 0, overflow)


_filter_steps = linked(filter_steps)


@entry(KERNELS, CONTEXT, PARTICLES, types.boolean)
def run_filter(kernels: Kernels, context: Context, particles: Particles, conditional: bool) -> Outcome:
    return _filter_steps(kernels, context, particles, conditional, 0)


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
            particles.carried[row, last] if row < kernels.parameter_rows else particles.values[row, particle]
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
