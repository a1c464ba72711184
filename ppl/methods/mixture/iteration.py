"""Particle MCMC for a Dirichlet process mixture (Fearnhead and Meligkotsidou 2016): one chain's iterations.

The pseudo-observation z is the partition of a random subset of the rows. An iteration makes those of these moves
that its `Moves` ask for:

    1. Draw the subset and an order of the rows, and update the partition given z by conditional SMC.
    2. Update the parameters and the partition together by PMMH.
    3. Update the partition by collapsed Gibbs and split-merge moves.
    4. Unless PMMH is used, update the parameters given the partition by slice sampling.

A new z, or a new order of the rows, changes what a likelihood estimate means. So after such a change, the estimate
that PMMH compares with must come from the conditional filter. Keeping the old estimate, or making a new one with an
ordinary filter, would bias the draws.
"""

import math

from ppl.likelihoods.mixture import records
from ppl.likelihoods.mixture.discrete_filter import call_filter, call_trace_back
from ppl.likelihoods.mixture.partitions import renumber
from ppl.likelihoods.mixture.records import EXHAUSTED, LOG_PRIOR, REMAINDER, Cloud, Mixture, Moves, Pool
from ppl.likelihoods.mixture.summaries import call_configure, call_evidence, concentration, log_normaliser
from ppl.mcmc.coordinates import to_position, to_value
from ppl.mcmc.numba_types import PROPOSAL
from ppl.mcmc.proposing import NEGLIGIBLE_PRIOR, place, propose
from ppl.mcmc.records import MixtureTrace, Proposal
from ppl.methods.mixture.collapsed import call_rebuild, call_split_or_merge, call_sweep, shuffle
from ppl.runtime import codes, faults, variates
from ppl.runtime.arrays import Floats, Indices
from ppl.runtime.assistants import fill
from ppl.runtime.jit import INTEGER, MATRIX, VECTOR, entry, inline, internal, linked
from ppl.runtime.resampling import copy
from ppl.runtime.streams import uniform

MOST_SHRINKS = 200
# A slice's width is tuned so that it shrinks about this often for each draw; more often, if a try takes little work.
TARGET_SHRINKS, CHEAP_SHRINKS = 2.0, 4.0
WIDEST = 1e100

_draw = linked(variates.draw)


@inline
def _is_mistake(result: float, pool: Pool, log_prior: float) -> bool:
    """Whether a proposal failed because the model has no value there, though its prior is not absurdly low."""
    failed = math.isnan(result) and not faults.is_overflow(faults.code_of(result))
    return failed and not pool.totals[LOG_PRIOR] < log_prior - NEGLIGIBLE_PRIOR


@internal
def _log_likelihood(mixture: Mixture, pool: Pool) -> float:
    """The log-likelihood given the partition in the pool, with the clusters' parameters integrated out."""
    total = pool.totals[REMAINDER]
    for slot in pool.slots[1 : pool.used[0] + 1]:
        total += call_evidence(mixture, pool, slot)
    return total


@inline
def _log_partition(mixture: Mixture, pool: Pool) -> float:
    """The terms of the partition's log prior that depend on the concentration α."""
    return pool.used[0] * math.log(concentration(mixture)) - log_normaliser(mixture)


@internal
def _update_parameters(mixture: Mixture, pool: Pool, moves: Moves, labels: Indices) -> float:
    """Slice sample each parameter in turn, given the partition. Returns the log-likelihood, or a fault.

    The interval is placed at random and shrunk, with no stepping out (Neal 2003).
    """
    values, stream, coordinates = mixture.context.values, mixture.context.stream, moves.coordinates
    log_likelihood = _log_likelihood(mixture, pool)
    log_prior = call_configure(mixture, pool, codes.REACHES_LABELS) + _log_partition(mixture, pool)
    for index in range(moves.widths.size):
        reach, old, own_prior = moves.reaches[index], values[index], pool.totals[LOG_PRIOR]
        origin = to_position(coordinates, index, old, uniform(stream))
        level = (
            log_prior + log_likelihood + to_value(coordinates, index, origin)[1] + math.log(uniform(stream))
        )
        # An occasional far wider interval lets the chain cross a long tail.
        width = moves.widths[index] * (8.0 if uniform(stream) < 0.03 else 1.0)
        lower = origin - width * uniform(stream)
        upper = lower + width
        for shrinks in range(MOST_SHRINKS + 1):
            position = lower + (upper - lower) * uniform(stream)
            values[index], log_jacobian = (
                to_value(coordinates, index, position) if shrinks < MOST_SHRINKS else (old, math.inf)
            )
            new_prior = call_configure(mixture, pool, reach) if log_jacobian > -math.inf else -math.inf
            if _is_mistake(new_prior, pool, own_prior):
                return new_prior
            if new_prior > -math.inf:
                if reach == codes.REACHES_ROWS and mixture.merge:
                    call_rebuild(mixture, pool, labels)
                new_prior += _log_partition(mixture, pool)
                new_likelihood = (
                    log_likelihood if reach == codes.REACHES_LABELS else _log_likelihood(mixture, pool)
                )
                if new_prior + new_likelihood + log_jacobian > level:
                    log_prior, log_likelihood = new_prior, new_likelihood
                    target = CHEAP_SHRINKS if reach == codes.REACHES_LABELS else TARGET_SHRINKS
                    change = moves.adaptation * (target - min(shrinks, 10))
                    moves.widths[index] = min(moves.widths[index] * math.exp(change), WIDEST)
                    break
            lower, upper = (position, upper) if position < origin else (lower, position)
    return log_likelihood


