"""The groups of arrays that the bootstrap filter takes, and their numba types."""

from typing import NamedTuple

from numba import types

from ppl.runtime.arrays import Floats, Indices, Integers, Stream
from ppl.runtime.jit import CUBE, FLOAT, INTEGER, INTEGERS, MATRIX, VECTOR, record


class Kernels(NamedTuple):
    """The addresses of a model's kernels, 0 for those not in use, and the filter's settings for them."""

    start: int
    advance: int
    normals: int  # the first rows of `randoms` are Normal, and the rest uniform
    shared: int  # how many first rows of `carried` are the same for all particles
    carried: int  # the end of the rows after them, which differ
    threshold: float  # resample when the ESS falls below this share of the particles
    joint: Floats  # the matrices of a correlated pseudo-observation, if there is one
    # Particle learning.
    redraw: int
    complete: int
    schedule: Integers  # (steps,): 1 where the parameters are redrawn before the step
    parameter_rows: int  # this many first rows of `carried` are the parameters
    fixed: int  # this many first rows are the parameters or functions of them
    # Ancestor sampling.
    follow: int
    horizon: int  # for how many steps the reference's densities depend on its ancestor
    ancestor_chance: float  # the probability of ancestor sampling, at a step that is resampled
    # Threads.
    section: int  # the number of particles in each section
    board: Integers  # the counters by which threads claim sections; empty with one thread


class Particles(NamedTuple):
    """A filter's arrays. Their depth is the number of steps if paths are wanted, and otherwise 2."""

    states: Floats  # (depth, states, particles)
    ancestors: Indices  # (depth, particles): parents, at the steps that were resampled
    resampled: Integers  # (depth,)
    parents: Floats  # (states, particles): the resampled states
    carried: Floats  # (rows, particles)
    values: Floats  # (values, particles), in the order of step 0
    randoms: Floats
    log_weights: Floats
    weights: Floats
    marks: Indices
    moments: Floats  # (steps or 0, 1 + 2 states): the ESS, then each state's mean and sd
    scratch: Floats
    ahead: Floats  # (2, states, particles): states along the reference's path
    history: Floats  # (stretches, rows): the reference's rows of `carried` between redraws
    inherited: Floats  # (rows, particles): the resampled rows of `carried`
    findings: Floats  # (sections, 3 + 2 states): each section's sums of weights, and moments
    streams: Stream  # (sections - 1, ...): for each section but the first, which uses the chain's
    scratches: Floats  # the same for the kernels' scratch


_INDICES = types.int32[::1]
KERNELS = record(
    Kernels, *[INTEGER] * 5, FLOAT, CUBE, INTEGER, INTEGER, INTEGERS, *[INTEGER] * 4, FLOAT, INTEGER, INTEGERS
)
PARTICLES = record(
    Particles,
    CUBE,
    types.int32[:, ::1],
    INTEGERS,
    *[MATRIX] * 4,
    VECTOR,
    VECTOR,
    _INDICES,
    MATRIX,
    MATRIX,
    CUBE,
    *[MATRIX] * 3,
    types.uint64[:, :, ::1],
    MATRIX,
)
