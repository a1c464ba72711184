"""Collapsed Gibbs sampling (Neal 2000, algorithm 3) and sequentially allocated split-merge moves (Dahl 2005).

Both update the partition of a Dirichlet process mixture, with the clusters' parameters integrated out. A Gibbs
update removes a row y, and puts it in cluster k with probability proportional to n_k p(y | the rows of k), or in a
new cluster with probability proportional to α p(y).

A split of a cluster into A and B is accepted with probability min(1, r / q), and their merge with min(1, q / r).
Here q is the probability that allocating the rows one at a time gives that split, m is the marginal likelihood, and

    r = α Γ(n_A) Γ(n_B) / Γ(n_A + n_B) × m(A) m(B) / m(A ∪ B).

In this module, `labels` holds each row's slot in the pool.
"""

import math

from ppl.likelihoods.mixture.partitions import SPARE_SLOTS, rebuild
from ppl.likelihoods.mixture.records import EXHAUSTED, INDICES, MIXTURE, POOL, WORK, Mixture, Pool
from ppl.likelihoods.mixture.summaries import (
    call_absorb,
    call_evidence,
    call_predict,
    close_slot,
    concentration,
    open_slot,
)
from ppl.runtime.arrays import Floats, Indices, Stream
from ppl.runtime.assistants import fill
from ppl.runtime.interface import call_mixture_kernel
from ppl.runtime.jit import VECTOR, entry, inline, internal, linked
from ppl.runtime.resampling import copy, largest, pick
from ppl.runtime.special import log_add
from ppl.runtime.streams import uniform


@inline
def below(stream: Stream, count: int) -> int:
    return int(uniform(stream) * count)


@internal
def shuffle(stream: Stream, rows: Indices) -> None:
    for last in range(rows.size - 1, 0, -1):
        other = below(stream, last + 1)
        rows[last], rows[other] = rows[other], rows[last]


@inline
def _has_room(pool: Pool) -> bool:
    if pool.used[0] + SPARE_SLOTS > pool.slots.size:
        pool.totals[EXHAUSTED] = 1.0
    return not pool.totals[EXHAUSTED]


@internal
def _take_out(mixture: Mixture, pool: Pool, labels: Indices, row: int) -> None:
    """Remove a row from its cluster. If cancellation spoils the statistics, sum them again from the other rows."""
    slot = labels[row]
    if pool.sizes[slot] == 1.0:
        close_slot(pool, slot)
    elif call_absorb(mixture, pool, row, slot, -1):
        fill(pool.summaries[slot], 0.0)
        pool.sizes[slot] = 0.0
        for other in range(labels.size):
            if labels[other] == slot and other != row:
                call_absorb(mixture, pool, other, slot, 1)


@entry(MIXTURE, POOL, INDICES, VECTOR, VECTOR)
def sweep(mixture: Mixture, pool: Pool, labels: Indices, chances: Floats, uncertainties: Floats) -> None:
    """Give each row a Gibbs update, with its probability in `chances`.

    Each update adds to the row's `uncertainties` its probability of not being in its likeliest cluster.
    """
    stream = mixture.context.stream
    for row in range(chances.size):
        if (chances[row] < 1.0 and uniform(stream) >= chances[row]) or not _has_room(pool):
            continue
        _take_out(mixture, pool, labels, row)
        candidates, weights = pool.slots[: pool.used[0] + 1], pool.scores[: pool.used[0] + 1]
        call_predict(mixture, pool, row, candidates, weights)
        top, total, most = largest(weights), 0.0, 0.0
        for place in range(weights.size):
            size = pool.sizes[candidates[place]] if place else concentration(mixture)
            weights[place] = size * math.exp(weights[place] - top) if weights[place] - top > -700.0 else 0.0
            total, most = total + weights[place], max(most, weights[place])
        place = pick(weights, uniform(stream))
        uncertainties[row] += 1.0 - most / total
        labels[row] = candidates[place] if place else open_slot(pool)
        call_absorb(mixture, pool, row, labels[row], 1)
        pool.totals[WORK] += 8.0 * weights.size


