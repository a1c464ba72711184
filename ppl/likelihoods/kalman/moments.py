"""The filtered moments of a linear Gaussian system, by the Kalman filter's forward recursion."""

import math

from ppl.likelihoods.kalman.records import ALGEBRA, SYSTEM, Algebra, System
from ppl.likelihoods.kalman.smoother import carry_forward
from ppl.runtime.arrays import Floats
from ppl.runtime.codes import CENTRE, PRECISION, SITE_ROWS, SLOPE
from ppl.runtime.interface import call_lane_kernel
from ppl.runtime.jit import CUBE, MATRIX, entry
from ppl.runtime.lanes import everywhere, flat, lanes


@entry(SYSTEM, MATRIX, ALGEBRA, CUBE)
def filtered_moments(system: System, table: Floats, algebra: Algebra, out: Floats) -> float:
    """The first lane's (steps, components, 2) means and sds, after a run of `twist`.

    Returns the greatest size of an observed signal, in sds of its noise.
    """
    size, fixed = algebra.vectors.shape[1], flat(algebra.fixed)
    covariance, mean, pull = (
        lanes(algebra.squares[:size]),
        lanes(algebra.vectors[0]),
        lanes(algebra.vectors[1]),
    )
    move, point, sites = lanes(algebra.move), lanes(algebra.moments[0]), lanes(algebra.sites[0])
    sharpest = 0.0
    for step in range(table.shape[0]):
        carry_forward(system, table, algebra, step)
        for i in range(size):
            point[i] = mean[i]
            for noise in range(system.noises if step else system.first_noises):
                for j in range(size):
                    covariance[i, j] += move[(noise + 1) * size + i] * move[(noise + 1) * size + j]
        call_lane_kernel(
            system.approximate, step, table[step], fixed, flat(algebra.moments[0]), flat(algebra.sites[0])
        )
        for signal in range(system.reach.size):
            at, variance, offset = signal * (size + SITE_ROWS), everywhere(0.0), everywhere(0.0)
            for i in range(size):
                total = everywhere(0.0)
                for j in range(size):
                    total += covariance[i, j] * sites[at + j]
                pull[i] = total
                variance += total * sites[at + i]
                offset += (mean[i] - point[i]) * sites[at + i]
            precision = sites[at + size + PRECISION]
            centre, slope, own = (
                algebra.sites[0, at + size + CENTRE, 0],
                algebra.sites[0, at + size + SLOPE, 0],
                algebra.sites[0, at + size + PRECISION, 0],
            )
            if own > 0.0:
                sharpest = max(sharpest, abs(centre + slope / own) * math.sqrt(own))
            for i in range(size):
                gain = pull[i] / (1.0 + precision * variance)
                mean[i] += gain * (sites[at + size + SLOPE] - precision * offset)
                for j in range(size):
                    covariance[i, j] -= gain * precision * pull[j]
        for i in range(size):
            out[step, i, 0], out[step, i, 1] = (
                algebra.vectors[0, i, 0],
                math.sqrt(max(algebra.squares[i, i, 0], 0.0)),
            )
    return sharpest
