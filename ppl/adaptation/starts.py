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


def scored_candidates(posterior: Posterior, starts: Starts, rounds: int) -> tuple[Floats, Scores]:
    """That many rounds of CANDIDATES positions, with their scores. The given starts share each round out in order.

    It raises the model's mistake if one of the draws from the priors meets it.
    """
    groups, starts = CANDIDATES // ORDINARY_EVERY, starts or [{}]
    places = [
        (group * len(starts) // groups + turn * (len(starts) > groups)) % len(starts)
        for turn in range(rounds)
        for group in range(groups)
    ]
    values, drawn = map(
        np.concatenate, zip(*(_group(posterior, starts[place]) for place in places), strict=True)
    )
    positions = np.nan_to_num(
        positions_of(posterior.coordinates, values, posterior.random), posinf=30.0, neginf=-30.0
    )
    scores = posterior(positions)
    for index in np.flatnonzero(is_mistake(scores.fault) & drawn):
        raise posterior.likelihood.failure(scores, index)
    return positions, scores


def best_of(merits: Floats, count: int) -> Integers:
    """For each of `count` equal shares of the rounds, the index of its best candidate."""
    indices = np.arange(len(merits)).reshape(-1, count, CANDIDATES // count).swapaxes(0, 1).reshape(count, -1)
    return indices[np.arange(count), merits[indices].argmax(axis=1)]
