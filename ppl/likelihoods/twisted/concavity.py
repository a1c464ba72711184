"""A test of log-concavity, for observations that could give the path a mode that the Laplace approximation misses.

The slope of each log density is followed along a grid to either side of the mean path. If it only falls, the density
is log-concave there and adds no mode. One that levels off or rises again may add one, unless by then it is far below
its tangent at the mean path.
"""

from ppl.likelihoods.twisted.records import ALGEBRA, SYSTEM, Algebra, System
from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.codes import SITE_ROWS, SLOPE
from ppl.runtime.interface import call_lane_kernel
from ppl.runtime.jit import INTEGERS, MATRIX, entry, inline
from ppl.runtime.lanes import any_positive, broadcast, flat, if_less, lanes

# The grid's spacing is this share of a site's spread. NEAR and FARTHEST are in posterior sds.
SPACING, MOST_POINTS, NEAR, FARTHEST = 0.5, 100, 4.0, 12.0
# A log density is harmless if it rises less than this above a concave one, or has fallen this far below its tangent.
HARMLESS_RISE, HARMLESS_FALL = 2.0, 3.0


@inline
def _slope_along(direction: Floats, sites: Floats, terms: Integers, term: int, out: Floats) -> None:
    """The slope of one term's log density. Where it overflows, its sites are all zeros and `out` is left alone."""
    size, own, slope, usable = direction.shape[0], lanes(sites), broadcast(0.0), broadcast(0.0)
    for signal in range(terms.size):
        at = signal * (size + SITE_ROWS)
        for i in range(size if terms[signal] == term else 0):
            slope += own[at + size + SLOPE] * own[at + i] * lanes(direction)[i]
            usable += own[at + i] * own[at + i]
    lanes(out)[0] = if_less(0.0, usable, slope, lanes(out)[0])


@entry(SYSTEM, MATRIX, ALGEBRA, INTEGERS, MATRIX, MATRIX)
def first_nonconcave_step(
    system: System, table: Floats, algebra: Algebra, terms: Integers, given: Floats, out: Floats
) -> int:
    """The first step that could add a mode, in any lane of the last run, or -1.

    `terms` numbers the observation of each signal that is to be examined, from 1: for the first step, and then for
    the later ones. `given` and `out` are scratch.
    """
    size, signals = algebra.vectors.shape[1], system.reach.size
    direction, slope = lanes(algebra.vectors[0]), lanes(algebra.vectors[1])
    for step in range(table.shape[0]):
        moments, sites = lanes(algebra.moments[step]), lanes(algebra.sites[step])
        own = terms[signals * (step > 0) :][:signals]
        for signal in range(signals):
            at, length = signal * (size + SITE_ROWS), broadcast(0.0)
            for i in range(size):
                length += sites[at + i] * sites[at + i]
            for side in range(2 if own[signal] else 0):
                for i in range(size):
                    direction[i] = (2 * side - 1) * SPACING * moments[size + signal] * sites[at + i] / length
                slope[0] = tangent = least = rise = fall = broadcast(0.0)
                for count in range(MOST_POINTS):
                    distance = count * SPACING * moments[size + signal] / moments[size + 2 * signals + signal]
                    if not any_positive(if_less(0.0, length, FARTHEST - distance, 0.0)):
                        break
                    for i in range(size):
                        lanes(given)[i] = moments[i] + count * direction[i]
                    call_lane_kernel(
                        system.approximate, step, table[step], flat(algebra.fixed), flat(given), flat(out)
                    )
                    before = slope[0]
                    _slope_along(algebra.vectors[0], out, own, own[signal], algebra.vectors[1])
                    if count == 0:
                        tangent = least = before = slope[0]
                    least = if_less(slope[0], least, slope[0], least)
                    rise, fall = rise + slope[0] - least, fall + tangent - 0.5 * (before + slope[0])
                    # Beyond what is near, a mode must also make up for the distance.
                    beyond = if_less(NEAR, distance, distance - NEAR, 0.0)
                    if any_positive(
                        if_less(fall + 0.5 * beyond * beyond, HARMLESS_FALL, rise - HARMLESS_RISE, 0.0)
                    ):
                        return step
    return -1
