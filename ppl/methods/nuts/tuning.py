"""Tunes the Hamiltonian sampler: a mode search, a start for each walker, and a warm-up."""

import math
from collections.abc import Sequence

import numpy as np

from ppl.adaptation import constants
from ppl.adaptation.gradient_search import GradientSearch, Mode, evaluate
from ppl.adaptation.metric import pruned
from ppl.codegen.gradients.storage import MESSAGES
from ppl.likelihoods.gradients.target import Target
from ppl.mcmc.plan import Contender, Plan
from ppl.mcmc.problem import Chain
from ppl.mcmc.request import Request
from ppl.mcmc.schemes import roles_given
from ppl.mcmc.workers import Workers
from ppl.methods.interface import UNSETTLED, Tuned
from ppl.methods.nuts.config import METRIC, TARGET, TRAJECTORIES
from ppl.methods.nuts.sampler import HamiltonianSampler
from ppl.methods.nuts.trajectories import Trajectories
from ppl.methods.nuts.warmup import Warmup
from ppl.runtime.arrays import Floats, Integers, aligned
from ppl.runtime.codes import CHAIN_LANES

MOST_HALVINGS = 60


def tune(
    target: Target, walls: bool, request: Request, seed: np.random.SeedSequence, workers: Workers
) -> Tuned:
    problem = target.problem
    own, *chains = (Chain(problem, child) for child in seed.spawn(1 + request.chains))
    target = target.with_messages(np.zeros(target.rows(MESSAGES)))
    workers.phase("searching")
    search = GradientSearch(target, request.starts, own, workers)
    modes, target = search.run(), search.target
    shares = np.exp(np.array([mode.log_mass for mode in modes]) - modes[0].log_mass)
    shares /= shares.sum()
    sampled = max(1, int((shares >= constants.LEAST_SHARE).sum()))
    # Whole chains share a mode where they can, so that R-hat shows it if they never leave.
    labels = np.arange(len(chains) * CHAIN_LANES) * sampled // (len(chains) * CHAIN_LANES)
    positions = _starts(target, modes, labels, own.random, workers)
    if _may_have_path_modes(target):
        positions = _with_filtered_paths(target, positions, own, workers)
    for chain, part in zip(chains, np.split(positions, len(chains)), strict=True):
        chain.walkers = aligned(target.size, CHAIN_LANES)
        chain.walkers[:] = part.T

    workers.phase("warm-up")
    step_size = 0.5 * max(target.size, 1) ** -0.25
    first = Trajectories(
        target, pruned(modes[0].metric, target.work), step_size, constants.FIRST_DURATION, walls
    )
    warmup = Warmup(first, chains, labels, workers)
    if target.size:
        warmup.run(
            request.warmup or 0, max(constants.MOST_PILOT_WORK, constants.WARMUP_GRADIENTS * target.work)
        )
    time, settled = (warmup.time, warmup.settled) if target.size else (1.0, True)
    trajectories = warmup.trajectories
    sampler = HamiltonianSampler(
        trajectories, int(np.clip(round(time / 2.5), 1, constants.LONGEST_HAMILTONIAN_STRIDE))
    )
    separate = shares[:sampled] if _still_apart(warmup.positions, labels) else shares[:0]
    config = TRAJECTORIES.stored(trajectories) | {
        "target": TARGET.stored(trajectories.target),
        "metric": METRIC.stored(trajectories.metric),
        "stride": sampler.stride,
        "modes": separate.tolist(),
    }
    notes = [*_notes(sampler, shares, sampled, len(separate)), *[UNSETTLED] * (not settled)]
    centres = search.target.latents(np.array([mode.position for mode in modes[:sampled]]), own.random)[0]
    parameters = [index for index, item in enumerate(problem.program.unknowns) if item.is_parameter]
    return Tuned(
        config,
        _plan(sampler, time, warmup.iterations, notes),
        [chain.saved() for chain in chains],
        time * trajectories.work,
        time,
        settled and not len(separate),
        [{index: float(row[index]) for index in parameters} for row in centres] * (sampled > 1),
        _weakness(len(separate), settled),
    )


def _weakness(separate: int, settled: bool) -> str | None:
    if separate:
        return f"it does not cross between the {separate} separate modes that it found"
    return None if settled else "its walkers did not agree"


