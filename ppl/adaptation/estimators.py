"""Unbiased estimates of the posterior density of the parameters, up to its constant, by each family of filters.

They condition on the parameters themselves, whatever scheme a fit ran. Each family is imported only when it is needed.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ppl.mcmc.coordinates import to_value
from ppl.mcmc.problem import Chain, Problem
from ppl.mcmc.records import Coordinates
from ppl.mcmc.workers import Workers
from ppl.runtime import codes
from ppl.runtime.arrays import Floats

if TYPE_CHECKING:
    from ppl.likelihoods.batched.filter import BatchFilter
    from ppl.likelihoods.bootstrap.filter import Filter
    from ppl.likelihoods.mixture.problem import MixtureProblem

# The positions are split among this many streams of random numbers, however many threads there are.
STREAMS = 4
MANY_FIRST_STATES = 3
MIXTURE_PARTICLES = 200
# In logs: a filter that falls this far short of a conditional one has missed the posterior's partitions.
MISSED = 3.0


@dataclass(frozen=True)
class Estimator:
    coordinates: Coordinates
    # Takes (positions, coordinates) on the unconstrained scale, and gives the log of each one's estimate.
    estimate: Callable[[Floats], Floats]
    work: float  # for one position


def of_integrator(filter: "BatchFilter", seed: np.random.SeedSequence, workers: Workers) -> Estimator:
    from ppl.likelihoods.batched.likelihood import BatchLikelihood, moved_roles
    from ppl.likelihoods.posterior import Scorer

    target = BatchLikelihood(filter, moved_roles(filter))
    scorer = Scorer([Chain(filter.problem, child) for child in seed.spawn(STREAMS)], workers)
    return Estimator(target.coordinates, lambda positions: scorer(target, positions).log_target, target.work)


def roles_of_parameters(problem: Problem, tightness: Sequence[float]) -> list[int]:
    """A filter draws the first states if they are whole numbers, or are many and the fit's own filter drew them."""
    unknowns = problem.program.unknowns
    many = sum(not item.is_parameter for item in unknowns) >= MANY_FIRST_STATES
    return [
        codes.FREE
        if not item.is_parameter and (item.range.whole or (many and own == math.inf))
        else codes.EXACT
        for item, own in zip(unknowns, tightness, strict=True)
    ]


def _one_at_a_time(
    estimate: Callable[[int, Floats], float], work: float, workers: Workers
) -> Callable[[Floats], Floats]:
    """`estimate` takes the number of a stream and one position."""

    def estimates(positions: Floats) -> Floats:
        out = np.empty(len(positions))

        def fill(stream: int) -> None:
            for index in range(stream, len(positions), STREAMS):
                out[index] = estimate(stream, positions[index].copy())
                workers.tick(1, work)

        workers.map(fill, range(STREAMS))
        return out

    return estimates


def of_filter(filter: "Filter", seed: np.random.SeedSequence, workers: Workers) -> Estimator:
    """A position at which the model has no value gets an estimate of zero."""
    from ppl.methods.particle.samplers import PMMH

    sampler, chains = PMMH(filter), [Chain(filter.problem, child) for child in seed.spawn(STREAMS)]
    estimates = _one_at_a_time(
        lambda stream, position: sampler.evaluate(chains[stream], position)[0], filter.work, workers
    )
    return Estimator(sampler.coordinates, estimates, filter.work)


def of_mixture(
    problem: "MixtureProblem", particles: int, work: float, seed: np.random.SeedSequence, workers: Workers
) -> Estimator:
    """Each run takes the rows in an order of its own, and costs `work`."""
    from ppl.likelihoods.mixture.problem import MixtureChain
    from ppl.likelihoods.mixture.workspace import Workspace
    from ppl.methods.mixture.sampler import MixtureSampler

    chains = [MixtureChain(problem, child) for child in seed.spawn(STREAMS)]
    spaces, unknowns = [Workspace(problem, particles) for _ in chains], range(len(problem.program.unknowns))
    coordinates = MixtureSampler(problem, work).coordinates

    def estimate(stream: int, position: Floats) -> float:
        chain, log_jacobian = chains[stream], 0.0
        for index in unknowns:
            chain.values[index], own = to_value.py_func(coordinates, index, min(position[index], 700.0))
            log_jacobian += own
        result = spaces[stream].filter(chain, shuffled=True) if log_jacobian > -math.inf else -math.inf
        return result + spaces[stream].log_prior + log_jacobian if result > -math.inf else -math.inf

    return Estimator(coordinates, _one_at_a_time(estimate, work, workers), work)


def try_mixture_filter(
    problem: "MixtureProblem", particles: int, values: Floats, labels: Floats, seed: np.random.SeedSequence
) -> tuple[bool, float]:
    """Whether an ordinary filter finds partitions as good as this draw of the posterior, and the work of a run."""
    from ppl.likelihoods.mixture.discrete_filter import run_filter
    from ppl.likelihoods.mixture.problem import MixtureChain
    from ppl.likelihoods.mixture.workspace import Workspace

    chain, space, gaps = MixtureChain(problem, seed), Workspace(problem, particles), []
    for _ in range(8):
        chain.values[:], chain.labels[:] = values, labels
        held = space.run(
            chain, lambda pool, cloud: run_filter(chain.mixture, pool, cloud, chain.labels, 0, True)
        )
        gaps.append(held - space.filter(chain, shuffled=True))
    return not np.median(gaps) > MISSED, chain.work / (2 * len(gaps))
