"""Importance sampling of the posterior just beyond a set of draws, one tail of one coordinate at a time.

In coordinate k, the slab is the interval between two high quantiles of the draws, and the edge is a higher quantile.
A draw θ from the slab is moved past the edge, to a probe θ'. Its coordinate k is drawn afresh from a density g, and the
others keep their residuals from a regression on it. That map preserves volume, so

    E[ π(θ') / π(θ) · P(slab) / (width of the slab · g(θ'_k)) ] = P(beyond the edge).

The posterior π is needed only up to a constant, and an unbiased estimate of π(θ') serves as well.

The regression has to be extrapolated beyond the draws. A poor extrapolation leaves the estimate unbiased but nearly
always too low. So three directions are tried, each with probes of its own, and the highest estimate is used.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ppl.runtime.arrays import Floats

# Quantiles of the draws, counted towards the tail: the ends of the slab, and the edge.
SLAB_START, SLAB_END, EDGE = 0.8, 0.98, 0.9975
# Half of the probes lie within this many widths of the slab from the edge.
MEDIAN_DISTANCE = 0.4
DIRECTIONS, MOST_OUTER_DRAWS = 3, 16


class Tail(NamedTuple):
    coordinate: int
    sign: int  # 1 for the upper tail, and -1 for the lower


class Probes(NamedTuple):
    sources: Floats  # (tails, probes, coordinates)
    points: Floats  # (tails, DIRECTIONS, probes, coordinates)
    log_factors: Floats  # (tails, probes): a probe's share of the mass is this times π(point) / π(source)
    log_extrapolated: Floats  # (tails, probes): what that share would be if the tail were Normal


def all_tails(coordinates: int) -> list[Tail]:
    return [Tail(coordinate, sign) for coordinate in range(coordinates) for sign in (-1, 1)]


def edge_of(draws: Floats, tail: Tail) -> float:
    return tail.sign * float(np.quantile(tail.sign * draws[:, tail.coordinate], EDGE, method="higher"))


def outer_draws(draws: Floats, random: np.random.Generator) -> Floats:
    """The draw at the end of each tail's slab, or a random choice of them if there are many."""
    if not draws.shape[1]:
        return draws[:1]
    rank = int((1 - SLAB_END) * len(draws))
    ends = np.argpartition(draws, [rank, len(draws) - 1 - rank], axis=0)[[rank, -1 - rank]]
    return draws[random.permutation(np.unique(ends))[:MOST_OUTER_DRAWS]]


def probes_beyond(
    draws: Floats, tails: Sequence[Tail], count: int, random: np.random.Generator, ess: float | None = None
) -> Probes:
    """Draw `count` probes in each direction of each tail. `draws` is (draws, coordinates), and unconstrained.

    Give the draws' `ess` if the coordinates are many. The line through the outer draws would be mostly noise, so it
    then leaves the regression only in those coordinates where it clearly differs.
    """
    signs, coordinates = np.array([tail.sign for tail in tails]), [tail.coordinate for tail in tails]
    if ess is None:
        slopes, noise = (
            np.array([_slopes(draws, tail.sign * draws[:, tail.coordinate]) for tail in tails]),
            None,
        )
    else:
        centred = draws - draws.mean(axis=0)
        distinct, places = np.unique(coordinates, return_inverse=True)
        products = (centred[:, distinct].T @ centred)[places]
        squares = np.einsum("dc,dc->c", centred, centred)
        slopes = products * (signs / squares[coordinates])[:, None]
        # About the largest error that chance leaves in any coordinate's mean over the outer draws.
        noise = np.sqrt(squares / len(draws) * 2 * math.log(draws.shape[1]) / ((1 - SLAB_END) * ess))
    probes = (_probe(draws, tail, own, noise, count, random) for tail, own in zip(tails, slopes, strict=True))
    return Probes(*map(np.array, zip(*probes, strict=True)))


def covering(draws: Floats, tail: Tail, points: Floats, log_masses: Floats) -> tuple[Floats, Floats]:
    """The centre and covariance of a proposal for the tail, from one direction's probes and their masses."""
    along = tail.sign * draws[:, tail.coordinate]
    outer = along >= np.quantile(along, SLAB_START, method="higher")
    residuals = draws[outer] - np.outer(along[outer], _slopes(draws[outer], along[outer]))
    # The square root of the mass favours the far probes, where a chain would stay the longest.
    weights, places = special.softmax(log_masses / 2), tail.sign * points[:, tail.coordinate]
    place, direction = weights @ places, _slopes(points, places)
    variance = max(weights @ (places - tail.sign * edge_of(draws, tail)) ** 2, along[outer].var())
    centre = points.mean(axis=0) + (place - places.mean()) * direction
    across = np.atleast_2d(np.cov(residuals, rowvar=False))
    # With few outer draws the covariance may be singular.
    across += np.diag(np.diag(across)) * len(across) / outer.sum()
    return centre, across + variance * np.outer(direction, direction)


def _slopes(draws: Floats, along: Floats) -> Floats:
    offsets = along - along.mean()
    return offsets @ (draws - draws.mean(axis=0)) / (offsets @ offsets)


def _probe(
    draws: Floats, tail: Tail, slopes: Floats, noise: Floats | None, count: int, random: np.random.Generator
) -> tuple[Floats, ...]:
    along = tail.sign * draws[:, tail.coordinate]
    median, start, ninth_decile, end, edge = np.quantile(
        along, [0.5, SLAB_START, 0.9, SLAB_END, EDGE], method="higher"
    )
    slab, outermost = (along >= start) & (along < end), along >= end
    if not (ninth_decile > median and slab.any() and np.ptp(along[slab]) > 0):
        # A chain that hardly moves has no edge to look past. The usual diagnostics report it.
        sources, nothing = draws[[0] * count], np.full(count, -math.inf)
        return sources, np.array([sources] * DIRECTIONS), nothing, nothing

    # The distances are stratified. Their law has a heavy tail, since the posterior's may be long.
    scale, uniforms = MEDIAN_DISTANCE * (end - start), (np.arange(count) + random.random(count)) / count
    reached = edge + scale * uniforms / (1 - uniforms)
    log_spans = np.log(scale / count) - 2 * np.log1p(-uniforms)

    picked = random.choice(np.flatnonzero(slab), count)
    sources, inner, outer = draws[picked], draws[slab].mean(axis=0), draws[outermost].mean(axis=0)
    inner_place, outer_place = along[slab].mean(), along[outermost].mean()
    local = (outer - inner) / (outer_place - inner_place)
    if noise is not None:
        local = np.where(abs(local - slopes) * (outer_place - inner_place) > noise, local, slopes)
    at_outer = sources + np.outer(outer_place - along[picked], local)
    points = [
        # The regression of all the draws has the least noise, which matters in many dimensions.
        sources + np.outer(reached - along[picked], slopes),
        # The line through the outer draws follows a curved ridge.
        at_outer + np.outer(reached - outer_place, local),
        # The other coordinates level off where this one ceases to matter, as when a scale goes to zero.
        at_outer + np.outer(reached - outer_place, tail.sign * (np.arange(len(local)) == tail.coordinate)),
    ]

    sd = (ninth_decile - median) / special.ndtri(0.9)
    log_normal = -0.5 * ((reached - median) / sd) ** 2 - math.log(sd * math.sqrt(2 * math.pi))
    return (
        sources,
        np.array(points),
        log_spans + math.log(slab.mean() / (end - start)),
        log_spans + log_normal,
    )
