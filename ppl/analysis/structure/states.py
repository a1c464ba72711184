"""Decides which exact or twisted filter can integrate out a model's states, or why none can."""

import contextlib
from dataclasses import dataclass, replace

from ppl.analysis.structure.algebra import Unsuited
from ppl.analysis.structure.finite import FiniteStates, finite_states
from ppl.analysis.structure.linear import LinearStates, linear_states
from ppl.analysis.structure.local import Reduction, reductions
from ppl.analysis.structure.reachability import has_finite_range
from ppl.language.program import Program, Scalar

SEVERAL_MODES = "the path may have several modes, and a Gaussian approximation covers one"
# A step over this many edges is as much work as one of a few thousand particles.
MOST_EDGES_UNASKED = 8192


@dataclass(frozen=True)
class Structure:
    """The form of the states. With neither `linear` nor `finite`, they are deterministic or have an `obstacle`."""

    linear: LinearStates | None = None
    finite: FiniteStates | None = None
    obstacle: str | None = None
    local: Reduction | None = None  # then `linear` or `finite` is of the states that this leaves
    unsolved: bool = False  # whether `linear` is of the program with no observation solved for a state

    @property
    def filter(self) -> str | None:
        return None if self.obstacle else "twisted" if self.linear and not self.linear.gaussian else "exact"

    @property
    def holds_first(self) -> bool:
        """Whether any random first state is proposed with the parameters."""
        form = self.linear or self.finite
        return form is None or bool(form.held)

    def holds(self, unknown: Scalar) -> bool:
        """Whether the unknown is proposed, and not integrated out."""
        symbol = unknown.definition.symbol
        if self.finite:
            return unknown.is_parameter or symbol in self.finite.held.values()
        return unknown.is_parameter or (
            self.holds_first and not (self.local and symbol in self.local.symbols)
        )

    @property
    def method(self) -> str:
        return f"{self.local}; {self._filtering}" if self.local else self._filtering

    @property
    def _filtering(self) -> str:
        if self.linear:
            count = len(self.linear.components)
            states = f"{count} linear Gaussian state{'s' * (count > 1)}"
            if self.linear.gaussian:
                return f"the Kalman filter integrates out {states}"
            return f"a Laplace approximation of the whole path guides {states}"
        if self.finite and not (self.local and self.finite.edges == 1):
            return f"the forward algorithm sums over the {self.finite.values:,} values of the states"
        return f"no {'other ' * bool(self.local)}transition is random, so a single pass gives the likelihood"

    @property
    def inexact(self) -> str | None:
        """Why no filter is exact."""
        terms = self.linear.terms if self.linear else ()
        labels = (term.definition.label for term in terms if not term.gaussian)
        return self.obstacle or next(
            (f"{label} is not linear and Gaussian in the states" for label in labels), None
        )

    def obstacle_to(self, filter: str) -> str | None:
        """Why the filter "exact", "twisted" or "auto" does not apply; None if it does."""
        if filter == "twisted" and not (self.obstacle or self.linear):
            return "no state is linear and Gaussian"
        if filter == "auto" and self.linear and not self.linear.unimodal:
            return SEVERAL_MODES
        if filter == "auto" and self.finite and self.finite.edges > MOST_EDGES_UNASKED:
            return f'a step would sum over {self.finite.edges:,} moves, which only filter="exact" will do'
        return self.inexact if filter == "exact" else self.obstacle


def passed_over(asked: str, reason: str) -> str:
    """The note that says why a filter was not used, though it was asked for or "auto" would have taken it."""
    return f"no {'exact or twisted' if asked == 'auto' else asked} filter: {reason}"


def structure_of(program: Program, hold_first: bool) -> Structure:
    if program.unsolved is not program:
        written = _structure_as_given(program.unsolved, hold_first)
        if written.linear and written.linear.gaussian:
            return replace(written, unsolved=True)
    whole = _structure_as_given(program, hold_first)
    started = {item.symbol for item in program.first_states}
    for reduction in reductions(program) if whole.obstacle else ():
        if hold_first and any(item.state.symbol in started for item in reduction.states):
            break
        found = _structure_as_given(reduction.program, hold_first)
        if not (found.obstacle or found.linear or found.finite):
            # A single pass would score the whole program. The forward algorithm makes one over a single edge.
            with contextlib.suppress(Unsuited):
                found = Structure(finite=finite_states(reduction.program, reduction.program.priors))
        if found.linear or found.finite:
            return replace(found, local=reduction)
    return whole


def _structure_as_given(program: Program, hold_first: bool) -> Structure:
    random = [item for item in program.transitions if item.random]
    firsts = [item for item in program.first_states if item.random]
    if not random and (hold_first or not firsts):
        return Structure()
    try:
        if random and all(item.distribution.family.discrete for item in random):
            held = [item for item in firsts if not has_finite_range(item)]
            if hold_first and not held:
                raise Unsuited("the forward algorithm cannot hold the first state fixed")
            # A held state's prior is scored with the parameters', so whatever it reads is held too.
            held += [parent for item in held for parent in program.parents(item)]
            return Structure(finite=finite_states(program, firsts if hold_first else held))
        linear = linear_states(program, hold_first)
    except Unsuited as reason:
        return Structure(obstacle=str(reason) if random else None)
    return Structure(linear if random or (linear.gaussian and not linear.held) else None)
