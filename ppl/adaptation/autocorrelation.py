"""Predicts a sampler's autocorrelation times from what is cheap to measure.

Trying each sampler for long enough to estimate its ESS would cost more than the run itself.
"""

import math

import numpy as np

from ppl.adaptation import constants
from ppl.runtime.arrays import Floats

LONGEST = 1e12


def autocorrelation_times(draws: Floats, variances: Floats) -> Floats:
    """For short runs (chains, draws, unknowns) that start in a posterior with these variances.

    It is that of the autoregression through the longest lag at which the correlation still stands out.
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
    """How many times longer the estimate's noise makes PMMH's autocorrelation time."""
    return _growth(constants.STICKINESS, degeneracy)


def misfit(pilot_time: float, degeneracy: float) -> float:
    """What the proposal's misfit adds to the autocorrelation time."""
    beyond = pilot_time - constants.IDEAL_TIME * noise_factor(degeneracy)
    return max(constants.MISFIT_KEPT * beyond / _growth(constants.MISFIT_STICKINESS, degeneracy), 0.0)


def pmmh_times(misfits: Floats, unexplained: Floats, degeneracy: float) -> Floats:
    """What z leaves free is new at every acceptance. That does little for a misfit, which lies in the tails."""
    if (unexplained == 1).all():
        return np.full(
            len(unexplained), _growth(constants.STICKINESS, degeneracy)
        )  # there is nothing to propose
    degeneracy *= 1 + constants.LOOSENESS * unexplained[unexplained < 1].mean()
    fitted = (constants.IDEAL_TIME - unexplained) * _growth(constants.STICKINESS, degeneracy)
    return fitted + misfits * (1 - unexplained / 3) * _growth(constants.MISFIT_STICKINESS, degeneracy)


def gibbs_times(relaxation: Floats, unexplained: Floats, degeneracy: float) -> Floats:
    """A sweep forgets the share `relaxation` given the path, and `freedom` when the whole path is renewed."""
    kept = (1 - relaxation) * (1 - unexplained * math.exp(-degeneracy))
    return (1 + kept) / np.maximum(1 - kept, 1 / LONGEST)
