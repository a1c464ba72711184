"""Tunes the batched sampler: a mode search, a pilot, the twisted filter's particles, and a warm-up."""

import math
from dataclasses import replace

import numpy as np

from ppl.adaptation import constants
from ppl.adaptation.pilot import Pilot
from ppl.adaptation.proposals import fit_groups, fit_proposal
from ppl.adaptation.search import NoStart, Search
from ppl.analysis.structure.algebra import Unsuited
from ppl.analysis.structure.states import SEVERAL_MODES
from ppl.errors import InferenceError
from ppl.likelihoods.batched.likelihood import BatchLikelihood, batch_filter_for, of_parameters
from ppl.likelihoods.choice import integrating_filter, must_hold_first
from ppl.likelihoods.posterior import Posterior
from ppl.likelihoods.twisted.records import cold_twist
from ppl.mcmc.coordinates import positions_of
from ppl.mcmc.memory import require_bytes
from ppl.mcmc.plan import Contender, Plan
from ppl.mcmc.problem import Chain, Problem
from ppl.mcmc.request import Request
from ppl.mcmc.schemes import Conditioning
from ppl.mcmc.workers import Workers
from ppl.methods.batched import particles
from ppl.methods.batched.config import FILTER, LIKELIHOOD, TWIST
from ppl.methods.batched.sampler import BatchedPMMH
from ppl.methods.interface import UNSETTLED, Tuned
from ppl.runtime import codes
from ppl.runtime.arrays import Floats
from ppl.runtime.codes import LANES
from ppl.storage.keys import PROPOSAL

Batched = Posterior[BatchLikelihood]


def tune(problem: Problem, request: Request, seed: np.random.SeedSequence, workers: Workers) -> Tuned:
    """It raises Unsuited if the bootstrap filter has to take over."""
    hold_first = must_hold_first(problem, request.filter) or request.scheme == "initial"
    twisted = integrating_filter(problem, request.filter, hold_first) == "twisted"
    smooth = cold_twist(constants.MOST_PASSES, common_random_numbers=True) if twisted else None
    filter = batch_filter_for(problem, hold_first, twist=smooth)
    # A Kalman filter is that large only with very many states, where no particle filter could take over.
    kalman = filter.kernels.structure.linear and not twisted
    if filter.bytes > (constants.MOST_NAMED_BYTES if kalman else constants.WORKSPACE_BYTES):
        raise Unsuited("the series is too long for its workspace")
    if filter.bytes > constants.WORKSPACE_BYTES:
        require_bytes(filter.bytes * request.chains, "Use fewer chains, rows or states.")
    posterior = Posterior.of(of_parameters(filter), seed, workers)
    if filter.log_flat_prior:
        _require_determined(posterior)
    group, inner = _split(request, twisted)
    if (
        twisted
        and inner
        and (needed := posterior.likelihood.with_particles(inner).filter.bytes) > constants.MOST_NAMED_BYTES
    ):
        raise InferenceError(
            f"{request.particles:,} particles would take {needed / 1e9:,.1f} GB in each thread. "
            "A twisted filter needs only a few: leave particles out."
        )
    tightness = tuple(0.0 if role == codes.EXACT else math.inf for role in posterior.likelihood.roles)
    doubtful = False

    def with_particles(posterior: Batched, starts: Floats, typical: Floats) -> Batched:
        nonlocal doubtful
        if not twisted:
            return posterior
        posterior = particles.refitted(posterior, starts)
        doubtful = doubtful or particles.may_miss_modes(posterior, starts)
        if doubtful and request.filter == "auto":
            raise Unsuited(SEVERAL_MODES)
        if inner:
            return posterior.using(posterior.likelihood.with_particles(inner))
        return particles.best_particles(posterior, typical)

    positions = np.empty((1, 0))
    proposal, time, settled, separate = fit_proposal(positions, fit_groups(positions)), 1.0, True, 1
    if len(posterior.coordinates.unknowns):
        workers.phase("searching")
        search = Search(posterior, request.starts, refit=particles.refitted if twisted else None)
        try:
            found = search.run()
        except NoStart:
            raise Unsuited("no start gave the data a likelihood above zero") from None
        workers.phase("pilot")
        posterior = with_particles(
            search.posterior, found.centres[:1], found.positions[: constants.TYPICAL_POINTS]
        )
        pilot = Pilot(posterior, found.positions, found.covariance, found.labels)
        pilot.run(request.iterations * request.chains if request.iterations else request.effective)
        pilot.cover_tails()
        if pilot.overflows > constants.OVERFLOWS_TOLERATED:
            raise Unsuited("its arithmetic overflows at some plausible parameters")
        positions, settled, separate = pilot.positions, pilot.settled, pilot.separate_modes()
        # With more unknowns, a batch has too few lanes for a regression.
        starts = (
            pilot.spread_out(LANES) if positions.shape[1] <= LANES // 3 else positions[None, pilot.central]
        )
        posterior = with_particles(posterior, starts, positions[: constants.TYPICAL_POINTS])
        if twisted and not inner:
            posterior = particles.enough_for_tails(posterior, positions, request.filter != "auto")
        if request.scheme == "pseudo":
            pilot, tightness = _with_pseudo_observations(pilot, posterior, request, group)
            posterior, positions = pilot.posterior, pilot.positions
        proposal, time = pilot.proposal, pilot.time
    elif posterior(positions).log_density[0] > -math.inf:
        posterior = with_particles(posterior, positions, positions)
    else:
        raise Unsuited("the data have no likelihood above zero")

    workers.phase("warm-up")
    likelihood = posterior.likelihood
    variance = particles.mean_variance(posterior, positions[:2]) if twisted or likelihood.group > 1 else 0.0
    sampler = BatchedPMMH(likelihood, proposal, min(max(round(time), 1), constants.LONGEST_STRIDE))
    chains = [Chain(problem, child) for child in seed.spawn(request.chains)]
    warmup = constants.WARMUP if request.warmup is None else request.warmup

    def warm(chain: Chain) -> None:
        if not sampler.restart(chain, positions[chain.random.integers(len(positions), size=likelihood.size)]):
            raise Unsuited("its estimates of the likelihood are too often zero")
        sampler.sample(chain, warmup, workers.tick)

    workers.map(warm, chains)
    findings = [UNSETTLED] if not settled else [f"the pilot found {separate} separate modes"] * (separate > 1)
    plan = _plan(sampler, request, tightness, time, findings)
    return Tuned(
        _config(sampler) | {"doubtful_path": doubtful, "overflowed": True},
        replace(plan, log_likelihood_variance=variance, warmup=warmup),
        [chain.saved() for chain in chains],
        time * likelihood.work * (_growth(time, request) if settled else constants.PENALTY_IF_UNSETTLED),
        time,
        settled,
        separate_modes=separate,
    )


