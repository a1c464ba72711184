"""Recognises linear Gaussian state dynamics, and puts them in state-space form (Durbin and Koopman 2012).

    s_t = c_t + T_t s_t-1 + R_t w_t,  with w_t standard Normal.

The code calls c the offsets, the entries of T the links, and R the loadings. The vector s holds the states that are
random or lagged, a LogNormal one by its log; the values in their windows; and then any lags that the observations
read. Other states are substituted where they are used.
"""

import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.structure.algebra import Affine, Unsuited, added, affine, reads, scaled
from ppl.analysis.structure.signals import Signal, Term, term_for
from ppl.analysis.structure.unrolling import At, Counters, Unroller, elements
from ppl.distributions import families
from ppl.distributions.arrays import element, seen
from ppl.distributions.distribution import Distribution
from ppl.distributions.functions import both, log_of
from ppl.language.program import Definition, Hazard, Program, Series, plain_symbol, symbols_in

Key = tuple[Symbol, At]  # an element of a variable
MOST_COMPONENTS, MOST_TERMS = 200, 200


@dataclass(frozen=True)
class Component:
    now: Symbol
    before: Symbol
    state: Symbol | None  # None for a lag
    offset: int  # in that state's array
    logged: bool = False


@dataclass(frozen=True)
class Phase:
    """The system's equations at the first step, or at any later one."""

    rows: tuple[Affine, ...]  # each component, as an affine form in the previous state and the noises
    noises: tuple[Symbol, ...]
    terms: tuple[Term, ...]
    hazards: tuple[
        tuple[Definition, Hazard, Expr], ...
    ]  # with each one's condition, in terms of the components
    flat: tuple[
        tuple[Symbol, Definition], ...
    ] = ()  # the noises that have a Flat prior, and not a Normal one

    @property
    def signals(self) -> list[tuple[Term, Signal]]:
        return [(term, signal) for term in self.terms for signal in term.signals]


@dataclass(frozen=True, eq=False)
class LinearStates:
    components: tuple[Component, ...]
    first: Phase
    later: Phase
    named: dict[Symbol, Expr]  # subexpressions free of the states, each after those that it reads
    held: dict[Symbol, Symbol]  # a symbol for each first state that is proposed with the parameters
    # The elements of first values that a component merely copies: each one's symbol and offset, and that component.
    copied: tuple[tuple[Symbol, int, int], ...] = ()

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.first.terms + self.later.terms

    @property
    def gaussian(self) -> bool:
        return all(term.gaussian for term in self.terms)

    @property
    def diffuse(self) -> bool:
        """Whether a Flat first state is integrated out, which only the Kalman filter can do."""
        return bool(self.first.flat)

    @property
    def noiseless(self) -> bool:
        """Whether an observation has no noise, which only the Kalman filter can take."""
        return any(
            term.gaussian and term.signals and term.law and term.law.arguments[1] == 0 for term in self.terms
        )

    @property
    def unimodal(self) -> bool:
        """Whether no observation could favour two separate values of its signal."""
        return all(signal.monotone for term in self.terms for signal in term.signals)

    @property
    def heavy_tailed(self) -> bool:
        return not self.unimodal or any(term.location_scale for term in self.terms)

    @property
    def peaked(self) -> bool:
        """Whether an observation is Student-t, so that an extreme one could be a jump of the states or an outlier."""
        return any(
            term.location_scale and term.location_scale.degrees_of_freedom is not None for term in self.terms
        )

    @property
    def delayed(self) -> bool:
        """Whether no heavy-tailed observation depends on its own step's noises, as with a lag or a smooth trend."""
        rows = zip(self.components, self.later.rows, strict=True)
        noisy = [item.now for item, form in rows if form.keys() & {*self.later.noises}]
        return not any(signal.location and reads(signal.value, noisy) for _, signal in self.later.signals)


def linear_states(program: Program, hold_first: bool) -> LinearStates:
    """The program's linear Gaussian system. Raises Unsuited if it has none.

    The first states are integrated out with the rest, unless `hold_first` or one of them is not Gaussian.
    """
    builder = _Builder(program)
    later = builder.later()
    if not hold_first:
        try:
            states = builder.finished(builder.first({}), later, {})
            if states.gaussian or not states.diffuse:
                return states
        except Unsuited:
            pass
    held = {plain_symbol(f"{item.symbol}#first"): item.symbol for item in program.first_states if item.random}
    return builder.finished(builder.first({symbol: name for name, symbol in held.items()}), later, held)


