"""Sorts statements by what they declare, and finds the mistakes in their left sides."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import Enum

from ppl.errors import suggestion
from ppl.language.catalogue import Mistake, Report, Span
from ppl.language.syntax import FORMS, RESERVED, Node

MOST_AXES = 8
RESULT_NAMES = frozenset({"chain", "draw", "time", "row"})


class Role(Enum):
    CONSTANT = "a constant"
    AXIS = "an axis"
    PARAMETER = "a parameter"
    FIRST = "a first value"
    TRANSITION = "a state"  # in a mixture, a quantity derived for each row
    OBSERVATION = "an observation"
    INPUT = "an input"
    LABELS = "the cluster labels"
    CLUSTER = "a parameter of each cluster"


# For each keyword: its role, the kinds of statement that it begins, and an example.
KEYWORDS = {
    "const": (Role.CONSTANT, ("assignment", "declaration"), "const n = 10"),
    "dim": (Role.AXIS, ("assignment", "declaration"), "dim K = 3"),
    "observe": (Role.OBSERVATION, ("random",), "observe y[t] ~ Normal(x[t], sd=1)"),
    "input": (Role.INPUT, ("declaration",), "input u[t]"),
}
COLUMNS = (Role.OBSERVATION, Role.INPUT)
BY_ROW = (Role.TRANSITION, Role.LABELS, *COLUMNS)


@dataclass(frozen=True, eq=False)
class Declaration:
    role: Role
    name: str
    index: str | None  # of time or the row: "t", "0", "1", or a mixture's "i"
    subscripts: tuple[Node, ...]  # the other indices, less a cluster's
    loops: tuple[Node, ...]  # less the one over clusters
    right_side: Node | None
    target: Span
    span: Span
    cluster: tuple[str, int] | None = None  # the name of the index over clusters, and its place

    @property
    def label(self) -> str:
        return "".join(self.target.text.split())

    @property
    def family(self) -> str | None:
        right = self.right_side
        return right.parts[0].parts[0].text if right and right.kind == "distribution" else None

    def walk(self) -> Iterator[Node]:
        return self.right_side.walk() if self.right_side else iter(())


@dataclass
class Declarations:
    """A name has several declarations if its elements are defined one by one."""

    main: dict[str, list[Declaration]] = field(default_factory=dict)  # everything but first values
    first: dict[str, list[Declaration]] = field(default_factory=dict)
    first_index: int = 1
    row_index: str = "t"
    labels: str | None = None  # the name of a mixture's labels
    clock: Node | None = None
    resets: dict[str, Span] = field(default_factory=dict)
    broken: set[str] = field(default_factory=set)  # names whose statements have been refused

    def role(self, name: str) -> Role:
        return self.main[name][0].role

    def with_role(self, *roles: Role) -> list[Declaration]:
        found = (item for items in self.main.values() for item in items if item.role in roles)
        return sorted(found, key=lambda item: item.span.begin)


def index_text(index: Node) -> str:
    return "".join(index.text.split())


def declare(statements: list[Node], broken: set[str], report: Report) -> Declarations:
    found = Declarations(broken=broken)
    written: list[Declaration] = []
    for statement in statements:
        with report.catching():
            if statement.kind == "clock":
                _set_clock(found, statement)
            elif (keyword := statement.find("NAME")) and keyword.text == "reset":
                _set_reset(found, statement)
            else:
                written.append(_as_written(statement, found))
    for labels in (item for item in written if item.family == "CRP"):
        with report.catching():
            _set_labels(found, labels)
    by_row = {item.name for item in written if _leading(item) == found.row_index}
    for item in written:
        with report.catching():
            _add(found, _classified(item, found, by_row))
    _check_starts(found, report)
    for name, span in found.resets.items():
        if name not in found.broken and (name not in found.main or found.role(name) is not Role.TRANSITION):
            remedy = f"{suggestion(name, by_row)}Define it by a sum: {name}[t] = {name}[t-1] + ..."
            report.add(Mistake.TIME.error(f"only a state can be reset, and {name} is not one", remedy, span))
    if found.labels and (
        timed := found.clock.span if found.clock else next(iter(found.resets.values()), None)
    ):
        report.add(
            Mistake.TIME.error("the rows of a mixture have no order in time", "Remove this line.", timed)
        )
    return found


def _set_clock(found: Declarations, statement: Node) -> None:
    if found.clock:
        problem = f"there is already a time statement, on line {found.clock.span.line}"
        raise Mistake.DEFINED_TWICE.error(problem, "Remove one of the two.", statement.span)
    found.clock = statement


def _set_reset(found: Declarations, statement: Node) -> None:
    if statement.kind != "declaration" or len(statement.parts) > 2 or len(statement.parts[1].parts) > 1:
        raise Mistake.SYNTAX.error(
            "this is not the form of reset", "Write it like `reset cases`.", statement.span
        )
    found.resets[statement.parts[1].text] = statement.parts[1].span


def _as_written(statement: Node, found: Declarations) -> Declaration:
    """With a parameter's role unless a keyword gives another, and all of its indices as subscripts."""
    keyword, loops = statement.find("NAME"), statement.find("loops")
    target, *right_side = (part for part in statement.parts if part is not keyword and part is not loops)
    name, role = target.parts[0].text, Role.PARAMETER
    if keyword and (keyword.text not in KEYWORDS or statement.kind not in KEYWORDS[keyword.text][1]):
        found.broken.add(name)
        word = keyword.text
        if word not in KEYWORDS:
            remedy = suggestion(word, [*KEYWORDS, "reset", "time"]) + FORMS
            raise Mistake.SYNTAX.error(f"{word} does not begin a statement", remedy, keyword.span)
        remedy = f"Write it like `{KEYWORDS[word][2]}`."
        raise Mistake.SYNTAX.error(f"this is not the form of {word}", remedy, statement.span)
    if keyword:
        role = KEYWORDS[keyword.text][0]
    right = right_side[0] if right_side else None
    return Declaration(
        role, name, None, target.parts[1:], loops.parts if loops else (), right, target.span, statement.span
    )


