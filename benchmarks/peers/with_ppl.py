"""ppl with its defaults."""

import time
import warnings
from typing import Any

from protocol import serve, timed_filter

import ppl


def data_of(task: dict[str, Any]) -> dict[str, Any]:
    return (
        {"y": task["y"], "day": range(1, len(task["y"]) + 1)} if task["model"] == "flu" else {"y": task["y"]}
    )


def filter(task: dict[str, Any]) -> dict[int, Any]:
    """As its samplers call it, once the data have been read and checked."""
    import numpy as np

    from ppl.likelihoods.bootstrap.filter import Filter
    from ppl.mcmc.problem import Chain, Problem
    from ppl.mcmc.schemes import roles_given
    from ppl.models.binding import bind
    from ppl.models.unknowns import values_for
    from ppl.runtime.resources import available_cores

    bound = bind(ppl.parse(task["text"]), data_of(task))
    problem, given = (
        Problem(bound.kernels, bound.table),
        values_for(bound.program, "params", task["values"]),
    )
    chain = Chain(problem, np.random.SeedSequence(1))
    chain.z[list(given)] = list(given.values())

    def timed(count: int) -> dict[str, Any]:
        engine = Filter(problem, roles_given(bound.program, given), count, paths=False)
        return timed_filter(lambda: engine.run(chain, threads=available_cores()).log_likelihood)

    return {count: timed(count) for count in task["particles"]}


def draw(task: dict[str, Any]) -> dict[str, Any]:
    """With `rehearse`, a tiny run comes first, so that the one that is timed compiles nothing."""
    model, data, start = ppl.parse(task["text"]), data_of(task), time.perf_counter()
    if task["rehearse"]:
        with warnings.catch_warnings(action="ignore"):
            ppl.infer(model, data, ess=task["ess"], draws=10, seed=task["seed"], progress=False)
    compiling, start = time.perf_counter() - start, time.perf_counter()
    with warnings.catch_warnings(action="error", category=ppl.ConvergenceWarning):
        fit = ppl.infer(model, data, ess=task["ess"], seed=task["seed"], progress=False)
    return {
        "seconds": time.perf_counter() - start,
        "compiling": compiling,
        "draws": {name: fit.posterior[name].to_numpy() for name in task["values"]},
        "setting": f"{fit.plan.filter} filter",
    }


serve(filter=filter, sample=draw)
