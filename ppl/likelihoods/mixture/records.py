"""The groups of arrays that the compiled engines for mixtures take, and their numba types."""

from typing import NamedTuple

from numba import types

from ppl.mcmc.records import COORDINATES, Coordinates
from ppl.runtime.arrays import Floats, Indices, Integers
from ppl.runtime.interface import MIXTURE_CONTEXT, MixtureContext
from ppl.runtime.jit import FLOAT, INTEGER, INTEGERS, MATRIX, VECTOR, record

# The places in `Pool.ledger`: the work done; the terms of the log-likelihood that no partition changes; the
# prior's part of a cluster's log Gamma functions; 1 once the pool or the particles' lists have run out; 1 if a
# concentration is too far from 1 to be multiplied with others; and the log prior as far as it was found.
WORK, REMAINDER, BASELINE, EXHAUSTED, EXTREME, LOG_PRIOR = LEDGER = range(6)
# The kernel `log_gain` takes clusters in whole vectors of this many.
CLUSTERS_A_VECTOR = 8
# What an iteration does with the filter.
NO_FILTER, PARTICLE_GIBBS, CONDITIONAL_PMMH, STANDARD_PMMH = range(4)


class Mixture(NamedTuple):
    """A model with its rows, as one chain sees them."""

    context: MixtureContext
    set_priors: int  # the addresses of its kernels, 0 for those that it does not need
    summarise: int
    log_gain: int
    merge: int
    statistics: Floats  # (rows, statistics): they change with the parameters that reach the rows
    # Each row's counts, in three runs: single draws of a category, the same of a total, and large counts.
    bounds: Integers  # (3 rows + 1,)
    slots: Indices
    amounts: Floats  # for a single draw, how many like it came before in its row
    signs: Floats  # (counts,): 1 for a category, and -1 for a total


class Pool(NamedTuple):
    """Room for clusters. Slot 0 is always empty, and stands for a new cluster."""

    summaries: Floats  # (slots, statistics + counts)
    sizes: Floats  # (slots,)
    slots: Indices  # a permutation: 0, then those in use, then the free ones
    used: Integers  # (1,): how many clusters there are
    scores: Floats  # (slots,), scratch
    shifts: Floats  # scratch, as long as a row's single draws
    gains: Floats  # scratch for the kernel `log_gain`
    order: Indices  # (rows,), scratch
    ledger: Floats


class Cloud(NamedTuple):
    """The discrete filter's workspace. A particle is a list of slots, in the order that its clusters opened."""

    lists: Indices  # (2, particles, clusters): the parents' and the children's
    lengths: Indices  # (2, particles)
    log_weights: Floats  # (particles,)
    children: Floats  # (4, particles * (clusters + 1)): log weights, then scratch
    chosen: Indices  # (particles,): the children that survive
    lineage: (
        Indices  # (rows, particles): each survivor's parent times (clusters + 1), plus the cluster it joined
    )
    notes: Indices  # (3, slots): each slot's place among those in use, its holders, and its successor
    wanted: Indices  # (rows,): the reference's cluster for each row, in the order of filtering
    moments: Floats  # (rows or 0, 3): the ESS, and the mean and sd of the number of clusters


class Moves(NamedTuple):
    """One iteration."""

    filtering: int
    subset: float  # the mean size of the pseudo-observed subset; negative for none, with the rows in order
    chances: Floats  # (rows or 0,): of a collapsed Gibbs update for each
    split_merges: int
    coordinates: Coordinates
    reaches: Integers  # (coordinates,)
    widths: Floats  # (coordinates,): of the slice sampler
    adaptation: float  # how fast they change; 0 after warm-up


class MixtureTrace(NamedTuple):
    """One chain's kept draws, along the first axis."""

    values: Floats
    positions: Floats
    labels: Indices  # (draws, rows): from 1, in order of first appearance
    clusters: Integers
    togetherness: Floats  # the chance that two rows picked at random share a cluster
    log_likelihood: Floats
    accepted: Integers
    independent: Integers


INDICES, INDEX_MATRIX = types.int32[::1], types.int32[:, ::1]
MIXTURE = record(Mixture, MIXTURE_CONTEXT, *[INTEGER] * 4, MATRIX, INTEGERS, INDICES, VECTOR, VECTOR)
POOL = record(Pool, MATRIX, VECTOR, INDICES, INTEGERS, VECTOR, VECTOR, VECTOR, INDICES, VECTOR)
CLOUD = record(
    Cloud,
    types.int32[:, :, ::1],
    INDEX_MATRIX,
    VECTOR,
    MATRIX,
    INDICES,
    INDEX_MATRIX,
    INDEX_MATRIX,
    INDICES,
    MATRIX,
)
MOVES = record(Moves, INTEGER, FLOAT, VECTOR, INTEGER, COORDINATES, INTEGERS, VECTOR, FLOAT)
MIXTURE_TRACE = record(
    MixtureTrace, MATRIX, MATRIX, INDEX_MATRIX, INTEGERS, VECTOR, VECTOR, INTEGERS, INTEGERS
)