def _leading(item: Declaration) -> str | None:
    """Its first index, unless a loop binds that."""
    first = index_text(item.subscripts[0]) if item.subscripts else None
    return None if any(loop.parts[0].text == first for loop in item.loops) else first


def _set_labels(found: Declarations, item: Declaration) -> None:
    index = _leading(item)
    if found.labels:
        problem = f"{found.labels} already holds cluster labels"
        raise Mistake.UNSUPPORTED.error(problem, "A model can have one CRP.", item.target)
    found.labels = item.name
    if item.role is not Role.PARAMETER or len(item.subscripts) != 1 or not index or not index.isidentifier():
        found.row_index = "i"
        raise Mistake.INDEX.error("CRP gives a label to each row", "Write x[i] ~ CRP(alpha).", item.target)
    found.row_index = index
    if index == "t":
        remedy = f"They are exchangeable, so index them by i: {item.name}[i] ~ CRP(...)."
        raise Mistake.INDEX.error("the rows of a mixture have no order in time", remedy, item.target)


def _classified(item: Declaration, found: Declarations, by_row: set[str]) -> Declaration:
    name, leading, row = item.name, _leading(item), found.row_index
    was_broken = name in found.broken
    found.broken.add(name)
    if name in RESERVED:
        raise Mistake.RESERVED.error(f"{name} is a reserved word", "Choose another name.", item.target)
    if item.role is not Role.CONSTANT and (name in RESULT_NAMES or (found.labels and name == "clusters")):
        remedy = "Choose another name. For a data column, columns= maps the new name to the old."
        raise Mistake.RESERVED.error(f"{name} is the name of a part of the results", remedy, item.target)
    if len(item.subscripts) > MOST_AXES:
        raise Mistake.TOO_LARGE.error(f"{name} has more than {MOST_AXES} indices", "Use fewer.", item.target)
    if item.role is Role.AXIS and item.subscripts:
        raise Mistake.INDEX.error("an axis takes no index", "Write it like `dim K = 3`.", item.target)
    if item.role in COLUMNS and leading != row:
        word = "observe" if item.role is Role.OBSERVATION else "input"
        remedy = f"Write it like `{KEYWORDS[word][2].replace('[t]', f'[{row}]')}`."
        remedy += " The index i goes with x[i] ~ CRP(...)." * (leading == "i")
        raise Mistake.INDEX.error(f"{word} needs the index [{row}]", remedy, item.target)
    if item.role is not Role.CONSTANT and leading == row:
        plain = Role.LABELS if name == found.labels else Role.TRANSITION
        role = plain if item.role is Role.PARAMETER else item.role
        item = replace(item, role=role, index=leading, subscripts=item.subscripts[1:])
    elif item.role is Role.PARAMETER and leading in ("0", "1") and name in by_row and not found.labels:
        item = replace(item, role=Role.FIRST, index=leading, subscripts=item.subscripts[1:])
    elif item.role is Role.PARAMETER and leading == "0":
        remedy = (
            f"Add its transition, {name}[t] ~ ... or {name}[t] = ...; the elements of a vector count from 1."
        )
        raise Mistake.NO_TRANSITION.error(f"{name} has no definition at [t]", remedy, item.target)
    elif any(node.text == "t" for subscript in item.subscripts for node in subscript.walk()):
        remedy = (
            f"Define {name}[t] in terms of [t-1], and start it at {name}[0] or {name}[1]. Time comes first."
        )
        if found.labels or item.role is Role.CONSTANT:
            remedy = (
                f"Index the rows of a mixture by {row}."
                if found.labels
                else "A constant is the same at all t."
            )
        raise Mistake.INDEX.error(f"{name} cannot be defined as {item.label}", remedy, item.target)
    if found.labels and item.role is Role.TRANSITION and item.family:
        remedy = "Its label is the only unknown of a row. Put the rest in the distribution of an observation."
        raise Mistake.UNSUPPORTED.error(f"{item.label} is random and not observed", remedy, item.target)
    item = _in_clusters(_with_sound_loops(item), found.labels)
    if not was_broken:
        found.broken.discard(name)
    return item


