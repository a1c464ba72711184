"""Runs particles through the proposal that `twisting` built (Guarniero, Johansen and Lee 2017).

A particle's weight is the model's density of its noises and the data over the proposal's, so the estimate is
unbiased whatever the sites are. With Gaussian observations it is the Kalman likelihood, and the path is exact.
"""

import math

from numba import types

from ppl.likelihoods.kalman.records import (
    ALGEBRA,
    CLOUD,
    FORK_ARGUMENTS,
    FORKS,
    SYSTEM,
    TWIST,
    Algebra,
    Cloud,
    Forks,
    System,
    Twist,
)
from ppl.runtime import faults
from ppl.runtime.arrays import Floats, Integers, Stream
from ppl.runtime.codes import CENTRE, LANES, PRECISION, SITE_ROWS, SLOPE
from ppl.runtime.interface import call_lane_kernel
from ppl.runtime.jit import CUBE, INTEGERS, MATRIX, STREAM, VECTOR, caller, entry, inline, internal, select
from ppl.runtime.lanes import everywhere, flat, if_less, lanes, root
from ppl.runtime.resampling import pick, systematic
from ppl.runtime.streams import fill_normal, fill_uniform, uniform
from ppl.runtime.vector_math import exp_of_negative, log_of_normal

# The log weights of a pair are nearly opposite, so their mean weight is steady only while they are near.
RESAMPLE_BELOW, RESAMPLE_PAIRS_BELOW = 0.5, 0.92
EXCESS, SHARPNESS, RATIO, DENSITY, FAULT, TOP, TOTAL, SQUARES = range(8)

_call_fork = caller(types.none(*FORK_ARGUMENTS))


@internal
def exponentiate_rows(rows: Floats) -> None:
    for index in range(rows.size):
        rows[index] = exp_of_negative(rows[index])


@internal
def _exponentiate(log_weights: Floats, lane: int, weights: Floats) -> float:
    """One lane's weights, relative to the greatest. Returns the log of their mean."""
    top, total = -math.inf, 0.0
    for particle in range(weights.size):
        top = max(top, log_weights[particle, lane])
    for particle in range(weights.size):
        weights[particle] = exp_of_negative(log_weights[particle, lane] - top)
        total += weights[particle]
    return top + math.log(total / weights.size)


@internal
def _resample(cloud: Cloud, states: Floats, slot: int, antithetic: int, stream: Stream) -> None:
    """In the lanes that need it. The true weight of a child makes up for its chance of being picked.

    A pair has one parent, from every second tooth of the comb.
    """
    true, guiding, weights, inherited = cloud.weights[0], cloud.weights[1], cloud.column[0], cloud.column[1]
    count, relative, sums = weights.size, lanes(cloud.weights[3]), lanes(cloud.rows)
    picked, top = cloud.marks[1, :count], everywhere(-math.inf)
    for particle in range(count):
        top = if_less(top, lanes(guiding)[particle], lanes(guiding)[particle], top)
        for i in range(states.shape[1]):
            lanes(cloud.parents)[particle, i] = lanes(states)[particle, i]
        for lane in range(LANES):
            cloud.ancestors[slot, particle, lane] = particle
    for particle in range(count):
        relative[particle] = lanes(guiding)[particle] - top
    exponentiate_rows(flat(cloud.weights[3]))
    sums[TOP], sums[TOTAL], sums[SQUARES] = top, 0.0, 0.0
    for particle in range(count):
        sums[TOTAL] += relative[particle]
        sums[SQUARES] += relative[particle] * relative[particle]
    for lane in range(LANES):
        total, squares, tooth = cloud.rows[TOTAL, lane], cloud.rows[SQUARES, lane], uniform(stream)
        if (
            total * total < (RESAMPLE_PAIRS_BELOW if antithetic else RESAMPLE_BELOW) * count * squares
            and abs(cloud.rows[TOP, lane]) < math.inf
        ):
            log_mean = cloud.rows[TOP, lane] + math.log(total / count)
            for particle in range(count):
                weights[particle] = cloud.weights[3, particle, lane]
            systematic(weights, total, tooth, False, cloud.marks[0], picked)
            parity = uniform(stream) < 0.5
            for particle in range(count):
                parent = cloud.ancestors[slot, particle, lane] = picked[
                    (particle & -2) + parity if antithetic else particle
                ]
                inherited[particle] = true[parent, lane] - guiding[parent, lane] + log_mean
                cloud.column[2, particle] = cloud.weights[2, parent, lane]
                for i in range(states.shape[1]):
                    cloud.parents[particle, i, lane] = states[parent, i, lane]
            for particle in range(count):
                true[particle, lane], guiding[particle, lane] = inherited[particle], 0.0
                cloud.weights[2, particle, lane] = cloud.column[2, particle]


