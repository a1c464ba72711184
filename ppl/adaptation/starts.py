"""Starting points: the best of many draws from the priors, with some values of ordinary size among them."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ppl.adaptation.constants import CANDIDATES, ORDINARY_EVERY
from ppl.distributions.distribution import Range
from ppl.likelihoods.interface import Scores
from ppl.likelihoods.posterior import Posterior
from ppl.mcmc.coordinates import positions_of
from ppl.mcmc.failures import is_mistake
from ppl.runtime.arrays import Floats, Integers

Starts = Sequence[Mapping[int, float]]


def _ordinary_value(bounds: Range, widest: float, random: np.random.Generator) -> float:
    """A value within the range, and within `widest` powers of ten of 1 or of its one bound."""
    if math.isfinite(bounds.upper - bounds.lower):
        value = random.uniform(bounds.lower, bounds.upper)
    else:
        size = 10 ** random.uniform(-widest, widest)
        edges = [edge for edge in (bounds.lower + size, bounds.upper - size) if math.isfinite(edge)]
        value = edges[0] if edges else size * random.choice([-1, 1])
    return round(value) if bounds.whole else value


def _group(posterior: Posterior, start: Mapping[int, float]) -> tuple[Floats, list[bool]]:
    """A few candidates' values, and whether each is a draw from the priors. The last has ordinary values."""
    problem, random = posterior.likelihood.problem, posterior.random
    ranges = {index: item.range for index, item in enumerate(problem.program.unknowns) if index not in start}
    flat = {
        at: _ordinary_value(own, 3, random)
        for at, own in ranges.items()
        if not problem.program.unknowns[at].proper
    }
    values = problem.prior_draws(posterior.chains[0], {**start, **flat}, ORDINARY_EVERY)
    values[-1, list(ranges)] = np.nan
    for row, unknown in itertools.product(values, ranges):
        if not math.isfinite(row[unknown]):
            row[unknown] = _ordinary_value(ranges[unknown], 1, random)
    return values, [not flat] * (ORDINARY_EVERY - 1) + [not ranges]


def scored_candidates(posterior: Posterior, starts: Starts, count: int, rounds: int) -> tuple[Floats, Scores]:
    """Positions in `count` equal shares, with their scores. The given starts take the shares in turn.

    A round has about CANDIDATES in all. It raises the model's mistake if a draw from the priors meets it.
    """
    starts, width = starts or [{}], max(1, CANDIDATES // count)
    values = np.empty((count, rounds, width, len(posterior.chains[0].values)))
    drawn = np.empty(values.shape[:3], bool)
    for place, start in enumerate(starts):
        shape = rounds, len(values[place :: len(starts)]), width
        groups = [_group(posterior, start) for _ in range(0, math.prod(shape), ORDINARY_EVERY)]
        for out, found in zip((values, drawn), map(np.concatenate, zip(*groups, strict=True)), strict=True):
            out[place :: len(starts)] = (
                found[: math.prod(shape)].reshape(*shape, *found.shape[1:]).swapaxes(0, 1)
            )
    rows = values.reshape(drawn.size, values.shape[3])
    positions = np.nan_to_num(
        positions_of(posterior.coordinates, rows, posterior.random), posinf=30.0, neginf=-30.0
    )
    scores = posterior(positions)
    for index in np.flatnonzero(is_mistake(scores.fault) & drawn.ravel()):
        raise posterior.likelihood.failure(scores, index)
    return positions, scores


def best_of(merits: Floats, count: int) -> Integers:
    """The index of the best candidate in each of `count` equal shares."""
    return merits.reshape(count, -1).argmax(axis=1) + np.arange(0, len(merits), len(merits) // count)
