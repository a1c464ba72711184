"""The recursion of P, which gives the gains, and its reverse.

An observation of d . s with the noise variance H has M = P d, F = d . M + H and K = M / F, and leaves P - K M'
(Koopman and Durbin 2000). The slope G of P is the symmetric matrix for which a change dP adds the trace of G dP.
"""

import math
from typing import Any

from ppl.runtime.jit import inline, select
from ppl.runtime.kalman.algebra import (
    TINY,
    Run,
    add_row,
    add_slope,
    anywhere,
    cell,
    coefficient,
    copy,
    dot,
    multiply,
    of_phase,
    packed,
    read,
)
from ppl.runtime.kalman.layout import (
    ACTIVE,
    BEGIN,
    CONSTANT,
    END,
    ENTRY,
    FIRST,
    GAIN,
    GAINS,
    INDEX,
    LAST,
    LOADINGS,
    NOISE_ROWS,
    OBSERVATION,
    OBSERVATIONS,
    OWNER,
    PRECISION,
    SD,
    SHARE,
    VARIANCE,
)
from ppl.runtime.lanes import narrow, spread
from ppl.runtime.vector_math import HALF_LOG_TWO_PI, log_of_normal

# A difference that is this small beside its terms is taken for zero.
CANCELLED = 1e-14
# An update that leaves less than this share of a variance takes care of its digits.
STEEP = 1e-4


@inline
def _sandwich(run: Run, step: int, links: int, triangle: int) -> None:
    """Replace S by T S T', for the T that has these entries. T S is left in the product."""
    plan, rows = run.plan, narrow(run.tape)
    size, end = plan.size, links + plan.transposed - plan.links
    for at in range(links, end, ENTRY):
        out, keep = plan.product + size * read(run, at + OWNER), at != read(run, at + FIRST)
        add_row(run.tape, triangle, read(run, at + INDEX), coefficient(run, at, step), out, size, keep)
    for at in range(links, end, ENTRY):
        i, link, keep = read(run, at + OWNER), coefficient(run, at, step), at != read(run, at + FIRST)
        out, column = triangle + packed(i, 0), plan.product + read(run, at + INDEX)
        for j in range(i + 1):
            rows[out + j] = select(keep, rows[out + j], 0.0) + link * rows[column + j * size]


@inline
def _weight(run: Run, entry: int, step: int) -> Any:
    """The variance with which a loading's noise enters P."""
    return (
        spread(1.0)
        if step
        else narrow(run.tape)[run.plan.shares + NOISE_ROWS * read(run, entry + OWNER) + SHARE]
    )


@inline
def _downdate(run: Run, gain: int, signal: Any, share: Any, steep: bool) -> None:
    """If `steep`, what an exact observation would leave is snapped to zero before the noise's `share` is returned."""
    plan, rows = run.plan, narrow(run.tape)
    at, cross = plan.covariance, plan.vectors
    if steep:
        inverse = select(signal > 0.0, 1.0 / signal, 0.0)
        for i in range(plan.size):
            exact = rows[cross + i] * inverse
            for j in range(i + 1):
                entry, removed = rows[at + j], exact * rows[cross + j]
                left = select(abs(entry - removed) < CANCELLED * abs(entry) + TINY, 0.0, entry - removed)
                rows[at + j] = left + share * removed
            at += i + 1
    else:
        for i in range(plan.size):
            factor = rows[gain + i]
            for j in range(i + 1):
                rows[at + j] -= factor * rows[cross + j]
            at += i + 1


@inline
def _condition(run: Run, step: int, observation: int, gains: int) -> None:
    plan, tape, rows = run.plan, run.tape, narrow(run.tape)
    size, cross, begin, end = (
        plan.size,
        plan.vectors,
        read(run, observation + BEGIN),
        read(run, observation + END),
    )
    kept = gains + GAIN + size
    for at in range(begin, end, ENTRY):
        add_row(
            tape, plan.covariance, read(run, at + INDEX), coefficient(run, at, step), cross, size, at != begin
        )
        if read(run, at + ACTIVE):
            add_row(tape, plan.covariance, read(run, at + INDEX), spread(1.0), kept, size, False)
            kept += size
    signal = rounding = spread(0.0)
    for at in range(begin, end, ENTRY):
        loading, index = coefficient(run, at, step), read(run, at + INDEX)
        signal += loading * rows[cross + index]
        rounding += loading * loading * rows[plan.rounding + index]
    sd, signal = coefficient(run, read(run, observation + SD), step), select(signal < TINY, 0.0, signal)
    variance = signal + sd * sd
    sound = (variance > CANCELLED * rounding + TINY) & (variance < math.inf)
    precision = select(sound, 1.0 / variance, 0.0)
    rows[gains + VARIANCE], rows[gains + PRECISION] = variance, precision
    rows[gains + CONSTANT] = select(sound, -HALF_LOG_TWO_PI - 0.5 * log_of_normal(variance), math.nan)
    steep = precision < 0.0
    for i in range(size):
        gain = rows[gains + GAIN + i] = rows[cross + i] * precision
        steep |= gain * rows[cross + i] > (1.0 - STEEP) * rows[plan.covariance + packed(i, i)] + TINY
    _downdate(run, gains + GAIN, signal, sd * sd * precision, anywhere(steep))
    if end - begin == ENTRY:
        # An element that is observed alone has lost no digits.
        own = read(run, begin + INDEX)
        rows[plan.rounding + own] = rows[plan.covariance + packed(own, own)]


