"""The discrete particle filter for a Dirichlet process mixture (Fearnhead and Clifford 2003; Fearnhead 2004).

A particle is a partition of the rows so far. It has a child for each cluster that the next row y could join, and the
child's weight is the particle's times

    n_k p(y | the rows of cluster k)  for a cluster of n_k rows, or  α p(y)  for a new cluster.

Optimal resampling then thins the children. For conditional SMC, one particle follows a reference partition.

Particles share their clusters, so a predictive density is computed once for each distinct one, and a cluster is
copied only if it is still needed.
"""

import math

from numba import types

from ppl.likelihoods.mixture.optimal_resampling import resample
from ppl.likelihoods.mixture.records import (
    CLOUD,
    EXHAUSTED,
    INDICES,
    MIXTURE,
    POOL,
    REMAINDER,
    WORK,
    Cloud,
    Mixture,
    Pool,
)
from ppl.likelihoods.mixture.summaries import (
    COPY_WORK,
    call_absorb,
    call_predict,
    concentration,
    log_normaliser,
)
from ppl.runtime.arrays import Floats, Indices
from ppl.runtime.jit import INTEGER, entry, inline, internal, linked
from ppl.runtime.resampling import copy, exponentiate, largest, pick
from ppl.runtime.streams import uniform

PLACE, HOLDERS, SUCCESSOR = range(3)
CHILD_WORK = 14.0


@inline
def _number_reference(pool: Pool, cloud: Cloud, labels: Indices) -> None:
    """Number the reference's clusters as a particle would: from 0, in order of first appearance."""
    numbers, count = cloud.notes[PLACE], 0
    for row in range(labels.size):
        numbers[labels[row]] = -1
    for step in range(labels.size):
        if numbers[labels[pool.order[step]]] < 0:
            numbers[labels[pool.order[step]]] = count
            count += 1
        cloud.wanted[step] = numbers[labels[pool.order[step]]]


@inline
def _weigh_children(mixture: Mixture, pool: Pool, cloud: Cloud, side: int, particles: int, row: int) -> int:
    """Compute every child's log weight, and record its parent and cluster. Returns the number of children."""
    slots, scores, places = pool.slots[: pool.used[0] + 1], pool.scores, cloud.notes[PLACE]
    call_predict(mixture, pool, row, slots, scores)
    for place in range(slots.size):
        scores[place] += math.log(pool.sizes[slots[place]] if place else concentration(mixture))
        places[slots[place]] = place
    count, room = 0, cloud.lists.shape[2] + 1
    log_weights, origins = cloud.children[0], cloud.children[3]
    for particle in range(particles):
        own, length = cloud.lists[side, particle], cloud.lengths[side, particle]
        for cluster in range(length + 1):
            log_weights[count] = (
                cloud.log_weights[particle] + scores[places[own[cluster]] if cluster < length else 0]
            )
            origins[count] = particle * room + cluster
            count += 1
    return count


@internal
def _update_particles(
    mixture: Mixture, pool: Pool, cloud: Cloud, side: int, survivors: int, step: int
) -> None:
    """Make the surviving children the particles: add the row to their clusters, and free the unused clusters."""
    holders, successors, room = cloud.notes[HOLDERS], cloud.notes[SUCCESSOR], cloud.lists.shape[2] + 1
    for place in range(pool.used[0] + 1):
        holders[pool.slots[place]], successors[pool.slots[place]] = 0, -1
    for child in range(survivors):
        parent, joined = divmod(cloud.lineage[step, child], room)
        length, old, new = (
            cloud.lengths[side, parent],
            cloud.lists[side, parent],
            cloud.lists[1 - side, child],
        )
        if joined == new.size:
            pool.totals[EXHAUSTED] = 1.0
            return
        for cluster in range(length):
            new[cluster] = old[cluster]
            holders[old[cluster]] += cluster != joined
        if joined == length:
            new[joined] = 0
        cloud.lengths[1 - side, child] = max(length, joined + 1)
        successors[new[joined]] = 0

    for place in range(pool.used[0], 0, -1):
        slot, last = pool.slots[place], pool.used[0]
        if holders[slot] == 0 and successors[slot] < 0:
            pool.slots[place], pool.slots[last] = pool.slots[last], slot
            pool.used[0] -= 1
    for place in range(pool.used[0] + 1):
        slot = successor = pool.slots[place]
        if successors[slot] < 0:
            continue
        if holders[slot] > 0 or slot == 0:
            if pool.used[0] + 1 == pool.slots.size:
                pool.totals[EXHAUSTED] = 1.0
                return
            pool.used[0] += 1
            successor = pool.slots[pool.used[0]]
            copy(pool.summaries[slot], pool.summaries[successor])
            pool.sizes[successor] = pool.sizes[slot]
            pool.totals[WORK] += 2 * COPY_WORK * pool.summaries.shape[1]
        call_absorb(mixture, pool, pool.order[step], successor, 1)
        successors[slot] = successor
    for child in range(survivors):
        new, joined = cloud.lists[1 - side, child], cloud.lineage[step, child] % room
        new[joined] = successors[new[joined]]


