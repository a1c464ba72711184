"""Ancestor sampling (Lindsten, Jordan and Schön 2014), for particles that share their parameters.

In conditional SMC, the reference path x* gets a new ancestor at step t. Particle i is drawn with probability

    P(i) ∝ w_i p(x*_t:T, y_t:T | the path of particle i up to t - 1).

Only the first `horizon` steps of that density differ between particles, so only those are computed.
"""

import math

from ppl.likelihoods.bootstrap.records import Kernels, Particles
from ppl.runtime.arrays import Floats
from ppl.runtime.interface import Context, Swarm, call_swarm_kernel
from ppl.runtime.jit import inline
from ppl.runtime.resampling import copy, exponentiate, largest, pick
from ppl.runtime.streams import uniform


@inline
def choose_ancestor(
    kernels: Kernels, context: Context, particles: Particles, states: Floats, step: int
) -> int:
    """Draw the reference's ancestor for `step`. The reference is particle 0, so 0 leaves it unchanged."""
    if kernels.ancestor_chance < 1.0 and uniform(context.stream) >= kernels.ancestor_chance:
        return 0
    count = particles.log_weights.size
    log_weights, weights = particles.scratch[0, :count], particles.scratch[1, :count]
    copy(particles.log_weights, log_weights)
    # The steps ahead write to the windows of lags, so they take a copy.
    for row in range(kernels.shared, kernels.carried):
        copy(particles.carried[row, :count], particles.inherited[row])
    for ahead in range(min(kernels.horizon, context.table.shape[0] - step)):
        after = particles.ahead[ahead & 1]
        swarm = Swarm(
            states,
            after,
            particles.inherited,
            particles.values,
            particles.randoms,
            particles.scratch,
            log_weights,
            0,
        )
        call_swarm_kernel(kernels.follow, context, swarm, step + ahead)
        states = after
    top = largest(log_weights)
    # Whether some density is undefined does not depend on the current ancestor, so keeping that one is valid.
    if not top > -math.inf:
        return 0
    exponentiate(log_weights, top, weights)
    return pick(weights, uniform(context.stream))
