"""Writes a kernel from statements: their forward pass, and then their reverse."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from sympy import S

from ppl.codegen.blocks import indent
from ppl.codegen.gradients.expressions import Writer, array_of
from ppl.codegen.gradients.statements import (
    Assign,
    Call,
    Cases,
    Check,
    Compound,
    Local,
    Loop,
    Statement,
    Steps,
    Term,
    When,
    walk,
)
from ppl.codegen.gradients.storage import Storage
from ppl.distributions.functions import choose

HEADER = "from ppl.runtime.gradient_library import *"
_VIEWS = ("position", "gradient", "work", "slopes", "features")


class Passes:
    def __init__(self, storage: Storage, slopes: bool) -> None:
        self._storage, self.writer = storage, Writer(storage)
        # The slope by the log density that the terms add to. None while that is not known, or if none is wanted.
        self._adjoint = "1.0" if slopes else None

    def at_step(self, step: str) -> None:
        for name, extent in self._storage.extents.items():
            if extent.stride:
                self.writer.line(f"{name}_at = {extent.origin} + {extent.stride} * {step}")

    @contextmanager
    def _inside(self, statement: Compound, backward: bool) -> Iterator[None]:
        writer = self.writer
        if isinstance(statement, Steps):
            ends = (
                f"space.steps - 1, {statement.first - 1}, -1"
                if backward
                else f"{statement.first}, space.steps"
            )
            with writer.block(f"for step in range({ends}):", fresh=True):
                self.at_step("step")
                yield
            self.at_step("0")
        elif isinstance(statement, Loop | Cases):
            size = statement.index.axis.size
            ends = f"{size}, 0, -1" if backward else f"1, {size + 1}"
            with writer.block(f"for {writer.names[statement.index]} in range({ends}):", fresh=True):
                yield
        elif isinstance(statement, When):
            with writer.block(f"if {writer.condition(statement.condition)}:"):
                yield
        else:
            yield

    def _call(self, lines: Sequence[str]) -> None:
        extents = self._storage.extents
        sizes = {
            field: {name: getattr(extents[name], field) for name in extents} for field in ("origin", "stride")
        }
        for line in lines:
            self.writer.line(line.format(**sizes))
        self.writer.forget()

    def _add(self, term: Term) -> None:
        writer, inside = self.writer, term.value
        value = writer.value(term.value)
        writer.line(f"log_weight = weigh(log_weight, {value}, {term.code})")
        if term.observed:
            writer.line(f"observed += {value}")
        # Where the density is zero, nothing reads its slopes.
        while isinstance(inside, choose) and inside.args[2] == -S.Infinity:
            inside = inside.args[1]
        if self._adjoint:
            writer.reverse(inside, self._adjoint, guarded=self._adjoint != "1.0")

    def _cases(self, cases: Cases, backward: bool) -> None:
        writer, outer = self.writer, self._adjoint
        so_far = writer.named("log_weight")
        with self._inside(cases, backward):
            writer.line("log_weight = spread(0.0)")
            target = cases.target
            self._adjoint = writer.named(writer.slope_of(target)) if backward and target is not None else None
            self.forward(cases.body)
            if backward:
                self.backward(cases.body)
            elif target is not None:
                writer.store(target, "log_weight")
        writer.line(f"log_weight = {so_far}")
        self._adjoint = outer

    def forward(self, statements: Sequence[Statement]) -> None:
        writer = self.writer
        for statement in statements:
            if isinstance(statement, Assign):
                writer.store(statement.target, writer.value(statement.value))
            elif isinstance(statement, Term):
                self._add(statement)
            elif isinstance(statement, Check):
                failed = writer.condition(statement.condition)
                if statement.code is None:
                    writer.line(f"log_weight = select({failed} & (log_weight > -inf), -inf, log_weight)")
                else:
                    writer.line(f"log_weight = flag(log_weight, {failed}, {statement.code})")
            elif isinstance(statement, Call):
                self._call(statement.forward)
            elif isinstance(statement, Cases):
                self._cases(statement, backward=False)
            else:
                with self._inside(statement, backward=False):
                    self.forward(statement.body)
                    if isinstance(statement, Local) and self._adjoint:
                        self.backward(statement.body)

    def _has_reverse(self, statement: Statement) -> bool:
        if isinstance(statement, Assign):
            return not statement.recorded and self._storage.varies(array_of(statement.target))
        if isinstance(statement, Call):
            return bool(statement.backward)
        if isinstance(statement, Cases):
            return True
        return isinstance(statement, Loop | When | Steps) and any(map(self._has_reverse, statement.body))

    def backward(self, statements: Sequence[Statement]) -> None:
        writer = self.writer
        for statement in filter(self._has_reverse, reversed(statements)):
            if isinstance(statement, Assign):
                adjoint = writer.named(writer.slope_of(statement.target))
                writer.recall(statement.value, statement.target)
                writer.reverse(statement.value, adjoint, guarded=True)
                if self._storage[array_of(statement.target)].temporary:
                    writer.line(f"{writer.slope_of(statement.target)} = 0.0")
            elif isinstance(statement, Call):
                self._call(statement.backward)
            elif isinstance(statement, Cases):
                self._cases(statement, backward=True)
            elif isinstance(statement, Compound):
                with self._inside(statement, backward=True):
                    self.backward(statement.body)


def kernel(name: str, statements: Sequence[Statement], storage: Storage, slopes: bool = False) -> list[str]:
    """A kernel that runs the statements. With `slopes`, it writes their log density and its gradient too."""
    passes = Passes(storage, slopes)
    passes.at_step("0")
    passes.forward(statements)
    code = [
        "table, constants, messages = space.table, space.constants, space.messages",
        *(f"{view} = narrow(space.{view})" for view in _VIEWS),
    ]
    if slopes:
        passes.writer.forget()
        passes.backward(statements)
        code += ["fill(flat(space.gradient), 0.0)", "fill(flat(space.slopes), 0.0)"]
    code += ["log_weight = observed = spread(0.0)", *passes.writer.lines]
    if any(isinstance(item, Term | Check | Call) for item in walk(statements)):
        code += ["narrow(space.totals)[0], narrow(space.totals)[1] = log_weight, observed"]
    return [HEADER, f"def {name}(space):", *indent([*code, "return 0.0"])]
