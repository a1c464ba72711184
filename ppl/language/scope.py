"""What a name means in one statement, and whether that statement may read it."""

import math
from collections.abc import Sequence
from typing import Protocol

from sympy import Expr, S, Symbol

from ppl.distributions.arrays import Axis, Index
from ppl.distributions.functions import choose, number
from ppl.errors import ModelError, suggestion
from ppl.language.catalogue import Mistake, Span
from ppl.language.declarations import BY_ROW, COLUMNS, Declaration, Declarations, Role, index_text
from ppl.language.program import AFTER_ROW, CLOCK_TIME, STEP_LENGTH, TIME
from ppl.language.syntax import Node
from ppl.language.tensors import Shapes, Tensor

BUILT_IN = ("pi", "dt", "t")
FIXED = (Role.CONSTANT, Role.AXIS)
# What each kind of statement may read, if not everything.
REACH = {
    Role.CONSTANT: FIXED,
    Role.AXIS: FIXED,
    Role.PARAMETER: (*FIXED, Role.PARAMETER),
    Role.LABELS: (*FIXED, Role.PARAMETER),
    Role.CLUSTER: (*FIXED, Role.PARAMETER, Role.CLUSTER),
}


class Environment(Protocol):
    """The rest of the model."""

    declarations: Declarations
    shapes: Shapes

    def axis(self, name: Node) -> Axis: ...
    def constant(self, name: str) -> Tensor: ...
    def variable(self, name: str, time: str | None) -> Tensor: ...
    def first_value(self, name: str) -> Tensor | None: ...
    def categories(self, name: str, indices: Sequence[Expr], span: Span) -> Expr: ...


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
        self.loops: dict[str, Index] = {}
        self.read: set[str] = set()

    def defines(self, name: str) -> bool:
        return name in self._declarations.main or name in self.loops

    def resolve(self, reference: Node) -> tuple[Tensor, Sequence[Node]]:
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
            return self._series(
                name, role, index_text(subscripts[0]) if subscripts else None, span
            ), subscripts[1:]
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
        return STEP_LENGTH if name == "dt" else CLOCK_TIME if found.clock else TIME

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

    def _series(self, name: str, role: Role, index: str | None, span: Span) -> Tensor:
        reader, found = self.reader, self._declarations
        allowed = (reader.index,) if self._role is Role.FIRST or found.labels else ("t", "t-1")
        if index not in allowed:
            remedy = f"Write {' or '.join(f'{name}[{choice}]' for choice in allowed)}."
            if "t" in allowed and index is not None:
                remedy += f" To reach further back, keep a copy in a state: earlier[t] = {name}[t-1]."
            kind = "row" if found.labels else "time"
            problem = (
                f"{name} needs a {kind} index" if index is None else f"{reader.label} cannot read {span.text}"
            )
            raise Mistake.INDEX.error(problem, remedy, span)
        if index == "t-1":
            before = self.environment.variable(name, index)
            return (
                Tensor(choose(AFTER_ROW, 0, before.value), before.shape) if name in found.resets else before
            )
        if role is Role.OBSERVATION and self._role is not Role.OBSERVATION and index != "0":
            remedy = f"A state comes before its row is observed. A transition may read {name}[t-1]."
            remedy = "Only another observation may read it." if found.labels else remedy
            raise Mistake.OUT_OF_REACH.error(f"{reader.label} cannot read {span.text}", remedy, span)
        if self._role is Role.FIRST and (role is Role.TRANSITION or index == "0"):
            if first := self.environment.first_value(name):
                return first
            if index == "0":
                raise no_start(name, span, 0)
        return self.environment.variable(name, found.row_index)

    def column(self, reference: Node) -> str:
        """The name of the column whose categories are counted."""
        name, found = reference.text, self._declarations
        if reference.kind != "name" or name not in found.main or found.role(name) not in COLUMNS:
            if name in found.broken:
                raise Abandoned
            remedy = "Name an observation or an input, with no index: categories(y), or categories(y, l)."
            raise Mistake.ARGUMENTS.error(f"{name} is not a column of the data", remedy, reference.span)
        return name

    def lag_span(self, before: Symbol) -> Span:
        """Where the statement reads this at [t-1]."""
        name = before.name.partition("[")[0]
        nodes = (node for node in self.reader.walk() if node.kind == "indexed" and node.parts[0].text == name)
        return next((node.span for node in nodes if index_text(node.parts[1]) == "t-1"), self.reader.span)


def no_start(name: str, span: Span, index: int) -> ModelError:
    remedy = f"Give it one with {name}[{index}] = ..."
    remedy += " (states then all start at [0])." if index == 0 else f" or {name}[1] ~ ...."
    return Mistake.NO_START.error(f"{name} needs a value at [{index}], and has none", remedy, span)


def _labels_are_arbitrary(written: str, span: Span) -> ModelError:
    remedy = "Use it only to pick a cluster's parameter, as in mu[x[i]], with mu[k] ~ ... for k in x."
    return Mistake.OUT_OF_REACH.error(
        f"{written} is a cluster's label, which has no value as a number", remedy, span
    )
