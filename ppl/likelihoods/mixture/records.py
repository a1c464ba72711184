"""The groups of arrays that the compiled engines for mixtures take, and their numba types."""

from typing import NamedTuple

from numba import types

from ppl.mcmc.numba_types import COORDINATES
from ppl.mcmc.records import Coordinates, MixtureTrace
from ppl.runtime.arrays import Floats, Indices, Integers
from ppl.runtime.interface import MIXTURE_CONTEXT, MixtureContext
from ppl.runtime.jit import FLOAT, INTEGER, INTEGERS, MATRIX, VECTOR, record

# The entries of `Pool.totals`: the work done; the terms of the log-likelihood that no partition changes; the prior's
# log Gamma terms in a cluster's marginal likelihood; 1 once the pool or a particle's list is full; 1 if a Dirichlet
# concentration is so far from 1 that products could overflow; and the log prior, up to any fault.
WORK, REMAINDER, BASELINE, EXHAUSTED, EXTREME, LOG_PRIOR = TOTALS = range(6)
# The kernel `log_gain` takes clusters in SIMD vectors of this many.
CLUSTERS_A_VECTOR = 8
# What an iteration does with the filter.
NO_FILTER, PARTICLE_GIBBS, CONDITIONAL_PMMH, STANDARD_PMMH = range(4)


class Mixture(NamedTuple):
    """A model's kernels and its rows' sufficient statistics, for one chain."""

    context: MixtureContext
    set_priors: int  # the addresses of its kernels, 0 for those that it does not need
    summarise: int
    log_gain: int
    merge: int
    statistics: Floats  # (rows, statistics): the real-valued ones, which can depend on the parameters
    # Each row's counts, in three runs: small counts of a category, split into single draws; the same for the totals;
    # and large counts.
    bounds: Integers  # (3 rows + 1,): where each run begins in `slots` and `amounts`
    slots: Indices
    amounts: Floats  # a large count; or for a single draw, how many like it came before in its row
    signs: Floats  # (counts,): 1 for a category, and -1 for a total


class Pool(NamedTuple):
    """Storage for clusters, one in each slot. Slot 0 is always empty, and stands for a new cluster."""

    summaries: Floats  # (slots, statistics + counts)
    sizes: Floats  # (slots,)
    slots: Indices  # a permutation: 0, then those in use, then the free ones
    used: Integers  # (1,): how many clusters there are
    scores: Floats  # (slots,), scratch
    shifts: Floats  # scratch, as long as a row's single draws
    gains: Floats  # scratch for the kernel `log_gain`
    order: Indices  # (rows,), scratch
    totals: Floats


class Cloud(NamedTuple):
    """The discrete filter's particles. Each is a list of slots, in the order in which its clusters first appeared."""

    lists: Indices  # (2, particles, clusters): the parents' and the children's
    lengths: Indices  # (2, particles)
    log_weights: Floats  # (particles,)
    children: Floats  # (4, particles * (clusters + 1)): log weights, then scratch
    chosen: Indices  # (particles,): the children that survive
    lineage: (
        Indices  # (rows, particles): each survivor's parent times (clusters + 1), plus the cluster it joined
    )
    notes: Indices  # (3, slots): a slot's place in `Pool.slots`, how many hold it, and its slot with the row added
    wanted: Indices  # (rows,): the reference's cluster for each row, in the order of filtering
    moments: Floats  # (rows or 0, 3): the ESS, and the mean and sd of the number of clusters


class Moves(NamedTuple):
    """The moves that make up one iteration, and their settings."""

    filtering: int
    subset: float  # the mean size of the pseudo-observed subset; negative for none, with the rows in order
    chances: Floats  # (rows or 0,): each row's probability of a collapsed Gibbs update
    split_merges: int
    coordinates: Coordinates
    reaches: Integers  # (coordinates,): what must be recomputed when each changes; see `codes`
    widths: Floats  # (coordinates,): the slice sampler's interval widths
    adaptation: float  # how fast the widths adapt; 0 after warm-up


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
