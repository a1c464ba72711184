"""Default fits of awkward observation laws, against sums over a grid that share no code with ppl.

The states enter means, spreads, shapes and bounds. A fit that misses must have warned.

Usage: python benchmarks/shapes.py [--rows 50] [--seeds 1] [--scheme auto] [NUMBER ...]
"""

import argparse
import re
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import exp
from references import MOST_ERRORS, MOST_SD_ERROR, discrepancies
from scipy import stats
from scipy.special import expit

import ppl

LEAST_A, LEAST_B, NODES = 0.1, {1: 0.02, 2: 0.1}, 32
GRIDS = {1: np.linspace(-7, 7, 701), 2: np.linspace(-6, 6, 161)}


class Shape(NamedTuple):
    """With two states, b is the sd of the steps of h. With one, it is a parameter of the observation."""

    law: str
    density: Callable[..., Any]  # of y, x, and h or b
    move: str = "Normal(0.8 * x[t-1], a)"
    move_density: Callable[..., Any] = lambda new, old, a: stats.norm.pdf(new, 0.8 * old, a)
    series: int = 1


def above(y: Any, mean: Any, sd: Any, bound: Any) -> Any:
    return (y > bound) * exp(stats.norm.logpdf(y, mean, sd) - stats.norm.logsf(bound, mean, sd))


def resolved(y: Any, mean: Any, sd: Any, states: int = 2) -> Any:
    """A peak narrower than the grid would fall between its points. Beside the state's steps, this one is as sharp."""
    return stats.norm.pdf(y, mean, np.maximum(sd, 0.6 * (GRIDS[states][1] - GRIDS[states][0])))


def counts(y: Any, mean: Any, size: Any) -> Any:
    return stats.nbinom.pmf(y, size, size / (size + mean))


