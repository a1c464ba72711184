"""The pilot: collapsed Gibbs with split-merge moves, from starts that are far apart, until its chains agree."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ppl.adaptation.guesses import ordinary_value
from ppl.errors import InferenceError
from ppl.likelihoods.mixture import calls
from ppl.likelihoods.mixture.pairs import together_with_error
from ppl.likelihoods.mixture.problem import MixtureChain, MixtureProblem
from ppl.likelihoods.mixture.records import MixtureTrace
from ppl.likelihoods.mixture.workspace import Workspace
from ppl.mcmc.request import Request
from ppl.mcmc.traces import stacked
from ppl.mcmc.workers import Workers
from ppl.methods.mixture.sampler import MixtureSampler
from ppl.runtime.arrays import Floats

PILOTS, CANDIDATES, MOST_CANDIDATES = 4, 6, 200
SPLIT_MERGES = 4
FIRST_WINDOW, LONGEST_WINDOW, MOST_WINDOW_WORK = 12, 800, 5e9
# Windows grow to this much work for each chain even if the chains agree, since longer ones tune better.
CHEAP_WINDOW_WORK, CHEAP_WINDOW = 2e7, 200
ADAPTATION_RATE = 0.1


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
    chains = [MixtureChain(problem, child) for child in seed.spawn(max(PILOTS, request.chains))]
    starts = request.starts or [{}]
    workers.map(
        lambda index: _start(problem, chains[index], starts[index % len(starts)], index % 2 == 0),
        range(len(chains)),
    )

    workers.phase("pilot")
    guess = 10.0 * (len(problem.counts[1]) + problem.rows * (30 + 5 * problem.kernels.statistics))
    sampler = MixtureSampler(
        problem, guess, chances=np.ones(problem.rows), split_merges=SPLIT_MERGES, adaptation=ADAPTATION_RATE
    )
    length, done = FIRST_WINDOW, 0
    while True:
        for chain in chains:
            chain.uncertainties[:] = 0.0
        trace, sampler = run(sampler, chains, length, workers)
        settled = done > 0 and _agree(trace)
        cheap = length < CHEAP_WINDOW and length * sampler.work < CHEAP_WINDOW_WORK
        if (
            (settled and not cheap)
            or length >= LONGEST_WINDOW
            or (done > 3 * FIRST_WINDOW and length * sampler.work > MOST_WINDOW_WORK)
        ):
            break
        if done and not settled:
            sampler = replace(sampler, split_merges=min(2 * sampler.split_merges, 8 * SPLIT_MERGES))
        length, done = 2 * length, done + length
    uncertainties = np.mean([chain.uncertainties for chain in chains], axis=0) / length
    return PilotResult(chains, trace, replace(sampler, adaptation=0.0), uncertainties, settled)


def _agree(trace: MixtureTrace) -> bool:
    quantities = watched(trace)
    halves = quantities.reshape(2 * len(quantities), -1, quantities.shape[2])
    between, within = halves.mean(axis=1).var(axis=0, ddof=1), halves.var(axis=1).mean(axis=0)
    return bool((between <= 0.3 * within + 1e-20).all() and together_with_error(trace.labels)[1].max() < 0.2)


def _start(problem: MixtureProblem, chain: MixtureChain, given: Mapping[int, float], dealt: bool) -> None:
    """At the best of some parameters, with all rows in one cluster, or `dealt` out by a filter of one particle."""
    workspace, unknowns, found = Workspace(problem, 1), problem.program.unknowns, []
    set_priors, result = problem.kernels.address("set_priors"), -math.inf
    for attempt in range(MOST_CANDIDATES):
        # A diffuse prior's draws are absurd, so every other candidate has values of ordinary size.
        guessed = [
            index
            for index, item in enumerate(unknowns)
            if index not in given and (attempt % 2 or not item.proper)
        ]
        chain.values[:] = np.nan
        chain.values[guessed] = [ordinary_value(unknowns[index].range, 1, chain.random) for index in guessed]
        chain.values[list(given)] = list(given.values())
        result = calls.call(set_priors, chain.mixture.context, 1, np.zeros(1), np.zeros(1))
        if result > -math.inf:
            estimate = workspace.filter(chain, shuffled=True)
            result = result + estimate if estimate > -math.inf else estimate
        if result > -math.inf:
            found.append((result, chain.values.copy(), chain.labels.copy()))
        elif not guessed and problem.is_mistake(result):
            raise problem.fault(result, chain.values)
        if found and attempt + 1 >= (CANDIDATES if len(given) < len(unknowns) else 1):
            _, chain.values[:], labels = max(found, key=lambda item: item[0])
            chain.labels[:] = labels if dealt else 1
            return
    problem.checked(result, chain.values)
    raise InferenceError(
        f"None of {MOST_CANDIDATES} starts gives the data any probability. Look for a row that the model cannot "
        "produce, or give a start with init=."
    )
