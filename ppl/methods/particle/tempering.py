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

from ppl.adaptation.proposals import fit_mixture_by_em
from ppl.errors import InferenceError
from ppl.mcmc.problem import Chain
from ppl.mcmc.traces import stacked
from ppl.mcmc.workers import Workers
from ppl.methods.particle.particle_count import counts_up_to
from ppl.methods.particle.pilot import PilotResult
from ppl.methods.particle.samplers import PMMH
from ppl.runtime.arrays import Floats

# Iterations for each coordinate, and how much is taken off the target's power in few dimensions.
WINDOWS = ((30, 0.7), (30, 0.65), (40, 0.55))
MOST_COORDINATES = 6
FEWER_PARTICLES = 4


def tempered_draws(pilot_result: PilotResult, chains: Sequence[Chain], workers: Workers) -> Floats:
    """(draws, values) from the flattened posterior; none if it cannot be explored."""
    pilot, size = pilot_result.sampler.filter, pilot_result.modes.centres.shape[1]
    nothing = pilot_result.values[:0]
    if not size or pilot_result.modes.separate > 1:
        return nothing
    sampler = PMMH(replace(pilot, particles=counts_up_to(pilot.particles // FEWER_PARTICLES)[-1]))
    # In many dimensions, a posterior flattened as much would have nothing in common with the real one.
    damping = min(1.0, 2 / math.sqrt(size))
    pieces = replace(
        pilot_result.modes, covariances=pilot_result.modes.covariances / (1 - damping * WINDOWS[0][1])
    )
    traces = []
    try:
        for chain, other in zip(chains, pilot_result.chains, strict=False):
            if sampler.restart(chain, other.position).log_likelihood == -math.inf:
                return nothing
        for length, flattening in WINDOWS:
            sampler.proposal = pieces.proposal(0.5)._replace(power=1 - damping * flattening)
            task = partial(sampler.sample, draws=length * min(size, MOST_COORDINATES), tick=workers.tick)
            traces.append(stacked(workers.map(task, chains)))
            positions = np.concatenate([trace.positions.reshape(-1, size) for trace in traces])
            pieces = fit_mixture_by_em(positions, pilot_result.modes.within)
    except InferenceError:
        # The model has no value somewhere out there. If that matters, sampling will find it.
        return nothing
    return np.concatenate([trace.values.reshape(-1, trace.values.shape[2]) for trace in traces])
