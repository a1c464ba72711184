"""Builds the proposal for linear Gaussian states: the posterior that they would have if each site were the truth.

A backward pass gathers what the later sites say of a state, as exp(shift . s - s . information . s / 2), and from
that each noise's law given the past. A forward pass gives the moments at which the sites are made afresh.
"""

import math
from typing import Any

from ppl.likelihoods.kalman.records import ALGEBRA, SYSTEM, TWIST, Algebra, System, Twist
from ppl.runtime.arrays import Floats
from ppl.runtime.codes import CENTRE, LANES, PRECISION, SITE_ROWS, SLOPE
from ppl.runtime.interface import call_lane_kernel
from ppl.runtime.jit import MATRIX, entry, inline, internal
from ppl.runtime.lanes import everywhere, flat, if_less, lanes, root

# A lane stops when a pass has changed its sites by this little, times the root of the steps. The change measures
# the error of the older sites, and that of the newer ones is about its square over the steps.
TOLERANCE = 0.1
# Passes can overshoot. A signal that turns back goes only as far as the secant through its last two moves says, or at
# least this share of the way.
LEAST_RELAXATION = 0.5


@internal
def _couple(system: System, table: Floats, algebra: Algebra, step: int) -> None:
    """Make a step's sites again, where an observation's centre and spread both depend on the states.

    The spread's site depends on the centre's posterior sd, which is still the one for the last pass's spread. Left so,
    the passes oscillate more and more, and drive the spread to zero. So the centre's new site updates that sd first.
    """
    size, signals = algebra.vectors.shape[1], system.reach.size
    moments, sites = lanes(algebra.moments[step]), lanes(algebra.sites[step])
    for signal in range(signals):
        centre = system.partners[signal]
        if centre >= 0:
            cavity, reach = moments[size + 3 * signals + centre], system.reach[centre]
            sd = root(cavity / (1.0 + cavity * sites[centre * (size + SITE_ROWS) + size + PRECISION]))
            moments[size + centre] = if_less(sd, reach, sd, reach)
    call_lane_kernel(
        system.approximate,
        step,
        table[step],
        flat(algebra.fixed),
        flat(algebra.moments[step]),
        flat(algebra.sites[step]),
    )


