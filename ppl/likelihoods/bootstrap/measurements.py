"""What tuning measures: pseudo-observations of many draws at once, and how far a filter has degenerated."""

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
    """For each row of `values`, each unknown's signal and its z: a draw if it has one, or else its value."""
    for draw in range(values.shape[0]):
        copy(values[draw], context.values)
        for unknown in range(z.shape[1]):
            context.z[unknown] = values[draw, unknown]
            signals[draw, unknown] = call_path_kernel(kernel, context, unknown)
        add_noise(joint, context)
        copy(context.z, z[draw])


@entry(PARTICLES)
def coalescence_probability(particles: Particles) -> float:
    """The chance that two particles drawn from a finished filter descend from the same first particle."""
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
