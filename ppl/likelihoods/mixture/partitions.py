"""Fills the pool of clusters from a partition of the rows."""

from ppl.likelihoods.mixture.records import INDICES, MIXTURE, POOL, Mixture, Pool
from ppl.likelihoods.mixture.summaries import (
    call_absorb,
    open_slot,
)
from ppl.runtime.arrays import Floats, Indices
from ppl.runtime.jit import entry, internal

# A split-merge move needs two slots beyond the clusters and slot 0.
SPARE_SLOTS = 3


@internal
def renumber(labels: Indices, scratch: Floats) -> int:
    """Relabel the clusters from 1, in order of first appearance. Returns the number of clusters."""
    count = 0
    for row in range(labels.size):
        scratch[labels[row]] = 0.0
    for row in range(labels.size):
        if not scratch[labels[row]]:
            count += 1
            scratch[labels[row]] = count
    for row in range(labels.size):
        labels[row] = int(scratch[labels[row]])
    return count


@entry(MIXTURE, POOL, INDICES)
def rebuild(mixture: Mixture, pool: Pool, labels: Indices) -> None:
    """Renumber the labels, and recompute each cluster's summary. Every label must be less than the pool's size."""
    clusters = renumber(labels, pool.scores)
    pool.used[0] = 0
    for slot in range(pool.slots.size):
        pool.slots[slot] = slot
    for _ in range(clusters):
        open_slot(pool)
    for row in range(labels.size):
        call_absorb(mixture, pool, row, labels[row], 1)
