"""The likelihood from which the evidence of a Hamiltonian fit is estimated."""

import numpy as np

from ppl.likelihoods.batched.likelihood import MANY_PARTICLES, PATIENT_PASSES, batch_filter_for, of_parameters
from ppl.likelihoods.interface import Likelihood
from ppl.likelihoods.twisted.records import cold_twist
from ppl.mcmc.workers import Workers
from ppl.methods.interface import Draws


def likelihood_for_evidence(draws: Draws, seed: np.random.SeedSequence, workers: Workers) -> Likelihood:
    """By the best filter that the model allows."""
    problem, hold_first = draws.problem, draws.sampler.target.hold_first
    structure = problem.kernels.structure(hold_first)
    if structure.filter == "exact":
        return of_parameters(batch_filter_for(problem, hold_first))
    if not structure.obstacle_to("auto"):
        twisted = batch_filter_for(problem, hold_first, twist=cold_twist(PATIENT_PASSES), paths=False)
        return of_parameters(twisted).with_particles(MANY_PARTICLES)
    from ppl.methods.particle.of_parameters import for_evidence

    return for_evidence(problem, draws, seed, workers)
