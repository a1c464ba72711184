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
    "learning": "as bootstrap, and each particle redraws its conjugate parameters",
}


@dataclass(frozen=True)
class Request:
    """Checked settings. None leaves a choice to tuning."""

    scheme: str
    sampler: str
    filter: str
    rejuvenate: bool
    particles: int | None
    tightness: Sequence[float | None]  # for each unknown
    warmup: int | None
    chains: int
    starts: Sequence[Mapping[int, float]]  # the values given to unknowns; the chains take them in turn


@dataclass(frozen=True, repr=False)
class Plan:
    """What a fit ran, and why.

    `tightness` has an entry for each parameter and random first state: 0 if the filter conditioned on it
    exactly, and inf if not at all. `warmup` counts each chain's iterations after the pilot.
    """

    scheme: str
    sampler: str
    filter: str
    particles: int
    tightness: Mapping[str, float]
    log_likelihood_variance: float
    chains: int
    warmup: int
    draws: int
    thin: int
    seed: int
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        variance = (
            f"the log-likelihood estimate has variance {self.log_likelihood_variance:.2g} at a central value"
        )
        rows = {
            "scheme": f"{self.scheme}: {SCHEMES[self.scheme]}",
            "sampler": f"{self.sampler}: {SAMPLERS[self.sampler]}",
            "filter": f"{self.filter}: {FILTERS[self.filter]}",
            "particles": f"{self.particles}: {variance}",
            "tightness": ", ".join(f"{name} {value:.3g}" for name, value in self.tightness.items()) or "none",
            "draws": f"{self.draws} in each of {self.chains} chains, thinned by {self.thin}",
            "warm-up": f"{self.warmup} iterations a chain, after the pilot",
            "seed": str(self.seed),
        }
        return "\n".join(
            f"{name:<10} {text}" for name, text in [*rows.items(), *(("note", note) for note in self.notes)]
        )
