"""Calibrates each bundled model under "auto" and "pseudo", and writes docs/calibration/results.md.

Usage: python benchmarks/calibration.py [--rows 15] [--simulations 30] [MODEL ...]
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from bundled import SIZES, inputs_for
from harness import table
from scipy import stats

import ppl
from ppl.models.stdlib import bundled_models
from ppl.results.calibration import LEVEL

SCHEMES = ("auto", "pseudo")


def calibrated(job: tuple[int, str, str], rows: int, simulations: int) -> ppl.Calibration:
    (seed, name, scheme), start = job, time.perf_counter()
    given = {"inputs": inputs_for(name, rows, 1), "sizes": SIZES.get(name), "simulations": simulations}
    result = ppl.calibrate(name, rows, scheme=scheme, seed=seed, threads=1, progress=False, **given)
    print(name, scheme, f"{time.perf_counter() - start:.0f} s", result.verdict, flush=True)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(bundled_models()))
    parser.add_argument("--rows", type=int, default=15)
    parser.add_argument("--simulations", type=int, default=30)
    options = parser.parse_args()
    pairs = [(name, scheme) for name in options.models for scheme in SCHEMES]
    with ProcessPoolExecutor() as pool:
        task = partial(calibrated, rows=options.rows, simulations=options.simulations)
        results = dict(
            zip(pairs, pool.map(task, [(seed, *pair) for seed, pair in enumerate(pairs)]), strict=True)
        )
    least = {
        pair: min(1.0, (own := result.summary()["p_value"]).min() * len(own))
        for pair, result in results.items()
    }
    rows: list[list[object]] = []
    for name in options.models:
        own = [results[name, scheme] for scheme in SCHEMES]
        trouble = [f"{len(result.doubts)}, {len(result.failures)}" for result in own]
        rows.append(
            [name, own[0].ranks.shape[1], *(float(least[name, scheme]) for scheme in SCHEMES), *trouble]
        )
    # The quantities of one fit are dependent, so each fit gives one rank: they take turns.
    pooled = np.concatenate(
        [
            ranks[np.arange(len(ranks)), np.arange(len(ranks)) % ranks.shape[1]]
            for ranks in (result.ranks.to_numpy() for result in results.values())
        ]
    )
    scores, overall = stats.norm.ppf(pooled), min(least.values()) * len(least)
    header = ["Model", "Quantities", "p, auto", "p, pseudo", "Warned and failed, auto", "The same, pseudo"]
    path = Path(__file__).parents[1] / "docs" / "calibration" / "results.md"
    path.parent.mkdir(exist_ok=True)
    path.write_text(
        "# Calibration of the bundled models\n\n"
        f"Written by `benchmarks/calibration.py`: {options.simulations} simulations of {options.rows} rows for each "
        "model and scheme, with default settings. Each p allows for the tests of its own run.\n\n"
        f"{table(header, rows)}\n"
        f"Allowing for all {len(least)} runs, the least p is {min(overall, 1):.2g}, so they "
        f"{'pass' if overall >= LEVEL else 'fail'} at the level {LEVEL}. Pooled, with one rank from each of the "
        f"{len(pooled):,} fits, the bias is {scores.mean():.3f} ± {len(pooled) ** -0.5:.3f} posterior sds and the "
        f"spread {scores.std():.3f} ± {(2 * len(pooled)) ** -0.5:.3f}.\n",
        encoding="utf-8",
    )


if __name__ == "__main__":
    main()
