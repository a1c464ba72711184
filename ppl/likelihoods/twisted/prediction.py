"""A step's transition, and the moments that it predicts."""

from ppl.likelihoods.kalman.coefficients import vary
from ppl.likelihoods.twisted.records import Algebra, System
from ppl.runtime.arrays import Floats
from ppl.runtime.jit import inline
from ppl.runtime.lanes import lanes


@inline
def load_move(system: System, table: Floats, algebra: Algebra, step: int) -> None:
    vary(system.coefficients, table, algebra.fixed, step)
    for row in range(system.moves.shape[1]):
        lanes(algebra.move)[row] = lanes(algebra.fixed)[system.moves[min(step, 1), row]]


@inline
def predict(system: System, table: Floats, algebra: Algebra, step: int) -> None:
    """Replace the mean m by offset + A m, and the covariance P by A P A'. The caller adds the noises."""
    size, move = algebra.vectors.shape[1], lanes(algebra.move)
    covariance, product = lanes(algebra.matrices[:size]), lanes(algebra.matrices[size:])
    mean, before = lanes(algebra.vectors[0]), lanes(algebra.vectors[1])
    first_link = algebra.move.shape[0] - system.links.shape[0]
    if system.varying or step < 2:
        load_move(system, table, algebra, step)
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
