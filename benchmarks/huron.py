"""The posterior of huron's mean level by importance sampling on dense Gaussian algebra, with no filter or chain.

Usage: python benchmarks/huron.py

Near a unit root the data say little of the mean, so its posterior has a long tail that a short chain misses. Here the
mean is integrated out exactly, the sd on a grid, and the proposal for the other three reaches the unit root.
"""

import numpy as np
import pandas as pd
from references import CASES
from scipy import linalg, signal, stats

DRAWS, PRIOR_MEAN, PRIOR_SD, SIGMAS = 120_000, 579.0, 10.0, np.linspace(0.45, 1.1, 40)


def moments(y: np.ndarray, first: float, second: float, theta: float) -> np.ndarray:
    """The density of the data, up to a constant, times 1, the mean and its square."""
    rows, slopes = len(y), (first * (1 - second), second)
    variance, start = 1 / ((1 - first**2) * (1 - second**2)), np.zeros(len(y) + 1)
    start[:2] = variance, variance * (first - slopes[0])
    of_state = signal.lfilter([1], [1, -slopes[0], -slopes[1]], start)
    neighbours = of_state[1:] + np.r_[of_state[1], of_state[: rows - 1]]
    try:
        factor = np.linalg.cholesky(linalg.toeplitz((1 + theta**2) * of_state[:rows] + theta * neighbours))
    except np.linalg.LinAlgError:
        return np.zeros(3)
    whitened = linalg.solve_triangular(factor, np.c_[y, np.ones(rows)], lower=True)
    (squares, cross), (_, ones) = whitened.T @ whitened
    precision = ones / SIGMAS**2 + PRIOR_SD**-2
    mean = cross / SIGMAS**2 / precision
    log_scale = np.log(np.diag(factor)).sum() + rows * np.log(SIGMAS) + 0.5 * np.log(precision)
    weights = np.exp(0.5 * (mean**2 * precision - squares / SIGMAS**2) - log_scale - SIGMAS**2 / 8)
    return np.array([weights.sum(), weights @ mean, weights @ (mean**2 + 1 / precision)])


def main() -> None:
    y, random = (
        pd.read_csv(CASES / "huron" / "data.csv")["y"].to_numpy() - PRIOR_MEAN,
        np.random.default_rng(0),
    )
    shape = (DRAWS, 3)
    shares = np.where(random.random(shape) < 0.5, random.random(shape), random.beta(1, 0.4, shape)).clip(
        0, 1 - 1e-9
    )
    proposal = (0.5 + 0.5 * stats.beta.pdf(shares, 1, 0.4)).prod(axis=1, keepdims=True)
    weighted = np.array([moments(y, *point) for point in 2 * shares - 1]) / proposal
    for name, part in [*enumerate(np.array_split(weighted, 4), 1), ("all", weighted)]:
        _, mean, square = part.sum(axis=0) / part[:, 0].sum()
        print(f"part {name}: mean {PRIOR_MEAN + mean:.3f}, sd {np.sqrt(square - mean**2):.3f}")


if __name__ == "__main__":
    main()
