"""The marginal likelihood, by importance sampling over a filter's unbiased likelihood (Tran and others 2013)."""

import logging
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special, stats

from ppl.engines.coordinates import coordinates_for, positions_of, to_value
from ppl.engines.sampler import value_range
from ppl.errors import ConvergenceWarning
from ppl.front.threads import Threads, available_cores
from ppl.runtime import codes
from ppl.runtime.arrays import Floats
from ppl.tuning.plan import INTEGRATING
from ppl.tuning.proposals import fit_modes, fit_pieces

if TYPE_CHECKING:
    from ppl.front.run import Run

SHARES, FIRST_BATCH, MOST_DRAWS, MOST_WORK = 4, 100, 200_000, 1e11
FITTED_DRAWS, DEGREES_OF_FREEDOM = 4000, 5
WANTED_VARIANCE, PARTICLE_STEPS, MIXTURE_PARTICLES = 0.7, 2e7, 200
# Below this many effective weights, their error is itself unreliable.
FEWEST_EFFECTIVE = 100
# In logs: a filter that falls this far short of a conditional one has missed the posterior's partitions.
MISSED = 3.0


@dataclass(frozen=True)
class Target:
    unknowns: list[int]  # those that are proposed
    # For the number of a share and some positions, the logs of prior times likelihood.
    estimate: Callable[[int, Floats], Sequence[float] | Floats]
    work: float
    doubt: str | None = None

    def of_share(self, points: Floats, share: int) -> Sequence[float] | Floats:
        return self.estimate(share, points[share::SHARES].copy())


