"""Integrates the start δ out, and gives the slopes that this implies.

Given δ, an innovation v is Normal(u . δ, F), where -u holds the innovations of the columns of A. Givens rotations
without square roots (Gentleman 1973) merge that row into U δ ~ Normal(z, 1 / D). Then δ has a mean d and a covariance
C C'. The collapse adds A d to m and B B' to P, for B = A C, and after it the filter is the ordinary one.

If m and P then have the slopes g and G, let h = -B' g and W = I + 2 B' G B. With e = v - u . d and w = C' u, the slopes are

    -(e + h . w) / F  for v,    that times -d, less C (e h + W w) / F,  for u,
    ((e² + 2 e h . w + w . W w) / F - 1) / 2F  for F,    g d' + 2 G B C'  for A.
"""

import math

from ppl.runtime.faults import flag
from ppl.runtime.jit import inline, internal, select
from ppl.runtime.kalman.algebra import (
    Run,
    add_multiple,
    anywhere,
    cell,
    copy,
    dot,
    larger,
    multiply,
    of_phase,
    packed,
    read,
)
from ppl.runtime.kalman.layout import (
    ALONE,
    COLUMN_ROWS,
    ESTIMATE,
    GAINS,
    INFORMATION,
    LAST,
    LINE,
    NOISE,
    OBSERVATION,
    OBSERVATIONS,
    PRECISION,
    PRIOR,
    RECORD,
    SCALE,
    VARIANCE,
)
from ppl.runtime.kalman.means import scored
from ppl.runtime.kalman.start import HARMLESS
from ppl.runtime.lanes import narrow, spread
from ppl.runtime.vector_math import log

# The data leave a Flat state undetermined if its information is under the first, or under this share of what it would
# have with no other.
LEAST_INFORMATION, COLLINEAR = 1e-100, 1e-22


@inline
def regress(run: Run, step: int, gains: int, records: int, count: int) -> None:
    """Merge in a step's observations, and add them to the log-likelihood."""
    plan, rows, row = run.plan, narrow(run.tape), run.plan.vectors
    for observation in range(of_phase(run, step, OBSERVATIONS), of_phase(run, step, LAST), OBSERVATION):
        if math.isnan(cell(run, step, observation)):
            continue
        own, place = gains + read(run, observation + GAINS), records + read(run, observation + RECORD)
        weight, residual = rows[own + PRECISION], rows[place]
        for j in range(count):
            effect = rows[row + j] = -rows[place + (j + 1) * plan.record_rows]
            rows[plan.regression + (LINE + plan.noises) * j + ALONE] += weight * effect * effect
        for j in range(count):
            line, pivot = plan.regression + (LINE + plan.noises) * j, rows[row + j]
            before = rows[line + INFORMATION]
            after = rows[line + INFORMATION] = before + weight * pivot * pivot
            inverse = 1.0 / after
            kept, gain = before * inverse, weight * pivot * inverse
            for k in range(j + 1, count):
                old, new = rows[line + LINE + k], rows[row + k]
                rows[row + k], rows[line + LINE + k] = new - pivot * old, kept * old + gain * new
            estimate = rows[line + ESTIMATE]
            rows[line + ESTIMATE] = kept * estimate + gain * residual
            residual, weight = residual - pivot * estimate, weight * kept
        rows[0] = scored(run, step, observation, rows[0], own, residual * (residual * weight))
    growth = rows[plan.growth]
    for j in range(count):
        peak = spread(0.0)
        for i in range(plan.size):
            peak = larger(peak, abs(rows[plan.columns + (j + 1) * plan.size + i]))
        growth = larger(growth, peak * rows[plan.priors + COLUMN_ROWS * j + SCALE])
    rows[plan.growth] = growth


@internal
def solve(run: Run, count: int) -> bool:
    """Write d, C and B. Returns whether a collapse would cost P no digits that matter."""
    plan, rows, size, length = run.plan, narrow(run.tape), run.plan.size, LINE + run.plan.noises
    for j in range(count - 1, -1, -1):
        line, root, factor = plan.regression + length * j, plan.root + count * j, plan.factors + size * j
        later = dot(run.tape, line + LINE + j + 1, plan.estimate + j + 1, count - j - 1)
        rows[plan.estimate + j] = rows[line + ESTIMATE] - later
        rows[root + j] = 1.0 / math.sqrt(rows[line + INFORMATION])
        for k in range(j - 1, -1, -1):
            rows[root + k] = -dot(run.tape, plan.regression + length * k + LINE + k + 1, root + k + 1, j - k)
        for i in range(size):
            rows[factor + i] = 0.0
        for k in range(j + 1):
            add_multiple(run.tape, plan.columns + (k + 1) * size, rows[root + k], factor, size)
    for i in range(size):
        variance = spread(0.0)
        for j in range(count):
            variance += rows[plan.factors + size * j + i] * rows[plan.factors + size * j + i]
        room = HARMLESS * (rows[plan.levels + i] + rows[plan.covariance + packed(i, i)])
        if anywhere((variance > room) & (rows[0] > -math.inf)):
            return False
    return True


