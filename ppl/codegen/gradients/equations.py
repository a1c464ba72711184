"""The statements that solve differential equations over a step, and the kernels that the solver and its reverse call.

Each kernel is a lane kernel of CHAIN_LANES. `given` holds the states and then the time. `fixed` is the frame: the
equations' values, a direction in the states and the time, what is held over the step, and the formulas. `row` holds
the frame's slopes, which for the equations' values are their weights w.

slopes     writes the equations' values f to `out`, and if there is room the nearness of a switch.
pull_back  writes the derivatives of w·f by `given` to `out`, and adds those by what is held to `row`.
curvature  does the same for the derivative of w·f along the direction, which the stiff method reads.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

from sympy import Expr, Symbol

from ppl.codegen.blocks import Hoister, Line, indent
from ppl.codegen.breakpoints import nearness
from ppl.codegen.gradients import passes
from ppl.codegen.gradients.expressions import symbols_of
from ppl.codegen.gradients.statements import Assign, Call, Statement, loops
from ppl.codegen.gradients.storage import CONSTANTS, FEATURES, POSITION, SLOPES, WORK, Extent, Place, Storage
from ppl.codegen.gradients.tangents import refuse_jumps, tangent
from ppl.codegen.loading import offer_slopes, with_tables
from ppl.codegen.printer import Names
from ppl.codegen.routines import SLOPES as SIGNATURE
from ppl.codegen.work import EQUATION, work_of_lines
from ppl.distributions.arrays import Axis, Index, element
from ppl.language.differential import INSTANT, Equations
from ppl.language.program import Definition, plain_symbol
from ppl.runtime.codes import CHAIN_LANES
from ppl.runtime.solver_sizes import BEGIN, END, STARTS, Extents

OUT = SLOPES[POSITION]
# The work of a solve and its reverse over that of a filter's solve, and how often the latter takes the slopes.
WITH_REVERSE, EVALUATIONS = 2.7, 40
_VIEWS = {POSITION: "given", OUT: "out", WORK: "fixed", SLOPES[WORK]: "row"}
_IMPORTS = (
    passes.HEADER,
    "from ppl.runtime.row_views import narrow_rows",
    "from ppl.runtime.solver_reverse import Views, finite_times as times",
)


class _Frame(Storage):
    """The places of the kernels' quantities."""

    def __init__(self) -> None:
        self.extents, self.names = {name: Extent() for name in (*_VIEWS, CONSTANTS)}, Names()

    def add_data(self, symbol: Symbol) -> None:
        """A number that is the same in all lanes. It is read from the first lane of its row."""
        self[symbol] = Place(CONSTANTS, CHAIN_LANES * self[self.add(symbol)].first)


def _over(shape: tuple[int, ...]) -> tuple[Index, ...]:
    return tuple(Index(f"held#{axis}", Axis("", size)) for axis, size in enumerate(shape))


def _beside(symbol: Symbol, stem: str) -> Symbol:
    return plain_symbol(f"{stem}({symbol.name})")