def _with_sound_loops(item: Declaration) -> Declaration:
    written = [index_text(subscript) for subscript in item.subscripts]
    names = [loop.parts[0].text for loop in item.loops]
    for loop, name in zip(item.loops, names, strict=True):
        if name in RESERVED or name == item.index:
            raise Mistake.RESERVED.error(f"{name} cannot count a loop", "Choose another name.", loop.span)
        if written.count(name) != 1 or names.count(name) != 1:
            remedy = f"Write {name} once after for, and once among the indices of {item.name}."
            raise Mistake.INDEX.error(
                f"{item.label} does not have one element for each {name}", remedy, loop.span
            )
    return item


def _in_clusters(item: Declaration, labels: str | None) -> Declaration:
    over = [loop for loop in item.loops if loop.parts[1].text == labels]
    if not over:
        return item
    if item.role is not Role.PARAMETER or len(over) > 1:
        remedy = f"Only a parameter has a value for each cluster: mu[k] ~ ... for k in {labels}."
        raise Mistake.INDEX.error(f"{item.label} cannot run over the clusters", remedy, over[-1].span)
    name = over[0].parts[0].text
    place = [index_text(subscript) for subscript in item.subscripts].index(name)
    subscripts = item.subscripts[:place] + item.subscripts[place + 1 :]
    loops = tuple(loop for loop in item.loops if loop is not over[0])
    return replace(item, role=Role.CLUSTER, subscripts=subscripts, loops=loops, cluster=(name, place))


def defined_twice(second: Declaration, earlier: Declaration) -> Exception:
    what = earlier.label if earlier.subscripts and earlier.role is second.role else second.name
    problem = f"{what} is already {earlier.role.value}, on line {earlier.span.line}"
    return Mistake.DEFINED_TWICE.error(problem, "Remove one of the two, or rename it.", second.target)


def _add(found: Declarations, item: Declaration) -> None:
    earlier = (found.first if item.role is Role.FIRST else found.main).setdefault(item.name, [])
    if earlier:
        other = earlier[0]
        in_pieces = item.subscripts and other.subscripts and item.role is not Role.CONSTANT
        places = [declaration.cluster and declaration.cluster[1] for declaration in (item, other)]
        if not in_pieces or item.role is not other.role or places[0] != places[1]:
            raise defined_twice(item, other)
    earlier.append(item)


def _check_starts(found: Declarations, report: Report) -> None:
    starts: list[Declaration] = []
    for name, pieces in list(found.first.items()):
        role = found.role(name) if name in found.main else None
        if role is Role.TRANSITION:
            starts += pieces
        elif role not in COLUMNS:
            del found.first[name]
        elif wrong := next((item for item in pieces if item.index != "0" or item.family), None):
            remedy = f"Only its value before the first row can be set, and to a constant: {name}[0] = 0."
            report.add(Mistake.INDEX.error(f"{name} comes from the data", remedy, wrong.target))
            found.broken.add(name)
            del found.first[name]
    for start in starts:
        if start.index != starts[0].index:
            problem = f"{start.label} does not start with {starts[0].label} on line {starts[0].span.line}"
            remedy = "Start every state at [0], before the first row, or every state at [1], the first row."
            report.add(Mistake.MIXED_START.error(problem, remedy, start.target))
    found.first_index = 0 if starts and starts[0].index == "0" else 1
