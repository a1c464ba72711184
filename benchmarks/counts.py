"""The generated filter for the flu case, beside a plain numba loop that calls np.random.binomial.

Usage: python benchmarks/counts.py
"""

import json
import math
import time

import numba
import numpy as np
from harness import table
from references import CASES

from ppl.likelihoods.bootstrap.filter import Filter
from ppl.mcmc.problem import Chain, Problem
from ppl.models.binding import bind
from ppl.runtime.codes import GIVEN

TURNS, PARTICLE_STEPS = 15, 1_000_000


@numba.njit
def plain(y: np.ndarray, beta: float, g: float, rho: float, particles: int) -> float:
    """With systematic resampling at each row, and what all particles share computed once."""
    susceptible, infectious = np.full(particles, 762), np.full(particles, 1)
    weights, recovery, total = np.empty(particles), 1 - math.exp(-g / 4), 0.0
    for value in y:
        constant = math.lgamma(value + 20) - math.lgamma(20) - math.lgamma(value + 1) + 20 * math.log(20)
        for i in range(particles):
            for _ in range(4):
                infected = np.random.binomial(susceptible[i], 1 - math.exp(-beta * infectious[i] / 763 / 4))
                infectious[i] += infected - np.random.binomial(infectious[i], recovery)
                susceptible[i] -= infected
            mean = rho * infectious[i] + 0.1
            weights[i] = math.exp(constant + value * math.log(mean) - (value + 20) * math.log(mean + 20))
        sums = np.cumsum(weights)
        total += math.log(sums[-1] / particles)
        parents, parent, tooth = np.empty(particles, np.int64), 0, np.random.random()
        for i in range(particles):
            while parent < particles - 1 and sums[parent] < (i + tooth) / particles * sums[-1]:
                parent += 1
            parents[i] = parent
        susceptible, infectious = susceptible[parents], infectious[parents]
    return total


def main() -> None:
    bound = bind(CASES / "flu" / "model.ppl", CASES / "flu" / "data.csv")
    problem = Problem(bound.kernels, bound.table)
    values = list(json.loads((CASES / "flu" / "reference.json").read_text())["loglik_at"]["params"].values())
    y, rows = np.loadtxt(CASES / "flu" / "data.csv", delimiter=",", skiprows=1)[:, 1].copy(), []
    for particles in (32, 128, 1024, 16_384):
        engine, chain = (
            Filter(problem, [GIVEN] * 3, particles, paths=False),
            Chain(problem, np.random.SeedSequence(1)),
        )
        chain.z[:] = values
        contenders = (
            lambda engine=engine, chain=chain: engine.run(chain).log_likelihood,
            lambda particles=particles: plain(y, *values, particles),
        )
        steps, times, estimates = particles * (problem.steps - 1), ([], []), ([], [])
        for _ in range(TURNS):
            for run, spent, found in zip(contenders, times, estimates, strict=True):
                start, count = time.perf_counter(), max(1, PARTICLE_STEPS // steps)
                found += [run() for _ in range(count)]
                spent.append((time.perf_counter() - start) / count / steps * 1e9)
        ours, theirs = map(np.median, times)
        means = (f"{np.logaddexp.reduce(found) - np.log(len(found)):.2f}" for found in estimates)
        rows.append([particles, float(ours), float(theirs), float(theirs / ours), " and ".join(means)])
    print(table(["Particles", "ppl, ns", "Plain, ns", "Ratio", "Log-likelihoods"], rows))


if __name__ == "__main__":
    main()
