"""Small models with one continuous state or a few discrete ones, summed over a grid."""

import functools

import numpy as np
from exact import NAN, Case, mixture, nodes
from scipy import special, stats


def smoothed(first, move, rows):
    """The likelihood, and each row's chances. `rows` are the densities on the grid, or on pairs of its points."""
    links = [move * row for row in rows[1:]]
    forward, backward = [first * rows[0]], [np.ones(len(first))]
    for link, reverse in zip(links, links[::-1], strict=True):
        forward.append(forward[-1] @ link)
        backward.insert(0, reverse @ backward[0])
    return forward[-1].sum(), np.multiply(forward, backward) / forward[-1].sum()


def posterior(name, values, weights, grid, solve, state="x"):
    """`solve(value)` is `smoothed` at one value of the parameter."""
    components = []
    for value, weight in zip(values, weights, strict=True):
        likelihood, chances = solve(value)
        means = chances @ grid
        path = {
            f"{state}[{row + 1}]": (mean, chances[row] @ grid**2 - mean**2) for row, mean in enumerate(means)
        }
        components.append((weight * likelihood, path | {name: (value, 0)}))
    return mixture(components)


GRID = np.linspace(-9, 14, 700)
AUTOREGRESSION = (
    "s ~ Uniform(0.3, 1.2)\nx[1] ~ Normal(0.2, 1)\nx[t] ~ Normal(0.8 * x[t-1], sd=s)\nobserve y[t] ~ "
)
# The law as written, its density, and data.
OBSERVATIONS = {
    "volatility, with exact zeros": (
        "Normal(0, sd=exp(x[t]))",
        lambda y, x: stats.norm.pdf(y, 0, np.exp(x)),
        [0.0, 1.5, 0.0, NAN, -0.4, 0.0],
    ),
    "volatility, with a 20-sigma outlier": (
        "Normal(0, sd=exp(x[t]))",
        lambda y, x: stats.norm.pdf(y, 0, np.exp(x)),
        [0.6, -1.1, 0.9, 20.0, NAN, 0.3],
    ),
    "Student's t, with a 20-sigma outlier": (
        "StudentT(3, x[t], 0.4)",
        lambda y, x: stats.t.pdf(y, 3, x, 0.4),
        [0.5, 3.0, -0.2, 8.0, NAN, 0.1],
    ),
    "Laplace": ("Laplace(x[t], 0.5)", lambda y, x: stats.laplace.pdf(y, x, 0.5), [NAN, 2.0, -0.2, 1.0]),
    "counts": (
        "Poisson(3 * exp(x[t]))",
        lambda y, x: stats.poisson.pmf(y, 3 * np.exp(x)),
        [0, 4, 30, NAN, 0],
    ),
    "a shape, which has no derivative": (
        "BetaBinomial(9, exp(x[t]), 2)",
        lambda y, x: stats.betabinom.pmf(y, 9, np.exp(x), 2),
        [0, 9, 4, 7],
    ),
}


def solved(name, sd):
    _, density, y = OBSERVATIONS[name]
    width, rows = GRID[1] - GRID[0], [1.0 if np.isnan(value) else density(value, GRID) for value in y]
    return smoothed(
        width * stats.norm.pdf(GRID, 0.2), width * stats.norm.pdf(GRID, 0.8 * GRID[:, None], sd), rows
    )


@functools.cache
def observed_through(name):
    law, _, y = OBSERVATIONS[name]
    return Case(
        AUTOREGRESSION + law, y, posterior("s", *nodes(0.3, 1.2, 10), GRID, functools.partial(solved, name))
    )


