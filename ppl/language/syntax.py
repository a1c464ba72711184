"""Text to syntax trees, one for each statement."""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import lark

from ppl.errors import ModelError
from ppl.language.catalogue import Mistake, Report, Source, Span

MOST_CHARACTERS = 200_000
DEEPEST_NESTING = 40
RESERVED = frozenset({"t", "in", "for", "if", "else", "and", "or", "not", "inf"})
PARTNERS = {")": "(", "]": "["}
FORMS = "A statement is `a ~ D(...)`, `a = ...`, `observe y[t] ~ D(...)`, `const n = ...` or `input u[t]`."

# Habits from other languages, and what to write here.
HABITS = (
    (r"\*%", "Write @ for a matrix product."),
    (
        r"%|/%",
        "Write a % b for a remainder, and floor(a / b) for whole-number division. A comment starts with #.",
    ),
    (
        r"['’′](?!\w)",
        "A prime stands on the left, for a first derivative: x'[t] = v[t]. For a matrix, write transpose(A).",
    ),
    (r"for\b", "A loop follows its statement: mu[k] ~ Normal(0, sd=1) for k in K."),
    (r"<-", "Write = for a definition."),
    (r";", "Write one statement a line, with no semicolon."),
    (r"&|\||!(?!=)", "Write and, or and not as words."),
    (r"/", "A comment starts with #. For whole-number division write floor(a / b)."),
    (r"[{}]", "Statements stand alone: there are no blocks."),
    (r"[−–—×·]", "Use the plain characters - and *."),
)

# The statements that have a rule of their own, and how each begins.
_OWN_RULES = {"clock": r"time\s+[^\W\d]", "presample": r"presample\s+[-\w(]"}
_NOT_BLANK, _MARKS = re.compile(r"\S"), re.compile(r"[][()\n]")
_NEW_STATEMENT = re.compile(r"\n(?=\w+( +\w|'?(\[[^\n~=]*\])? *[~=]))")


@dataclass(frozen=True)
class Node:
    """A rule of the grammar with its parts, or a token (which has none)."""

    kind: str
    span: Span
    parts: tuple["Node", ...] = ()

    @property
    def text(self) -> str:
        return self.span.text

    def find(self, kind: str) -> "Node | None":
        return next((part for part in self.parts if part.kind == kind), None)

    def walk(self) -> Iterator["Node"]:
        yield self
        for part in self.parts:
            yield from part.walk()


@functools.cache
def _parser() -> lark.Lark:
    grammar = Path(__file__).with_name("grammar.lark").read_text(encoding="utf-8")
    starts = ["statement", *_OWN_RULES]
    return lark.Lark(grammar, start=starts, parser="lalr", lexer="basic", propagate_positions=True)


def parse_statements(source: Source, report: Report) -> tuple[list[Node], set[str]]:
    """The statements that parse, and the names that the others seem to define."""
    if len(source.text) > MOST_CHARACTERS:
        problem = f"{source.filename} is longer than {MOST_CHARACTERS:,} characters"
        raise Mistake.TOO_LARGE.error(problem, "Check that this is the model, and not the data.")
    code = re.sub(r"#[^\n]*", lambda comment: " " * len(comment[0]), source.text)
    statements, broken = [], set()
    for span, error in _split(source, code):
        written = code[span.begin : span.end]
        try:
            if error:
                raise error
            statements.append(_parse(span, written))
        except ModelError as mistake:
            report.add(mistake)
            broken |= {*re.findall(r"\w+", re.match(r"[\w\s]*", written)[0])}  # type: ignore[index]
            if report.full:
                report.raise_any()
    return statements, broken


def _split(source: Source, code: str) -> Iterator[tuple[Span, ModelError | None]]:
    """A statement ends with its line, unless a bracket is open."""
    begin = 0
    while start := _NOT_BLANK.search(code, begin):
        begin = start.start()
        end, error = _end_of_statement(source, code, begin)
        yield Span(source, begin, begin + len(code[begin:end].rstrip())), error
        begin = end


