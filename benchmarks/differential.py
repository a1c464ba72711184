"""Effective samples a second on lynx_hare, for ppl and for NumPyro's NUTS with an adaptive solver.

Usage: python benchmarks/differential.py PYTHON [--ess 10000] [--seeds 3] [--solvers odeint diffrax]

PYTHON is the interpreter of an environment with numpyro and diffrax. Both packages run four chains to about the same
ESS. Tuning and warm-up are timed, and compiling is not. NUTS runs with its default mass matrix and with a dense one. It
starts at the posterior mean, so that no chain is lost in a minor mode. ppl has its defaults, and finds the mode itself.
"""

import argparse
import json
import math
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import table
from references import CASES, draws_of

import ppl
from ppl.results.diagnostics import diagnose
from ppl.runtime.resources import available_cores

CASE = CASES / "lynx_hare"
CHAINS, WARMUP, MOST_ERRORS, TARGET = 4, 500, 5.0, 10.0
Run = dict[str, Any]


def with_ppl(names: list[str], ess: float, seed: int) -> Run:
    start = time.perf_counter()
    fit = ppl.infer(CASE / "model.ppl", CASE / "data.csv", ess=ess, seed=seed, progress=False)
    return {"seconds": time.perf_counter() - start, "draws": {name: draws_of(fit, name) for name in names}}


def with_numpyro(python: Path, **task: Any) -> Run:
    pelts = pd.read_csv(CASE / "data.csv")[["hare", "lynx"]].to_numpy().tolist()
    script = Path(__file__).with_name("peers") / "lynx_hare_with_numpyro.py"
    with tempfile.TemporaryDirectory() as folder:
        asked, answered = Path(folder, "task.json"), Path(folder, "answer.json")
        asked.write_text(json.dumps({"job": "sample", "y": pelts, **task}))
        subprocess.run([python, script, asked, answered], check=True)
        return json.loads(answered.read_text())["answer"]


def measured(run: Run, reference: dict[str, Any]) -> tuple[float, float, float, float]:
    """The least ESS, the seconds, their ratio, and the largest gap from a reference mean in Monte Carlo errors."""
    sizes, gaps = [], []
    for name, known in reference.items():
        draws = np.array(run["draws"][name])
        found = diagnose(draws)
        sizes.append(found.ess_bulk)
        gaps.append(abs(draws.mean() - known["mean"]) / np.hypot(found.mcse, known["mcse"]))
    return min(sizes), run["seconds"], min(sizes) / run["seconds"], max(gaps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", type=Path)
    parser.add_argument("--ess", type=float, default=10_000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--warmup", type=int, default=WARMUP)
    parser.add_argument("--solvers", nargs="+", choices=["odeint", "diffrax"], default=["odeint", "diffrax"])
    options = parser.parse_args()
    reference = json.loads((CASE / "reference.json").read_text())["posterior"]
    # NUTS needs about three draws for two effective samples.
    task = {
        "values": {name: known["mean"] for name, known in reference.items()},
        "draws": math.ceil(1.5 * options.ess / CHAINS),
        "warmup": options.warmup,
    }
    with_ppl([], 400, seed=0)  # compiles
    results: dict[str, list[tuple[float, ...]]] = {}
    for seed in range(1, options.seeds + 1):
        runs = {"ppl": with_ppl(list(reference), options.ess, seed)}
        for solver, dense in [(options.solvers[0], False), *((solver, True) for solver in options.solvers)]:
            name = f"NumPyro, {solver}, {'dense' if dense else 'default'} mass matrix"
            runs[name] = with_numpyro(options.python, solver=solver, dense=dense, seed=seed, **task)
        for name, run in runs.items():
            results.setdefault(name, []).append(measured(run, reference))
            print(f"{name}, seed {seed}:", *(f"{value:.1f}" for value in results[name][-1]), flush=True)
    medians = {name: np.median(own, axis=0).tolist() for name, own in results.items()}
    rows = [[name, *own, medians["ppl"][2] / own[2]] for name, own in medians.items()]
    print(f"\nMedians over {options.seeds} seeds, on {available_cores()} cores.\n")
    print(table(["Package", "Least ESS", "Seconds", "ESS a second", "Gap", "ppl's over it"], rows))
    print(
        f"ppl has {min(row[-1] for row in rows[1:]):.1f} times the best peer's rate. The target is {TARGET:.0f}."
    )
    if wrong := [name for name, own in results.items() if not all(run[3] < MOST_ERRORS for run in own)]:
        raise SystemExit(f"The means of {' and '.join(wrong)} miss the reference.")


if __name__ == "__main__":
    main()
