"""Limited-memory BFGS (Liu and Nocedal 1989) from many starts at once, so that their gradients share the lanes.

The first guess of each inverse Hessian is diagonal, and follows Gilbert and Lemaréchal (1989, equation 4.9), which
suits coordinates of very different sizes. Each round tries one point for each start, and a failed one backtracks.
"""

import math
from collections.abc import Callable

import numpy as np

from ppl.adaptation import constants
from ppl.adaptation.metric import Metric
from ppl.runtime.arrays import Floats

# From (points, size), their values and gradients. A value that is not above -inf rejects its point.
Objective = Callable[[Floats], tuple[Floats, Floats]]
SUFFICIENT_RISE, BACKTRACK, SHORTEST = 1e-4, 0.25, 1e-12


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->i", left, right)[:, None]


def _direction(gradients: Floats, diagonal: Floats, pairs: list[tuple[Floats, Floats, Floats]]) -> Floats:
    direction, shares = gradients.copy(), []
    for step, fall, weight in reversed(pairs):
        shares.append(weight * _dots(step, direction))
        direction -= shares[-1] * fall
    direction *= diagonal
    for (step, fall, weight), share in zip(pairs, reversed(shares), strict=True):
        direction += (share - weight * _dots(fall, direction)) * step
    return direction


def _ascend(objective: Objective, starts: Floats, most: int, margin: float) -> tuple[Floats, Floats]:
    ends = starts.copy()
    heights, gradients = objective(ends)
    active = np.flatnonzero(heights > -math.inf)
    points, values, gradients = ends[active], heights[active], gradients[active]
    steepest = abs(gradients).max(axis=1, keepdims=True, initial=1.0)
    diagonal = np.ones_like(points) / steepest
    lengths, earlier = np.ones((len(active), 1)), values.copy()
    pairs: list[tuple[Floats, Floats, Floats]] = []
    for done in range(1, most + 1):
        steps = lengths * _direction(gradients, diagonal, pairs)
        tried, slopes = objective(points + steps)
        rose = (tried >= values + SUFFICIENT_RISE * abs(_dots(steps, gradients))[:, 0])[:, None]
        falls = np.where(rose, gradients - slopes, 0.0)
        curvature = _dots(steps, falls)
        curved = curvature > 1e-8 * abs(_dots(steps, gradients))
        if curved.any():
            pairs = [
                *pairs[1 - constants.BFGS_MEMORY :],
                (np.where(curved, steps, 0.0), falls, np.where(curved, 1 / curvature, 0.0)),
            ]
            fallen, stepped = _dots(falls, diagonal * falls), _dots(steps, steps / diagonal)
            inverse = fallen / diagonal + falls**2 - fallen / stepped * (steps / diagonal) ** 2
            diagonal = np.where(curved & (inverse > 0), curvature / inverse, diagonal)
        lengths = np.where(
            rose, np.where(curved, np.minimum(lengths / BACKTRACK, 1.0), 3 * lengths), BACKTRACK * lengths
        )
        points, gradients = np.where(rose, points + steps, points), np.where(rose, slopes, gradients)
        ends[active], heights[active] = points, (values := np.where(rose[:, 0], tried, values))
        if done % constants.BFGS_PATIENCE == 0:
            pace, earlier = values - earlier, values
            hope = values + pace * constants.BFGS_HOPE > heights.max() - margin
            searching = (pace == 0) & (lengths[:, 0] > SHORTEST) & (_dots(steps, gradients)[:, 0] > SHORTEST)
            going = ((pace > constants.BFGS_TOLERANCE) & hope) | searching
            if not going.any():
                break
            active, points, values, gradients, diagonal, lengths, earlier = (
                array[going] for array in (active, points, values, gradients, diagonal, lengths, earlier)
            )
            pairs = [(step[going], fall[going], weight[going]) for step, fall, weight in pairs]
    return ends, heights


def ascend(
    objective: Objective, starts: Floats, most: int, margin: float, metric: Metric
) -> tuple[Floats, Floats]:
    """The points after at most that many rounds, and their values. The metric is a guess of the inverse Hessian.

    A start is given up when, at its recent pace, it would not come within `margin` of the best.
    """

    def whitened(steps: Floats) -> tuple[Floats, Floats]:
        values, gradients = objective(starts[0] + metric.coloured(steps))
        return values, metric.pulled_back(gradients)

    ends, values = _ascend(whitened, metric.whitened(starts - starts[0]), most, margin)
    return starts[0] + metric.coloured(ends), values
