"""The Kalman filter's forward recursion (Kalman 1960), one scalar observation at a time (Koopman and Durbin 2000).

An observation of d . s, with the innovation v and the noise variance R, updates the mean m and the covariance P by

    F = d . P d + R,    K = P d / F,    m <- m + K v,    P <- (I - K d') P (I - K d')' + K R K'.

The last is Joseph's form, in which rounding errors die away even after a diffuse start or in an explosive system. The
predictive log density is the greatest value of the observation's own, less (log(F / R) + v^2 / F) / 2. The code has
sites in place of observations, so 1 / R is a site's precision and v / R is its slope at the mean.
"""

import math

from ppl.likelihoods.kalman.prediction import predict
from ppl.likelihoods.kalman.records import ALGEBRA, SYSTEM, Algebra, System
from ppl.runtime import faults
from ppl.runtime.arrays import Floats
from ppl.runtime.codes import CENTRE, LANES, PRECISION, SITE_ROWS, SLOPE
from ppl.runtime.interface import call_lane_kernel
from ppl.runtime.jit import CUBE, INTEGER, MATRIX, VECTOR, entry, inline, select
from ppl.runtime.lanes import broadcast, flat, if_less, lanes
from ppl.runtime.vector_math import log

SCRATCH, FAULT = range(2)


@inline
def _fit_sites_at_mean(system: System, table: Floats, algebra: Algebra, step: int) -> None:
    for i in range(algebra.vectors.shape[1]):
        lanes(algebra.moments[0])[i] = lanes(algebra.vectors[0])[i]
    point, sites = flat(algebra.moments[0]), flat(algebra.sites[0])
    call_lane_kernel(system.approximate, step, table[step], flat(algebra.fixed), point, sites)


@entry(SYSTEM, MATRIX, ALGEBRA, INTEGER, CUBE, VECTOR)
def kalman_filter(
    system: System, table: Floats, algebra: Algebra, first_step: int, filtered: Floats, out: Floats
) -> float:
    """Filter from `first_step` on, and write each lane's log-likelihood of those steps, or its fault.

    The algebra holds the mean and the covariance, before and after. Unless it is empty, `filtered` gets the first
    lane's (steps, size, 2) means and sds. Returns that lane's greatest observed signal, in sds of its noise.
    """
    size, fixed = algebra.vectors.shape[1], flat(algebra.fixed)
    covariance, mean = lanes(algebra.matrices[:size]), lanes(algebra.vectors[0])
    right, left = lanes(algebra.vectors[1]), lanes(algebra.vectors[2])  # P d and d' P
    move, point, sites = lanes(algebra.move), lanes(algebra.moments[0]), lanes(algebra.sites[0])
    # Nothing iterates here, so the algebra's `change` is free to use as scratch.
    rows, scratch, fault = lanes(algebra.change), algebra.change[SCRATCH], algebra.change[FAULT]
    rows[FAULT], log_likelihood, sharpest = 0.0, broadcast(0.0), 0.0
    call_lane_kernel(system.prepare, 0, table[0], fixed, fixed, fixed)
    for step in range(first_step, table.shape[0]):
        predict(system, table, algebra, step, first_step)
        for i in range(size):
            for noise in range(system.noises if step else system.first_noises):
                for j in range(size):
                    covariance[i, j] += move[(noise + 1) * size + i] * move[(noise + 1) * size + j]
        _fit_sites_at_mean(system, table, algebra, step)
        for signal in range(system.reach.size):
            at, variance, offset = signal * (size + SITE_ROWS), broadcast(0.0), broadcast(0.0)
            for i in range(size):
                right[i] = left[i] = 0.0
                for j in range(size):
                    right[i] += covariance[i, j] * sites[at + j]
                    left[i] += covariance[j, i] * sites[at + j]
                variance += right[i] * sites[at + i]
                offset += (mean[i] - point[i]) * sites[at + i]
            site = algebra.sites[0, at + size :]
            if site[PRECISION, 0] > 0.0:
                observed = site[CENTRE, 0] + site[SLOPE, 0] / site[PRECISION, 0]
                sharpest = max(sharpest, abs(observed) * math.sqrt(site[PRECISION, 0]))
            precision = lanes(site)[PRECISION]
            slope, ratio = lanes(site)[SLOPE] - precision * offset, 1.0 + precision * variance
            for i in range(size):
                gain, remainder = right[i] / ratio, broadcast(0.0)
                mean[i] += gain * slope
                for j in range(size):
                    covariance[i, j] -= gain * precision * left[j]
                    remainder += covariance[i, j] * sites[at + j]
                correction = (remainder - gain) * (precision / ratio)
                for j in range(size):
                    covariance[i, j] -= correction * right[j]
            rows[SCRATCH] = ratio
            for lane in range(LANES):
                scratch[lane] = log(scratch[lane])
            squared = if_less(0.0, precision, (slope / precision) * (slope / ratio), 0.0)
            log_likelihood -= 0.5 * (rows[SCRATCH] + squared)

        # A quadratic's maximum follows from its value and slopes at any point. The new mean loses the fewest digits.
        _fit_sites_at_mean(system, table, algebra, step)
        call_lane_kernel(system.weigh, step, table[step], fixed, flat(algebra.moments[0]), scratch)
        log_likelihood += rows[SCRATCH]
        for signal in range(system.reach.size):
            at = signal * (size + SITE_ROWS) + size
            slope, precision = sites[at + SLOPE], sites[at + PRECISION]
            log_likelihood += if_less(0.0, precision, 0.5 * slope * (slope / precision), 0.0)
        for lane in range(LANES):
            fault[lane] = faults.graver(fault[lane], scratch[lane])
        for i in range(size if filtered.shape[0] else 0):
            filtered[step, i, 0] = algebra.vectors[0, i, 0]
            filtered[step, i, 1] = math.sqrt(max(algebra.matrices[i, i, 0], 0.0))
    rows[SCRATCH] = log_likelihood
    for lane in range(LANES):
        out[lane] = select(math.isnan(fault[lane]), fault[lane], scratch[lane])
    return sharpest
