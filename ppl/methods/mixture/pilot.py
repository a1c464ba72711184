"""The pilot: collapsed Gibbs with split-merge moves, from starts that are far apart, until its chains agree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ppl.adaptation import constants
from ppl.adaptation.starts import best_of, scored_candidates
from ppl.errors import InferenceError
from ppl.likelihoods.mixture.filter import DiscreteFilter
from ppl.likelihoods.mixture.pairs import together_with_error
from ppl.likelihoods.mixture.problem import MixtureChain, MixtureProblem
from ppl.likelihoods.posterior import Posterior
from ppl.mcmc.records import MixtureTrace
from ppl.mcmc.request import Request
from ppl.mcmc.traces import stacked
from ppl.mcmc.workers import Workers
from ppl.methods.mixture.sampler import MixtureSampler
from ppl.runtime.arrays import Floats


@dataclass(frozen=True)
class PilotResult:
    chains: Sequence[MixtureChain]
    trace: MixtureTrace  # of the last window, with the chains stacked
    sampler: MixtureSampler
    uncertainties: Floats  # for each row, its mean probability of leaving its likeliest cluster
    settled: bool


def watched(trace: MixtureTrace) -> Floats:
    """(chains, draws, quantities): the parameters, and two features of the partition."""
    return np.concatenate(
        [trace.positions, trace.clusters[..., None], trace.paired_share[..., None]], axis=-1
    )


def run(
    sampler: MixtureSampler, chains: Sequence[MixtureChain], iterations: int, workers: Workers
) -> tuple[MixtureTrace, MixtureSampler]:
    """The draws, and the sampler with the work that an iteration took."""
    before = [chain.work for chain in chains]
    trace = stacked(workers.map(partial(sampler.sample, draws=iterations, tick=workers.tick), chains))
    work = sum(chain.work - old for chain, old in zip(chains, before, strict=True)) / len(chains) / iterations
    return trace, replace(sampler, work=work)


def pilot(
    problem: MixtureProblem, request: Request, seed: np.random.SeedSequence, workers: Workers
) -> PilotResult:
    workers.phase("searching")
    chains = [
        MixtureChain(problem, child) for child in seed.spawn(max(constants.MIXTURE_CHAINS, request.chains))
    ]
    _start(problem, chains, request, workers)

    workers.phase("pilot")
    guess = 10.0 * (len(problem.counts[1]) + problem.rows * (30 + 5 * problem.kernels.statistics))
    sampler = MixtureSampler(
        problem,
        guess,
        chances=np.ones(problem.rows),
        split_merges=constants.PILOT_SPLIT_MERGES,
        adaptation=constants.SLICE_ADAPTATION,
    )
    length, done = constants.FIRST_WINDOW, 0
    while True:
        for chain in chains:
            chain.uncertainties[:] = 0.0
        trace, sampler = run(sampler, chains, length, workers)
        settled = done > 0 and _agree(trace)
        cheap = length < constants.CHEAP_WINDOW and length * sampler.work < constants.CHEAP_WINDOW_WORK
        if (
            (settled and not cheap)
            or length >= constants.LONGEST_WINDOW
            or (done > 3 * constants.FIRST_WINDOW and length * sampler.work > constants.MOST_WINDOW_WORK)
        ):
            break
        if done and not settled:
            sampler = replace(
                sampler, split_merges=min(2 * sampler.split_merges, 8 * constants.PILOT_SPLIT_MERGES)
            )
        length, done = 2 * length, done + length
    uncertainties = np.mean([chain.uncertainties for chain in chains], axis=0) / length
    return PilotResult(chains, trace, replace(sampler, adaptation=0.0), uncertainties, settled)


def _agree(trace: MixtureTrace) -> bool:
    quantities = watched(trace)
    halves = quantities.reshape(2 * len(quantities), -1, quantities.shape[2])
    between, within = halves.mean(axis=1).var(axis=0, ddof=1), halves.var(axis=1).mean(axis=0)
    return bool((between <= 0.3 * within + 1e-20).all() and together_with_error(trace.labels)[1].max() < 0.2)


def _start(
    problem: MixtureProblem, chains: Sequence[MixtureChain], request: Request, workers: Workers
) -> None:
    """Half of the chains start with all rows in one cluster, and half with them dealt out by a one-particle filter."""
    filter = DiscreteFilter(problem, 1, float(problem.rows * problem.width))
    for rounds in (1, constants.MIXTURE_ROUNDS):
        _, scores = scored_candidates(
            Posterior(filter, chains[: constants.MIXTURE_CHAINS], workers),
            request.starts,
            len(chains),
            rounds,
        )
        if possible := [
            index
            for index in best_of(scores.log_density, len(chains))
            if scores.log_density[index] > -math.inf
        ]:
            break
    else:
        for index in np.flatnonzero(scores.fault >= 0):
            raise filter.failure(scores, index)
        raise InferenceError(
            f"None of {len(scores.fault)} starts gives the data any probability. Look for a row that the model cannot "
            "produce, or give a start with init=."
        )
    for number, chain in enumerate(chains):
        chain.values[:] = scores.values[possible[number % len(possible)]]
        filter.workspace.filter(chain, shuffled=True)
        chain.labels[:] = 1 if number % 2 else chain.labels
