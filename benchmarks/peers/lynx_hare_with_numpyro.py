"""NUTS on the Lotka-Volterra model, with parallel chains and an adaptive Dormand-Prince or Tsitouras solver.

It runs in JAX's default single precision, and its tolerances are 100 times looser than ppl's.
"""

import time
from typing import Any

import numpyro
from protocol import JaxCompiling, serve

CHAINS, RELATIVE, ABSOLUTE, MOST_STEPS = 4, 1e-6, 1e-5, 1000
numpyro.set_host_device_count(CHAINS)

import diffrax  # noqa: E402
import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
from jax.experimental.ode import odeint  # noqa: E402
from numpyro import distributions, sample  # noqa: E402
from numpyro.infer import MCMC, NUTS, init_to_value  # noqa: E402


def slopes(time: Any, states: Any, rates: Any) -> Any:
    (hare, lynx), (alpha, beta, gamma, delta) = states, rates
    return jnp.stack([(alpha - beta * lynx) * hare, (delta * hare - gamma) * lynx])


def with_odeint(first: Any, times: Any, rates: Any) -> Any:
    def swapped(states: Any, time: Any, rates: Any) -> Any:
        return slopes(time, states, rates)

    return odeint(swapped, first, times, rates, rtol=RELATIVE, atol=ABSOLUTE, mxstep=MOST_STEPS)


def with_diffrax(first: Any, times: Any, rates: Any) -> Any:
    """In forward mode, which suits so few parameters."""
    return diffrax.diffeqsolve(
        diffrax.ODETerm(slopes),
        diffrax.Tsit5(),
        times[0],
        times[-1],
        None,
        first,
        rates,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(RELATIVE, ABSOLUTE),
        adjoint=diffrax.ForwardMode(),
        max_steps=MOST_STEPS,
        throw=False,
    ).ys


def lynx_hare(y: Any, solver: str) -> None:
    priors = {"alpha": (1, 0.5), "beta": (0.05, 0.05), "gamma": (1, 0.5), "delta": (0.05, 0.05)}
    rates = [sample(name, distributions.TruncatedNormal(*prior, low=0)) for name, prior in priors.items()]
    first = [sample(name, distributions.LogNormal(jnp.log(10), 1)) for name in ("H[1]", "L[1]")]
    sigma = [sample(name, distributions.LogNormal(-1, 1)) for name in ("sigma[1]", "sigma[2]")]
    solve = {"odeint": with_odeint, "diffrax": with_diffrax}[solver]
    path = solve(jnp.stack(first), jnp.arange(float(len(y))), jnp.stack(rates))
    sample("y", distributions.LogNormal(jnp.log(path), jnp.stack(sigma)), obs=y)


def draw(task: dict[str, Any]) -> dict[str, Any]:
    compiling = JaxCompiling()
    kernel = NUTS(
        lynx_hare,
        dense_mass=task["dense"],
        init_strategy=init_to_value(values=task["values"]),
        forward_mode_differentiation=task["solver"] == "diffrax",
    )
    chains = MCMC(
        kernel, num_warmup=task["warmup"], num_samples=task["draws"], num_chains=CHAINS, progress_bar=False
    )
    start = time.perf_counter()
    chains.run(jax.random.key(task["seed"]), jnp.array(task["y"]), task["solver"])
    draws = jax.device_get(chains.get_samples(group_by_chain=True))
    seconds = time.perf_counter() - start - compiling.seconds
    return {"draws": draws, "seconds": seconds, "compiling": compiling.seconds}


serve(sample=draw)
