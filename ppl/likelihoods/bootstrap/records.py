"""The groups of arrays that the bootstrap filter takes, and their numba types."""

from typing import NamedTuple

from numba import types

from ppl.runtime.arrays import Floats, Indices, Integers, Stream
from ppl.runtime.jit import CUBE, FLOAT, INTEGER, INTEGERS, MATRIX, VECTOR, record


class Kernels(NamedTuple):
    """A model as the filter sees it: the addresses of its kernels, 0 for those not in use, and their needs."""

    start: int
    advance: int
    normals: int  # the first rows of `randoms` are Normal, and the rest uniform
    carried: int  # how many rows of `carried` differ between particles
    threshold: float  # resample when the ESS falls below this share of the particles
    joint: Floats  # the matrices of a correlated pseudo-observation, if there is one
    # Particle learning.
    redraw: int
    complete: int
    schedule: Integers  # (steps,): 1 where the parameters are redrawn before the step
    riding: int  # the first rows of `carried` are the parameters,
    fixed: int  # and up to this row, all are functions of them
    # Ancestor sampling.
    follow: int
    horizon: int  # how many steps ahead a parent is felt
    ancestor_chance: float  # of drawing one, at a step that is resampled
    # Threads.
    section: int  # the particles in each
    board: Integers  # where helpers find their work; empty if there are none


class Particles(NamedTuple):
    """A filter's workspace. Its depth is the number of steps if paths are wanted, and otherwise 2."""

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
    history: Floats  # (stretches, rows): what the reference carries between redraws
    inherited: Floats  # (rows, particles): the resampled rows of `carried`
    findings: Floats  # (sections, 3 + 2 states)
    streams: Stream  # (sections - 1, ...): the first section has the chain's own,
    scratches: Floats  # and its working space


_INDICES = types.int32[::1]
KERNELS = record(
    Kernels, *[INTEGER] * 4, FLOAT, CUBE, INTEGER, INTEGER, INTEGERS, *[INTEGER] * 4, FLOAT, INTEGER, INTEGERS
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