def _starts(
    target: Target, modes: Sequence[Mode], labels: Integers, random: np.random.Generator, workers: Workers
) -> Floats:
    """A draw from each walker's Laplace approximation, moved in until its density is plausible."""
    centres = np.array([modes[label].position for label in labels])
    offsets = np.array([modes[label].metric.coloured(random.normal(size=target.size)) for label in labels])
    floors = evaluate(target, centres, workers)[0] - constants.NEGLIGIBLE_MODE - target.size
    for _ in range(MOST_HALVINGS):
        if not (low := ~(evaluate(target, centres + offsets, workers)[0] > floors)).any():
            break
        offsets[low] /= 2
    return centres + offsets


def _may_have_path_modes(target: Target) -> bool:
    """Whether the path is sampled, and the model's form does not show that it has one mode given the parameters."""
    linear = target.problem.kernels.structure(False).linear
    return target.size > target.unknowns and not (linear and linear.unimodal and not linear.heavy_tailed)


def _with_filtered_paths(target: Target, positions: Floats, chain: Chain, workers: Workers) -> Floats:
    """Give every other walker a path from a particle filter. If the path has several modes, they will then disagree."""
    from ppl.likelihoods.bootstrap.filter import Filter

    problem, (values, paths) = target.problem, target.latents(positions, chain.random)
    assert paths is not None
    given = [
        index for index, item in enumerate(problem.program.unknowns) if item.is_parameter or not item.proper
    ]
    filter = Filter(problem, roles_given(problem.program, given), constants.PARTICLES_FOR_PATHS)
    for walker in range(0, len(positions), 2):
        chain.z[:] = values[walker, : len(chain.z)]
        if filter.run(chain).log_likelihood > -math.inf:
            filter.draw_path(chain)
            values[walker], paths[walker] = chain.values, chain.path
        workers.tick(1, filter.work)
    moved = target.located(values, paths)
    return np.where((evaluate(target, moved, workers)[0] > -math.inf)[:, None], moved, positions)


def _still_apart(positions: Floats, labels: Integers) -> bool:
    """Whether the walkers that began at some two modes have kept away from each other."""
    groups = [positions[labels == label] for label in np.unique(labels)]
    for group in groups[1:]:
        gaps = abs(group.mean(axis=0) - groups[0].mean(axis=0))
        if (gaps > constants.DISTINCT * np.sqrt((group.var(axis=0) + groups[0].var(axis=0)) / 2)).any():
            return True
    return False


def _notes(sampler: HamiltonianSampler, shares: Floats, sampled: int, separate: int) -> list[str]:
    target, trajectories = sampler.target, sampler.trajectories
    notes = [target.method]
    if names := dict.fromkeys(
        site.definition.name for site in target.kernels.sites if site.precision is not None
    ):
        notes.append(f"the centring of {', '.join(names)} was fitted to the posterior")
    notes.append(
        f"a chain is {CHAIN_LANES} walkers, a trajectory has about {trajectories.steps:.0f} steps, and an iteration is "
        f"{sampler.stride} trajector{'ies' if sampler.stride > 1 else 'y'}"
    )
    if separate:
        notes.append(f"the search found {separate} separate modes")
    if (left := shares[sampled:].sum()) > constants.LEAST_MENTIONED:
        notes.append(
            f"other modes were left out, which hold about {left:.2%} of the mass by Laplace's method"
        )
    return notes


def _plan(sampler: HamiltonianSampler, time: float, warmup: int, notes: Sequence[str]) -> Plan:
    target, program = sampler.target, sampler.target.problem.program
    joint, holds = target.size > target.unknowns, target.problem.kernels.structure(target.hold_first).holds
    held = [target.kernels.density.has_path or holds(item) for item in program.unknowns]
    first = any(own and not item.is_parameter for own, item in zip(held, program.unknowns, strict=True))
    scheme = "initial" if first else "parameters"
    return Plan(
        scheme,
        "nuts",
        "joint" if joint else "exact",
        0 if joint else 1,
        target.problem.by_label(0.0 if own else math.inf for own in held),
        warmup=warmup,
        compared=(Contender("nuts", 0, time, 1.0),),
        notes=tuple(notes),
    )