@internal
def _pmmh_step(
    mixture: Mixture,
    pool: Pool,
    cloud: Cloud,
    moves: Moves,
    proposal: Proposal,
    independent: bool,
    labels: Indices,
    subset: int,
    estimate: Floats,
    scratch: Floats,
) -> float:
    """One PMMH step from the log-likelihood in `estimate`. Returns 1 if it is accepted, 0 if not, or a fault."""
    values, stream, coordinates = mixture.context.values, mixture.context.stream, moves.coordinates
    position, candidate, saved, reach = scratch[0], scratch[1], scratch[3], codes.REACHES_LABELS
    log_prior, log_jacobian = call_configure(mixture, pool, reach), 0.0
    for index in range(position.size):
        saved[index], reach = values[index], max(reach, moves.reaches[index])
        position[index] = to_position(coordinates, index, values[index], uniform(stream))
        log_jacobian += to_value(coordinates, index, position[index])[1]
    log_ratio = propose(stream, proposal, independent, position, candidate, scratch[2])
    log_ratio += place(coordinates, candidate, values) - log_jacobian - log_prior - estimate[0]
    new_prior = call_configure(mixture, pool, reach) if log_ratio > -math.inf else -math.inf
    if _is_mistake(new_prior, pool, log_prior):
        return new_prior
    if new_prior > -math.inf:
        new_estimate = call_filter(mixture, pool, cloud, labels, subset, False)
        if math.log(uniform(stream)) < log_ratio + new_prior + new_estimate:
            call_trace_back(pool, cloud, labels)
            estimate[0] = new_estimate
            return 1.0
    copy(saved, values)
    call_configure(mixture, pool, reach)
    return 0.0


@inline
def _order_rows(mixture: Mixture, pool: Pool, mean: float) -> int:
    """Order the rows for the filter. Returns the size of the pseudo-observed subset, whose rows come first."""
    for row in range(pool.order.size):
        pool.order[row] = row
    if mean < 0.0:
        return 0
    shuffle(mixture.context.stream, pool.order)
    return int(_draw(mixture.context.stream, codes.POISSON, mean, 0.0, 0.0, -math.inf, pool.order.size - 1.0))


@inline
def _keep(
    mixture: Mixture, pool: Pool, moves: Moves, labels: Indices, trace: MixtureTrace, draw: int
) -> None:
    kept, sizes, values = trace.labels[draw], pool.scores, mixture.context.values
    copy(values, trace.values[draw])
    for index in range(moves.widths.size):
        trace.positions[draw, index] = to_position(
            moves.coordinates, index, values[index], uniform(mixture.context.stream)
        )
    for row in range(labels.size):
        kept[row] = labels[row]
    trace.clusters[draw] = clusters = renumber(kept, sizes)
    fill(sizes[: clusters + 1], 0.0)
    pairs = 0.0
    for row in range(kept.size):
        pairs += 2.0 * sizes[kept[row]] + 1.0
        sizes[kept[row]] += 1.0
    trace.paired_share[draw] = pairs / kept.size**2


@entry(
    records.MIXTURE,
    records.POOL,
    records.CLOUD,
    records.MOVES,
    PROPOSAL,
    records.INDICES,
    VECTOR,
    VECTOR,
    MATRIX,
    records.MIXTURE_TRACE,
    INTEGER,
)
def run_chain(
    mixture: Mixture,
    pool: Pool,
    cloud: Cloud,
    moves: Moves,
    proposal: Proposal,
    labels: Indices,
    estimate: Floats,
    uncertainties: Floats,
    scratch: Floats,
    trace: MixtureTrace,
    thin: int,
) -> float:
    """Fill the trace. Returns 0; or a fault; or -inf if the chain's own state has no density."""
    stream, by_pmmh = mixture.context.stream, moves.filtering >= records.CONDITIONAL_PMMH
    stale = True  # whether the pool has to be filled from the labels
    for draw in range(trace.accepted.size):
        for _ in range(thin):
            accepted = independent = False
            subset = _order_rows(mixture, pool, moves.subset) if moves.filtering else 0
            if moves.filtering == records.PARTICLE_GIBBS or moves.filtering == records.CONDITIONAL_PMMH:
                estimate[0] = call_filter(mixture, pool, cloud, labels, subset, True)
                if estimate[0] == -math.inf:
                    return -math.inf
                accepted = call_trace_back(pool, cloud, labels)
            if by_pmmh:
                independent = uniform(stream) < proposal.independence
                result = _pmmh_step(
                    mixture, pool, cloud, moves, proposal, independent, labels, subset, estimate, scratch
                )
                if math.isnan(result):
                    return result
                accepted = result == 1.0
            log_likelihood = estimate[0]
            if moves.chances.size or moves.split_merges or not by_pmmh:
                # Rounding error builds up in real-valued statistics, though not in counts.
                if stale or moves.filtering or mixture.merge:
                    call_rebuild(mixture, pool, labels)
                stale = False
                call_sweep(mixture, pool, labels, moves.chances, uncertainties)
                for _ in range(moves.split_merges):
                    accepted |= call_split_or_merge(mixture, pool, labels) and not moves.filtering
            if not by_pmmh:
                log_likelihood = _update_parameters(mixture, pool, moves, labels)
            if pool.totals[EXHAUSTED] or not log_likelihood > -math.inf:
                return log_likelihood
            trace.accepted[draw], trace.independent[draw] = accepted, independent
            trace.log_likelihood[draw] = log_likelihood
        _keep(mixture, pool, moves, labels, trace, draw)
    renumber(labels, pool.scores)
    return 0.0
