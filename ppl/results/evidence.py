"""The marginal likelihood, by importance sampling over a filter's unbiased likelihood (Tran and others 2013).

For draws θ from a density q, the mean of p(θ) L(θ) / q(θ) is an unbiased estimate of p(y), also if L is only an
unbiased estimate of the likelihood.
"""

import logging
import math

import numpy as np
from scipy import special, stats

from ppl.adaptation.proposals import fit_mixture_by_em, fit_modes
from ppl.likelihoods.posterior import Posterior
from ppl.mcmc.coordinates import positions_of
from ppl.runtime.arrays import Floats

FIRST_BATCH, MOST_DRAWS, MOST_WORK = 400, 200_000, 1e11
FITTED_DRAWS, DEGREES_OF_FREEDOM = 4000, 5
# Below this many effective weights, their error is itself unreliable.
FEWEST_EFFECTIVE = 100


class ImportanceDensity:
    """Student t's that follow the posterior's draws, and a wide one that keeps the weights bounded."""

    def __init__(self, positions: Floats) -> None:
        self._size, self._parts, self._shares = positions.shape[1], [], np.ones(1)
        if self._size:
            whole = fit_modes(
                positions, np.zeros(len(positions), np.int64), 2 * np.diag(positions.var(axis=0) + 1e-12)
            )
            self._scales = np.sqrt(np.diag(whole.within))
            pieces, units = fit_mixture_by_em(positions, whole.within), np.outer(self._scales, self._scales)
            shapes = [
                *zip(pieces.centres, pieces.covariances, strict=True),
                (whole.centres[0], whole.within),
                (whole.centres[0], 4 * whole.within),
            ]
            self._parts = [
                stats.multivariate_t(
                    centre / self._scales, shape / units, DEGREES_OF_FREEDOM, allow_singular=True
                )
                for centre, shape in shapes
            ]
            self._shares = np.array([*[0.55 / len(pieces.centres)] * len(pieces.centres), 0.35, 0.1])

    def draw(self, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw positions, and give their log densities."""
        if not self._size:
            return np.empty((count, 0)), np.zeros(count)
        counts = random.multinomial(count, self._shares)
        points = np.concatenate(
            [
                np.reshape(part.rvs(own, random), (own, self._size))
                for part, own in zip(self._parts, counts, strict=True)
                if own
            ]
        )
        densities = [part.logpdf(points) for part in self._parts]
        return points * self._scales, special.logsumexp(densities, axis=0, b=self._shares[:, None]) - np.log(
            self._scales
        ).sum()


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
        posterior.coordinates, values[random.permutation(len(values))[:FITTED_DRAWS]], random
    )
    proposal = ImportanceDensity(positions[np.isfinite(positions).all(axis=1)])
    weights, batch = np.empty(0), FIRST_BATCH
    while True:
        points, densities = proposal.draw(batch, random)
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
