"""A correlated pseudo-observation z of the normal scores u = Φ⁻¹(F(θ)) of several unknowns.

Taken parents first, the scores are independent standard Normals, so z | u ~ Normal(u, S) is conjugate for any
covariance S:

    z ~ Normal(0, I + S),  and  u | z ~ Normal(G z, G S),  with the gain G = (I + S)⁻¹.

This extends the independent pseudo-observations of Fearnhead and Meligkotsidou (2016). The matrices are (unknowns,
unknowns), and zero outside the unknowns that are JOINT.
"""

import math

import numpy as np

from ppl.likelihoods.bootstrap.records import Particles
from ppl.runtime import codes
from ppl.runtime.arrays import Floats
from ppl.runtime.interface import Context
from ppl.runtime.jit import inline, internal
from ppl.runtime.streams import fill_normal, normal
from ppl.runtime.vector_math import HALF_LOG_TWO_PI

# The matrices are G, the Cholesky factors of G S and of S, and the inverse of the Cholesky factor of I + S.
GAIN, CONDITIONAL, NOISE, WHITENING = range(4)


def joint_matrices(covariance: Floats | None, joint: list[int], unknowns: int) -> Floats:
    if covariance is None:
        return np.zeros((0, unknowns, unknowns))
    marginal = np.eye(len(joint)) + covariance
    gain, cholesky = np.linalg.inv(marginal), np.linalg.cholesky
    matrices = np.zeros((4, unknowns, unknowns))
    parts = (gain, cholesky(gain @ covariance), cholesky(covariance), np.linalg.inv(cholesky(marginal)))
    for matrix, part in zip(matrices, parts, strict=True):
        matrix[np.ix_(joint, joint)] = part
    return matrices


@inline
def _times_z(row: Floats, context: Context) -> float:
    total = 0.0
    for unknown in range(row.size):
        total += row[unknown] * context.z[unknown] if context.roles[unknown] == codes.JOINT else 0.0
    return total


@inline
def draw_scores(matrices: Floats, context: Context, particles: Particles) -> float:
    """Draw each particle's scores given z, into `particles.values`. Returns log p(z)."""
    count, log_marginal = particles.weights.size, 0.0
    noise = particles.scratch[0, : count + count % 2]
    for row in range(context.z.size):
        if context.roles[row] == codes.JOINT:
            whitened = _times_z(matrices[WHITENING, row], context)
            log_marginal += math.log(matrices[WHITENING, row, row]) - 0.5 * whitened**2 - HALF_LOG_TWO_PI
            mean = _times_z(matrices[GAIN, row], context)
            for i in range(count):
                particles.values[row, i] = mean
    for column in range(context.z.size):
        if context.roles[column] == codes.JOINT:
            fill_normal(context.stream, noise)
            for row in range(column, context.z.size):
                for i in range(count if context.roles[row] == codes.JOINT else 0):
                    particles.values[row, i] += matrices[CONDITIONAL, row, column] * noise[i]
    return log_marginal


@internal
def add_noise(matrices: Floats, context: Context) -> None:
    """Turn the scores that `observe` left in z into a draw of z."""
    for column in range(context.z.size if matrices.shape[0] else 0):
        noise = normal(context.stream)
        for row in range(column, context.z.size):
            context.z[row] += matrices[NOISE, row, column] * noise
