"""Starting points: the best of many draws from the priors, with some values of ordinary size among them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ppl.adaptation.constants import CANDIDATES, ORDINARY_EVERY
from ppl.distributions.distribution import Range
from ppl.likelihoods.interface import Scores
from ppl.likelihoods.posterior import Posterior
from ppl.mcmc.coordinates import positions_of
from ppl.mcmc.failures import is_mistake
from ppl.mcmc.problem import BaseProblem
from ppl.runtime.arrays import Floats, Integers

Starts = Sequence[Mapping[int, float]]


def _ordinary_value(bounds: Range, widest: float, random: np.random.Generator) -> float:
    """A value within the range, and within `widest` powers of ten of 1 or of its one bound."""
    if math.isfinite(bounds.upper - bounds.lower):
        value = random.uniform(bounds.lower, bounds.upper)
    else:
        size = 10 ** random.uniform(-widest, widest)
        edges = [edge for edge in (bounds.lower + size, bounds.upper - size) if math.isfinite(edge)]
        value = edges[0] if edges else size * (-1, 1)[random.integers(2)]
    return round(value) if bounds.whole else value


def _group(problem: BaseProblem, chain: Any, start: Mapping[int, float]) -> tuple[Floats, list[bool]]:
    """A few candidates' values, and whether each is a draw from the priors. The last has ordinary values."""
    random = chain.random
    ranges = {index: item.range for index, item in enumerate(problem.program.unknowns) if index not in start}
    flat = {
        at: _ordinary_value(own, 3, random)
        for at, own in ranges.items()
        if not problem.program.unknowns[at].proper
    }
    values = problem.prior_draws(chain, {**start, **flat}, ORDINARY_EVERY)
    values[-1, list(ranges)] = np.nan
    for row, unknown in np.argwhere(~np.isfinite(values)).tolist():
        if unknown in ranges:
            values[row, unknown] = _ordinary_value(ranges[unknown], 1, random)
    return values, [not flat] * (ORDINARY_EVERY - 1) + [not ranges]


def candidate_values(
    problem: BaseProblem, chain: Any, starts: Starts, count: int, rounds: int
) -> tuple[Floats, Any]:
    """Values in `count` equal shares, and whether each is a draw from the priors.

    The given starts take the shares in turn. A round has about CANDIDATES in all.
    """
    starts, width = starts or [{}], max(1, CANDIDATES // count)
    values = np.empty((count, rounds, width, len(chain.values)))
    drawn = np.empty(values.shape[:3], bool)
    for place, start in enumerate(starts):
        shape = rounds, len(values[place :: len(starts)]), width
        groups = [_group(problem, chain, start) for _ in range(0, math.prod(shape), ORDINARY_EVERY)]
        for out, found in zip((values, drawn), map(np.concatenate, zip(*groups, strict=True)), strict=True):
            out[place :: len(starts)] = (
                found[: math.prod(shape)].reshape(*shape, *found.shape[1:]).swapaxes(0, 1)
            )
    return values.reshape(drawn.size, values.shape[3]), drawn.ravel()


def scored_candidates(posterior: Posterior, starts: Starts, count: int, rounds: int) -> tuple[Floats, Scores]:
    """The positions of `candidate_values`, scored. It raises the model's mistake if a draw from the priors meets it."""
    rows, drawn = candidate_values(posterior.likelihood.problem, posterior.chains[0], starts, count, rounds)
    positions = np.nan_to_num(
        positions_of(posterior.coordinates, rows, posterior.random), posinf=30.0, neginf=-30.0
    )
    scores = posterior(positions)
    for index in np.flatnonzero(is_mistake(scores.fault) & drawn):
        raise posterior.likelihood.failure(scores, index)
    return positions, scores


def best_of(merits: Floats, count: int) -> Integers:
    """The index of the best candidate in each of `count` equal shares."""
    return merits.reshape(count, -1).argmax(axis=1) + np.arange(0, len(merits), len(merits) // count)