normal, student = stats.norm.pdf, stats.t.pdf
SHAPES = [
    Shape("Normal(x, exp(b * x))", lambda y, x, b: normal(y, x, exp(b * x))),
    Shape("Normal(x, b * (1 + x^2))", lambda y, x, b: normal(y, x, b * (1 + x**2))),
    Shape("StudentT(1 + exp(x), x, b)", lambda y, x, b: student(y, 1 + exp(x), x, b)),
    Shape("Gamma(1 + exp(x + 1), scale=b)", lambda y, x, b: stats.gamma.pdf(y, 1 + exp(x + 1), scale=b)),
    Shape("NegativeBinomial(exp(x + 2), exp(x) / b)", lambda y, x, b: counts(y, exp(x + 2), exp(x) / b)),
    Shape(
        "Beta(1 + 9 * expit(x) / b, 1 + 9 * expit(-x))",
        lambda y, x, b: stats.beta.pdf(y, 1 + 9 * expit(x) / b, 1 + 9 * expit(-x)),
    ),
    Shape("Normal(x, b) in (0, inf)", lambda y, x, b: above(y, x, b, 0)),
    Shape("Normal(x, b) in (x - 0.3, inf)", lambda y, x, b: above(y, x, b, x - 0.3)),
    Shape("Uniform(x - b, x + b)", lambda y, x, b: stats.uniform.pdf(y, x - b, 2 * b)),
    Shape("Normal(max(x, 0), b)", lambda y, x, b: normal(y, np.maximum(x, 0), b)),
    Shape("Normal(2 * tanh(x), b)", lambda y, x, b: normal(y, 2 * np.tanh(x), b)),
    Shape("Laplace(x, b * exp(x / 2))", lambda y, x, b: stats.laplace.pdf(y, x, b * exp(x / 2))),
    Shape("Cauchy(x, b)", lambda y, x, b: stats.cauchy.pdf(y, x, b)),
    Shape(
        "Binomial(30, b / 2 + 0.5 * expit(2 * x))",
        lambda y, x, b: stats.binom.pmf(y, 30, b / 2 + 0.5 * expit(2 * x)),
    ),
    Shape("Poisson(5 * b + exp(2 * x))", lambda y, x, b: stats.poisson.pmf(y, 5 * b + exp(2 * x))),
    Shape("LogNormal(x, b * expit(x))", lambda y, x, b: resolved(np.log(y), x, b * expit(x), states=1)),
    Shape("Normal(sin(2 * x), b)", lambda y, x, b: normal(y, np.sin(2 * x), b)),
    Shape("Normal(exp(x), b * exp(x / 2))", lambda y, x, b: normal(y, exp(x), b * exp(x / 2))),
    Shape("StudentT(3, x, b / 2)", lambda y, x, b: student(y, 3, x, b / 2), series=2),
    Shape(
        "StudentT(5, x, b)",
        lambda y, x, b: student(y, 5, x, b),
        "Normal(1.5 * tanh(x[t-1]), a)",
        lambda new, old, a: normal(new, 1.5 * np.tanh(old), a),
    ),
    Shape(
        "Laplace(x, b)",
        lambda y, x, b: stats.laplace.pdf(y, x, b),
        "StudentT(6, 0.6 * x[t-1], a)",
        lambda new, old, a: student(new, 6, 0.6 * old, a),
    ),
    Shape("Normal(x, exp(h))", lambda y, x, h: resolved(y, x, exp(h))),
    Shape("Normal(x, exp(h - 1.5))", lambda y, x, h: resolved(y, x, exp(h - 1.5))),
    Shape("Normal(x + h, exp(h / 2))", lambda y, x, h: normal(y, x + h, exp(h / 2))),
    Shape("Normal(x * (2 + h), 0.5)", lambda y, x, h: normal(y, x * (2 + h), 0.5)),
    Shape("StudentT(4, x, exp(h / 2))", lambda y, x, h: student(y, 4, x, exp(h / 2))),
    Shape("StudentT(1 + exp(h), x, 0.4)", lambda y, x, h: student(y, 1 + exp(h), x, 0.4)),
    Shape(
        "Gamma(exp(h + 2), rate=exp(h + 2 - x))",
        lambda y, x, h: stats.gamma.pdf(y, exp(h + 2), scale=exp(x - h - 2)),
    ),
    Shape("NegativeBinomial(exp(x + 2), exp(h + 1))", lambda y, x, h: counts(y, exp(x + 2), exp(h + 1))),
    Shape("Beta(exp(x + 2), exp(h + 2))", lambda y, x, h: stats.beta.pdf(y, exp(x + 2), exp(h + 2))),
    Shape("Laplace(x, exp(h / 2))", lambda y, x, h: stats.laplace.pdf(y, x, exp(h / 2))),
    Shape("LogNormal(x, exp(h / 2 - 0.5))", lambda y, x, h: normal(np.log(y), x, exp(h / 2 - 0.5))),
    Shape("Normal(x, exp(h / 2)) in (0, inf)", lambda y, x, h: above(y, x, exp(h / 2), 0)),
    Shape("Normal(x, exp(h / 2)) in (x - 1, inf)", lambda y, x, h: above(y, x, exp(h / 2), x - 1)),
    Shape("Normal(max(x, h), 0.4)", lambda y, x, h: normal(y, np.maximum(x, h), 0.4)),
    Shape("Poisson(exp(x + 1) + exp(h + 1))", lambda y, x, h: stats.poisson.pmf(y, exp(x + 1) + exp(h + 1))),
    Shape(
        "BetaBinomial(20, exp(x + 1), exp(h + 1))",
        lambda y, x, h: stats.betabinom.pmf(y, 20, exp(x + 1), exp(h + 1)),
    ),
    Shape("Normal(0, sqrt(exp(x) + exp(h)))", lambda y, x, h: normal(y, 0, np.sqrt(exp(x) + exp(h)))),
]


def states_of(shape: Shape) -> int:
    return 2 if "h" in shape.density.__code__.co_varnames else 1


def text_of(shape: Shape) -> str:
    law = re.sub(r"\b([xh])\b", r"\1[t]", shape.law)
    lines = [
        f"a ~ Uniform({LEAST_A}, 1)",
        f"b ~ Uniform({LEAST_B[states_of(shape)]}, 1)",
        f"x[1] ~ Normal(0, 1)\nx[t] ~ {shape.move}",
        *["h[1] ~ Normal(0, 1)\nh[t] ~ Normal(0.8 * h[t-1], b)"] * (states_of(shape) - 1),
        *(f"observe {name}[t] ~ {law}" for name in "yw"[: shape.series]),
    ]
    return "\n".join(lines)


