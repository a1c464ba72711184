"""Exact Poisson and Binomial draws for all particles at once, in SIMD loops.

Small means are drawn by inversion, with all lanes taking the same steps. Large ones are drawn by Hörmann's (1993)
transformed rejection, in rounds over the particles still without a draw. Any that remain get NaN, and the caller
draws them one at a time.
"""

import math

import numpy as np

from ppl.runtime.arrays import Floats, Stream
from ppl.runtime.assistants import fill
from ppl.runtime.codes import DRAWN_ROW, LANES
from ppl.runtime.jit import inline, internal, select, summing
from ppl.runtime.lanes import any_positive, if_less, load, store
from ppl.runtime.streams import fill_uniform
from ppl.runtime.vector_math import (
    STIRLING_FROM,
    exp_of_negative,
    log,
    log1p,
    log_of_normal,
    stirling_remainder,
)

# A step of inversion takes about a two-hundredth as long as a round of rejection.
LARGE_MEAN = 120.0
STEPS_A_PASS, MOST_STEPS = 4, 320
_FIRST, _SECOND, _THIRD, _FOURTH, _FIFTH, _SIXTH = range(DRAWN_ROW + 1, DRAWN_ROW + 7)
_INVERSES = 1.0 / np.arange(1.0, MOST_STEPS + 1)


@internal
def _invert(stream: Stream, scratch: Floats, out: Floats) -> None:
    """Draw counts by inversion, with the recurrence P(k) = P(k - 1) (lead / k - decline).

    The rows _SECOND, _THIRD and _FOURTH hold P(0), the lead and the decline. A P(0) of 2 asks for no draw.
    """
    count = out.size
    masses, leads, declines = scratch[_SECOND, :count], scratch[_THIRD, :count], scratch[_FOURTH, :count]
    fill_uniform(stream, out)
    for begin in range(0, count, LANES):
        mass, lead, decline = load(masses, begin), load(leads, begin), load(declines, begin)
        left, drawn = load(out, begin) - mass, if_less(1.0, mass, math.nan, 0.0)
        mass, done = if_less(1.0, mass, 0.0, mass), 0
        while any_positive(left) and done < MOST_STEPS:
            for step in range(STEPS_A_PASS):
                drawn = if_less(0.0, left, drawn + 1.0, drawn)
                mass *= lead * _INVERSES[np.uint64(done + step)] - decline
                left -= mass
            done += STEPS_A_PASS
        store(out, begin, if_less(0.0, left, math.nan, drawn))


@inline
def _poisson_parts(count: float, rate: float) -> tuple[float, float]:
    """The pair (e, f) for which the Poisson probability is exp(e) / sqrt(2 pi f), accurate for large counts too."""
    small, inverse, raised = count < STIRLING_FROM, 1.0 / rate, 1.0
    for step in range(1, int(STIRLING_FROM) + 1):
        raised *= (count + step) * inverse
    large = select(small, count + STIRLING_FROM, count)
    exponent = large * log1p((rate - large) / large) + (large - rate) - stirling_remainder(large)
    return exponent, large / select(small, raised * raised, 1.0)


@internal
def _try_poissons(rates: Floats, first: Floats, second: Floats) -> None:
    """One round of PTRS on two rows of uniforms. The draws, or NaN, replace the first."""
    for i in range(rates.size):
        rate, u = rates[i], first[i] - 0.5
        b = 0.931 + 2.53 * math.sqrt(rate)
        a, edge = -0.059 + 0.02483 * b, 0.5 - abs(u)
        count = np.floor((2.0 * a / edge + b) * u + rate + 0.43)
        height = second[i] * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
        exponent, spread = _poisson_parts(count, rate)
        accepted = (count >= 0.0) & (0.5 * log(2.0 * math.pi * spread * height * height) <= exponent)
        first[i] = select(accepted, count, math.nan)


