"""The bootstrap filter on a renewal equation, with its lags in a window and in a chain of copies.

Usage: python benchmarks/lags.py
"""

import time

from harness import table

import ppl

ROWS, PARTICLES, ROUNDS, PARAMS = 200, 1000, 30, {"s": 0.03}
SHARED = """
dim lag
s ~ HalfNormal(1)
r[0] = 0
r[t] ~ Normal(0.9 * r[t-1], sd=s)
observe y[t] ~ NegativeBinomial(n[t] + 1, size=20)
"""
WINDOW = """
n[1-k] = 50 for k in lag
n[t] ~ Poisson(1 + 0.98 * exp(r[t]) * sum(n[t-k] for k in lag) / lag)
"""
COPIES = """
last[0, k] = 50 for k in lag
last[t, k] = n[t] if k == 1 else last[t-1, k-1] for k in lag
n[t] ~ Poisson(1 + 0.98 * exp(r[t]) * sum(last[t-1]) / lag)
"""


def main() -> None:
    rows = []
    for lags in (1, 7, 50, 200):
        models = [ppl.parse(SHARED + text, {"lag": lags}) for text in (WINDOW, COPIES)]
        data = ppl.simulate(models[0], ROWS, PARAMS, seed=1)[["y"]]
        likelihoods = [ppl.likelihood(model, data, "bootstrap", PARTICLES, seed=1) for model in models]
        best = [float("inf")] * 2
        for _ in range(ROUNDS):
            for place, likelihood in enumerate(likelihoods):
                start = time.perf_counter()
                likelihood(PARAMS)
                best[place] = min(best[place], (time.perf_counter() - start) * 1e9 / (ROWS * PARTICLES))
        rows.append([lags, *best, best[1] / best[0]])
    print(table(["Lags", "Window, ns a particle-step", "Copies, ns", "Ratio"], rows))


if __name__ == "__main__":
    main()
