"""The metric of Hamiltonian dynamics: a covariance that is diagonal but for a few directions.

It is the one under which the positions and their gradients are most alike in spread, which is the geometric mean of
the positions' covariance and the gradients' inverse covariance (Seyboldt, Carlson and Carpenter 2026). For a Normal
that is exact from any points, as soon as they span the space.
"""

import math
from typing import NamedTuple

import numpy as np

from ppl.adaptation import constants
from ppl.runtime.arrays import Floats

# For one lane, in the units of `codegen.work`: a leapfrog step of one coordinate, and its part in one direction.
COORDINATE_WORK, DIRECTION_WORK = 0.8, 0.1
# The products with the directions take this many at a time.
BLOCK = 8


class Metric(NamedTuple):
    """The covariance S (I + U' (V - I) U) S, for the scales S, the orthonormal directions U and their variances V."""

    scales: Floats  # (size,)
    directions: Floats  # (rank, size)
    variances: Floats  # (rank,)

    @staticmethod
    def diagonal(scales: Floats) -> "Metric":
        return Metric(scales, np.empty((0, len(scales))), np.empty(0))

    @property
    def work(self) -> float:
        return len(self.scales) * (COORDINATE_WORK + DIRECTION_WORK * len(self.variances))

    @property
    def log_volume(self) -> float:
        return float(np.log(self.scales).sum() + np.log(self.variances).sum() / 2)

    def _stretched(self, points: Floats, power: float) -> Floats:
        return points + (points @ self.directions.T * (self.variances**power - 1)) @ self.directions

    def coloured(self, normals: Floats) -> Floats:
        return self._stretched(normals, 0.5) * self.scales

    def pulled_back(self, gradients: Floats) -> Floats:
        """The gradients by the normals that `coloured` takes."""
        return self._stretched(gradients * self.scales, 0.5)

    def whitened(self, offsets: Floats) -> Floats:
        return self._stretched(offsets / self.scales, -0.5)


def fit_scales(offsets: Floats, gradients: Floats, before: Floats) -> Floats:
    """From centred (points, size). A coordinate that tells nothing keeps its scale from before."""
    with np.errstate(all="ignore"):
        scales = np.sqrt(np.sqrt((offsets**2).sum(axis=0) / (gradients**2).sum(axis=0)))
    return np.where((scales > 0) & (scales < math.inf), scales, before)


def fit_metric(offsets: Floats, gradients: Floats, scales: Floats) -> Metric:
    """From centred (points, size), with every direction that they span."""
    points, slopes = offsets / scales, gradients * scales
    points, slopes = (
        array / max(float(np.linalg.norm(points)), 1e-300) * math.sqrt(len(scales))
        for array in (points, slopes)
    )
    basis = None
    if 2 * len(points) < len(scales):
        both = np.concatenate([points, slopes])
        squares, mixing = np.linalg.eigh(both @ both.T)
        kept = squares > constants.METRIC_RIDGE * squares[-1]
        basis = (mixing[:, kept] / np.sqrt(squares[kept])).T @ both
        points, slopes = points @ basis.T, slopes @ basis.T
    ridge = constants.METRIC_RIDGE * np.eye(points.shape[1])
    root = np.linalg.cholesky(slopes.T @ slopes + ridge)
    squares, turn = np.linalg.eigh(root.T @ (points.T @ points + ridge) @ root)
    half = np.linalg.solve(root.T, turn * np.maximum(squares, constants.METRIC_RIDGE**2) ** 0.25)
    variances, directions = np.linalg.eigh(half @ half.T)
    variances = np.maximum(variances, constants.METRIC_RIDGE)
    return Metric(scales, directions.T if basis is None else directions.T @ basis, variances)


def validated(metric: Metric, offsets: Floats, gradients: Floats) -> Metric:
    """With each direction's variance from points that did not choose it. One that fitted noise then has about 1."""
    points, slopes = (
        array @ metric.directions.T for array in (offsets / metric.scales, gradients * metric.scales)
    )
    return metric._replace(variances=fit_scales(points, slopes, np.ones(len(metric.variances))) ** 2)


def pruned(metric: Metric, gradient_work: float) -> Metric:
    """With the directions that repay their work. A trajectory's steps grow as the root of the condition number."""
    logs = np.log(metric.variances)
    order = np.argsort(-abs(logs))
    size, costs = len(metric.scales), {}
    for rank in (*range(0, len(order), BLOCK), len(order)):
        left = logs[order[rank:]]
        steps = math.exp((left.max(initial=0.0) - left.min(initial=0.0)) / 2) + constants.METRIC_DOUBT
        costs[rank] = steps * (gradient_work + size * (COORDINATE_WORK + DIRECTION_WORK * rank))
    kept = order[: min(costs, key=costs.__getitem__)]
    return Metric(metric.scales, np.ascontiguousarray(metric.directions[kept]), metric.variances[kept])
