"""The plan of a fit: the record of what was run and why, and its printed form."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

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
MOST_COMPARED = 10


@dataclass(frozen=True)
class Contender:
    """One sampler configuration that tuning compared."""

    method: str
    particles: int
    autocorrelation_time: float  # the longest predicted for any unknown
    cost: float  # the predicted work for one effective sample, relative to the winner's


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
    correlated: bool = False
    rejuvenate: bool = False
    log_likelihood_variance: float = math.nan
    chains: int = 0
    warmup: int = 0
    draws: int = 0
    thin: int = 1
    seed: int = 0
    tuning_share: float = 0.0
    compared: tuple[Contender, ...] = ()
    notes: tuple[str, ...] = ()
    subset: float | None = None
    sweep: float = 0.0
    split_merges: int = 0
    # The printed lines that the method writes, each with its heading.
    description: tuple[tuple[str, str], ...] = field(default=(), compare=False)

    @property
    def of_mixture(self) -> bool:
        return self.filter in ("discrete", "none")

    @property
    def tightness_text(self) -> str:
        """The tightnesses as text. The elements of an array are shown as one if they agree."""
        by_name: dict[str, dict[str, float]] = {}
        for label, value in self.tightness.items():
            by_name.setdefault(label.partition("[")[0], {})[label] = value
        shown: dict[str, float] = {}
        for name, each in by_name.items():
            shown |= {name: max(each.values())} if len(each) > 1 == len({*each.values()}) else each
        return ", ".join(f"{name} {value:.3g}" for name, value in shown.items()) or "none"

    def __repr__(self) -> str:
        rows = [
            *self.description,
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
