"""A scale-mixture proposal, which takes a far observation with heavy tails either as a jump or as an outlier.

A Gaussian site covers only one of those two modes. Student's t is a scale mixture of Normals (Andrews and Mallows
1974):

    t(y; x, scale, df) = E Normal(y; x, scale^2 / k),    k ~ Gamma(df / 2, rate df / 2).

So a signal's tilted distribution, which is its cavity times the t, is nearly a mixture with a Normal component for
each k of a geometric grid. A particle picks a component by its posterior probability, which changes the law of a
step's standard Normals along one direction alone. As with the sites, a poor fit adds variance but no bias.
"""

import math

from ppl.likelihoods.twisted.laplace import cavity_inflation
from ppl.likelihoods.twisted.prediction import load_move
from ppl.likelihoods.twisted.records import (
    ALGEBRA,
    MIXTURE_ARGUMENTS,
    SCALE_MIXTURE,
    SYSTEM,
    Algebra,
    ScaleMixture,
    System,
)
from ppl.likelihoods.twisted.simulation import exponentiate_rows, tilted_at
from ppl.runtime.arrays import Floats
from ppl.runtime.codes import CENTRE, LANES, PEAK_ROWS, PRECISION, SITE_ROWS, SLOPE
from ppl.runtime.interface import call_lane_kernel
from ppl.runtime.jit import MATRIX, entry, inline, internal
from ppl.runtime.lanes import any_positive, broadcast, flat, if_less, lanes, root
from ppl.runtime.vector_math import log_of_normal

COMPONENTS = 8
# The Gaussian proposal keeps this weight, since the mixture takes the observation's centre to be linear in the state.
GAUSSIAN_WEIGHT = 0.02
# An observation gets a mixture if its squared scale is below this many variances of the cavity.
WIDEST = 4.0
# A mode is uncovered if the noises that the mixture moves explain under this share of the cavity's variance.
LEAST_EXPLAINED = 1 / 6
# The rows of a tilted distribution. The signal is measured from its site's centre, in sds of the Gaussian proposal.
# The first three describe the t, and CAVITY is a variance. After these rows come the coefficients of the state in the
# signal's mean, and then the unit vector of the step's noises that has this CORRELATION with the signal.
LOCATION, SQUARED_SCALE, FREEDOM, SITE_SLOPE, SITE_PRECISION = range(5)
INTERCEPT, CORRELATION, CAVITY, WEIGHT, TILTED_ROWS = range(5, 10)
# A pending signal has two other variances in those rows: what the later steps add, and its cavity over all noises.
LATER_VARIANCE, WHOLE_CAVITY = CORRELATION, WEIGHT
# The rows of a signal's components. One more set follows the signals', for a particle's uniform and then its log ratio.
PROBABILITIES, MEANS, VARIANCES, SCRATCH, COMPONENT_ROWS = range(0, 5 * COMPONENTS, COMPONENTS)


@internal
def _take_logs(row: Floats) -> None:
    for lane in range(LANES):
        row[lane] = log_of_normal(row[lane])


@inline
def _begin_at_row(system: System, algebra: Algebra, mixture: ScaleMixture, step: int, signal: int) -> None:
    size, sites, own = algebra.vectors.shape[1], lanes(algebra.sites[step]), lanes(mixture.pending[signal])
    at = signal * (size + SITE_ROWS)
    for row in range(PEAK_ROWS):
        own[row] = lanes(mixture.peaks)[signal * PEAK_ROWS + row]
    own[SITE_SLOPE], own[SITE_PRECISION] = sites[at + size + SLOPE], sites[at + size + PRECISION]
    own[INTERCEPT], own[LATER_VARIANCE] = 0.0 - sites[at + size + CENTRE], 0.0
    own[WHOLE_CAVITY] = lanes(algebra.moments[step])[size + 3 * system.reach.size + signal]
    for i in range(size):
        own[TILTED_ROWS + i] = sites[at + i]


@inline
def _is_uncovered(carried: Floats) -> bool:
    """Whether, in any lane, the signal could have a second mode that the proposal's noises cannot reach."""
    own = lanes(carried)
    narrow = if_less(own[SQUARED_SCALE], own[WHOLE_CAVITY], own[SQUARED_SCALE], 0.0)
    return any_positive(if_less(own[CAVITY], LEAST_EXPLAINED * own[WHOLE_CAVITY], narrow, 0.0))


