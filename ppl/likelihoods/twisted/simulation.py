"""The particles of the twisted filter (Guarniero, Johansen and Lee 2017), which generalises a simulation smoother.

After the backward information filter, each noise w is drawn from q, its law given the past and the later sites. A
particle's importance weight is p(w) p(y | w) / q(w). With Gaussian observations q is the posterior, so one particle is
an exact path and its weight is the likelihood. De Jong and Shephard (1995) make the two passes in the other order.

With other observations the mean weight is unbiased whatever the sites are. A defensive mixture of q with the model's
transition bounds p(w) / q(w) (Hesterberg 1995). Antithetic particles, with opposite noises, cancel the odd part of
the sites' error (Durbin and Koopman 1997).
"""

import math

from numba import types

from ppl.likelihoods.twisted.prediction import load_move
from ppl.likelihoods.twisted.records import (
    ALGEBRA,
    CLOUD,
    MIXTURE_ARGUMENTS,
    SCALE_MIXTURE,
    SYSTEM,
    TWIST,
    Algebra,
    Cloud,
    ScaleMixture,
    System,
    Twist,
)
from ppl.runtime import faults
from ppl.runtime.arrays import Floats, Integers, Stream
from ppl.runtime.codes import CENTRE, LANES, PRECISION, SITE_ROWS, SLOPE
from ppl.runtime.interface import call_lane_kernel
from ppl.runtime.jit import CUBE, INTEGERS, MATRIX, STREAM, VECTOR, caller, entry, inline, internal, select
from ppl.runtime.lanes import broadcast, flat, if_less, lanes, root
from ppl.runtime.resampling import pick, systematic
from ppl.runtime.streams import fill_normal, fill_uniform, uniform
from ppl.runtime.vector_math import exp_of_negative, log_of_normal

# A lane resamples when its ESS falls below this share of its particles. The log weights of an antithetic pair are
# nearly opposite, so their mean weight is steady only while both are small.
RESAMPLE_BELOW, RESAMPLE_ANTITHETIC_BELOW = 0.5, 0.92
EXPONENT, JACOBIAN, RATIO, DENSITY, FAULT, TOP, TOTAL, SQUARES = range(8)

_call_mixture = caller(types.none(*MIXTURE_ARGUMENTS))


@internal
def exponentiate_rows(rows: Floats) -> None:
    for index in range(rows.size):
        rows[index] = exp_of_negative(rows[index])


@internal
def _exponentiate(log_weights: Floats, lane: int, weights: Floats) -> float:
    """Fill in one lane's weights, relative to the greatest. Returns the log of their mean."""
    top, total = -math.inf, 0.0
    for particle in range(weights.size):
        top = max(top, log_weights[particle, lane])
    for particle in range(weights.size):
        weights[particle] = exp_of_negative(log_weights[particle, lane] - top)
        total += weights[particle]
    return top + math.log(total / weights.size)


@internal
def _resample(cloud: Cloud, states: Floats, slot: int, antithetic: int, stream: Stream) -> None:
    """Systematic resampling by the auxiliary weights, in the lanes whose ESS is low.

    A child's importance weight is divided by its parent's auxiliary weight, which keeps the estimate unbiased. An
    antithetic pair shares a parent, so only every second point of the systematic sample is used.
    """
    importance, auxiliary = cloud.weights[0], cloud.weights[1]
    weights, inherited = cloud.column[0], cloud.column[1]
    count, relative, sums = weights.size, lanes(cloud.weights[3]), lanes(cloud.rows)
    picked, top = cloud.marks[1, :count], broadcast(-math.inf)
    for particle in range(count):
        top = if_less(top, lanes(auxiliary)[particle], lanes(auxiliary)[particle], top)
        for i in range(states.shape[1]):
            lanes(cloud.parents)[particle, i] = lanes(states)[particle, i]
        for lane in range(LANES):
            cloud.ancestors[slot, particle, lane] = particle
    for particle in range(count):
        relative[particle] = lanes(auxiliary)[particle] - top
    exponentiate_rows(flat(cloud.weights[3]))
    sums[TOP], sums[TOTAL], sums[SQUARES] = top, 0.0, 0.0
    for particle in range(count):
        sums[TOTAL] += relative[particle]
        sums[SQUARES] += relative[particle] * relative[particle]
    for lane in range(LANES):
        total, squares, offset = cloud.rows[TOTAL, lane], cloud.rows[SQUARES, lane], uniform(stream)
        if (
            total * total < (RESAMPLE_ANTITHETIC_BELOW if antithetic else RESAMPLE_BELOW) * count * squares
            and abs(cloud.rows[TOP, lane]) < math.inf
        ):
            log_mean = cloud.rows[TOP, lane] + math.log(total / count)
            for particle in range(count):
                weights[particle] = cloud.weights[3, particle, lane]
            systematic(weights, total, offset, False, cloud.marks[0], picked)
            parity = uniform(stream) < 0.5
            for particle in range(count):
                parent = cloud.ancestors[slot, particle, lane] = picked[
                    (particle & -2) + parity if antithetic else particle
                ]
                inherited[particle] = importance[parent, lane] - auxiliary[parent, lane] + log_mean
                cloud.column[2, particle] = cloud.weights[2, parent, lane]
                for i in range(states.shape[1]):
                    cloud.parents[particle, i, lane] = states[parent, i, lane]
            for particle in range(count):
                importance[particle, lane], auxiliary[particle, lane] = inherited[particle], 0.0
                cloud.weights[2, particle, lane] = cloud.column[2, particle]


