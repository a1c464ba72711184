"""The time and presample statements."""

import datetime
import math
import re

from ppl.errors import suggestion
from ppl.language.catalogue import Mistake
from ppl.language.constants import values_of
from ppl.language.declarations import COLUMNS, Declaration, Role
from ppl.language.definitions import Definitions
from ppl.language.expressions import Translator
from ppl.language.program import Clock
from ppl.language.scope import Scope
from ppl.language.syntax import Node
from ppl.language.tensors import Tensor

FORM = "Write it like `time day step 0.25 start 0`; step and start are optional."


def clock_of(statement: Node, translated: Definitions) -> Clock:
    found, (_, column, *rest) = translated.declarations, statement.parts
    if column.text in found.main and found.role(column.text) in (Role.TRANSITION, *COLUMNS):
        problem = f"{column.text} is the time column, and also {found.role(column.text).value}"
        raise Mistake.DEFINED_TWICE.error(
            problem, "Rename one. In an expression, the time is t.", column.span
        )
    given: dict[str, Node] = {}
    for word, node in zip(rest[::2], rest[1::2], strict=True):
        if word.text not in ("step", "start") or word.text in given:
            remedy = suggestion(word.text, {"step", "start"} - given.keys()) + FORM
            raise Mistake.SYNTAX.error(f"unexpected {word.text!r}", remedy, word.span)
        given[word.text] = node

    def number(word: str) -> float:
        value = _constant(word, given[word], statement, translated)
        if not math.isfinite(value) or (word == "step" and value <= 0):
            wanted = (
                "a positive number" if word == "step" else "a finite number, or a date such as 2020-03-01"
            )
            raise Mistake.TIME.error(f"the {word} must be {wanted}", FORM, given[word].span)
        return value

    start: float | str | None = None
    if "start" in given:
        if found.first_index == 1 and any(found.role(name) is Role.TRANSITION for name in found.first):
            remedy = "Start the states at [0], which is then at this time; or remove start, as [1] is the first row."
            raise Mistake.TIME.error("start goes with states that start at [0]", remedy, given["start"].span)
        start = _date(given["start"]) or number("start")
    return Clock(column.text, number("step") if "step" in given else None, start, statement.span)


def presample_of(statement: Node, translated: Definitions) -> int:
    rows = _constant("presample", statement.parts[1], statement, translated)
    if not (0 <= rows < math.inf and rows == int(rows)):
        remedy = "Write it like `presample 4`, with the number of rows that only supply lags."
        raise Mistake.TIME.error(
            "the presample must be a whole number, zero or more", remedy, statement.parts[1].span
        )
    return int(rows)


def _constant(word: str, node: Node, statement: Node, translated: Definitions) -> float:
    reader = Declaration(Role.CONSTANT, word, None, (), (), node, node.span, statement.span)
    translator = Translator(Scope(reader, translated))
    return values_of(Tensor(translator.scalar(node, f"the {word}")), [], translator, node.span)


def _date(node: Node) -> str | None:
    if not re.fullmatch(r"\d{4}-\d\d?-\d\d?", node.text):
        return None
    try:
        return datetime.date(*map(int, node.text.split("-"))).isoformat()
    except ValueError:
        raise Mistake.TIME.error(
            f"{node.text} is not a date", "Write it as year-month-day.", node.span
        ) from None
