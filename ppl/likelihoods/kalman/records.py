"""The groups of arrays that the filters for linear Gaussian states take. The last axis is nearly always the lanes."""

from typing import NamedTuple

import numpy as np
from numba import types

from ppl.runtime.arrays import Floats, Indices, Integers
from ppl.runtime.jit import CUBE, FLOAT, INTEGER, INTEGERS, MATRIX, VECTOR, record


class System(NamedTuple):
    """The addresses of the kernels in `codegen.linear_kernels`, and the shape of what they give."""

    prepare: int
    move: int
    approximate: int
    weigh: int
    first_noises: int
    noises: int  # of each later step
    varying: int  # 1 if the later steps differ
    links: Integers  # (links, 2): the row and column of each
    reach: Floats  # (signals,)
    partners: (
        Integers  # (signals,): for a spread or a shape, the signal of the same observation's centre; or -1
    )


class Twist(NamedTuple):
    """How the proposal is made. It is the same for every value of the parameters."""

    # (steps, components + signals, features): the first point and spreads, as sums over 1 and the positions of
    # some unknowns. With no steps, the prior's serve.
    start: Floats
    limits: Floats  # (5, features - 1): each of those unknowns, its two bounds, and the two of its position
    passes: int  # the most that refine it
    defensive_weight: float  # the chance that a particle takes a step by the model's own transition
    interval: int  # steps between the chances to resample
    antithetic: int  # 1 if the particles come in twos, with opposite noises
    common_random_numbers: (
        int  # 1 if all lanes have the same, fixed noises, which makes the estimate smooth, for a search
    )


def cold_twist(passes: int, common_random_numbers: bool = False) -> Twist:
    return Twist(np.empty((0, 0, 1)), np.empty((5, 0)), passes, 0.0, 1, 0, int(common_random_numbers))


class Algebra(NamedTuple):
    fixed: Floats  # (rows, lanes)
    move: Floats  # (rows, lanes)
    # (steps or 1, components + 5 signals, lanes): a point; and for the signals their spreads, the slopes expected
    # there, their sds, their variances without their own sites, and how far the last pass wanted to move them
    moments: Floats
    sites: Floats  # (steps or 1, signals * (components + SITE_ROWS), lanes)
    # (noises of all steps, components + 2, lanes): a noise is Normal(shift - gain . s, variance)
    gains: Floats
    squares: Floats  # (2 components, components, lanes)
    vectors: Floats  # (3, components, lanes)
    features: Floats  # (features, lanes)
    # (2, lanes): in the sites at the last pass; and 1 if the point has far to go, or -1 if it has stopped
    change: Floats


class Cloud(NamedTuple):
    states: Floats  # ((steps or 2) * particles, components, lanes)
    ancestors: Indices  # (steps or 2, particles, lanes): the parents of a step's particles
    resampled: Integers  # (steps or 2,)
    due: Integers  # (steps,): 1 where there is a chance to resample
    parents: Floats  # (particles, components, lanes)
    # (4, particles, lanes). In logs: the true ones, those that decide the resampling, and what those have yet to
    # count. The last is scratch.
    weights: Floats
    randoms: Floats  # (2, rows, lanes): Normals and uniforms
    scales: Floats  # (3, noises, lanes): each noise's sd, its inverse, and a particle's standard Normal
    rows: Floats  # (8, lanes) of scratch
    column: Floats  # (3, particles) of scratch
    marks: Indices  # (2, particles + 1) of scratch
    chosen: Integers  # (lanes,): the last particle of each lane's path
    looks_ahead: int  # 1 if resampling favours the particles that the later sites favour


class Forks(NamedTuple):
    """For `engines.lanes.forks`. In a model without heavy tails, no step is open and nothing else is read."""

    find_peaks: int
    redirect: int
    weigh: int
    delayed: int  # 1 if a step's noises first show in the next row
    open: Integers  # (steps,): 1 if any lane has a plan
    observed: Integers  # (steps,)
    plans: Floats  # ((steps + 1) * signals, rows, lanes): the first step has two sets, for its own row and the next
    ahead: Floats  # (signals, rows, lanes): the next row's signals, as seen from the step in hand
    peaks: Floats  # (signals * PEAK_ROWS, lanes)
    ladders: Floats  # (2 signals + 1, rows, lanes)


SYSTEM = record(System, *[INTEGER] * 7, types.int64[:, ::1], VECTOR, INTEGERS)
TWIST = record(Twist, CUBE, MATRIX, INTEGER, FLOAT, *[INTEGER] * 3)
ALGEBRA = record(Algebra, MATRIX, MATRIX, *[CUBE] * 5, MATRIX, MATRIX)
ANCESTORS = types.int32[:, :, ::1]
CLOUD = record(
    Cloud,
    CUBE,
    ANCESTORS,
    INTEGERS,
    INTEGERS,
    *[CUBE] * 4,
    MATRIX,
    MATRIX,
    types.int32[:, ::1],
    INTEGERS,
    INTEGER,
)
FORKS = record(Forks, *[INTEGER] * 4, INTEGERS, INTEGERS, CUBE, CUBE, MATRIX, CUBE)
FORK_ARGUMENTS = CUBE, MATRIX, MATRIX, CUBE
