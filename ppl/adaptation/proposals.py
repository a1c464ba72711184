"""Proposals fitted to warm-up draws, with a component for each mode that the chains have found."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.mcmc.records import Proposal
from ppl.runtime.arrays import Floats, Integers

# Slices of a single hill lie under 3.5 of their own sds apart.
DISTINCT = 4.0
# Pieces of a funnel or a banana can lie further apart than that, but hardly this far.
SEPARATE = 8.0
# The best random walk on a Normal target (Roberts and Rosenthal 2001), a little shorter for safety.
WALK_SCALE = 2.2
LEAST_SHARE, MOST_SHARE = 0.15, 0.85
LEAST_TAIL_SHARE, MOST_TAIL_SHARE = 0.05, 0.3
PIECES, ROUNDS = 3, 25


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
            if gap < SEPARATE**2:
                group[group == group[second]] = group[first]
        return len(set(group))

    def nearest(self, positions: Floats) -> Integers:
        distances = [
            squared_distance(positions - centre, covariance)
            for centre, covariance in zip(self.centres, self.covariances, strict=True)
        ]
        return np.argmin(distances, axis=0)

    def proposal(self, independence: float, tempered: "Modes | None" = None, share: float = 0.0) -> Proposal:
        """`share` of the independent proposals go to the `outskirts`."""
        step = cholesky_of(self.within) * WALK_SCALE / np.sqrt(max(1, self.centres.shape[1]))
        parts = [(self, 1.0)] if tempered is None else [(self, 1 - share), (tempered, share)]
        return Proposal(
            step,
            independence,
            np.concatenate(
                [np.full(len(part.centres), weight / len(part.centres)) for part, weight in parts]
            ),
            np.concatenate([part.centres for part, _ in parts]),
            np.array([cholesky_of(covariance) for part, _ in parts for covariance in part.covariances]),
        )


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
        if not gaps or min(gaps.values()) > DISTINCT**2:
            return modes
        first, second = min(gaps, key=gaps.__getitem__)
        groups[first] = np.concatenate([groups[first], groups.pop(second)])


def fit_mixture_by_em(positions: Floats, core: Floats) -> Modes:
    """A few overlapping Normals that follow the shape of (draws, coordinates), by EM.

    They start as shells about the middle, so that one can settle on a far tail. No piece is allowed to get
    much narrower than `core`.
    """
    size = positions.shape[1]
    factor, middle = cholesky_of(core), np.median(positions, axis=0)
    points = np.clip(np.linalg.solve(factor, (positions - middle).T).T, -1e6, 1e6)
    shells = np.argsort(np.argsort((points**2).sum(axis=1))) / len(points)
    belonging = np.eye(PIECES)[(shells**2 * PIECES).astype(int)].T
    prior_draws = 5.0 * (size + 1)
    for _ in range(ROUNDS):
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


def tail_share(modes: Modes, outer: Floats) -> float:
    """Grows with how many draws of the flattened posterior lie further out than a flattened Normal's would."""
    if not outer.size:
        return LEAST_TAIL_SHARE
    size = outer.shape[1]
    limit = 2.7 * (size + 3.5 * np.sqrt(2 * size))
    beyond = (squared_distance(outer - modes.centres[0], modes.covariances[0]) > limit).mean()
    return float(np.clip(3 * beyond, LEAST_TAIL_SHARE, MOST_TAIL_SHARE))


def best_share(trace: Any, covariance: Floats) -> float:
    """How often to propose independently: in proportion to how far each kind moved the stacked chains."""
    if not len(covariance):
        return 0.0
    jumps = squared_distance(np.diff(trace.positions, axis=1).reshape(-1, len(covariance)), covariance)
    jumps = np.minimum(jumps, 10.0 * len(covariance))
    kinds = trace.independent[:, 1:].ravel()
    walk, independent = (jumps[kinds == kind].mean() if (kinds == kind).any() else 0.0 for kind in (0, 1))
    return float(
        np.clip(independent / (walk + independent) if walk + independent else 0.5, LEAST_SHARE, MOST_SHARE)
    )


def central(values: Floats) -> Floats:
    """The draw nearest to the median."""
    from scipy import stats  # slow to import

    ranks = stats.rankdata(np.nan_to_num(values), axis=0) / len(values) - 0.5
    return values[np.argmin((ranks**2).sum(axis=1))]
