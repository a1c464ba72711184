"""Generates the kernels of the twisted filter, with one value of the parameters in each SIMD lane.

The twisted filter replaces each observation's density by Gaussian factors, called sites, as a Laplace approximation
does (Shephard and Pitt 1997; Durbin and Koopman 1997). For a signal at a distance e from the point of expansion, a
site is exp(slope e - precision e² / 2).

The system's own coefficients come from `codegen.coefficients`, which describes the arrays. These kernels read `given`
and write `out`:

    approximate   takes a state and each signal's sd, and gives each signal's site.
    weigh_states  takes a particle's state, and gives the log density of the observations, or a fault.
    find_peaks    takes a state, and gives each signal's PEAK_ROWS; zero unless it locates a Student's t.
"""

import math
from collections.abc import Iterable, Iterator

import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.structure.algebra import derivative
from ppl.analysis.structure.linear import LinearStates, Phase
from ppl.analysis.structure.signals import Signal, Term
from ppl.codegen.blocks import Line, assign
from ppl.codegen.coefficients import FIRST, LATER, CoefficientTable, rows_of, stored
from ppl.codegen.layout import Layout
from ppl.distributions.functions import absolute, both, choose, less, maximum, minimum
from ppl.language.program import Definition, Hazard, plain_symbol
from ppl.runtime.codes import PEAK_ROWS, SITE_ROWS

# A trust region for a steep signal: the most that its point of expansion moves in one iteration.
REACH = 1.5
NEWTON_STEPS = 8
LEAST_SPREAD, LARGEST = 1e-6, sympy.Float(1e300)


def log_weight_lines(
    layout: Layout, hazards: Iterable[tuple[Definition, Hazard, Expr]], terms: Iterable[Term]
) -> Iterator[Line]:
    """Lines that write the log density of the terms to `out`, or a fault."""
    yield Line("log_weight = 0.0")
    for item, hazard, condition in dict.fromkeys(hazards):
        yield Line(f"log_weight = flag(log_weight, {{!c}}, {layout.code(item, hazard)})", condition=condition)
    for term in terms:
        value = choose(term.present, term.density, 0)
        yield Line(f"log_weight = weigh(log_weight, {{}}, {layout.code(term.definition)})", (value,))
    yield Line("out[i] = log_weight")


