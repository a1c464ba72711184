"""The stages of tuning an exact or twisted filter's sampler, in order."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppl.adaptation.pilot import Population
from ppl.adaptation.proposals import Modes, squared_distance
from ppl.adaptation.search import Search, restarted
from ppl.analysis.structure.algebra import Unsuited
from ppl.analysis.structure.states import SEVERAL_MODES
from ppl.errors import InferenceError
from ppl.likelihoods.batched.likelihood import BatchLikelihood, batch_filter_for, moved_roles
from ppl.likelihoods.kalman.filter import require_precision
from ppl.likelihoods.kalman.records import cold_twist
from ppl.likelihoods.posterior import Scorer
from ppl.mcmc.coordinates import positions_of
from ppl.mcmc.plan import Request
from ppl.mcmc.problem import Chain, Problem
from ppl.mcmc.schemes import Conditioning
from ppl.mcmc.workers import Workers
from ppl.methods.batched import particles
from ppl.methods.batched.sampler import BatchedPMMH
from ppl.runtime import codes
from ppl.runtime.arrays import Floats
from ppl.runtime.codes import LANES

SPARES, TYPICAL_POINTS = 4, 4
MOST_PASSES = 8
# An iteration is about one autocorrelation time, so that few draws are kept and judged in vain.
LONGEST_STRIDE = 400
WARMUP = 30
MOST_BYTES = 2e9
# Under pseudo-observations: the particles that carry parameters, and about the variance that they add.
USUAL_GROUP, MOST_IN_GROUP, ADDED_VARIANCE = 2, 8, 0.15


@dataclass(frozen=True)
class BlockTuned:
    sampler: BatchedPMMH
    chains: Sequence[Chain]
    tightness: tuple[float, ...]
    time: float  # the autocorrelation time, in proposals
    variance: float
    warmup: int
    settled: bool
    separate_modes: int
    doubtful: bool  # whether the path may have modes that the filter does not find


def tune_blocks(
    problem: Problem, request: Request, twisted: bool, seed: np.random.SeedSequence, workers: Workers
) -> BlockTuned:
    """Nothing adapts once this returns. Raises Unsuited if the bootstrap filter has to take over."""
    smooth = cold_twist(MOST_PASSES, common_random_numbers=True) if twisted else None
    filter = batch_filter_for(problem, request.scheme == "initial", twist=smooth)
    if filter.bytes > particles.WORKSPACE_BYTES:
        raise Unsuited("the series is too long for its workspace")
    target = BatchLikelihood(filter, moved_roles(filter))
    scorer = Scorer([Chain(problem, child) for child in seed.spawn(SPARES)], workers)
    group, inner = _split(request, twisted)
    if twisted and inner and (needed := particles.with_particles(target, inner).filter.bytes) > MOST_BYTES:
        raise InferenceError(
            f"{request.particles:,} particles would take {needed / 1e9:,.1f} GB in each thread. "
            "A twisted filter needs only a few: leave particles out."
        )
    tightness = tuple(0.0 if role == codes.EXACT else math.inf for role in target.roles)
    wanted = request.iterations * request.chains if request.iterations else request.effective
    linear = filter.kernels.structure.linear
    doubtful = bool(linear and not linear.unimodal)

    def counted(target: BatchLikelihood, starts: Floats, typical: Floats) -> BatchLikelihood:
        nonlocal doubtful
        if not twisted:
            return target
        target = restarted(target, scorer, starts)
        doubtful = doubtful or particles.may_miss_modes(target, scorer, starts)
        if doubtful and request.filter == "auto":
            raise Unsuited(SEVERAL_MODES)
        return (
            particles.with_particles(target, inner)
            if inner
            else particles.best_particles(target, scorer, typical)
        )

    positions = typical = np.empty((1, 0))
    modes = Modes(positions, np.empty((1, 0, 0)))
    proposal, time, settled, separate = modes.proposal(1.0), 1.0, True, 1
    if len(target.coordinates.unknowns):
        workers.phase("searching")
        summits = (search := Search(target, scorer, request.starts)).run()
        workers.phase("pilot")
        target = counted(search.target, summits.centres[:1], summits.positions[:TYPICAL_POINTS])
        population = Population(target, scorer, summits.positions, summits.covariance, summits.labels)
        population.run(wanted)
        positions, modes = population.positions, population.modes
        main = np.bincount(modes.nearest(positions)).argmax()
        centre = positions[
            squared_distance(positions - modes.centres[main], modes.covariances[main]).argmin()
        ]
        typical = positions[:TYPICAL_POINTS]
        if linear and not twisted:
            # Rounding may have cut a tail short.
            ends = np.union1d(positions.argmin(axis=0), positions.argmax(axis=0))
            require_precision(particles.repeated(target, scorer, positions[ends]))
        # With more unknowns, a block has too few lanes for a regression.
        starts = population.spread_out if positions.shape[1] <= LANES // 3 else centre[None]
        target, settled, separate = (
            counted(target, starts, typical),
            population.settled,
            population.separate_modes,
        )
        if twisted and not inner:
            target = particles.enough_for_tails(target, scorer, positions, request.filter != "auto")
    elif scorer(target, positions).log_target[0] > -math.inf:
        if linear and not twisted:
            require_precision(particles.repeated(target, scorer, positions))
        target = counted(target, positions, positions)
    else:
        raise Unsuited("the data have no likelihood above zero")
    if positions.shape[1]:
        if request.scheme == "pseudo":
            population, tightness = _with_pseudo_observations(population, target, scorer, request, group)
            target, positions = population.target, population.positions
        proposal, time = population.proposal, population.time

    workers.phase("warm-up")
    variance = particles.variance_of(target, scorer, positions[:2]) if twisted or target.group > 1 else 0.0
    sampler = BatchedPMMH(target, proposal, min(max(round(time), 1), LONGEST_STRIDE))
    chains = [Chain(problem, child) for child in seed.spawn(request.chains)]
    warmup = WARMUP if request.warmup is None else request.warmup

    def warm(chain: Chain) -> None:
        if not sampler.restart(chain, positions[chain.random.integers(len(positions), size=target.size)]):
            raise Unsuited("its estimates of the likelihood are too often zero")
        sampler.sample(chain, warmup, workers.tick)

    workers.map(warm, chains)
    return BlockTuned(sampler, chains, tightness, time, variance, warmup, settled, separate, doubtful)


def _split(request: Request, twisted: bool) -> tuple[int, int | None]:
    """The particles that carry parameters, and those of each one's twisted filter if they are given."""
    given = request.particles
    if request.scheme != "pseudo":
        return 1, given
    if given is None or not twisted:
        return min(given or USUAL_GROUP, LANES), None
    group = max(size for size in range(1, MOST_IN_GROUP + 1) if given % size == 0)
    return group, given // group


