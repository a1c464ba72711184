"""The backward information filter (Mayne 1966; Fraser and Potter 1969).

The sites from step t on are a Gaussian message to that step's state, exp(h . s - s . J s / 2), with the information
matrix J and the shift h. A noise that adds b w to the state s is integrated out by an update of rank one:

    v = 1 / (1 + b . J b),    J <- J - v (J b)(J b)',    h <- h - v (b . h) J b.

Given s and those sites, w is Normal(v b . (h - J s), v). No matrix is inverted, so a singular one does no harm.
"""

from numba import types

from ppl.likelihoods.kalman.coefficients import prepare
from ppl.likelihoods.twisted.prediction import load_move
from ppl.likelihoods.twisted.records import ALGEBRA, SYSTEM, Algebra, System
from ppl.runtime.arrays import Floats
from ppl.runtime.codes import CENTRE, PRECISION, SITE_ROWS, SLOPE
from ppl.runtime.interface import call_lane_kernel
from ppl.runtime.jit import CUBE, FLOAT, MATRIX, entry, internal
from ppl.runtime.lanes import broadcast, flat, if_less, lanes, root


@internal
def _refit_coupled(system: System, table: Floats, algebra: Algebra, step: int) -> None:
    """Fit a step's sites again, where an observation's centre and spread both depend on the states.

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
    given, out = flat(algebra.moments[step]), flat(algebra.sites[step])
    call_lane_kernel(system.approximate, step, table[step], flat(algebra.fixed), given, out)


@entry(SYSTEM, MATRIX, ALGEBRA, CUBE, types.boolean, FLOAT)
def information_filter(
    system: System, table: Floats, algebra: Algebra, start: Floats, first_pass: bool, strength: float
) -> None:
    """Fit the sites, and fill in the gains. `strength` tempers the sites.

    The first pass fits them at `start`, or at zero if that is empty. Later ones fit them at the algebra's moments.
    """
    steps, size, signals = table.shape[0], algebra.vectors.shape[1], system.reach.size
    information, product = lanes(algebra.matrices[:size]), lanes(algebra.matrices[size:])
    shift, projected = lanes(algebra.vectors[0]), lanes(algebra.vectors[1])
    move, gains, fixed = lanes(algebra.move), lanes(algebra.gains), flat(algebra.fixed)
    first_link, change = algebra.move.shape[0] - system.links.shape[0], broadcast(0.0)
    if first_pass:
        prepare(system.coefficients, table, algebra.fixed)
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
            total = broadcast(0.0)
            for feature in range(start.shape[2] if start.shape[0] else 0):
                total += start[step, i, feature] * lanes(algebra.features)[feature]
            moments[i] = total
        for signal in range(signals if first_pass else 0):
            moments[size + 4 * signals + signal] = 0.0
        given, out = flat(algebra.moments[slot]), flat(algebra.sites[slot])
        call_lane_kernel(system.approximate, step, table[step], fixed, given, out)
        if coupled and not first_pass:
            _refit_coupled(system, table, algebra, step)
        for signal in range(signals):
            at = signal * (size + SITE_ROWS)
            slope, precision = strength * sites[at + size + SLOPE], strength * sites[at + size + PRECISION]
            error = (slope - moments[size + signals + signal]) * moments[size + signal]
            change += error * error
            slope += precision * sites[at + size + CENTRE]
            for i in range(size):
                shift[i] += slope * sites[at + i]
                weighted = precision * sites[at + i]
                for j in range(size):
                    information[i, j] += weighted * sites[at + j]

        # Integrate out the step's noises, the last one first.
        if system.varying or step == 0 or step == steps - 1:
            load_move(system, table, algebra, step)
        first = system.first_noises + (step - 1) * system.noises if step else 0
        for noise in range((system.noises if step else system.first_noises) - 1, -1, -1):
            loadings, noise_precision, noise_shift = (noise + 1) * size, broadcast(0.0), broadcast(0.0)
            for i in range(size):
                total = broadcast(0.0)
                for j in range(size):
                    total += information[i, j] * move[loadings + j]
                projected[i] = total
                noise_precision += total * move[loadings + i]
                noise_shift += shift[i] * move[loadings + i]
            variance = 1.0 / (1.0 + if_less(noise_precision, 0.0, 0.0, noise_precision))
            gains[first + noise, size], gains[first + noise, size + 1] = noise_shift * variance, variance
            for i in range(size):
                gain = projected[i] * variance
                gains[first + noise, i] = gain
                shift[i] -= gain * noise_shift
                for j in range(size):
                    information[i, j] -= gain * projected[j]

        # Substitute offset + A s[t-1] for what remains of the state.
        for i in range(size):
            total = shift[i]
            for j in range(size):
                total -= information[i, j] * move[j]
                product[i, j] = 0.0
            projected[i], shift[i] = total, 0.0
        for link in range(system.links.shape[0]):
            row, column, value = system.links[link, 0], system.links[link, 1], move[first_link + link]
            shift[column] += value * projected[row]
            for j in range(size):
                product[column, j] += value * information[row, j]
        for i in range(size):
            for j in range(size):
                information[i, j] = 0.0
        for link in range(system.links.shape[0]):
            row, column, value = system.links[link, 0], system.links[link, 1], move[first_link + link]
            for i in range(size):
                information[i, column] += value * product[i, row]
        # Rounding leaves the matrix slightly asymmetric, and an explosive transition would amplify that at every step.
        for i in range(size):
            for j in range(i):
                information[i, j] = information[j, i] = 0.5 * (information[i, j] + information[j, i])
    lanes(algebra.change)[0] = change
