"""Whether compiling takes longer as an axis grows. Each model is new to the cache, and the engines are not.

Usage: python benchmarks/axes.py
"""

import time
import uuid

import numpy as np
from harness import table

import ppl
from ppl.codegen.loading import load_kernel
from ppl.models.model import kernels_of

# {salt} makes the text of every kernel new.
MODELS = {
    "A vector of states": """
        const A[j, k] = 0.5^abs(j - k) / 4 for j in K, k in K
        tau ~ Gamma(2, rate={salt})
        x[0] ~ Normal([0 for k in K], sd={salt})
        x[t] ~ Normal(A @ x[t-1], precision={salt} * tau)
        observe y[t, k] ~ Normal(x[t, k], sd={salt}) for k in K""",
    "Hidden Markov regimes": """
        P[k] ~ Dirichlet({salt}) for k in K
        mu[k] ~ Normal(k, sd={salt}) for k in K
        s[1] ~ Categorical(P[1])
        s[t] ~ Categorical(P[s[t-1]])
        observe y[t] ~ Normal(mu[s[t]], sd={salt})""",
}
KERNELS = ("start", "advance", "advance_carrying", "follow", "observe", "log_joint", "draw_conjugate")
TURNS = 3


def seconds(text: str, length: int) -> float:
    """From the text to the machine code of every kernel that PMMH and particle Gibbs use."""
    load_kernel.cache_clear()
    start = time.perf_counter()
    kernels = kernels_of(
        ppl.parse(f"dim K = {length}\n" + text.format(salt=1 + uuid.uuid4().int % 10**9 / 1e9))
    )
    for name in KERNELS:
        kernels.address(name)
    return time.perf_counter() - start


def main() -> None:
    rows = []
    for name, text in MODELS.items():
        seconds(text, 3)
        few, many = np.median([[seconds(text, length) for length in (2, 50)] for _ in range(TURNS)], axis=0)
        rows.append([name, float(few), float(many), float(many / few)])
    print(table(["Model", "2 states, s", "50 states, s", "Ratio"], rows))


if __name__ == "__main__":
    main()
