"""The marginal likelihood, by importance sampling over a filter's unbiased likelihood (Tran and others 2013).

For draws θ from a density q, the mean of p(θ) L(θ) / q(θ) is an unbiased estimate of p(y), also if L is only an
unbiased estimate of the likelihood.
"""

import logging
import math

import numpy as np
from scipy import special

from ppl.adaptation.constants import MOST_FITTED
from ppl.adaptation.proposals import fit_groups, fit_proposal
from ppl.likelihoods.posterior import Posterior
from ppl.mcmc.batch_proposals import independent_draws
from ppl.mcmc.coordinates import positions_of
from ppl.runtime.arrays import Floats

FIRST_BATCH, MOST_DRAWS, MOST_WORK = 400, 200_000, 1e11
# Below this many effective weights, their error is itself unreliable.
FEWEST_EFFECTIVE = 100


def log_evidence(
    posterior: Posterior, values: Floats, wanted: float, random: np.random.Generator
) -> tuple[float, float, str | None]:
    """The log evidence, its standard error, and any reason to doubt them. `values` are draws of the posterior."""
    if improper := [item.label for item in posterior.likelihood.problem.program.unknowns if not item.proper]:
        logging.getLogger("ppl").warning(
            "The evidence takes the Flat prior of %s for a density of 1, so it compares only models that share it.",
            ", ".join(improper),
        )
    positions = positions_of(
        posterior.coordinates, values[random.permutation(len(values))[:MOST_FITTED]], random
    )
    positions = positions[np.isfinite(positions).all(axis=1)]
    proposal = fit_proposal(positions, fit_groups(positions))
    weights, batch = np.empty(0), FIRST_BATCH
    while True:
        points, densities = independent_draws(proposal, batch, posterior.chains[0].stream)
        weights = np.concatenate([weights, posterior.log_densities(points) - densities])
        ratios = np.exp(weights - weights.max())
        error = float(ratios.std(ddof=1) / ratios.mean() / math.sqrt(len(ratios)))
        if error <= wanted or len(weights) >= min(MOST_DRAWS, MOST_WORK / posterior.likelihood.work):
            break
        growth = np.nan_to_num((error / wanted) ** 2, nan=2.0) - 0.9
        batch = math.ceil(len(weights) * min(max(growth, 0.25), 1.0))
    effective = ratios.sum() ** 2 / (ratios**2).sum()
    few = f"its {len(weights):,} weights are worth only {effective:.0f}, so its error may be far larger"
    return (
        float(special.logsumexp(weights) - math.log(len(weights))),
        error,
        None if effective >= FEWEST_EFFECTIVE else few,
    )
