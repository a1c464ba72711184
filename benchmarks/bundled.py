"""Fit each bundled model, with default settings, to data simulated from its priors.

Usage: python benchmarks/bundled.py [--rows 100] [--seeds 3] [MODEL ...]
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import ppl
from ppl.models.stdlib import bundled_models

# What data would supply.
SIZES = {
    "population_structure": {"locus": 20, "copy": 2, "y": 5},
    "latent_class": {"item": 8, "y": 3},
    "dynamic_factor": {"series": 3},
}


def inputs_for(name: str, rows: int, seed: int) -> dict[str, np.ndarray] | None:
    return {"u": np.random.default_rng(seed).normal(size=(rows, 2))} if name == "dynamic_regression" else None


def simulated(name: str, rows: int, seed: int) -> pd.DataFrame:
    return ppl.simulate(name, rows, seed=seed, inputs=inputs_for(name, rows, seed), sizes=SIZES.get(name))


def ranks(fit: ppl.Fit, truth: dict[str, Any]) -> np.ndarray:
    """The share of the draws below each true value, which is uniform if all is well."""
    return np.concatenate(
        [(fit.posterior[name].to_numpy() < value).mean(axis=(0, 1)).ravel() for name, value in truth.items()]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(bundled_models()))
    parser.add_argument("--rows", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--scheme", default="auto")
    options = parser.parse_args()
    for name in options.models:
        for seed in range(1, options.seeds + 1):
            data, start = simulated(name, options.rows, seed), time.perf_counter()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fit = ppl.infer(name, data, scheme=options.scheme, seed=seed, progress=False)
            found, plan = ranks(fit, data.attrs["params"]), fit.plan
            print(
                f"{name:23} seed {seed} {time.perf_counter() - start:6.1f} s {plan.particles:5} particles"
                f" {plan.draws * plan.thin:6} iterations  ranks {found.min():.3f} to {found.max():.3f}"
                f"  [{plan.sampler}, {plan.scheme}, {plan.filter}; tuning {plan.tuning_share:.0%}]",
                *(warning.message for warning in caught),
                flush=True,
            )


if __name__ == "__main__":
    main()
