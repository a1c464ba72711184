"""The result of `infer`."""

from dataclasses import asdict

import numpy as np
import pandas as pd
import xarray as xr

from ppl.results.diagnostics import diagnose
from ppl.tuning.plan import Plan

SUMMARY_COLUMNS = ("mean", "sd", "q05", "q50", "q95", "mcse", "ess_bulk", "ess_tail", "r_hat")


class Fit:
    """Draws from a posterior, as `ppl.infer` returns them.

    Attributes:
        posterior: parameters and derived quantities by (chain, draw), and states by (chain, draw, time).
            `time` counts the rows of the data from 1. A random state at [0] is the variable "x[0]".
        sample_stats: `accepted`, `log_likelihood` and each pseudo-observation, by (chain, draw).
        plan: what was run, and why.
    """

    def __init__(
        self, posterior: xr.Dataset, sample_stats: xr.Dataset, plan: Plan, parameters: tuple[str, ...]
    ) -> None:
        self.posterior = posterior
        self.sample_stats = sample_stats
        self.plan = plan
        self._parameters = parameters

    def summary(self) -> pd.DataFrame:
        """A row for each parameter and derived quantity. `mcse` is the Monte Carlo error of the mean."""
        rows = []
        for name in self._parameters:
            draws = self.posterior[name].to_numpy()
            with np.errstate(invalid="ignore", over="ignore"):
                moments = [draws.mean(), draws.std(ddof=1) if draws.size > 1 else np.nan]
                rows.append(
                    [*moments, *np.quantile(draws, [0.05, 0.5, 0.95]), *asdict(diagnose(draws)).values()]
                )
        return pd.DataFrame(rows, index=list(self._parameters), columns=list(SUMMARY_COLUMNS), dtype=float)

    def __repr__(self) -> str:
        formats = dict.fromkeys(SUMMARY_COLUMNS, ".4g") | {
            "mcse": ".2g",
            "ess_bulk": ".0f",
            "ess_tail": ".0f",
            "r_hat": ".3f",
        }
        table = self.summary().to_string(
            formatters={name: f"{{:{spec}}}".format for name, spec in formats.items()}
        )
        return f"{self.plan}\n\n{table if self._parameters else 'The model has no parameters.'}"
