"""Generates the kernels of the Kalman and twisted filters, with one value of the parameters in each SIMD lane.

The twisted filter replaces each observation's density by Gaussian factors, called sites, as a Laplace approximation
does (Shephard and Pitt 1997; Durbin and Koopman 1997). For a signal at a distance e from the point of expansion, a
site is exp(slope e - precision e² / 2).

Arrays are rows of LANES numbers, end to end. `row` is the step's row of the data table. `fixed` holds the values,
and then the functions of them that `prepare` computes. The other kernels read `given` and write `out`:

    move          gives the system's offsets, loadings and links (see `analysis.structure.linear`).
    approximate   takes a state and each signal's sd, and gives each signal's site.
    weigh_states  takes a particle's state, and gives the log density of the observations, or a fault.
    find_peaks    takes a state, and gives each signal's PEAK_ROWS; zero unless it locates a Student's t.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.structure.algebra import derivative
from ppl.analysis.structure.linear import LinearStates, Phase
from ppl.analysis.structure.signals import Signal, Term
from ppl.codegen.blocks import Hoister, Line, assign, indent, loads, needs, render
from ppl.codegen.homes import Home, Homes
from ppl.codegen.layout import Layout
from ppl.codegen.printer import Names
from ppl.codegen.work import work_of_lines
from ppl.distributions.functions import absolute, both, choose, less, maximum, minimum
from ppl.language.program import plain_symbol, symbols_in
from ppl.runtime.codes import LANES, PEAK_ROWS, SITE_ROWS

# A trust region for a steep signal: the most that its point of expansion moves in one iteration.
REACH = 1.5
NEWTON_STEPS = 8
LEAST_SPREAD, LARGEST = 1e-6, sympy.Float(1e300)


def _rows(array: str) -> str:
    return f"{array}[{LANES} * ({{}}) + i]"


def _stored(row: int, value: Expr, array: str = "out") -> Line:
    return Line(f"{_rows(array).format(row)} = {{}}", (value,))


class LinearKernels:
    def __init__(self, layout: Layout, states: LinearStates) -> None:
        self._layout, self.states, self._names = layout, states, Names()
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
        self._time_invariant = {*(item.symbol for item in layout.program.parameters), *states.held}
        for name, value in states.named.items():
            if value.free_symbols <= self._time_invariant:
                self._time_invariant.add(name)
        self._hoister = Hoister(self._names, "fixed", self._time_invariant)
        self._bodies = {
            name: [
                self._hoister.over(self._with_parts(list(lines(phase))))
                for phase in (states.first, states.later)
            ]
            for name, lines in (
                ("move", self._move),
                ("approximate", self._approximate),
                ("weigh_states", self._weigh),
                *[("find_peaks", self._find_peaks)] * states.peaked,
            )
        }
        self._prepared = [
            *(assign(name, value) for name, value in states.named.items() if name in self._time_invariant),
            *self._hoister.lines,
        ]
        self.fixed_rows = layout.values.end + len(self._prepared)

    @property
    def varying(self) -> bool:
        """Whether the system changes from step to step."""
        return (
            not symbols_in(value for form in self.states.later.rows for value in form.values())
            <= self._time_invariant
        )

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
        lines = self._bodies[name][1]
        return 0.1 * len(lines) + work_of_lines(lines, {*self._now})

    @cached_property
    def sources(self) -> dict[str, list[str]]:
        stores = [
            _stored(self._layout.values.end + row, line.defines, "fixed")
            for row, line in enumerate(self._prepared)
        ]
        bodies = {"prepare": self._loop(self._prepared + stores, vector=False) if stores else []}
        for name, (first, later) in self._bodies.items():
            # With no observation at the first step, any that the later ones have are missing there.
            same = first == later or (name == "approximate" and not self.states.first.terms)
            bodies[name] = (
                self._loop(later)
                if same
                else ["if step == 0:", *indent(self._loop(first)), "else:", *indent(self._loop(later))]
            )
        return {
            name: [f"def {name}(step, row, fixed, given, out):", *indent([*body, "return 0.0"])]
            for name, body in bodies.items()
        }

    def _with_parts(self, lines: list[Line]) -> list[Line]:
        """The lines, preceded by the named subexpressions that they need and that `prepare` does not compute."""
        for name, value in reversed(self.states.named.items()):
            if name not in self._time_invariant and any(name in symbols_in(line.formulas) for line in lines):
                lines = [assign(name, value), *lines]
        return lines

    def _loop(self, lines: list[Line], vector: bool = True) -> list[str]:
        layout, values = self._layout, self._layout.values.homes(_rows("fixed"))
        own: Homes = {item.symbol: values[item.symbol] for item in layout.program.parameters}
        own |= {name: values[symbol] for name, symbol in self.states.held.items()}
        own |= {
            line.defines: Home(_rows("fixed"), layout.values.end + row)
            for row, line in enumerate(self._prepared)
        }
        own |= {symbol: Home(_rows("given"), row) for row, symbol in enumerate(self._now)}
        data = layout.columns.homes("row[{}]")
        return [
            *render(loads(needs(lines), data), self._names),
            f"for i in range({LANES}):",
            *indent(render([*loads(needs(lines), own), *lines], self._names, vector, own | data)),
        ]

    def _move(self, phase: Phase) -> Iterator[Line]:
        for block, key in enumerate((S.One, *phase.noises)):
            for row, form in enumerate(phase.rows):
                yield _stored(block * self.size + row, form.get(key, S.Zero))
        for index, (row, column) in enumerate(self.links):
            value = phase.rows[row].get(self.states.components[column].before, S.Zero)
            yield _stored((1 + self.noises) * self.size + index, value)

    def _approximate(self, phase: Phase) -> Iterator[Line]:
        width = self.size + SITE_ROWS
        spreads = {pair: plain_symbol(f"spread#{index}") for index, pair in enumerate(phase.signals)}
        for index, spread in enumerate(spreads.values()):
            yield Line(_rows("given").format(self.size + index), defines=spread)
        for index, (term, signal) in enumerate(phase.signals):
            slope, precision = (plain_symbol(f"{name}#{index}") for name in ("slope", "precision"))
            own = {other: spreads[term, other] for other in term.signals}
            yield from map(assign, (slope, precision), _site_coefficients(term, signal, own))
            direction = [derivative(signal.value, symbol) for symbol in self._now]
            size = absolute(slope) + precision + sympy.Add(*map(absolute, direction))
            usable = both(term.present, less(size, LARGEST))
            centre = sympy.Add(*(each * symbol for each, symbol in zip(direction, self._now, strict=True)))
            for row, value in enumerate([*direction, centre, slope, precision]):
                yield _stored(index * width + row, choose(usable, value, 0))
        yield from (_stored(row, S.Zero) for row in range(len(phase.signals) * width, self.signals * width))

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
        yield from (_stored(row, found.get(row, S.Zero)) for row in range(self.signals * PEAK_ROWS))

    def _weigh(self, phase: Phase) -> Iterator[Line]:
        code = self._layout.code
        yield Line("log_weight = 0.0")
        for item, hazard, condition in phase.hazards:
            yield Line(f"log_weight = flag(log_weight, {{!c}}, {code(item, hazard)})", condition=condition)
        for term in phase.terms:
            value = choose(term.present, term.density, 0)
            yield Line(f"log_weight = weigh(log_weight, {{}}, {code(term.definition)})", (value,))
        yield Line("out[i] = log_weight")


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