@internal
def _step_back(system: System, algebra: Algebra, step: int, carried: Floats, out: Floats) -> None:
    """Carry a signal's mean and variance back through one step, and write its tilted distribution there.

    WEIGHT is 1 where that could have two modes, and 0 elsewhere.
    """
    size, move, gains = algebra.vectors.shape[1], lanes(algebra.move), lanes(algebra.gains)
    pending, tilted, variance = lanes(carried), lanes(out), broadcast(0.0)
    first = system.first_noises + (step - 1) * system.noises if step else 0
    noises, directions = system.noises if step else system.first_noises, TILTED_ROWS + size
    for noise in range(noises - 1, -1, -1):
        loading = broadcast(0.0)
        for i in range(size):
            loading += pending[TILTED_ROWS + i] * move[(noise + 1) * size + i]
        tilted[directions + noise] = loading * root(gains[first + noise, size + 1])
        variance += tilted[directions + noise] * tilted[directions + noise]
        pending[INTERCEPT] += loading * gains[first + noise, size]
        for i in range(size):
            pending[TILTED_ROWS + i] -= loading * gains[first + noise, i]
    total = pending[LATER_VARIANCE] = pending[LATER_VARIANCE] + variance
    unit = 1.0 / root(total)
    tilted[LOCATION], tilted[FREEDOM] = pending[LOCATION] * unit, pending[FREEDOM]
    tilted[SQUARED_SCALE] = pending[SQUARED_SCALE] / total
    tilted[SITE_SLOPE], tilted[SITE_PRECISION] = pending[SITE_SLOPE] / unit, pending[SITE_PRECISION] * total
    tilted[INTERCEPT], tilted[CORRELATION] = pending[INTERCEPT] * unit, root(variance / total)
    tilted[CAVITY], tilted[WEIGHT] = cavity_inflation(tilted[SITE_PRECISION]), 1.0
    pending[CAVITY] = total * tilted[CAVITY]
    for i in range(size):
        tilted[TILTED_ROWS + i] = pending[TILTED_ROWS + i] * unit
    for noise in range(noises):
        tilted[directions + noise] /= root(variance)
    squares = broadcast(0.0)
    for row in range(directions + noises):
        squares += tilted[row] * tilted[row]
    # The distribution is dropped where the t is absent or wide, or where any of its rows has overflowed.
    squares = if_less(tilted[SQUARED_SCALE], WIDEST * tilted[CAVITY], squares, math.inf)
    squares = if_less(1e-30, tilted[SQUARED_SCALE], squares, math.inf)
    for row in range(directions + noises):
        tilted[row] = if_less(squares, 1e60, tilted[row], 1.0 if row in (SQUARED_SCALE, CAVITY) else 0.0)

    for i in range(size):
        pending[INTERCEPT] += pending[TILTED_ROWS + i] * move[i]
        lanes(algebra.vectors[2])[i], pending[TILTED_ROWS + i] = pending[TILTED_ROWS + i], 0.0
    first_link = algebra.move.shape[0] - system.links.shape[0]
    for link in range(system.links.shape[0]):
        row, column = system.links[link, 0], system.links[link, 1]
        pending[TILTED_ROWS + column] += move[first_link + link] * lanes(algebra.vectors[2])[row]


@entry(SYSTEM, MATRIX, ALGEBRA, SCALE_MIXTURE)
def fit_mixture(system: System, table: Floats, algebra: Algebra, mixture: ScaleMixture) -> bool:
    """Fill in the tilted distributions. Returns whether a mode may be left uncovered in any lane.

    The unobserved steps that lead up to a row share in its jump.
    """
    steps, signals, fixed = table.shape[0], system.reach.size, flat(algebra.fixed)
    uncovered = False
    for signal in range(signals):
        lanes(mixture.pending)[signal, SQUARED_SCALE] = 0.0
    for step in range(steps - 1, -1, -1):
        if system.varying or step == 0 or step == steps - 1:
            load_move(system, table, algebra, step)
        if mixture.observed[step]:
            call_lane_kernel(
                mixture.find_peaks, step, table[step], fixed, flat(algebra.moments[step]), flat(mixture.peaks)
            )
        all_tilted, count = mixture.tilted[tilted_at(step, signals)], broadcast(0.0)
        for signal in range(signals):
            pending = mixture.pending[signal]
            if mixture.delayed or not mixture.observed[step]:
                _step_back(system, algebra, step, pending, all_tilted[signal])
            if mixture.observed[step]:
                uncovered |= _is_uncovered(pending)
                _begin_at_row(system, algebra, mixture, step, signal)
                # If it is delayed, only the first step has any use for this distribution.
                out = mixture.tilted[signals + signal] if mixture.delayed else all_tilted[signal]
                _step_back(system, algebra, step, pending, out)
            uncovered |= step == 0 and _is_uncovered(pending)
        for slot in range(all_tilted.shape[0]):
            count += lanes(all_tilted)[slot, WEIGHT]
        for slot in range(all_tilted.shape[0]):
            lanes(all_tilted)[slot, WEIGHT] *= (1.0 - GAUSSIAN_WEIGHT) / if_less(count, 1.0, 1.0, count)
        mixture.active[step] = any_positive(count)
    return uncovered


