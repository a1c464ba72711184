"""From tightness to what a filter conditions on, and to each pseudo-observation's noise."""

import math
from collections.abc import Sequence

import numpy as np

from ppl.augmentation.pseudo import Noise
from ppl.engines.observing import observe_draws
from ppl.engines.particle_filter import Filter
from ppl.engines.problem import Chain, Problem
from ppl.runtime import codes
from ppl.runtime.arrays import Floats

# With a smaller shape z underflows, and with more trials its density loses its accuracy.
LEAST_SHAPE, MOST_SHAPE, MOST_TRIALS = 0.1, 1e20, 1e9
LEAST_VARIANCE, MOST_VARIANCE = 1e-200, 1e200


def modes_for(tightness: Sequence[float | None]) -> list[int]:
    return [
        codes.EXACT if value == 0 else codes.FREE if value == math.inf else codes.NOISY for value in tightness
    ]


def observe(filter: Filter, chain: Chain, values: Floats) -> tuple[Floats, Floats]:
    """The signals and a draw of z, each (draws, unknowns), for values of shape (draws, values)."""
    signals, z = np.empty((2, len(values), len(chain.z)))
    kernel = filter.problem.kernels.address("observe")
    observe_draws(kernel, filter.context(chain), np.ascontiguousarray(values), signals, z)
    return signals, z


def noise_for(problem: Problem, tightness: Sequence[float], means: Floats, variances: Floats) -> Floats:
    """The noise with which z alone would leave `tightness` times the signal's posterior variance."""
    noise = np.ones(len(tightness))
    for index, (pseudo, mode) in enumerate(zip(problem.pseudos, modes_for(tightness), strict=True)):
        if pseudo is None or mode != codes.NOISY:
            continue
        variance = min(max(tightness[index] * float(variances[index]), LEAST_VARIANCE), MOST_VARIANCE)
        if pseudo.kind is Noise.VARIANCE:
            noise[index] = variance
        elif pseudo.kind is Noise.SHAPE:
            noise[index] = min(max(1 / variance, LEAST_SHAPE), MOST_SHAPE)
        else:
            noise[index] = max(1, round(min(means[index] * (1 - means[index]) / variance, MOST_TRIALS)))
    return noise
