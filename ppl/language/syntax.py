"""Text to syntax trees, one for each statement."""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import lark

from ppl.errors import ModelError
from ppl.language.catalogue import Mistake, Source, Span

MOST_CHARACTERS = 200_000
DEEPEST_NESTING = 40
RESERVED = frozenset({"t", "in", "for", "if", "else", "and", "or", "not", "inf"})
PARTNERS = {")": "(", "]": "["}
FORMS = "A statement is `a ~ D(...)`, `a = ...`, `observe y[t] ~ D(...)`, `const n = ...` or `input u[t]`."

# Habits from other languages, and what to write here.
HABITS = (
    (r"<-", "Write = for a definition."),
    (r";", "Write one statement a line, with no semicolon."),
    (r"&|\||!(?!=)", "Write and, or and not as words."),
    (r"//|%", "A comment starts with #. For whole-number division write floor(a / b)."),
    (r"[{}]", "Statements stand alone: there are no blocks."),
    (r"[−–—×·]", "Use the plain characters - and *."),
)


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


def unsupported(what: str, span: Span) -> ModelError:
    remedy = "This version takes scalar models with one step a row: give each element a name of its own."
    return Mistake.UNSUPPORTED.error(f"{what} are not supported", remedy, span)


@functools.cache
def _parser() -> lark.Lark:
    grammar = Path(__file__).with_name("grammar.lark").read_text(encoding="utf-8")
    return lark.Lark(grammar, start="statement", parser="lalr", lexer="basic", propagate_positions=True)


def parse_statements(source: Source) -> list[Node]:
    if len(source.text) > MOST_CHARACTERS:
        problem = f"{source.filename} is longer than {MOST_CHARACTERS:,} characters"
        raise Mistake.TOO_LARGE.error(problem, "Check that this is the model, and not the data.")
    code = re.sub(r"#[^\n]*", lambda comment: " " * len(comment[0]), source.text)
    return [_parse(span, code[span.begin : span.end]) for span in _split(source, code)]


def _split(source: Source, code: str) -> Iterator[Span]:
    """A statement ends with its line, unless a bracket is open."""
    opened: list[int] = []
    begin = 0
    for mark in re.finditer(r"[][()\n]", code + "\n"):
        character, at = mark[0], mark.start()
        if character in "([":
            opened.append(at)
        elif character in PARTNERS:
            if not opened or code[opened.pop()] != PARTNERS[character]:
                remedy = f"Remove it, or open it with {PARTNERS[character]}."
                raise Mistake.BRACKET.error(
                    f"this {character} closes nothing", remedy, Span(source, at, at + 1)
                )
        elif not opened:
            line = code[begin:at]
            if line.strip():
                yield Span(source, at - len(line.lstrip()), begin + len(line.rstrip()))
            begin = at + 1
    if opened:
        span = Span(source, opened[-1], opened[-1] + 1)
        raise Mistake.BRACKET.error(f"this {span.text} is never closed", "Add its closing bracket.", span)


def _parse(span: Span, code: str) -> Node:
    if keyword := re.match(r"(dim|time|reset)\s+[^\W\d]", code):
        raise unsupported(f"{keyword[1]} statements", span)
    try:
        return _convert(_parser().parse(code), span, depth=0)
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
    if (
        found in ("for", "@")
        or (found == "[" and "NUMBER" in expected)
        or (found == "," and "RSQB" in expected)
    ):
        return unsupported("vectors and loops", span)
    if found in RESERVED and re.match(r"\w+\s*[~=[]", code[at:]) and "NAME" in expected:
        return Mistake.RESERVED.error(f"{found} is a reserved word", "Choose another name.", span)
    remedy = next((advice for pattern, advice in HABITS if re.match(pattern, code[at:])), FORMS)
    if code[:at].rstrip().endswith("~") or (expected == {"LPAR"} and "~" in code[:at]):
        remedy = "After ~ comes a distribution, such as Normal(0, sd=1). Write = for a deterministic value."
    elif token is not None and token.type in ("NAME", "NUMBER", "LPAR") and "STAR" in expected:
        remedy = "Put an operator or a comma before it: 2 * x, not 2x. Write one statement a line."
    return Mistake.SYNTAX.error(f"unexpected {found!r}", remedy, span)
