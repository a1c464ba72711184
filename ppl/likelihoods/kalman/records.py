"""The groups of arrays that the Kalman filter takes. The last axis of each array of floats is the SIMD lanes.

The state follows s[t] = offset + T s[t-1] + R w[t], for standard Normal noises w. Given the rows so far it is

    s = m + A δ + e,    e ~ Normal(0, P),    U δ ~ Normal(z, D),

where δ are the first step's noises, U is unit upper triangular and D is diagonal. The code calls δ the start. Keeping
it apart from P (de Jong 1991) makes a Flat or very wide prior as accurate as any other.
"""

from typing import NamedTuple

from numba import types

from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.jit import CUBE, INTEGER, INTEGERS, MATRIX, VECTOR, record

# The prior variance of a Flat noise. Its likelihood differs from the limit by far less than rounding, if the data bring
# that variance below UNDETERMINED.
FLAT_VARIANCE, UNDETERMINED = 1e120, 1e100

# The columns of `StateSpace.observations`: see `codegen.kalman_kernels.Observation`.
COLUMN, LOGGED, OFFSET, SD, CODE = range(5)
# The rows of `Belief.vectors`: m; the variance that a step's noises give each element; and a draw of e.
MEAN, NOISE_LEVEL, ERROR, BELIEF_VECTORS = range(4)
# A noise of the start has these rows: z; D; the greatest entry that its column of A has had; and how much that has
# grown. Then comes its row of U.
ESTIMATE, VARIANCE, PEAK, GROWTH, START_ROWS = range(5)
# The record of a collapse has those rows and then its column of A U⁻¹. Two of them are reused: for a draw of
# z's error, and for 1 if the noise was kept.
DRAWN, KEPT = PEAK, GROWTH
# The two collapses that a lane may have: see `kalman.start`.
PARTIAL, WHOLE = range(2)
# An observation's gains have these rows: its innovation, one over its variance, and its innovation in the simulation.
# Then come K and u.
INNOVATION, PRECISION, SIMULATED, GAIN_ROWS = range(4)
# The rows of `Work.totals`.
LOG_LIKELIHOOD, FAULT, LOG_WEIGHT, RESIDUAL, SPREAD, TOTALS = range(6)
SCRATCH_VECTORS = 4
# The scratch vectors of an update: P d, u, and the sizes of u's terms. The last lasts through a step's observations.
# It is the variance of each element beside which its entries of P were last rounded.
CROSS, ROW, TERMS, ROUNDED_AT = range(SCRATCH_VECTORS)
# The rows of an observation in `Work.gains`: F and one over it, and then K.
LAST_VARIANCE, LAST_PRECISION, LAST_GAIN = range(3)


class Coefficients(NamedTuple):
    """How the array `fixed` is filled in: see `codegen.coefficients`. An address is 0 if there is no such kernel."""

    prepare: int
    vary: int
    copies: Integers  # (copies, 2): a column of the data, and a row
    products: Integers  # (products, 4): the rows of a * b + c, and of a, b and c
    # (2, 4): where the copies and the products begin for the first step, the later ones, and all steps; and their end
    bounds: Integers


class StateSpace(NamedTuple):
    """The system, as rows of `fixed`. Each pair is for the first step and for the later ones."""

    coefficients: Coefficients
    weigh_rest: int
    check_states: int
    offsets: Integers  # (2, size)
    # Sparse vectors over the state, end to end: the rows of T, the columns of R, and the observations' directions.
    entries: Integers  # (entries, 2): an index, and a row of `fixed`
    starts: Integers  # (vectors + 1,): where each begins
    noises: Integers  # (3,): the sparse vectors at which each of the pair begins, and their end
    directions: Integers  # (3,): likewise
    observations: Integers  # (directions, 5)
    prior: Floats  # (first noises,): the variance of each
    settles: int  # 1 if the filter is to look for a steady state: see `kalman.steady`


class Belief(NamedTuple):
    """All that the filter carries from a step to the next."""

    vectors: Floats  # (BELIEF_VECTORS, size, lanes)
    covariances: (
        Floats  # (2, size (size + 1) / 2, lanes): the lower triangle of P, at even steps and at odd ones
    )
    start: Floats  # (first noises, START_ROWS + first noises, lanes)
    loadings: Floats  # (first noises, size, lanes): the columns of A
    collapsed: Floats  # (2, lanes): the step of each collapse, or infinity


class Work(NamedTuple):
    fixed: Floats  # (rows, lanes): the values and the coefficients
    totals: Floats  # (TOTALS, lanes)
    vectors: Floats  # (SCRATCH_VECTORS, size or first noises, lanes)
    factors: Floats  # (first noises, size, lanes): the columns of A U⁻¹
    gains: Floats  # (observations, or 1 unless P settles, LAST_GAIN + size, lanes)


class History(NamedTuple):
    """What the smoother needs of a segment of the steps. It has no steps if no path is wanted."""

    spacing: int  # the steps from one anchor to the next
    augmented: Integers  # (steps,): 1 where any lane has yet to collapse
    sources: Integers  # (steps,): the step of the segment whose gains hold each one's K
    gains: Floats  # (steps * observations, GAIN_ROWS + size + first noises, lanes)
    anchors: Floats  # (anchors, rows, lanes): m, P and A before a step's observations
    collapses: Floats  # (2 * first noises, START_ROWS + first noises + size, lanes)
    states: Floats  # (steps, size, lanes)
    # (2, size or first noises, lanes): the smoother's r and its draw of δ, which it carries back between segments
    carried: Floats
    normals: Floats  # (rows, lanes)


TABLE = types.int64[:, ::1]
COEFFICIENTS = record(Coefficients, INTEGER, INTEGER, TABLE, TABLE, TABLE)
STATE_SPACE = record(
    StateSpace, COEFFICIENTS, INTEGER, INTEGER, TABLE, TABLE, *[INTEGERS] * 3, TABLE, VECTOR, INTEGER
)
BELIEF = record(Belief, *[CUBE] * 4, MATRIX)
WORK = record(Work, MATRIX, MATRIX, CUBE, CUBE, CUBE)
HISTORY = record(History, INTEGER, INTEGERS, INTEGERS, *[CUBE] * 5, MATRIX)
