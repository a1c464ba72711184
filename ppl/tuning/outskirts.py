"""Explores the posterior's tails, which a short pilot rarely visits.

A chain that does reach a tail sticks there unless the proposal covers it, and then an sd is badly wrong
while the ESS looks fine. So chains are run on a flattened posterior, and proposals get components for what
they saw. Flattening also damps the noise of the likelihood, so few particles do.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ppl.engines.problem import Chain
from ppl.engines.samplers import PMMH
from ppl.engines.traces import stacked
from ppl.errors import InferenceError
from ppl.runtime.arrays import Floats
from ppl.tuning.particle_count import counts_up_to
from ppl.tuning.pilot import Survey
from ppl.tuning.proposals import fit_pieces
from ppl.tuning.workers import Workers

# Iterations for each coordinate, and how much is taken off the target's power in few dimensions.
WINDOWS = ((30, 0.7), (30, 0.65), (40, 0.55))
MOST_COORDINATES = 6
FEWER_PARTICLES = 4


def explore_outskirts(survey: Survey, chains: Sequence[Chain], workers: Workers) -> Floats:
    """(draws, values) from the flattened posterior; none if it cannot be explored."""
    pilot, size = survey.sampler.filter, survey.modes.centres.shape[1]
    nothing = survey.values[:0]
    if not size or survey.modes.separate > 1:
        return nothing
    sampler = PMMH(replace(pilot, particles=counts_up_to(pilot.particles // FEWER_PARTICLES)[-1]))
    # In many dimensions, a posterior flattened as much would have nothing in common with the real one.
    damping = min(1.0, 2 / math.sqrt(size))
    pieces = replace(survey.modes, covariances=survey.modes.covariances / (1 - damping * WINDOWS[0][1]))
    traces = []
    try:
        for chain, other in zip(chains, survey.chains, strict=False):
            if sampler.restart(chain, other.position).log_likelihood == -math.inf:
                return nothing
        for length, flattening in WINDOWS:
            sampler.proposal = pieces.proposal(0.5)._replace(power=1 - damping * flattening)
            task = partial(sampler.sample, draws=length * min(size, MOST_COORDINATES), tick=workers.tick)
            traces.append(stacked(workers.map(task, chains)))
            positions = np.concatenate([trace.positions.reshape(-1, size) for trace in traces])
            pieces = fit_pieces(positions, survey.modes.within)
    except InferenceError:
        # The model has no value somewhere out there. If that matters, sampling will find it.
        return nothing
    return np.concatenate([trace.values.reshape(-1, trace.values.shape[2]) for trace in traces])
