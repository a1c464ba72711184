"""The Kalman filter (Kalman 1960), one scalar observation at a time (Koopman and Durbin 2000).

An observation of d . s with the noise variance H has the innovation v, and with the symbols of `kalman.records`

    S = d . P d,    F = S + H,    K = P d / F,    u = A' d,
    m <- m + K v,    A <- A - K u',    P <- (P - P d d' P / S) + (H / F) P d d' P / S.

The bracket is what an exact observation would leave. Its cancellation is snapped to zero before the noise's share is
added, so a very small H keeps its digits. Nothing is divided by H, which may be zero.
"""

import math
from typing import Any

from ppl.likelihoods.kalman.algebra import (
    CANCELLED,
    CANCELLED_IN_START,
    TINY,
    add_multiple,
    dot,
    multiply,
    packed,
    snapped,
    snapped_dot,
)
from ppl.likelihoods.kalman.coefficients import prepare, vary
from ppl.likelihoods.kalman.records import (
    BELIEF,
    CODE,
    COLUMN,
    CROSS,
    FAULT,
    GAIN_ROWS,
    GROWTH,
    HISTORY,
    INNOVATION,
    LAST_GAIN,
    LAST_PRECISION,
    LAST_VARIANCE,
    LOG_LIKELIHOOD,
    LOG_WEIGHT,
    LOGGED,
    MEAN,
    NOISE_LEVEL,
    OFFSET,
    PEAK,
    PRECISION,
    RESIDUAL,
    ROUNDED_AT,
    ROW,
    SD,
    SPREAD,
    STATE_SPACE,
    TERMS,
    VARIANCE,
    WHOLE,
    WORK,
    Belief,
    History,
    StateSpace,
    Work,
)
from ppl.likelihoods.kalman.start import (
    collapse_if_due,
    move_start,
    regress,
    write_moments,
    yet_to_collapse,
)
from ppl.likelihoods.kalman.steady import repeats, settle
from ppl.runtime import faults
from ppl.runtime.arrays import Floats
from ppl.runtime.codes import LANES
from ppl.runtime.interface import call_lane_kernel
from ppl.runtime.jit import CUBE, INTEGER, MATRIX, VECTOR, entry, inline, internal, select
from ppl.runtime.lanes import any_positive, broadcast, flat, if_less, lanes, magnitude
from ppl.runtime.vector_math import HALF_LOG_TWO_PI, log_of_normal


@internal
def _begin(model: StateSpace, belief: Belief, fixed: Floats) -> None:
    for array in (
        flat(belief.vectors),
        flat(belief.covariances[0]),
        flat(belief.start),
        flat(belief.loadings),
    ):
        for index in range(array.size):
            array[index] = 0.0
    count, rows = belief.start.shape[0], lanes(belief.start)
    lanes(belief.collapsed)[0] = lanes(belief.collapsed)[1] = math.inf if count else -1.0
    for i in range(model.offsets.shape[1]):
        lanes(belief.vectors)[MEAN, i] = lanes(fixed)[model.offsets[0, i]]
    for noise in range(count):
        column, peak = belief.loadings[noise], broadcast(0.0)
        add_multiple(model, fixed, model.noises[0] + noise, broadcast(1.0), column)
        for i in range(column.shape[0]):
            peak = if_less(peak, magnitude(lanes(column)[i]), magnitude(lanes(column)[i]), peak)
        rows[noise, VARIANCE], rows[noise, PEAK], rows[noise, GROWTH] = model.prior[noise], peak, 1.0