def dynamics(
    program: Program, wanted: Collection[Symbol]
) -> tuple[dict[Key, Component], Phase, dict[Symbol, Expr]]:
    """The components of the transitions with their whole windows, a step's equations, and their named parts.

    The `wanted` states are components even if they are formulas that no transition reads at a lag.
    """
    builder = _Builder(program, whole_windows=True, wanted=wanted)
    phase = builder.later()
    return builder._components, phase, builder._named


def _places(shape: tuple[int, ...]) -> Iterator[At]:
    return itertools.product(*(range(1, size + 1) for size in shape))


def _read_after(phase: Phase) -> set[Symbol]:
    """What is read once the transition is done."""
    return symbols_in(
        [*(signal.value for _, signal in phase.signals), *(condition for *_, condition in phase.hazards)]
    )


def _stationary_form(item: Definition, counters: Counters, noises: dict[Symbol, Definition]) -> Affine | None:
    """An element of a stationary law, straight from its Cholesky factor; or None if an earlier one is not random."""
    assert item.stationary
    law, place = item.stationary[0], int(item.stationary[1].xreplace(counters))
    own = [plain_symbol(f"noise {column} of {law}#") for column in range(1, place + 1)]
    if not noises.keys() >= {*own[:-1]}:
        return None
    noises[own[-1]] = item
    loadings = {noise: element(law, S(place + 1), S(column)) for column, noise in enumerate(own, 1)}
    return {S.One: element(law, S.One, S(place))} | loadings


def _log_of_first(item: Definition, value: Expr, positive: bool | None) -> Expr:
    if not positive:
        raise Unsuited(f"{item.label} need not be positive, as its LogNormal transition is")
    return log_of(value)


