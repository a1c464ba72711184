"""Evidence from the values of a STRUCTURE file, for layouts that its shape cannot tell apart.

Every test compares columns with the file's other columns, and is meant to stay quiet on real loci.
"""

import math
from itertools import takewhile
from typing import Any

import numpy as np
from scipy import special

MOST_DESCRIBING, SAMPLED_COLUMNS, SAMPLED_ALLELES = 8, 400, 2400
RARE_SHARE = 0.02  # of the loci: a pattern that more of them have is no sign of anything
LEAST_INDIVIDUALS, LEAST_LOCI = 10, 5
CHANCE_OF_BLOCKS, CHANCE_OF_PLOIDY = 0.01, 0.001


def _in_blocks(column: Any) -> bool:
    """Whether equal values lie together, as populations do, in an order that chance would seldom give."""
    _, counts = np.unique(column, return_counts=True)
    if (column[1:] != column[:-1]).sum() >= len(counts):
        return False
    orders = math.lgamma(len(counts) + 1) + special.gammaln(counts + 1).sum() - math.lgamma(len(column) + 1)
    return bool(orders < math.log(CHANCE_OF_BLOCKS))


def _is_foreign(column: Any, alleles: Any, columns: int) -> bool:
    """Whether the column holds numbers that the loci, whose distinct `alleles` are given, could not."""
    if (column % 1 > 0).any():
        return True
    if not len(alleles):
        return False
    counts_from_one = 1 in column and alleles[0] >= 10 and column.max() < alleles[0]
    # Many loci whose alleles all end at 2, or at 4, are SNPs.
    largest = (
        2 if alleles[-1] <= 2 and columns >= 8 else 4 if alleles[-1] <= 4 and columns >= 20 else math.inf
    )
    return bool(counts_from_one or column.max() > largest)


def describing_columns(numbers: Any, codes: Any, start: int, rows: int, span: int, loci: int = 0) -> int:
    """How many columns from `start` on seem to describe the individuals, in whole loci of `span` columns.

    `numbers` gives the value of each of the `codes`, which are by (line, field). An individual has `rows`
    lines. The loci are known to begin at the column `loci`, if that is given.
    """
    width = codes.shape[1]
    end = loci or start + min(MOST_DESCRIBING, (width - start) // 2 + 1) // span * span
    later = max(end, width - SAMPLED_COLUMNS)
    if later >= width:
        return 0
    first, rest = (numbers[codes[:, part]] for part in (slice(start, end), slice(later, width)))
    first, rest = (part.reshape(len(codes) // rows, rows, -1) for part in (first, rest))
    alleles = np.unique(rest[rest > 0])

    def is_flag(column: Any) -> bool:
        return bool(np.isin(column, (0, 1)).all() and column.any())

    def is_steady(column: Any) -> bool:
        return bool((column == column[:, :1]).all())

    others = np.moveaxis(rest, 2, 0)
    blocks_are_rare = np.mean([_in_blocks(column[:, 0]) for column in others]) <= RARE_SHARE
    flags_are_rare = np.mean([is_flag(column) and is_steady(column) for column in others]) <= RARE_SHARE

    def describes(group: Any) -> bool:
        if not all(map(is_steady, group)) or np.isnan(group).any():
            return False
        columns = group[:, :, 0]
        if any(_is_foreign(column, alleles, len(others)) for column in columns):
            return True
        # The copies of a locus share their alleles. Codes for populations do so only if they count from 1.
        coded = columns.min() <= 1 or len(columns) == 1 or not np.isin(columns[0], columns[1:]).any()
        if blocks_are_rare and coded and any(map(_in_blocks, columns)):
            return True
        if not flags_are_rare or (rows == 1 and len(columns[0]) < LEAST_INDIVIDUALS):
            return False
        # A flag's 0 stands beside a number where a missing genotype would be whole. Its 1 stands after
        # numbers of populations, where a sorted genotype would have it first.
        return any(
            is_flag(column)
            and (
                len(columns) == 1
                or (0 not in rest and 0 in column and 0 not in np.delete(columns, place, axis=0))
                or (place > 0 and (columns[0] > 1).sum() >= LEAST_INDIVIDUALS)
            )
            for place, column in enumerate(columns)
        )

    columns, found = np.moveaxis(first, 2, 0), 0
    if loci:
        return len(columns) * describes(columns)
    while found < len(columns) and describes(columns[found : found + span]):
        found += span
    if rows > 1:
        # So many loci in a row would seldom be homozygous in everyone, to judge by the others.
        steady = sum(1 for _ in takewhile(is_steady, columns))
        if ((sum(map(is_steady, others)) + 1) / (len(others) + 2)) ** steady < RARE_SHARE / 2:
            return steady
    return found


def _homozygosity(counts: Any, size: int, shift: int) -> Any:
    """The chance that two alleles are the same, in each group of `size` columns after the first `shift`."""
    groups = (len(counts) - shift) // size
    pooled = counts[shift : shift + groups * size].reshape(groups, size, counts.shape[1]).sum(axis=1)
    return ((pooled / np.maximum(pooled.sum(axis=1, keepdims=True), 1)) ** 2).sum(axis=1)


def _chance_of_grouping(counts: Any, size: int, shift: int) -> float:
    """The p-value for loci of `size` columns, which are more homozygous than groups that straddle two."""
    aligned = _homozygosity(counts, size, 0)
    if len(aligned) < LEAST_LOCI:
        return 1.0
    gains = (aligned[:-1] + aligned[1:]) / 2 - _homozygosity(counts, size, shift)[: len(aligned) - 1]
    # Neighbouring gains share a locus, which inflates the variance of their mean by up to a half.
    error = math.sqrt(1.5 * gains.var(ddof=1) / len(gains))
    return float(special.stdtr(len(gains) - 1, -gains.mean() / error)) if error > 1e-9 else 1.0


def likelier_ploidy(alleles: Any) -> int | None:
    """Another ploidy than that of `alleles`, by (individual, locus, copy), if the values speak for one."""
    people, _, ploidy = alleles.shape
    if people < LEAST_INDIVIDUALS or alleles.dtype.kind != "f":
        return None
    # Columns are counted from the right, as the number before the loci depends on the ploidy.
    columns = alleles.reshape(people, -1)[:200, : -SAMPLED_ALLELES - 1 : -1].T
    values = np.unique(columns[~np.isnan(columns)])
    if not 1 < len(values) <= 1000:
        return None
    counts = np.stack([(columns == value).sum(axis=1) for value in values], axis=1)
    # The shift keeps the loci as they were read whole, so that only a larger locus can make a difference.
    chances = {
        size: _chance_of_grouping(counts, size, ploidy if size % ploidy == 0 else 1)
        for size in (2, 3, 4, 6)
        if size > ploidy
    }
    best = min(chances, key=chances.__getitem__)
    if chances[best] < CHANCE_OF_PLOIDY:
        return best
    if ploidy == 1 or len(columns) < 4 * LEAST_LOCI or _chance_of_grouping(counts, 2, 1) < 0.05:
        return None
    # Two haploid loci that are read as one have fewer homozygotes than random mating would give.
    first, second = columns[0::2], columns[1::2]
    called = (~np.isnan(first + second)).sum(axis=1)
    expected = _homozygosity(counts, 2, 0)
    lack = (called * expected).sum() - (first == second).sum()
    error = math.sqrt((called * expected * (1 - expected)).sum())
    # Frequencies from the same sample overstate the homozygotes by up to a half at each locus.
    return 1 if lack - len(called) / 2 > 4 * error else None
