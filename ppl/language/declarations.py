"""Sorts statements by what they declare, and finds the mistakes in their left sides."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import Enum

from ppl.errors import ModelError, suggestion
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
    "observe": (Role.OBSERVATION, ("random", "assignment"), "observe y[t] ~ Normal(x[t], sd=1)"),
    "let": (Role.PARAMETER, ("assignment",), "let rate = exp(a)"),
    "input": (Role.INPUT, ("declaration",), "input u[t]"),
}
COLUMNS = (Role.OBSERVATION, Role.INPUT)
BY_ROW = (Role.TRANSITION, Role.LABELS, *COLUMNS)


@dataclass(frozen=True, eq=False)
class Declaration:
    role: Role
    name: str
    index: str | None  # of time or the row: "t", a first value's such as "0" or "1-k", or a mixture's "i"
    subscripts: tuple[Node, ...]  # the other indices, less a cluster's
    loops: tuple[Node, ...]  # less the one over clusters
    right_side: Node | None
    target: Span
    span: Span
    cluster: tuple[str, int] | None = None  # the name of the index over clusters, and its place
    time: Node | None = None  # a first value's index
    time_loop: Node | None = None  # the loop that runs through that index; it is not among `loops`
    derivative: bool = False  # it gives x'[t]

    @property
    def label(self) -> str:
        return "".join(self.target.text.split())

    @property
    def family(self) -> str | None:
        right = self.right_side
        return right.parts[0].parts[0].text if right and right.kind == "distribution" else None

    @property
    def stationary(self) -> bool:
        return self.family == "Stationary"

    def walk(self) -> Iterator[Node]:
        return self.right_side.walk() if self.right_side else iter(())


@dataclass
class Declarations:
    """A name has several declarations if its elements are defined one by one."""

    main: dict[str, list[Declaration]] = field(default_factory=dict)  # everything but first values
    first: dict[str, list[Declaration]] = field(default_factory=dict)
    first_index: int = 1  # the checker sets it, once the indices of the first values can be worked out
    row_index: str = "t"
    labels: str | None = None  # the name of a mixture's labels
    clock: Node | None = None
    resets: dict[str, Span] = field(default_factory=dict)
    presample: Node | None = None
    helpers: set[str] = field(default_factory=set)  # the names that `let` defines
    interpolated: dict[str, Span] = field(default_factory=dict)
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
            if statement.kind in ("clock", "presample"):
                _set_once(found, statement)
            elif (keyword := statement.find("NAME")) and keyword.text == "reset":
                _set_reset(found, statement)
            else:
                written.append(_as_written(statement, found))
    for labels in (item for item in written if item.family == "CRP"):
        with report.catching():
            _set_labels(found, labels)
    by_row = {item.name for item in written if _leading(item) == found.row_index}
    # The first value of a state whose transition was refused would only echo that mistake.
    orphans = found.broken - by_row
    for item in (item for item in written if not (item.name in orphans and _leading(item) == "0")):
        with report.catching():
            _add(found, _classified(item, found, by_row))
    _check_starts(found, report)
    for name, span in found.resets.items():
        if name not in found.broken and (name not in found.main or found.role(name) is not Role.TRANSITION):
            remedy = f"{suggestion(name, by_row)}Define it by a sum: {name}[t] = {name}[t-1] + ..."
            report.add(Mistake.TIME.error(f"only a state can be reset, and {name} is not one", remedy, span))
    timed = [node.span for node in (found.clock, found.presample) if node]
    timed += [*found.resets.values(), *found.interpolated.values()]
    if found.labels and timed:
        report.add(
            Mistake.TIME.error("the rows of a mixture have no order in time", "Remove this.", timed[0])
        )
    return found


def _set_once(found: Declarations, statement: Node) -> None:
    if earlier := getattr(found, statement.kind):
        problem = f"there is already a {statement.parts[0].text} statement, on line {earlier.span.line}"
        raise Mistake.DEFINED_TWICE.error(problem, "Remove one of the two.", statement.span)
    setattr(found, statement.kind, statement)


def _set_reset(found: Declarations, statement: Node) -> None:
    if statement.kind != "declaration" or len(statement.parts) > 2 or len(statement.parts[1].parts) > 1:
        raise Mistake.SYNTAX.error(
            "this is not the form of reset", "Write it like `reset cases`.", statement.span
        )
    found.resets[statement.parts[1].text] = statement.parts[1].span


def _as_written(statement: Node, found: Declarations) -> Declaration:
    """With a parameter's role unless a keyword gives another, and all of its indices as subscripts."""
    keyword, loops = statement.find("NAME"), statement.find("loops")
    target, *right_side = (part for part in statement.parts if part.kind not in ("NAME", "loops", "option"))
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
        found.helpers |= {name} if keyword.text == "let" else set()
    right, derivative = right_side[0] if right_side else None, bool(target.find("PRIME"))
    subscripts = target.parts[1 + derivative :]
    was_broken = name in found.broken
    found.broken.add(name)
    _check_left_side(statement, target, role)
    if not was_broken:
        found.broken.discard(name)
    if option := statement.find("option"):
        found.interpolated[name] = option.span
    return Declaration(
        role,
        name,
        None,
        subscripts,
        loops.parts if loops else (),
        right,
        target.span,
        statement.span,
        derivative=derivative,
    )


