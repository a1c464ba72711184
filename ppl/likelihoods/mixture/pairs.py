"""The posterior similarity matrix: how often each pair of rows shares a cluster. Label switching leaves it alone."""

import numpy as np

from ppl.likelihoods.mixture.calls import count_together
from ppl.runtime.arrays import Floats, Indices, Integers

# Checks on a partition use the pairs among at most this many rows.
WATCHED_ROWS = 256


def spaced(count: int, most: int) -> Integers:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(np.int64))


def sample_of_rows(rows: int, most: int = WATCHED_ROWS) -> Integers:
    """A fixed subset of the rows. It is pseudo-random, since evenly spaced rows could match a period in the data."""
    return np.sort(np.random.default_rng(0).permutation(rows)[:most])


def together(labels: Indices) -> Floats:
    """The co-clustering probabilities, by (rows, rows), of labels by (..., rows)."""
    by_row = np.ascontiguousarray(labels.reshape(-1, labels.shape[-1]).T, np.int32)
    counts = np.empty((len(by_row), len(by_row)))
    count_together(by_row, counts)
    counts /= by_row.shape[1]
    return counts


def together_with_error(labels: Indices, batches: int = 24) -> tuple[Floats, Floats]:
    """The co-clustering probabilities of `sample_of_rows`, and their Monte Carlo standard errors by batch means.

    The labels are by (chains, draws, rows).
    """
    chains, draws, rows = labels.shape
    labels = labels[:, :, sample_of_rows(rows)]
    parts = [
        together(part)
        for chain in labels
        for part in np.array_split(chain, min(draws, max(2, batches // chains)))
    ]
    by_chain = np.reshape(parts, (chains, -1, *parts[0].shape))
    variance = np.var(parts, axis=0) / max(len(parts) - 1, 1)
    # Chains that are stuck in different modes count as one draw each, however many batches they have.
    stuck = by_chain.mean(axis=1).var(axis=0) - 4 * by_chain.var(axis=1).mean(axis=0) / max(
        by_chain.shape[1] - 1, 1
    )
    return np.mean(parts, axis=0), np.sqrt(np.maximum(variance, stuck / max(chains - 1, 1)))
