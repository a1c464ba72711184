"""Iterations a second on two threads, beside one thread and beside two processes.

Usage: python benchmarks/threads.py
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from filter_speed import median_seconds
from references import CASES

import ppl

SETTINGS = {"nile": {"particles": 128, "draws": 8000}, "sv_gbp": {"particles": 256, "draws": 500}}


def fit(case: str, threads: int) -> ppl.Fit:
    warnings.simplefilter("ignore", ppl.ConvergenceWarning)  # only the speed matters here
    model, data = CASES / case / "model.ppl", CASES / case / "data.csv"
    return ppl.infer(
        model,
        data,
        scheme="pseudo",
        filter="bootstrap",
        seed=1,
        threads=threads,
        progress=False,
        **SETTINGS[case],
    )


def fit_alone(case: str) -> None:
    fit(case, 1)


def main() -> None:
    print("| Case | Two threads | Two processes | Same draws |\n|---|---|---|---|")
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for case in SETTINGS:
            fits: dict[int, ppl.Fit] = {}
            runs = {
                "one": lambda case=case, fits=fits: fits.update({1: fit(case, 1)}),
                "threads": lambda case=case, fits=fits: fits.update({2: fit(case, 2)}),
                "processes": lambda case=case: list(pool.map(fit_alone, [case] * 2)),
            }
            seconds = median_seconds(runs, 3)
            gains = seconds["one"] / seconds["threads"], 2 * seconds["one"] / seconds["processes"]
            same = fits[1].posterior.identical(fits[2].posterior)
            print(f"| {case} | {gains[0]:.2f}× | {gains[1]:.2f}× | {'yes' if same else 'NO'} |", flush=True)


if __name__ == "__main__":
    main()
