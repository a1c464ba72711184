"""Models with many parameters, and data simulated from them. It needs only numpy, so that a peer can import it too."""

from typing import NamedTuple

import numpy as np


class Simulated(NamedTuple):
    """A model's text, its data with time first, and the parameters that gave them."""

    text: str
    data: dict[str, np.ndarray]
    truth: dict[str, np.ndarray | float]


FACTOR = """
dim N = {series}
r1 ~ Uniform(-1, 1)
r2 ~ Uniform(-1, 1)
lam[j] ~ Normal(0, sd=1) in (0 if j == 1 else -inf, inf) for j in N
rho[j] ~ Uniform(-1, 1) for j in N
sig[j] ~ HalfNormal(1) for j in N

f[0] ~ Stationary()
f[t] ~ Normal(r1 * (1 - r2) * f[t-1] + r2 * f[t-2], sd=1)
e[0, j] ~ Stationary() for j in N
e[t, j] ~ Normal(rho[j] * e[t-1, j], sd=sig[j]) for j in N
observe y[t, j] = lam[j] * f[t] + e[t, j] for j in N
"""

# The same posterior for six series, with no Stationary(), no lag past 1 and no observation without noise.
RELEASED_FACTOR = (
    FACTOR.partition("f[0]")[0].format(series=6)
    + """
f[0] ~ Normal(0, var=1 / ((1 - r1^2) * (1 - r2^2)))
earlier[0] ~ Normal(r1 * f[0], var=1 / (1 - r2^2))
f[t] ~ Normal(r1 * (1 - r2) * f[t-1] + r2 * earlier[t-1], sd=1)
earlier[t] = f[t-1]
y[0] = 0
observe y[t, j] ~ Normal(
    lam[j] * f[t] + (t > 1) * rho[j] * (y[t-1, j] - lam[j] * earlier[t]),
    sd=sig[j] if t > 1 else sig[j] / sqrt(1 - rho[j]^2)
) for j in N
"""
)

POISSON = """
dim K = {coefficients}
input x[t, k] for k in K
mu ~ Normal(0, sd=0.1)
tau ~ HalfNormal(0.1)
b[k] ~ Normal(mu, sd=tau) for k in K
drift ~ HalfNormal(0.1)

level[1] ~ Normal(0, sd=3)
level[t] ~ Normal(level[t-1], sd=drift)
observe y[t] ~ Poisson(exp(level[t] + b @ x[t]))
"""


def factor_model(series: int = 40, rows: int = 200, seed: int = 1) -> Simulated:
    """One AR(2) factor behind every series, each with an AR(1) error. It has 3 * series + 2 parameters."""
    random, settling = np.random.default_rng(seed), 200
    r1, r2 = 0.5, 0.2
    lam, rho = random.normal(0.4, 0.4, series), random.uniform(-0.4, 0.7, series)
    sig = random.uniform(0.5, 1.0, series)
    lam[0] = 0.9  # it decides the factor's sign, so it is well clear of zero
    factor, errors = random.normal(size=settling + rows), sig * random.normal(size=(settling + rows, series))
    for t in range(2, settling + rows):
        factor[t] += r1 * (1 - r2) * factor[t - 1] + r2 * factor[t - 2]
        errors[t] += rho * errors[t - 1]
    y = (np.outer(factor, lam) + errors)[settling:]
    truth = {"r1": r1, "r2": r2, "lam": lam, "rho": rho, "sig": sig}
    return Simulated(FACTOR.format(series=series), {"y": y}, truth)


def poisson_series(coefficients: int = 200, rows: int = 2000, seed: int = 1) -> Simulated:
    """Counts of about 5 with a drifting log level. The inputs together move it by about 0.75, however many they are."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, coefficients))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    tau, drift = 0.7 / coefficients**0.5, 0.02
    mu = 0.4 * tau
    b = random.normal(mu, tau, coefficients)
    level = np.cumsum(random.normal(0, drift, rows))
    level += 1.5 - level.mean()
    data = {"y": random.poisson(np.exp(level + x @ b)).astype(float), "x": x}
    truth = {"mu": mu, "tau": tau, "b": b, "drift": drift}
    return Simulated(POISSON.format(coefficients=coefficients), data, truth)