def _end_of_statement(source: Source, code: str, begin: int) -> tuple[int, ModelError | None]:
    """After a bracket with no partner, reading goes on from the next line that looks like a statement."""

    def next_statement(at: int) -> int:
        found = _NEW_STATEMENT.search(code, at)
        return found.start() if found else len(code)

    opened: list[int] = []
    for mark in _MARKS.finditer(code, begin):
        character, at = mark[0], mark.start()
        if character in "([":
            opened.append(at)
        elif character in PARTNERS:
            if not opened or code[opened.pop()] != PARTNERS[character]:
                remedy = f"Remove it, or open it with {PARTNERS[character]}."
                span = Span(source, at, at + 1)
                return next_statement(at), Mistake.BRACKET.error(
                    f"this {character} closes nothing", remedy, span
                )
        elif not opened:
            return at, None
    if not opened:
        return len(code), None
    span = Span(source, opened[0], opened[0] + 1)
    error = Mistake.BRACKET.error(f"this {span.text} is never closed", "Add its closing bracket.", span)
    return next_statement(opened[0]), error


def _parse(span: Span, code: str) -> Node:
    start = next((rule for rule, begins in _OWN_RULES.items() if re.match(begins, code)), "statement")
    try:
        return _convert(_parser().parse(code, start), span, depth=0)
    except lark.UnexpectedInput as error:
        raise _syntax_error(error, span, code) from None


def _convert(tree: lark.Tree | lark.Token, statement: Span, depth: int) -> Node:
    def place(begin: int | None, end: int | None) -> Span:
        return Span(statement.source, statement.begin + (begin or 0), statement.begin + (end or 0))

    if isinstance(tree, lark.Token):
        return Node(tree.type, place(tree.start_pos, tree.end_pos))
    span = place(tree.meta.start_pos, tree.meta.end_pos)
    if depth > DEEPEST_NESTING:
        problem = f"this expression is nested more than {DEEPEST_NESTING} deep"
        raise Mistake.TOO_LARGE.error(problem, "Give its inner parts names, on lines of their own.", span)
    parts = tuple(_convert(child, statement, depth + 1) for child in tree.children if child is not None)
    return Node(str(tree.data), span, parts)


def _syntax_error(error: lark.UnexpectedInput, statement: Span, code: str) -> ModelError:
    token = getattr(error, "token", None)
    if token is not None and token.type == "$END":
        remedy = f"A line continues only inside brackets. {FORMS}"
        end = Span(statement.source, statement.end, statement.end + 1)
        return Mistake.SYNTAX.error("the statement ends too soon", remedy, end)
    at = error.pos_in_stream or 0
    found = code[at] if token is None else str(token)
    span = Span(statement.source, statement.begin + at, statement.begin + at + len(found))
    expected: set[str] = getattr(error, "expected", set())
    if found in RESERVED and re.match(r"\w+\s*[~=[]", code[at:]) and "NAME" in expected:
        return Mistake.RESERVED.error(f"{found} is a reserved word", "Choose another name.", span)
    remedy = next((advice for pattern, advice in HABITS if re.match(pattern, code[at:])), FORMS)
    if re.match(_OWN_RULES["presample"], code):
        remedy = "Write it like `presample 4`, with the number of rows that only supply lags."
    elif re.match(_OWN_RULES["clock"], code):
        remedy = (
            "Write it like `time day step 0.25 start 0`, where day is a column; step and start are optional."
        )
    elif found == ":" or re.search(r"\bfor\s+\w+\s+in\s*\w*\s*$", code[:at]):
        remedy = "A loop runs over a named axis: declare `dim K = 3`, and write `for k in K`. x[t] is a whole vector."
    elif code[:at].rstrip().endswith("~") or (expected == {"LPAR"} and "~" in code[:at]):
        remedy = "After ~ comes a distribution, such as Normal(0, sd=1). Write = for a deterministic value."
    elif (
        token is not None
        and token.type in ("NAME", "NUMBER", "LPAR")
        and re.search(r"[~=].*[])\w]\s*$", code[:at], re.S)
    ):
        remedy = "Put an operator or a comma before it: 2 * x, not 2x. Write one statement a line."
    return Mistake.SYNTAX.error(f"unexpected {found!r}", remedy, span)
