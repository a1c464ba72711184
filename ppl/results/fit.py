"""The result of `infer`."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl.errors import InferenceError
from ppl.results.diagnostics import diagnose
from ppl.tuning.plan import Plan

if TYPE_CHECKING:
    from ppl.results.clustering import Clustering

SUMMARY_COLUMNS = ("mean", "sd", "q05", "q50", "q95", "mcse", "ess_bulk", "ess_tail", "r_hat")


class Fit:
    """Draws from a posterior, as `ppl.infer` returns them.

    Attributes:
        posterior: parameters and derived quantities by (chain, draw), and states by (chain, draw, time).
            An array's own axes follow. `time` is the time column, or else counts the rows from 1. A random
            state at [0] is the variable "x[0]". A mixture has its labels by (chain, draw, row), and `clusters`.
        sample_stats: `accepted`, `log_likelihood` and each pseudo-observation, by (chain, draw).
        plan: what was run, and why.
    """

    def __init__(
        self,
        posterior: xr.Dataset,
        sample_stats: xr.Dataset,
        plan: Plan,
        parameters: tuple[str, ...],
        clustering: "Clustering | None" = None,
    ) -> None:
        self.posterior = posterior
        self.sample_stats = sample_stats
        self.plan = plan
        self._parameters = parameters
        self._clustering = clustering

    def _scalars(self) -> Iterator[tuple[str, Any]]:
        for name in self._parameters:
            draws = self.posterior[name].to_numpy().astype(np.float64)
            for at in np.ndindex(draws.shape[2:]):
                yield f"{name}[{','.join(str(index + 1) for index in at)}]" if at else name, draws[:, :, *at]

    def summary(self) -> pd.DataFrame:
        """A row for each element of a parameter or derived quantity. `mcse` is the Monte Carlo error of the mean."""
        rows, names = [], []
        for name, draws in self._scalars():
            names.append(name)
            with np.errstate(invalid="ignore", over="ignore"):
                moments = [draws.mean(), draws.std(ddof=1) if draws.size > 1 else np.nan]
                rows.append(
                    [*moments, *np.quantile(draws, [0.05, 0.5, 0.95]), *asdict(diagnose(draws)).values()]
                )
        return pd.DataFrame(rows, index=names, columns=list(SUMMARY_COLUMNS), dtype=float)

    @property
    def _clusters(self) -> "Clustering":
        if self._clustering is None:
            raise InferenceError("This fit has no clusters: they come from a model with x[i] ~ CRP(alpha).")
        return self._clustering

    def coclustering(self) -> pd.DataFrame:
        """For a mixture, the probability that two rows share a cluster: (rows, rows), labelled by individual."""
        return self._clusters.coclustering()

    def partition(self) -> pd.Series:
        """The draw that agrees best with `coclustering`: each row's cluster, numbered from 1 by falling size."""
        return self._clusters.partition()

    def cluster_parameters(self, draws: int | None = None) -> xr.Dataset:
        """Draws of the parameters of the clusters in `partition`, given it: by (draw, cluster) and their own axes."""
        return self._clusters.parameters(draws)

    def predictive_density(self, values: Any = None, inputs: Any = None) -> pd.DataFrame:
        """For a mixture of one variable, the density of a new row at `values`: columns mean, q05 and q95.

        >>> fit.predictive_density(np.linspace(5, 40, 200)).plot()
        """
        return self._clusters.density(values, inputs)

    def plot_coclustering(self, ax: Any = None) -> Any:
        """A heat map of `coclustering`, sorted by `partition`. Returns the matplotlib figure."""
        from ppl.results.plots import heat_map

        return heat_map(self.coclustering(), self.partition(), ax)

    def __repr__(self) -> str:
        formats = dict.fromkeys(SUMMARY_COLUMNS, ".4g") | {
            "mcse": ".2g",
            "ess_bulk": ".0f",
            "ess_tail": ".0f",
            "r_hat": "#.4g",
        }
        table = self.summary().to_string(
            formatters={name: f"{{:{spec}}}".format for name, spec in formats.items()}
        )
        return f"{self.plan}\n\n{table if self._parameters else 'The model has no parameters.'}"