@internal
def _weigh(rows: Floats, defensive_weight: float) -> None:
    """The proposal's density over the transition's is SHARPNESS exp(EXCESS), before it is mixed with it."""
    for lane in range(LANES):
        excess, density, fault = (
            rows[EXCESS * LANES + lane],
            rows[DENSITY * LANES + lane],
            rows[FAULT * LANES + lane],
        )
        small, sharp = (
            exp_of_negative(-abs(excess)),
            (1.0 - defensive_weight) * rows[SHARPNESS * LANES + lane],
        )
        mixed = select(excess > 0.0, sharp + defensive_weight * small, sharp * small + defensive_weight)
        ratio = density - log_of_normal(mixed) - select(excess > 0.0, excess, 0.0)
        rows[RATIO * LANES + lane] = select(
            (ratio < math.inf) & (abs(excess) + mixed < math.inf), ratio, -math.inf
        )
        rows[FAULT * LANES + lane] = faults.graver(fault, density)


@inline
def plans_of(step: int, signals: int) -> slice:
    return slice((step + (step > 0)) * signals, (step + 2) * signals)


@entry(SYSTEM, TWIST, MATRIX, ALGEBRA, CLOUD, FORKS, STREAM, VECTOR)
def run_guided(
    system: System,
    settings: Twist,
    table: Floats,
    algebra: Algebra,
    cloud: Cloud,
    forks: Forks,
    stream: Stream,
    out: Floats,
) -> None:
    """Each lane's log-likelihood, or its fault."""
    size, count, depth = algebra.vectors.shape[1], cloud.parents.shape[0], cloud.resampled.size
    move, gains, fixed = lanes(algebra.move), lanes(algebra.gains), flat(algebra.fixed)
    weights, randoms, scales, rows = (
        lanes(cloud.weights),
        lanes(cloud.randoms),
        lanes(cloud.scales),
        lanes(cloud.rows),
    )
    first_link, used, available = algebra.move.shape[0] - system.links.shape[0], 0, cloud.randoms.shape[1]
    for particle in range(count):
        weights[0, particle] = weights[1, particle] = weights[2, particle] = 0.0
    rows[FAULT], before, signals, ladders = 0.0, cloud.parents, system.reach.size, lanes(forks.ladders)
    for step in range(table.shape[0]):
        if system.varying or step < 2:
            call_lane_kernel(system.move, step, table[step], fixed, fixed, flat(algebra.move))
        slot, noises = step % depth, system.noises if step else system.first_noises
        cloud.resampled[slot] = cloud.due[step]
        if cloud.resampled[slot]:
            _resample(cloud, before, slot, settings.antithetic, stream)
            before = cloud.parents
        first, sharpness = system.first_noises + (step - 1) * system.noises if step else 0, everywhere(1.0)
        for noise in range(noises):
            scales[0, noise] = root(gains[first + noise, size + 1])
            scales[1, noise] = 1.0 / scales[0, noise]
            sharpness *= scales[1, noise]
        rows[SHARPNESS], after = sharpness, cloud.states[slot * count : (slot + 1) * count]
        plans, normals = forks.plans[plans_of(step, signals)], cloud.scales[2, :noises]
        for particle in range(count):
            sign = -1.0 if settings.antithetic & particle else 1.0
            if sign < 0.0:
                used -= max(noises, 1)
            elif used == 0 or used + noises >= available:
                fill_normal(stream, flat(cloud.randoms[0]))
                fill_uniform(stream, flat(cloud.randoms[1]))
                for row in range(available * settings.common_random_numbers):
                    randoms[0, row] = cloud.randoms[0, row, 0]
                used = 0
            state, parent, excess = lanes(after[particle]), lanes(before[particle]), everywhere(0.0)
            for i in range(size):
                state[i] = move[i]
            for link in range(system.links.shape[0] if step else 0):
                state[system.links[link, 0]] += move[first_link + link] * parent[system.links[link, 1]]
            chance = 0.5 + sign * (randoms[1, used] - 0.5)
            for noise in range(noises):
                scales[2, noise] = sign * randoms[0, used + noise]
            if forks.open[step]:
                ladders[plans.shape[0], 0] = (chance - settings.defensive_weight) / (
                    1.0 - settings.defensive_weight
                )
                _call_fork(forks.redirect, plans, after[particle], normals, forks.ladders)
            for noise in range(noises):
                mean, drawn = gains[first + noise, size], scales[2, noise]
                for i in range(size):
                    mean -= gains[first + noise, i] * state[i]
                value = if_less(chance, settings.defensive_weight, drawn, mean + scales[0, noise] * drawn)
                standard = if_less(
                    chance, settings.defensive_weight, (value - mean) * scales[1, noise], drawn
                )
                excess, scales[2, noise] = excess + 0.5 * (value * value - standard * standard), standard
                for i in range(size):
                    state[i] += move[(noise + 1) * size + i] * value
            used += max(noises, 1)
            rows[EXCESS] = excess
            if forks.open[step]:
                _call_fork(forks.weigh, plans, after[particle], normals, forks.ladders)
                rows[EXCESS] += ladders[plans.shape[0], 0]
            call_lane_kernel(
                system.weigh, step, table[step], fixed, flat(after[particle]), cloud.rows[DENSITY]
            )
            _weigh(flat(cloud.rows), settings.defensive_weight)
            weights[0, particle] += rows[RATIO]
            if not cloud.looks_ahead:
                weights[1, particle] += rows[RATIO]
            elif count > 1:
                # What the sites did not foresee.
                surprise, sites = rows[RATIO] + excess, lanes(algebra.sites[step])
                for signal in range(signals):
                    at = signal * (size + SITE_ROWS)
                    offset = 0.0 - sites[at + size + CENTRE]
                    for i in range(size):
                        offset += sites[at + i] * state[i]
                    surprise -= offset * (
                        sites[at + size + SLOPE] - 0.5 * sites[at + size + PRECISION] * offset
                    )
                if forks.delayed:
                    # The price of a fork is counted with the row that repays it.
                    price = rows[RATIO] + excess - rows[DENSITY]
                    due = weights[2, particle] if forks.observed[step] else everywhere(0.0)
                    surprise += due - price
                    weights[2, particle] += price - due
                weights[1, particle] += if_less(surprise, math.inf, surprise, -math.inf)
        before = after
    for lane in range(LANES):
        out[lane], fault = _exponentiate(cloud.weights[0], lane, cloud.column[0]), cloud.rows[FAULT, lane]
        cloud.chosen[lane] = pick(cloud.column[0], uniform(stream))
        if math.isnan(fault) and not (faults.is_overflow(faults.code_of(fault)) and out[lane] > -math.inf):
            out[lane] = fault


@entry(CLOUD, INTEGERS, INTEGERS, CUBE)
def trace_paths(cloud: Cloud, wanted: Integers, columns: Integers, paths: Floats) -> None:
    """For each lane that is wanted, put each component in its column of the path, unless that is -1."""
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
