"""The single panels from which figures are made. A name from the data is drawn as it is, and never as mathtext."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, pyplot, ticker
from scipy import signal, stats

MOST_NAMED_ROWS, MOST_POINTS, LONGEST_LAG = 100, 2000, 60
BANDS = (((0.05, 0.95), 0.2), ((0.25, 0.75), 0.35))
# A row is marked if the filter's ESS after it is less than this share of the particles.
POORLY_EXPLAINED, MOST_MARKED = 0.05, 5


def _titled(ax: Any, title: str) -> None:
    ax.set_title(title, loc="left", fontsize=10, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=8)


def _along(ax: Any, times: Any) -> Any:
    """Each row's position on the time axis. Labels that are not rising numbers or dates are spaced evenly."""
    if times.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    if times.dtype.kind == "M" or (times.dtype.kind in "iuf" and (np.diff(times) > 0).all()):
        return times
    places = np.unique(np.linspace(0, len(times) - 1, 8).astype(int))
    ax.set_xticks(places + 1, [str(times[place]) for place in places], parse_math=False)
    return np.arange(1, len(times) + 1)


def trace(ax: Any, label: str, draws: Any) -> None:
    stride = -(-draws.shape[1] // MOST_POINTS)
    ax.plot(np.arange(draws.shape[1])[::stride], draws[:, ::stride].T, linewidth=0.4, alpha=0.8)
    _titled(ax, f"{label}, by draw")


def autocorrelation(ax: Any, label: str, draws: Any) -> None:
    offsets = np.nan_to_num(draws - draws.mean(), posinf=0.0, neginf=0.0)
    products = signal.fftconvolve(offsets, offsets[:, ::-1], axes=1)[:, draws.shape[1] - 1 :][
        :, : LONGEST_LAG + 1
    ]
    ax.plot((products / products[:, :1]).T, linewidth=0.8)
    ax.axhline(0, color="0.6", linewidth=0.6)
    ax.set_ylim(-0.25, 1.05)
    _titled(ax, f"{label}, autocorrelation by lag")


def prior_and_posterior(ax: Any, label: str, draws: Any, prior: Any) -> None:
    """Histograms of the posterior and the prior over the posterior's range, where a wide prior looks flat."""
    draws = draws[np.isfinite(draws)]
    low, high = np.quantile(draws, [0.002, 0.998]) if draws.size else (0.0, 1.0)
    margin = 0.35 * (high - low) or abs(low) / 10 or 0.5
    edges = np.linspace(low - margin, high + margin, 50)
    if (draws % 1 == 0).all() and high - low < 50:
        edges = np.arange(low - 1.5, high + 2)
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.stairs(
        np.histogram(draws, edges)[0] / max(draws.size, 1) / np.diff(edges),
        edges,
        fill=True,
        alpha=0.6,
        label="posterior",
    )
    if prior is not None and not np.isnan(prior).all():
        ax.stairs(
            np.histogram(prior[np.isfinite(prior)], edges)[0] / prior.size / np.diff(edges),
            edges,
            color="C1",
            baseline=None,
            label="prior",
        )
        ax.legend(frameon=False, fontsize=7, loc="upper right")
    ax.set_yticks([])
    ax.locator_params(axis="x", nbins=5)
    _titled(ax, label)


def _ribbon(ax: Any, places: Any, draws: Any, colour: str, name: str) -> None:
    draws = draws.reshape(-1, draws.shape[-1])[:: -(-draws[..., 0].size // MOST_POINTS)]
    for levels, alpha in BANDS:
        ax.fill_between(places, *np.quantile(draws, levels, axis=0), color=colour, alpha=alpha, linewidth=0)
    ax.plot(
        places,
        np.median(draws, axis=0),
        color=colour,
        linewidth=1,
        marker="_" if len(places) == 1 else "",
        label=name,
    )


def bands(ax: Any, title: str, times: Any, draws: Any, data: Any) -> None:
    places = _along(ax, times)
    if draws is not None:
        _ribbon(ax, places, draws, "C0", "median, 50% and 90%")
    if data is not None:
        ax.plot(places, data, ".", color="black", markersize=3 if len(places) < 500 else 1, label="data")
    ax.legend(frameon=False, fontsize=7, ncols=3, loc="lower right", bbox_to_anchor=(1, 0.98))
    _titled(ax, title)


def forecast(ax: Any, past: Any, times: Any, draws: Any) -> None:
    counted = _along(ax, past) is not past
    _ribbon(ax, len(past) + 1 + np.arange(len(times)) if counted else times, draws, "C1", "forecast")


def filter_ess(ax: Any, ess: Any, particles: int) -> None:
    shares, times = np.maximum(ess.to_numpy(), 1) / particles, ess["time"].to_numpy()
    places = _along(ax, times)
    ax.semilogy(places, shares, linewidth=0.8)
    for row in np.argsort(shares)[:MOST_MARKED]:
        if shares[row] < POORLY_EXPLAINED:
            ax.plot(places[row], shares[row], "o", color="C3", markersize=4)
            ax.annotate(f" row {row + 1}", (places[row], shares[row]), color="C3", fontsize=8)
    ax.set_ylim(0.6 / particles, 1.4)
    ax.yaxis.set_major_formatter(ticker.FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    _titled(ax, "The filter's ESS after each row: a deep dip is a row that the model cannot explain")


def rank_histogram(ax: Any, label: str, ranks: Any) -> None:
    bins = min(max(len(ranks) // 10, 4), 20)
    ax.axhspan(*stats.binom.ppf([0.005, 0.995], len(ranks), 1 / bins), color="0.88", zorder=0)
    ax.axhline(len(ranks) / bins, color="0.4", linewidth=0.6)
    ax.hist(ranks, bins, range=(0, 1), alpha=0.7, edgecolor="white")
    ax.set_xlim(0, 1)
    _titled(ax, f"{label}: the truth's rank")


def density(ax: Any, found: pd.DataFrame, data: Any) -> None:
    ax.fill_between(found.index, found["q05"], found["q95"], alpha=0.25, linewidth=0)
    ax.plot(found.index, found["mean"])
    ax.plot(data, np.zeros(len(data)), "|", color="black")
    _titled(ax, f"{found.index.name}: the predictive density with its 90% band, and the data")


def heat_map(together: pd.DataFrame, partition: pd.Series, ax: Any = None) -> Any:
    """A heat map of the co-clustering probabilities. Rows are sorted by cluster, with its surest members first."""
    matrix, clusters = together.to_numpy(), partition.to_numpy()
    belonging = np.array([matrix[row, clusters == cluster].mean() for row, cluster in enumerate(clusters)])
    order = np.lexsort((-belonging, clusters))
    ax = ax or pyplot.subplots(figsize=(8.4, 7.2), layout="constrained")[1]
    image = ax.imshow(matrix[np.ix_(order, order)], cmap="Blues", vmin=0, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="Probability of sharing a cluster", shrink=0.8)
    edges = np.concatenate([[0], np.cumsum(np.bincount(clusters)[1:])]) - 0.5
    for low, high in pairwise(edges):
        ax.add_patch(pyplot.Rectangle((low, low), high - low, high - low, fill=False, edgecolor="darkorange"))
    if len(order) <= MOST_NAMED_ROWS:
        names, size = [str(together.index[row]) for row in order], min(9.0, 420 / len(order))
        ax.set_xticks(range(len(order)), names, rotation=90, fontsize=size, parse_math=False)
        ax.set_yticks(range(len(order)), names, fontsize=size, parse_math=False)
        ax.tick_params(length=0)
    else:
        ax.set(xlabel="Rows, sorted", ylabel="Rows, sorted")
    ax.set_title(f"Co-clustering, with the representative partition into {clusters.max()} outlined")
    return ax.figure
