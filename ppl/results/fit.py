"""The result of `infer`."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl.errors import InferenceError, ModelError
from ppl.language.matrix_laws import repeated_elements
from ppl.mcmc.plan import Plan
from ppl.results.assembly import elements
from ppl.results.diagnostics import DIAGNOSTICS, MOMENTS, statistics
from ppl.runtime.resources import available_cores

SUMMARY_COLUMNS = (*MOMENTS, *DIAGNOSTICS)
SUMMARY_FORMATS = dict.fromkeys(SUMMARY_COLUMNS, ".4g") | {
    "mcse": ".2g",
    "ess_bulk": ".0f",
    "ess_tail": ".0f",
    "r_hat": "#.4g",
}


class Fit:
    """Draws from a posterior, as `ppl.infer` and `ppl.open` return them.

    Attributes:
        posterior: parameters and derived quantities by (chain, draw), and states by (chain, draw, time).
            An array's own axes follow. `time` holds the data's times, dates or index, or else counts the rows
            from 1. A random state at [0] is the variable "x[0]". A mixture has its labels by (chain, draw, row),
            and `clusters`.
        sample_stats: `accepted`, `log_likelihood` and each pseudo-observation, by (chain, draw).
        plan: what was run, and why.
    """

    def __init__(
        self, posterior: xr.Dataset, sample_stats: xr.Dataset, plan: Plan, parameters: tuple[str, ...]
    ) -> None:
        self.posterior, self.sample_stats, self.plan = posterior, sample_stats, plan
        self._parameters = parameters
        self._source: Any = None

    @property
    def _run(self) -> Any:
        if self._source is None:
            raise InferenceError("This Fit was built from draws alone. Use one from ppl.infer or ppl.open.")
        return self._source

    def _repeated(self) -> set[str]:
        """The elements of symmetric matrices that are not listed. A fit with no usable model lists them all."""
        with suppress(ModelError):
            return set(repeated_elements(self._source.bound.program) if self._source else ())
        return set()

    def _scalars(self) -> dict[str, Any]:
        arrays = (
            (name, self.posterior[name].to_numpy().astype(float, copy=False)) for name in self._parameters
        )
        pairs, repeated = (
            (pair for name, values in arrays for pair in elements(name, values, 2)),
            self._repeated(),
        )
        return {label: draws for label, draws in pairs if label not in repeated}

    def summary(self) -> pd.DataFrame:
        """A row for each element of a parameter or derived quantity. `mcse` is the Monte Carlo error of the mean.

        An LKJ, Wishart or InverseWishart matrix has a row for each free element of its upper triangle.
        """
        scalars = self._scalars()
        with ThreadPoolExecutor(available_cores()) as pool:
            draws, ranked = list(scalars.values()), SUMMARY_COLUMNS.index("ess_bulk")
            # Rounding breaks the ties among folded draws, so the ranks are taken on the scale that judged the run.
            moments = statistics(draws, SUMMARY_COLUMNS[:ranked], pool.map)
            rows = np.hstack([moments, statistics(draws, SUMMARY_COLUMNS[ranked:], pool.map, rescaled=True)])
        summary = pd.DataFrame(rows, index=list(scalars), columns=list(SUMMARY_COLUMNS), dtype=float)
        fixed = self._source.record.problem["fixed"] if self._source else {}
        summary.attrs["fixed"] = [label for label in scalars if label in fixed]
        for label in summary.attrs["fixed"]:
            summary.loc[label, ["mean", "sd"]] = fixed[label], 0.0
        return summary

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, which `ppl.open`, xarray and ArviZ can read. It appears whole or not at all."""
        self._run.save(path)

    def extend(
        self, draws: int, *, threads: int | None = None, progress: bool = True, client: Any = None
    ) -> "Fit":
        """Add `draws` to each chain, from where it stopped. Returns this same fit."""
        run, before = self._run, self._run.datasets
        try:
            run.extend(draws, threads, progress, client)
        finally:
            if run.datasets is not before:  # a cluster that fails part of the way leaves draws too
                vars(self).update(vars(fit_of(run)))
        self._run.warn(stacklevel=2)
        return self

    def to_arviz(self) -> Any:
        """With the sample statistics and the data: an InferenceData for ArviZ 0.x, and a DataTree for 1.x."""
        try:
            import arviz
        except ImportError:
            raise InferenceError("to_arviz needs ArviZ. Install it with: pip install arviz") from None
        groups = self._run.groups() | {"posterior": self.posterior, "sample_stats": self.sample_stats}
        return (
            arviz.InferenceData(**groups)
            if arviz.__version__.startswith("0.")
            else xr.DataTree.from_dict(groups)
        )

    def forecast(
        self, steps: int | None = None, *, inputs: Any = None, times: Any = None, seed: int | None = None
    ) -> xr.Dataset:
        """The states and observations of the next `steps` rows, by (chain, draw, time): one future for each draw.

        `inputs` has those rows of the model's inputs. `times` are theirs; by default the data's spacing goes on.
        """
        return self._run.forecast(steps, inputs, times, seed)

    def posterior_predictive(self, draws: int | None = None, *, seed: int | None = None) -> xr.Dataset:
        """The observations drawn afresh given each draw's parameters and states, by (chain, draw, time or row).

        `draws` limits how many of each chain's are used. A lag such as y[t-1] is that of the real data.
        """
        return self._run.replicate(draws, seed)

    def log_evidence(self, *, error: float = 0.02, seed: int | None = None) -> tuple[float, float]:
        """The log marginal likelihood and its standard error. It works until that is `error`, or for a few minutes."""
        return self._run.log_evidence(error, seed)

    def plot(self, kind: str = "overview", **options: Any) -> Any:
        """A matplotlib figure: "overview", "traces", "autocorrelation", "priors", "states", "forecast" or "filter".

        "forecast" takes the arguments of `forecast`. The pictures of parameters and states take `names`.

        >>> fit.plot("forecast", steps=20).savefig("forecast.png")
        """
        from ppl.results.pages import plot

        return plot(self, kind, options)

    def coclustering(self) -> pd.DataFrame:
        """For a mixture, the probability that two rows share a cluster: (rows, rows), labelled by individual."""
        return self._run.clustering.coclustering()

    def partition(self) -> pd.Series:
        """The draw that agrees best with `coclustering`: each row's cluster, numbered from 1 by falling size."""
        return self._run.clustering.partition()

    def cluster_parameters(self, draws: int | None = None) -> xr.Dataset:
        """Draws of the parameters of the clusters in `partition`, given it: by (draw, cluster) and their own axes."""
        return self._run.clustering.parameters(draws)

    def predictive_density(self, values: Any = None, inputs: Any = None) -> pd.DataFrame:
        """For a mixture of one variable, the density of a new row at `values`: columns mean, q05 and q95.

        >>> fit.predictive_density(np.linspace(5, 40, 200)).plot()
        """
        return self._run.clustering.density(values, inputs)

    def plot_coclustering(self, ax: Any = None) -> Any:
        """A heat map of `coclustering`, sorted by `partition`. Returns the matplotlib figure."""
        from ppl.results.plots import heat_map

        return heat_map(self.coclustering(), self.partition(), ax)

    def _formatted(self) -> pd.DataFrame:
        summary = self.summary()
        table = pd.DataFrame(
            {name: summary[name].map(f"{{:{spec}}}".format) for name, spec in SUMMARY_FORMATS.items()}
        )
        for label in summary.attrs["fixed"]:
            table.loc[label, "sd":] = ["fixed", *[""] * (len(SUMMARY_COLUMNS) - 2)]
        return table

    def __repr__(self) -> str:
        table = self._formatted()
        return f"{self.plan}\n\n{table.to_string() if len(table) else 'The model has no parameters.'}"

    def _repr_html_(self) -> str | None:
        from ppl.results.report import summary_html

        return self._source and summary_html(self)


def fit_of(run: Any) -> Fit:
    datasets = run.datasets
    fit = Fit(datasets.posterior.copy(), datasets.sample_stats.copy(), run.plan, datasets.parameters)
    fit._source = run
    return fit
