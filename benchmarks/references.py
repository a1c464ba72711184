"""Fit reference cases with default settings, and compare with their known posteriors.

Usage: python benchmarks/references.py [--sampler gibbs] [--seeds 5] [CASE ...]
"""

import argparse
import json
import re
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import ppl
from ppl.results.diagnostics import diagnose

CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"
USUAL = (
    "nile",
    "nile_gaps",
    "linear_gaussian",
    "hmm_example",
    "garch11",
    "sv_gbp",
    "sv_paper",
    "sv_paper_diffuse",
    "flu",
)
PUBLISHED = (
    "ar5",
    "arma11",
    "huron",
    "hamilton",
    "basketball",
    "two_normals",
    "dynamic_factor",
    "phosphorus",
    "lynx_hare",
    "drug",
    "diamonds",
)
MOST_ERRORS, MOST_SD_ERROR = 4.0, 0.15


def reference_of(case: str) -> dict[str, Any]:
    return json.loads((CASES / case / "reference.json").read_text())["posterior"]


def draws_of(fit: ppl.Fit, name: str) -> np.ndarray:
    """For a name such as gamma, log(beta_x), P[1,2], or x[50] at the 50th row."""
    if logged := re.fullmatch(r"log\((\w+)\)", name):
        return np.log(fit.posterior[logged[1]].to_numpy())
    if indexed := re.fullmatch(r"(\w+)\[([\d,]+)\]", name):
        return fit.posterior[indexed[1]].to_numpy()[:, :, *(int(at) - 1 for at in indexed[2].split(","))]
    return fit.posterior[name].to_numpy().astype(float)


def discrepancies(fit: ppl.Fit, reference: dict[str, Any]) -> dict[str, tuple[float, float]]:
    """Each mean's error in Monte Carlo errors, and each sd's relative error: on the log scale if it is given."""
    found = {}
    for name, known in reference.items():
        draws = draws_of(fit, name)
        error = (draws.mean() - known["mean"]) / np.hypot(diagnose(draws).mcse, known["mcse"])
        found[name] = error, 0.0 if f"log({name})" in reference else draws.std() / known["sd"] - 1
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=USUAL + PUBLISHED)
    parser.add_argument("--scheme", default="auto")
    parser.add_argument("--sampler", default="auto")
    parser.add_argument("--filter", default="auto")
    parser.add_argument("--tightness", type=float)
    parser.add_argument("--seeds", type=int, default=1)
    options = vars(parser.parse_args())
    cases, seeds = options.pop("cases"), options.pop("seeds")
    for case in cases:
        reference = reference_of(case)
        model = ppl.load(CASES / case / "model.ppl")
        for seed in range(1, seeds + 1):
            start = time.perf_counter()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fit = ppl.infer(
                    model, next((CASES / case).glob("data.*")), seed=seed, progress=False, **options
                )
            seconds = time.perf_counter() - start
            found = discrepancies(fit, reference)
            mean, sd = (max(found, key=lambda name: abs(found[name][part])) for part in (0, 1))
            matches = abs(found[mean][0]) < MOST_ERRORS and abs(found[sd][1]) < MOST_SD_ERROR
            print(
                f"{case:17} seed {seed:2} {'match' if matches else 'MISS '} {seconds:6.1f} s"
                f" {fit.plan.particles:5} particles {fit.plan.draws * fit.plan.thin:6} iterations"
                f"  ESS {fit.summary()['ess_bulk'].min():5.0f}  worst mean {found[mean][0]:+.1f} ({mean})"
                f"  worst sd {found[sd][1]:+.1%} ({sd})",
                *(warning.message for warning in caught),
                f"[{fit.plan.compared[0].method}; tuning {fit.plan.tuning_share:.0%}]",
                flush=True,
            )


if __name__ == "__main__":
    main()