@inline
def find_gains(run: Run, step: int, gains: int) -> None:
    """Take P through a step, and write that step's gains from this row on."""
    plan, rows = run.plan, narrow(run.tape)
    if step:
        copy(run.tape, plan.covariance, gains, packed(plan.size, 0))
        _sandwich(run, step, plan.links, plan.covariance)
    for at in range(of_phase(run, step, LOADINGS), of_phase(run, step, OBSERVATIONS), ENTRY):
        loading, index = coefficient(run, at, step) * _weight(run, at, step), read(run, at + INDEX)
        for other in range(read(run, at + FIRST), at + 1, ENTRY):
            rows[plan.covariance + packed(index, read(run, other + INDEX))] += loading * coefficient(
                run, other, step
            )
    for i in range(plan.size):
        rows[plan.rounding + i] = abs(rows[plan.covariance + packed(i, i)])
    for observation in range(of_phase(run, step, OBSERVATIONS), of_phase(run, step, LAST), OBSERVATION):
        if not math.isnan(cell(run, step, observation)):
            _condition(run, step, observation, gains + read(run, observation + GAINS))


@inline
def _reverse_condition(run: Run, step: int, observation: int, gains: int) -> None:
    plan, tape, rows, place = run.plan, run.tape, narrow(run.tape), read(run, observation + GAINS)
    size, own, slopes, cross = plan.size, gains + place, plan.gain_slopes + place, plan.vectors
    begin, end = read(run, observation + BEGIN), read(run, observation + END)
    # `cross` holds G K, and then the slope of M. `total` is that of F.
    multiply(tape, plan.covariance_slopes, own + GAIN, cross, size)
    total, precision = rows[slopes + VARIANCE], rows[own + PRECISION]
    rows[slopes + VARIANCE] = 0.0
    for i in range(size):
        difference = rows[slopes + GAIN + i] * precision - rows[cross + i]
        total -= rows[own + GAIN + i] * difference
        rows[cross + i], rows[slopes + GAIN + i] = difference - rows[cross + i], 0.0
    sd = read(run, observation + SD)
    add_slope(run, sd, step, 2.0 * coefficient(run, sd, step) * total)
    for at in range(begin, end, ENTRY):
        rows[cross + read(run, at + INDEX)] += total * coefficient(run, at, step)
    kept = own + GAIN + size
    for at in range(begin, end, ENTRY):
        index, half = read(run, at + INDEX), 0.5 * coefficient(run, at, step)
        if read(run, at + ACTIVE):
            direct = total * rows[own + GAIN + index] * rows[own + VARIANCE]
            add_slope(run, at, step, direct + dot(tape, kept, cross, size))
            kept += size
        entry = plan.covariance_slopes + packed(index, 0)
        rows[entry + index] += half * rows[cross + index]
        for j in range(size):
            rows[entry] += half * rows[cross + j]
            entry += 1 if j < index else j + 1


@inline
def reverse_gains(run: Run, step: int, gains: int) -> None:
    """Take G back through a step. It uses up the slopes of the gains, from all the steps that shared them."""
    plan, rows, size = run.plan, narrow(run.tape), run.plan.size
    first = of_phase(run, step, OBSERVATIONS)
    for observation in range(of_phase(run, step, LAST) - OBSERVATION, first - 1, -OBSERVATION):
        if not math.isnan(cell(run, step, observation)):
            _reverse_condition(run, step, observation, gains)
    for at in range(of_phase(run, step, LOADINGS), first, ENTRY):
        weight, index = 2.0 * _weight(run, at, step), read(run, at + INDEX)
        for other in range(read(run, at + FIRST), at + 1, ENTRY):
            slope = weight * rows[plan.covariance_slopes + packed(index, read(run, other + INDEX))]
            add_slope(run, at, step, slope * coefficient(run, other, step))
            if other != at:
                add_slope(run, other, step, slope * coefficient(run, at, step))
    if step:
        _sandwich(run, step, plan.transposed, plan.covariance_slopes)
        # The slope of T is 2 G T P.
        for at in range(plan.links, plan.transposed, ENTRY):
            if read(run, at + ACTIVE):
                column, index, total = (
                    plan.product + read(run, at + OWNER),
                    read(run, at + INDEX),
                    spread(0.0),
                )
                entry = gains + packed(index, 0)
                for j in range(size):
                    total += rows[column + j * size] * rows[entry]
                    entry += 1 if j < index else j + 1
                add_slope(run, at, step, 2.0 * total)
