"""What was asked for, and what was run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

SCHEMES = {
    "pseudo": "the filter conditions on pseudo-observations",
    "parameters": "the filter conditions on the parameters",
    "initial": "the filter conditions on the parameters and the first state",
    "none": "the filter conditions on nothing",
    "collapsed": "a mixture's rows are moved one by one and in groups, with no filter",
}
SAMPLERS = {"pmmh": "particle marginal Metropolis-Hastings", "gibbs": "particle Gibbs"}
FILTERS = {
    "bootstrap": "particles move by the model's own transitions",
    "learning": "particles also redraw their conjugate parameters",
    "adapted": "each state is drawn given the observations that are conjugate to it",
    "twisted": "particles move by a Gaussian approximation of the whole path's posterior",
    "exact": "the states are integrated out, and each path is an exact draw",
    "discrete": "each particle has a child for every cluster that the next row could join",
}
INTEGRATING = ("exact", "twisted")
ONLY_FOR_MIXTURES = ("collapsed", "discrete")
MOST_COMPARED = 10


@dataclass(frozen=True)
class Abandoned:
    """A run whose draws failed the check for hidden mass."""

    filter: str
    particles: int
    finding: str

    @property
    def note(self) -> str:
        size = f" with {self.particles} particles" * (self.filter != "exact")
        return f"an earlier run of the {self.filter} filter{size} was set aside: {self.finding}"


@dataclass(frozen=True)
class Request:
    """Checked settings. "auto" and None leave a choice to tuning."""

    scheme: str
    sampler: str
    filter: str
    rejuvenate: bool
    particles: int | None
    tightness: Sequence[float | None]  # for each unknown; under "auto", as "pseudo" would have it
    warmup: int | None
    chains: int
    starts: Sequence[Mapping[int, float]]  # the values given to unknowns; the chains take them in turn
    ess: float
    iterations: int | None  # of each chain, if they are fixed
    subset: float | None = None
    sets_tightness: bool = False
    abandoned: tuple[Abandoned, ...] = ()

    @property
    def effective(self) -> float:
        """The effective draws to plan for. R-hat usually needs about twice the ESS that is asked for by default."""
        return max(self.ess, 800)

    def after(self, recipe: Mapping[str, Any], finding: str) -> "Request":
        """This request, with all the runs that have been abandoned up to and including the recipe's."""
        plan, earlier = recipe["plan"], (Abandoned(**item) for item in recipe.get("abandoned", ()))
        return replace(self, abandoned=(*earlier, Abandoned(plan["filter"], plan["particles"], finding)))


@dataclass(frozen=True)
class Contender:
    """One way to sample that tuning weighed."""

    method: str
    particles: int
    autocorrelation_time: float  # of the worst unknown, as predicted
    cost: float  # of an effective sample, with the winner's as 1


@dataclass(frozen=True, repr=False)
class Plan:
    """What a fit ran, and why.

    `tightness` has an entry for each parameter and random first state: 0 if the filter conditioned on it
    exactly, and inf if not at all. `warmup` counts each chain's iterations after the pilot. `compared` starts
    with the winner. `tuning_share` is the share of the work, by the cost model, done before the first draw.

    For a mixture, `subset` is the mean size of the pseudo-observed subset. An iteration gives the share `sweep`
    of the rows a collapsed Gibbs update, and makes `split_merges` proposals. With no filter, `particles` is 0.
    """

    scheme: str
    sampler: str
    filter: str
    particles: int
    tightness: Mapping[str, float]
    correlated: bool
    rejuvenate: bool
    log_likelihood_variance: float
    chains: int
    warmup: int
    draws: int
    thin: int
    seed: int
    tuning_share: float
    compared: tuple[Contender, ...] = ()
    notes: tuple[str, ...] = ()
    subset: float | None = None
    sweep: float = 0.0
    split_merges: int = 0

    @property
    def of_mixture(self) -> bool:
        return self.filter in ("discrete", "none")

    def _for_mixture(self) -> list[tuple[str, str]]:
        rows = [("scheme", f"{self.scheme}: {SCHEMES[self.scheme]}")]
        if self.particles:
            variance = self.log_likelihood_variance
            measured = f": the log-likelihood estimate has variance {variance:.2g}" * (
                not math.isnan(variance)
            )
            rows += [
                ("sampler", f"{self.sampler}: {SAMPLERS[self.sampler]}"),
                ("filter", f"{self.filter}: {FILTERS[self.filter]}"),
                ("particles", f"{self.particles}{measured}"),
            ]
        if self.subset is not None:
            rows.append(
                ("subset", f"the partition of {self.subset:.3g} rows, on average, is pseudo-observed")
            )
        if self.split_merges:
            moves = f"collapsed Gibbs for {self.sweep:.0%} of the rows, and split-merge proposals: {self.split_merges}"
            rows.append(("moves", moves))
        return rows

    def _for_states(self) -> list[tuple[str, str]]:
        variance = (
            f"the log-likelihood estimate has variance {self.log_likelihood_variance:.2g} at a central value"
        )
        # The elements of an array are shown as one, if they agree.
        by_name: dict[str, dict[str, float]] = {}
        for label, value in self.tightness.items():
            by_name.setdefault(label.partition("[")[0], {})[label] = value
        shown: dict[str, float] = {}
        for name, each in by_name.items():
            shown |= {name: max(each.values())} if len(each) > 1 == len({*each.values()}) else each
        tightness = ", ".join(f"{name} {value:.3g}" for name, value in shown.items()) or "none"
        return [
            ("scheme", f"{self.scheme}: {SCHEMES[self.scheme]}"),
            (
                "sampler",
                f"{self.sampler}: {SAMPLERS[self.sampler]}" + ", with ancestor sampling" * self.rejuvenate,
            ),
            ("filter", f"{self.filter}: {FILTERS[self.filter]}"),
            *[("particles", f"{self.particles}: {variance}")]
            * (self.filter != "exact" or self.particles > 1),
            ("tightness", tightness + "; the noise is correlated as the posterior is" * self.correlated),
        ]

    def __repr__(self) -> str:
        rows = [
            *(self._for_mixture() if self.of_mixture else self._for_states()),
            ("draws", f"{self.draws} in each of {self.chains} chains, thinned by {self.thin}"),
            (
                "warm-up",
                f"{self.warmup} iterations a chain; with the pilot, {self.tuning_share:.0%} of the work",
            ),
            ("seed", str(self.seed)),
            *(("" if index else "compared", line) for index, line in enumerate(self._comparison())),
            *(("note", note) for note in self.notes),
        ]
        return "\n".join(f"{name:<10} {text}" for name, text in rows)

    def _comparison(self) -> list[str]:
        if len(self.compared) < 2:
            return []
        shown = self.compared[:MOST_COMPARED]
        width = max(len(item.method) for item in shown)
        lines = [
            "the first won, with the least predicted cost of an effective sample",
            f"{'':<{width}}  particles  autocorrelation time    cost",
            *(
                f"{item.method:<{width}} {item.particles:10} {item.autocorrelation_time:21.3g} {item.cost:7.3g}"
                for item in shown
            ),
        ]
        return lines + [f"and {len(self.compared) - len(shown)} that cost more"] * (
            len(self.compared) > len(shown)
        )
