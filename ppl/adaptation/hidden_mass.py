"""The check that a fit's draws leave no part of the posterior out.

A pseudo-marginal chain is exact in the limit. But where its estimate of the likelihood has a huge variance, that
estimate is nearly always far too low, so the chain never goes there, and R-hat and ESS look perfect. The check
measures the posterior's mass beyond each end of each parameter's draws, by the importance sampling in `tails`.

By Markov's inequality, a non-negative unbiased estimate is seldom far above the truth. So a second filter with other
weaknesses (`witness`) can show that mass is missing, even if it is noisy itself. A finding must be confirmed in stages
with more and more particles, which keeps false alarms rare and the usual cost low.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ppl.adaptation.constants import BATCH_NUMBERS, MANY_COORDINATES, MOST_FITTED
from ppl.adaptation.tails import (
    DIRECTIONS,
    EDGE,
    Probes,
    Tail,
    all_tails,
    edge_of,
    outer_draws,
    probes_beyond,
)
from ppl.likelihoods.posterior import Posterior
from ppl.mcmc.coordinates import positions_of, to_value
from ppl.runtime.arrays import Floats

# The mass beyond an edge that fails the check. Less would move a mean by under 0.04 sds, and an sd by about 4%.
# A correct sampler leaves a mass of about 1 / ESS beyond its most extreme draw, so a short run is allowed more.
MOST_HIDDEN, MOST_DRAWS_HIDDEN = 0.015, 8.0
# The second filter's log estimate replaces the first's where it is higher by this much. Less could be noise.
CLEAR_LEAD = 2.5
# At the draws themselves, the first filter's log estimate may fall this far below the second's.
MOST_SHORTFALL = 0.2
RUNS_AT_SOURCES, RUNS_AT_PROBES, RUNS_TO_RANK, HARDEST_DRAWS = 2, 3, 8, 4
# In a variance of log estimates, an estimate of zero counts as this far below the highest.
ZERO = 4.0


class Stage(NamedTuple):
    probes: int  # in each direction of a tail
    effort: int  # a multiple of the first stage's particles
    suspicion: float  # the share of the limit above which a finding passes to the next stage


# The first stage gets this share of the work of the fit, unless the fewest particles cost more.
BUDGET, FEWEST_PARTICLES = 0.05, 32
# With fewer effective draws than this, the tails are too poorly located to check.
FEWEST_TO_CHECK = 50
# Only the worst tail is reported, so only this many of the worst pass to the next stage.
MOST_SUSPECTS = 2 * MANY_COORDINATES
STAGES = (Stage(4, 1, 0.5), Stage(16, 2, 0.7), Stage(64, 4, 1.0), Stage(64, 8, 1.0))


class Filters(NamedTuple):
    first: Posterior  # it must be about as precise at the draws as the fit's own filter is
    witness: Posterior | None = None

    @property
    def noisy(self) -> bool:
        return not self.first.likelihood.exact


@dataclass(frozen=True)
class HiddenMass:
    share: float  # of the posterior
    # The mass lies beyond a value of one unknown, or else in paths that the filter misses at the draws themselves.
    unknown: int | None = None
    sign: int = 0
    edge: float = math.nan

    def describe(self, labels: list[str]) -> str:
        amount = f"about {self.share:.0%}" if self.share < 0.5 else "most"
        if self.unknown is None:
            return (
                f"at some of the draws, {amount} of the likelihood lies in paths that the filter seldom finds"
            )
        side = "above" if self.sign > 0 else "below"
        return (
            f"{amount} of the posterior seems to lie where {labels[self.unknown]} is {side} {self.edge:.3g}, "
            f"and only {1 - EDGE:.2%} of the draws do"
        )


def first_stage_runs(coordinates: int) -> tuple[int, int]:
    """How many times the first stage runs the first filter, and how many times the second."""
    probes = 2 * coordinates * STAGES[0].probes
    return (
        probes * (RUNS_AT_SOURCES + DIRECTIONS * RUNS_AT_PROBES),
        probes * DIRECTIONS + 2 * STAGES[0].probes * HARDEST_DRAWS,
    )


def find_hidden_mass(
    values: Floats, ess: float, filters: Callable[[int], Filters], random: np.random.Generator
) -> HiddenMass | None:
    """The posterior mass that a fit's draws leave out, if any.

    `values` is (draws, values). `filters` gives the estimators for a multiple of the first stage's particles.
    """
    first = filters(1)
    coordinates = first.first.coordinates
    size = len(coordinates.unknowns)
    if many := size > MANY_COORDINATES:
        values = values[:: -(-len(values) // MOST_FITTED)]
    draws = positions_of(coordinates, values, random)
    draws = draws[np.isfinite(draws).all(axis=1)]
    if len(draws) < MOST_DRAWS_HIDDEN:
        return None
    # The mass beyond a tail's last draw is exponential, so the largest among many tails grows as their log.
    ess = min(ess, len(draws))
    limit = max(MOST_HIDDEN, (MOST_DRAWS_HIDDEN + math.log(max(size / MANY_COORDINATES, 1))) / ess)
    suspects: dict[Tail, int] = dict.fromkeys(all_tails(draws.shape[1]), -1)
    hardest = _hardest_draws(first.first, draws, random) if first.witness else draws[:0]
    shortfall, masses = math.inf if first.witness else 0.0, np.empty(0)
    for stage in STAGES:
        if not (suspects or shortfall):
            return None
        own = first if stage is STAGES[0] else filters(stage.effort)
        if shortfall:
            shortfall = _shortfall(own, hardest, stage)
        if suspects:
            parts, tails = [], list(suspects)
            batch = max(MOST_SUSPECTS, BATCH_NUMBERS // (DIRECTIONS * stage.probes * size))
            for some in (tails[begin : begin + batch] for begin in range(0, len(tails), batch)):
                probes = probes_beyond(draws, some, stage.probes, random, ess if many else None)
                if stage is STAGES[0]:
                    by_direction = _masses(own, probes)
                    suspects.update(zip(some, by_direction.argmax(axis=1).tolist(), strict=True))
                    parts.append(by_direction.max(axis=1))
                else:
                    best = probes.points[np.arange(len(some)), [suspects[tail] for tail in some], None]
                    parts.append(_masses(own, probes._replace(points=best), RUNS_AT_PROBES)[:, 0])
            masses = np.concatenate(parts)
            kept = masses > stage.suspicion * limit
            kept[np.argsort(-masses)[MOST_SUSPECTS:]] = False
            suspects = {tail: way for (tail, way), stays in zip(suspects.items(), kept, strict=True) if stays}
            masses = masses[kept]
    if suspects:
        tail = list(suspects)[masses.argmax()]
        edge = to_value.py_func(coordinates, tail.coordinate, edge_of(draws, tail))[0]
        # With only an upper bound, the unconstrained coordinate falls as the value rises.
        falling = coordinates.lower[tail.coordinate] == -math.inf < -coordinates.upper[tail.coordinate]
        sign = -tail.sign if falling and not coordinates.whole[tail.coordinate] else tail.sign
        return HiddenMass(1 - 1 / (1 + masses.max()), int(coordinates.unknowns[tail.coordinate]), sign, edge)
    return HiddenMass(-math.expm1(-shortfall)) if shortfall else None


def _repeated(posterior: Posterior, positions: Floats, runs: int) -> Floats:
    """Repeated estimates of the log density, as (..., runs), at positions of shape (..., coordinates)."""
    found = posterior.log_densities(np.repeat(positions[..., None, :], runs, axis=-2))
    return np.where(found < math.inf, found, -math.inf)


def _log_mean(estimates: Floats) -> Floats:
    return special.logsumexp(estimates, axis=-1) - math.log(estimates.shape[-1])


def _variance(estimates: Floats) -> Floats:
    if estimates.shape[-1] == 1:
        return np.zeros(estimates.shape[:-1])
    floored = np.where(estimates > -math.inf, estimates, estimates.max(axis=-1, keepdims=True) - ZERO)
    return np.nan_to_num(floored.var(axis=-1, ddof=1), nan=0.0)


def _hardest_draws(posterior: Posterior, draws: Floats, random: np.random.Generator) -> Floats:
    """The outer draws at which the estimate is noisiest. A tail can be undersampled there without being cut off."""
    outer = outer_draws(draws, random)
    noisiest = np.argsort(-_variance(_repeated(posterior, outer, RUNS_TO_RANK)))[: HARDEST_DRAWS // 2]
    return outer[np.resize(noisiest, HARDEST_DRAWS)]


def _masses(filters: Filters, probes: Probes, witness_runs: int = 1) -> Floats:
    """The mass beyond each edge, over the mass that the draws cover, by (tails, directions)."""
    at_sources = _repeated(filters.first, probes.sources, RUNS_AT_SOURCES if filters.noisy else 1)
    at_probes = _repeated(filters.first, probes.points, RUNS_AT_PROBES if filters.noisy else 1)
    # The reciprocal of a noisy estimate is too large on average. This undoes that, if the noise is lognormal.
    inflation = np.log1p(np.expm1(_variance(at_sources).mean()) / RUNS_AT_SOURCES)
    log_factors = (probes.log_factors - _log_mean(at_sources) - inflation)[:, None]
    log_factors = np.where(log_factors < math.inf, log_factors, -math.inf)
    found = _log_mean(at_probes)
    # Where the estimates scatter widely, the truth may lie far above them all. The mass there is taken to be what the
    # trend of the draws implies, as far as the scatter allows; or the second filter's scatter, if that is known.
    ceiling = found + _variance(at_probes)
    if filters.witness:
        runs = _repeated(filters.witness, probes.points, witness_runs)
        witnessed = _log_mean(runs)
        found = np.where(witnessed > found + CLEAR_LEAD, witnessed, found)
        if witness_runs > 1:
            ceiling = np.where(witnessed > -math.inf, np.fmin(ceiling, witnessed + _variance(runs)), ceiling)
    log_masses = np.maximum(
        found + log_factors, np.fmin(ceiling + log_factors, probes.log_extrapolated[:, None])
    )
    return np.exp(log_masses).sum(axis=-1)


def _gap(estimates: Floats, witnessed: Floats) -> tuple[float, float]:
    """The log of the second filter's mean estimate over the first's, and its standard error.

    Each array is (positions, runs). Both filters are unbiased, so if one is usually lower, the rest of its mean comes
    from paths that it seldom finds.
    """
    means = [_log_mean(each) for each in (estimates, witnessed)]
    squares = sum(
        np.nan_to_num(np.exp(each - mean[:, None]).var(axis=1, ddof=1)).mean() / each.size
        for each, mean in zip((estimates, witnessed), means, strict=True)
    )
    return float(np.nan_to_num(means[1] - means[0], nan=0.0, posinf=1e3, neginf=-1e3).mean()), math.sqrt(
        squares
    )


def _shortfall(filters: Filters, draws: Floats, stage: Stage) -> float:
    """How far the first filter's log estimate is below the second's at the draws, or 0 if that is not significant."""
    assert filters.witness
    gap, error = _gap(
        _repeated(filters.first, draws, 4 * stage.probes),
        _repeated(filters.witness, draws, 2 * stage.probes),
    )
    return gap if gap > stage.suspicion * (MOST_SHORTFALL + 3 * error) else 0.0
