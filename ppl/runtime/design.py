"""Products with a design matrix, whose rows are the steps, for a vector of coefficients in each lane.

Each array is addressed by where it begins and by its stride from a step to the next. Eight rows are taken at a time,
so that a coefficient or its slope is loaded once for them all.
"""

from ppl.runtime.arrays import Floats
from ppl.runtime.jit import INTEGER, MATRIX, VECTOR, entry, linked
from ppl.runtime.lanes import narrow, spread

ARGUMENTS = (VECTOR, INTEGER, INTEGER, MATRIX, INTEGER, INTEGER, INTEGER, INTEGER, INTEGER)


@entry(*ARGUMENTS)
def multiply(
    design: Floats,
    first: int,
    stride: int,
    work: Floats,
    given: int,
    size: int,
    out: int,
    gap: int,
    steps: int,
) -> None:
    """Multiply the `size` rows of `work` from `given` on, and write the products from `out` on, `gap` apart."""
    rows, whole = narrow(work), steps - steps % 8
    for step in range(0, whole, 8):
        block = design[first + step * stride :]
        x0, x1, x2, x3 = block, block[stride:], block[2 * stride :], block[3 * stride :]
        x4, x5, x6, x7 = block[4 * stride :], block[5 * stride :], block[6 * stride :], block[7 * stride :]
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = spread(0.0)
        for k in range(size):
            b = rows[given + k]
            s0, s1, s2, s3 = s0 + b * x0[k], s1 + b * x1[k], s2 + b * x2[k], s3 + b * x3[k]
            s4, s5, s6, s7 = s4 + b * x4[k], s5 + b * x5[k], s6 + b * x6[k], s7 + b * x7[k]
        at = out + step * gap
        rows[at], rows[at + gap], rows[at + 2 * gap], rows[at + 3 * gap] = s0, s1, s2, s3
        rows[at + 4 * gap], rows[at + 5 * gap], rows[at + 6 * gap], rows[at + 7 * gap] = s4, s5, s6, s7
    for step in range(whole, steps):
        total = spread(0.0)
        for k in range(size):
            total += rows[given + k] * design[first + step * stride + k]
        rows[out + step * gap] = total


@entry(*ARGUMENTS)
def multiply_transposed(
    design: Floats,
    first: int,
    stride: int,
    slopes: Floats,
    given: int,
    size: int,
    out: int,
    gap: int,
    steps: int,
) -> None:
    """The reverse of `multiply`: add to the coefficients' slopes what those of the products imply."""
    rows, whole = narrow(slopes), steps - steps % 8
    for step in range(0, whole, 8):
        block = design[first + step * stride :]
        x0, x1, x2, x3 = block, block[stride:], block[2 * stride :], block[3 * stride :]
        x4, x5, x6, x7 = block[4 * stride :], block[5 * stride :], block[6 * stride :], block[7 * stride :]
        at = out + step * gap
        s0, s1, s2, s3 = rows[at], rows[at + gap], rows[at + 2 * gap], rows[at + 3 * gap]
        s4, s5, s6, s7 = rows[at + 4 * gap], rows[at + 5 * gap], rows[at + 6 * gap], rows[at + 7 * gap]
        for k in range(size):
            total = rows[given + k] + s0 * x0[k] + s1 * x1[k] + s2 * x2[k] + s3 * x3[k]
            rows[given + k] = total + s4 * x4[k] + s5 * x5[k] + s6 * x6[k] + s7 * x7[k]
    for step in range(whole, steps):
        for k in range(size):
            rows[given + k] += rows[out + step * gap] * design[first + step * stride + k]


design_product, design_transposed = linked(multiply), linked(multiply_transposed)