@inline
def _predict(model: StateSpace, belief: Belief, work: Work, step: int, steady: bool) -> None:
    """Replace m by offset + T m, and unless it is `steady`, P by T P T' + R R'."""
    size, fixed, starts, entries = model.offsets.shape[1], lanes(work.fixed), model.starts, model.entries
    mean, scratch = lanes(belief.vectors[MEAN]), work.vectors[0]
    before, after = belief.covariances[1 - (step & 1)], lanes(belief.covariances[step & 1])
    for i in range(size):
        lanes(scratch)[i] = mean[i]
    for i in range(size):
        mean[i] = fixed[model.offsets[1, i]] + dot(model, work.fixed, i, scratch)
    if steady:
        return
    for i in range(size):
        # Most rows of a large T have one link, as a lag's does. Two such rows need only one entry of P.
        if starts[i + 1] - starts[i] == 1:
            source, link = entries[starts[i], 0], fixed[entries[starts[i], 1]]
            for j in range(i + 1):
                if starts[j + 1] - starts[j] == 1:
                    entry = lanes(before)[packed(source, entries[starts[j], 0])]
                    after[packed(i, j)] = link * fixed[entries[starts[j], 1]] * entry
        else:
            multiply(model, work.fixed, i, before, scratch)
            for j in range(size):
                if j <= i or starts[j + 1] - starts[j] == 1:
                    after[packed(i, j)] = dot(model, work.fixed, j, scratch)
    for noise in range(model.noises[1], model.noises[2]):
        for at in range(starts[noise], starts[noise + 1]):
            for other in range(starts[noise], at + 1):
                after[packed(entries[at, 0], entries[other, 0])] += (
                    fixed[entries[at, 1]] * fixed[entries[other, 1]]
                )


@internal
def _update_noise_levels(model: StateSpace, levels: Floats, work: Work) -> None:
    """An element with no noise of its own has that of the others that it follows."""
    fixed, level, inherited = lanes(work.fixed), lanes(levels), lanes(work.vectors[0])
    for i in range(levels.shape[0]):
        inherited[i] = 0.0
        for at in range(model.starts[i], model.starts[i + 1]):
            if model.entries[at, 0] != i:
                link = fixed[model.entries[at, 1]]
                inherited[i] += link * link * level[model.entries[at, 0]]
    for i in range(levels.shape[0]):
        level[i] = 0.0
    for at in range(model.starts[model.noises[1]], model.starts[model.noises[2]]):
        level[model.entries[at, 0]] += fixed[model.entries[at, 1]] * fixed[model.entries[at, 1]]
    for i in range(levels.shape[0]):
        level[i] = if_less(0.0, level[i], level[i], inherited[i])


@inline
def _condition(
    model: StateSpace, triangle: Floats, work: Work, direction: int, noise: Any, out: Floats
) -> None:
    """Update P, and write the gains. F and its inverse are both zero if F is no more than rounding."""
    covariance, vectors, gains = lanes(triangle), lanes(work.vectors), lanes(out)
    begin, end = model.starts[direction], model.starts[direction + 1]
    rounding = read = broadcast(0.0)
    multiply(model, work.fixed, direction, triangle, work.vectors[CROSS])
    for at in range(begin, end):
        loading = lanes(work.fixed)[model.entries[at, 1]]
        rounding += loading * loading * vectors[ROUNDED_AT, model.entries[at, 0]]
        read += if_less(0.0, magnitude(loading), 1.0, 0.0)
    signal = dot(model, work.fixed, direction, work.vectors[CROSS])
    signal = if_less(signal, TINY, 0.0, signal)
    variance = if_less(signal + noise, CANCELLED * rounding + TINY, 0.0, signal + noise)
    precision = if_less(0.0, variance, 1.0 / variance, 0.0)
    inverse, share = if_less(0.0, signal * precision, 1.0 / signal, 0.0), noise * precision
    for i in range(model.offsets.shape[1]):
        exact, first = vectors[CROSS, i] * inverse, packed(i, 0)
        gains[LAST_GAIN + i], returned = (
            if_less(0.0, inverse, vectors[CROSS, i] * precision, 0.0),
            exact * share,
        )
        for j in range(i + 1):
            entry, cross = covariance[first + j], vectors[CROSS, j]
            covariance[first + j] = (
                snapped(entry - exact * cross, magnitude(entry), CANCELLED) + returned * cross
            )
    # An element that is observed alone has lost nothing, since its bracket is truly zero.
    for at in range(begin, end):
        own, loading = model.entries[at, 0], lanes(work.fixed)[model.entries[at, 1]]
        alone = if_less(read, 1.5, magnitude(loading) * inverse, 0.0)
        vectors[ROUNDED_AT, own] = if_less(0.0, alone, covariance[packed(own, own)], vectors[ROUNDED_AT, own])
    gains[LAST_VARIANCE], gains[LAST_PRECISION] = variance, precision


