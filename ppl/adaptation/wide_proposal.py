"""A proposal for importance sampling in many dimensions: one Student's t, fitted as closely as it can be.

The sample covariance of N draws in d dimensions costs the log weights a variance of about d² / 2N, so beyond a few
dozen dimensions it is of no use. It is therefore shrunk towards a guess, by as much as held-out draws say is right
(Abadir, Distaso and Zikes 2014). The guess is the draws' variances, or else the curvature of the density.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from ppl.adaptation.constants import BATCH_NUMBERS
from ppl.runtime.arrays import Floats

# The curvature is measured over this many sds, which is short enough for a one-sided difference.
STEP = 0.03
# A direction that seems flatter than this is taken to be this flat. The draws then correct it.
FLATTEST = 0.05


@dataclass(frozen=True)
class WideProposal:
    centre: Floats
    factor: Floats  # its product with its transpose is the scale matrix

    @property
    def _degrees(self) -> int:
        return 4 + len(self.centre)

    def draws(self, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        """That many positions, and their log densities."""
        standard = random.standard_normal((count, len(self.centre)))
        standard *= np.sqrt(self._degrees / random.chisquare(self._degrees, (count, 1)))
        return self.centre + standard @ self.factor.T, self._log_densities(standard)

    def log_densities(self, positions: Floats) -> Floats:
        return self._log_densities(_whitened(positions - self.centre, self.factor))

    def _log_densities(self, standard: Floats) -> Floats:
        size, degrees = len(self.centre), self._degrees
        constant = math.lgamma((degrees + size) / 2) - math.lgamma(degrees / 2)
        constant -= size / 2 * math.log(degrees * math.pi) + np.linalg.slogdet(self.factor)[1]
        return constant - (degrees + size) / 2 * np.log1p((standard**2).sum(axis=1) / degrees)


def _whitened(offsets: Floats, factor: Floats) -> Floats:
    return offsets @ linalg.inv(factor).T


def fit_wide(fitted: Floats, held_out: Floats, guess: Floats | None = None) -> WideProposal:
    """From two independent sets of (draws, coordinates), and any guess of the factor.

    The first set gives the principal axes, and the second the variance along each, made to rise as the first's do.
    """
    count = len(fitted) + len(held_out)
    centre = (fitted.sum(axis=0) + held_out.sum(axis=0)) / count
    fitted, held_out = fitted - centre, held_out - centre
    if guess is None:
        variances = ((fitted**2).sum(axis=0) + (held_out**2).sum(axis=0)) / count
        guess = np.diag(np.sqrt(np.where(variances > 0, variances, 1.0)))
    fitted, held_out = _whitened(fitted, guess), _whitened(held_out, guess)
    axes = np.linalg.eigh(fitted.T @ fitted)[1]
    variances = optimize.isotonic_regression(((held_out @ axes) ** 2).mean(axis=0)).x
    return WideProposal(centre, guess @ axes * np.sqrt(np.maximum(variances, 1e-12)))


def curvature_runs(size: int) -> int:
    """How many densities `factor_from_curvature` computes."""
    return (size + 1) * (size + 2) // 2


def factor_from_curvature(log_densities: Callable[[Floats], Floats], near: WideProposal) -> Floats | None:
    """The factor of the Normal with the density's curvature at the centre, or None if the density fails there."""
    size = len(near.centre)
    # The step of zero gives the centre and the single steps among the pairs.
    steps = np.vstack([np.zeros(size), STEP * near.factor.T])
    first, second = np.triu_indices(size + 1)
    found, batch = np.empty((size + 1, size + 1)), max(1, BATCH_NUMBERS // size)
    for begin in range(0, len(first), batch):
        one, other = first[begin : begin + batch], second[begin : begin + batch]
        found[one, other] = found[other, one] = log_densities(near.centre + steps[one] + steps[other])
    if not np.isfinite(found).all():
        return None
    precision = (found[1:, :1] + found[:1, 1:] - found[1:, 1:] - found[0, 0]) / STEP**2
    values, axes = np.linalg.eigh(precision)
    return near.factor @ axes / np.sqrt(np.maximum(values, FLATTEST))
