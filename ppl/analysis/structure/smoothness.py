"""Finds where a model's density jumps or has a kink, as a function of what a gradient-based sampler moves.

It reads the statements as they were written. What the compiler adds to them only guards against rounding, or lies
where the density is zero.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.structure.reachability import has_finite_range
from ppl.distributions import functions
from ppl.distributions.arrays import greatest
from ppl.distributions.compounds import Mixture
from ppl.distributions.distribution import Distribution
from ppl.distributions.families import LAPLACE
from ppl.language.array_functions import LARGEST
from ppl.language.differential import SOLUTION, equations_of
from ppl.language.program import STATIONARY, Definition, Program, symbols_in

JUMP, KINK = "jump", "kink"
_ROUGH: dict[type, tuple[str, str]] = {
    functions.floor: (JUMP, "takes floor of"),
    functions.ceil: (JUMP, "takes ceil of"),
    functions.rint: (JUMP, "rounds"),
    functions.remainder: (JUMP, "takes a remainder of"),
    functions.less: (JUMP, "has a condition on"),
    functions.less_equal: (JUMP, "has a condition on"),
    functions.equal: (JUMP, "has a condition on"),
    functions.absolute: (KINK, "takes abs of"),
    sympy.Abs: (KINK, "takes abs of"),
    functions.minimum: (KINK, "takes min of"),
    functions.maximum: (KINK, "takes max of"),
}
# A JUMP or a KINK, and what the statement does to cause it.
Finding = tuple[str, str]


@dataclass(frozen=True)
class Roughness:
    """The first reason of each kind, or None."""

    jump: str | None = None
    kink: str | None = None


def roughness(program: Program, with_path: bool) -> Roughness:
    """If `with_path`, the random states are sampled too. Otherwise an exact filter integrates them out."""
    found: dict[str, str] = {}
    for item, (kind, cause) in _Scan(program.unsolved, with_path).findings():
        found.setdefault(kind, f"{item.label} on line {item.span.line} {cause}")
    return Roughness(**found)


def _as_written(definitions: Iterable[Definition]) -> list[Definition]:
    """Less the stationary starts, which are as smooth as their transitions."""
    written = (item.written or item for item in definitions)
    return [item for item in written if not (item.random and item.distribution.family is STATIONARY)]


def _parts(item: Definition) -> Iterator[Expr]:
    """The parts of a statement's formulas, the innermost first, less the compiler's guards."""
    guards = {hazard.condition for hazard in item.hazards if hazard.rejects}
    visited: set[Expr] = set()

    def visit(part: Expr) -> Iterator[Expr]:
        # softmax and logsumexp shift by their greatest term, which cancels.
        is_shift = isinstance(part, greatest) or (
            isinstance(part, functions.less) and part.args[1] == LARGEST
        )
        if part in visited or part in guards or is_shift:
            return
        visited.add(part)
        is_check = isinstance(part, functions.choose) and part.args[1] is S.NaN
        for inner in part.args[is_check:]:
            yield from visit(inner)
        yield part

    for formula in item.distribution.expressions if item.random else (item.value,):
        yield from visit(formula)


class _Scan:
    def __init__(self, program: Program, with_path: bool) -> None:
        self._program, self._with_path = program, with_path
        self._observations = _as_written(program.observations)
        self._latents = _as_written(item for item in program.definitions if item not in program.observations)
        self._current = {lag: state.now for state in program.states for lag in (state.before, state.past)}
        # The name of each quantity that changes with a continuous unknown.
        self._moving: dict[Symbol, str] = {}
        while fresh := [item for item in self._latents if self._starts_to_move(item)]:
            self._moving |= {self._now(item.symbol): item.name for item in fresh}

    def _now(self, symbol: Symbol) -> Symbol:
        return self._current.get(symbol, symbol)

    def _mover(self, symbols: Iterable[Symbol]) -> str | None:
        return min(filter(None, (self._moving.get(self._now(symbol)) for symbol in symbols)), default=None)

    def _starts_to_move(self, item: Definition) -> bool:
        if self._now(item.symbol) in self._moving:
            return False
        return item.distribution.has_density if item.random else self._mover(item.reads) is not None

    def _scored(self) -> list[Definition]:
        """The statements that have a density, and those that these read, in the order of the text."""
        formulas, needed = defaultdict(list), []
        for item in self._latents:
            formulas[self._now(item.symbol)].append(item)
            if equations := equations_of(item):
                formulas[SOLUTION] += equations.slopes + equations.formulas
        waiting = [item for item in self._latents + self._observations if item.random]
        while waiting:
            needed.append(item := waiting.pop())
            for symbol in (item.symbol, *(part for part in _parts(item) if part.is_Symbol)):
                waiting += [other for other in formulas.pop(self._now(symbol), ()) if not other.random]
        return sorted(needed, key=lambda item: item.span.begin)

    def _sampled(self) -> list[Definition]:
        program = self._program
        sampled = [*program.parameters, *filter(None, [program.labels])]
        if self._with_path:
            sampled += program.first_states + program.transitions
        else:
            is_chain = any(item.random and item.distribution.has_mass for item in program.transitions)
            firsts = (item for item in program.first_states if item.random)
            sampled += [item for item in firsts if not (is_chain and has_finite_range(item))]
        return [item for item in _as_written(sampled) if item.random]

    def findings(self) -> Iterator[tuple[Definition, Finding]]:
        for item in self._sampled():
            law = item.distribution
            if law.has_mass:
                yield item, (JUMP, "has a point mass" if law.has_density else "is discrete")
            elif any(leaf.family.on_one_turn for leaf in law.leaves):
                yield item, (JUMP, "is an angle that wraps around from pi to -pi")
        for item in self._scored():
            findings = [finding for part in _parts(item) if (finding := self._of_call(part))]
            if item.random:
                is_free = item not in self._observations and item.distribution.has_density
                findings += self._of_law(item.distribution, is_free)
            yield from ((item, finding) for finding in findings)

    def _of_call(self, call: Expr) -> Finding | None:
        kind, operands = type(call), call.args
        if kind in (functions.minimum, functions.maximum):
            # Signs alone may show which is the larger.
            if any(functions.less_equal(*pair).is_Number for pair in (operands, operands[::-1])):
                return None
        elif kind in (functions.choose, functions.both, functions.either, functions.negate):
            # Any number can serve as a truth value.
            tested = operands[:1] if kind is functions.choose else operands
            kind, operands = functions.equal, [part for part in tested if part.is_Symbol]
        if kind not in _ROUGH or not (name := self._mover(symbols_in(operands))):
            return None
        return _ROUGH[kind][0], f"{_ROUGH[kind][1]} {name}"

    def _of_law(self, law: Distribution, is_free: bool) -> Iterator[Finding]:
        """If `is_free`, the law's own value moves, on a scale that follows the bounds of its whole support."""
        for part in law.walk():
            compound = part.compound
            if part.family is LAPLACE and (is_free or self._mover(part.arguments[0].free_symbols)):
                yield KINK, "has a Laplace density"
            if is_free:
                if isinstance(compound, Mixture) and len({item.support for item in compound.components}) > 1:
                    yield JUMP, "mixes laws that have different supports"
                continue
            if name := self._mover(symbols_in(part.support)):
                yield JUMP, f"has a support that moves with {name}"
