"""Runs several samplers on one problem, in turns, and measures their effective samples a CPU second."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from references import CASES

import ppl
from ppl.execution.threads import Threads
from ppl.mcmc.problem import Chain, Problem
from ppl.mcmc.records import Trace
from ppl.mcmc.request import Request
from ppl.mcmc.traces import joined, stacked
from ppl.methods.particle.pilot import ParticlePilot
from ppl.methods.particle.tuning import TunedSampler, tune_from
from ppl.models.binding import bind
from ppl.models.unknowns import tightness_for
from ppl.results.diagnostics import diagnose
from ppl.runtime.resources import available_cores

CHAINS, TURNS = 4, 5
WORKERS = Threads(available_cores(), progress=False)


class Bench:
    """A case with its pilot run, from which any number of samplers can be tuned."""

    def __init__(self, case: str, seed: int = 1, constants: Mapping[str, float] | None = None) -> None:
        bound = bind(ppl.load(CASES / case / "model.ppl", constants), CASES / case / "data.csv")
        self.problem = Problem(bound.kernels, bound.table)
        self._seed = np.random.SeedSequence(seed)
        self._pilot = ParticlePilot(self.problem, self._request(), self._seed, WORKERS)
        self._pilot_result = self._pilot.run()

    def _request(
        self,
        scheme: str = "pseudo",
        sampler: str = "pmmh",
        filter: str = "bootstrap",
        rejuvenate: bool = True,
        particles: int | None = None,
        tightness: float | None = None,
    ) -> Request:
        each = tightness_for(self.problem.program, scheme, tightness)
        return Request(scheme, sampler, filter, rejuvenate, particles, each, None, CHAINS, [], 400, None)

    def tuned(self, **settings: Any) -> TunedSampler:
        """As `infer` would tune it. The sampler is PMMH on a bootstrap filter unless it is given."""
        chains = [Chain(self.problem, seed) for seed in self._seed.spawn(CHAINS)]
        for chain, pilot in zip(chains, self._pilot_result.chains, strict=True):
            chain.values[:], chain.path[:] = pilot.values, pilot.path
            chain.move_to(pilot.position)
        return tune_from(
            replace(self._pilot_result, chains=chains),
            self._pilot.estimator,
            self._request(**settings),
            WORKERS,
        )


def with_random_walk(tuned: TunedSampler, diagonal: bool = False) -> TunedSampler:
    """As in the paper, with no independent proposals. A `diagonal` step has each posterior variance."""
    proposal = tuned.sampler.proposal._replace(independence=0.0)
    if diagonal:
        proposal = proposal._replace(step_factor=np.diag(np.linalg.norm(proposal.factors[0], axis=1)))
    tuned.sampler.proposal = proposal
    return tuned


@dataclass
class Run:
    tuned: TunedSampler
    seconds: float = 0.0
    traces: list[Trace] = field(default_factory=list)

    def draws(self, name: str) -> np.ndarray:
        """Of an unknown, or of its pseudo-observation as z[name]."""
        labels = [unknown.label for unknown in self.tuned.sampler.filter.problem.program.unknowns]
        trace = stacked(self.traces)
        return (
            trace.z[..., labels.index(name[2:-1])]
            if name.startswith("z[")
            else trace.values[..., labels.index(name)]
        )

    def ess(self, name: str) -> float:
        return float(np.nan_to_num(diagnose(self.draws(name)).ess_bulk, nan=1.0))

    def autocorrelation_time(self, name: str) -> float:
        return self.draws(name).size / self.ess(name)

    def rate(self, name: str | None = None) -> float:
        """ESS a CPU second; by default the worst parameter's."""
        parameters = [
            item.label for item in self.tuned.sampler.filter.problem.program.parameters if item.random
        ]
        return min(map(self.ess, [name] if name else parameters)) / self.seconds


def race(contenders: Mapping[Any, TunedSampler], seconds: float = 0.0, iterations: int = 0) -> dict[Any, Run]:
    """Each gets the same modelled CPU seconds, or iterations. Taking turns evens out a busy machine."""
    runs = {name: Run(tuned) for name, tuned in contenders.items()}
    for _ in range(TURNS):
        for run in runs.values():
            sampler = run.tuned.sampler
            draws = max(2, int((iterations or seconds * 1e9 / sampler.work) / CHAINS / TURNS))
            start = time.process_time()
            new = WORKERS.map(
                partial(sampler.sample, draws=draws, tick=WORKERS.tick), run.tuned.pilot_result.chains
            )
            run.seconds += time.process_time() - start
            run.traces = [joined(pair) for pair in zip(run.traces, new, strict=True)] if run.traces else new
    return runs


def table(header: list[str], rows: list[list[object]]) -> str:
    def cell(value: object) -> str:
        return f"{float(f'{value:.3g}'):,g}" if isinstance(value, float) else str(value)

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines) + "\n"
