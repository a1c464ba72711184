"""Bulk and tail effective sample sizes, and rank-normalised split R-hat (Vehtari et al. 2021), with ArviZ's numbers.

Quantities are taken a few at a time, in chunks of (quantities, chains, draws).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppl.mcmc.effective_size import FEWEST_DRAWS, Mapper, Quantities, Variances, by_chunk, split_chains
from ppl.results.ranks import Ranking
from ppl.runtime.arrays import Floats

TAILS = (0.05, 0.95)
MOMENTS = ("mean", "sd", "q05", "q50", "q95")
DIAGNOSTICS = ("mcse", "ess_bulk", "ess_tail", "r_hat")


@dataclass(frozen=True)
class Diagnosis:
    """One quantity's diagnostics. All are NaN if its draws are too few, constant, or not all finite."""

    mcse: float = math.nan
    ess_bulk: float = math.nan
    ess_tail: float = math.nan
    r_hat: float = math.nan


def diagnose(draws: Floats) -> Diagnosis:
    """The diagnostics of one quantity, from its draws by (chains, draws)."""
    return Diagnosis(*statistics([draws], DIAGNOSTICS)[0].tolist())


def statistics(
    quantities: Quantities, names: Sequence[str], mapper: Mapper = map, rescaled: bool = False
) -> Floats:
    """The named MOMENTS and DIAGNOSTICS, by (quantities, names). What is not named is not computed.

    They may be those of the draws `rescaled` to [0, 1].
    """

    def of_chunk(series: Floats) -> Floats:
        if rescaled:
            series -= series.min(axis=(1, 2), keepdims=True)
            series /= series.max(axis=(1, 2), keepdims=True)
        chunk = _Chunk(series)
        found = np.full((len(series), len(names)), np.nan)
        for column, name in enumerate(names):
            if name in MOMENTS:
                found[:, column] = getattr(chunk, name)()
            elif chunk.usable.any():
                found[chunk.usable, column] = getattr(chunk, name)()[chunk.usable]
        return found

    return np.concatenate([np.empty((0, len(names))), *by_chunk(of_chunk, quantities, mapper)])


def spread_ess(quantities: Quantities, mapper: Mapper = map, logs: bool = False) -> Floats:
    """The number of independent Normal draws that would estimate their sd as precisely as each quantity's do theirs.

    With s the squares of the standardised draws, or `logs`, it is 2 ESS(s) / Var(s), since Var(s) is 2 for a Normal.
    """

    def of_chunk(series: Floats) -> Floats:
        if series.shape[2] < FEWEST_DRAWS:
            return np.full(len(series), math.inf)
        if logs:
            np.log(series, out=series)
        series -= series.mean(axis=(1, 2), keepdims=True)
        series *= series
        series /= series.mean(axis=(1, 2), keepdims=True)
        variances = series.var(axis=(1, 2))
        found = 2 * Variances(split_chains(series)).ess() / variances
        return np.where(np.isnan(found), math.inf, found)

    return np.concatenate([np.empty(0), *by_chunk(of_chunk, quantities, mapper)])


class _Chunk:
    """The statistics of a few quantities. Each method gives a number for each quantity."""

    def __init__(self, series: Floats) -> None:
        self._series, self._rows = series, series.reshape(len(series), -1)
        self._least, self._most = self._rows.min(axis=1), self._rows.max(axis=1)
        finite = np.isfinite(self._least) & np.isfinite(self._most)
        self.usable = finite & (self._least < self._most) & (series.shape[2] >= FEWEST_DRAWS)
        # functools.cached_property would hold one lock for all threads before Python 3.12.
        self._ranked: Ranking | None = None
        self._sorted: Floats | None = None

    def _ranking(self) -> Ranking:
        self._ranked = self._ranked or Ranking(split_chains(self._series))
        return self._ranked

    def _quantile(self, level: float) -> Floats:
        if self._sorted is None:
            whole = self._series.shape[2] % 2 == 0
            self._sorted = self._ranking().ordered if whole and self.usable.any() else np.sort(self._rows)
        below, share = divmod((self._rows.shape[1] - 1) * level, 1)
        lower, upper = self._sorted[:, int(below) :][:, :2][:, [0, -1]].T
        # numpy's interpolation to the last bit, since draws are compared with it.
        gap = upper - lower
        found = lower + gap * share if share < 0.5 else upper - gap * (1 - share)
        return np.where(np.isnan(self._most), np.nan, found)

    def mean(self) -> Floats:
        return self._rows.mean(axis=1)

    def sd(self) -> Floats:
        return self._rows.std(axis=1, ddof=1) if self._rows.shape[1] > 1 else np.full(len(self._rows), np.nan)

    def q05(self) -> Floats:
        return self._quantile(0.05)

    def q50(self) -> Floats:
        return self._quantile(0.5)

    def q95(self) -> Floats:
        return self._quantile(0.95)

    def mcse(self) -> Floats:
        # Within [0, 1], no square overflows or underflows.
        scaled = (self._series - self._least[:, None, None]) / (self._most - self._least)[:, None, None]
        sds = scaled.std(axis=(1, 2), ddof=1) * (self._most - self._least)
        return sds / np.sqrt(Variances(split_chains(scaled)).ess())

    def ess_bulk(self) -> Floats:
        return self._ranking().bulk.ess()

    def ess_tail(self) -> Floats:
        below = np.concatenate([self._series <= self._quantile(level)[:, None, None] for level in TAILS])
        return Variances(split_chains(below).astype(np.float64)).ess().reshape(len(TAILS), -1).min(axis=0)

    def r_hat(self) -> Floats:
        """One chain is judged as two: its halves."""
        count, chains, draws = self._series.shape
        if chains > 1:
            ranking = self._ranking()
        else:
            ranking = Ranking(split_chains(self._series[..., : draws // 2 * 2].reshape(count, 2, -1)))
        return np.fmax(ranking.bulk.r_hat(), ranking.folded().r_hat())
