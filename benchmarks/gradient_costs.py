"""What a gradient costs over the likelihood, for each exact filter. `gradients.py costs` prints it."""

import time
import timeit
from collections.abc import Callable

import numpy as np

import ppl
from ppl.codegen.gradients.forms import form_of
from ppl.likelihoods.batched.likelihood import BatchLikelihood, batch_filter_for, moved_roles
from ppl.likelihoods.gradients.target import Target
from ppl.models.binding import bind
from ppl.runtime.codes import CHAIN_LANES, LANES

ROWS, TURNS, TURN_SECONDS = 500, 7, 0.02
COEFFICIENTS = "dim K = {}\ninput x[t, k] for k in K\nb[k] ~ Laplace(0, 1) for k in K\n"
# Each has three parameters besides the coefficients.
MODELS = {
    "Kalman": """
        phi ~ Uniform(-1, 1)
        drift ~ HalfNormal(1)
        noise ~ HalfNormal(1)
        level[1] ~ Normal(0, sd=1)
        level[t] ~ Normal(phi * level[t-1], sd=drift)
        observe y[t] ~ Normal(level[t] + b @ x[t], sd=noise)
    """,
    "forward": """
        stay ~ Beta(2, 2)
        gap ~ HalfNormal(1)
        noise ~ HalfNormal(1)
        s[1] ~ Bernoulli(0.5)
        s[t] ~ Bernoulli(stay if s[t-1] == 1 else 1 - stay)
        observe y[t] ~ Normal(gap * s[t] + b @ x[t], sd=noise)
    """,
    "single pass": """
        base ~ HalfNormal(1)
        shock ~ Beta(2, 2)
        memory ~ Beta(2, 2)
        v[1] = 1
        v[t] = base + shock * y[t-1]^2 + memory * v[t-1]
        observe y[t] ~ Normal(b @ x[t], var=v[t])
    """,
    # The slopes read every coefficient at every instant.
    "differential equations": """
        rate ~ HalfNormal(1)
        push ~ Normal(0, sd=1)
        noise ~ HalfNormal(1)
        z[0] = 1
        z'[t] = push * x[t, 1] - rate * z[t] + sum(b[k] / (1 + (z[t] - k / K)^2) for k in K) / K
        observe y[t] ~ Normal(z[t], sd=noise)
    """,
}


def _seconds(*calls: Callable[[], object]) -> list[float]:
    """The median time of each. They take turns, which evens out a busy machine."""
    for call in calls:
        call()  # compiles
    timers = [timeit.Timer(call, timer=time.process_time) for call in calls]
    counts = [1 + int(TURN_SECONDS / (timer.timeit(1) + 1e-6)) for timer in timers]
    turns = [
        [timer.timeit(count) / count for timer, count in zip(timers, counts, strict=True)]
        for _ in range(TURNS)
    ]
    return np.median(turns, axis=0).tolist()


def costs(filter: str, parameters: int) -> list[object]:
    """The microseconds of a call of each, and their ratio for a call and for a lane. Both include the priors."""
    random, count = np.random.default_rng(1), parameters - 3
    data = {"y": random.normal(size=ROWS), "x": random.normal(size=(ROWS, count))}
    problem = bind(ppl.parse(COEFFICIENTS.format(count) + MODELS[filter]), data).problem
    target = Target(problem, form_of(problem.kernels.structure(False)))
    exact = batch_filter_for(problem, False, paths=False)
    likelihood, positions = (
        BatchLikelihood(exact, moved_roles(exact)),
        random.normal(0, 0.1, (LANES, parameters)),
    )
    context, out = likelihood.context(problem.new_chain(np.random.SeedSequence(1))), np.empty(LANES)
    assert target.size == parameters and np.isfinite(target(positions[:CHAIN_LANES]).gradient).all()
    plain, gradient = _seconds(
        lambda: exact.run(context, likelihood.place(context, positions)[0], out),
        lambda: target.run("log_density"),
    )
    return [
        filter,
        parameters,
        1e6 * plain,
        1e6 * gradient,
        gradient / plain,
        gradient / plain * LANES / CHAIN_LANES,
    ]