@functools.cache
def regimes():
    """From [0], with a transition that reads an input, and an observation that reads the state before."""
    text = """
    a ~ Normal(0.5, 1)
    input u[t]
    s[0] ~ Bernoulli(0.3)
    s[t] ~ Bernoulli(expit(a * u[t] + 2 * s[t-1] - 1))
    level[t] = 1.5 * s[t] - s[t-1]
    observe y[t] ~ Normal(level[t], 0.8)
    """
    y, u, states = np.array([1.2, NAN, -0.9, 0.6]), np.array([1.0, -2.0, 0.5, 2.0]), np.arange(2.0)

    def solve(a):
        ups = special.expit(a * u[:, None, None] + 2 * states[:, None] - 1)
        seen = np.nan_to_num(stats.norm.pdf(y[:, None, None], 1.5 * states - states[:, None], 0.8), nan=1.0)
        likelihood, chances = smoothed(
            np.array([0.7, 0.3]), 1.0, [1.0, *np.where(states, ups, 1 - ups) * seen]
        )
        return likelihood, chances[1:]

    values, weights = nodes(-6, 7)
    return Case(
        text,
        {"y": y, "u": u},
        posterior("a", values, weights * stats.norm.pdf(values, 0.5), states, solve, "s"),
    )


@functools.cache
def decay():
    """No transition is random. The first state is not Normal, and a parameter is discrete."""
    text = """
    n ~ Binomial(3, 0.4)
    x[1] ~ Gamma(3, rate=1)
    x[t] = sqrt(x[t-1]) + n
    observe y[t] ~ Poisson(x[t])
    """
    y, (first, weights), components = [5, 2, 4], nodes(0, 25, 100), []
    for n in range(4):
        x = [first, np.sqrt(first) + n, np.sqrt(np.sqrt(first) + n) + n]
        weight = weights * stats.gamma.pdf(first, 3) * stats.binom.pmf(n, 3, 0.4)
        weight = weight * np.prod([stats.poisson.pmf(*pair) for pair in zip(y, x, strict=True)], axis=0)
        components.append((weight, {"n": (n, 0), "x[1]": (first, 0), "x[3]": (x[2], 0)}))
    return Case(text, y, mixture(components))


def _conjugate(text, y, grid, first, move, density):
    points, widths = grid
    rows = [1.0 if np.isnan(value) else density(value, points) for value in y]

    def solve(k):
        return smoothed(widths * first.pdf(points), widths * move(k, points[:, None]).pdf(points), rows)

    return Case("k ~ Uniform(2, 6)\n" + text, y, posterior("k", *nodes(2, 6, 10), points, solve))


@functools.cache
def gamma_counts():
    return _conjugate(
        "x[1] ~ Gamma(3, rate=2)\nx[t] ~ Gamma(k, rate=k / (0.5 + x[t-1] / 2))\nobserve y[t] ~ Poisson(2 * x[t])",
        [2, 9, NAN, 0],
        nodes(0, 25, 200),
        stats.gamma(3, scale=0.5),
        lambda k, x: stats.gamma(k, scale=(0.5 + x / 2) / k),
        lambda y, x: stats.poisson.pmf(y, 2 * x),
    )


@functools.cache
def beta_counts():
    return _conjugate(
        "x[1] ~ Beta(2, 2)\nx[t] ~ Beta(1 + k * x[t-1], 1 + k * (1 - x[t-1]))\nobserve y[t] ~ Binomial(8, x[t])",
        [3, 8, NAN, 1],
        nodes(0, 1, 200),
        stats.beta(2, 2),
        lambda k, x: stats.beta(1 + k * x, 1 + k * (1 - x)),
        lambda y, x: stats.binom.pmf(y, 8, x),
    )


@functools.cache
def bent():
    """A Normal transition that is not linear, seen through a deterministic state."""
    return _conjugate(
        "x[1] ~ Normal(0, 1)\nx[t] ~ Normal(2 * sin(x[t-1]), precision=k)\nm[t] = 1 - 2 * x[t]\n"
        "observe y[t] ~ Normal(m[t], 0.9)",
        [0.3, -3.0, NAN, 2.0],
        nodes(-7, 7, 200),
        stats.norm(),
        lambda k, x: stats.norm(2 * np.sin(x), k**-0.5),
        lambda y, x: stats.norm.pdf(y, 1 - 2 * x, 0.9),
    )
