"""What a name means in one statement, and whether that statement may read it."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

from sympy import Expr, S, Symbol

from ppl.distributions.arrays import Axis
from ppl.distributions.functions import choose, equal, number
from ppl.errors import ModelError, suggestion
from ppl.language.catalogue import Mistake, Span
from ppl.language.declarations import BY_ROW, COLUMNS, Declaration, Declarations, Role, index_text
from ppl.language.program import AFTER_ROW, CLOCK_TIME, STEP_LENGTH, TIME
from ppl.language.syntax import Node
from ppl.language.tensors import Shapes, Tensor
from ppl.language.variables import Piece

BUILT_IN = ("pi", "dt", "t")
NOW = Symbol("now#index", integer=True)
LONGEST_LAG, MOST_LISTED = 10_000, 13
FIXED = (Role.CONSTANT, Role.AXIS)
# What each kind of statement may read, if not everything.
REACH = {
    Role.CONSTANT: FIXED,
    Role.AXIS: FIXED,
    Role.PARAMETER: (*FIXED, Role.PARAMETER),
    Role.LABELS: (*FIXED, Role.PARAMETER),
    Role.CLUSTER: (*FIXED, Role.PARAMETER, Role.CLUSTER),
}


class Given(Protocol):
    """The first values."""

    def given_times(self, name: str) -> Mapping[int, Sequence[Piece]]: ...
    def gives(self, name: str, time: int, indices: Sequence[str]) -> bool: ...
    def first_value(self, name: str, time: Expr) -> Tensor: ...


class Environment(Protocol):
    """The rest of the model."""

    declarations: Declarations
    shapes: Shapes

    @property
    def firsts(self) -> Given: ...
    def axis(self, name: Node) -> Axis: ...
    def constant(self, name: str) -> Tensor: ...
    def variable(self, name: str, time: str | None) -> Tensor: ...
    def window(self, name: str, lag: Expr) -> Tensor: ...
    def categories(self, name: str, indices: Sequence[Expr], span: Span) -> Expr: ...


# Translates a time index, in which t is NOW. It gives the expression, and the values that a function of it takes
# over the loops; or None for those if more than the loops decides them.
TimeReader = Callable[[Node, Callable[[Expr], Expr]], tuple[Expr, list[float] | None]]


class Abandoned(Exception):
    """The statement rests on another whose mistake has been reported."""


def unknown_name(reference: Node, declarations: Declarations) -> ModelError:
    name = reference.parts[0].text
    remedy = (
        f"Give it a prior ({name} ~ ...) or a value (const {name} = ...), or a loop (... for {name} in K)."
    )
    if reference.kind == "indexed":
        row = declarations.row_index
        remedy = f"Define {name}, or declare a covariate with `input {name}[{row}]`."
    return Mistake.UNKNOWN_NAME.error(
        f"{name} is not defined", suggestion(name, declarations.main) + remedy, reference.span
    )


class Scope:
    def __init__(self, reader: Declaration, environment: Environment, role: Role | None = None) -> None:
        """`role` holds the statement to the rules of another kind."""
        self.reader, self.environment = reader, environment
        self._declarations = found = environment.declarations
        # A column's value at [0] is held to the rules of a constant.
        presample = reader.role is Role.FIRST and found.role(reader.name) in COLUMNS
        self._role = role or (Role.CONSTANT if presample else reader.role)
        self.loops: dict[str, Expr] = {}
        self.read: set[str] = set()
        self.lags: dict[str, tuple[int, Span]] = {}  # the longest at which it reads each name, and where

    def defines(self, name: str) -> bool:
        return name in self._declarations.main or name in self.loops

    def resolve(self, reference: Node, read_time: TimeReader) -> tuple[Tensor, Sequence[Node]]:
        """The value, and the subscripts that remain once those of time, rows and clusters are taken."""
        found = self._declarations
        name, span, subscripts = reference.parts[0].text, reference.span, reference.parts[1:]
        if name in self.loops:
            return Tensor(self.loops[name]), subscripts
        if self.reader.cluster and name == self.reader.cluster[0]:
            raise _labels_are_arbitrary(name, span)
        self.read.add(name)
        if name not in found.main:
            return Tensor(self._built_in(reference)), subscripts
        role = found.role(name)
        self._check_reach(name, role, span)
        if role in FIXED:
            return self.environment.constant(name), subscripts
        if role is Role.LABELS:
            raise _labels_are_arbitrary(span.text, span)
        if role is Role.CLUSTER:
            return self.environment.variable(name, "k"), self._without_cluster(reference)
        if role in BY_ROW:
            return self._series(reference, role, read_time), subscripts[1:]
        if (
            subscripts
            and index_text(subscripts[0]) in ("t", "t-1")
            and found.main[name][0].label == f"{name}[1]"
        ):
            remedy = (
                f"Add its transition, {name}[t] ~ ... or {name}[t] = ...; for a parameter, drop the index."
            )
            raise Mistake.NO_TRANSITION.error(f"{name} has no definition at [t]", remedy, span)
        return self.environment.variable(name, None), subscripts

    def _built_in(self, reference: Node) -> Expr:
        name, span, found = reference.parts[0].text, reference.span, self._declarations
        if name in found.broken:
            raise Abandoned
        if found.labels and name in ("t", "dt", found.row_index):
            remedy = (
                f"To use a row's own number or time, read it from a column: `input u[{found.row_index}]`."
            )
            raise Mistake.OUT_OF_REACH.error("the rows of a mixture have no order", remedy, span)
        if name not in BUILT_IN:
            raise unknown_name(reference, found)
        if name == "pi":
            return number(math.pi)
        if name == "dt" and not found.clock:
            return S.One
        self._check_reach(name, Role.INPUT, span)
        if name == "t" and self._role is Role.FIRST and self._is_earlier_value():
            # All first values are worked out at the first step, where t is the time of the start.
            remedy = "Write its time as a number, or with the loop's counter, as in x[1-k] = exp(1-k) for k in lag."
            raise Mistake.OUT_OF_REACH.error(
                f"{self.reader.label} is before the start, and cannot read t", remedy, span
            )
        return STEP_LENGTH if name == "dt" else CLOCK_TIME if found.clock else TIME

    def _is_earlier_value(self) -> bool:
        given = self.environment.firsts.given_times(self.reader.name)
        return any(piece.declaration is self.reader for at in sorted(given)[:-1] for piece in given[at])

    def _check_reach(self, name: str, role: Role, span: Span) -> None:
        label, found = self.reader.label, self._declarations
        if self._role not in REACH or role in REACH[self._role]:
            return
        if self._role in FIXED:
            remedy = f"Use numbers and constants only. To derive a quantity from {name}, write `a = ...`."
            what = label if self._role is self.reader.role else "this"
            raise Mistake.OUT_OF_REACH.error(f"{what} must be constant, and {name} is not", remedy, span)
        if found.labels:
            remedy = f"Quantities of a cluster take `for k in {found.labels}`, and those of a row [{found.row_index}]."
            problem = f"{label} is {self._role.value}, and cannot depend on {name}, which is {role.value}"
            raise Mistake.OUT_OF_REACH.error(problem, remedy, span)
        remedy = f"If {label} changes with time too, define it as {self.reader.name}[t]."
        raise Mistake.OUT_OF_REACH.error(f"{label} is fixed, and {name} changes with time", remedy, span)

    def _without_cluster(self, reference: Node) -> Sequence[Node]:
        name, found, subscripts = reference.parts[0].text, self._declarations, reference.parts[1:]
        _, place = found.main[name][0].cluster or ("", 0)
        own = self.reader.cluster[0] if self.reader.cluster else f"{found.labels}[{found.row_index}]"
        if len(subscripts) <= place or index_text(subscripts[place]) != own:
            remedy = f"Clusters have no fixed order, so a statement reads only its own: put {own} as index {place + 1}."
            raise Mistake.INDEX.error(
                f"{self.reader.label} cannot read {reference.text}", remedy, reference.span
            )
        return subscripts[:place] + subscripts[place + 1 :]

    def _series(self, reference: Node, role: Role, read_time: TimeReader) -> Tensor:
        reader, found = self.reader, self._declarations
        name, span, subscripts = reference.parts[0].text, reference.span, reference.parts[1:]
        first = self._role is Role.FIRST
        usual = (reader.index,) if first or found.labels else ("t", "t-1")
        remedy = f"Write {' or '.join(f'{name}[{choice}]' for choice in usual)}."
        if not subscripts:
            raise Mistake.INDEX.error(
                f"{name} needs a {'row' if found.labels else 'time'} index", remedy, span
            )
        refused = f"{reader.label} cannot read {span.text}"
        if found.labels:
            if index_text(subscripts[0]) != reader.index:
                raise Mistake.INDEX.error(refused, remedy, span)
            return self._current(name, role, span)
        time, values = read_time(
            subscripts[0], (lambda index: index) if first else (lambda index: NOW - index)
        )
        if values is None or any(value % 1 for value in values):
            if not first:
                remedy += f" A lag is a whole number that constants and loops decide, as in {name}[t-k]."
            raise Mistake.INDEX.error(refused, remedy, span)
        whole = sorted(map(int, values))
        if first:
            return self._at_first(reference, role, time, whole)
        if whole and whole[0] < 0:
            remedy += " That would be the future." + " Shift the column in the data." * (role is Role.INPUT)
            raise Mistake.INDEX.error(refused, remedy, span)
        return self._lagged(name, role, time, whole or [1], span)

    def _current(self, name: str, role: Role, span: Span) -> Tensor:
        found = self._declarations
        if role is Role.OBSERVATION and self._role is not Role.OBSERVATION:
            remedy = f"A state comes before its row is observed. A transition may read {name}[t-1]."
            remedy = "Only another observation may read it." if found.labels else remedy
            raise Mistake.OUT_OF_REACH.error(f"{self.reader.label} cannot read {span.text}", remedy, span)
        return self.environment.variable(name, found.row_index)

    def _lagged(self, name: str, role: Role, lag: Expr, lags: list[int], span: Span) -> Tensor:
        if lags == [0]:
            return self._current(name, role, span)
        if lags[-1] > self.lags.get(name, (0,))[0]:
            self.lags[name] = lags[-1], span
        resets = name in self._declarations.resets
        if lags[-1] > LONGEST_LAG:
            raise Mistake.TOO_LARGE.error(f"this lag is longer than {LONGEST_LAG:,}", "Shorten it.", span)
        if lags[-1] > 1 and resets:
            remedy = f"Keep its totals in another state, and take the lags of that: let kept[t] = {name}[t]."
            raise Mistake.TIME.error(f"{name} is reset after each row, so it has no lag past 1", remedy, span)
        earlier = (
            self.environment.window(name, lag) if lags[-1] > 1 else self.environment.variable(name, "t-1")
        )
        value = choose(AFTER_ROW, 0, earlier.value) if resets else earlier.value
        if lags[0] == 0:
            value = choose(equal(lag, 0), self._current(name, role, span).value, value)
        return Tensor(value, earlier.shape)

    def _at_first(self, reference: Node, role: Role, time: Expr, times: list[int]) -> Tensor:
        """What a first value reads of another variable, or of its own at another time."""
        name, span, indices = reference.parts[0].text, reference.span, [*map(index_text, reference.parts[2:])]
        start, given = self._declarations.first_index, self.environment.firsts.given_times(name)
        if times and times[-1] > start:
            remedy = f"Write {name}[{start}]."
            raise Mistake.INDEX.error(f"{self.reader.label} cannot read {span.text}", remedy, span)
        if times == [1] and 1 not in given:
            return self._current(name, role, span)
        in_data = role in COLUMNS and 1 in times
        if (missing := [at for at in times[: len(times) - in_data] if at not in given]) or not given:
            if any(item.stationary for item in self._declarations.first.get(name, [])):
                remedy = f"Read {name}[{start}], or give {name} a prior at each time."
                problem = f"a first value cannot read the earlier values that Stationary() gives {name}"
                raise Mistake.NO_START.error(problem, remedy, span)
            raise no_start(name, span, missing or [start], role)
        for at in times:
            if at < max(given) and not self.environment.firsts.gives(name, at, indices):
                remedy = f"Give all of them, or read one that is given, by its number: {name}[{at}, ...]."
                raise Mistake.NO_START.error(
                    f"only some elements of {name} have a value at [{at}]", remedy, span
                )
        earlier = self.environment.firsts.first_value(name, time)
        if in_data:
            return Tensor(
                choose(equal(time, 1), self._current(name, role, span).value, earlier.value), earlier.shape
            )
        return earlier

    def column(self, reference: Node) -> str:
        """The name of the column whose categories are counted."""
        name, found = reference.text, self._declarations
        if reference.kind != "name" or name not in found.main or found.role(name) not in COLUMNS:
            if name in found.broken:
                raise Abandoned
            remedy = "Name an observation or an input, with no index: categories(y), or categories(y, l)."
            raise Mistake.ARGUMENTS.error(f"{name} is not a column of the data", remedy, reference.span)
        return name


def no_start(name: str, span: Span, times: Sequence[int], role: Role, unscored: int = 0) -> ModelError:
    """The error for missing first values. `unscored` is a presample that would do instead."""
    latest, *others = sorted(times, reverse=True)
    listed = [f"[{time}]" for time in (latest, *others)]
    if len(listed) > MOST_LISTED:
        listed[MOST_LISTED - 1 : -1] = ["..."]
    problem = f"{name} needs {'values' if others else 'a value'} at {', '.join(listed)}, and has none"
    remedy = f"Give it one with {name}[{latest}] = ..."
    if others:
        axis = f"dim earlier = {latest - others[-1] + 1}"
        looped = f"{name}[{latest + 1 or ''}-k] = ... for k in earlier"
        remedy = f"Give each one, as in {name}[{latest}] = ..., or all with `{axis}` and `{looped}`."
    if role is Role.TRANSITION:
        remedy += f" A prior will do too: {name}[{latest}] ~ ...; and Stationary() covers all earlier lags."
    if unscored:
        remedy += f" Or write `presample {unscored}`, so that the first rows only supply lags."
    return Mistake.NO_START.error(problem, remedy, span)


def _labels_are_arbitrary(written: str, span: Span) -> ModelError:
    remedy = "Use it only to pick a cluster's parameter, as in mu[x[i]], with mu[k] ~ ... for k in x."
    return Mistake.OUT_OF_REACH.error(
        f"{written} is a cluster's label, which has no value as a number", remedy, span
    )