class _Builder:
    def __init__(
        self, program: Program, whole_windows: bool = False, wanted: Collection[Symbol] = ()
    ) -> None:
        """The transition needs a window's last lag only as the lag before it, unless `whole_windows` keeps it too."""
        self._program = program
        self._named: dict[Symbol, Expr] = {}
        kept = {item.symbol for item in program.transitions if item.random}
        kept |= {*wanted, *(state.now for state in program.lagged)}
        # A random first value needs a place, but a window may begin with a copy of it.
        kept |= {item.symbol for item in program.first_states if item.random and not program.windowed} & {
            state.now for state in program.states
        }
        carried = [item for item in program.transitions if item.symbol in kept]
        # A first state that is written apart from its transitions' pieces has a symbol of its own.
        states = {state.now for state in program.states}
        apart = [item for item in program.first_states if item.random and item.symbol not in kept]
        carried += [item for item in apart if item.time is None and item.symbol not in states]
        lags = sum((state.depth - 1) * state.size for state in program.windowed)
        if sum(item.size for item in carried) + lags > MOST_COMPONENTS:
            raise Unsuited(f"it has more than {MOST_COMPONENTS} states")
        if sum(item.size for item in program.observations) > MOST_TERMS:
            raise Unsuited(f"a row has more than {MOST_TERMS} observations")
        self._components: dict[Key, Component] = {}
        for item in carried:
            logged = item.random and item.distribution.family is families.LOG_NORMAL
            for offset, (at, _) in enumerate(elements(item)):
                self._components[item.symbol, at] = Component(
                    *self._symbols(len(self._components)), item.symbol, offset, logged
                )
        self._latent = {symbol for item in self._components.values() for symbol in (item.now, item.before)}
        for state in program.windowed:
            for lag, at in itertools.product(range(1, state.depth + whole_windows), _places(state.shape)):
                self._add((state.past, (lag, *at)), None, 0, self._components[state.now, at].logged)
        self._earlier = [item for item in apart if item not in carried]
        self._copies: dict[Key, Component] = {}

    def _add(self, key: Key, state: Symbol | None, offset: int, logged: bool) -> Component:
        self._components[key] = item = Component(*self._symbols(len(self._components)), state, offset, logged)
        self._latent |= {item.now, item.before}
        return item

    def _newer(self, state: Series, lag: int, at: At) -> Component:
        """The component that held this element of a window one step earlier."""
        return self._components[(state.past, (lag - 1, *at)) if lag > 1 else (state.now, at)]

    @staticmethod
    def _symbols(index: int) -> tuple[Symbol, Symbol]:
        return plain_symbol(f"component{index}#[t]"), plain_symbol(f"component{index}#[t-1]")

    def later(self) -> Phase:
        unroller = Unroller(self._latent, self._named)
        lags = {state.now: state.before for state in self._program.states}
        for (symbol, at), item in ((key, item) for key, item in self._components.items() if key[0] in lags):
            unroller.set(lags[symbol], at, sympy.exp(item.before) if item.logged else item.before)
        windows = [
            (state, lag, at)
            for state in self._program.windowed
            for lag in range(1, state.depth + 1)
            for at in _places(state.shape)
        ]
        for state, lag, at in windows:
            item = self._newer(state, lag, at)
            unroller.set(state.past, (lag, *at), sympy.exp(item.before) if item.logged else item.before)
        phase = self._phase(unroller, self._program.transitions, {}, observed=True)
        rows, read = dict(zip(self._components.values(), phase.rows, strict=True)), _read_after(phase)
        for state, lag, at in windows:
            key, newer = (state.past, (lag, *at)), self._newer(state, lag, at)
            if key in self._components or newer.before in read:
                rows[self._components.get(key) or self._add(key, None, 0, newer.logged)] = {
                    newer.before: S.One
                }
        self._place_earlier_values()
        return replace(phase, rows=tuple(rows.get(item, {}) for item in self._components.values()))

    def _place_earlier_values(self) -> None:
        """An earlier value needs no component of its own if one begins as a plain copy of it."""
        marks = {
            plain_symbol(f"{item.symbol}{at}#earlier"): (item, at)
            for item in self._earlier
            for at in _places(item.shape)
        }
        unroller = Unroller(marks, {})
        for mark, (item, at) in marks.items():
            unroller.set(item.symbol, at, mark)
        for item in self._program.first_states if marks else ():
            for at, counters in elements(item) if not (item.random or item.helpers) else ():
                unroller.set(item.symbol, at, value := unroller.spelled(item.value, counters))
                if value in marks and (component := self._components.get((item.symbol, at))):
                    source, place = marks[value]
                    if component.logged == (source.distribution.family is families.LOG_NORMAL):
                        self._copies.setdefault((source.symbol, place), component)
        for item in self._earlier:
            for offset, at in enumerate(_places(item.shape)):
                if (item.symbol, at) not in self._copies:
                    self._add(
                        (item.symbol, at),
                        item.symbol,
                        offset,
                        item.distribution.family is families.LOG_NORMAL,
                    )

    def first(self, held: dict[Symbol, Symbol]) -> Phase:
        program = self._program
        return self._phase(
            Unroller(self._latent, self._named), program.first_states, held, program.observes_first
        )

    def _phase(
        self, unroller: Unroller, states: tuple[Definition, ...], held: dict[Symbol, Symbol], observed: bool
    ) -> Phase:
        rows: dict[Expr, Affine] = {}
        noises: dict[Symbol, Definition] = {}
        hazards: list[tuple[Definition, Hazard, Expr]] = []
        for item in states:
            if any(helper.routine for helper in item.helpers):
                raise Unsuited(f"{item.label} is a differential equation")
            unroller.helpers(item)
            for at, counters in elements(item):
                component = self._components.get((item.symbol, at)) or self._copies.get((item.symbol, at))
                if component is None:
                    unroller.set(item.symbol, at, unroller.spelled(item.value, counters))
                else:
                    if item.symbol in held:
                        value = element(held[item.symbol], *at)
                        positive = item.distribution.range.lower >= 0 and not item.distribution.range.whole
                        form = {S.One: _log_of_first(item, value, positive) if component.logged else value}
                    else:
                        form = self._form(unroller, item, counters, component.logged, noises)
                    expanded = added(*(scaled(rows.get(key, {key: S.One}), form[key]) for key in form))
                    rows[component.now] = {key: unroller.brief(value) for key, value in expanded.items()}
                    unroller.set(
                        item.symbol, at, sympy.exp(component.now) if component.logged else component.now
                    )
                hazards += self._hazards(unroller, item, counters, S.One)
        terms = []
        for item in self._program.observations if observed else ():
            unroller.helpers(item)
            for _, counters in elements(item):
                terms.append(self._term(unroller, item, counters))
                hazards += self._hazards(unroller, item, counters, seen(terms[-1].target))
        in_order = tuple(rows.get(item.now, {}) for item in self._components.values())
        flat = tuple((noise, item) for noise, item in noises.items() if not item.distribution.family.proper)
        return Phase(in_order, tuple(noises), tuple(terms), tuple(hazards), flat)

    def _form(
        self,
        unroller: Unroller,
        item: Definition,
        counters: Counters,
        logged: bool,
        noises: dict[Symbol, Definition],
    ) -> Affine:
        noise: Affine = {}
        if item.random:
            law = item.distribution
            if law.family is families.FLAT and not law.truncated:
                law = Distribution(families.NORMAL, (S.Zero, S.One))
            if law.family is not (families.LOG_NORMAL if logged else families.NORMAL) or law.truncated:
                raise Unsuited(f"{item.label} is {'truncated' if law.truncated else 'not Normal'}")
            if item.stationary and (form := _stationary_form(item, counters, noises)):
                return form
            mean, sd = (unroller.spelled(argument, counters) for argument in law.arguments)
            if reads(sd, self._latent):
                raise Unsuited(f"the spread of {item.label} depends on the states")
            symbol = plain_symbol(f"noise {len(noises)}#")
            noise, noises[symbol] = {symbol: sd}, item
        else:
            mean = unroller.spelled(item.value, counters)
            mean = _log_of_first(item, mean, mean.is_positive) if logged else mean
        if (form := affine(mean, self._latent)) is None:
            raise Unsuited(f"{item.label} is not linear in the states")
        return form | noise

    def _term(self, unroller: Unroller, item: Definition, counters: Counters) -> Term:
        target, law = unroller.spelled(item.target, counters), item.distribution
        if law.family is not families.CATEGORICAL:
            law = law.map(lambda part: unroller.spelled(part, counters))
            return replace(term_for(item, target, law, self._latent), law=law)
        density = unroller.spelled(law.log_density(item.target), counters)
        if reads(density, self._latent):
            raise Unsuited(f"{item.label} is a Categorical that depends on the states")
        return Term(item, target, density, density, (), True)

    def _hazards(
        self, unroller: Unroller, item: Definition, counters: Counters, when: Expr
    ) -> Iterator[tuple[Definition, Hazard, Expr]]:
        """The hazards to check at each step. Those of the parameters alone are checked with the priors."""
        time_invariant = {*(other.symbol for other in self._program.parameters), *item.indices}
        for hazard in item.hazards:
            if not (hazard.pole or hazard.rejects) and not hazard.condition.free_symbols <= time_invariant:
                condition = both(when, unroller.spelled(hazard.condition, counters))
                if condition != 0:
                    yield item, hazard, condition

    def finished(self, first: Phase, later: Phase, held: dict[Symbol, Symbol]) -> LinearStates:
        """The whole system, with one more component for each lagged state that is read after the transition."""
        components, rows, copies = list(self._components.values()), list(later.rows), {}
        read = _read_after(later)
        in_windows = {
            next(iter(form)): item.now
            for item, form in zip(components, rows, strict=True)
            if item.state is None
        }
        for item in (item for item in self._components.values() if item.before in read):
            if item.before not in in_windows:
                components.append(Component(*self._symbols(len(components)), None, 0))
                rows.append({item.before: S.One})
            copies[item.before] = in_windows.get(item.before, components[-1].now)

        def copied(term: Term) -> Term:
            signals = tuple(replace(signal, value=signal.value.xreplace(copies)) for signal in term.signals)
            law = term.law and term.law.map(lambda part: part.xreplace(copies))
            return replace(term, density=term.density.xreplace(copies), signals=signals, law=law)

        hazards = tuple(
            (item, hazard, condition.xreplace(copies)) for item, hazard, condition in later.hazards
        )
        later = Phase(tuple(rows), later.noises, tuple(map(copied, later.terms)), hazards)
        first = replace(first, rows=(*first.rows, *({} for _ in components[len(first.rows) :])))
        offsets = {
            (item.symbol, at): offset
            for item in self._earlier
            for offset, at in enumerate(_places(item.shape))
        }
        sources = tuple((key[0], offsets[key], components.index(item)) for key, item in self._copies.items())
        return LinearStates(tuple(components), first, later, self._named, held, sources)
