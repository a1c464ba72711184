"""The driver of the language: text in, a checked `Program` out."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from ppl.distributions.arrays import Axis, sizes
from ppl.language import constants
from ppl.language.catalogue import Mistake, Report, Source
from ppl.language.clock import clock_of, presample_of
from ppl.language.declarations import COLUMNS, Declarations, Role, declare
from ppl.language.definitions import Definitions, Hints, length_name, mentions
from ppl.language.differential import solved_once, with_equations
from ppl.language.expressions import NOT_REAL
from ppl.language.lags import Lags
from ppl.language.lowering import lowered
from ppl.language.ordering import ordered, translation_order
from ppl.language.program import Definition, Program, Sizes
from ppl.language.scope import FIXED, Abandoned
from ppl.language.signs import with_signs
from ppl.language.starts import earlier_values, first_index, series_of, with_starts
from ppl.language.syntax import parse_statements
from ppl.language.tensors import described
from ppl.language.variables import check_cover

MOST_PASSES = 6


def check(
    text: str,
    filename: str = "<model>",
    constants: Mapping[str, Any] | None = None,
    given: Sizes | None = None,
) -> Program:
    """Until the data's sizes are `given`, the program has stand-ins for them, and cannot be run."""
    return completed(as_written(text, filename, constants, given))


