"""Chooses the filter, tunes a sampler for it, and writes that down as plain data from which it can be built.

Each family of engines is imported only when it is needed, since importing it the first time compiles it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ppl.analysis.structure.adapted import NOT_CONJUGATE
from ppl.analysis.structure.algebra import Unsuited
from ppl.analysis.structure.states import Structure, passed_over
from ppl.errors import InferenceError
from ppl.mcmc.plan import INTEGRATING, Contender, Request
from ppl.mcmc.problem import Chain, Problem
from ppl.mcmc.records import Proposal
from ppl.mcmc.sampler import Sampler
from ppl.mcmc.workers import Workers

if TYPE_CHECKING:
    from ppl.methods.batched.tuning import BlockTuned
    from ppl.methods.particle.tuning import Tuned

Recipe = dict[str, Any]
OF_FILTER = ("particles", "noise", "centre", "covariance", "learns")
# The particle samplers are tuned too, and compared, if the run would take this much work or mix this slowly.
WORTH_COMPARING, SLOW = 4e10, 400.0
# They have no chance against an autocorrelation time, in proposals, as short as this.
QUICK = 50.0
MOST_PROPOSED = 100
DOUBT_IF_UNSETTLED = 3.0


def _proposes_first_states(problem: Problem, structure: Structure) -> bool:
    return structure.holds_first and not all(item.is_parameter for item in problem.program.unknowns)


def _obstacle(problem: Problem, request: Request) -> str | None:
    """What rules out the exact and twisted filters."""
    if request.sampler == "gibbs":
        return "particle Gibbs conditions on the path, which it integrates out"
    if any(item.filter != "exact" for item in request.abandoned):
        return "its draws left part of the posterior out"
    if request.scheme == "none":
        return 'it needs a scheme other than "none"'
    structure = problem.kernels.structure(request.scheme == "initial")
    if obstacle := structure.obstacle_to(request.filter):
        return obstacle
    if request.filter == "auto" and (request.particles or request.sets_tightness):
        return f'particles or tightness were given without filter="{structure.filter}"'
    if (
        request.filter == "auto"
        and sum(item.is_parameter for item in problem.program.unknowns) > MOST_PROPOSED
    ):
        return f"over {MOST_PROPOSED} parameters are too many to propose at once"
    if request.scheme == "parameters" and _proposes_first_states(problem, structure):
        return 'it has to condition on the first state, as scheme="initial" does'
    return None


def _cost(blocks: "BlockTuned") -> float:
    """Of an effective sample."""
    return blocks.time * blocks.sampler.target.work * (1.0 if blocks.settled else DOUBT_IF_UNSETTLED)


def _worth_comparing(blocks: "BlockTuned", request: Request) -> bool:
    return blocks.time > SLOW or (blocks.time > QUICK and _cost(blocks) * request.effective > WORTH_COMPARING)


def tuned_recipe(
    problem: Problem, request: Request, seed: int, workers: Workers
) -> tuple[Recipe, Sequence[Chain]]:
    blocks, reason, notes = None, None, []
    if request.filter in ("auto", *INTEGRATING) and not (reason := _obstacle(problem, request)):
        from ppl.methods.batched.tuning import tune_blocks

        twisted = "twisted" in (request.filter, problem.kernels.structure(request.scheme == "initial").filter)
        try:
            blocks = tune_blocks(problem, request, twisted, np.random.SeedSequence([seed, 1]), workers)
        except Unsuited as unsuited:
            reason = str(unsuited)
        except np.linalg.LinAlgError:
            reason = "its pilot's draws have no finite covariance"
    if blocks and (request.filter != "auto" or not _worth_comparing(blocks, request)):
        return _of_blocks(blocks, request), blocks.chains

    from ppl.methods.particle.tuning import tune

    adapted = problem.kernels.adapted if request.filter in ("auto", "adapted") else None
    plain = request if request.filter in ("auto", "learning") else replace(request, filter="bootstrap")
    try:
        tuned = tune(
            Problem(adapted, problem.table) if adapted else problem,
            plain,
            np.random.SeedSequence(seed),
            workers,
        )
    except InferenceError:
        if not (blocks and blocks.settled):
            raise
        return _of_blocks(blocks, request), blocks.chains
    if blocks:
        cost = _cost(blocks)
        if cost < tuned.choice.cost or (tuned.choice.sampler == "pmmh" and not tuned.pilot_result.settled):
            return _of_blocks(blocks, request), blocks.chains
        reason = f"an effective sample would cost {cost / tuned.choice.cost:.2g} times as much"
    if reason:
        notes.append(passed_over(request.filter, reason))
    if request.filter in ("auto", "adapted") and not adapted:
        notes.append(passed_over("adapted", NOT_CONJUGATE))
    return _of_particles(tuned, notes), tuned.pilot_result.chains


def _labelled(problem: Problem, tightness: Sequence[float]) -> dict[str, float]:
    return dict(zip((unknown.label for unknown in problem.program.unknowns), tightness, strict=True))


def _of_blocks(tuned: "BlockTuned", request: Request) -> Recipe:
    sampler, target = tuned.sampler, tuned.sampler.target
    filter, problem = target.filter, target.problem
    structure, particles = filter.kernels.structure, target.group * filter.particles
    held = _proposes_first_states(problem, structure)
    scheme = request.scheme if request.scheme != "auto" else "initial" if held else "parameters"
    notes = [
        structure.method,
        f"an iteration is {sampler.stride} proposal{'s' * (sampler.stride > 1)}; {target.size} are scored at once",
    ]
    if not tuned.settled:
        notes.append("the pilot's walkers had not settled when it ended, so the tuning may be poor")
    elif tuned.separate_modes > 1:
        notes.append(f"the pilot found {tuned.separate_modes} separate modes")
    if request.particles not in (None, particles):
        notes.append(f"particles={request.particles} was set aside: this filter has use for {particles}")
    plan = {
        "scheme": scheme,
        "sampler": "pmmh",
        "filter": "twisted" if filter.twist else "exact",
        "correlated": False,
        "rejuvenate": False,
        "compared": [asdict(Contender(f"pmmh, {scheme}", particles, tuned.time, 1.0))],
        "particles": particles,
        "tightness": _labelled(problem, tuned.tightness),
        "log_likelihood_variance": tuned.variance,
        "warmup": tuned.warmup,
        "notes": notes,
    }
    blocks = {
        "hold_first": filter.hold_first,
        "particles": filter.particles,
        "twist": filter.twist and filter.twist._asdict(),
        "target": {"roles": list(target.roles), "noise": target.noise, "group": target.group},
        "stride": sampler.stride,
    }
    proposal = sampler.proposal._asdict()
    return {
        "plan": plan,
        "blocks": blocks,
        "proposal": proposal,
        "separate_modes": tuned.separate_modes,
        "overflowed": True,
        "doubtful_path": tuned.doubtful,
    }


def _of_particles(tuned: "Tuned", notes: list[str]) -> Recipe:
    sampler, conditioning = tuned.sampler, tuned.choice.conditioning
    problem, proposal = sampler.filter.problem, getattr(sampler, "proposal", None)
    adapted = problem.kernels.adaptation is not None
    plan = {
        "scheme": conditioning.scheme,
        "sampler": tuned.choice.sampler,
        "filter": "learning" if conditioning.learns else "adapted" if adapted else "bootstrap",
        "correlated": conditioning.correlated,
        "rejuvenate": sampler.rejuvenates,
        "compared": [asdict(item) for item in tuned.compared],
        "particles": sampler.filter.particles,
        "tightness": _labelled(problem, conditioning.tightness),
        "log_likelihood_variance": tuned.variance,
        "warmup": tuned.warmup,
        "notes": [*notes, *tuned.notes],
    }
    return {
        "plan": plan,
        "filter": {name: getattr(sampler.filter, name) for name in OF_FILTER}
        | {"roles": list(sampler.filter.roles)},
        "adapted": adapted,
        "proposal": proposal and proposal._asdict(),
        "separate_modes": tuned.pilot_result.separate_modes,
        "overflowed": tuned.pilot_result.overflowed,
    }


def sampler_from(problem: Problem, recipe: Mapping[str, Any]) -> Sampler:
    proposal = recipe["proposal"] and Proposal(**recipe["proposal"])
    if blocks := recipe.get("blocks"):
        from ppl.likelihoods.batched.likelihood import BatchLikelihood, batch_filter_for
        from ppl.likelihoods.kalman.records import Twist
        from ppl.methods.batched.sampler import BatchedPMMH

        twist = blocks["twist"] and Twist(**blocks["twist"])
        filter = batch_filter_for(problem, blocks["hold_first"], particles=blocks["particles"], twist=twist)
        return BatchedPMMH(BatchLikelihood(filter, **blocks["target"]), proposal, blocks["stride"])

    from ppl.likelihoods.bootstrap.filter import Filter
    from ppl.methods.particle.samplers import PMMH, Gibbs

    if recipe.get("adapted") and problem.kernels.adapted:
        problem = Problem(problem.kernels.adapted, problem.table)
    own = Filter(problem, **recipe["filter"])
    return PMMH(own, proposal) if proposal else Gibbs(own, recipe["plan"]["rejuvenate"])