@inline
def _weigh(totals: Floats, code: int, log_jacobian: float) -> None:
    """Add an innovation's log density to the step's log weight. A variance of zero is an overflow."""
    for lane in range(LANES):
        residual, variance = totals[RESIDUAL * LANES + lane], totals[SPREAD * LANES + lane]
        term = (
            log_jacobian
            - HALF_LOG_TWO_PI
            - 0.5 * (log_of_normal(variance) + residual * (residual / variance))
        )
        term = select((variance > TINY) & (variance < math.inf), term, math.nan)
        totals[LOG_WEIGHT * LANES + lane] = faults.weigh(totals[LOG_WEIGHT * LANES + lane], term, code)


@inline
def _observe(
    model: StateSpace,
    belief: Belief,
    work: Work,
    step: int,
    direction: int,
    value: float,
    gains: Floats,
    augmented: bool,
    steady: bool,
) -> None:
    """`gains` has no rows if they are not to be kept."""
    observation, size = model.observations[direction - model.directions[0]], model.offsets.shape[1]
    fixed, vectors, mean, kept = (
        lanes(work.fixed),
        lanes(work.vectors),
        lanes(belief.vectors[MEAN]),
        lanes(gains),
    )
    log_jacobian = 0.0
    if observation[LOGGED]:
        value, log_jacobian = (math.log(value), -math.log(value)) if value > 0.0 else (0.0, -math.inf)
    innovation = value - fixed[observation[OFFSET]] - dot(model, work.fixed, direction, belief.vectors[MEAN])
    sd, own = fixed[observation[SD]], work.gains[(direction - model.directions[min(step, 1)]) * model.settles]
    if not steady:
        _condition(model, belief.covariances[step & 1], work, direction, sd * sd, own)
    last = lanes(own)
    variance, precision = last[LAST_VARIANCE], last[LAST_PRECISION]
    for i in range(size):
        mean[i] += last[LAST_GAIN + i] * innovation
    if gains.shape[0]:
        kept[INNOVATION], kept[PRECISION] = innovation, precision
        for i in range(0 if steady else size):
            kept[GAIN_ROWS + i] = last[LAST_GAIN + i]
    if augmented:
        for noise in range(belief.start.shape[0]):
            column = lanes(belief.loadings[noise])
            effect = vectors[ROW, noise] = snapped_dot(model, work.fixed, direction, belief.loadings[noise])
            for i in range(size):
                column[i] = snapped(
                    column[i] - last[LAST_GAIN + i] * effect, magnitude(column[i]), CANCELLED_IN_START
                )
            if gains.shape[0]:
                kept[GAIN_ROWS + size + noise] = effect
        innovation, variance = regress(
            belief.start, work.vectors[ROW], work.vectors[TERMS], innovation, variance
        )
    lanes(work.totals)[RESIDUAL], lanes(work.totals)[SPREAD] = innovation, variance
    _weigh(flat(work.totals), observation[CODE], log_jacobian)


@inline
def _anchor(belief: Belief, step: int, augmented: bool, out: Floats) -> None:
    size, entries = belief.vectors.shape[1], belief.covariances.shape[1]
    for i in range(size):
        lanes(out)[i] = lanes(belief.vectors)[MEAN, i]
    for at in range(entries):
        lanes(out)[size + at] = lanes(belief.covariances)[step & 1, at]
    for noise in range(belief.start.shape[0] if augmented else 0):
        for i in range(size):
            lanes(out)[size + entries + noise * size + i] = lanes(belief.loadings[noise])[i]


@inline
def _end_step(totals: Floats) -> None:
    for lane in range(LANES):
        log_weight = totals[LOG_WEIGHT * LANES + lane]
        totals[FAULT * LANES + lane] = faults.graver(totals[FAULT * LANES + lane], log_weight)
        totals[LOG_LIKELIHOOD * LANES + lane] += log_weight


