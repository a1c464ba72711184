"""What tuning measures: pseudo-observations of many draws at once, and a filter's path degeneracy.

Degeneracy is measured by the coalescence probability Σ_j W_j², where W_j is the total normalised weight of the final
particles that descend from particle j of step 0.
"""

from ppl.likelihoods.bootstrap.correlated import add_noise
from ppl.likelihoods.bootstrap.records import PARTICLES, Particles
from ppl.runtime.arrays import Floats
from ppl.runtime.interface import CONTEXT, Context, call_path_kernel
from ppl.runtime.jit import CUBE, INTEGER, MATRIX, entry
from ppl.runtime.resampling import copy


@entry(INTEGER, CUBE, CONTEXT, MATRIX, MATRIX, MATRIX)
def observe_draws(
    kernel: int, joint: Floats, context: Context, values: Floats, signals: Floats, z: Floats
) -> None:
    """For each row of `values`, fill in each unknown's signal and draw its z. With no z, its value stands in."""
    for draw in range(values.shape[0]):
        copy(values[draw], context.values)
        for unknown in range(z.shape[1]):
            context.z[unknown] = values[draw, unknown]
            signals[draw, unknown] = call_path_kernel(kernel, context, unknown)
        add_noise(joint, context)
        copy(context.z, z[draw])


@entry(PARTICLES)
def coalescence_probability(particles: Particles) -> float:
    """The probability that two particles, drawn by weight from a finished filter, have the same ancestor at step 0."""
    count = particles.weights.size
    shares, parents = particles.scratch[0, :count], particles.scratch[1, :count]
    copy(particles.weights, shares)
    for step in range(particles.resampled.size - 1, 0, -1):
        if particles.resampled[step]:
            for i in range(count):
                parents[i] = 0.0
            for i in range(count):
                parents[particles.ancestors[step, i]] += shares[i]
            shares, parents = parents, shares
    total = squares = 0.0
    for i in range(count):
        total += shares[i]
        squares += shares[i] ** 2
    return squares / total**2
