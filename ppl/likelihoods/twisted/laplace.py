"""The Laplace approximation to the posterior of the path (Durbin and Koopman 1997; Shephard and Pitt 1997).

Each observation's density is replaced by Gaussian sites, exp(slope e - precision e^2 / 2) in a signal's distance e
from a point. The model is then linear and Gaussian, and its smoothed mean is the next point: a step of Newton's
method. A site is fitted over about one posterior sd, and not at the point alone, so the passes end near the mean
rather than at the mode. A signal's cavity is its distribution under all sites but its own (Minka 2001).
"""

import math
from typing import Any

from ppl.likelihoods.twisted.information import information_filter
from ppl.likelihoods.twisted.prediction import predict
from ppl.likelihoods.twisted.records import ALGEBRA, SYSTEM, TWIST, Algebra, System, Twist
from ppl.runtime.arrays import Floats
from ppl.runtime.codes import CENTRE, LANES, PRECISION, SITE_ROWS, SLOPE
from ppl.runtime.jit import MATRIX, entry, inline, internal
from ppl.runtime.lanes import broadcast, if_less, lanes, root

# A lane converges when a pass has changed its sites by this little, times the root of the steps. The change measures
# the error of the older sites, and that of the newer ones is about its square over the steps.
TOLERANCE = 0.1
# Passes can overshoot. A signal that turns back goes only as far as the secant through its last two moves says, or at
# least this share of the way.
LEAST_RELAXATION = 0.5


@inline
def cavity_inflation(share: Any) -> Any:
    """The factor by which a variance grows when a site with this share of the precision is taken away."""
    return 1.0 / if_less(1e-12, 1.0 - share, 1.0 - share, 1e-12)


@internal
def _smooth(system: System, table: Floats, algebra: Algebra, damped: bool) -> None:
    """Move the point and the spreads to the smoothed moments, in the lanes that have not converged."""
    size, signals = algebra.vectors.shape[1], system.reach.size
    mean, cross = lanes(algebra.vectors[0]), lanes(algebra.vectors[1])
    covariance = lanes(algebra.matrices[:size])
    move, gains = lanes(algebra.move), lanes(algebra.gains)
    change, cut_short = lanes(algebra.change)[0], broadcast(0.0)
    for step in range(table.shape[0]):
        predict(system, table, algebra, step)
        first = system.first_noises + (step - 1) * system.noises if step else 0
        for noise in range(system.noises if step else system.first_noises):
            loadings, at = (noise + 1) * size, first + noise
            expected, variance = gains[at, size], gains[at, size + 1]
            for i in range(size):
                total = broadcast(0.0)
                for j in range(size):
                    total += covariance[i, j] * gains[at, j]
                cross[i] = total
                variance += total * gains[at, i]
                expected -= mean[i] * gains[at, i]
            for i in range(size):
                mean[i] += move[loadings + i] * expected
                lead = variance * move[loadings + i] - cross[i]
                for j in range(size):
                    covariance[i, j] += lead * move[loadings + j] - move[loadings + i] * cross[j]

        moments, sites, share = lanes(algebra.moments[step]), lanes(algebra.sites[step]), broadcast(1.0)
        relaxation = broadcast(1.0)
        for signal in range(signals):
            at, reach = signal * (size + SITE_ROWS), system.reach[signal]
            newton_step, variance = 0.0 - sites[at + size + CENTRE], broadcast(0.0)
            for i in range(size):
                newton_step += sites[at + i] * mean[i]
                for j in range(size):
                    variance += sites[at + i] * covariance[i, j] * sites[at + j]
            sd = moments[size + 2 * signals + signal] = root(if_less(variance, 0.0, 0.0, variance))
            moments[size + 3 * signals + signal] = variance * cavity_inflation(
                sites[at + size + PRECISION] * variance
            )
            spread = if_less(sd, reach, sd, reach)
            moments[size + signal] = if_less(0.0, change, spread, moments[size + signal])
            moments[size + signals + signal] = (
                sites[at + size + SLOPE] - sites[at + size + PRECISION] * newton_step
            )
            if damped:
                share = if_less(
                    reach * reach, share * share * newton_step * newton_step, reach / newton_step, share
                )
                share = if_less(share, 0.0, 0.0 - share, share)
                before = moments[size + 4 * signals + signal]
                secant = if_less(before * newton_step, 0.0, before / (before - newton_step), 1.0)
                relaxation = if_less(secant, relaxation, secant, relaxation)
                moments[size + 4 * signals + signal] = newton_step
        cut_short = if_less(share, 1.0, 1.0, cut_short)
        relaxation = if_less(relaxation, LEAST_RELAXATION, LEAST_RELAXATION, relaxation)
        share = if_less(relaxation, share, relaxation, share)
        for i in range(size):
            moments[i] = if_less(0.0, change, moments[i] + share * (mean[i] - moments[i]), moments[i])
    lanes(algebra.change)[1] = if_less(0.0, change, cut_short, -1.0)


@entry(SYSTEM, TWIST, MATRIX, ALGEBRA)
def laplace_approximation(system: System, twist: Twist, table: Floats, algebra: Algebra) -> int:
    """Fill in the gains and the sites. Returns the number of passes made.

    A lane that has converged keeps its moments, so its proposal is a function of its own parameters alone.
    """
    change = algebra.change
    cold = twist.passes > 0 and twist.start.shape[0] == 0
    done = 0
    while True:
        information_filter(system, table, algebra, twist.start, done == 0, 0.0 if cold and done == 0 else 1.0)
        moving = False
        for lane in range(LANES):
            if done <= cold or change[1, lane] > 0.0:
                change[0, lane] = math.inf
            elif change[1, lane] < 0.0 or not change[0, lane] > TOLERANCE * math.sqrt(table.shape[0]):
                change[0, lane] = 0.0
            moving |= change[0, lane] > 0.0
        if done == twist.passes or not moving:
            return done
        _smooth(system, table, algebra, done > 0 or not cold)
        done += 1