@entry(STATE_SPACE, MATRIX, BELIEF, WORK, HISTORY, INTEGER, INTEGER, CUBE, VECTOR)
def kalman_filter(
    model: StateSpace,
    table: Floats,
    belief: Belief,
    work: Work,
    history: History,
    begin: int,
    end: int,
    filtered: Floats,
    out: Floats,
) -> None:
    """Filter the steps from `begin` to before `end`, and write each lane's log-likelihood of them, or its fault.

    The log-likelihood takes FLAT_VARIANCE for a Flat prior's. Unless it is empty, `filtered` gets the first lane's
    (steps, size, 2) means and sds.
    """
    size, fixed, totals = model.offsets.shape[1], flat(work.fixed), lanes(work.totals)
    keeps, anchors = history.augmented.size > 0, 0
    width = history.gains.shape[0] // max(history.augmented.size, 1)
    totals[LOG_LIKELIHOOD] = totals[FAULT] = 0.0
    prepare(model.coefficients, table, work.fixed)
    augmented = begin == 0 or any_positive(yet_to_collapse(belief, WHOLE))
    steady = False
    for step in range(begin, end):
        vary(model.coefficients, table, work.fixed, step)
        same = model.settles > 0 and step > 1 and repeats(model, table, step)
        anchored = keeps and step - begin == anchors * history.spacing
        steady = steady and same
        if step:
            _predict(model, belief, work, step, steady and not anchored)
        else:
            _begin(model, belief, work.fixed)
        if step and augmented:
            move_start(model, belief, work)
            _update_noise_levels(model, belief.vectors[NOISE_LEVEL], work)
        if keeps:
            history.augmented[step - begin] = augmented
            history.sources[step - begin] = history.sources[step - begin - 1] if steady else step - begin
        if anchored:
            _anchor(belief, step, augmented, history.anchors[anchors])
            anchors += 1
            # An anchor needs P as predicted. A steady step leaves it as the last one did.
            for at in range(belief.covariances.shape[1] if steady else 0):
                lanes(belief.covariances)[step & 1, at] = lanes(belief.covariances)[1 - (step & 1), at]
        totals[LOG_WEIGHT] = 0.0
        if model.weigh_rest:
            call_lane_kernel(model.weigh_rest, step, table[step], fixed, fixed, work.totals[LOG_WEIGHT])
        for i in range(size):
            lanes(work.vectors)[ROUNDED_AT, i] = lanes(belief.covariances)[step & 1, packed(i, i)]
        first = model.directions[min(step, 1)]
        for direction in range(first, model.directions[min(step, 1) + 1]):
            value = table[step, model.observations[direction - model.directions[0], COLUMN]]
            if not math.isnan(value):
                gains = (
                    history.gains[(step - begin) * width + direction - first] if keeps else work.totals[:0]
                )
                _observe(model, belief, work, step, direction, value, gains, augmented, steady)
        _end_step(flat(work.totals))
        if same and not steady:
            # A collapse would change P.
            steady = settle(belief, work, step) and not augmented
        if augmented:
            collapse_if_due(model, belief, work, history, step)
            augmented = any_positive(yet_to_collapse(belief, WHOLE))
        if filtered.shape[0]:
            write_moments(belief, work, step, augmented, filtered[step])
    # A state that has overflowed since it was last observed has no path.
    for i in range(size if end > begin else 0):
        extent = (
            magnitude(lanes(belief.vectors)[MEAN, i]) + lanes(belief.covariances)[(end - 1) & 1, packed(i, i)]
        )
        for noise in range(belief.start.shape[0] if augmented else 0):
            extent += magnitude(lanes(belief.loadings[noise])[i])
        totals[LOG_LIKELIHOOD] = if_less(extent, math.inf, totals[LOG_LIKELIHOOD], -math.inf)
    for lane in range(LANES):
        fault = work.totals[FAULT, lane]
        out[lane] = select(math.isnan(fault), fault, work.totals[LOG_LIKELIHOOD, lane])
