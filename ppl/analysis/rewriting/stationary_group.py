"""States that have one stationary law together."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from sympy import Expr, Symbol

from ppl.analysis.rewriting.routines import StationaryChances, StationaryLaw
from ppl.distributions.arrays import Axis, Index, element
from ppl.distributions.distribution import Distribution
from ppl.distributions.functions import choose, equal
from ppl.errors import ModelError
from ppl.language.catalogue import Mistake
from ppl.language.program import (
    STATIONARY,
    Definition,
    Hazard,
    Program,
    Series,
    computed,
    flat_index,
    plain_symbol,
)

NO_LAW = "its transition has no stationary law there, so those values are left out"
GIVE_PRIOR = "Give the first value a prior instead, such as a wide Normal, or Flat() for a diffuse start."


@dataclass(frozen=True)
class Start:
    """A state of the group. `first` and `window` are the stand-ins that the law replaces."""

    state: Series
    transition: Definition
    first: Definition
    window: Definition | None
    earlier: int  # how many values before the first are needed

    def drawn(self, law: Distribution, **fields: object) -> Definition:
        written = replace(
            self.first, value=Distribution(STATIONARY, ()), hazards=(), helpers=(), written=None
        )
        return replace(written, value=law, written=written, hidden=False, **fields)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Group:
    program: Program
    transitions: tuple[Definition, ...]  # of the states, and of all that they depend on
    starts: tuple[Start, ...]
    declared: Definition  # where errors point

    def refusal(self, reason: str, remedy: str = GIVE_PRIOR) -> ModelError:
        return Mistake.NOT_STATIONARY.error(
            f"{self.declared.name} has no stationary law: {reason}", remedy, self.declared.span
        )

    @property
    def states(self) -> tuple[Series, ...]:
        own = {item.symbol for item in self.transitions}
        return tuple(state for state in self.program.states if state.now in own)

    def array(self, role: str) -> Symbol:
        return plain_symbol(f"{role}({self.declared.label})")

    def solved(
        self,
        routine: StationaryLaw | StationaryChances,
        shape: tuple[int, ...],
        otherwise: Callable[..., Expr],
    ) -> Definition:
        """The derived array that holds the routine's result. Where there is none, `otherwise` gives its elements."""
        first, size = self.declared, math.prod(shape)
        indices = tuple(
            Index(f"{name}#law", Axis("", length)) for name, length in zip("ij", shape, strict=False)
        )
        result, law = self.array("solution"), self.array("stationary")
        shown = computed(*dict.fromkeys(value for value in routine.expressions if value.free_symbols), 0)
        counter = Index("k#law", Axis("", size + 1))
        helper = Definition(
            first.name, first.label, result, shown, (), first.span, (counter,), hidden=True, routine=routine
        )
        failed = equal(element(result, size + 1), 0)
        value = choose(failed, otherwise(*indices), element(result, flat_index(indices)))
        hazard = Hazard(failed, NO_LAW, rejects=True)
        return Definition(
            first.name,
            first.label,
            law,
            value,
            (hazard,),
            first.span,
            indices,
            helpers=(helper,),
            hidden=True,
            suffix="_law",
        )