def _check_left_side(statement: Node, target: Node, role: Role) -> None:
    name = target.parts[0].text
    for option in (part for part in statement.parts if part.kind == "option"):
        if role is not Role.INPUT or option.text != "linear":
            remedy = "Write one statement a line. Only an input takes a word after it: `input u[t] linear`."
            raise Mistake.SYNTAX.error(f"unexpected {option.text!r}", remedy, option.span)
    if sliced := target.find("slice"):
        remedy = "Define the elements one by one, or all in a loop: a[k] = ... if k < 3 else ... for k in K."
        raise Mistake.INDEX.error("a slice cannot stand on the left", remedy, sliced.span)
    at_t = len(target.parts) > 2 and target.parts[2].text == "t"
    if target.find("PRIME") and not (at_t and statement.kind == "assignment" and role is Role.PARAMETER):
        remedy = f"Write {name}'[t] = ..., and observe {name}[t]. For noise, let it read a random state."
        raise Mistake.DERIVATIVE.error("this is not the form of a differential equation", remedy, target.span)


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
    timed = any(node.text == "t" for subscript in item.subscripts for node in subscript.walk())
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
    elif item.role is Role.PARAMETER and leading and name in by_row and not (found.labels or timed):
        item = _as_first_value(item)
    elif item.role is Role.PARAMETER and leading and (leading == "0" or leading.startswith("-")):
        remedy = (
            f"Add its transition, {name}[t] ~ ... or {name}[t] = ...; the elements of a vector count from 1."
        )
        raise Mistake.NO_TRANSITION.error(f"{name} has no definition at [t]", remedy, item.target)
    elif timed:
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
    if found.labels and item.role is Role.OBSERVATION and not item.family:
        remedy = "Give it a distribution, with ~."
        raise Mistake.NOT_LINEAR.error("an observation in a mixture needs some noise", remedy, item.target)
    item = _in_clusters(_with_sound_loops(item), found.labels)
    if not was_broken:
        found.broken.discard(name)
    return item


def _as_first_value(item: Declaration) -> Declaration:
    time, *subscripts = item.subscripts
    read = {node.text for node in time.walk()}
    loop = next((loop for loop in item.loops if loop.parts[0].text in read), None)
    loops = tuple(other for other in item.loops if other is not loop)
    return replace(
        item,
        role=Role.FIRST,
        index=index_text(time),
        subscripts=tuple(subscripts),
        loops=loops,
        time=time,
        time_loop=loop,
    )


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
        in_pieces = (
            item.subscripts and other.subscripts and item.role is not Role.CONSTANT
        ) or item.role is Role.FIRST
        places = [declaration.cluster and declaration.cluster[1] for declaration in (item, other)]
        if not in_pieces or item.role is not other.role or places[0] != places[1]:
            raise defined_twice(item, other)
    earlier.append(item)


def _check_starts(found: Declarations, report: Report) -> None:
    for name, pieces in list(found.first.items()):
        role = found.role(name) if name in found.main else None
        if role not in (Role.TRANSITION, *COLUMNS):
            del found.first[name]
        elif role in COLUMNS and (wrong := next((item for item in pieces if item.family), None)):
            report.add(comes_from_data(wrong))
            found.broken.add(name)
            del found.first[name]


def comes_from_data(item: Declaration) -> ModelError:
    remedy = f"Only its values before the first row can be set, and to constants: {item.name}[0] = 0."
    return Mistake.INDEX.error(f"{item.name} comes from the data", remedy, item.target)