def _with_pseudo_observations(
    pilot: Population, target: BatchLikelihood, scorer: Scorer, request: Request, group: int
) -> tuple[Population, tuple[float, ...]]:
    """The pilot's draws, each given a z, are draws of z."""
    from ppl.adaptation.pseudo_noise import Spreads, observe

    problem, chain, labels = target.problem, scorer.spares[0], pilot.modes.nearest(pilot.positions)
    values = np.zeros((len(labels), len(chain.values)))
    values[:, : len(chain.z)] = pilot.z
    sds = np.sqrt(np.diag(pilot.modes.within))
    # Noise that is small beside a posterior sd may still be large beside the width of a ridge.
    inflation = np.trace(np.linalg.pinv(pilot.modes.within / np.outer(sds, sds)))
    usual = float(f"{ADDED_VARIANCE * group / inflation:.2g}")
    tightness = tuple(
        math.inf
        if role != codes.EXACT
        else usual
        if given is None
        else given
        if request.sets_tightness
        else 0.0
        for role, given in zip(target.roles, request.tightness, strict=True)
    )
    filter = Spreads(problem, values, labels, values[0], chain).filter(
        Conditioning("pseudo", tightness), group
    )
    roles = [
        own if role == codes.EXACT else role for role, own in zip(target.roles, filter.roles, strict=True)
    ]
    target = replace(
        target, roles=roles, noise=filter.noise, group=group if {codes.NOISY, codes.FREE} & {*roles} else 1
    )
    positions = positions_of(target.coordinates, observe(filter, chain, values)[1], chain.random)
    usable = np.isfinite(positions).all(axis=1)
    if not positions.shape[1] or not usable.any():
        raise Unsuited("it needs a finite tightness for some parameter")
    population = Population(
        target, scorer, positions[usable], np.diag(positions[usable].var(axis=0)), labels[usable]
    )
    population.run(0.0, fewest=2)
    return population, tightness