class _Kernels:
    def __init__(self, system: Equations, storage: Storage) -> None:
        moving = {INSTANT, *(item.symbol for item in system.formulas + system.slopes)}
        held = set().union(*(item.reads for item in system.formulas + system.slopes)) - moving
        varying = set(filter(storage.varies, held))
        refuse_jumps(system, varying)
        hoister = Hoister(Names(), "held", held, keep_symbols=False)
        self._formulas, self._equations = (
            [replace(item, value=hoister.hoist(item.value)) for item in group]
            for group in (system.formulas, system.slopes)
        )
        self._nearness = hoister.hoist(nearness(system))
        self._values = [item.value for item in self._formulas + self._equations] + [self._nearness]
        read = held & frozenset().union(*map(symbols_of, self._values))
        # For each symbol that is held, its indices and its value in the model's own terms.
        self.held: dict[Symbol, tuple[tuple[Index, ...], Expr]] = {
            symbol: ((), part) for part, symbol in hoister.parts.items()
        }
        for symbol in sorted(read, key=str):
            self.held[symbol] = (indices := _over(storage[symbol].shape)), element(symbol, *indices)
        self.frame = self._laid_out(varying)
        self.work = sum(
            item.size * work_of_lines([Line("", (item.value,))], moving)
            for item in self._formulas + self._equations
        )

    def _laid_out(self, varying: set[Symbol]) -> _Frame:
        frame = _Frame()
        for item in self._equations:
            frame.add(item.symbol, item.shape, POSITION)
            frame.add(_beside(item.symbol, "out"), item.shape, OUT)
            frame.add(_beside(item.symbol, "value"), item.shape)
        frame.add(INSTANT, (), POSITION)
        frame.add(_beside(INSTANT, "out"), (), OUT)
        for item in self._equations:
            frame.add(_beside(item.symbol, "tangent"), item.shape)
        frame.add(_beside(INSTANT, "tangent"))
        for symbol, (indices, value) in self.held.items():
            if indices or symbols_of(value) & varying:
                frame.add(symbol, tuple(index.axis.size for index in indices))
            else:
                frame.add_data(symbol)
        for item in self._formulas:
            frame.add(item.symbol, item.shape, temporary=True)
            frame.add(_beside(item.symbol, "tangent"), item.shape, temporary=True)
        return frame

    def _assigned(self, items: Sequence[Definition], stem: str = "", along: bool = False) -> list[Statement]:
        """The items' values, or their derivatives `along` the direction, in the arrays beside them of this name."""
        moving = (INSTANT, *(item.symbol for item in self._formulas + self._equations))
        tangents = {symbol: _beside(symbol, "tangent") for symbol in moving}
        found = []
        for item in items:
            target = element(_beside(item.symbol, stem) if stem else item.symbol, *item.indices)
            found += loops(
                item.indices, Assign(target, tangent(item.value, tangents) if along else item.value)
            )
        return found

    def _lines(self, statements: Sequence[Statement], reverse: bool = False) -> list[str]:
        writing = passes.Passes(self.frame, reverse)
        writing.forward(statements)
        if reverse:
            writing.backward(statements)
        return writing.writer.lines

    def _offered(self, body: list[str]) -> str:
        """The code for the address of a kernel with this body."""
        matrices = (f"{name}=narrow_rows({argument})" for name, argument in _VIEWS.items())
        views = [f"space, {CONSTANTS} = Views({', '.join(matrices)}), fixed"]
        views += [f"{name} = narrow(space.{name})" for name in _VIEWS]
        source = with_tables(self._values, [*_IMPORTS, SIGNATURE, *indent([*views, *body, "return 0.0"])])
        offer_slopes(name := f"slopes_{hashlib.sha256(source.encode()).hexdigest()[:12]}", source)
        return f"int({name}()[0])"

    def addresses(self) -> str:
        formulas, size = self._assigned(self._formulas), self.frame[INSTANT].first
        slopes = self._lines(formulas + self._assigned(self._equations, "out"))
        if self._nearness != 0:
            switches = self._lines([Assign(_beside(INSTANT, "out"), self._nearness)])
            slopes += [f"if out.size > {CHAIN_LANES * size}:", *indent(switches)]
        cleared = [f"for k in range({size + 1}):", f"    {OUT}[k] = 0.0"]
        pull_back = formulas + self._assigned(self._equations, "value")
        curvature = formulas + self._assigned(self._formulas, "tangent", along=True)
        curvature += self._assigned(self._equations, "value", along=True)
        bodies = [slopes, *(cleared + self._lines(own, reverse=True) for own in (pull_back, curvature))]
        return ", ".join(map(self._offered, bodies))


def solved(storage: Storage, helper: Definition) -> list[Statement]:
    """Fill in the step's record, and solve. Its reverse takes a few solves' work, however much the equations read."""
    system = helper.routine
    assert isinstance(system, Equations) and storage[helper.symbol].per_step
    kernels = _Kernels(system, storage)
    record = storage.new("record", (STARTS,), per_step=True)
    statements: list[Statement] = [
        Assign(element(record, BEGIN + 1), system.begin),
        Assign(element(record, END + 1), system.end),
    ]
    starts = [(item.indices, start) for item, start in zip(system.slopes, system.starts, strict=True)]
    for indices, value in (*starts, *kernels.held.values()):
        statements += loops(indices, Assign(storage.over("record", indices, per_step=True), value))
    held = sum(kernels.frame[symbol].size for symbol in kernels.held)
    places = storage[record].first, storage[helper.symbol].first
    extents = Extents.of(system.size, held, *places, kernels.frame.extents[WORK].fixed)
    # These rows have no slopes to clear at each evaluation, and nothing else reads them.
    scratch = storage.new("tape", (extents.scratch_rows,), FEATURES)
    table = storage.table_of(extents._replace(scratch=storage[scratch].first))
    arguments = f"{kernels.addresses()}, {table}, space.{FEATURES}, space.work, work_at"
    work = WITH_REVERSE * (EQUATION * system.size + EVALUATIONS * kernels.work)
    lines = (f"solve_on_tape({arguments})",), (f"reverse_tape({arguments}, space.slopes)",)
    return [*statements, Call(*lines, work=work)]
