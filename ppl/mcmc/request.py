"""What a user has asked of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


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
    """The checked settings of a fit. "auto" and None leave a choice to tuning."""

    scheme: str
    sampler: str
    filter: str
    rejuvenate: bool
    particles: int | None
    tightness: Sequence[float | None]  # one for each unknown; the scheme "auto" has those of "pseudo"
    warmup: int | None
    chains: int
    starts: Sequence[Mapping[int, float]]  # the values given to unknowns; the chains take them in turn
    ess: float
    iterations: int | None  # the length of each chain, if it is fixed
    subset: float | None = None
    sets_tightness: bool = False
    abandoned: tuple[Abandoned, ...] = ()

    @property
    def effective(self) -> float:
        """The effective sample size to plan for. R-hat usually needs about twice the default ESS."""
        return max(self.ess, 800)
