"""Automatic choices beside a grid of fixed ones, in the worst parameter's ESS a CPU second.

Usage: python benchmarks/tuning.py [CASE ...]
"""

import sys
from typing import Any

import numpy as np
from harness import Bench, race, table

from ppl.methods.particle.tuning import TunedSampler

SEEDS = (1, 2, 3)
# For each case: CPU seconds a contender, and the grid's tightnesses and particles.
GRIDS = {
    "nile": (1.5, (0.03, 0.5, 2, 8, 32), (64, 128, 256)),
    "linear_gaussian": (0.4, (0.03, 0.1, 0.5, 2, 8), (16, 32, 64)),
    "sv_gbp": (14, (0.03, 0.3, 2), (160, 320)),
    "sv_paper_diffuse": (18, (0.03, 0.3, 2), (320, 640)),
}
FIXED = [
    {"scheme": "initial"},
    {"scheme": "parameters"},
    {"scheme": "pseudo", "filter": "learning"},
    {"scheme": "pseudo", "sampler": "gibbs"},
]
# Hopeless on the long series, where they would only take time.
FIXED_IF_SHORT = [
    {"scheme": "none"},
    {"scheme": "none", "filter": "learning"},
    {"scheme": "parameters", "sampler": "gibbs"},
]


def rates(case: str, contenders: dict[Any, TunedSampler]) -> dict[Any, float]:
    found = {}
    for name, run in race(contenders, GRIDS[case][0]).items():
        found[name], chosen = run.rate(), run.tuned.compared[0]
        print(case, name, chosen.method, chosen.particles, f"{found[name]:.1f}", file=sys.stderr)
    return found


def measure(case: str) -> list[object]:
    """The best of many noisy rates is too high, so the winners are measured again, from each pilot."""
    _, tightnesses, counts = GRIDS[case]
    benches = [Bench(case, seed) for seed in SEEDS]
    grid = [{"tightness": k, "particles": n} for k in tightnesses for n in counts]
    every = grid + FIXED + FIXED_IF_SHORT * (benches[0].problem.steps <= 200)
    first = rates(case, {index: benches[0].tuned(**settings) for index, settings in enumerate(every)})
    finalists = {
        "grid": every[max(range(len(grid)), key=first.get)],
        "fixed": every[max(range(len(grid), len(every)), key=first.get)],
        "tightness": {},
        "auto": {"scheme": "auto", "sampler": "auto", "filter": "auto"},
    }
    second = rates(
        case,
        {
            (kind, seed): bench.tuned(**settings)
            for kind, settings in finalists.items()
            for seed, bench in zip(SEEDS, benches, strict=True)
        },
    )
    each = {kind: np.array([second[kind, seed] for seed in SEEDS]) for kind in finalists}

    def share(kind: str, best: float) -> str:
        shares = each[kind] / best
        return f"{shares.mean():.0%} ({shares.min():.0%} to {shares.max():.0%})"

    overall = max(each["grid"].mean(), each["fixed"].mean())
    return [
        case,
        each["grid"].mean(),
        share("tightness", each["grid"].mean()),
        overall,
        share("auto", overall),
    ]


if __name__ == "__main__":
    header = ["Case", "Best of the grid", "Automatic tightness", "Best fixed choice", "All automatic"]
    print(table(header, [measure(case) for case in sys.argv[1:] or GRIDS]))
