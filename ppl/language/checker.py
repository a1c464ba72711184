"""The driver of the language: text in, a checked `Program` out."""

import graphlib
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import replace

from sympy import Expr, S

from ppl.distributions.distribution import Distribution
from ppl.distributions.functions import number
from ppl.errors import suggestion
from ppl.language.calls import translate_distribution
from ppl.language.catalogue import Mistake, Source, Span
from ppl.language.declarations import Declaration, Declarations, Role, declare, index_text
from ppl.language.expressions import NOT_REAL, Translator
from ppl.language.program import Definition, Program, Series, plain_symbol
from ppl.language.scope import Scope
from ppl.language.signs import with_signs
from ppl.language.syntax import parse_statements


def check(text: str, filename: str = "<model>", constants: Mapping[str, float] | None = None) -> Program:
    source = Source(filename, text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n"))
    try:
        program = with_signs(_Checker(source, constants or {}).program())
    except RecursionError:
        problem = f"an expression in {filename} is too long"
        raise Mistake.TOO_LARGE.error(problem, "Give its parts names, on lines of their own.") from None
    for definition in program.parameters + program.first_states + program.transitions + program.observations:
        _check_real(definition)
    return program


def _check_real(definition: Definition) -> None:
    value = definition.value
    if any(
        part.has(*NOT_REAL) for part in (value.expressions if isinstance(value, Distribution) else [value])
    ):
        remedy = "It takes a root or log of something that is always negative: check the signs."
        raise Mistake.NOT_A_NUMBER.error(f"{definition.label} has no real value", remedy, definition.span)


def _same_time_reads(declaration: Declaration) -> set[str]:
    nodes = declaration.right_side.walk() if declaration.right_side else ()
    return {
        node.parts[0].text
        for node in nodes
        if node.kind == "name" or (node.kind == "indexed" and index_text(node.parts[1]) == declaration.index)
    }


def _ordered(declarations: Iterable[Declaration]) -> list[Declaration]:
    """Each after those that it reads, and otherwise as written."""
    by_name = {declaration.name: declaration for declaration in declarations}
    graph = {name: sorted(_same_time_reads(item) & by_name.keys()) for name, item in by_name.items()}
    sorter = graphlib.TopologicalSorter(graph)
    try:
        sorter.prepare()
    except graphlib.CycleError as error:
        cycle = [by_name[name] for name in reversed(error.args[1])]
        remedy = "Break the circle." + (" Read one of them at [t-1]." if cycle[0].index == "t" else "")
        problem = " needs ".join(declaration.label for declaration in cycle)
        raise Mistake.CYCLE.error(problem, remedy, cycle[0].span) from None
    order: list[Declaration] = []
    ready: list[Declaration] = []
    while sorter.is_active():
        ready += [by_name[name] for name in sorter.get_ready()]
        order.append(min(ready, key=lambda declaration: declaration.span.begin))
        ready = [declaration for declaration in ready if declaration is not order[-1]]
        sorter.done(order[-1].name)
    return order


class _Checker:
    def __init__(self, source: Source, overrides: Mapping[str, float]) -> None:
        self.source = source
        self.declarations: Declarations = declare(parse_statements(source))
        self.constants: dict[str, float] = {}
        self.lags: dict[str, dict[str, Span]] = {}  # by the label of the statement that reads them
        self._set_constants(overrides)
        self.presample = {
            name: self._constant(first)
            for name, first in self.declarations.first.items()
            if self.declarations.main[name].role is not Role.TRANSITION
        }

    def program(self) -> Program:
        parameters, transitions, observations = map(
            self._definitions, (Role.PARAMETER, Role.TRANSITION, Role.OBSERVATION)
        )
        if not observations:
            remedy = "Mark the statement for the data with observe: observe y[t] ~ Normal(x[t], sd=1)."
            last = max(
                (item.span for item in self.declarations.main.values()),
                key=lambda span: span.begin,
                default=None,
            )
            raise Mistake.NO_OBSERVATION.error(f"{self.source.filename} observes nothing", remedy, last)
        inputs = [declaration.name for declaration in self.declarations.with_role(Role.INPUT)]
        return Program(
            source=self.source,
            constants=self.constants,
            parameters=parameters,
            first_states=self._first_states(transitions, observations),
            transitions=transitions,
            observations=observations,
            states=_series(definition.name for definition in transitions),
            columns=_series([*(definition.name for definition in observations), *inputs]),
            presample=self.presample,
            first_index=self.declarations.first_index,
        )

    def _set_constants(self, overrides: Mapping[str, float]) -> None:
        declared = {item.name: item for item in _ordered(self.declarations.with_role(Role.CONSTANT))}
        if not isinstance(overrides, Mapping):
            raise Mistake.CONSTANT.error("constants is not a mapping", 'Write constants={"n": 10}.')
        for name, value in overrides.items():
            if name not in declared:
                remedy = f"{suggestion(name, declared)}Its constants are: {', '.join(declared) or 'none'}."
                raise Mistake.CONSTANT.error(f"{self.source.filename} has no constant {name}", remedy)
            if not isinstance(value, numbers.Real) or value != value or 1.7e308 < abs(value) < math.inf:
                problem = f"the value given for {name} is not a number"
                raise Mistake.CONSTANT.error(problem, "Pass an int or a float.", declared[name].span)
        for name, declaration in declared.items():
            self.constants[name] = (
                float(overrides[name]) if name in overrides else self._constant(declaration)
            )

    def _constant(self, declaration: Declaration) -> float:
        if declaration.right_side is None:
            name = declaration.name
            remedy = f'Pass constants={{"{name}": ...}} (on the command line, --const {name}=...).'
            raise Mistake.CONSTANT.error(f"{name} has no value", remedy, declaration.span)
        scope = Scope(declaration, self.declarations, self.constants)
        return float(Translator(scope).translate(declaration.right_side))

    def _definitions(self, role: Role) -> tuple[Definition, ...]:
        declarations = self.declarations.with_role(role)
        # Translated as written, so that the first mistake in the file is the one reported.
        defined = {declaration.name: self._define(declaration) for declaration in declarations}
        return tuple(defined[declaration.name] for declaration in _ordered(declarations))

    def _define(self, declaration: Declaration) -> Definition:
        node, name = declaration.right_side, declaration.name
        assert node is not None
        scope = Scope(declaration, self.declarations, self.constants)
        translator = Translator(scope)
        value: Distribution | Expr
        if node.kind == "distribution":
            value = translate_distribution(node, translator)
            if not value.family.proper and declaration.index == "t":
                remedy = "Use a proper distribution, such as a Normal with a large sd."
                raise Mistake.IMPROPER.error("Flat can only be a prior", remedy, node.span)
        elif (value := translator.translate(node)) in (S.Infinity, -S.Infinity):
            raise translator.not_a_number(node)
        self.lags[declaration.label] = scope.lags
        symbol = plain_symbol(name if declaration.index is None else f"{name}[t]")
        return Definition(name, declaration.label, symbol, value, tuple(translator.hazards), declaration.span)

    def _first_states(
        self, transitions: tuple[Definition, ...], observations: tuple[Definition, ...]
    ) -> tuple[Definition, ...]:
        """The first values as written and, at [1], the transitions of states that need none."""
        main, index = self.declarations.main, self.declarations.first_index
        written = {name: item for name, item in self.declarations.first.items() if name not in self.presample}
        defined = {name: self._define(declaration) for name, declaration in written.items()}
        for reader in transitions + observations:
            for name, span in self.lags[reader.label].items():
                is_state = main[name].role is Role.TRANSITION
                if name not in self.declarations.first and (is_state or index == 0):
                    raise _no_start(name, span, index if is_state else 0)
        if index == 0:
            return tuple(self._at_zero(item, defined) for item in _ordered(written.values()))

        # For each state with no value at the first row, the lag that it lacks.
        lacking: dict[str, tuple[str, Span]] = {}

        def lack(declaration: Declaration) -> tuple[str, Span] | None:
            own = [lag for lag in self.lags[declaration.label].items() if lag[0] not in self.presample]
            inherited = [lacking[name] for name in sorted(_same_time_reads(declaration) & lacking.keys())]
            return next(iter(own + inherited), None)

        first = _ordered(written.get(item.name, main[item.name]) for item in transitions)
        for declaration in first + [main[observation.name] for observation in observations]:
            if missing := lack(declaration):
                if declaration.role is not Role.TRANSITION:
                    raise _no_start(*missing, index=0)
                lacking[declaration.name] = missing
        defined = {item.name: replace(item, label=f"{item.name}[1]") for item in transitions} | defined
        return tuple(defined[declaration.name] for declaration in first if declaration.name not in lacking)

    def _at_zero(self, declaration: Declaration, defined: dict[str, Definition]) -> Definition:
        for name in sorted(_same_time_reads(declaration)):
            is_series = name in self.declarations.main and self.declarations.main[name].index is not None
            if is_series and name not in self.declarations.first:
                raise _no_start(name, declaration.span, 0)
        known = {plain_symbol(f"{name}[t]"): number(value) for name, value in self.presample.items()}
        return defined[declaration.name].map(lambda expression: expression.xreplace(known))


def _no_start(name: str, span: Span, index: int) -> Exception:
    remedy = f"Give it one with {name}[{index}] = ..."
    remedy += " (states then all start at [0])." if index == 0 else f" or {name}[1] ~ ...."
    return Mistake.NO_START.error(f"{name} needs a value at [{index}], and has none", remedy, span)


def _series(names: Iterable[str]) -> tuple[Series, ...]:
    return tuple(Series(name, plain_symbol(f"{name}[t]"), plain_symbol(f"{name}[t-1]")) for name in names)