def _growth(time: float, request: Request) -> float:
    """A proposal that fits poorly has weights with a long tail, so a long run sticks for longer than the pilot."""
    return (
        math.sqrt(max(request.ess / constants.PILOT_REACH, 1.0)) if time > constants.WELL_FITTED_TIME else 1.0
    )


def _require_determined(posterior: Batched) -> None:
    """Which first states the data determine is the same at almost all parameters, so any batch of them can tell."""
    own = posterior.likelihood
    with np.errstate(all="ignore"):
        own.scores(posterior.chains[0], posterior.random.normal(size=(LANES, len(own.coordinates.unknowns))))
    own.filter.require_determined()


def _config(sampler: BatchedPMMH) -> dict[str, object]:
    filter = sampler.likelihood.filter
    return FILTER.stored(filter) | {
        "twist": filter.twist and TWIST.stored(filter.twist),
        "target": LIKELIHOOD.stored(sampler.likelihood),
        "stride": sampler.stride,
        "proposal": PROPOSAL.stored(sampler.proposal),
    }


def _plan(
    sampler: BatchedPMMH, request: Request, tightness: tuple[float, ...], time: float, findings: list[str]
) -> Plan:
    likelihood, problem = sampler.likelihood, sampler.likelihood.problem
    structure, count = likelihood.filter.kernels.structure, likelihood.group * likelihood.filter.particles
    held = structure.holds_first and not all(item.is_parameter for item in problem.program.unknowns)
    scheme = request.scheme if request.scheme != "auto" else "initial" if held else "parameters"
    batches = (
        f"an independence sampler scores {likelihood.size} proposals at once, "
        f"and an iteration is {sampler.stride} proposal{'s' * (sampler.stride > 1)}"
    )
    notes = [structure.method, batches, *findings]
    if request.particles not in (None, count):
        notes.append(f"particles={request.particles} was set aside: this filter has use for {count}")
    compared = (Contender(f"pmmh, {scheme}", count, time, 1.0),)
    return Plan(
        scheme,
        "pmmh",
        likelihood.name,
        count,
        problem.by_label(tightness),
        compared=compared,
        notes=(*notes,),
    )


def _split(request: Request, twisted: bool) -> tuple[int, int | None]:
    """The particles that carry parameters, and those of each one's twisted filter if they are given."""
    given = request.particles
    if request.scheme != "pseudo":
        return 1, given
    if given is None or not twisted:
        return min(given or constants.USUAL_GROUP, LANES), None
    group = max(size for size in range(1, constants.MOST_IN_GROUP + 1) if given % size == 0)
    return group, given // group


def _with_pseudo_observations(
    pilot: Pilot, posterior: Batched, request: Request, group: int
) -> tuple[Pilot, tuple[float, ...]]:
    """A second pilot, of the pseudo-observations. The first one's draws, each given a z, are draws of z."""
    from ppl.adaptation.pseudo_noise import Spreads, observe

    own, chain, labels = posterior.likelihood, posterior.chains[0], pilot.modes.nearest(pilot.positions)
    values = pilot.values[0]
    sds = np.sqrt(np.diag(pilot.modes.within))
    # Noise that is small beside a posterior sd may still be large beside the width of a ridge.
    inflation = np.trace(np.linalg.pinv(pilot.modes.within / np.outer(sds, sds)))
    usual = float(f"{constants.ADDED_VARIANCE * group / inflation:.2g}")
    wanted = [
        usual if given is None else given if request.sets_tightness else 0.0 for given in request.tightness
    ]
    tightness = tuple(
        k if role == codes.EXACT else math.inf for role, k in zip(own.roles, wanted, strict=True)
    )
    filter = Spreads(own.problem, values, labels, values[0], chain).filter(
        Conditioning("pseudo", tightness), group
    )
    roles = [new if old == codes.EXACT else old for old, new in zip(own.roles, filter.roles, strict=True)]
    own = replace(
        own, roles=roles, noise=filter.noise, group=group if {codes.NOISY, codes.FREE} & {*roles} else 1
    )
    positions = positions_of(own.coordinates, observe(filter, chain, values)[1], chain.random)
    usable = np.isfinite(positions).all(axis=1)
    if not positions.shape[1] or not usable.any():
        raise Unsuited("it needs a finite tightness for some parameter")
    positions = positions[usable]
    second = Pilot(posterior.using(own), positions, np.diag(positions.var(axis=0)), labels[usable])
    second.run(0.0, fewest=2)
    second.cover_tails()
    return second, tightness
