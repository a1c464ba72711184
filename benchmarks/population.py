"""The population structure study of Fearnhead and Meligkotsidou, for `studies.py`."""

import time
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import CHAINS, TURNS, WORKERS, table
from matplotlib.figure import Figure
from references import CASES

from ppl.likelihoods.mixture.pairs import together
from ppl.likelihoods.mixture.problem import MixtureProblem
from ppl.mcmc.records import MixtureTrace
from ppl.mcmc.request import Request
from ppl.mcmc.traces import joined, stacked
from ppl.methods.mixture.selection import TunedSampler, tune
from ppl.models.binding import bind
from ppl.results.diagnostics import diagnose

LAMBDA = 1  # its place among the values
PREFIXES = (2, 5, 10, 15, 20, *range(24, 33), 40, 50, 60, 70, 80)


def problem_for(data: Any = CASES / "genotypes" / "data.str") -> MixtureProblem:
    bound = bind(CASES / "genotypes" / "model.ppl", data)
    return MixtureProblem(bound.kernels, bound.table)


def tuned(
    problem: MixtureProblem,
    scheme: str,
    sampler: str = "auto",
    particles: int | None = None,
    subset: float | None = None,
) -> TunedSampler:
    """As `infer` would tune it."""
    request = Request(scheme, sampler, "auto", True, particles, [], None, CHAINS, [], 400, None, subset)
    return tune(problem, request, np.random.SeedSequence(1), WORKERS)


def full_sweeps(problem: MixtureProblem) -> TunedSampler:
    """Collapsed Gibbs on every row, and one split-merge move a sweep."""
    found = tuned(problem, "collapsed")
    return replace(found, sampler=replace(found.sampler, chances=np.ones(problem.rows), split_merges=1))


@dataclass
class Run:
    tuned: TunedSampler
    seconds: float = 0.0
    traces: list[MixtureTrace] = field(default_factory=list)

    def go(self, iterations: int) -> None:
        start = time.process_time()
        new = WORKERS.map(
            partial(self.tuned.sampler.sample, draws=iterations, tick=WORKERS.tick),
            self.tuned.pilot_result.chains,
        )
        self.seconds += time.process_time() - start
        self.traces = [joined(pair) for pair in zip(self.traces, new, strict=True)] if self.traces else new


def draw_first_pairs(path: Path, problem: MixtureProblem, effort: float) -> None:
    """The alleles at each locus stay those of the whole data."""
    chances = []
    for rows in PREFIXES:
        run = Run(full_sweeps(MixtureProblem(problem.kernels, problem.table[:rows])))
        run.go(int(1500 * effort))
        chances.append(together(stacked(run.traces).labels)[0, 1])
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    panel = figure.subplots()
    panel.plot(PREFIXES, chances, "o-")
    panel.set(xlabel="Individuals seen, i", ylabel="Pr(X₁ = X₂ | the first i)", ylim=(-0.03, 1.03))
    figure.savefig(path, dpi=110)


def draw_traces(path: Path, runs: dict[str, Run]) -> None:
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    for panel, (name, run) in zip(figure.subplots(1, len(runs), sharey=True), runs.items(), strict=True):
        panel.plot(stacked(run.traces).values[..., LAMBDA].T, linewidth=0.5)
        panel.set(title=name, xlabel="Iteration")
    figure.axes[0].set_ylabel("λ")
    figure.savefig(path, dpi=110)


def population_structure(folder: Path, effort: float) -> str:
    problem = problem_for()
    draw_first_pairs(folder / "first_pairs.png", problem, effort)
    contenders = {"Pseudo PMMH (20)": tuned(problem, "pseudo", "pmmh", 20, 5)}
    contenders |= {
        f"Standard PMMH ({count})": tuned(problem, "parameters", "pmmh", count) for count in (20, 40, 60)
    }
    contenders |= {
        "Pseudo particle Gibbs (20)": tuned(problem, "pseudo", "gibbs", 20, 5),
        "Standard particle Gibbs (20)": tuned(problem, "parameters", "gibbs", 20),
        '`scheme="pseudo"`, tuned': tuned(problem, "pseudo"),
        "Collapsed Gibbs, one split-merge a sweep": full_sweeps(problem),
        '`scheme="auto"`': tuned(problem, "auto"),
    }
    runs = {name: Run(item) for name, item in contenders.items()}
    for _ in range(TURNS):
        for run in runs.values():
            run.go(int(2500 * effort / TURNS))
    draw_traces(folder / "lambda.png", dict(list(runs.items())[:4]))
    exact, rows = np.loadtxt(CASES / "genotypes" / "coclustering.csv", delimiter=","), []
    for name, run in runs.items():
        trace = stacked(run.traces)
        sizes = [
            np.nan_to_num(diagnose(draws.astype(float)).ess_bulk, nan=1.0)
            for draws in (trace.values[..., LAMBDA], trace.clusters)
        ]
        error = float(abs(together(trace.labels) - exact).max())
        rates = (float(size / run.seconds) for size in sizes)
        rows.append(
            [
                name,
                run.seconds / trace.clusters.size * 1e3,
                float(trace.clusters.size / sizes[0]),
                *rates,
                error,
            ]
        )
    header = [
        "Sampler (particles)",
        "ms an iteration",
        "λ, autocorrelation time",
        "λ, ESS/s",
        "Clusters, ESS/s",
        "Worst co-clustering error",
    ]
    return "## Population structure: 80 people at 100 loci\n\n" + table(header, rows)
