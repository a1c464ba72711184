"""The statements from which a log density and its gradient are generated.

The forward pass runs them in order. A `Term` adds its own slopes at once, since its weight in the sum is known. The
reverse pass then takes the `Assign`s and `Call`s from last to first, and passes each one's slope on to what it read.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from sympy import Expr

from ppl.distributions.arrays import Index
from ppl.runtime.arrays import Floats


@dataclass(frozen=True)
class Assign:
    target: Expr  # a symbol or an element, with a place in the storage
    value: Expr
    recorded: bool = False  # whether it is only for Python to read, and so has no slope


@dataclass(frozen=True)
class Term:
    """Adds to the log density. `code` is the fault if it is NaN or infinite."""

    value: Expr
    code: int
    observed: bool = False


@dataclass(frozen=True)
class Check:
    """If the condition holds, the log density is this fault; or without one, -inf."""

    condition: Expr
    code: int | None


@dataclass(frozen=True)
class Call:
    """Lines of code that call the runtime, with the lines of their reverse. Each is a template for `str.format`.

    {origin[work]} and {stride[work]} give the extent of an array. Code may add to `log_weight` and `observed`.
    """

    forward: tuple[str, ...]
    backward: tuple[str, ...] = ()
    work: float = 0.0  # of both, for one lane, in the units of `codegen.work`
    work_per_step: float = 0.0  # for a call that goes through all the steps itself
    work_of_data: Callable[[Floats], float] = lambda _: 0.0  # any more, which depends on the data table


@dataclass(frozen=True)
class Loop:
    index: Index
    body: tuple["Statement", ...]


@dataclass(frozen=True)
class When:
    condition: Expr  # the same in all lanes
    body: tuple["Statement", ...]


@dataclass(frozen=True)
class Steps:
    """Runs its body at each step from `first` on. Outside it the step is 0."""

    first: int
    body: tuple["Statement", ...]


@dataclass(frozen=True)
class Local:
    """Its body is reversed at once, since nothing later reads what that assigns. So those arrays can be temporary."""

    body: tuple["Statement", ...]


@dataclass(frozen=True)
class Cases:
    """A loop whose every round has a log density of its own. That, or its fault, goes to `target` and not to the sum.

    The reverse of a round runs it again, and weighs its terms by the target's slope. So its arrays can be temporary.
    """

    index: Index
    target: Expr | None
    body: tuple["Statement", ...]


Statement = Assign | Term | Check | Call | Loop | When | Steps | Local | Cases
Compound = Loop | When | Steps | Local | Cases


def loops(indices: Sequence[Index], *body: Statement) -> list[Statement]:
    for index in reversed(indices) if body else ():
        body = (Loop(index, body),)
    return list(body)


def walk(statements: Sequence[Statement]) -> Iterator[Statement]:
    for statement in statements:
        yield statement
        if isinstance(statement, Compound):
            yield from walk(statement.body)


def formula_of(statement: Statement) -> Expr | None:
    if isinstance(statement, Assign | Term):
        return statement.value
    return statement.condition if isinstance(statement, Check | When) else None


def with_formula(statement: Statement, change: Callable[[Expr], Expr]) -> Statement:
    """The statement with its own formula changed, and not those of its body."""
    if isinstance(statement, Assign | Term):
        return replace(statement, value=change(statement.value))
    if isinstance(statement, Check | When):
        return replace(statement, condition=change(statement.condition))
    return statement