@internal
def _record_moments(cloud: Cloud, side: int, count: int, moments: Floats) -> None:
    log_weights, weights, room = (
        cloud.children[0, :count],
        cloud.children[2, :count],
        cloud.lists.shape[2] + 1,
    )
    total, squares = exponentiate(log_weights, largest(log_weights), weights)
    first = second = 0.0
    for child in range(count):
        parent, joined = divmod(int(cloud.children[3, child]), room)
        clusters = max(cloud.lengths[side, parent], joined + 1)
        first, second = (
            first + weights[child] * clusters / total,
            second + weights[child] * clusters**2 / total,
        )
    moments[0], moments[1], moments[2] = (
        total * total / squares,
        first,
        math.sqrt(max(second - first * first, 0.0)),
    )


@entry(MIXTURE, POOL, CLOUD, INDICES, INTEGER, types.boolean)
def run_filter(
    mixture: Mixture, pool: Pool, cloud: Cloud, labels: Indices, subset: int, conditional: bool
) -> float:
    """Filter the rows in `pool.order`, with the first `subset` of them clustered as `labels` has them.

    Returns the log of an unbiased estimate of the joint density of the data and that clustering. If
    `conditional`, one particle follows `labels` throughout. One final child is drawn for `trace_back`.
    """
    rows, stream = labels.size, mixture.context.stream
    if conditional or subset:
        _number_reference(pool, cloud, labels)
    pool.used[0] = cloud.lengths[0, 0] = 0
    cloud.log_weights[0] = log_total = 0.0
    particles, reference = 1, 0
    for step in range(rows):
        side = step & 1
        count = _weigh_children(mixture, pool, cloud, side, particles, pool.order[step])
        log_weights, origins, weights = (
            cloud.children[0, :count],
            cloud.children[3, :count],
            cloud.children[2, :count],
        )
        followed = -1
        if conditional or step < subset:
            followed = cloud.wanted[step] + reference
            for particle in range(reference):
                followed += cloud.lengths[side, particle]
        for child in range(count if step < subset else 0):
            log_weights[child] = log_weights[child] if child == followed else -math.inf
        if not (largest(log_weights) if followed < 0 else log_weights[followed]) > -math.inf:
            return -math.inf
        if cloud.moments.shape[0]:
            _record_moments(cloud, side, count, cloud.moments[step])
        pool.totals[WORK] += 300.0 + CHILD_WORK * count
        if step == rows - 1:
            top = largest(log_weights)
            log_total = top + math.log(exponentiate(log_weights, top, weights)[0])
            cloud.lineage[step, 0] = int(origins[pick(weights, uniform(stream))])
            break
        particles = resample(
            log_weights, cloud.children[1, :count], weights, followed, uniform(stream), cloud.chosen
        )
        for particle in range(particles):
            child = cloud.chosen[particle]
            cloud.lineage[step, particle], cloud.log_weights[particle] = (
                int(origins[child]),
                log_weights[child],
            )
            reference = particle if child == followed else reference
        _update_particles(mixture, pool, cloud, side, particles, step)
        if pool.totals[EXHAUSTED]:
            return -math.inf
    return log_total - log_normaliser(mixture) + pool.totals[REMAINDER]


@entry(POOL, CLOUD, INDICES)
def trace_back(pool: Pool, cloud: Cloud, labels: Indices) -> bool:
    """Write the labels of the child that the last run drew. Returns whether they differ from the reference's."""
    particle, differs = 0, False
    for step in range(labels.size - 1, -1, -1):
        particle, joined = divmod(cloud.lineage[step, particle], cloud.lists.shape[2] + 1)
        labels[pool.order[step]] = joined + 1
        differs |= joined != cloud.wanted[step]
    return differs


call_filter, call_trace_back = linked(run_filter), linked(trace_back)