@internal
def _look_back(
    system: System, table: Floats, algebra: Algebra, start: Floats, first_pass: bool, strength: float
) -> None:
    """The sites count `strength` times."""
    steps, size, signals = table.shape[0], algebra.vectors.shape[1], system.reach.size
    information, product = lanes(algebra.squares[:size]), lanes(algebra.squares[size:])
    shift, pull = lanes(algebra.vectors[0]), lanes(algebra.vectors[1])
    move, gains, fixed = lanes(algebra.move), lanes(algebra.gains), flat(algebra.fixed)
    first_link, change = algebra.move.shape[0] - system.links.shape[0], everywhere(0.0)
    coupled = False
    for signal in range(signals):
        coupled |= system.partners[signal] >= 0
    for i in range(size):
        shift[i] = 0.0
        for j in range(size):
            information[i, j] = 0.0
    for step in range(steps - 1, -1, -1):
        slot = min(step, algebra.sites.shape[0] - 1)
        moments, sites = lanes(algebra.moments[slot]), lanes(algebra.sites[slot])
        for i in range(size + signals if first_pass else 0):
            total = everywhere(0.0)
            for feature in range(start.shape[2] if start.shape[0] else 0):
                total += start[step, i, feature] * lanes(algebra.features)[feature]
            moments[i] = total
        for signal in range(signals if first_pass else 0):
            moments[size + 4 * signals + signal] = 0.0
        given, out = flat(algebra.moments[slot]), flat(algebra.sites[slot])
        call_lane_kernel(system.approximate, step, table[step], fixed, given, out)
        if coupled and not first_pass:
            _couple(system, table, algebra, step)
        for signal in range(signals):
            at = signal * (size + SITE_ROWS)
            slope, precision = strength * sites[at + size + SLOPE], strength * sites[at + size + PRECISION]
            miss = (slope - moments[size + signals + signal]) * moments[size + signal]
            change += miss * miss
            slope += precision * sites[at + size + CENTRE]
            for i in range(size):
                shift[i] += slope * sites[at + i]
                weighted = precision * sites[at + i]
                for j in range(size):
                    information[i, j] += weighted * sites[at + j]

        if system.varying or step == 0 or step == steps - 1:
            call_lane_kernel(system.move, step, table[step], fixed, fixed, flat(algebra.move))
        first = system.first_noises + (step - 1) * system.noises if step else 0
        for noise in range((system.noises if step else system.first_noises) - 1, -1, -1):
            loadings, known, wanted = (noise + 1) * size, everywhere(0.0), everywhere(0.0)
            for i in range(size):
                total = everywhere(0.0)
                for j in range(size):
                    total += information[i, j] * move[loadings + j]
                pull[i] = total
                known += total * move[loadings + i]
                wanted += shift[i] * move[loadings + i]
            variance = 1.0 / (1.0 + if_less(known, 0.0, 0.0, known))
            gains[first + noise, size], gains[first + noise, size + 1] = wanted * variance, variance
            for i in range(size):
                gain = pull[i] * variance
                gains[first + noise, i] = gain
                shift[i] -= gain * wanted
                for j in range(size):
                    information[i, j] -= gain * pull[j]

        for i in range(size):
            total = shift[i]
            for j in range(size):
                total -= information[i, j] * move[j]
                product[i, j] = 0.0
            pull[i], shift[i] = total, 0.0
        for link in range(system.links.shape[0]):
            row, column, value = system.links[link, 0], system.links[link, 1], move[first_link + link]
            shift[column] += value * pull[row]
            for j in range(size):
                product[column, j] += value * information[row, j]
        for i in range(size):
            for j in range(size):
                information[i, j] = 0.0
        for link in range(system.links.shape[0]):
            row, column, value = system.links[link, 0], system.links[link, 1], move[first_link + link]
            for i in range(size):
                information[i, column] += value * product[i, row]
    lanes(algebra.change)[0] = change


@inline
def carry_forward(system: System, table: Floats, algebra: Algebra, step: int) -> None:
    """Take the mean and the covariance through a step, without its noises."""
    size, move, fixed = algebra.vectors.shape[1], lanes(algebra.move), flat(algebra.fixed)
    covariance, product = lanes(algebra.squares[:size]), lanes(algebra.squares[size:])
    mean, spare = lanes(algebra.vectors[0]), lanes(algebra.vectors[1])
    first_link = algebra.move.shape[0] - system.links.shape[0]
    if system.varying or step < 2:
        call_lane_kernel(system.move, step, table[step], fixed, fixed, flat(algebra.move))
    for i in range(size):
        spare[i], mean[i] = mean[i], move[i]
        for j in range(size):
            product[i, j] = 0.0
    for link in range(system.links.shape[0] if step else 0):
        row, column, value = system.links[link, 0], system.links[link, 1], move[first_link + link]
        mean[row] += value * spare[column]
        for j in range(size):
            product[row, j] += value * covariance[column, j]
    for i in range(size):
        for j in range(size):
            covariance[i, j] = 0.0
    for link in range(system.links.shape[0] if step else 0):
        row, column, value = system.links[link, 0], system.links[link, 1], move[first_link + link]
        for i in range(size):
            covariance[i, row] += value * product[i, column]


@inline
def widening(share: Any) -> Any:
    """Of a variance, when a site with this share of the precision is taken away."""
    return 1.0 / if_less(1e-12, 1.0 - share, 1.0 - share, 1e-12)


