"""The groups of arrays that the twisted filter takes. The last axis is usually the SIMD lanes.

The state s has `size` elements, and follows s[t] = offset + A s[t-1] + B w[t] for standard Normal noises w. An
observation sees it through a few scalar signals. A site is a Gaussian factor in one signal, which stands for the
observation's density, and is exact if that is Gaussian.
"""

from typing import NamedTuple

import numpy as np
from numba import types

from ppl.likelihoods.kalman.records import COEFFICIENTS, TABLE, Coefficients
from ppl.runtime.arrays import Floats, Indices, Integers
from ppl.runtime.jit import CUBE, FLOAT, INTEGER, INTEGERS, MATRIX, VECTOR, record


class System(NamedTuple):
    """The addresses of the kernels in `codegen.linear_kernels`, and the shape of what they give."""

    coefficients: Coefficients
    approximate: int
    weigh: int
    first_noises: int  # how many the first step has
    noises: int  # how many each later step has
    varying: int  # 1 if the later steps differ from one another
    moves: (
        Integers  # (2, rows): where `Algebra.move` is found in `fixed`, at the first step and at later ones
    )
    links: Integers  # (links, 2): the row and column of each entry of A that is not zero
    reach: Floats  # (signals,): the radius of each one's trust region
    # (signals,): for a spread or a shape, the signal of the same observation's centre; or -1
    partners: Integers


class Twist(NamedTuple):
    """The settings of a twisted filter's proposal. They are the same for every value of the parameters."""

    # (steps, size + signals, features): where the Laplace approximation starts. Its first point and spreads are
    # regressions on 1 and on some unconstrained unknowns. With no steps here, it starts from the prior.
    start: Floats
    limits: Floats  # (5, features - 1): each of those unknowns, its two bounds, and the two of its feature
    passes: int  # the most iterations of the Laplace approximation
    defensive_weight: float  # the probability that a particle takes a step by the model's own transition
    interval: int  # the steps between chances to resample
    antithetic: int  # 1 if the particles come in pairs with opposite noises
    # 1 if all lanes and runs share their noises, so that the estimate is smooth enough for a mode search
    common_random_numbers: int


def cold_twist(passes: int, common_random_numbers: bool = False) -> Twist:
    """The settings that start from the prior, with no defensive mixture and no antithetic pairs."""
    return Twist(np.empty((0, 0, 1)), np.empty((5, 0)), passes, 0.0, 1, 0, int(common_random_numbers))


class Algebra(NamedTuple):
    """The arrays of the Gaussian recursions."""

    fixed: Floats  # (rows, lanes): the values and the coefficients
    move: Floats  # (rows, lanes): one step's offset, the columns of B, and the entries of A
    # (steps or 1, size + 5 signals, lanes): the point at which the sites are fitted. Then, for the signals: the
    # spreads of that fit, the slopes expected there, their sds, their cavity variances, and their last Newton steps.
    moments: Floats
    sites: Floats  # (steps or 1, signals * (size + SITE_ROWS), lanes)
    # (noises of all steps, size + 2, lanes): given the sites, a noise is Normal(shift - gain . s, variance)
    gains: Floats
    matrices: Floats  # (2 size, size, lanes): a covariance or an information matrix, and scratch
    vectors: Floats  # (3, size, lanes): a mean or an information vector, and scratch
    features: Floats  # (features, lanes): the regressors of `Twist.start`
    # (2, lanes): the change in the sites at the last pass; and 1 if the trust region cut the point's move short,
    # or -1 if the lane has converged
    change: Floats


class Cloud(NamedTuple):
    """The particles of each lane."""

    states: Floats  # ((steps or 2) * particles, size, lanes)
    ancestors: Indices  # (steps or 2, particles, lanes): the parents of a step's particles
    resampled: Integers  # (steps or 2,)
    due: Integers  # (steps,): 1 where there is a chance to resample
    parents: Floats  # (particles, size, lanes)
    # (4, particles, lanes), in logs: the importance weights, the auxiliary weights that decide the resampling, and
    # what those have deferred to a later row. The last is scratch.
    weights: Floats
    randoms: Floats  # (2, rows, lanes): Normals and uniforms
    scales: Floats  # (3, noises, lanes): each noise's sd, its inverse, and a particle's standard Normal
    rows: Floats  # (8, lanes) of scratch
    column: Floats  # (3, particles) of scratch
    marks: Indices  # (2, particles + 1) of scratch
    chosen: Integers  # (lanes,): the last particle of each lane's path
    looks_ahead: int = 0  # 1 if resampling favours the particles that the later sites favour


class ScaleMixture(NamedTuple):
    """The proposal of `twisted.scale_mixture`. The defaults stand for none."""

    find_peaks: int = 0
    draw: int = 0
    log_ratio: int = 0
    delayed: int = 0  # 1 if a step's noises first show in the next row
    active: Integers = np.empty(0, np.int64)  # (steps,): 1 where any lane uses it
    observed: Integers = np.empty(0, np.int64)  # (steps,): 1 where the row has any observation
    # ((steps + 1) * signals, rows, lanes): the first step has two sets, for its own row and for the next
    tilted: Floats = np.empty((0, 0, 0))
    # (signals, rows, lanes): the next observed row's signals, as seen from the step in hand
    pending: Floats = np.empty((0, 0, 0))
    peaks: Floats = np.empty((0, 0))  # (signals * PEAK_ROWS, lanes)
    components: Floats = np.empty((0, 0, 0))  # (2 signals + 1, rows, lanes)


SYSTEM = record(System, COEFFICIENTS, *[INTEGER] * 5, TABLE, TABLE, VECTOR, INTEGERS)
TWIST = record(Twist, CUBE, MATRIX, INTEGER, FLOAT, *[INTEGER] * 3)
ALGEBRA = record(Algebra, MATRIX, MATRIX, *[CUBE] * 5, MATRIX, MATRIX)
CLOUD = record(
    Cloud,
    CUBE,
    types.int32[:, :, ::1],
    INTEGERS,
    INTEGERS,
    *[CUBE] * 4,
    MATRIX,
    MATRIX,
    types.int32[:, ::1],
    INTEGERS,
    INTEGER,
)
SCALE_MIXTURE = record(ScaleMixture, *[INTEGER] * 4, INTEGERS, INTEGERS, CUBE, CUBE, MATRIX, CUBE)
MIXTURE_ARGUMENTS = CUBE, MATRIX, MATRIX, CUBE
