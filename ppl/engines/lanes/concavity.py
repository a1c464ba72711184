"""Whether the observations hide mass that a Gaussian approximation would miss.

A log density that lies below its tangent at the mean path, as a concave one does, hides none. A plateau or a second
peak rises above that tangent.
"""

from ppl.engines.lanes.records import ALGEBRA, SYSTEM, Algebra, System
from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.codes import SITE_ROWS, SLOPE
from ppl.runtime.interface import call_lane_kernel
from ppl.runtime.jit import INTEGERS, MATRIX, entry
from ppl.runtime.lanes import any_positive, everywhere, flat, if_less, lanes

# In posterior sds. Beyond the near ones, a rise must also make up for the distance.
STRIDE, NEAR, FARTHEST = 0.5, 4.0, 12.0
HARMLESS_RISE = 0.5


@entry(SYSTEM, MATRIX, ALGEBRA, INTEGERS, MATRIX, MATRIX)
def first_bulge(
    system: System, table: Floats, work: Algebra, examined: Integers, given: Floats, out: Floats
) -> int:
    """The first step with such a rise in any lane of the last run, or -1.

    `examined` marks the signals of the first step, and then those of the later ones. The rest is scratch.
    """
    size, signals, point = work.vectors.shape[1], system.reach.size, lanes(given)
    for step in range(table.shape[0]):
        moments, sites = lanes(work.moments[step]), lanes(work.sites[step])
        for signal in range(signals):
            at, length = signal * (size + SITE_ROWS), everywhere(0.0)
            for i in range(size):
                length += sites[at + i] * sites[at + i]
            for side in range(2 * examined[signal + signals * (step > 0)]):
                stride = (2 * side - 1) * STRIDE * moments[size + signal]
                tangent = latest = rise = everywhere(0.0)
                for count in range(int(FARTHEST / STRIDE) + 1):
                    for i in range(size):
                        point[i] = moments[i] + count * stride * sites[at + i] / length
                    call_lane_kernel(
                        system.approximate, step, table[step], flat(work.fixed), flat(given), flat(out)
                    )
                    slope, still = lanes(out)[at + size + SLOPE], everywhere(0.0)
                    for i in range(size):
                        still += lanes(out)[at + i] * lanes(out)[at + i]
                    if count == 0:
                        tangent = latest = slope
                    # Where the arithmetic overflows, the site is all zeros.
                    slope = if_less(0.0, still, slope, latest)
                    rise, latest = rise + stride * (0.5 * (slope + latest) - tangent), slope
                    if any_positive(rise - HARMLESS_RISE - 0.5 * max(count * STRIDE - NEAR, 0.0) ** 2):
                        return step
    return -1
