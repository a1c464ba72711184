"""Scores many positions for tuning, on threads if that pays."""

from collections.abc import Sequence

import numpy as np

from ppl.likelihoods.batched.likelihood import BatchLikelihood, Scores
from ppl.mcmc.problem import Chain
from ppl.mcmc.workers import Workers
from ppl.runtime.arrays import Floats

WORTH_THREADS = 2e6


class Scorer:
    """The spare chains lend their random numbers, each to a fixed share of the positions."""

    def __init__(self, spares: Sequence[Chain], workers: Workers) -> None:
        self.spares, self.workers, self.random = spares, workers, spares[0].random
        self.work = 0.0

    def __call__(self, target: BatchLikelihood, positions: Floats) -> Scores:
        blocks = -(-len(positions) // target.size)
        cuts = np.unique(np.linspace(0, blocks, len(self.spares) + 1).astype(int)) * target.size

        def score(index: int) -> Scores:
            share = positions[cuts[index] : cuts[index + 1]]
            self.workers.tick(len(share), target.work)
            return target.scores(self.spares[index], share)

        shares, work = range(len(cuts) - 1), len(positions) * target.work
        parts = (
            self.workers.map(score, shares)
            if len(shares) > 1 and work > WORTH_THREADS
            else map(score, shares)
        )
        self.work += work
        return Scores(*map(np.concatenate, zip(*parts, strict=True)))
