"""Sorts statements by what they declare, and finds the mistakes in their left sides."""

from dataclasses import dataclass
from enum import Enum

from ppl.errors import suggestion
from ppl.language.catalogue import Mistake, Span
from ppl.language.syntax import FORMS, RESERVED, Node, unsupported

RESULT_NAMES = frozenset({"chain", "draw", "time", "row"})
KEYWORDS = {"const": ("assignment", "declaration"), "observe": ("random",), "input": ("declaration",)}
EXAMPLES = {"const": "const n = 10", "observe": "observe y[t] ~ Normal(x[t], sd=1)", "input": "input u[t]"}


class Role(Enum):
    CONSTANT = "a constant"
    PARAMETER = "a parameter"
    FIRST = "a first value"
    TRANSITION = "a state"
    OBSERVATION = "an observation"
    INPUT = "an input"


@dataclass(frozen=True)
class Declaration:
    role: Role
    name: str
    index: str | None  # "t", "0" or "1"
    right_side: Node | None
    target: Span
    span: Span

    @property
    def label(self) -> str:
        return self.name if self.index is None else f"{self.name}[{self.index}]"


@dataclass(frozen=True)
class Declarations:
    main: dict[str, Declaration]  # everything but first values
    first: dict[str, Declaration]
    first_index: int

    def with_role(self, role: Role) -> list[Declaration]:
        return [declaration for declaration in self.main.values() if declaration.role is role]


def index_text(index: Node) -> str:
    return "".join(index.text.split())


def declare(statements: list[Node]) -> Declarations:
    main: dict[str, Declaration] = {}
    first: dict[str, Declaration] = {}
    for declaration in map(_declaration, statements):
        table = first if declaration.role is Role.FIRST else main
        if declaration.name in table:
            raise _defined_twice(declaration, table[declaration.name])
        table[declaration.name] = declaration
    for declaration in first.values():
        _check_first_value(declaration, main)
    starts = [declaration for name, declaration in first.items() if main[name].role is Role.TRANSITION]
    for start in starts:
        if start.index != starts[0].index:
            problem = f"{start.label} does not start with {starts[0].label} on line {starts[0].span.line}"
            remedy = "Start every state at [0], before the first row, or every state at [1], the first row."
            raise Mistake.MIXED_START.error(problem, remedy, start.target)
    return Declarations(main, first, 0 if starts and starts[0].index == "0" else 1)


def _defined_twice(second: Declaration, earlier: Declaration) -> Exception:
    problem = f"{second.name} is already {earlier.role.value}, on line {earlier.span.line}"
    return Mistake.DEFINED_TWICE.error(problem, "Remove one of the two, or rename it.", second.target)


def _declaration(statement: Node) -> Declaration:
    keyword = statement.find("NAME")
    target, *right_side = statement.parts[1:] if keyword else statement.parts
    name = target.parts[0].text
    index = index_text(target.parts[1]) if len(target.parts) > 1 else None
    if name in RESERVED:
        raise Mistake.RESERVED.error(f"{name} is a reserved word", "Choose another name.", target.span)
    role = _keyword_role(keyword, statement, index) if keyword else _plain_role(name, index, target)
    if name in RESULT_NAMES and role is not Role.CONSTANT:
        remedy = "Choose another name. For a data column, columns= maps the new name to the old."
        raise Mistake.RESERVED.error(f"{name} is the name of an axis of the results", remedy, target.span)
    return Declaration(role, name, index, right_side[0] if right_side else None, target.span, statement.span)


def _keyword_role(keyword: Node, statement: Node, index: str | None) -> Role:
    word = keyword.text
    if word not in KEYWORDS:
        problem = f"{word} does not begin a statement"
        raise Mistake.SYNTAX.error(problem, suggestion(word, KEYWORDS) + FORMS, keyword.span)
    remedy = f"Write it like `{EXAMPLES[word]}`."
    if statement.kind not in KEYWORDS[word]:
        raise Mistake.SYNTAX.error(f"this is not the form of {word}", remedy, statement.span)
    if index != (None if word == "const" else "t"):
        problem = "a constant takes no index" if word == "const" else f"{word} needs the index [t]"
        raise Mistake.INDEX.error(problem, remedy, statement.parts[1].span)
    return {"const": Role.CONSTANT, "observe": Role.OBSERVATION, "input": Role.INPUT}[word]


def _plain_role(name: str, index: str | None, target: Node) -> Role:
    roles = {None: Role.PARAMETER, "t": Role.TRANSITION, "0": Role.FIRST, "1": Role.FIRST}
    if index in roles:
        return roles[index]
    if index == "i":
        raise unsupported("mixtures", target.span)
    remedy = f"Define {name}[t] in terms of [t-1], and start it at {name}[0] or {name}[1]."
    raise Mistake.INDEX.error(f"{name} cannot be defined at [{index}]", remedy, target.span)


def _check_first_value(first: Declaration, main: dict[str, Declaration]) -> None:
    name = first.name
    if name not in main:
        remedy = f"Add its transition, {name}[t] ~ ... or {name}[t] = ...; for a parameter, drop the index."
        raise Mistake.NO_TRANSITION.error(f"{name} has no definition at [t]", remedy, first.target)
    role = main[name].role
    if role in (Role.CONSTANT, Role.PARAMETER):
        raise _defined_twice(first, main[name])
    is_random = first.right_side is not None and first.right_side.kind == "distribution"
    if role is not Role.TRANSITION and (first.index != "0" or is_random):
        remedy = f"Only its value before the first row can be set, and to a constant: {name}[0] = 0."
        raise Mistake.INDEX.error(f"{name} comes from the data", remedy, first.target)
