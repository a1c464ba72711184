"""The table of integers that describes a linear Gaussian system, and where the filter keeps things on its tape.

The state follows s[t] = offset + T s[t-1] + R w[t]. Given the rows so far it is m + A δ + e, with e ~ Normal(0, P),
where δ is the part of the first step's noises that is too wide for P (de Jong 1991). The code calls δ the start, and m
and the columns of A the columns. P is kept as its lower triangle, by rows.

The table begins with a `Plan`, and then has two phases: those of the first step and of the later ones.
"""

from typing import NamedTuple

# An entry of a sparse matrix: the vector that it belongs to, its index in that, and where that vector's entries begin.
# Its coefficient is a ROW of `work`, or of the step's stretch if it MOVES, and is ACTIVE if it depends on the position.
OWNER, INDEX, FIRST, ROW, MOVES, ACTIVE, ENTRY = range(7)
# An observation: its column of the data, 1 if it is LogNormal, its overflow's code, and the entries of its offset and
# its sd. Then come the bounds of its direction's entries, and its places in a step's gains and in a column's record.
COLUMN, LOGGED, CODE, OFFSET, SD, BEGIN, END, GAINS, RECORD, OBSERVATION = range(10)
# A phase: where the entries of its offsets begin, those of R by columns, and its observations; and their end.
OFFSETS, LOADINGS, OBSERVATIONS, LAST, PHASE = range(5)

# A step's gains begin with P as it was before. An observation then has F, 1 / F and the log of the Normal density's
# constant. Then comes K, and the row of P for each active entry of its direction.
VARIANCE, PRECISION, CONSTANT, GAIN = range(4)
# A column's record begins with the column as it was before. An observation then has its innovation, and the element of
# the column for each active entry.

# A noise of the first step has these rows: the variance that P takes of it, and its column (in lane 0), or 0.
SHARE, SLOT, NOISE_ROWS = range(3)
# A column of A has these: its noise (in lane 0), the variance that P left it, and one over its greatest first entry.
NOISE, PRIOR, SCALE, COLUMN_ROWS = range(4)
# The regression on δ has a line for each column of A: D, what D would be with no other column, z, and a row of U.
INFORMATION, ALONE, ESTIMATE, LINE = range(4)


class Plan(NamedTuple):
    size: int
    noises: int  # of the first step
    invariant: int  # 1 if P and the gains follow one recursion at all later steps
    width: int  # of the data table
    # Places in the table.
    phases: int
    links: int  # the entries of T by rows. Each row has one at least.
    transposed: int  # the same by columns
    flat: int  # for each first noise, the code of its statement if it is Flat, or else -1
    # Numbers of rows.
    gain_rows: int
    record_rows: int
    # Rows of the tape. Those up to `belief` are all that a step carries on; the log-likelihood is the first.
    growth: int
    covariance: int
    columns: int
    regression: int
    belief: int
    levels: int  # the variance that a step's noises give each element
    rounding: int  # the variance of each element beside which its entries of P were last rounded
    shares: int
    priors: int
    probe: int
    vectors: int  # three, of the greater of size and noises
    product: int  # (size, size or noises)
    estimate: int  # the mean of δ at the collapse
    root: int  # C, upper triangular, where C C' is the covariance of δ
    factors: int  # the columns of B = A C
    pull: int  # the slopes that the steps after the collapse give to the mean and covariance of C⁻¹ δ
    curvature: int
    covariance_slopes: int
    column_slopes: int
    gain_slopes: int
    record_slopes: int
    steps: int  # where the steps' records begin. Checkpoints are stacked from the tape's end.


PLAN_LENGTH = len(Plan._fields)
