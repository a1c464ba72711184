"""The generated volatility filter beside a hand-vectorised one, in nanoseconds a particle-step.

Usage: python benchmarks/filter_speed.py [path to vector_filter.py]
"""

import math
import runpy
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import ppl
from ppl.likelihoods.bootstrap.filter import Filter
from ppl.mcmc.problem import Chain, Problem
from ppl.models.binding import bind
from ppl.models.model import kernels_of
from ppl.runtime.codes import EXACT, FREE, NOISY

PROBE = Path(__file__).resolve().parents[2] / "shared" / "probes" / "vector_filter.py"
PARAMETERS = {"gamma": 0.99, "beta_x": 1 / (1 - 0.99**2), "beta_y": 1.0}
STEPS, WORK = 1000, 4e7


def median_seconds(runs: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """The runs take turns, so that a busy moment falls on all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(repeats + 1):
        for name, run in runs.items():
            start = time.perf_counter()
            run()
            seconds[name].append(time.perf_counter() - start)
    return {name: float(np.median(times[1:])) for name, times in seconds.items()}


def generated(
    problem: Problem, particles: int, threshold: float, carried: bool, paths: bool
) -> Callable[[], object]:
    chain = Chain(problem, np.random.SeedSequence(1))
    gamma, beta_x, beta_y = PARAMETERS.values()
    if carried:
        noise = np.array([0.005**2, 25.0, 4.0, 0.2])  # a tightness near 1
        filter = Filter(problem, [NOISY] * 4, particles, noise, threshold=threshold, paths=paths)
        chain.z[:] = gamma, noise[1] / beta_x, noise[2] / beta_y, 0.0
    else:
        filter = Filter(problem, [EXACT] * 3 + [FREE], particles, threshold=threshold, paths=paths)
        chain.z[:3] = gamma, beta_x, beta_y
    return partial(filter.run, chain)


def main() -> None:
    probe = runpy.run_path(sys.argv[1] if len(sys.argv) > 1 else str(PROBE))["vector"]
    y = ppl.simulate("stochastic_volatility", STEPS, PARAMETERS, seed=1)["y"].to_numpy(copy=True)
    kernels = kernels_of("stochastic_volatility")
    problem = Problem(kernels, bind("stochastic_volatility", y).table)
    print("| Resampling | Particles | Probe, ns | Fixed θ | with paths | θ in the particles | with paths |")
    print("|---|---|---|---|---|---|---|")
    for rule, threshold in (("ESS < N/2", 0.5), ("every step", 1.01)):
        for particles in (256, 1024, 16384):
            lanes = np.random.default_rng(1).integers(2**64, size=(3, particles), dtype=np.uint64)
            runs = {"probe": partial(probe, y, particles, 0.99, math.sqrt(1 - 0.99**2), threshold, *lanes)}
            for carried in (False, True):
                for paths in (False, True):
                    runs[f"{carried} {paths}"] = generated(problem, particles, threshold, carried, paths)
            seconds = median_seconds(runs, max(7, int(WORK / particles / STEPS)))
            base = seconds.pop("probe")
            ratios = " | ".join(f"{value / base:.2f}×" for value in seconds.values())
            print(f"| {rule} | {particles:,} | {base / particles / STEPS * 1e9:.1f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
