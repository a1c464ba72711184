"""The filter and PMMH of pypomp: in single precision, with vectorised steps and its own fast, approximate Binomial."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy import stats
from protocol import JaxCompiling, serve, timed_filter

# It resamples when the greatest weight is this many times the least.
THRESHOLDS = (0.0, 1000.0)


def gaussian(first: Any, later: Any) -> dict[str, Any]:
    """From the mean and sd of the first state and of later ones. Its first step draws the first state."""

    @pypomp.vectorized
    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        mean, sd = (
            jnp.where(t < 0.5, *pair) for pair in zip(first(theta_), later(theta_, X_["x"]), strict=True)
        )
        return {"x": mean + sd * jax.random.normal(key, X_["x"].shape)}

    return {
        "rinit": lambda theta_, key, covars, t0: {"x": 0.0},
        "rproc": rproc,
        "statenames": ["x"],
        "nstep": 1,
    }


@pypomp.vectorized
def epidemic(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
    first, second = jax.random.split(key)
    caught = pypomp.random.fast_binomial(first, X_["S"], -jnp.expm1(-theta_["beta"] * X_["I"] / 763 * dt))
    recovered = pypomp.random.fast_binomial(
        second, X_["I"], jnp.full_like(X_["I"], -jnp.expm1(-theta_["g"] * dt))
    )
    return {"S": X_["S"] - caught, "I": X_["I"] + caught - recovered}


# For each: the states, the density of a row, the log prior, and each parameter's lower bound and upper one.
MODELS = {
    "sv_gbp": (
        gaussian(lambda p: (0.0, 1.0), lambda p, x: (p["gamma"] * x, p["beta_x"] ** -0.5)),
        lambda y, s, p: stats.norm.logpdf(y, 0, jnp.exp(s["x"]) * p["beta_y"] ** -0.5),
        lambda p: -5 * (p["gamma"] - 0.9) ** 2 - 0.01 * p["beta_x"] - p["beta_y"],
        [(-1, 1), (0, None), (0, None)],
    ),
    "nile": (
        gaussian(lambda p: (1000.0, 500.0), lambda p, x: (x, p["beta_x"] ** -0.5)),
        lambda y, s, p: stats.norm.logpdf(y, s["x"], p["beta_y"] ** -0.5),
        lambda p: stats.gamma.logpdf(2000 * p["beta_x"], 2) + stats.gamma.logpdf(20000 * p["beta_y"], 2),
        [(0, None), (0, None)],
    ),
    "poisson": (
        gaussian(
            lambda p: (p["mu"], p["sigma"] / jnp.sqrt(1 - p["phi"] ** 2)),
            lambda p, x: (p["mu"] + p["phi"] * (x - p["mu"]), p["sigma"]),
        ),
        lambda y, s, p: stats.poisson.logpmf(y, jnp.exp(s["x"])),
        lambda p: (
            stats.norm.logpdf(p["mu"], jnp.log(5))
            + stats.beta.logpdf(p["phi"], 8, 2)
            + stats.norm.logpdf(jnp.log(p["sigma"]), jnp.log(0.25), 0.5)
            - jnp.log(p["sigma"])
        ),
        [(None, None), (0, 1), (0, None)],
    ),
    "flu": (
        {
            "rinit": lambda theta_, key, covars, t0: {"S": 762.0, "I": 1.0},
            "rproc": epidemic,
            "statenames": ["S", "I"],
            "nstep": 4,
        },
        lambda y, s, p: stats.nbinom.logpmf(y, 20, 20 / (20.1 + p["rho"] * s["I"])),
        lambda p: (
            stats.gamma.logpdf(2 * p["beta"], 4) + stats.gamma.logpdf(8 * p["g"], 4) + 8 * jnp.log(p["rho"])
        ),
        [(0, None), (0, None), (0, 1)],
    ),
}


def build(task: dict[str, Any]) -> Any:
    states, density, prior, limits = MODELS[task["model"]]
    bounds = dict(zip(task["values"], limits, strict=True))

    def inward(value: Any, lower: Any, upper: Any) -> Any:
        return value if lower is None else jnp.log((value - lower) / (1 if upper is None else upper - value))

    def outward(at: Any, lower: Any, upper: Any) -> Any:
        return (
            at
            if lower is None
            else jnp.exp(at)
            if upper is None
            else lower + (upper - lower) * jax.nn.sigmoid(at)
        )

    def each(change: Any) -> Any:
        return lambda theta: {name: change(theta[name], *bounds[name]) for name in theta}

    return pypomp.Pomp(
        ys=pd.DataFrame({"y": task["y"]}, index=np.arange(1.0, len(task["y"]) + 1)),
        theta=pypomp.PompParameters(task["values"]),
        t0=0.0,
        dmeas=lambda Y_, X_, theta_, covars, t: density(Y_["y"], X_, theta_),
        dprior=lambda theta_: prior(theta_),
        par_trans=pypomp.ParTrans(each(inward), each(outward)),
        **states,
    )


def filter(task: dict[str, Any]) -> dict[int, Any]:
    """Through its functional interface, which skips the building of results."""
    model, keys = build(task), iter(jax.random.split(jax.random.key(1), 100_000))
    parts, theta = model.to_struct(), model.theta.to_jax_array(model.canonical_param_names)

    def timed(count: int, threshold: float) -> dict[str, Any]:
        run = jax.jit(
            lambda theta, key: pypomp.functional.pfilter(
                parts, theta, J=count, thresh=threshold, keys=key[None, None]
            )
        )
        return timed_filter(lambda: run(theta, next(keys))["logLik"].item())

    return {
        count: min((timed(count, threshold) for threshold in THRESHOLDS), key=lambda found: found["seconds"])
        for count in task["particles"]
    }


def draw(task: dict[str, Any]) -> dict[str, Any]:
    model, compiling, names = build(task), JaxCompiling(), list(task["values"])
    model.fresh_key, proposal = jax.random.key(task["seed"]), pypomp.MVNRWFull(task["covariance"], names)
    length, seconds, traces = max(100, 100_000 // len(task["y"]) // 4), 0.0, []
    model.pmcmc(task["particles"], length, proposal)
    while seconds < task["seconds"]:
        before, start = compiling.seconds, time.perf_counter()
        model.pmcmc(task["particles"], length, proposal)
        seconds += time.perf_counter() - start - (compiling.seconds - before)
        traces.append(model.results_history[-1].traces_da[:, 1:])
    draws = {name: np.hstack([trace.sel(variable=name).to_numpy() for trace in traces]) for name in names}
    return {"draws": draws, "seconds": seconds, "compiling": compiling.seconds}


serve(filter=filter, sample=draw)
