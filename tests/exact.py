"""Small models whose posteriors are computed without particles."""

import functools
import itertools
from collections import namedtuple

import numpy as np
from scipy import special, stats

Case = namedtuple("Case", "text data posterior")
NAN = np.nan


def kalman(y, slope, step_variance, noise_variance, mean, variance):
    """The log-likelihood, and the filtered means and sds."""
    total, moments = 0.0, []
    for row, value in enumerate(y):
        if row:
            mean, variance = slope * mean, slope**2 * variance + step_variance
        if not np.isnan(value):
            total += stats.norm.logpdf(value, mean, np.sqrt(variance + noise_variance))
            gain = variance / (variance + noise_variance)
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        moments.append((mean, np.sqrt(variance)))
    return total, *np.transpose(moments)


def nodes(lower, upper, count=48):
    points, weights = np.polynomial.legendre.leggauss(count)
    return lower + (upper - lower) * (points + 1) / 2, weights * (upper - lower) / 2


def mixture(components):
    """Means and sds from (weight, {name: (mean, variance)}) pairs. Weights may be arrays over a grid."""
    total = sum(np.sum(weight) for weight, _ in components)
    found = {}
    for name in components[0][1]:
        mean = sum(np.sum(weight * parts[name][0]) for weight, parts in components) / total
        square = sum(np.sum(weight * (parts[name][0] ** 2 + parts[name][1])) for weight, parts in components)
        found[name] = mean, np.sqrt(square / total - mean**2)
    return found


def conditioned(latent, observed, noise_variance, y):
    """Rows are linear maps of (1, standard Normals). Gives the density of y, and each latent's moments."""
    seen = ~np.isnan(y)
    offset, loadings = np.array(observed)[seen, 0], np.array(observed)[seen, 1:]
    covariance = loadings @ loadings.T + noise_variance * np.eye(seen.sum())
    gain = np.linalg.solve(covariance, loadings).T
    mean, spread = gain @ (y[seen] - offset), np.eye(loadings.shape[1]) - gain @ loadings
    moments = {name: (row[0] + row[1:] @ mean, row[1:] @ spread @ row[1:]) for name, row in latent.items()}
    return stats.multivariate_normal.pdf(y[seen], offset, covariance), moments


@functools.cache
def autoregression():
    """A truncated slope, a precision, and a stationary first state that depends on both."""
    text = """
    phi ~ Normal(0.3, sd=0.5) in (-0.5, 0.9)
    tau ~ Gamma(3, rate=2)
    mu ~ Normal(0.5, sd=1)
    x[1] ~ Normal(0, var=1 / (tau * (1 - phi^2)))
    x[t] ~ Normal(phi * x[t-1], precision=tau)
    observe y[t] ~ Normal(mu + x[t], sd=0.8)
    """
    y, unit, components = np.array([2.0, 1.6, NAN, -0.6, 0.3]), np.eye(7), []
    for (phi, phi_weight), (tau, tau_weight) in itertools.product(
        zip(*nodes(-0.5, 0.9, 24), strict=True), zip(*nodes(0, 14), strict=True)
    ):
        mu, x = 0.5 * unit[0] + unit[1], [unit[2] / np.sqrt(tau * (1 - phi**2))]
        for row in range(3, 7):
            x.append(phi * x[-1] + unit[row] / np.sqrt(tau))
        latent = {"mu": mu, "x[1]": x[0], "x[3]": x[2], "x[5]": x[4]}
        density, moments = conditioned(latent, [mu + state for state in x], 0.64, y)
        prior = np.exp(-2 * (phi - 0.3) ** 2) * tau**2 * np.exp(-2 * tau)
        components.append(
            (phi_weight * tau_weight * prior * density, moments | {"phi": (phi, 0), "tau": (tau, 0)})
        )
    return Case(text, {"y": y}, mixture(components))


@functools.cache
def switching():
    """Discrete states from [0], a Beta, a prior with no conjugate z, and a discrete parameter."""
    text = """
    stay ~ Beta(3, 2)
    boost ~ HalfCauchy(2) in (0, 8)
    base ~ Binomial(2, 0.5)
    s[0] ~ Bernoulli(stay)
    s[t] ~ Bernoulli(stay if s[t-1] else 0.3)
    run[0] = 0
    run[t] = (run[t-1] + 1) * s[t]
    observe y[t] ~ Poisson(0.5 + base + boost * run[t] / 2)
    """
    y, components = np.array([1, 4, 5, 0]), []
    (stay, stay_weights), (boost, boost_weights) = nodes(0, 1), nodes(0, 8)
    stay = stay[:, None]
    prior = np.outer(stay_weights, boost_weights) * stay**2 * (1 - stay) / (1 + (boost / 2) ** 2)
    for base, *s in itertools.product(range(3), *[(0, 1)] * 5):
        weight, run = prior * special.comb(2, base) * (stay if s[0] else 1 - stay), [0]
        for row in range(1, 5):
            chance = stay if s[row - 1] else 0.3
            run.append((run[-1] + 1) * s[row])
            weight = weight * (chance if s[row] else 1 - chance)
            weight = weight * stats.poisson.pmf(y[row - 1], 0.5 + base + boost * run[-1] / 2)
        values = {"stay": stay, "boost": boost, "base": base, "s[1]": s[1], "s[4]": s[4], "run[3]": run[3]}
        components.append((weight, {name: (value, 0) for name, value in values.items()}))
    return Case(text, {"y": y}, mixture(components))


