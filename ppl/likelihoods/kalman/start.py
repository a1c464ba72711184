"""The start δ of the augmented Kalman filter (de Jong 1991): see `kalman.records` for the symbols.

Given δ, an observation's innovation v is Normal(u . δ, F). That is a row of a regression, and Givens rotations without
square roots (Gentleman 1973) merge it into U, z and D. They are written in variances, so that F may be zero.

With B = A U⁻¹, the state is m + B z + B ε + e for independent ε ~ Normal(0, D). A collapse moves B z into m, and some
of the ε into P. A lane has at most two, at steps that depend on no other lane:

- A WHOLE one, once it would cost P no digits that matter. After it, the filter is the ordinary one.
- A PARTIAL one, if A explodes, as it does when an exact observation is a moving average that is not invertible. It
  keeps the ε that the data have not yet reached, as the new δ.
"""

import math
from typing import Any

from ppl.likelihoods.kalman.algebra import CANCELLED_IN_START, any_nonzero, packed, snapped, snapped_dot
from ppl.likelihoods.kalman.records import (
    ESTIMATE,
    GROWTH,
    KEPT,
    MEAN,
    NOISE_LEVEL,
    PARTIAL,
    PEAK,
    START_ROWS,
    UNDETERMINED,
    VARIANCE,
    WHOLE,
    Belief,
    History,
    StateSpace,
    Work,
)
from ppl.runtime.arrays import Floats
from ppl.runtime.jit import inline, internal
from ppl.runtime.lanes import any_positive, broadcast, if_less, lanes, magnitude

# A whole collapse may give an element this many times the variance that a step's noises give it.
HARMLESS = 1e4
# A has exploded when it has grown this much. One step counts for little, since it may be only a change of units.
MOST_GROWTH, MOST_IN_A_STEP = 1e4, 30.0


@internal
def move_start(model: StateSpace, belief: Belief, work: Work) -> None:
    """Replace A by T A."""
    size, before, rows = model.offsets.shape[1], work.vectors[0], lanes(belief.start)
    for noise in range(belief.start.shape[0]):
        column, peak = lanes(belief.loadings[noise]), rows[noise, PEAK]
        greatest = peak
        for i in range(size):
            lanes(before)[i] = column[i]
        for i in range(size):
            value = column[i] = snapped_dot(model, work.fixed, i, before)
            greatest = if_less(greatest, magnitude(value), magnitude(value), greatest)
        rows[noise, PEAK] = greatest
        rows[noise, GROWTH] *= if_less(
            greatest, MOST_IN_A_STEP * peak, greatest / peak, if_less(0.0, peak, MOST_IN_A_STEP, 1.0)
        )


@inline
def regress(start: Floats, row: Floats, terms: Floats, innovation: Any, variance: Any) -> tuple[Any, Any]:
    """Merge in a row u, which is used up. Returns the innovation and its variance, with δ integrated out."""
    count, rows, left, sizes = start.shape[0], lanes(start), lanes(row), lanes(terms)
    for noise in range(count):
        sizes[noise] = magnitude(left[noise])
    for noise in range(count):
        pivot = left[noise]
        if not any_nonzero(pivot):
            continue
        covariance = pivot * rows[noise, VARIANCE]
        total = variance + pivot * covariance
        kept, gain = if_less(0.0, total, variance / total, 1.0), if_less(0.0, total, covariance / total, 0.0)
        for other in range(noise + 1, count):
            old, new = rows[noise, START_ROWS + other], left[other]
            sizes[other] += magnitude(pivot * old)
            left[other] = snapped(new - pivot * old, sizes[other], CANCELLED_IN_START)
            rows[noise, START_ROWS + other] = snapped(
                kept * old + gain * new, magnitude(gain * new), CANCELLED_IN_START
            )
        estimate = rows[noise, ESTIMATE]
        rows[noise, ESTIMATE] = kept * estimate + gain * innovation
        rows[noise, VARIANCE] *= kept
        innovation, variance = innovation - pivot * estimate, total
    return innovation, variance


@internal
def _factorise(belief: Belief, work: Work) -> None:
    """Write B to the work's factors."""
    size, factors, terms = work.factors.shape[1], lanes(work.factors), lanes(work.vectors[0])
    for noise in range(belief.start.shape[0]):
        for i in range(size):
            factors[noise, i], terms[i] = lanes(belief.loadings[noise])[i], 0.0
        for other in range(noise):
            weight = lanes(belief.start)[other, START_ROWS + noise]
            for i in range(size if any_nonzero(weight) else 0):
                term = weight * factors[other, i]
                factors[noise, i] -= term
                terms[i] += magnitude(term)
        for i in range(size):
            factors[noise, i] = snapped(factors[noise, i], terms[i], CANCELLED_IN_START)


@inline
def _reached(model: StateSpace, start: Floats, noise: int) -> Any:
    """1 where the data have told much of this noise, and 0 elsewhere."""
    return if_less(lanes(start)[noise, VARIANCE], min(0.5 * model.prior[noise], UNDETERMINED), 1.0, 0.0)