@internal
def _try_binomials(trials: Floats, chances: Floats, first: Floats, second: Floats) -> None:
    """One round of BTRS, for p <= 1/2. A Binomial probability is proportional to a product of two Poisson ones."""
    for i in range(trials.size):
        n, p, u = trials[i], chances[i], first[i] - 0.5
        mean, mode, edge = n * p, np.floor((n + 1.0) * p), 0.5 - abs(u)
        sd = math.sqrt(mean * (1.0 - p))
        b = 1.15 + 2.53 * sd
        a = -0.0873 + 0.0248 * b + 0.01 * p
        count = np.floor((2.0 * a / edge + b) * u + mean + 0.5)
        height = second[i] * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b)
        hits, hits_spread = _poisson_parts(count, mean)
        misses, misses_spread = _poisson_parts(n - count, n - mean)
        peak = _poisson_parts(mode, mean)[0] + _poisson_parts(n - mode, n - mean)[0]
        spread = (hits_spread / mode) * (misses_spread / (n - mode))
        accepted = (
            (count >= 0.0) & (count <= n) & (0.5 * log(spread * height * height) <= hits + misses - peak)
        )
        first[i] = select(accepted, count, math.nan)


@internal
def _reject(stream: Stream, binomial: bool, scratch: Floats, out: Floats) -> None:
    """Draw the counts that have a large mean by rejection. Row 0 holds n or the rate, and row _SIXTH holds p or 1."""
    places, sizes, chances = scratch[_FIRST], scratch[_SECOND], scratch[_THIRD]
    waiting = 0
    for i in range(out.size):
        size, chance = scratch[0, i], scratch[_SIXTH, i]
        places[waiting], sizes[waiting], chances[waiting] = i, size, chance
        waiting += (size * chance >= LARGE_MEAN) & (size < math.inf)
    while waiting > 1:
        first, second = scratch[_FOURTH, :waiting], scratch[_FIFTH, :waiting]
        fill_uniform(stream, first)
        fill_uniform(stream, second)
        if binomial:
            _try_binomials(sizes[:waiting], chances[:waiting], first, second)
        else:
            _try_poissons(sizes[:waiting], first, second)
        waiting = 0
        for i in range(first.size):
            out[np.uint64(places[i])] = first[i]
            places[waiting], sizes[waiting], chances[waiting] = places[i], sizes[i], chances[i]
            waiting += math.isnan(first[i])
        if waiting == first.size:
            break


@summing
def _count_regimes(sizes: Floats, given: Floats, binomial: bool, chances: Floats) -> tuple[float, float]:
    """Fill in min(p, 1 - p), or 1 for a Poisson. Returns how many means are small, and how many are large."""
    small = large = 0.0
    for i in range(chances.size):
        chance = select(binomial, select(given[i] > 0.5, 1.0 - given[i], given[i]), 1.0)
        chances[i] = chance = select((chance >= 0.0) & (sizes[i] >= 0.0), chance, math.nan)
        small += select(sizes[i] * chance < LARGE_MEAN, 1.0, 0.0)
        large += select(sizes[i] * chance >= LARGE_MEAN, 1.0, 0.0)
    return small, large


@internal
def try_counts(stream: Stream, binomial: bool, scratch: Floats, out: Floats) -> None:
    """Give each particle a count, or NaN. The first rows of `scratch` hold n and p, or the rate."""
    count = out.size
    sizes, given, chances = scratch[0, :count], scratch[1, :count], scratch[_SIXTH, :count]
    masses, leads, declines = scratch[_SECOND, :count], scratch[_THIRD, :count], scratch[_FOURTH, :count]
    small, large = _count_regimes(sizes, given, binomial, chances)
    if small and binomial:
        for i in range(count):
            size, chance, rest = sizes[i], chances[i], 1.0 - chances[i]
            inverse = 1.0 / rest
            # The second term is what rounding took from 1 - p.
            at_zero = exp_of_negative(size * (log_of_normal(rest) - (chance + (rest - 1.0)) * inverse))
            masses[i] = select(size * chance < LARGE_MEAN, at_zero, 2.0)
            declines[i], leads[i] = chance * inverse, (size + 1.0) * chance * inverse
    elif small:
        for i in range(count):
            masses[i] = select(sizes[i] * chances[i] < LARGE_MEAN, exp_of_negative(-sizes[i]), 2.0)
            leads[i], declines[i] = sizes[i], 0.0
    if small:
        _invert(stream, scratch, out)
    else:
        fill(out, math.nan)
    if large:
        _reject(stream, binomial, scratch, out)
    for i in range(count if binomial else 0):
        drawn = select(out[i] > sizes[i], math.nan, out[i])
        out[i] = select(given[i] > 0.5, sizes[i] - drawn, drawn)
