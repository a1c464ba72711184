"""NUTS, with parallel chains, in JAX's default single precision."""

import time
from typing import Any

import numpyro
from protocol import JaxCompiling, serve

CHAINS, WARMUP = 4, 500
numpyro.set_host_device_count(CHAINS)

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
from numpyro import distributions, sample  # noqa: E402
from numpyro.infer import MCMC, NUTS, init_to_median  # noqa: E402


def autoregression(first: Any, slope: Any, sd: Any, rows: int, centred: bool) -> Any:
    """A path about zero, whose first value has the sd `first`."""
    sds = jnp.concatenate([jnp.reshape(first, 1), jnp.full(rows - 1, sd)])
    if centred:
        path = sample("path", distributions.ImproperUniform(distributions.constraints.real, (), (rows,)))
        means = jnp.concatenate([jnp.zeros(1), slope * path[:-1]])
        numpyro.factor("steps", distributions.Normal(means, sds).log_prob(path).sum())
        return path
    shocks = sds * sample("shocks", distributions.Normal().expand([rows]))
    if isinstance(slope, float):
        return jnp.cumsum(shocks)
    return jax.lax.scan(lambda last, shock: (slope * last + shock,) * 2, 0.0, shocks)[1]


def sv_gbp(y: Any, centred: bool) -> None:
    gamma = sample("gamma", distributions.TruncatedNormal(0.9, 0.1**0.5, low=-1, high=1))
    beta_x, beta_y = (
        sample("beta_x", distributions.Gamma(1, 0.01)),
        sample("beta_y", distributions.Gamma(1, 1)),
    )
    x = autoregression(1.0, gamma, beta_x**-0.5, len(y), centred)
    sample("y", distributions.Normal(0, jnp.exp(x) * beta_y**-0.5), obs=y)


def nile(y: Any, centred: bool) -> None:
    beta_x = sample("beta_x", distributions.Gamma(2, 2000))
    beta_y = sample("beta_y", distributions.Gamma(2, 20000))
    x = 1000 + autoregression(500.0, 1.0, beta_x**-0.5, len(y), centred)
    sample("y", distributions.Normal(x, beta_y**-0.5), obs=y)


def poisson(y: Any, centred: bool) -> None:
    mu, phi = sample("mu", distributions.Normal(jnp.log(5), 1)), sample("phi", distributions.Beta(8, 2))
    sigma = sample("sigma", distributions.LogNormal(jnp.log(0.25), 0.5))
    x = mu + autoregression(sigma / jnp.sqrt(1 - phi**2), phi, sigma, len(y), centred)
    sample("y", distributions.Poisson(jnp.exp(x)), obs=y)


def draw(task: dict[str, Any]) -> dict[str, Any]:
    model, compiling = {"sv_gbp": sv_gbp, "nile": nile, "poisson": poisson}[task["model"]], JaxCompiling()
    kernel = NUTS(model) if task["centred"] else NUTS(model, init_strategy=init_to_median)
    chains = MCMC(kernel, num_warmup=WARMUP, num_samples=task["draws"], num_chains=CHAINS, progress_bar=False)
    start = time.perf_counter()
    chains.run(jax.random.key(task["seed"]), jnp.array(task["y"]), task["centred"])
    draws = jax.device_get(chains.get_samples(group_by_chain=True))
    seconds = time.perf_counter() - start - compiling.seconds
    return {
        "draws": {name: draws[name] for name in task["values"]},
        "seconds": seconds,
        "compiling": compiling.seconds,
    }


serve(sample=draw)
