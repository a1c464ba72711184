"""Predicts a sampler's autocorrelation times from what is cheap to measure.

Trying each sampler for long enough to estimate its ESS would cost more than the run itself.
"""

import math

import numpy as np

from ppl.runtime.arrays import Floats

# PMMH's autocorrelation time grows by this much in logs for a unit of degeneracy. With it the best h is
# near 0.85, which agrees with the variance that Pitt et al. (2012) recommend.
STICKINESS = 1.4
BEST_DEGENERACY = 0.85
LEAST_PROPOSAL_TIME = 1.8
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


def stickiness(degeneracy: float) -> float:
    return math.exp(min(STICKINESS * degeneracy, math.log(LONGEST)))


def pmmh_times(proposal_times: Floats, freedom: Floats, degeneracy: float) -> Floats:
    """`proposal_times` are those with an exact likelihood. What z leaves free is new at every acceptance."""
    return (1 + (proposal_times - 1) * (1 - freedom)) * stickiness(degeneracy)


def gibbs_times(relaxation: Floats, freedom: Floats, degeneracy: float) -> Floats:
    """A sweep forgets the share `relaxation` given the path, and `freedom` when the whole path is renewed."""
    kept = (1 - relaxation) * (1 - freedom * math.exp(-degeneracy))
    return (1 + kept) / np.maximum(1 - kept, 1 / LONGEST)
