"""Predictive densities and marginal likelihoods from a cluster's summary: its sufficient statistics.

Counts n_j under a Dirichlet(a) prior have the Dirichlet-multinomial marginal likelihood, up to a constant,

    Γ(Σ a_j) / Γ(Σ a_j + Σ n_j) × Π Γ(a_j + n_j) / Γ(a_j),

and one more draw is of category j with probability (a_j + n_j) / Σ (a_i + n_i). The other conjugate pairs use the
generated kernel `log_gain`. Operations add their work to the pool's totals, in units of about a nanosecond.
"""

import math

import numpy as np

from ppl.likelihoods.mixture.records import (
    BASELINE,
    CLUSTERS_A_VECTOR,
    EXTREME,
    INDICES,
    LOG_PRIOR,
    MIXTURE,
    POOL,
    REMAINDER,
    WORK,
    Mixture,
    Pool,
)
from ppl.runtime import codes
from ppl.runtime.arrays import Floats, Indices
from ppl.runtime.assistants import fill
from ppl.runtime.interface import call_mixture_kernel
from ppl.runtime.jit import (
    INTEGER,
    MATRIX,
    VECTOR,
    as_bits,
    as_float,
    entry,
    inline,
    internal,
    linked,
    summing,
)
from ppl.runtime.resampling import largest
from ppl.runtime.vector_math import ONE_BITS, log_gamma, log_rising

MANTISSA = 2**52 - 1
# Eight numbers that are within this factor of 1 can be multiplied without overflow or underflow.
ORDINARY = 1e30
# Past this concentration, a difference of log Gamma functions loses too many digits.
LARGE_CONCENTRATION = 1e6
CALL_WORK, DRAW_WORK, LARGE_COUNT_WORK = 40.0, 0.55, 100.0
STATISTIC_WORK, LOG_GAMMA_WORK, COPY_WORK = 5.0, 3.5, 0.1


@inline
def _pair(summary: Floats, slots: Indices, shifts: Floats, at: int) -> float:
    first, second = np.uint64(at), np.uint64(at + 1)
    return (summary[np.uint32(slots[first])] + shifts[first]) * (
        summary[np.uint32(slots[second])] + shifts[second]
    )


@internal
def _log_product(summary: Floats, slots: Indices, shifts: Floats, extreme: bool) -> float:
    """The log of the product of summary[slot] + shift. Binary exponents are summed apart, so it takes only one log."""
    product, exponents, whole = 1.0, 0, 0 if extreme else slots.size - slots.size % 8
    for at in range(0, whole, 8):
        low = _pair(summary, slots, shifts, at) * _pair(summary, slots, shifts, at + 2)
        bits = as_bits(
            product * (low * (_pair(summary, slots, shifts, at + 4) * _pair(summary, slots, shifts, at + 6)))
        )
        product, exponents = as_float((bits & MANTISSA) | ONE_BITS), exponents + (bits >> 52) - 1023
    for at in range(whole, slots.size):
        bits = as_bits(product * (summary[slots[at]] + shifts[at]))
        product, exponents = as_float((bits & MANTISSA) | ONE_BITS), exponents + (bits >> 52) - 1023
    return math.log(product) + exponents * math.log(2.0)


@internal
def _gains(mixture: Mixture, pool: Pool, candidates: Indices, added: Floats) -> None:
    """Put the log predictive density of the statistics `added`, in each candidate, at the start of `pool.gains`."""
    dense, count = (
        mixture.statistics.shape[1],
        (candidates.size + CLUSTERS_A_VECTOR - 1) // CLUSTERS_A_VECTOR * CLUSTERS_A_VECTOR,
    )
    fill(pool.gains[: (dense + 1) * count], 0.0)
    for place in range(candidates.size):
        for statistic in range(dense):
            pool.gains[(statistic + 1) * count + place] = pool.summaries[candidates[place], statistic]
    call_mixture_kernel(mixture.log_gain, mixture.context, count, pool.gains, added)
    pool.totals[WORK] += CALL_WORK + STATISTIC_WORK * dense * count


@internal
def _rising(start: float, count: float) -> float:
    return log_rising(start, count)


@entry(MIXTURE, POOL, INTEGER, INDICES, VECTOR)
def predict(mixture: Mixture, pool: Pool, row: int, candidates: Indices, out: Floats) -> None:
    """The row's log predictive density in each candidate slot, less the terms that all share."""
    begin, middle, end = mixture.bounds[3 * row], mixture.bounds[3 * row + 1], mixture.bounds[3 * row + 2]
    last, dense = mixture.bounds[3 * row + 3], mixture.statistics.shape[1]
    prior, slots, earlier = mixture.context.prior, mixture.slots[begin:end], mixture.amounts[begin:end]
    shifts, split = pool.shifts[: end - begin], middle - begin
    for i in range(slots.size):
        shifts[i] = prior[np.uint32(slots[i])] + earlier[i]
    if dense:
        _gains(mixture, pool, candidates, mixture.statistics[row])
    extreme = pool.totals[EXTREME] > 0.0
    for place in range(candidates.size):
        summary, total = pool.summaries[candidates[place]], pool.gains[place] if dense else 0.0
        if slots.size:
            total += _log_product(summary, slots[:split], shifts[:split], extreme)
            total -= _log_product(summary, slots[split:], shifts[split:], extreme)
        for large in range(end, last):
            slot = mixture.slots[large]
            total += mixture.signs[slot - dense] * _rising(
                prior[slot] + summary[slot], mixture.amounts[large]
            )
        # If the arithmetic left the range of floats, the row cannot join this cluster.
        out[place] = total if total < math.inf else -math.inf
    each = (CALL_WORK + DRAW_WORK * slots.size if slots.size else 0.0) + LARGE_COUNT_WORK * (last - end)
    pool.totals[WORK] += CALL_WORK + DRAW_WORK * slots.size + candidates.size * each


