"""Rank normalisation of many quantities at once. An array here is (quantities, chains, draws), or flattened."""

import functools

import numpy as np

from ppl.mcmc.effective_size import Variances
from ppl.runtime.arrays import Floats, Integers

# The centre and the scale of a quantity's buckets come from about this many of its draws.
SAMPLED = 32


class Ranking:
    """One sort of each quantity, which gives the normal scores of its draws, and of their distances from the median."""

    def __init__(self, series: Floats) -> None:
        self._shape, rows = series.shape, series.reshape(len(series), -1)
        # A radix sort of buckets leaves a merge sort little to do. Together they take a third of a quicksort's time.
        rough = _order(_buckets(rows))
        rows = rows.take(rough)
        exact = _order(rows)
        self._places, self.ordered = rough.take(exact), rows.take(exact)
        self.bulk = self._scored(self._places, self.ordered)

    def folded(self) -> Variances:
        count = self.ordered.shape[1]
        median = self.ordered[:, count // 2 - 1 : count // 2 + 1].mean(axis=1, keepdims=True)
        # The distances fall and then rise, so there are only two runs to merge.
        distances = abs(self.ordered - median)
        order = _order(distances)
        return self._scored(self._places.take(order), distances.take(order))

    def _scored(self, places: Integers, ordered: Floats) -> Variances:
        count, flat, scores = ordered.shape[1], ordered.ravel(), np.empty(ordered.size)
        table = _normal_scores(count)
        for row in places:
            scores[row] = table[::2]
        same = flat[1:] == flat[:-1]
        same[count - 1 :: count] = False
        if len(tied := np.flatnonzero(same)):
            firsts = np.flatnonzero(np.diff(tied, prepend=-2) > 1)
            starts, lengths = tied[firsts], np.diff(firsts, append=len(tied))
            shared = table[2 * (starts % count) + lengths]
            scores[places.take(starts)] = shared
            scores[places.take(tied + 1)] = np.repeat(shared, lengths)
        return Variances(scores.reshape(self._shape))


def _buckets(rows: Floats) -> Integers:
    """16-bit keys that rise with the numbers, and spread them about evenly. Only the speed depends on them."""
    sample = np.sort(rows[:, :: max(1, rows.shape[1] // SAMPLED)])
    low, middle, high = (sample[:, sample.shape[1] * quarter // 4, None] for quarter in (1, 2, 3))
    offsets = rows - middle
    sizes = abs(offsets)
    sizes += high - low
    offsets /= sizes
    offsets *= np.iinfo(np.int16).max
    return offsets.astype(np.int16)


def _order(rows: Floats | Integers) -> Integers:
    """The places in the flat array that put each row in rising order."""
    places = rows.argsort(axis=1, kind="stable")
    places += np.arange(0, rows.size, rows.shape[1])[:, None]
    return places


@functools.lru_cache(maxsize=2)
def _normal_scores(count: int) -> Floats:
    """Blom's scores of the ranks 1, 1.5, 2, ..., count. Ties share a mean rank, which may be a half."""
    from scipy import special

    return special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
