"""What a call of `ppl.likelihood` costs, beside the bare filter that the samplers call, on the flu case.

Usage: python benchmarks/likelihood.py
"""

import json
import timeit

import numpy as np
from harness import table
from references import CASES

import ppl
from ppl.likelihoods.bootstrap.filter import Filter
from ppl.models.binding import bind
from ppl.runtime.codes import GIVEN

TURNS, CALLS = 21, 100


def seconds_for(particles: int) -> np.ndarray:
    """The median time of the bare filter, of `ppl.likelihood` and of `ppl.particle_filter`."""
    model, data = ppl.load(CASES / "flu/model.ppl"), ppl.read_data(CASES / "flu/data.csv")
    params = json.loads((CASES / "flu/reference.json").read_text())["loglik_at"]["params"]
    problem, loglik = bind(model, data).problem, ppl.likelihood(model, data, particles=particles, seed=1)
    filter, chain = (
        Filter(problem, [GIVEN] * len(params), particles),
        problem.new_chain(np.random.SeedSequence(1)),
    )
    chain.z[:] = [*params.values()]
    calls = (
        lambda: filter.run(chain),
        lambda: loglik(params),
        lambda: ppl.particle_filter(model, data, params, particles, seed=1),
    )
    return np.median(
        [[timeit.timeit(call, number=CALLS) / CALLS for call in calls] for _ in range(TURNS)], axis=0
    )


def main() -> None:
    times = {particles: seconds_for(particles) for particles in (32, 128, 1024)}
    rows = [[count, float(own[0] * 1e6), *(own[1:] / own[0]).tolist()] for count, own in times.items()]
    print(table(["Particles", "The samplers' filter, µs", "`likelihood`", "`particle_filter`"], rows))


if __name__ == "__main__":
    main()