@entry(MIXTURE, POOL, INTEGER, INTEGER, INTEGER)
def absorb(mixture: Mixture, pool: Pool, row: int, slot: int, sign: int) -> bool:
    """Add a row to a cluster or, with a sign of -1, remove it. Returns whether cancellation spoiled the statistics."""
    summary, end, dense = pool.summaries[slot], mixture.bounds[3 * row + 2], mixture.statistics.shape[1]
    singles, step = mixture.slots[mixture.bounds[3 * row] : end], float(sign)
    for i in range(singles.size):
        summary[np.uint32(singles[i])] += step
    for large in range(end, mixture.bounds[3 * row + 3]):
        summary[mixture.slots[large]] += step * mixture.amounts[large]
    pool.sizes[slot] += step
    pool.totals[WORK] += CALL_WORK + 1.5 * DRAW_WORK * singles.size + 3 * dense
    return (
        dense > 0
        and call_mixture_kernel(mixture.merge, mixture.context, sign, summary, mixture.statistics[row]) > 0.0
    )


@summing
def _log_gammas(prior: Floats, counts: Floats, signs: Floats) -> float:
    total = 0.0
    for i in range(signs.size):
        total += signs[i] * log_gamma(prior[i] + counts[i])
    return total


@internal
def _how_many_extreme(prior: Floats) -> int:
    count = 0
    for i in range(prior.size):
        count += (prior[i] > ORDINARY) | (prior[i] < 1.0 / ORDINARY)
    return count


@entry(MIXTURE, POOL, INTEGER)
def evidence(mixture: Mixture, pool: Pool, slot: int) -> float:
    """The log marginal likelihood of a cluster's rows, less the terms that no partition changes."""
    dense, summary, total = mixture.statistics.shape[1], pool.summaries[slot], 0.0
    prior, counts, signs = mixture.context.prior[dense:], summary[dense:], mixture.signs
    if math.isnan(pool.totals[BASELINE]):
        for i in range(signs.size):
            total += signs[i] * _rising(prior[i], counts[i])
    else:
        total = _log_gammas(prior, counts, signs) - pool.totals[BASELINE]
    if dense:
        _gains(mixture, pool, pool.slots[:1], summary)
        total += pool.gains[0]
    pool.totals[WORK] += CALL_WORK + LOG_GAMMA_WORK * signs.size
    return total if total < math.inf else -math.inf


@entry(MIXTURE, POOL, INTEGER)
def configure(mixture: Mixture, pool: Pool, reach: int) -> float:
    """Recompute what depends on the parameters, as far as `reach` says. Returns their log prior, or a fault."""
    context, dense, empty = mixture.context, mixture.statistics.shape[1], pool.summaries[0]
    log_prior = call_mixture_kernel(mixture.set_priors, context, 0, pool.totals[LOG_PRIOR:], empty)
    pool.totals[WORK] += 4 * CALL_WORK + 1.5 * empty.size
    if not log_prior > -math.inf:
        return log_prior
    if reach >= codes.REACHES_PRIORS and mixture.signs.size:
        prior = context.prior[dense : empty.size]
        baseline = _log_gammas(prior, empty[dense:], mixture.signs)
        pool.totals[BASELINE] = baseline if largest(prior) < LARGE_CONCENTRATION else math.nan
        pool.totals[EXTREME] = _how_many_extreme(prior)
        pool.totals[WORK] += LOG_GAMMA_WORK * prior.size
    if reach >= codes.REACHES_ROWS:
        pool.totals[REMAINDER] = 0.0
        for row in range(mixture.statistics.shape[0]):
            fill(mixture.statistics[row], 0.0)
            remainder = call_mixture_kernel(mixture.summarise, context, row, mixture.statistics[row], empty)
            if math.isnan(remainder):
                return remainder
            pool.totals[REMAINDER] += remainder
        pool.totals[WORK] += mixture.statistics.shape[0] * (CALL_WORK + 5.0 * context.table.shape[1])
    return log_prior


@inline
def open_slot(pool: Pool) -> int:
    """Start an empty cluster in the next free slot, and return that slot. The caller ensures that there is one."""
    pool.used[0] += 1
    slot = pool.slots[pool.used[0]]
    fill(pool.summaries[slot], 0.0)
    pool.sizes[slot] = 0.0
    pool.totals[WORK] += COPY_WORK * pool.summaries.shape[1]
    return slot


@inline
def close_slot(pool: Pool, slot: int) -> None:
    place, last = 1, pool.used[0]
    while pool.slots[place] != slot:
        place += 1
    pool.slots[place], pool.slots[last] = pool.slots[last], slot
    pool.used[0] -= 1


@inline
def concentration(mixture: Mixture) -> float:
    return mixture.context.prior[mixture.context.prior.size - 1]


@inline
def log_normaliser(mixture: Mixture) -> float:
    """The Chinese restaurant process's log normalising constant for n rows, log Γ(α + n) - log Γ(α)."""
    return _rising(concentration(mixture), float(mixture.statistics.shape[0]))


call_predict, call_absorb = linked(predict), linked(absorb)
call_evidence, call_configure = linked(evidence), linked(configure)


@entry(MIXTURE, POOL, INTEGER, INDICES, MATRIX)
def predict_rows(mixture: Mixture, pool: Pool, first_row: int, candidates: Indices, out: Floats) -> None:
    for place in range(out.shape[0]):
        call_predict(mixture, pool, first_row + place, candidates, out[place])