@internal
def _allocate(
    mixture: Mixture, pool: Pool, labels: Indices, rows: Indices, forced: int
) -> tuple[float, float]:
    """Allocate the rows in turn to the last two slots in use. The first two rows start one cluster each.

    If `forced` is a slot, the allocation is not drawn: the rows with that label go to the first cluster. Returns log
    q, and the sum of the two log marginal likelihoods. A row that goes to the second is replaced by ~row.
    """
    pair, scores = pool.slots[pool.used[0] - 1 : pool.used[0] + 1], pool.scores[:2]
    log_proposal = log_evidence = 0.0
    for place in range(rows.size):
        row = rows[place]
        call_predict(mixture, pool, row, pair, scores)
        second = place == 1
        if place > 1:
            one, other = scores[0] + math.log(pool.sizes[pair[0]]), scores[1] + math.log(pool.sizes[pair[1]])
            both = log_add(one, other)
            second = (
                labels[row] != forced if forced else uniform(mixture.context.stream) < math.exp(other - both)
            )
            log_proposal += (other if second else one) - both
        log_evidence += scores[int(second)]
        call_absorb(mixture, pool, row, pair[int(second)], 1)
        rows[place] = ~row if second else row
    pool.totals[WORK] += 50.0 * rows.size
    return log_proposal, log_evidence


@inline
def _log_split_prior(mixture: Mixture, first: float, second: float) -> float:
    """The log prior odds of two clusters of these sizes against their union, under the Chinese restaurant process."""
    return (
        math.log(concentration(mixture))
        + math.lgamma(first)
        + math.lgamma(second)
        - math.lgamma(first + second)
    )


@inline
def _join(mixture: Mixture, pool: Pool, slot: int, other: int) -> None:
    dense, summary, added = mixture.statistics.shape[1], pool.summaries[slot], pool.summaries[other]
    if dense:
        call_mixture_kernel(mixture.merge, mixture.context, 1, summary, added)
    for i in range(dense, summary.size):
        summary[i] += added[i]
    pool.sizes[slot] += pool.sizes[other]


@entry(MIXTURE, POOL, INDICES)
def split_or_merge(mixture: Mixture, pool: Pool, labels: Indices) -> bool:
    """Pick two rows. Propose to split their cluster if they share one, and otherwise to merge theirs."""
    stream, count = mixture.context.stream, labels.size
    if count < 2 or not _has_room(pool):
        return False
    first = below(stream, count)
    second = (first + 1 + below(stream, count - 1)) % count
    one, other, threshold = labels[first], labels[second], math.log(uniform(stream))
    odds = 0.0
    if one != other:
        union = open_slot(pool)
        copy(pool.summaries[one], pool.summaries[union])
        _join(mixture, pool, union, other)
        odds = (
            call_evidence(mixture, pool, union)
            - call_evidence(mixture, pool, one)
            - call_evidence(mixture, pool, other)
        )
        odds -= _log_split_prior(mixture, pool.sizes[one], pool.sizes[other])
        pool.used[0] -= 1
        # The reverse move's probability q is at most 1, so most merges can be rejected without computing it.
        if not threshold < odds:
            return False

    pool.order[0], pool.order[1], members = first, second, 2
    for row in range(count):
        if (labels[row] == one or labels[row] == other) and row != first and row != second:
            pool.order[members] = row
            members += 1
    rows = pool.order[:members]
    shuffle(stream, rows[2:])
    left, right = open_slot(pool), open_slot(pool)
    log_proposal, log_evidence = _allocate(mixture, pool, labels, rows, 0 if one == other else one)
    if one == other:
        odds = (
            log_evidence
            - call_evidence(mixture, pool, one)
            + _log_split_prior(mixture, pool.sizes[left], pool.sizes[right])
        )
    if not threshold < (odds - log_proposal if one == other else odds + log_proposal):
        pool.used[0] -= 2
        return False
    if one != other:
        _join(mixture, pool, left, right)
        close_slot(pool, right)
        close_slot(pool, other)
    close_slot(pool, one)
    for row in rows:
        labels[~row if row < 0 else row] = right if row < 0 and one == other else left
    return True


call_rebuild, call_sweep, call_split_or_merge = linked(rebuild), linked(sweep), linked(split_or_merge)
