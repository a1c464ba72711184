"""The Kalman filter's prediction step, which the smoother of the Laplace approximation takes too."""

from ppl.likelihoods.kalman.records import Algebra, System
from ppl.runtime.arrays import Floats
from ppl.runtime.interface import call_lane_kernel
from ppl.runtime.jit import inline
from ppl.runtime.lanes import flat, lanes


@inline
def predict(system: System, table: Floats, algebra: Algebra, step: int, first_step: int) -> None:
    """Replace the mean m by offset + A m, and the covariance P by A P A'. The caller adds the noises."""
    size, move, fixed = algebra.vectors.shape[1], lanes(algebra.move), flat(algebra.fixed)
    covariance, product = lanes(algebra.matrices[:size]), lanes(algebra.matrices[size:])
    mean, before = lanes(algebra.vectors[0]), lanes(algebra.vectors[1])
    first_link = algebra.move.shape[0] - system.links.shape[0]
    if system.varying or step < 2 or step == first_step:
        call_lane_kernel(system.move, step, table[step], fixed, fixed, flat(algebra.move))
    for i in range(size):
        before[i], mean[i] = mean[i], move[i]
        for j in range(size):
            product[i, j] = 0.0
    for link in range(system.links.shape[0] if step else 0):
        row, column, value = system.links[link, 0], system.links[link, 1], move[first_link + link]
        mean[row] += value * before[column]
        for j in range(size):
            product[row, j] += value * covariance[column, j]
    for i in range(size):
        for j in range(size):
            covariance[i, j] = 0.0
    for link in range(system.links.shape[0] if step else 0):
        row, column, value = system.links[link, 0], system.links[link, 1], move[first_link + link]
        for i in range(size):
            covariance[i, row] += value * product[i, column]