@internal
def collapse(run: Run, count: int) -> None:
    """The log-likelihood gets the determinant of δ's information. A Flat prior counts as Normal with no variance term."""
    plan, rows, size = run.plan, narrow(run.tape), run.plan.size
    for j in range(count):
        line, priors = plan.regression + (LINE + plan.noises) * j, plan.priors + COLUMN_ROWS * j
        information, code = rows[line + INFORMATION], read(run, plan.flat + int(run.tape[priors + NOISE, 0]))
        if code < 0:
            information *= rows[priors + PRIOR]
        else:
            rows[0] = flag(rows[0], information < LEAST_INFORMATION + COLLINEAR * rows[line + ALONE], code)
        rows[0] = select(rows[0] > -math.inf, rows[0] - 0.5 * log(information), rows[0])
        add_multiple(run.tape, plan.columns + (j + 1) * size, rows[plan.estimate + j], plan.columns, size)
        factor = plan.factors + size * j
        for i in range(size):
            add_multiple(run.tape, factor, rows[factor + i], plan.covariance + packed(i, 0), i + 1)


@internal
def reverse_collapse(run: Run, count: int) -> None:
    """Write h, W and the slopes of A."""
    plan, tape, rows, size = run.plan, run.tape, narrow(run.tape), run.plan.size
    for j in range(count):
        product, slopes = plan.product + size * j, plan.column_slopes + (j + 1) * size
        multiply(tape, plan.covariance_slopes, plan.factors + size * j, product, size)
        rows[plan.pull + j] = -dot(tape, plan.factors + size * j, plan.column_slopes, size)
        for i in range(size):
            rows[slopes + i] = rows[plan.column_slopes + i] * rows[plan.estimate + j]
        for k in range(j + 1):
            entry = 2.0 * dot(tape, plan.factors + size * k, product, size)
            rows[plan.curvature + packed(j, k)] = entry + (1.0 if k == j else 0.0)
            weight = 2.0 * rows[plan.root + count * j + k]
            add_multiple(tape, product, weight, plan.column_slopes + (k + 1) * size, size)


@inline
def reverse_regression(run: Run, step: int, gains: int, records: int, count: int, last: bool) -> None:
    """Write the slopes of a step's innovations, and add to those of F. If the collapse came `last`, W is I."""
    plan, tape, rows, longest = run.plan, run.tape, narrow(run.tape), max(run.plan.size, run.plan.noises)
    row, whitened, pulled = plan.vectors, plan.vectors + longest, plan.vectors + 2 * longest
    for observation in range(of_phase(run, step, OBSERVATIONS), of_phase(run, step, LAST), OBSERVATION):
        if math.isnan(cell(run, step, observation)):
            continue
        own, place = read(run, observation + GAINS), read(run, observation + RECORD)
        precision, residual, shift = rows[gains + own + PRECISION], rows[records + place], spread(0.0)
        for j in range(count):
            rows[row + j] = -rows[records + place + (j + 1) * plan.record_rows]
            residual -= rows[row + j] * rows[plan.estimate + j]
            rows[whitened + j] = dot(tape, plan.root + count * j, row, j + 1)
            shift += rows[plan.pull + j] * rows[whitened + j]
        if last:
            copy(tape, whitened, pulled, count)
        else:
            multiply(tape, plan.curvature, whitened, pulled, count)
        square = residual * (residual + 2.0 * shift) + dot(tape, whitened, pulled, count)
        rows[plan.gain_slopes + own + VARIANCE] += 0.5 * precision * (square * precision - 1.0)
        slope = rows[plan.record_slopes + place] = -(residual + shift) * precision
        for j in range(count):
            rows[row + j] = slope * rows[plan.estimate + j]
            weight = (residual * rows[plan.pull + j] + rows[pulled + j]) * precision
            add_multiple(tape, plan.root + count * j, weight, row, j + 1)
        for j in range(count):
            rows[plan.record_slopes + (j + 1) * plan.record_rows + place] = rows[row + j]