@internal
def _weigh(rows: Floats, defensive_weight: float) -> None:
    """Put a step's log importance weight in RATIO.

    The proposal's density over the transition's is JACOBIAN exp(EXPONENT), before the defensive mixture.
    """
    for lane in range(LANES):
        exponent, density = rows[EXPONENT * LANES + lane], rows[DENSITY * LANES + lane]
        fault, small = rows[FAULT * LANES + lane], exp_of_negative(-abs(exponent))
        scaled = (1.0 - defensive_weight) * rows[JACOBIAN * LANES + lane]
        mixed = select(exponent > 0.0, scaled + defensive_weight * small, scaled * small + defensive_weight)
        ratio = density - log_of_normal(mixed) - select(exponent > 0.0, exponent, 0.0)
        rows[RATIO * LANES + lane] = select(
            (ratio < math.inf) & (abs(exponent) + mixed < math.inf), ratio, -math.inf
        )
        rows[FAULT * LANES + lane] = faults.graver(fault, density)


@inline
def tilted_at(step: int, signals: int) -> slice:
    """Where a step's distributions lie in `ScaleMixture.tilted`."""
    return slice((step + (step > 0)) * signals, (step + 2) * signals)


@entry(SYSTEM, TWIST, MATRIX, ALGEBRA, CLOUD, SCALE_MIXTURE, STREAM, VECTOR)
def run_particles(
    system: System,
    twist: Twist,
    table: Floats,
    algebra: Algebra,
    cloud: Cloud,
    mixture: ScaleMixture,
    stream: Stream,
    out: Floats,
) -> None:
    """Write each lane's log-likelihood, or its fault, and choose the last particle of its path."""
    size, count, depth = algebra.vectors.shape[1], cloud.parents.shape[0], cloud.resampled.size
    move, gains, fixed = lanes(algebra.move), lanes(algebra.gains), flat(algebra.fixed)
    weights, randoms = lanes(cloud.weights), lanes(cloud.randoms)
    scales, rows, components = lanes(cloud.scales), lanes(cloud.rows), lanes(mixture.components)
    first_link, used, available = algebra.move.shape[0] - system.links.shape[0], 0, cloud.randoms.shape[1]
    for particle in range(count):
        weights[0, particle] = weights[1, particle] = weights[2, particle] = 0.0
    rows[FAULT], before, signals = 0.0, cloud.parents, system.reach.size
    for step in range(table.shape[0]):
        if system.varying or step < 2:
            load_move(system, table, algebra, step)
        slot, noises = step % depth, system.noises if step else system.first_noises
        cloud.resampled[slot] = cloud.due[step]
        if cloud.resampled[slot]:
            _resample(cloud, before, slot, twist.antithetic, stream)
            before = cloud.parents
        first, jacobian = system.first_noises + (step - 1) * system.noises if step else 0, broadcast(1.0)
        for noise in range(noises):
            scales[0, noise] = root(gains[first + noise, size + 1])
            scales[1, noise] = 1.0 / scales[0, noise]
            jacobian *= scales[1, noise]
        rows[JACOBIAN], after = jacobian, cloud.states[slot * count : (slot + 1) * count]
        tilted, normals = mixture.tilted[tilted_at(step, signals)], cloud.scales[2, :noises]
        mixing = step < mixture.active.size and mixture.active[step] != 0
        for particle in range(count):
            sign = -1.0 if twist.antithetic & particle else 1.0
            if sign < 0.0:
                used -= max(noises, 1)
            elif used == 0 or used + noises >= available:
                fill_normal(stream, flat(cloud.randoms[0]))
                fill_uniform(stream, flat(cloud.randoms[1]))
                for row in range(available * twist.common_random_numbers):
                    randoms[0, row] = cloud.randoms[0, row, 0]
                used = 0
            state, parent, exponent = lanes(after[particle]), lanes(before[particle]), broadcast(0.0)
            for i in range(size):
                state[i] = move[i]
            for link in range(system.links.shape[0] if step else 0):
                state[system.links[link, 0]] += move[first_link + link] * parent[system.links[link, 1]]
            # This uniform chooses between the defensive step and the proposal, and then among the components.
            selector = 0.5 + sign * (randoms[1, used] - 0.5)
            for noise in range(noises):
                scales[2, noise] = sign * randoms[0, used + noise]
            if mixing:
                components[tilted.shape[0], 0] = (selector - twist.defensive_weight) / (
                    1.0 - twist.defensive_weight
                )
                _call_mixture(mixture.draw, tilted, after[particle], normals, mixture.components)
            for noise in range(noises):
                mean, drawn = gains[first + noise, size], scales[2, noise]
                for i in range(size):
                    mean -= gains[first + noise, i] * state[i]
                value = if_less(selector, twist.defensive_weight, drawn, mean + scales[0, noise] * drawn)
                standard = if_less(selector, twist.defensive_weight, (value - mean) * scales[1, noise], drawn)
                exponent, scales[2, noise] = exponent + 0.5 * (value * value - standard * standard), standard
                for i in range(size):
                    state[i] += move[(noise + 1) * size + i] * value
            used += max(noises, 1)
            rows[EXPONENT] = exponent
            if mixing:
                _call_mixture(mixture.log_ratio, tilted, after[particle], normals, mixture.components)
                rows[EXPONENT] += components[tilted.shape[0], 0]
            call_lane_kernel(
                system.weigh, step, table[step], fixed, flat(after[particle]), cloud.rows[DENSITY]
            )
            _weigh(flat(cloud.rows), twist.defensive_weight)
            weights[0, particle] += rows[RATIO]
            if not cloud.looks_ahead:
                weights[1, particle] += rows[RATIO]
            elif count > 1:
                # The auxiliary weight is the observations' density over their sites.
                residual, sites = rows[RATIO] + exponent, lanes(algebra.sites[step])
                for signal in range(signals):
                    at = signal * (size + SITE_ROWS)
                    offset = 0.0 - sites[at + size + CENTRE]
                    for i in range(size):
                        offset += sites[at + i] * state[i]
                    residual -= offset * (
                        sites[at + size + SLOPE] - 0.5 * sites[at + size + PRECISION] * offset
                    )
                if mixture.delayed:
                    # A jump is improbable until the row that calls for it, so its ratio is deferred to that row.
                    log_ratio = rows[RATIO] + exponent - rows[DENSITY]
                    due = weights[2, particle] if mixture.observed[step] else broadcast(0.0)
                    residual += due - log_ratio
                    weights[2, particle] += log_ratio - due
                weights[1, particle] += if_less(residual, math.inf, residual, -math.inf)
        before = after
    for lane in range(LANES):
        out[lane], fault = _exponentiate(cloud.weights[0], lane, cloud.column[0]), cloud.rows[FAULT, lane]
        cloud.chosen[lane] = pick(cloud.column[0], uniform(stream))
        if math.isnan(fault) and not (faults.is_overflow(faults.code_of(fault)) and out[lane] > -math.inf):
            out[lane] = fault


@entry(CLOUD, INTEGERS, INTEGERS, CUBE)
def trace_paths(cloud: Cloud, wanted: Integers, columns: Integers, paths: Floats) -> None:
    """Trace the wanted lanes' paths back. Each element of the state goes in its column, unless that is -1."""
    count = cloud.parents.shape[0]
    for index in range(wanted.size):
        lane = wanted[index]
        particle = cloud.chosen[lane]
        for step in range(paths.shape[1] - 1, -1, -1):
            for i in range(columns.size):
                if columns[i] >= 0:
                    paths[index, step, columns[i]] = cloud.states[step * count + particle, i, lane]
            if cloud.resampled[step]:
                particle = cloud.ancestors[step, particle, lane]
