"""The mode search by gradients, which finds where to start a Hamiltonian sampler, and any separate modes.

A joint mode of a hierarchy or a path may be a spike with no mass. So the coordinates that have messages are not
optimised alone: the objective is the mean log density at a point plus and minus fixed standard Normals in them. That is
a variational bound on the density of the other parameters (Giordano, Ingram and Broderick 2024), and refitting the
messages tightens it.
"""

import math
from dataclasses import dataclass

import numpy as np

from ppl.adaptation import constants
from ppl.adaptation.ascent import ascend
from ppl.adaptation.messages import carried_over, centred_by_messages, refitted
from ppl.adaptation.metric import Metric, fit_metric, fit_scales
from ppl.adaptation.search import NoStart
from ppl.adaptation.starts import Starts, best_of, candidate_values
from ppl.likelihoods.gradients.target import Target
from ppl.likelihoods.posterior import STREAMS, WORTH_THREADS
from ppl.mcmc.failures import fault_codes, is_mistake
from ppl.mcmc.problem import Chain
from ppl.mcmc.workers import Workers
from ppl.runtime.arrays import Floats
from ppl.runtime.codes import CHAIN_LANES


class ModelMistake(Exception):
    """A draw from the priors met a mistake in the model. Its arguments are the fault's code and the values."""


@dataclass(frozen=True)
class Mode:
    position: Floats
    metric: Metric  # from the curvature there
    log_mass: float  # by Laplace's method


def evaluate(target: Target, positions: Floats, workers: Workers) -> tuple[Floats, Floats]:
    """The log densities and gradients, on threads if that pays. Where either fails they are -inf and zero."""
    work = len(positions) * target.work
    if work > WORTH_THREADS / 2 and len(positions) > CHAIN_LANES:
        share = CHAIN_LANES * math.ceil(len(positions) / CHAIN_LANES / STREAMS)
        parts = workers.map(
            target, [positions[begin : begin + share] for begin in range(0, len(positions), share)]
        )
        densities, gradients = map(np.concatenate, zip(*parts, strict=True))
    else:
        densities, gradients = target(positions)
    workers.tick(len(positions), target.work)
    failed = ~np.isfinite(densities + gradients.sum(axis=1))
    densities[failed], gradients[failed] = -math.inf, 0.0
    return densities, gradients


