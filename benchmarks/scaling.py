"""An iteration's time and memory on 10,000 rows of returns over those on 1,000, with 256 particles.

Usage: python benchmarks/scaling.py
"""

import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from filter_speed import PARAMETERS, median_seconds
from harness import table

import ppl
from ppl.adaptation.proposals import proposal_from
from ppl.likelihoods.bootstrap.filter import Filter
from ppl.mcmc.problem import Chain, Problem
from ppl.methods.particle.samplers import PMMH, Gibbs
from ppl.models.binding import bind
from ppl.models.model import kernels_of
from ppl.runtime.codes import EXACT, FREE, NOISY

KERNELS = kernels_of("stochastic_volatility")
PARTICLES, ITERATIONS = 256, 10


def iterations(rows: int, sampler: str, scheme: str, filter: str) -> Callable[[], object]:
    data = ppl.simulate("stochastic_volatility", rows, PARAMETERS, seed=1)
    problem = Problem(KERNELS, bind("stochastic_volatility", data).table)
    chain, values = Chain(problem, np.random.SeedSequence(1)), np.array([*PARAMETERS.values(), 0.0])
    noise = np.array([0.002**2, 200.0, 30.0, 0.2])
    z = np.array([values[0], *noise[1:3] / values[1:3], 0.0]) if scheme == "pseudo" else values
    roles = [NOISY] * 4 if scheme == "pseudo" else [EXACT] * 3 + [FREE]
    pmmh = PMMH(Filter(problem, roles, PARTICLES, noise, values, learns=filter == "learning"))
    position = pmmh.positions(z, chain.random)
    pmmh.proposal = proposal_from([1], [position], [narrow := 1e-6 * np.eye(len(position))], narrow)._replace(
        independence=0.0
    )
    pmmh.restart(chain, position)
    chain.scales = np.ones(3)
    chosen = pmmh if sampler == "pmmh" else Gibbs(pmmh.filter, rejuvenate=True)
    return partial(chosen.sample, chain, ITERATIONS, lambda *_: None)


def peak_bytes(*settings: object) -> int:
    tracemalloc.start()
    iterations(*settings)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    rows = []
    for sampler in ("pmmh", "gibbs"):
        for method in (("parameters", "bootstrap"), ("pseudo", "bootstrap"), ("pseudo", "learning")):
            seconds = median_seconds(
                {length: iterations(length, sampler, *method) for length in (1000, 10_000)}, 9
            )
            memory = peak_bytes(10_000, sampler, *method) / peak_bytes(1000, sampler, *method)
            rows.append([sampler, *method, seconds[10_000] / seconds[1000], memory])
    print(table(["Sampler", "Scheme", "Filter", "Time", "Memory"], rows))


if __name__ == "__main__":
    main()