class Proposal:
    """Student t's that follow the posterior's draws, and a wide one that keeps the weights bounded."""

    def __init__(self, positions: Floats) -> None:
        self._size, self._parts, self._shares = positions.shape[1], [], np.ones(1)
        if self._size:
            whole = fit_modes(
                positions, np.zeros(len(positions), np.int64), 2 * np.diag(positions.var(axis=0) + 1e-12)
            )
            self._scales = np.sqrt(np.diag(whole.within))
            pieces, units = fit_pieces(positions, whole.within), np.outer(self._scales, self._scales)
            shapes = [
                *zip(pieces.centres, pieces.covariances, strict=True),
                (whole.centres[0], whole.within),
                (whole.centres[0], 4 * whole.within),
            ]
            self._parts = [
                stats.multivariate_t(
                    centre / self._scales, shape / units, DEGREES_OF_FREEDOM, allow_singular=True
                )
                for centre, shape in shapes
            ]
            self._shares = np.array([*[0.55 / len(pieces.centres)] * len(pieces.centres), 0.35, 0.1])

    def draw(self, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Positions, and their log densities."""
        if not self._size:
            return np.empty((count, 0)), np.zeros(count)
        counts = random.multinomial(count, self._shares)
        points = np.concatenate(
            [
                np.reshape(part.rvs(own, random), (own, self._size))
                for part, own in zip(self._parts, counts, strict=True)
                if own
            ]
        )
        densities = [part.logpdf(points) for part in self._parts]
        return points * self._scales, special.logsumexp(densities, axis=0, b=self._shares[:, None]) - np.log(
            self._scales
        ).sum()


def log_evidence(run: "Run", seed: np.random.SeedSequence, wanted: float) -> tuple[float, float]:
    program, (own, *seeds) = run.bound.program, seed.spawn(1 + SHARES)
    if improper := [item.label for item in program.unknowns if not item.proper]:
        logging.getLogger("ppl").warning(
            "The evidence takes the Flat prior of %s for a density of 1, so it compares only models that share it.",
            ", ".join(improper),
        )
    random, trace = np.random.default_rng(own), run.trace()
    values = trace.values.reshape(trace.accepted.size, -1)
    values = values[random.permutation(len(values))[:FITTED_DRAWS]]
    with Threads(available_cores(), progress=False) as threads:
        if run.plan.filter in INTEGRATING:
            target = _of_blocks(run, seeds)
        else:
            target = _of_mixture(run, seeds) if program.labels else _of_states(run, values, seeds, threads)
        positions = positions_of(_coordinates(run, target.unknowns), values, random)
        proposal, weights, batch = (
            Proposal(positions[np.isfinite(positions).all(axis=1)]),
            np.empty(0),
            FIRST_BATCH * SHARES,
        )
        while True:
            points, densities = proposal.draw(batch, random)
            found = threads.map(partial(target.of_share, points), range(SHARES))
            weights = np.concatenate([weights, np.array(found).T.ravel() - densities])
            ratios = np.exp(weights - weights.max())
            error = float(ratios.std(ddof=1) / ratios.mean() / math.sqrt(len(ratios)))
            if error <= wanted or len(weights) >= min(MOST_DRAWS, MOST_WORK / target.work):
                break
            batch = SHARES * math.ceil(
                len(weights)
                * min(max(np.nan_to_num((error / wanted) ** 2, nan=2.0) - 0.9, 0.25), 1.0)
                / SHARES
            )
    effective = ratios.sum() ** 2 / (ratios**2).sum()
    few = f"its {len(weights):,} weights are worth only {effective:.0f}, so its error may be far larger"
    if doubt := target.doubt or (
        few if not effective >= FEWEST_EFFECTIVE else "the fit itself was doubtful" * bool(run.doubts)
    ):
        warnings.warn(
            f"Do not trust this evidence: {doubt}. Get more draws of the posterior, or simplify the model.",
            ConvergenceWarning,
            stacklevel=5,
        )
    return float(special.logsumexp(weights) - math.log(len(weights))), error


def _coordinates(run: "Run", unknowns: list[int]) -> Any:
    return coordinates_for({index: value_range(run.job.problem, index) for index in unknowns})


def _of_blocks(run: "Run", seeds: list[np.random.SeedSequence]) -> Target:
    from ppl.engines.lanes import target
    from ppl.engines.problem import Chain

    integrator = run.job.sampler.target.integrator
    blocks, chains = (
        target.Target(integrator, target.moved_modes(integrator)),
        [Chain(integrator.problem, share) for share in seeds],
    )
    return Target(
        blocks.coordinates.unknowns.tolist(),
        lambda share, points: blocks.scores(chains[share], points).log_target,
        blocks.work,
    )


def _of_states(run: "Run", values: Floats, seeds: list[np.random.SeedSequence], threads: Threads) -> Target:
    from ppl.engines.particle_filter import Filter
    from ppl.engines.problem import Chain
    from ppl.engines.samplers import PMMH
    from ppl.tuning.driver import MANY_FIRST_STATES
    from ppl.tuning.particle_count import FEWEST_PARTICLES, Gauge

    problem, tightness = run.job.sampler.filter.problem, list(run.plan.tightness.values())
    unknowns = problem.program.unknowns
    first = [index for index, item in enumerate(unknowns) if not item.is_parameter]
    drawn = {
        index
        for index in first
        if unknowns[index].range.whole or (len(first) >= MANY_FIRST_STATES and tightness[index] == math.inf)
    }
    chains, modes = (
        [Chain(problem, share) for share in seeds],
        [codes.FREE if index in drawn else codes.EXACT for index in range(len(unknowns))],
    )
    filter, centre = Filter(problem, modes, FEWEST_PARTICLES, paths=False), central(values)[: len(unknowns)]
    while (
        variance := Gauge(chains, threads).variance(filter, centre)
    ) > WANTED_VARIANCE and filter.particles * problem.steps < PARTICLE_STEPS:
        filter = replace(
            filter, particles=int(filter.particles * min(max(variance / WANTED_VARIANCE, 1.5), 6))
        )
    sampler = PMMH(filter)
    # A point far out in the proposal's tail, where the model has no value, has no weight.
    return Target(
        sampler.coordinates.unknowns.tolist(),
        lambda share, points: [sampler.evaluate(chains[share], point)[0] for point in points],
        filter.work,
    )


def central(values: Floats) -> Floats:
    """The draw nearest to the median."""
    ranks = stats.rankdata(np.nan_to_num(values), axis=0) / len(values) - 0.5
    return values[np.argmin((ranks**2).sum(axis=1))]


def _of_mixture(run: "Run", seeds: list[np.random.SeedSequence]) -> Target:
    from ppl.engines.mixture.discrete_filter import run_filter
    from ppl.engines.mixture.problem import MixtureChain
    from ppl.engines.mixture.samplers import Workspace

    problem, unknowns = run.job.problem, list(range(len(run.bound.program.unknowns)))
    chains, spaces = (
        [MixtureChain(problem, share) for share in seeds],
        [Workspace(problem, MIXTURE_PARTICLES) for _ in seeds],
    )
    coordinates = _coordinates(run, unknowns)

    def estimate(share: int, point: Floats) -> float:
        chain, log_jacobian = chains[share], 0.0
        for index in unknowns:
            chain.values[index], own = to_value.py_func(coordinates, index, min(point[index], 700.0))
            log_jacobian += own
        result = spaces[share].filter(chain, shuffled=True) if log_jacobian > -math.inf else -math.inf
        return result + spaces[share].log_prior + log_jacobian if result > -math.inf else -math.inf

    chain, gaps = chains[0], []
    for _ in range(8):
        chain.values[:], chain.labels[:] = (run.record["chains"][0][name] for name in ("values", "labels"))
        held = spaces[0].run(
            chain, lambda pool, cloud: run_filter(chain.mixture, pool, cloud, chain.labels, 0, True)
        )
        gaps.append(held - spaces[0].filter(chain, shuffled=True))
    doubt = (
        "the filter seldom finds the partitions that the posterior favours"
        if np.median(gaps) > MISSED
        else None
    )
    return Target(
        unknowns, lambda share, points: [estimate(share, point) for point in points], chain.work / 16, doubt
    )
