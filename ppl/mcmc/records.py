"""The groups of arrays that every sampler shares."""

from typing import NamedTuple

from ppl.runtime.arrays import Floats, Indices, Integers

# The entries of a PMMH chain's estimate.
LOG_TARGET, LOG_LIKELIHOOD, LOG_PRIOR, OVERFLOW, SWAPPED = range(5)
# What a Hamiltonian sampler notes of a draw. FASTEST is the coordinate with most momentum in a divergence, and
# OBSERVED the observations' part of the log density. Saved fits hold them in this order.
DIVERGING, ENERGY, LEAPFROG_STEPS, ACCEPTANCE, LOG_DENSITY, OBSERVED = range(6)
MOVED, RETRIES, FASTEST, FAULT, WALKER, NOTES = range(6, 12)


class Outcome(NamedTuple):
    """How a run ended."""

    log_likelihood: float
    log_prior: float  # of what every particle was given
    step: int  # the last one reached
    fault: int  # the model's mistake that stopped it, or NONE
    particle: int  # which particle made it, by its place at step 0; -1 for the chain's own values
    overflow: int  # the last overflow that cost a particle its weight, or NONE


class Coordinates(NamedTuple):
    """The numbers that a Metropolis step moves, and their ranges."""

    unknowns: Integers
    lower: Floats
    upper: Floats
    whole: Integers


class Proposal(NamedTuple):
    """A random walk or, with probability `independence`, a draw from a mixture of Student t's."""

    step_factor: Floats  # (coordinates, coordinates), lower triangular
    independence: float
    shares: Floats  # (components,)
    centres: Floats  # (components, coordinates)
    factors: Floats  # (components, coordinates, coordinates), lower triangular
    degrees_of_freedom: int = 5  # of each t


class Trace(NamedTuple):
    """One chain's kept draws, along the first axis."""

    values: Floats
    z: Floats
    positions: Floats  # PMMH only
    paths: Floats  # (draws, kept steps, states)
    log_likelihood: Floats
    accepted: Integers
    independent: Integers  # 1 if the proposal was not a random walk
    overflow: Integers  # the code of one that cost a particle its weight, or of a failed solve near the chain
    failed_solves: (
        Integers  # how many proposals were rejected because a differential equation could not be solved
    )
    trajectories: Floats  # (draws, NOTES or 0): Hamiltonian samplers only


class MixtureTrace(NamedTuple):
    """One chain's kept draws, along the first axis."""

    values: Floats
    positions: Floats
    labels: Indices  # (draws, rows): from 1, in order of first appearance
    clusters: Integers
    paired_share: Floats  # the probability that two rows picked at random share a cluster
    log_likelihood: Floats
    accepted: Integers
    independent: Integers
