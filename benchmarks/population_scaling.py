"""The cost of an iteration on 800 individuals at 1,000 loci, beside that on the genotypes case; and peak memory.

Usage: python benchmarks/population_scaling.py
"""

import resource
import time

import numpy as np
from harness import TURNS, table
from population import Run, full_sweeps, problem_for, tuned

import ppl

PEOPLE, LOCI, ALLELES, POPULATIONS, CONCENTRATION = 800, 1000, 9, 4, 2.6


def large_data() -> np.ndarray:
    """With the case's number of populations, and about its numbers of alleles and its λ."""
    random = np.random.default_rng(1)
    chances = random.dirichlet(np.full(ALLELES, CONCENTRATION / ALLELES), (POPULATIONS, LOCI)).cumsum(axis=2)
    people = [
        (random.random((LOCI, 2, 1)) > chances[group, :, None]).sum(axis=2)
        for group in random.integers(POPULATIONS, size=PEOPLE)
    ]
    return np.where(random.random((PEOPLE, LOCI, 1)) < 0.03, np.nan, people)


def main() -> None:
    data, rows = large_data(), []
    for scheme in ("auto", "pseudo"):
        start = time.perf_counter()
        fit = ppl.infer("population_structure", data, scheme=scheme, seed=1, progress=False)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        clusters = fit.summary().loc["clusters", "mean"]
        print(
            f"{scheme}: {time.perf_counter() - start:.0f} s, {clusters:.2f} clusters, peak memory so far {peak:.0f} MB",
            flush=True,
        )
    problems = problem_for(), problem_for(data)
    for name, make in {
        "Pseudo particle Gibbs, 20 particles": lambda problem: tuned(problem, "pseudo", "gibbs", 20, 5),
        "Collapsed Gibbs, one split-merge a sweep": full_sweeps,
        '`scheme="auto"`': lambda problem: tuned(problem, "auto"),
    }.items():
        runs = [Run(make(problem)) for problem in problems]
        for _ in range(TURNS):
            runs[0].go(200)
            runs[1].go(3)
        small, large = (run.seconds / sum(len(trace.clusters) for trace in run.traces) * 1e3 for run in runs)
        rows.append([name, small, large, large / small])
    print(table(["Sampler", "80 × 100, ms", "800 × 1,000, ms", "Ratio"], rows))


if __name__ == "__main__":
    main()
