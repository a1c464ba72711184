"""Particle learning's part in a conditional filter: the reference's parameters for each stretch of steps."""

from ppl.likelihoods.bootstrap.records import KERNELS, PARTICLES, Kernels, Particles
from ppl.runtime.interface import CONTEXT, Context, Swarm, call_swarm_kernel
from ppl.runtime.jit import entry, linked


@entry(KERNELS, CONTEXT, PARTICLES)
def plan_reference(kernels: Kernels, context: Context, particles: Particles) -> None:
    """Fill `particles.history`, and put the first stretch's parameters in the context.

    The last stretch has the chain's own parameters. Each earlier one is drawn from the next by the reversed
    scan, given the tallies at its end: the backward kernel under which the extended target leaves the
    weights unchanged.
    """
    carried, history = particles.carried, particles.history
    alone = particles.log_weights[:1]
    swarm = Swarm(
        particles.ahead[0],
        particles.ahead[1],
        carried,
        particles.values,
        particles.randoms,
        particles.scratch,
        alone,
        0,
    )
    call_swarm_kernel(kernels.start, context, swarm, 0)
    stretch = 0
    for step in range(context.table.shape[0]):
        if kernels.schedule[step]:
            stretch += 1
            for row in range(carried.shape[0]):
                history[stretch, row] = carried[row, 0]
        call_swarm_kernel(kernels.advance, context, swarm, step)
        swarm = Swarm(
            swarm.after,
            swarm.before,
            carried,
            particles.values,
            particles.randoms,
            particles.scratch,
            alone,
            0,
        )
    for later in range(stretch, 0, -1):
        for row in range(carried.shape[0]):
            carried[row, 0] = history[later, row]
        call_swarm_kernel(kernels.redraw, context, swarm, -1)
        for row in range(kernels.fixed):
            history[later - 1, row] = carried[row, 0]
    for row in range(kernels.riding):
        context.values[row] = carried[row, 0]


call_plan_reference = linked(plan_reference)