def as_written(text: str, filename: str, constants: Mapping[str, Any] | None, given: Sizes | None) -> Program:
    """The program before its vectors are lowered and its signs proved."""
    source = Source(filename, text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n"))
    with _not_too_long(filename):
        return _checked(source, {} if constants is None else constants, given or Sizes())


@contextlib.contextmanager
def _not_too_long(filename: str) -> Iterator[None]:
    try:
        yield
    except RecursionError:
        problem = f"an expression in {filename} is too long"
        raise Mistake.TOO_LARGE.error(problem, "Give its parts names, on lines of their own.") from None


def completed(program: Program) -> Program:
    with _not_too_long(program.source.filename):
        program = with_signs(lowered(program))
    report = Report()
    for definition in program.definitions:
        if any(part.has(*NOT_REAL) for part in definition.formulas[: -len(definition.hazards) or None]):
            remedy = "It takes a root or log of something that is always negative: check the signs."
            report.add(
                Mistake.NOT_A_NUMBER.error(f"{definition.label} has no real value", remedy, definition.span)
            )
    report.raise_any()
    return program


def _checked(source: Source, overrides: Any, given: Sizes) -> Program:
    syntax = Report()
    found = declare(*parse_statements(source, syntax), syntax)
    overrides = constants.checked_overrides(source, found, overrides)
    declarations = [item for table in (found.first, found.main) for items in table.values() for item in items]
    order, hints = translation_order(declarations), Hints()
    for _ in range(MOST_PASSES):
        report = Report()
        report.errors |= syntax.errors
        translated = Definitions(found, overrides, given, hints, report)
        found.first_index = first_index(translated)
        for declaration in order:
            translated.result(declaration)
            if report.full:
                report.raise_any()
        if not _learn(translated, hints):
            break
    for error in translated.shapes.deferred:
        report.add(error)
    _check_shapes(translated)
    _check_lengths(translated)
    return _program(source, translated, overrides)


def _variables(found: Declarations) -> list[str]:
    return [name for name in found.main if found.role(name) not in FIXED]


def _learn(translated: Definitions, hints: Hints) -> bool:
    """Whether this pass found anything that another could use."""
    found, implied = translated.declarations, dict(translated.shapes.implied)
    # A draw from a symmetric Dirichlet's categories that picks from an axis gives it that length.
    for item in (item for table in (found.main, found.first) for items in table.values() for item in items):
        if item.family == "Categorical" and item.name in translated.picked_by:
            for name in (node.text for node in item.walk() if node.kind == "NAME"):
                if name in found.main and found.main[name][0].family == "Dirichlet" and mentions(item, name):
                    implied.setdefault(length_name(name), translated.picked_by[item.name])
    axes = {
        name: axis
        for name, axis in implied.items()
        if name not in hints.axes or (hints.axes[name].open and hints.axes[name].size < axis.size)
    }
    if axes:
        hints.axes |= axes
        hints.shapes.clear()
        return True
    learned = False
    for name in _variables(found):
        if name in translated.failed or name in hints.shapes:
            continue
        with translated.report.catching():
            shape = translated.found_shape(name)
            first = translated.found_shape(name, first=True) if name in found.first else shape
            shape = first if len(first) > len(shape) == 0 else shape
            expected = [first, translated.found_shape(name), *translated.assumed.get(name, [])]
            short = any(len(piece.written) < len(shape) for piece in translated.pieces(name)[1:])
            if short or any(sizes(other) != sizes(shape) for other in expected):
                hints.shapes[name], learned = shape, True
    return learned


def _check_shapes(translated: Definitions) -> None:
    found = translated.declarations
    for name in _variables(found):
        if name in translated.failed:
            continue
        before = len(translated.report.errors)
        with translated.report.catching():
            shape = translated.shape(name)
            firsts = translated.pieces(name, first=True) if name in found.first else []
            for piece in translated.pieces(name) + firsts:
                result = translated.result(piece.declaration)
                own = tuple(shape[axis] for axis in piece.own(shape))
                actual = getattr(result, "shape", ())[bool(piece.declaration.time_loop) :]
                if len(piece.written) > len(shape) or (
                    actual != sizes(own) and (actual or isinstance(result, Definition))
                ):
                    given = described(tuple(Axis("", size) for size in actual))
                    problem = f"{name} is {described(shape)} elsewhere, and here {piece.declaration.label} is {given}"
                    remedy = "Give a state's first value and its transition the same shape."
                    raise Mistake.SHAPE.error(problem, remedy, piece.declaration.target)
            check_cover(translated.pieces(name), shape)
            if firsts and (found.role(name) in COLUMNS or translated.firsts.starts_apart(name)):
                check_cover([*translated.firsts.given_times(name).values()][-1], shape)
            constants.check_elements(sizes(shape), found.main[name][0].span)
        if len(translated.report.errors) > before:
            translated.failed.add(name)


def _check_lengths(translated: Definitions) -> None:
    """Each open axis must be one that the data can size."""
    found = translated.declarations
    if translated.failed:
        return
    columns = {axis.name for item in found.with_role(*COLUMNS) for axis in translated.shape(item.name)}
    for item in found.with_role(Role.AXIS):
        if translated.result(item).open and item.name not in columns:
            remedy = (
                f"Give it a length, as in `dim {item.name} = 3`, or index an observation or an input by it."
            )
            translated.report.add(
                Mistake.SHAPE.error(f"no column can tell the length of {item.name}", remedy, item.span)
            )
    for name in _variables(found):
        if any(axis.name == length_name(name) for axis in translated.shape(name)):
            remedy = "Give it a vector, such as Dirichlet([1, 1, 1]) or Dirichlet([1 for k in K])."
            error = Mistake.SHAPE.error(
                f"nothing tells the length of {name}", remedy, found.main[name][0].span
            )
            translated.report.add(error)


def _program(source: Source, translated: Definitions, overrides: Mapping[str, Any]) -> Program:
    found, report = translated.declarations, translated.report

    def definitions(role: Role) -> tuple[Definition, ...]:
        group = [*filter(None, map(translated.result, found.with_role(role)))]
        if role is Role.TRANSITION:
            return solved_once(ordered(with_equations(group, translated), report))
        return ordered(group, report)

    roles = (Role.PARAMETER, Role.TRANSITION, Role.OBSERVATION, Role.INPUT, Role.LABELS, Role.CLUSTER)
    parameters, transitions, observations, inputs, labels, cluster_parameters = map(definitions, roles)
    if not found.with_role(Role.OBSERVATION) and not report.errors:
        row = found.row_index
        remedy = f"Mark the statement for the data with observe: observe y[{row}] ~ Normal(..., sd=1)."
        last = max((item.span for item in found.with_role(*Role)), key=lambda span: span.begin, default=None)
        report.add(Mistake.NO_OBSERVATION.error(f"{source.filename} observes nothing", remedy, last))
    clock = None
    with report.catching(), contextlib.suppress(Abandoned):
        clock = clock_of(found.clock, translated) if found.clock else None
    if labels and labels[0].indices:
        report.add(
            Mistake.SHAPE.error("the alpha of CRP must be a single number", "Pick one.", labels[0].span)
        )
    unscored = 0
    with report.catching(), contextlib.suppress(Abandoned):
        unscored = presample_of(found.presample, translated) if found.presample else 0
    lags = None if found.labels else Lags(translated, unscored)
    report.raise_any()

    def series(group: tuple[Definition, ...]) -> Any:
        return tuple(
            series_of(
                next(piece for piece in translated.pieces(item.name) if piece.place == item.place), translated
            )
            for item in group
        )

    program = Program(
        source=source,
        constants=translated.constants,
        overrides=overrides,
        shapes={name: translated.shape(name) for name in _variables(found)},
        parameters=parameters,
        first_states=(),
        transitions=transitions,
        observations=observations,
        states=series(transitions),
        columns=series(observations + inputs),
        earlier={
            name: earlier_values(name, translated) for name in found.first if found.role(name) in COLUMNS
        },
        first_index=found.first_index,
        clock=clock,
        open_axes=tuple(item.name for item in found.with_role(Role.AXIS) if translated.result(item).open),
        coded=translated.coded,
        labels=labels[0] if labels else None,
        cluster_parameters=cluster_parameters,
        accumulators=tuple(found.resets),
        unscored=unscored,
        interpolated=tuple(found.interpolated),
    )
    program = with_starts(program, translated, lags) if lags else program
    report.raise_any()
    return program