@internal
def _collapse(model: StateSpace, belief: Belief, work: Work, history: History, step: int, kind: int) -> None:
    """Collapse the lanes that are marked with this step. B must be in the work's factors."""
    count, size, rows = belief.start.shape[0], work.factors.shape[1], lanes(belief.start)
    mean, covariance = lanes(belief.vectors[MEAN]), lanes(belief.covariances[step & 1])
    chosen, records = at_step(belief, kind, step), lanes(history.collapses)
    for noise in range(count):
        factor, column = lanes(work.factors[noise]), lanes(belief.loadings[noise])
        moved = chosen * _reached(model, belief.start, noise) if kind == PARTIAL else chosen
        if history.collapses.shape[0]:
            at = kind * count + noise
            for row in range(history.collapses.shape[1]):
                value = factor[row - START_ROWS - count] if row >= START_ROWS + count else rows[noise, row]
                records[at, row] = if_less(
                    0.0, chosen, 1.0 - moved if row == KEPT else value, records[at, row]
                )
        for i in range(size):
            mean[i] = if_less(0.0, chosen, mean[i] + factor[i] * rows[noise, ESTIMATE], mean[i])
            column[i] = if_less(0.0, moved, 0.0, if_less(0.0, chosen, factor[i], column[i]))
            weighted = factor[i] * rows[noise, VARIANCE]
            for j in range(i + 1 if any_nonzero(weighted) else 0):
                entry = covariance[packed(i, j)]
                covariance[packed(i, j)] = if_less(0.0, moved, entry + weighted * factor[j], entry)
        for row in range(START_ROWS, START_ROWS + count):
            rows[noise, row] = if_less(0.0, chosen, 0.0, rows[noise, row])
        rows[noise, ESTIMATE] = if_less(0.0, chosen, 0.0, rows[noise, ESTIMATE])
        rows[noise, VARIANCE] = if_less(0.0, moved, 0.0, rows[noise, VARIANCE])


@inline
def at_step(belief: Belief, kind: int, step: int) -> Any:
    """1 in the lanes that have this kind of collapse at this step, and 0 in the others."""
    return if_less(magnitude(lanes(belief.collapsed)[kind] - step), 0.5, 1.0, 0.0)


@inline
def yet_to_collapse(belief: Belief, kind: int) -> Any:
    return if_less(lanes(belief.collapsed)[kind], math.inf, 0.0, 1.0)


@internal
def collapse_if_due(model: StateSpace, belief: Belief, work: Work, history: History, step: int) -> None:
    rows, collapsed, factors = lanes(belief.start), lanes(belief.collapsed), lanes(work.factors)
    exploded, ready = broadcast(0.0), yet_to_collapse(belief, WHOLE)
    for noise in range(belief.start.shape[0]):
        exploded += if_less(MOST_GROWTH, rows[noise, GROWTH], _reached(model, belief.start, noise), 0.0)
    exploded *= ready * yet_to_collapse(belief, PARTIAL)
    if any_positive(exploded):
        collapsed[PARTIAL] = if_less(0.0, exploded, step, collapsed[PARTIAL])
        _factorise(belief, work)
        _collapse(model, belief, work, history, step, PARTIAL)
    # The test costs as much as many steps, so it is made only when the steps have doubled.
    if step & (step - 1):
        return
    for noise in range(belief.start.shape[0]):
        ready = if_less(UNDETERMINED, rows[noise, VARIANCE], 0.0, ready)
    if any_positive(ready):
        _factorise(belief, work)
        for i in range(work.factors.shape[1]):
            variance = broadcast(0.0)
            for noise in range(belief.start.shape[0]):
                variance += factors[noise, i] * factors[noise, i] * rows[noise, VARIANCE]
            ready = if_less(HARMLESS * lanes(belief.vectors)[NOISE_LEVEL, i], variance, 0.0, ready)
    if any_positive(ready):
        collapsed[WHOLE] = if_less(0.0, ready, step, collapsed[WHOLE])
        _collapse(model, belief, work, history, step, WHOLE)


@internal
def write_moments(belief: Belief, work: Work, step: int, augmented: bool, out: Floats) -> None:
    """Write the first lane's (size, 2) means and sds. An element that is still Flat has NaN and infinity."""
    if augmented:
        _factorise(belief, work)
    for i in range(out.shape[0]):
        mean, variance = belief.vectors[MEAN, i, 0], belief.covariances[step & 1, packed(i, i), 0]
        for noise in range(belief.start.shape[0] if augmented else 0):
            factor, own = work.factors[noise, i, 0], belief.start[noise, VARIANCE, 0]
            mean += factor * belief.start[noise, ESTIMATE, 0]
            variance += math.inf if own > UNDETERMINED and factor != 0.0 else factor * factor * own
        out[i, 0], out[i, 1] = mean if variance < math.inf else math.nan, math.sqrt(max(variance, 0.0))
