"""Particle learning (Storvik 2002; Carvalho and others 2010) within conditional SMC: the reference's parameters.

Redraws divide the steps into stretches 0, ..., K, and a particle has its own θ_k in each. The chain holds only the
reference's last value θ_K, so the others are drawn backwards:

    θ_k-1 ~ R(· | θ_k, s_k),

where s_k is the reference's sufficient statistics at the end of stretch k - 1, and R is the redraw's Gibbs scan in
reverse order. R is the time reversal of the redraw, so the particles' weights need no correction.
"""

from ppl.likelihoods.bootstrap.records import KERNELS, PARTICLES, Kernels, Particles
from ppl.runtime.interface import CONTEXT, Context, Swarm, call_swarm_kernel
from ppl.runtime.jit import entry, linked


@entry(KERNELS, CONTEXT, PARTICLES)
def plan_reference(kernels: Kernels, context: Context, particles: Particles) -> None:
    """Draw the reference's parameters for each stretch into `particles.history`. The first go in the context too."""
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
    for row in range(kernels.parameter_rows):
        context.values[row] = carried[row, 0]


call_plan_reference = linked(plan_reference)
