"""One way to sample, with what it is expected to cost."""

import math
from dataclasses import dataclass

from ppl.mcmc.schemes import Conditioning

# A prediction counts as this much worse where it is known to flatter. Those for particle Gibbs take the
# posterior for a Normal; and first states drawn from their prior can strand a chain in its tails.
PENALTIES = {"pmmh": 1.0, "gibbs": 1.7}
PENALTY_FOR_FIRST_STATES = 1.2


@dataclass(frozen=True)
class Choice:
    conditioning: Conditioning
    sampler: str
    particles: int
    time: float  # the worst unknown's autocorrelation time
    work: float  # of an iteration

    @property
    def cost(self) -> float:
        from_prior = self.conditioning.scheme == "parameters" and math.inf in self.conditioning.tightness
        penalty = (
            PENALTY_FOR_FIRST_STATES if from_prior and self.sampler == "pmmh" else PENALTIES[self.sampler]
        )
        return self.time * self.work * penalty

    def __str__(self) -> str:
        conditioning = self.conditioning
        finite = [f"{value:.3g}" for value in conditioning.tightness if 0 < value < math.inf]
        tightness = f" at {finite[0] if len({*finite}) == 1 else '/'.join(finite)}" if finite else ""
        extras = ", learning" * conditioning.learns + ", correlated" * conditioning.correlated
        return f"{self.sampler}, {conditioning.scheme}{tightness}{extras}"
