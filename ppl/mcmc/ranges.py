"""The coordinates that a Metropolis step moves: an unknown itself, or its pseudo-observation."""

import math
from collections.abc import Sequence

import numpy as np

from ppl.analysis.augmentation.pseudo import Noise
from ppl.mcmc.coordinates import coordinates_for
from ppl.mcmc.problem import BaseProblem, Problem
from ppl.mcmc.records import Coordinates
from ppl.mcmc.schemes import MOVED
from ppl.runtime import codes
from ppl.runtime.arrays import Floats


def value_range(problem: BaseProblem, unknown: int) -> tuple[float, float, bool]:
    bounds = problem.program.unknowns[unknown].range
    return bounds.lower, bounds.upper, bounds.whole


def moved_by_pmmh(problem: Problem, roles: Sequence[int], noise: Floats | None) -> Coordinates:
    def z_range(unknown: int) -> tuple[float, float, bool]:
        if roles[unknown] == codes.EXACT or (pseudo := problem.pseudos[unknown]) is None:
            return value_range(problem, unknown)
        if roles[unknown] == codes.JOINT:
            return -math.inf, math.inf, False
        if pseudo.kind is Noise.TRIALS:
            assert noise is not None
            return 0.0, noise[unknown], True
        return {Noise.SHAPE: 0.0, Noise.VARIANCE: -math.inf}[pseudo.kind], math.inf, False

    moved = np.flatnonzero(np.isin(roles, MOVED)).tolist()
    return coordinates_for({unknown: z_range(unknown) for unknown in moved})
