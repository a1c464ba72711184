"""What was asked for, and what was run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

SCHEMES = {
    "pseudo": "the filter conditions on pseudo-observations",
    "parameters": "the filter conditions on the parameters",
    "initial": "the filter conditions on the parameters and the first state",
    "none": "the filter conditions on nothing",
}
SAMPLERS = {"pmmh": "particle marginal Metropolis-Hastings", "gibbs": "particle Gibbs"}
FILTERS = {
    "bootstrap": "particles move by the model's own transitions",
    "learning": "particles also redraw their conjugate parameters",
}
MOST_COMPARED = 10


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

    def __repr__(self) -> str:
        variance = (
            f"the log-likelihood estimate has variance {self.log_likelihood_variance:.2g} at a central value"
        )
        tightness = ", ".join(f"{name} {value:.3g}" for name, value in self.tightness.items()) or "none"
        rows = [
            ("scheme", f"{self.scheme}: {SCHEMES[self.scheme]}"),
            (
                "sampler",
                f"{self.sampler}: {SAMPLERS[self.sampler]}" + ", with ancestor sampling" * self.rejuvenate,
            ),
            ("filter", f"{self.filter}: {FILTERS[self.filter]}"),
            ("particles", f"{self.particles}: {variance}"),
            ("tightness", tightness + "; the noise is correlated as the posterior is" * self.correlated),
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
