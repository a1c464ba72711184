"""Every mistake that a model can hold, and the form in which one is reported."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum

from ppl.errors import ModelError

WIDEST_EXCERPT = 100
MOST_REPORTED = 50


class Mistake(Enum):
    """A code and what it means. docs/errors.md lists the same."""

    UNREADABLE = "E001", "The model file cannot be found or read."
    SYNTAX = "E002", "A statement does not follow the grammar."
    BRACKET = "E003", "A bracket has no partner."
    TOO_LARGE = "E004", "The model is past a limit on its size, its nesting or the length of an axis."
    UNSUPPORTED = "E005", "The statement is sound, but no sampler here can take it."
    UNKNOWN_DISTRIBUTION = "E101", "There is no distribution of this name."
    UNKNOWN_FUNCTION = "E102", "There is no function of this name."
    ARGUMENTS = "E103", "An argument is missing, repeated or unknown."
    KEYWORD_NEEDED = "E104", "A rate or scale is given without its keyword."
    ARGUMENT_VALUE = "E105", "A constant argument is outside what the distribution allows."
    EMPTY_SUPPORT = "E106", "The bounds leave no values."
    IMPROPER = "E107", "Flat is used for something other than a prior."
    NOT_A_NUMBER = "E108", "An expression has no finite, real value."
    NOT_CONJUGATE = "E109", "A cluster's parameter is not conjugate to its observations."
    CENSORING = "E110", "The statement cannot be censored."
    NOT_STATIONARY = "E111", "Stationary() is used where there is no stationary law."
    NOT_LINEAR = "E112", "An observation with no noise is not linear in Gaussian states."
    UNKNOWN_NAME = "E201", "A name is not defined."
    DEFINED_TWICE = "E202", "A name has a second definition."
    RESERVED = "E203", "The name is reserved, or would clash with the results."
    CYCLE = "E204", "Definitions depend on each other in a circle."
    CONSTANT = "E205", "A constant has no value, or the caller's constants do not fit the model."
    OUT_OF_REACH = "E206", "A statement reads something that is not known at that point."
    NO_OBSERVATION = "E207", "The model observes nothing."
    INDEX = "E301", "An index is missing, out of range or not allowed here."
    NO_START = "E302", "A value is needed before the first row, and there is none."
    NO_TRANSITION = "E303", "A first value is given for something that has no definition at [t]."
    MIXED_START = "E304", "Some states start at [0] and others at [1]."
    TIME = "E305", "A time, reset or presample statement does not fit the model."
    DERIVATIVE = "E306", "A differential equation does not have the form `x'[t] = ...`."
    SHAPE = "E401", "Shapes do not match, or the length of an axis cannot be told."
    UNUSED = "W001", "A parameter touches no observation, so its posterior is its prior."
    SUPPORT = "W002", "A prior allows values at which the model has none."
    HELD = "W003", "A differential equation reads a function of time that is held over each step."

    @property
    def code(self) -> str:
        return self.value[0]

    def error(self, problem: str, remedy: str, span: "Span | None" = None) -> ModelError:
        error = ModelError(self.message(problem, remedy, span), self.code)
        error.offset = -1 if span is None else span.begin
        return error

    def message(self, problem: str, remedy: str, span: "Span | None") -> str:
        heading = f"{'warning' if self.code.startswith('W') else 'error'} {self.code}: {problem}"
        lines = [heading] if span is None else [f"{span}: {heading}", span.excerpt()]
        return "\n".join([*lines, remedy])


class Report:
    """Gathers mistakes, so that all are told at once."""

    def __init__(self) -> None:
        self.errors: dict[tuple[int, str | None], ModelError] = {}

    def add(self, error: ModelError) -> None:
        self.errors.setdefault((error.offset, error.code), error)

    @contextmanager
    def catching(self) -> Iterator[None]:
        try:
            yield
        except ModelError as error:
            self.add(error)

    @property
    def full(self) -> bool:
        return len(self.errors) >= MOST_REPORTED

    def raise_any(self) -> None:
        errors = sorted(self.errors.values(), key=lambda error: error.offset)[:MOST_REPORTED]
        if len(errors) == 1:
            raise errors[0] from None
        if errors:
            count = f"{len(errors)} mistakes" + (", and there may be more." if self.full else ".")
            raise ModelError("\n\n".join([*map(str, errors), count]), errors[0].code) from None


@dataclass(frozen=True)
class Source:
    filename: str
    text: str


@dataclass(frozen=True)
class Span:
    """A stretch of a model's text."""

    source: Source
    begin: int
    end: int

    @property
    def text(self) -> str:
        return " ".join(self.source.text[self.begin : self.end].split())

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.begin) + 1

    @property
    def column(self) -> int:
        return self.begin - self.source.text.rfind("\n", 0, self.begin)

    def __str__(self) -> str:
        return f"{self.source.filename}:{self.line}:{self.column}"

    def excerpt(self) -> str:
        """The first line of the stretch, with carets under it."""
        skipped = max(0, self.column - 1 - WIDEST_EXCERPT // 2) if self.column > WIDEST_EXCERPT else 0
        line = self.source.text.split("\n")[self.line - 1][skipped : skipped + 2 * WIDEST_EXCERPT]
        shown = "".join(character if character.isprintable() else " " for character in line).rstrip()
        indent = self.column - 1 - skipped
        return f"  {shown}\n  {' ' * indent}{'^' * max(1, min(self.end - self.begin, len(shown) - indent))}"
