"""Predicts a sampler's autocorrelation times from what is cheap to measure.

Trying each sampler for long enough to estimate its ESS would cost more than the run itself.
"""

import math

import numpy as np

from ppl.runtime.arrays import Floats

# The constants are fitted to the reference cases. With a proposal that suits the posterior, PMMH's
# autocorrelation time is WELL_FITTED and grows by STICKINESS in logs for a unit of degeneracy. The best h is
# then near 0.9, as Pitt et al. (2012) find of the variance. What a misfit adds grows more slowly, as it does
# for a random walk (Sherlock et al. 2015).
WELL_FITTED, STICKINESS, MISFIT_STICKINESS = 2.0, 1.3, 0.4
BEST_DEGENERACY = 1.0
# The share of the pilot's misfit that is left after warm-up, and the least misfit for a share of outskirts.
MISFIT_KEPT, MISFIT_OF_TAILS = 0.7, 15.0
# A loose z sometimes lies far out, where the filter does worse than on average and the chain sticks.
LOOSENESS = 0.5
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


def misfits(pilot_times: Floats, degeneracy: float, tails: float) -> Floats:
    """What the proposal adds to each autocorrelation time. `tails` is the share that the outskirts need."""
    beyond = (pilot_times - WELL_FITTED * _growth(STICKINESS, degeneracy)) / _growth(
        MISFIT_STICKINESS, degeneracy
    )
    return np.maximum(MISFIT_KEPT * beyond, MISFIT_OF_TAILS * tails)


def pmmh_times(misfits: Floats, unexplained: Floats, degeneracy: float) -> Floats:
    """What z leaves free is new at every acceptance. That does little for a misfit, which lies in the tails."""
    if (unexplained == 1).all():
        return np.full(len(unexplained), _growth(STICKINESS, degeneracy))  # there is nothing to propose
    degeneracy *= 1 + LOOSENESS * unexplained[unexplained < 1].mean()
    fitted = (WELL_FITTED - unexplained) * _growth(STICKINESS, degeneracy)
    return fitted + misfits * (1 - unexplained / 3) * _growth(MISFIT_STICKINESS, degeneracy)


def gibbs_times(relaxation: Floats, unexplained: Floats, degeneracy: float) -> Floats:
    """A sweep forgets the share `relaxation` given the path, and `freedom` when the whole path is renewed."""
    kept = (1 - relaxation) * (1 - unexplained * math.exp(-degeneracy))
    return (1 + kept) / np.maximum(1 - kept, 1 / LONGEST)
