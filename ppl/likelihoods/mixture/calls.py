"""Entry points by which Python calls a mixture's kernels, and the loop that counts co-clustered pairs."""

from ppl.likelihoods.mixture.records import INDEX_MATRIX
from ppl.runtime.arrays import Floats, Indices
from ppl.runtime.interface import MIXTURE_CONTEXT, MixtureContext, call_mixture_kernel
from ppl.runtime.jit import INTEGER, MATRIX, VECTOR, entry


@entry(INTEGER, MIXTURE_CONTEXT, INTEGER, VECTOR, VECTOR)
def call(kernel: int, context: MixtureContext, step: int, first: Floats, second: Floats) -> float:
    return call_mixture_kernel(kernel, context, step, first, second)


@entry(INTEGER, MIXTURE_CONTEXT, INTEGER, MATRIX, VECTOR)
def call_for_rows(
    kernel: int, context: MixtureContext, first_row: int, firsts: Floats, results: Floats
) -> None:
    for place in range(results.size):
        results[place] = call_mixture_kernel(kernel, context, first_row + place, firsts[place], firsts[place])


@entry(INDEX_MATRIX, MATRIX)
def count_together(by_row: Indices, out: Floats) -> None:
    """Count the draws in which each pair of rows shares a cluster. The labels are by (rows, draws)."""
    for row in range(by_row.shape[0]):
        own = by_row[row]
        for other in range(row + 1):
            theirs, count = by_row[other], 0
            for draw in range(own.size):
                count += own[draw] == theirs[draw]
            out[row, other] = out[other, row] = count