@functools.cache
def drifting():
    """A deterministic state that sums a parameter, a prior on a prior, lags and a covariate."""
    text = """
    centre ~ Normal(0, sd=1)
    drift ~ Normal(centre / 3, sd=0.5)
    v ~ InverseGamma(6, scale=4)
    input u[t]
    level[0] ~ Normal(centre, sd=0.7)
    level[t] = 0.9 * level[t-1] + drift * u[t] + shock[t]
    shock[t] ~ Normal(0, sd=0.6)
    y[0] = 1
    observe y[t] ~ Normal(level[t] - 0.5 * level[t-1] + 0.2 * y[t-1], var=v)
    """
    y, u, unit, components = np.array([1.5, 0.4, 2.6, 2.0]), [1.0, -0.5, 2.0, 1.0], np.eye(8), []
    drift, level = unit[1] / 3 + 0.5 * unit[2], [unit[1] + 0.7 * unit[3]]
    for row in range(4):
        level.append(0.9 * level[-1] + drift * u[row] + 0.6 * unit[4 + row])
    means = [
        level[row + 1] - 0.5 * level[row] + 0.2 * before * unit[0] for row, before in enumerate([1, *y[:3]])
    ]
    latent = {
        "centre": unit[1],
        "drift": drift,
        "level[1]": level[1],
        "level[4]": level[4],
        "shock[2]": 0.6 * unit[5],
    }
    for precision, weight in zip(*nodes(0, 10, 80), strict=True):
        density, moments = conditioned(latent, means, 1 / precision, y)
        prior = stats.gamma.pdf(precision, 6, scale=1 / 4)
        components.append((weight * prior * density, moments | {"log(v)": (-np.log(precision), 0)}))
    return Case(text, {"y": y, "u": u}, mixture(components))


@functools.cache
def triangle():
    """Bounds that depend on another parameter, and a transition whose truncation mass does too."""
    text = """
    a ~ Beta(2, 2)
    b ~ Uniform(0, 1 - a)
    x[1] = a
    x[t] ~ Normal(x[t-1] - b, sd=0.5) in (0, inf)
    observe y[t] ~ Laplace(x[t] + b, 0.5)
    """
    y = np.array([0.9, 0.0])
    (a, a_weights), (share, share_weights), (x, x_weights) = (
        nodes(0, 1, 200),
        nodes(0, 1, 200),
        nodes(0, 5, 60),
    )
    a = a[:, None, None]
    b = (1 - a) * share[:, None]
    weight = a_weights[:, None, None] * share_weights[:, None] * x_weights * a * (1 - a)
    weight = weight * stats.norm.pdf(x, a - b, 0.5) / stats.norm.sf(0, a - b, 0.5)
    weight = weight * np.exp(-2 * abs(y[0] - a - b) - 2 * abs(y[1] - x - b))
    return Case(text, {"y": y}, mixture([(weight, {"a": (a, 0), "b": (b, 0), "x[2]": (x, 0)})]))


@functools.cache
def regression():
    """Every parameter is conjugate, and two are so correlated that the order of a Gibbs scan shows."""
    text = """
    a ~ Normal(10, sd=2)
    b ~ Normal(0, sd=2)
    tau ~ Gamma(4, rate=1)
    input u[t]
    x[1] ~ Normal(0, precision=4 * tau)
    x[t] ~ Normal(0.5 * x[t-1], precision=tau)
    fitted[t] = a + b * u[t]
    observe y[t] ~ Normal(fitted[t] + x[t], sd=0.7)
    """
    y, u, unit, components = np.array([9.0, 11.9, NAN, 13.0, 10.4]), [0.9, 1.1, 1.0, 1.4, 0.7], np.eye(8), []
    a, b = 10 * unit[0] + 2 * unit[1], 2 * unit[2]
    for tau, weight in zip(*nodes(0, 25, 80), strict=True):
        x = [unit[3] / np.sqrt(4 * tau)]
        for row in range(4, 8):
            x.append(0.5 * x[-1] + unit[row] / np.sqrt(tau))
        latent = {
            "a": a,
            "b": b,
            "x[1]": x[0],
            "x[4]": x[3],
            "fitted[1]": a + b * u[0],
            "fitted[4]": a + b * u[3],
        }
        density, moments = conditioned(latent, [a + b * u[row] + x[row] for row in range(5)], 0.49, y)
        components.append((weight * stats.gamma.pdf(tau, 4) * density, moments | {"tau": (tau, 0)}))
    return Case(text, {"y": y, "u": u}, mixture(components))


@functools.cache
def second_order():
    """A deterministic copy of the last state, which a transition and an observation read a step later."""
    text = """
    tau ~ Gamma(4, rate=4)
    x[0] ~ Normal(0, 1)
    older[0] = 0
    x[t] ~ Normal(0.4 * x[t-1] - 0.9 * older[t-1], precision=tau)
    older[t] = x[t-1]
    observe y[t] ~ Normal(x[t] + x[t-1] - older[t-1], sd=1.2)
    """
    y, unit, components = np.array([2.0, -1.0, -3.0, NAN, 3.5]), np.eye(7), []
    for tau, weight in zip(*nodes(0, 8, 80), strict=True):
        x = [0 * unit[0], unit[1]]
        for row in range(2, 7):
            x.append(0.4 * x[-1] - 0.9 * x[-2] + unit[row] / np.sqrt(tau))
        latent = {"x[1]": x[2], "x[2]": x[3], "older[4]": x[4], "x[5]": x[6]}
        density, moments = conditioned(
            latent, [x[row] + x[row - 1] - x[row - 2] for row in range(2, 7)], 1.44, y
        )
        components.append(
            (weight * stats.gamma.pdf(tau, 4, scale=0.25) * density, moments | {"tau": (tau, 0)})
        )
    return Case(text, {"y": y}, mixture(components))


CASES = [autoregression, switching, drifting, triangle]