@inline
def _fill_components(distribution: Floats, state: Floats, out: Floats) -> None:
    """The components' precisions fall geometrically, from above the t's own to below what an outlier would need."""
    tilted, parts = lanes(distribution), lanes(out)
    mean, cavity = tilted[INTERCEPT], tilted[CAVITY]
    squared_scale, correlation = tilted[SQUARED_SCALE], tilted[CORRELATION]
    for i in range(state.shape[0]):
        mean += tilted[TILTED_ROWS + i] * lanes(state)[i]
    location = tilted[LOCATION] - mean
    gap = location - cavity * (tilted[SITE_PRECISION] * mean - tilted[SITE_SLOPE])
    span = 4.0 * (gap * gap + cavity) / squared_scale
    parts[SCRATCH] = if_less(span, 400.0, 400.0, if_less(span, 1e100, span, 1e100))
    _take_logs(out[SCRATCH])
    spacing = parts[SCRATCH] / (COMPONENTS - 2)
    parts[SCRATCH] = 0.0 - spacing
    exponentiate_rows(out[SCRATCH])
    factor, top = parts[SCRATCH], broadcast(-math.inf)
    precision = 1.0 / factor
    for component in range(COMPONENTS):
        own = squared_scale / precision
        inverse = 1.0 / (cavity + own)
        exponent = 0.5 * (tilted[FREEDOM] * (spacing * (1 - component) - precision) - gap * gap * inverse)
        parts[PROBABILITIES + component], parts[SCRATCH + component] = exponent, root(inverse)
        parts[MEANS + component] = correlation * (location - gap * own * inverse)
        rest = 1.0 - correlation * correlation
        rest = if_less(rest, 0.0, 0.0, rest)
        parts[VARIANCES + component] = rest + correlation * correlation * cavity * own * inverse
        top, precision = if_less(top, exponent, exponent, top), precision * factor
    for component in range(COMPONENTS):
        parts[PROBABILITIES + component] -= top
    exponentiate_rows(flat(out[PROBABILITIES : PROBABILITIES + COMPONENTS]))
    total = broadcast(0.0)
    for component in range(COMPONENTS):
        parts[PROBABILITIES + component] *= parts[SCRATCH + component]
        total += parts[PROBABILITIES + component]
    for component in range(COMPONENTS):
        parts[PROBABILITIES + component] *= tilted[WEIGHT] / total


@entry(*MIXTURE_ARGUMENTS)
def draw_mixture(all_tilted: Floats, state: Floats, normals: Floats, components: Floats) -> None:
    """Turn standard Normals into a draw of the mixture, given the state before the step's noises.

    A lane whose uniform is negative takes the defensive step, and keeps its Normals.
    """
    signals, directions = all_tilted.shape[0], TILTED_ROWS + state.shape[0]
    uniform, drawn = lanes(components)[signals, 0], lanes(normals)
    for signal in range(signals):
        tilted, parts = lanes(all_tilted[signal]), lanes(components[signal])
        if not any_positive(tilted[WEIGHT]):
            continue
        _fill_components(all_tilted[signal], state, components[signal])
        along, mean, variance = broadcast(0.0), broadcast(0.0), broadcast(1.0)
        for component in range(COMPONENTS):
            after = uniform - parts[PROBABILITIES + component]
            picked = if_less(uniform, 0.0, 0.0, if_less(after, 0.0, 1.0, 0.0))
            mean = if_less(0.0, picked, parts[MEANS + component], mean)
            variance, uniform = if_less(0.0, picked, parts[VARIANCES + component], variance), after
        for noise in range(normals.shape[0]):
            along += tilted[directions + noise] * drawn[noise]
        shift = mean + (root(variance) - 1.0) * along
        for noise in range(normals.shape[0]):
            drawn[noise] += tilted[directions + noise] * shift


@entry(*MIXTURE_ARGUMENTS)
def mixture_log_ratio(all_tilted: Floats, state: Floats, normals: Floats, components: Floats) -> None:
    """The log of the mixture's density of these Normals over the standard one. It follows `draw_mixture`."""
    signals, directions = all_tilted.shape[0], TILTED_ROWS + state.shape[0]
    result, top, gaussian_weight = lanes(components[signals]), broadcast(0.0), broadcast(1.0)
    for signal in range(signals):
        tilted, parts, along = lanes(all_tilted[signal]), lanes(components[signal]), broadcast(0.0)
        gaussian_weight -= tilted[WEIGHT]
        for noise in range(normals.shape[0]):
            along += tilted[directions + noise] * lanes(normals)[noise]
        for component in range(COMPONENTS if any_positive(tilted[WEIGHT]) else 0):
            deviation = along - parts[MEANS + component]
            exponent = 0.5 * (along * along - deviation * deviation / parts[VARIANCES + component])
            parts[SCRATCH + component], top = exponent, if_less(top, exponent, exponent, top)
    result[0] = 0.0 - top
    exponentiate_rows(components[signals, 0])
    total = gaussian_weight * result[0] + 1e-300
    for signal in range(signals):
        if any_positive(lanes(all_tilted)[signal, WEIGHT]):
            parts = lanes(components[signal])
            for component in range(COMPONENTS):
                parts[SCRATCH + component] -= top
            exponentiate_rows(flat(components[signal, SCRATCH:]))
            for component in range(COMPONENTS):
                sd = root(parts[VARIANCES + component])
                total += parts[PROBABILITIES + component] * parts[SCRATCH + component] / sd
    result[0] = total
    _take_logs(components[signals, 0])
    result[0] += top
