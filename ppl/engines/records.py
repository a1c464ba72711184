"""The groups of arrays that compiled engines take, and their numba types."""

from typing import NamedTuple

from numba import types

from ppl.runtime.arrays import Floats, Indices, Integers, Stream
from ppl.runtime.jit import CUBE, FLOAT, INTEGER, INTEGERS, MATRIX, VECTOR, record

# The entries of a PMMH chain's estimate.
LOG_TARGET, LOG_LIKELIHOOD, LOG_PRIOR, OVERFLOW, SWAPPED = range(5)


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
    works: Floats  # and its working space


class Outcome(NamedTuple):
    """How a run ended."""

    log_likelihood: float
    log_prior: float  # of what every particle was given
    step: int  # the last one reached
    fault: int  # the model's mistake that stopped it, or NONE
    particle: int  # which particle made it, by its place at step 0; -1 for the chain's own values
    overflow: int  # the last overflow that cost a particle its weight, or NONE


class Coordinates(NamedTuple):
    """The numbers that a Metropolis step moves, and their ranges."""

    unknowns: Integers
    lower: Floats
    upper: Floats
    whole: Integers


class Proposal(NamedTuple):
    """A random walk or, with probability `independence`, a draw from a mixture of Student t's."""

    step_factor: Floats  # (coordinates, coordinates), lower triangular
    independence: float
    shares: Floats  # (components,)
    centres: Floats  # (components, coordinates)
    factors: Floats  # (components, coordinates, coordinates), lower triangular
    power: float = 1.0  # of the target. Only tuning uses another than 1.
    freedom: int = 5  # the t's degrees of it


class Trace(NamedTuple):
    """One chain's kept draws, along the first axis."""

    values: Floats
    z: Floats
    positions: Floats  # PMMH only
    paths: Floats  # (draws, kept steps, states)
    log_likelihood: Floats
    accepted: Integers
    independent: Integers  # 1 if the proposal was not a random walk
    overflow: Integers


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
COORDINATES = record(Coordinates, INTEGERS, VECTOR, VECTOR, INTEGERS)
PROPOSAL = record(Proposal, MATRIX, FLOAT, VECTOR, MATRIX, CUBE, FLOAT, INTEGER)
TRACE = record(Trace, MATRIX, MATRIX, MATRIX, CUBE, VECTOR, INTEGERS, INTEGERS, INTEGERS)
