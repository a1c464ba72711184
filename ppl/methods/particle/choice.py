"""One configuration of PMMH or particle Gibbs, with its predicted cost."""

import math
from dataclasses import dataclass

from ppl.adaptation import constants
from ppl.mcmc.schemes import Conditioning


@dataclass(frozen=True)
class Choice:
    conditioning: Conditioning
    sampler: str
    particles: int
    time: float  # the worst unknown's autocorrelation time
    work: float  # the work of one iteration

    @property
    def cost(self) -> float:
        from_prior = self.conditioning.scheme == "parameters" and math.inf in self.conditioning.tightness
        penalty = (
            constants.PENALTY_FOR_FIRST_STATES
            if from_prior and self.sampler == "pmmh"
            else constants.PENALTIES[self.sampler]
        )
        return self.time * self.work * penalty

    def __str__(self) -> str:
        conditioning = self.conditioning
        finite = [f"{value:.3g}" for value in conditioning.tightness if 0 < value < math.inf]
        tightness = f" at {finite[0] if len({*finite}) == 1 else '/'.join(finite)}" if finite else ""
        extras = ", learning" * conditioning.learns + ", correlated" * conditioning.correlated
        return f"{self.sampler}, {conditioning.scheme}{tightness}{extras}"
