"""The effective sample size of many quantities at once, by Geyer's initial monotone sequence, as in ArviZ.

An array here is (quantities, chains, draws). Nothing is compiled, so a saved fit is summarised without numba.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ppl.runtime.arrays import Floats

FEWEST_DRAWS = 8
# Quantities are taken in chunks of about this many numbers, which fit in the processor's cache.
CHUNK_NUMBERS = 100_000
# Geyer's rule stops at the first pair of lags whose sum is not positive, which in a good chain is among the first few.
# So lags are computed in these stages, and only what is still undecided after them gets a Fourier transform.
STAGES = (4, 8, 12, 20)

# Each quantity's draws, by (chains, draws). All have the same shape.
Quantities = Sequence[Floats] | Floats
# The built-in `map`, or one that uses threads.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


def by_chunk(task: Callable[[Floats], Floats], quantities: Quantities, mapper: Mapper) -> Iterable[Floats]:
    """The task's results, each from a copy of a few quantities. The chunks do not depend on the threads."""
    if not len(quantities):
        return []
    size = max(1, CHUNK_NUMBERS // max(quantities[0].size, 1))
    # Once glibc has freed a block this large, it stops handing each chunk's scratch back to the system. Faulting
    # those pages in again took a third of the time.
    np.empty(30 * CHUNK_NUMBERS)

    def run(first: int) -> Floats:
        with np.errstate(all="ignore"):
            return task(np.array(quantities[first : first + size], np.float64, order="C"))

    return (mapper if len(quantities) > size else map)(run, range(0, len(quantities), size))


def split_chains(series: Any) -> Any:
    """Each chain as two halves. An odd length loses its middle draw."""
    count, chains, draws = series.shape
    if draws % 2:
        series = np.delete(series, draws // 2, axis=2)
    return series.reshape(count, 2 * chains, draws // 2)


class Variances:
    """The variances within and between chains, which R-hat and the ESS share. It centres `series` in place."""

    def __init__(self, series: Floats) -> None:
        draws, means = series.shape[2], series.mean(axis=2)
        series -= means[..., None]
        self._centred = series
        self._within = _autocovariance(series, 0) * draws / (draws - 1)
        self._total = self._within * (draws - 1) / draws + means.var(axis=1, ddof=1)

    def r_hat(self) -> Floats:
        return np.sqrt(self._total / self._within)

    def ess(self) -> Floats:
        """A constant has as many effective draws as draws."""
        count, chains, draws = self._centred.shape
        times, undecided = np.where(self._total == 0, 1.0, np.nan), np.flatnonzero(self._total > 0)
        centred = self._centred if len(undecided) == count else self._centred[undecided]
        covariances, last_pair = self._total[undecided, None], (draws - 3) // 2
        for lags in (*(lags for lags in STAGES if lags < draws), draws):
            if not len(undecided):
                break
            if lags == draws:
                covariances = _autocovariances(centred)
            else:
                further = (_autocovariance(centred, lag) for lag in range(covariances.shape[1], lags))
                covariances = np.column_stack([covariances, *further])
            correlations = 1 - (self._within[undecided, None] - covariances) / self._total[undecided, None]
            correlations[:, 0] = 1.0
            found, decided = _geyer_times(correlations, last_pair)
            times[undecided[decided]] = np.maximum(found[decided], 1 / math.log10(chains * draws))
            if decided.any():
                undecided, centred, covariances = (
                    undecided[~decided],
                    centred[~decided],
                    covariances[~decided],
                )
        return chains * draws / times


def _autocovariance(centred: Floats, lag: int) -> Floats:
    """The mean over the chains. It avoids BLAS, whose rounding would depend on its threads."""
    _, chains, draws = centred.shape
    return np.einsum("qcd,qcd->q", centred[..., lag:], centred[..., : draws - lag]) / (chains * draws)


def _autocovariances(centred: Floats) -> Floats:
    """The mean over the chains at every lag, by (quantities, lags)."""
    from scipy import fft

    _, chains, draws = centred.shape
    padded = fft.next_fast_len(2 * draws, real=True)
    spectra = fft.rfft(centred, padded)
    power = (spectra.real**2 + spectra.imag**2).sum(axis=1)
    return fft.irfft(power, padded)[:, :draws] / (chains * draws)


def _geyer_times(correlations: Floats, last_pair: int) -> tuple[Floats, Any]:
    """The autocorrelation times from (quantities, first lags), and whether those lags were enough to decide each."""
    pairs = min(correlations.shape[1] // 2, last_pair + 1)
    even = correlations[:, : 2 * pairs : 2]
    sums = even + correlations[:, 1 : 2 * pairs : 2]
    stops = sums <= 0
    stops[:, last_pair:] = True
    rows, stop = np.arange(len(sums)), stops.argmax(axis=1)
    before = np.where(np.arange(pairs) < stop[:, None], np.minimum.accumulate(sums, axis=1), 0.0).sum(axis=1)
    last = np.where(sums[rows, stop] >= 0, even[rows, stop], np.maximum(even[rows, stop], 0.0))
    return 2 * before - 1 + last, stops.any(axis=1)
