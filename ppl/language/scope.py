"""What a name means in one statement, and whether that statement may read it."""

import math
from collections.abc import Mapping

from sympy import Expr, S

from ppl.distributions.functions import number
from ppl.errors import suggestion
from ppl.language.catalogue import Mistake, Span
from ppl.language.declarations import Declaration, Declarations, Role, index_text
from ppl.language.program import TIME, plain_symbol
from ppl.language.syntax import Node

BUILT_IN = {"pi": number(math.pi), "dt": S.One}
TIMELESS = (Role.CONSTANT, Role.PARAMETER)


class Scope:
    def __init__(
        self, reader: Declaration, declarations: Declarations, constants: Mapping[str, float]
    ) -> None:
        self._reader = reader
        self._main = declarations.main
        self._constants = constants
        owner = self._main[reader.name].role
        # A column's value at [0] is held to the rules of a constant.
        self._role = (
            Role.CONSTANT if reader.role is Role.FIRST and owner is not Role.TRANSITION else reader.role
        )
        # Where each name is first read at [t-1].
        self.lags: dict[str, Span] = {}

    def defines(self, name: str) -> bool:
        return name in self._main

    def resolve(self, reference: Node) -> Expr:
        name, span = reference.parts[0].text, reference.span
        index = index_text(reference.parts[1]) if reference.kind == "indexed" else None
        if name not in self._main and name not in (*BUILT_IN, "t"):
            remedy = f"Give it a prior ({name} ~ ...) or a value (const {name} = ...)."
            if index is not None:
                remedy = f"Define the state {name}[t], or declare a covariate with `input {name}[t]`."
            raise Mistake.UNKNOWN_NAME.error(
                f"{name} is not defined", suggestion(name, self._main) + remedy, span
            )
        role = self._main[name].role if name in self._main else Role.INPUT if name == "t" else Role.CONSTANT
        self._check_reach(name, role, span)
        if role not in TIMELESS and name != "t":
            return self._series(name, role, index, span)
        if index is not None:
            raise Mistake.INDEX.error(f"{name} is a single number", f"Write {name} with no index.", span)
        if name == "t":
            return TIME
        if role is Role.PARAMETER:
            return plain_symbol(name)
        return number(self._constants[name]) if name in self._main else BUILT_IN[name]

    def _check_reach(self, name: str, role: Role, span: Span) -> None:
        label = self._reader.label
        if self._role is Role.CONSTANT and role is not Role.CONSTANT:
            remedy = f"Use numbers and constants only. To derive a quantity from {name}, write `a = ...`."
            raise Mistake.OUT_OF_REACH.error(f"{label} must be constant, and {name} is not", remedy, span)
        if self._role is Role.PARAMETER and role not in TIMELESS:
            remedy = f"If {label} changes with time too, define it as {label}[t]."
            raise Mistake.OUT_OF_REACH.error(f"{label} is fixed, and {name} changes with time", remedy, span)

    def _series(self, name: str, role: Role, index: str | None, span: Span) -> Expr:
        reader = self._reader
        allowed = (reader.index,) if self._role is Role.FIRST else ("t", "t-1")
        if index not in allowed:
            remedy = f"Write {' or '.join(f'{name}[{choice}]' for choice in allowed)}."
            if self._role is not Role.FIRST and index is not None:
                remedy += f" To reach further back, keep a copy in a state: earlier[t] = {name}[t-1]."
            problem = (
                f"{name} needs a time index" if index is None else f"{reader.label} cannot read {span.text}"
            )
            raise Mistake.INDEX.error(problem, remedy, span)
        if index == "t-1":
            self.lags.setdefault(name, span)
            return plain_symbol(f"{name}[t-1]")
        if role is Role.OBSERVATION and self._role is not Role.OBSERVATION and index != "0":
            remedy = f"A state comes before its row is observed. A transition may read {name}[t-1]."
            raise Mistake.OUT_OF_REACH.error(f"{reader.label} cannot read {span.text}", remedy, span)
        return plain_symbol(f"{name}[t]")
