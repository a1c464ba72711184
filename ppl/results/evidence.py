"""The marginal likelihood, by importance sampling over a filter's unbiased likelihood (Tran and others 2013).

For draws θ from a density q, the mean of p(θ) L(θ) / q(θ) is an unbiased estimate of p(y), also if L is only an
unbiased estimate of the likelihood.
"""

import logging
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from ppl.adaptation.constants import BATCH_NUMBERS, MANY_COORDINATES, MOST_FITTED
from ppl.adaptation.proposals import fit_groups, fit_proposal
from ppl.adaptation.wide_proposal import WideProposal, curvature_runs, factor_from_curvature, fit_wide
from ppl.errors import InferenceError
from ppl.likelihoods.posterior import Posterior
from ppl.mcmc.batch_proposals import independent_draws
from ppl.mcmc.coordinates import positions_of
from ppl.runtime.arrays import Floats

FIRST_BATCH, MOST_DRAWS, MOST_WORK = 400, 200_000, 1e11
# Below this many effective weights, their error is itself unreliable.
FEWEST_EFFECTIVE = 100
# With many coordinates, the proposal is fitted to at most this many numbers, and tried at this many held-out draws.
MOST_NUMBERS, MOST_TRIED = 8_000_000, 2000
# A sound proposal may leave this many of those draws with a greater weight than any of its own has.
UNREACHED_BY_CHANCE = 8

# This draws that many positions from a proposal, and gives their log weights.
Weigh = Callable[[int], Floats]


def log_evidence(
    posterior: Posterior, values: Floats, wanted: float, random: np.random.Generator
) -> tuple[float, float, str | None]:
    """The log evidence, its standard error, and any reason to doubt them. `values` are draws of the posterior."""
    if improper := [item.label for item in posterior.likelihood.problem.program.unknowns if not item.proper]:
        logging.getLogger("ppl").warning(
            "The evidence takes the Flat prior of %s for a density of 1, so it compares only models that share it.",
            ", ".join(improper),
        )
    if len(posterior.coordinates.unknowns) > MANY_COORDINATES:
        weigh, at_draws = _by_one_t(posterior, values, wanted, random)
    else:
        weigh, at_draws = _by_mixture(posterior, values, random), np.empty(0)
    weights, batch = np.empty(0), FIRST_BATCH
    while True:
        weights = np.concatenate([weights, weigh(batch)])
        ratios = np.exp(weights - weights.max())
        error = float(ratios.std(ddof=1) / ratios.mean() / math.sqrt(len(ratios)))
        if error <= wanted or len(weights) >= min(MOST_DRAWS, MOST_WORK / posterior.likelihood.work):
            break
        growth = np.nan_to_num((error / wanted) ** 2, nan=2.0) - 0.9
        batch = math.ceil(len(weights) * min(max(growth, 0.25), 1.0))
    doubt = None
    # Weights can look even while the proposal misses part of the posterior, as it does the neck of a funnel.
    unreached = int((at_draws > weights.max()).sum())
    if not (effective := ratios.sum() ** 2 / (ratios**2).sum()) >= FEWEST_EFFECTIVE:
        doubt = f"its {len(weights):,} weights are worth only {effective:.0f}, so its error may be far larger"
    elif unreached > max(UNREACHED_BY_CHANCE, error * len(at_draws)):
        doubt = (
            f"its proposal misses about {unreached / len(at_draws):.0%} of the posterior, so it is too low"
        )
    return float(special.logsumexp(weights) - math.log(len(weights))), error, doubt


def _finite_positions(posterior: Posterior, values: Floats, random: np.random.Generator) -> Floats:
    positions = positions_of(posterior.coordinates, values, random)
    return positions[np.isfinite(positions).all(axis=1)]


def _by_mixture(posterior: Posterior, values: Floats, random: np.random.Generator) -> Weigh:
    positions = _finite_positions(posterior, values[random.permutation(len(values))[:MOST_FITTED]], random)
    proposal = fit_proposal(positions, fit_groups(positions))

    def weigh(count: int) -> Floats:
        points, densities = independent_draws(proposal, count, posterior.chains[0].stream)
        return posterior.log_densities(points) - densities

    return weigh


def _by_one_t(
    posterior: Posterior, values: Floats, wanted: float, random: np.random.Generator
) -> tuple[Weigh, Floats]:
    """It also gives the log weights at draws of the posterior. `values` has one chain after another."""
    size, likelihood = len(posterior.coordinates.unknowns), posterior.likelihood
    positions = _finite_positions(posterior, values[:: 1 + len(values) * size // MOST_NUMBERS], random)
    if len(positions) < 4:
        raise InferenceError("The evidence needs more draws of the posterior. Add some with extend().")
    fitted, held_out = np.array_split(positions, 2)
    tried = held_out[:: -(-len(held_out) // MOST_TRIED)]
    densities = posterior.log_densities(tried)
    tried, densities = tried[np.isfinite(densities)], densities[np.isfinite(densities)]

    def variance(proposal: WideProposal) -> float:
        return float((densities - proposal.log_densities(tried)).var())

    proposal, runs = fit_wide(fitted, held_out), curvature_runs(size)
    # Lognormal weights would need this many draws.
    needed = np.expm1(variance(proposal)) / wanted**2
    if likelihood.exact and runs < min(needed, MOST_WORK / likelihood.work):
        guess = factor_from_curvature(posterior.log_densities, proposal)
        if guess is not None:
            proposal = min(proposal, fit_wide(fitted, held_out, guess), key=variance)

    def weigh(count: int) -> Floats:
        batch = max(1, BATCH_NUMBERS // size)
        drawn = (proposal.draws(min(batch, count - done), random) for done in range(0, count, batch))
        return np.concatenate([posterior.log_densities(points) - own for points, own in drawn])

    return weigh, densities - proposal.log_densities(tried)