class TwistedKernels:
    def __init__(self, layout: Layout, states: LinearStates) -> None:
        self._layout, self.states, self.table = layout, states, CoefficientTable(layout, states)
        self._now = [item.now for item in states.components]
        self.size = len(self._now)
        self.signals = max(len(phase.signals) for phase in (states.first, states.later))
        self.noises = max(len(phase.noises) for phase in (states.first, states.later))
        self.links = [
            (row, column)
            for row, form in enumerate(states.later.rows)
            for column, item in enumerate(states.components)
            if item.before in form
        ]
        # For the first step and the later ones, the row of `fixed` that holds each row of an algebra's `move`.
        self.moves = [self._move(states.first, FIRST), self._move(states.later, LATER)]
        self._directions = {
            (index, row)
            for phase in (states.first, states.later)
            for index, (_, signal) in enumerate(phase.signals)
            for read in [signal.value.free_symbols]
            for row, symbol in enumerate(self._now)
            if symbol in read
        }
        self._later: dict[str, list[Line]] = {}
        self.sources: dict[str, list[str]] = {}
        for name, lines in (
            ("approximate", self._approximate),
            ("weigh_states", lambda phase: log_weight_lines(layout, phase.hazards, phase.terms)),
            *[("find_peaks", self._find_peaks)] * states.peaked,
        ):
            later = self._later[name] = self.table.hoisted(lines(states.later))
            # With no observation at the first step, any that the later ones have are missing there.
            same = name == "approximate" and not states.first.terms
            self.sources |= self.table.kernel(
                name, later if same else self.table.hoisted(lines(states.first)), later
            )
        self.sources |= self.table.finished()

    @property
    def reach(self) -> list[float]:
        steep = {
            index
            for phase in (self.states.first, self.states.later)
            for index, (term, signal) in enumerate(phase.signals)
            if signal.steep and not term.gaussian
        }
        return [REACH if index in steep else math.inf for index in range(self.signals)]

    @property
    def partners(self) -> list[int]:
        """For each signal, the signal of its observation's location; -1 if it is that one, or there is none."""
        signals = self.states.later.signals
        centres = {id(term): index for index, (term, signal) in enumerate(signals) if signal.centres}
        found = [-1 if signal.centres else centres.get(id(term), -1) for term, signal in signals]
        return found + [-1] * (self.signals - len(found))

    def work(self, name: str) -> float:
        """The work of a kernel for one lane at one step."""
        return self.table.work_of(self._later[name])

    def _move(self, phase: Phase, when: int) -> list[int]:
        keys = (S.One, *phase.noises, *[None] * (self.noises - len(phase.noises)))
        entries = [(form, key) for key in keys for form in phase.rows]
        entries += [(phase.rows[row], self.states.components[column].before) for row, column in self.links]
        return [self.table.row(form[key], when) if key in form else self.table.zero for form, key in entries]

    def _approximate(self, phase: Phase) -> Iterator[Line]:
        width = self.size + SITE_ROWS
        spreads = {pair: plain_symbol(f"spread#{index}") for index, pair in enumerate(phase.signals)}
        for index, spread in enumerate(spreads.values()):
            yield Line(rows_of("given").format(self.size + index), defines=spread)
        for index, (term, signal) in enumerate(phase.signals):
            slope, precision = (plain_symbol(f"{name}#{index}") for name in ("slope", "precision"))
            own = {other: spreads[term, other] for other in term.signals}
            yield from map(assign, (slope, precision), _site_coefficients(term, signal, own))
            direction = [derivative(signal.value, symbol) for symbol in self._now]
            size = absolute(slope) + precision + sympy.Add(*map(absolute, direction))
            usable = both(term.present, less(size, LARGEST))
            centre = sympy.Add(*(each * symbol for each, symbol in zip(direction, self._now, strict=True)))
            for row, value in enumerate([*direction, centre, slope, precision]):
                if self._is_written(index, row):
                    yield stored(index * width + row, choose(usable, value, 0))
        for index in range(len(phase.signals), self.signals):
            yield from (
                stored(index * width + row, S.Zero) for row in range(width) if self._is_written(index, row)
            )

    def _is_written(self, signal: int, row: int) -> bool:
        """A row of a site that is zero at every step is left as it was allocated."""
        return row >= self.size or (signal, row) in self._directions

    def _find_peaks(self, phase: Phase) -> Iterator[Line]:
        found: dict[int, Expr] = {}
        for index, (term, signal) in enumerate(phase.signals):
            if not (signal.location and (law := term.location_scale) and law.degrees_of_freedom is not None):
                continue
            at, slope = (
                {other.symbol: other.value for other in term.signals},
                derivative(law.centre, signal.symbol),
            )
            for turn in range(NEWTON_STEPS if signal.symbol in slope.free_symbols else 1):
                step = ((term.target - law.centre) / slope).xreplace(at)
                step = maximum(minimum(step, REACH), -REACH) if signal.steep else step
                yield assign(point := plain_symbol(f"peak#{index} {turn}"), at[signal.symbol] + step)
                at[signal.symbol] = point
            reached = less(absolute(term.target - law.centre).xreplace(at), law.scale.xreplace(at))
            width = choose(both(term.present, reached), ((law.scale / slope) ** 2).xreplace(at), 0)
            found |= dict(
                enumerate(
                    (point - signal.value, width, law.degrees_of_freedom.xreplace(at)), index * PEAK_ROWS
                )
            )
        yield from (stored(row, found.get(row, S.Zero)) for row in range(self.signals * PEAK_ROWS))


def _site_coefficients(term: Term, signal: Signal, spreads: dict[Signal, Symbol]) -> Iterable[Expr]:
    """The slope and the precision of a site.

    For a Gaussian density they are exact. Otherwise the log density's derivative is taken at one posterior sd to
    either side: the slope is the mean of the two, and the precision is minus their secant. That fits where the
    particles will lie, and not only the mode, and needs no second derivative.
    """
    slope = derivative(term.smooth, signal.symbol)
    centres = {other.symbol: other.value for other in term.signals}
    if term.gaussian:
        return slope.xreplace(centres), -derivative(slope, signal.symbol).xreplace(centres)
    for other in (other for other in term.signals if other != signal):
        shifted = (slope.xreplace({other.symbol: other.symbol + sign * spreads[other]}) for sign in (1, -1))
        slope = sympy.Add(*shifted) / 2
    step = maximum(spreads[signal], LEAST_SPREAD * (LEAST_SPREAD + absolute(signal.value)))
    above, below = (slope.xreplace(centres | {signal.symbol: signal.value + sign * step}) for sign in (1, -1))
    mean, least = (above + below) / 2, S.Zero
    if signal.location and term.location_scale:
        # Far from a heavy-tailed observation the log density is convex. The floor on the precision is half the
        # weight that iteratively reweighted least squares would give, which keeps an iteration from overshooting.
        residual, rate = (
            part.xreplace(centres)
            for part in (
                term.target - term.location_scale.centre,
                derivative(term.location_scale.centre, signal.symbol),
            )
        )
        least = maximum(mean * residual * rate / (2 * (residual**2 + (step * rate) ** 2)), S.Zero)
    return mean, maximum((below - above) / (2 * step), least)
