"""Fits a proposal to draws: a mixture of Student t's for an independence sampler, and a random walk's step.

Each mode gets a component of its own covariance, a few that follow its shape, and a few that follow draws of the
tempered posterior. The last make it a defensive mixture (Hesterberg 1995), whose tails are heavier than the target's.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.adaptation import constants
from ppl.mcmc.records import Proposal
from ppl.runtime.arrays import Floats, Integers


@dataclass(frozen=True)
class Modes:
    centres: Floats  # (modes, coordinates)
    covariances: Floats  # (modes, coordinates, coordinates)
    counts: Floats | None = None  # of the draws that each was fitted to

    @property
    def within(self) -> Floats:
        return self.covariances.mean(axis=0)

    @property
    def gaps(self) -> dict[tuple[int, int], float]:
        """Each pair's squared distance in their own sds, less the 1 that chance adds in each dimension."""
        return {
            (first, second): float(
                squared_distance(
                    self.centres[first] - self.centres[second], self.covariances[[first, second]].mean(axis=0)
                )
            )
            - self.centres.shape[1]
            for first, second in itertools.combinations(range(len(self.centres)), 2)
        }

    @property
    def separate(self) -> int:
        """How many groups have nothing near them."""
        group = np.arange(len(self.centres))
        for (first, second), gap in self.gaps.items():
            if gap < constants.SEPARATE**2:
                group[group == group[second]] = group[first]
        return len(set(group))

    def nearest(self, positions: Floats) -> Integers:
        distances = [
            squared_distance(positions - centre, covariance)
            for centre, covariance in zip(self.centres, self.covariances, strict=True)
        ]
        return np.argmin(distances, axis=0)


def cholesky_of(covariance: Floats) -> Floats:
    """A Cholesky factor that exists whatever the scales, and however near to singular."""
    sds = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    correlation = covariance / np.outer(sds, sds)
    np.fill_diagonal(correlation, 1.0 + 1e-10)
    return np.ascontiguousarray(sds[:, None] * np.linalg.cholesky(correlation))


