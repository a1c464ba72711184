"""Bulk and tail effective sample sizes, and rank-normalised split R-hat (Vehtari et al. 2021), computed by ArviZ."""

import math
from dataclasses import dataclass

import numpy as np

from ppl.runtime.arrays import Floats

FEWEST_DRAWS = 8


@dataclass(frozen=True)
class Diagnosis:
    """One quantity's diagnostics. All are NaN if its draws are too few, constant, or not all finite."""

    mcse: float = math.nan
    ess_bulk: float = math.nan
    ess_tail: float = math.nan
    r_hat: float = math.nan


def spread_ess(draws: Floats) -> float:
    """The number of independent Normal draws that would estimate their sd as precisely as these draws do theirs.

    With s the squares of the standardised draws, it is 2 ESS(s) / Var(s), since Var(s) is 2 for a Normal.
    """
    from arviz_stats.base import array_stats

    with np.errstate(all="ignore"):
        squares = ((draws - draws.mean()) / draws.std()) ** 2
        if not np.isfinite(squares).all() or draws.shape[1] < FEWEST_DRAWS:
            return math.inf
        return float(2 * array_stats.ess(squares, method="mean") / squares.var())


def diagnose(draws: Floats) -> Diagnosis:
    """The diagnostics of one quantity, from its draws by (chains, draws)."""
    from arviz_stats.base import array_stats  # slow to import

    if draws.shape[1] < FEWEST_DRAWS or not np.isfinite(draws).all() or draws.min() == draws.max():
        return Diagnosis()
    # ArviZ takes anything that varies by under 1e-15 for a constant.
    spread = float(np.ptp(draws))
    draws = (draws - draws.min()) / spread
    half = draws.shape[1] // 2
    several = draws if len(draws) > 1 else draws[0, : 2 * half].reshape(2, half)
    with np.errstate(divide="ignore", invalid="ignore"):
        return Diagnosis(
            float(array_stats.mcse(draws, method="mean")) * spread,
            float(array_stats.ess(draws, method="bulk")),
            float(array_stats.ess(draws, method="tail", prob=(0.05, 0.95))),
            float(array_stats.rhat(several)),
        )