@internal
def _smooth(system: System, table: Floats, algebra: Algebra, damped: bool) -> None:
    """Move the moments to those of the proposal, in the lanes whose change is above zero."""
    size, signals = algebra.vectors.shape[1], system.reach.size
    covariance, mean, spare = (
        lanes(algebra.squares[:size]),
        lanes(algebra.vectors[0]),
        lanes(algebra.vectors[1]),
    )
    move, gains = lanes(algebra.move), lanes(algebra.gains)
    change, far = lanes(algebra.change)[0], everywhere(0.0)
    for step in range(table.shape[0]):
        carry_forward(system, table, algebra, step)
        first = system.first_noises + (step - 1) * system.noises if step else 0
        for noise in range(system.noises if step else system.first_noises):
            loadings, at = (noise + 1) * size, first + noise
            expected, variance = gains[at, size], gains[at, size + 1]
            for i in range(size):
                total = everywhere(0.0)
                for j in range(size):
                    total += covariance[i, j] * gains[at, j]
                spare[i] = total
                variance += total * gains[at, i]
                expected -= mean[i] * gains[at, i]
            for i in range(size):
                mean[i] += move[loadings + i] * expected
                lead = variance * move[loadings + i] - spare[i]
                for j in range(size):
                    covariance[i, j] += lead * move[loadings + j] - move[loadings + i] * spare[j]

        moments, sites, share = lanes(algebra.moments[step]), lanes(algebra.sites[step]), everywhere(1.0)
        relaxation = everywhere(1.0)
        for signal in range(signals):
            at, reach = signal * (size + SITE_ROWS), system.reach[signal]
            jump, variance = 0.0 - sites[at + size + CENTRE], everywhere(0.0)
            for i in range(size):
                jump += sites[at + i] * mean[i]
                for j in range(size):
                    variance += sites[at + i] * covariance[i, j] * sites[at + j]
            sd = moments[size + 2 * signals + signal] = root(if_less(variance, 0.0, 0.0, variance))
            moments[size + 3 * signals + signal] = variance * widening(
                sites[at + size + PRECISION] * variance
            )
            spread = if_less(sd, reach, sd, reach)
            moments[size + signal] = if_less(0.0, change, spread, moments[size + signal])
            moments[size + signals + signal] = sites[at + size + SLOPE] - sites[at + size + PRECISION] * jump
            if damped:
                share = if_less(reach * reach, share * share * jump * jump, reach / jump, share)
                share = if_less(share, 0.0, 0.0 - share, share)
                before = moments[size + 4 * signals + signal]
                secant = if_less(before * jump, 0.0, before / (before - jump), 1.0)
                relaxation = if_less(secant, relaxation, secant, relaxation)
                moments[size + 4 * signals + signal] = jump
        far = if_less(share, 1.0, 1.0, far)
        relaxation = if_less(relaxation, LEAST_RELAXATION, LEAST_RELAXATION, relaxation)
        share = if_less(relaxation, share, relaxation, share)
        for i in range(size):
            moments[i] = if_less(0.0, change, moments[i] + share * (mean[i] - moments[i]), moments[i])
    lanes(algebra.change)[1] = if_less(0.0, change, far, -1.0)


@entry(SYSTEM, TWIST, MATRIX, ALGEBRA)
def twist(system: System, settings: Twist, table: Floats, algebra: Algebra) -> int:
    """Fill in the gains and the sites. Returns the passes made.

    A lane that has stopped keeps its moments, so its proposal is a function of its own parameters alone.
    """
    fixed, change = flat(algebra.fixed), algebra.change
    call_lane_kernel(system.prepare, 0, table[0], fixed, fixed, fixed)
    cold = settings.passes > 0 and settings.start.shape[0] == 0
    done = 0
    while True:
        _look_back(system, table, algebra, settings.start, done == 0, 0.0 if cold and done == 0 else 1.0)
        moving = False
        for lane in range(LANES):
            if done <= cold or change[1, lane] > 0.0:
                change[0, lane] = math.inf
            elif change[1, lane] < 0.0 or not change[0, lane] > TOLERANCE * math.sqrt(table.shape[0]):
                change[0, lane] = 0.0
            moving |= change[0, lane] > 0.0
        if done == settings.passes or not moving:
            return done
        _smooth(system, table, algebra, done > 0 or not cold)
        done += 1