def squared_distance(offsets: Floats, covariance: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return (np.linalg.solve(cholesky_of(covariance), offsets.T) ** 2).sum(axis=0)


def fit_modes(positions: Floats, labels: Integers, guess: Floats) -> Modes:
    """Merge the labelled groups of (draws, coordinates) that overlap.

    Each covariance leans on `guess` while its group has few distinct draws, and then on half of it, so
    that a proposal too wide to be accepted shrinks.
    """
    size = positions.shape[1]

    def covariance(group: Floats) -> Floats:
        distinct = len(np.unique(group[:, :1])) - 1
        trust = distinct / (distinct + 2.0 + size / 2) if size else 0.0
        offsets = group - group.mean(axis=0)
        return trust * offsets.T @ offsets / len(group) + (1 - trust) * guess / 2

    groups = [positions[labels == label] for label in np.unique(labels)]
    while True:
        modes = Modes(
            np.array([group.mean(axis=0) for group in groups]),
            np.array([covariance(group) for group in groups]),
        )
        gaps = modes.gaps
        if not gaps or min(gaps.values()) > constants.DISTINCT**2:
            return modes
        first, second = min(gaps, key=gaps.__getitem__)
        groups[first] = np.concatenate([groups[first], groups.pop(second)])


def fit_mixture_by_em(positions: Floats, core: Floats) -> Modes:
    """A few overlapping Normals that follow the shape of (draws, coordinates), by EM.

    They start as shells about the middle, so that one can settle on a far tail. No component is allowed to get
    much narrower than `core`.
    """
    size = positions.shape[1]
    factor, middle = cholesky_of(core), np.median(positions, axis=0)
    points = np.clip(np.linalg.solve(factor, (positions - middle).T).T, -1e6, 1e6)
    shells = np.argsort(np.argsort((points**2).sum(axis=1))) / len(points)
    belonging = np.eye(constants.EM_COMPONENTS)[(shells**2 * constants.EM_COMPONENTS).astype(int)].T
    prior_draws = 5.0 * (size + 1)
    for _ in range(constants.EM_ROUNDS):
        counts = belonging.sum(axis=1) + 1e-9
        centres = belonging @ points / counts[:, None]
        offsets = points - centres[:, None]
        scatter = (belonging[:, :, None] * offsets).transpose(0, 2, 1) @ offsets
        covariances = (scatter + prior_draws * np.eye(size)) / (counts + prior_draws)[:, None, None]
        distances = ((offsets @ np.linalg.inv(covariances)) * offsets).sum(axis=2)
        scores = np.log(counts)[:, None] - 0.5 * (distances + np.linalg.slogdet(covariances)[1][:, None])
        belonging = np.exp(scores - scores.max(axis=0))
        belonging /= belonging.sum(axis=0)
    return Modes(middle + centres @ factor.T, factor @ covariances @ factor.T, counts)


def tempered_power(size: int) -> float:
    return 1 - constants.TEMPERING * min(1.0, 2 / math.sqrt(max(size, 1)))


def proposal_from(weights: Any, centres: Any, covariances: Any, within: Floats) -> Proposal:
    """An independence proposal with these components, whose random walk has the shape `within`."""
    size = len(within)
    step = cholesky_of(within) * constants.WALK_SCALE / math.sqrt(max(1, size))
    factors = [*map(cholesky_of, covariances)]
    return Proposal(step, 1.0, np.array(weights, float), np.array(centres), np.array(factors), 4 + size // 2)


def fit_proposal(draws: Floats, modes: Modes, tempered: Floats | None = None) -> Proposal:
    """For draws of the posterior, and any of the tempered posterior, each by (draws, coordinates)."""
    size, tempered = draws.shape[1], draws[:0] if tempered is None else tempered
    labels, outer, parts = modes.nearest(draws), modes.nearest(tempered), []
    fewest = constants.EM_DRAWS * max(size, 1) * max(1, size / 6)
    for label, (centre, covariance) in enumerate(zip(modes.centres, modes.covariances, strict=True)):
        # A mode's share of the pilot's draws is rough, so none is left with too little.
        share = 0.8 * np.mean(labels == label) + 0.2 / len(modes.centres)
        parts.append((constants.WHOLE_WEIGHT * share, centre, covariance))
        # A t is wider than the Normal of the same scale, which the components for the shape make up for.
        for own, weight, needed, power, shrinkage in (
            (draws[labels == label], constants.SHAPE_WEIGHT, fewest, 1.0, 0.8),
            (tempered[outer == label], constants.TAILS_WEIGHT, fewest / 3, tempered_power(size), 1.0),
        ):
            if len(np.unique(own[:, :1])) < needed:
                parts.append((weight * share, centre, covariance / power))
                continue
            fitted = fit_mixture_by_em(own, covariance)
            assert fitted.counts is not None
            evened = (0.9 * fitted.counts / len(own) + 0.1 / len(fitted.counts)) * weight * share
            parts += zip(evened, fitted.centres, fitted.covariances * shrinkage, strict=True)
    weights, centres, covariances = zip(*parts, strict=True)
    return proposal_from(weights, centres, covariances, modes.within)


def fit_groups(draws: Floats, labels: Integers | None = None) -> Modes:
    """The modes of labelled draws, with no earlier guess of their covariance."""
    labels = np.zeros(len(draws), np.int64) if labels is None else labels
    variances = np.median([draws[labels == label].var(axis=0) for label in np.unique(labels)], axis=0)
    return fit_modes(draws, labels, 2 * np.diag(np.where(variances > 0, variances, 1.0)))


def best_share(trace: Any, covariance: Floats) -> float:
    """How often to propose independently: in proportion to how far each kind moved the stacked chains."""
    if not len(covariance):
        return 0.0
    jumps = squared_distance(np.diff(trace.positions, axis=1).reshape(-1, len(covariance)), covariance)
    jumps = np.minimum(jumps, 10.0 * len(covariance))
    kinds = trace.independent[:, 1:].ravel()
    walk, independent = (jumps[kinds == kind].mean() if (kinds == kind).any() else 0.0 for kind in (0, 1))
    return float(
        np.clip(
            independent / (walk + independent) if walk + independent else 0.5,
            constants.LEAST_INDEPENDENCE,
            constants.MOST_INDEPENDENCE,
        )
    )


def central(values: Floats) -> Floats:
    """The draw nearest to the median."""
    from scipy import stats  # slow to import

    ranks = stats.rankdata(np.nan_to_num(values), axis=0) / len(values) - 0.5
    return values[np.argmin((ranks**2).sum(axis=1))]
