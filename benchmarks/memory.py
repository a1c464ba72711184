"""Peak memory on long series of returns, each in a process of its own.

Usage: python benchmarks/memory.py
"""

import multiprocessing
import resource
import time
import warnings

from filter_speed import PARAMETERS
from harness import table

import ppl

MODEL = "stochastic_volatility"


def measure(rows: int, particles: int | None) -> list[object]:
    """A filter with these particles, or else a default fit."""
    data, began = ppl.simulate(MODEL, rows, PARAMETERS, seed=1), time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        if particles:
            ppl.particle_filter(MODEL, data, PARAMETERS, particles, seed=1)
        else:
            ppl.infer(MODEL, data, seed=1, threads=4)  # a thread for each chain takes the most
    task = f"filter, {particles:,} particles" if particles else "default fit"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    return [task, f"{rows:,}", f"{peak:.0f}", f"{time.perf_counter() - began:.0f}", str(len(caught))]


def main() -> None:
    tasks = [(1_000_000, 100), (1_000_000, 4_000), (10_000, None)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.starmap(measure, tasks, chunksize=1)
    print(table(["Task", "Rows", "Peak MB", "Seconds", "Warnings"], rows))


if __name__ == "__main__":
    main()