def on_a_grid(shape: Shape, observed: np.ndarray) -> dict[str, dict[str, float]]:
    """The posterior of a, b and the states at the middle row, for (rows, series) of data."""
    two, middle = states_of(shape) == 2, len(observed) // 2
    grid, (points, weights) = GRIDS[states_of(shape)], np.polynomial.legendre.leggauss(NODES)
    a, b = (least + (1 - least) * (points + 1) / 2 for least in (LEAST_A, LEAST_B[states_of(shape)]))
    step = grid[1] - grid[0]
    # Arrays are by (x, b, h). With one state, h has one value.
    others = step * normal(grid, 0.8 * grid[:, None], b[:, None, None]) if two else np.ones((NODES, 1, 1))
    arguments = grid[:, None, None], grid if two else b[:, None]
    rows = [np.prod([shape.density(y, *arguments) for y in row], axis=0) for row in observed]

    def moved(chances: np.ndarray, of_x: np.ndarray, of_h: np.ndarray) -> np.ndarray:
        return (np.tensordot(of_x, chances, (0, 0)).swapaxes(0, 1) @ of_h).swapaxes(0, 1)

    joint, logs = [], np.zeros((NODES, NODES))
    for index, sd in enumerate(a):
        move = step * shape.move_density(grid, grid[:, None], sd)
        forward = normal(grid)[:, None, None] * np.ones((NODES, 1)) * (normal(grid) if two else 1) * rows[0]
        backward = np.ones_like(forward)
        for row in range(1, len(rows)):
            if row <= middle:
                latest = forward = moved(forward, move, others) * rows[row]
            else:
                later = rows[len(rows) + middle - row]
                latest = backward = moved(backward * later, move.T, others.swapaxes(1, 2))
            scale = latest.max(axis=(0, 2)) + 1e-300
            latest /= scale[:, None]
            logs[index] += np.log(scale)
        joint.append(forward * backward)
    chances = np.array(joint) * (exp(logs - logs.max()) * np.outer(weights, weights))[:, None, :, None]
    names = {"a": (0, a), f"x[{middle + 1}]": (1, grid), "b": (2, b)} | (
        {f"h[{middle + 1}]": (3, grid)} if two else {}
    )
    found = {}
    for name, (axis, values) in names.items():
        own = chances.sum(axis=tuple({0, 1, 2, 3} - {axis})) / chances.sum()
        sd = np.sqrt(own @ (values - own @ values) ** 2)
        # The grid itself errs by up to about this much where a density jumps.
        found[name] = {"mean": own @ values, "sd": sd, "mcse": 0.01 * sd}
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int, default=range(len(SHAPES)))
    parser.add_argument("--rows", type=int, default=50)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--scheme", default="auto")
    options = parser.parse_args()
    for number in options.numbers:
        shape = SHAPES[number]
        model, names = ppl.parse(text_of(shape)), list("yw"[: shape.series])
        for seed in range(1, options.seeds + 1):
            truth = {"a": 0.5, "b": 0.5 if states_of(shape) == 2 else 0.3}
            data, start = ppl.simulate(model, options.rows, truth, seed=seed)[names], time.perf_counter()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fit = ppl.infer(model, data, scheme=options.scheme, seed=seed, progress=False)
            seconds = time.perf_counter() - start
            with np.errstate(all="ignore"):
                found = np.abs([*discrepancies(fit, on_a_grid(shape, data.to_numpy())).values()]).max(axis=0)
            matches = found[0] < MOST_ERRORS and found[1] < MOST_SD_ERROR
            print(
                f"{number:2} {shape.law:46} {'match' if matches else 'warns' if caught else 'WRONG'} {seconds:5.1f} s"
                f" {fit.plan.filter:9} {fit.plan.sampler:5} {fit.plan.particles:5}"
                f"  worst mean {found[0]:.1f}, sd {found[1]:.0%}",
                *(note for note in fit.plan.notes if "set aside" in note),
                *(warning.message for warning in caught),
                flush=True,
            )


if __name__ == "__main__":
    main()
