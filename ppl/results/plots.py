"""Pictures. A name from the data is drawn as it is, and never read as mathematics."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot

MOST_NAMED_ROWS = 100


def heat_map(together: pd.DataFrame, partition: pd.Series, ax: Any = None) -> Any:
    """Within a cluster, the rows that belong to it most surely come first."""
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
