"""Predicts a sampler's integrated autocorrelation times from quantities that are cheap to measure.

Running each sampler for long enough to estimate its ESS would cost more than the fit itself. Particle Gibbs and short
trials are treated as AR(1) processes, whose time for a coefficient r is (1 + r) / (1 - r). PMMH's time is an empirical
formula, exponential in the degeneracy that `particle_count` defines.
"""

import math

import numpy as np

from ppl.adaptation import constants
from ppl.runtime.arrays import Floats

LONGEST = 1e12


def autocorrelation_times(draws: Floats, variances: Floats) -> Floats:
    """Each unknown's autocorrelation time, from short runs that start in a posterior with these variances.

    `draws` is (chains, draws, unknowns). An AR(1) process is matched to the autocorrelation at the longest of the lags
    1, 2, 4, ... at which that is still well above zero.
    """
    slopes, visible = np.zeros(len(variances)), variances > 0
    for lag in 2 ** np.arange(int(math.log2(max(draws.shape[1], 1)))):
        squares = ((draws[:, lag:] - draws[:, :-lag]) ** 2).mean(axis=(0, 1))
        correlations = np.clip(1 - squares / (2 * np.where(variances > 0, variances, 1)), 0, 1 - 1e-9)
        visible &= (correlations > 0.25) | (lag == 1)
        slopes = np.where(visible, correlations ** (1 / lag), slopes)
    return (1 + slopes) / (1 - slopes)


def _growth(rate: float, degeneracy: float) -> float:
    return math.exp(min(rate * degeneracy, math.log(LONGEST)))


def noise_factor(degeneracy: float) -> float:
    """The factor by which the noise of the likelihood estimate lengthens PMMH's autocorrelation time."""
    return _growth(constants.STICKINESS, degeneracy)


def misfit(pilot_time: float, degeneracy: float) -> float:
    """The part of the pilot's autocorrelation time that is due to an imperfect proposal, scaled to zero degeneracy."""
    beyond = pilot_time - constants.IDEAL_TIME * noise_factor(degeneracy)
    return max(constants.MISFIT_KEPT * beyond / _growth(constants.MISFIT_STICKINESS, degeneracy), 0.0)


def pmmh_times(misfits: Floats, unexplained: Floats, degeneracy: float) -> Floats:
    """Each unknown's predicted autocorrelation time under PMMH.

    `unexplained` is the share of its posterior variance that is left given z. That share is redrawn at every
    acceptance, which does little for a proposal that fits the tails badly.
    """
    if (unexplained == 1).all():
        return np.full(
            len(unexplained), _growth(constants.STICKINESS, degeneracy)
        )  # there is nothing to propose
    degeneracy *= 1 + constants.LOOSENESS * unexplained[unexplained < 1].mean()
    fitted = (constants.IDEAL_TIME - unexplained) * _growth(constants.STICKINESS, degeneracy)
    return fitted + misfits * (1 - unexplained / 3) * _growth(constants.MISFIT_STICKINESS, degeneracy)


def gibbs_times(relaxation: Floats, unexplained: Floats, degeneracy: float) -> Floats:
    """Each unknown's predicted autocorrelation time under particle Gibbs.

    The update given the path removes the share `relaxation` of the autocorrelation. The conditional filter removes the
    share `unexplained` of the rest when it replaces the whole path, which has probability exp(-degeneracy).
    """
    kept = (1 - relaxation) * (1 - unexplained * math.exp(-degeneracy))
    return (1 + kept) / np.maximum(1 - kept, 1 / LONGEST)