class GradientSearch:
    def __init__(self, target: Target, starts: Starts, chain: Chain, workers: Workers) -> None:
        self.target, self._starts, self._chain, self._workers = target, starts, chain, workers
        self._random, self._noisy = chain.random, centred_by_messages(target)
        self._noise, self._noise_scale = self._random.normal(size=target.size) * self._noisy, 0.0
        self._plain = self._noisy == 0
        self._margin = constants.NEGLIGIBLE_MODE + 2 * target.unknowns

    def _objective(self, points: Floats) -> tuple[Floats, Floats]:
        if not self._noise_scale:
            return evaluate(self.target, points, self._workers)
        noise = self._noise_scale * self._noise
        densities, gradients = evaluate(
            self.target, np.concatenate([points + noise, points - noise]), self._workers
        )
        return densities.reshape(2, -1).mean(axis=0), gradients.reshape(2, *points.shape).mean(axis=0)

    def run(self) -> list[Mode]:
        """The separate modes that may hold mass, with the most first."""
        points, noisy = self._begin(), bool(self._noisy.any())
        values = self._objective(points)[0]
        most, tolerance = constants.NOISY_ASCENT if noisy else constants.PLAIN_ASCENT
        for done in range(constants.MOST_ASCENTS):
            order = np.argsort(-values)
            points, before = points[order], values[order]
            points = self._refit(points) if noisy else points
            # Far from a mode the Hessian is a poor guide, so the first ascent takes only its diagonal.
            metric = self._curvature(points[0]) if done else Metric.diagonal(self._scales(points[0]))
            points, values = ascend(
                self._objective, points, most, math.inf if noisy else self._margin, metric
            )
            near = values >= values.max() - self._margin
            if self._noise_scale == noisy and done and abs(values - before)[values.argmax()] < tolerance:
                break
            # Half of those that lag are given up in each round.
            kept = near | (values >= np.median(values)) | (done == 0)
            points, values = points[kept], values[kept]
        return self._modes(points, values)

    def _begin(self) -> Floats:
        """Each start is the best of a few candidates."""
        target, lanes = self.target, 2 if self._noisy.any() else 1
        affordable = constants.THOROUGH_WORK / (constants.USUAL_ASCENT * target.work)
        count = CHAIN_LANES * int(
            np.clip(affordable // CHAIN_LANES, lanes, constants.CANDIDATES // CHAIN_LANES)
        )
        count = max(count // lanes, len(self._starts))
        for effort in constants.CANDIDATE_ROUNDS:
            values, drawn = candidate_values(target.problem, self._chain, self._starts, count, effort)
            positions = np.nan_to_num(target.located(values), posinf=30.0, neginf=-30.0)
            for index in np.flatnonzero(
                is_mistake(codes := fault_codes(target(positions).log_density)) & drawn
            ):
                raise ModelMistake(int(codes[index]), values[index])
            densities = evaluate(target, positions, self._workers)[0]
            chosen = best_of(densities, count)
            if (possible := densities[chosen] > -math.inf).any():
                return positions[chosen[possible]]
        raise NoStart(values[0])

    def _around(self, point: Floats) -> tuple[Floats, float]:
        """Points with standard Normals added where there are messages, shrunk until the density is near quadratic."""
        noise = self._random.normal(size=(constants.MESSAGE_POINTS // 2, len(point))) * self._noisy
        centre, scale = evaluate(self.target, point[None], self._workers)[0][0], 1.0
        while scale > constants.LOCAL_STEP:
            tried = point + scale * np.concatenate([noise[: CHAIN_LANES // 2], -noise[: CHAIN_LANES // 2]])
            fall = centre - evaluate(self.target, tried, self._workers)[0].mean()
            if abs(fall) < constants.MOST_FALL * (self._noisy.sum() + CHAIN_LANES):
                break
            scale /= 4
        points = point + scale * np.concatenate([noise, -noise])
        return points[evaluate(self.target, points, self._workers)[0] > -math.inf], scale

    def _refit(self, points: Floats) -> Floats:
        """Fit the messages around the first of the points. Returns where they all then lie."""
        for _ in range(constants.MESSAGE_FITS):
            near, self._noise_scale = self._around(points[0])
            if len(near):
                new = refitted(self.target, near)
                moved = carried_over(self.target, new, points)
                if evaluate(new, moved[:1], self._workers)[0][0] > -math.inf:
                    self.target, points = new, moved
        self._noise_scale = self._around(points[0])[1]
        while self._noise_scale and self._objective(points[:1])[0][0] == -math.inf:
            self._noise_scale = self._noise_scale / 4 * (self._noise_scale > constants.LOCAL_STEP)
        return points

    def _probe(self, point: Floats, scales: Floats, count: int) -> tuple[Floats, Floats]:
        """Centred offsets very near the point and their gradients, in the coordinates that have no message."""
        offsets = constants.LOCAL_STEP * scales * self._random.normal(size=(count, len(scales)))
        points = np.tile(point, (count, 1))
        points[:, self._plain] += offsets
        values, gradients = self._objective(points)
        pair = offsets[values > -math.inf], gradients[values > -math.inf][:, self._plain]
        return pair[0] - pair[0].sum(axis=0) / len(pair[0]), pair[1] - pair[1].sum(axis=0) / len(pair[1])

    def _scales(self, point: Floats) -> Floats:
        """Each coordinate's sd, by the curvature here. Messages make it 1."""
        scales, widest = np.ones(len(point)), constants.WIDEST_SCALE * (1 + abs(point[self._plain]))
        for _ in range(2):
            own = scales[self._plain]
            scales[self._plain] = np.minimum(fit_scales(*self._probe(point, own, CHAIN_LANES), own), widest)
        return scales

    def _curvature(self, point: Floats) -> Metric:
        """The inverse Hessian, as a metric."""
        scales, count = (
            self._scales(point),
            min(self._plain.sum() + 2 * CHAIN_LANES, constants.MOST_METRIC_POINTS),
        )
        offsets, gradients = self._probe(point, scales[self._plain], count)
        if len(offsets) < 2 or not self._plain.any():
            return Metric.diagonal(scales)
        own = fit_metric(offsets, gradients, fit_scales(offsets, gradients, scales[self._plain]))
        directions = np.zeros((len(own.variances), len(point)))
        scales[self._plain], directions[:, self._plain] = own.scales, own.directions
        return Metric(scales, directions, own.variances)

    def _modes(self, points: Floats, values: Floats) -> list[Mode]:
        """A point is a new mode if each higher one is far away, and across a valley."""
        modes: list[Mode] = []
        for index in np.argsort(-values)[: np.count_nonzero(values >= values.max() - self._margin)]:
            point = points[index]
            if len(modes) < constants.MOST_MODES and all(
                self._apart(mode, point, values[index]) for mode in modes
            ):
                metric = self._curvature(point)
                modes.append(Mode(point, metric, values[index] + metric.log_volume))
        return sorted(modes, key=lambda mode: -mode.log_mass)

    def _apart(self, mode: Mode, point: Floats, value: float) -> bool:
        if np.linalg.norm(mode.metric.whitened(point - mode.position)) < constants.DISTINCT:
            return False
        between = point + np.linspace(0.1, 0.9, CHAIN_LANES)[:, None] * (mode.position - point)
        return bool(self._objective(between)[0].min() < value - constants.VALLEY_DEPTH)
