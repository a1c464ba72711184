"""Simulation-based calibration (Talts and others 2018): the ranks of the true values, and tests of their uniformity.

If θ is drawn from the prior and y given θ, then the rank of θ among draws from p(θ | y) is uniform. Each quantity's
ranks get a z test of their normal scores' mean, a chi-squared test of those scores' variance, and a
Kolmogorov-Smirnov test. A Bonferroni correction allows for the number of tests and of quantities.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ppl.runtime.arrays import Floats

# The family-wise error rate: a bound on the probability that a correct sampler fails any test of any quantity.
LEVEL = 0.01
MOST_FAILED, FEWEST_FITS, MOST_NAMED = 0.1, 10, 4
TESTS = 3


def _tests(ranks: Floats) -> tuple[float, float, float, str]:
    """The mean and sd of the ranks' normal scores, the three tests' corrected p-value, and the likeliest fault."""
    scores, count = stats.norm.ppf(ranks), len(ranks)
    mean, sd = float(scores.mean()), float(scores.std(ddof=1))
    spread = stats.chi2(count - 1)
    findings = [
        (2 * stats.norm.sf(abs(mean) * math.sqrt(count)), "too low" if mean > 0 else "too high"),
        (
            2 * min(spread.cdf(sd**2 * (count - 1)), spread.sf(sd**2 * (count - 1))),
            "too narrow" if sd > 1 else "too wide",
        ),
        (stats.kstest(ranks, "uniform").pvalue, "of the wrong shape"),
    ]
    least, fault = min(findings)
    return mean, sd, min(1.0, TESTS * float(least)), fault


class Calibration:
    """A simulation-based calibration (Talts and others 2018), as `ppl.calibrate` returns it.

    Attributes:
        ranks: by (simulation, quantity), the share of the posterior that lay below the true value, with ties
            broken at random. Each column is uniform if the sampler is right.
        failures: the error of each simulation that has no fit.
        doubts: the warnings of each simulation whose fit had any. Its ranks count like the others'.
    """

    def __init__(
        self, ranks: pd.DataFrame, failures: dict[int, str], doubts: dict[int, Sequence[str]]
    ) -> None:
        self.ranks, self.failures, self.doubts = ranks, failures, doubts

    def summary(self) -> pd.DataFrame:
        """A row for each quantity. `bias` and `spread` are the truth's mean and sd in posterior sds: ideally 0 and 1.

        `p_value` allows for the three tests of a row, and `passed` for the number of rows as well.
        """
        columns = {name: ranks.dropna().to_numpy() for name, ranks in self.ranks.items()}
        rows = {name: _tests(ranks) for name, ranks in columns.items() if len(ranks) >= FEWEST_FITS}
        table = pd.DataFrame(rows.values(), list(rows), ["bias", "spread", "p_value", "fault"])
        table["passed"] = table["p_value"] * len(table) >= LEVEL
        return table.assign(fault=table["fault"].where(~table["passed"], ""))

    @property
    def _too_few(self) -> bool:
        fitted = len(self.ranks)
        return fitted < FEWEST_FITS or len(self.failures) > MOST_FAILED * (fitted + len(self.failures))

    @property
    def passed(self) -> bool:
        """Whether nearly every simulation was fitted, and every quantity's ranks passed the tests of uniformity."""
        return not self._too_few and bool(self.summary()["passed"].all())

    @property
    def verdict(self) -> str:
        """The result in a few sentences."""
        table, fitted = self.summary(), len(self.ranks)
        wrong = table[~table["passed"]].sort_values("p_value")
        if len(wrong):
            named = "; ".join(
                f"that of {name} is {fault}" for name, fault in wrong["fault"].head(MOST_NAMED).items()
            )
            words = [
                f"Failed: {len(wrong)} of {len(table)} posteriors are off ({named}).",
                "Use a larger ess, or another sampler.",
            ]
        elif self._too_few:
            words = [f"No verdict: only {fitted} of {fitted + len(self.failures)} simulations were fitted."]
        else:
            seen = (stats.norm.isf(LEVEL / TESTS / max(len(table), 1) / 2) + stats.norm.ppf(0.8)) / math.sqrt(
                fitted
            )
            words = [
                f"Passed: in {fitted} simulations, the ranks of {len(table)} quantities look uniform.",
                f"A bias of {seen:.2g} posterior sds would probably have shown.",
            ]
        if self.doubts:
            words.append(
                f"{len(self.doubts)} of the fits warned, the first that: {next(iter(self.doubts.values()))[0]}"
            )
        if self.failures:
            words.append(
                f"{len(self.failures)} had no fit, the first because: {next(iter(self.failures.values()))}"
            )
        return "\n".join(words)

    def plot(self, names: Sequence[str] | str | None = None) -> Any:
        """A matplotlib figure with a histogram of each quantity's ranks, and a bar's 99% band under uniformity."""
        from ppl.results.pages import rank_page

        return rank_page({name: ranks.dropna().to_numpy() for name, ranks in self.ranks.items()}, names)

    def __repr__(self) -> str:
        table = self.summary().to_string(
            float_format="{:.2f}".format, formatters={"p_value": "{:.2g}".format}
        )
        return f"{table}\n\n{self.verdict}" if len(self.ranks) >= FEWEST_FITS else self.verdict


def rank_of(truth: float, draws: Floats, random: np.random.Generator) -> float:
    """The truth's randomised rank, in (0, 1). It is exactly uniform if the draws are independent and from its law."""
    if np.isnan(truth):
        return math.nan
    return float((np.sum(draws < truth) + random.random() * (1 + np.sum(draws == truth))) / (len(draws) + 1))
