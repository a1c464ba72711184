"""Automatic choices beside a grid of fixed ones, in the worst parameter's ESS a CPU second.

Usage: python benchmarks/tuning.py [CASE ...]
"""

import sys

import numpy as np
from harness import Bench, race, table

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


def measure(case: str) -> list[object]:
    seconds, tightnesses, counts = GRIDS[case]
    benches = [Bench(case, seed) for seed in SEEDS]
    fixed = FIXED + FIXED_IF_SHORT * (benches[0].problem.steps <= 200)
    contenders = {
        ("grid", k, n): benches[0].tuned(tightness=k, particles=n) for k in tightnesses for n in counts
    }
    contenders |= {("fixed", index): benches[0].tuned(**settings) for index, settings in enumerate(fixed)}
    for seed, bench in zip(SEEDS, benches, strict=True):
        contenders["tightness", seed] = bench.tuned()
        contenders["auto", seed] = bench.tuned(scheme="auto", sampler="auto", filter="auto")
    rates = {}
    for name, run in race(contenders, seconds).items():
        rates[name], chosen = run.rate(), run.tuned.compared[0]
        print(case, name[0], chosen.method, chosen.particles, f"{rates[name]:.1f}", file=sys.stderr)

    def among(*kinds: str) -> list[float]:
        return [rate for name, rate in rates.items() if name[0] in kinds]

    def share(kind: str, best: float) -> str:
        shares = np.array(among(kind)) / best
        return f"{shares.mean():.0%} ({shares.min():.0%} to {shares.max():.0%})"

    grid, overall = max(among("grid")), max(among("grid", "fixed"))
    return [case, grid, share("tightness", grid), overall, share("auto", overall)]


if __name__ == "__main__":
    header = ["Case", "Best of the grid", "Automatic tightness", "Best fixed choice", "All automatic"]
    print(table(header, [measure(case) for case in sys.argv[1:] or GRIDS]))
