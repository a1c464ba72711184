"""Generates the code for one statement of a model. The code records any fault in `log_weight`."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from sympy import Expr, S, Symbol

from ppl.codegen.blocks import Line, assign, indent, loads, needs, nest, render
from ppl.codegen.homes import Homes
from ppl.codegen.layout import Layout
from ppl.codegen.printer import Names
from ppl.codegen.routines import WORK
from ppl.distributions.arrays import Axis, Index, element, seen, summed
from ppl.distributions.functions import less
from ppl.language.program import Definition, Hazard, Series, plain_symbol

TERM = plain_symbol("log density")


@dataclass(frozen=True)
class Block:
    """Lines that run for each value of `indices`. All particles finish one pass before any starts the next."""

    passes: tuple[list[Line], ...]
    indices: tuple[Index, ...] = ()
    when: Expr | None = None  # a condition on the data, for the whole block
    where: Expr | None = None  # and one for each element
    helper: Definition | None = None  # if it computes one

    @property
    def lines(self) -> list[Line]:
        return [line for lines in self.passes for line in lines]

    def map(self, change: Callable[[list[Line]], list[Line]]) -> "Block":
        return replace(self, passes=tuple(map(change, self.passes)))

    def around(self, code: list[str], names: Names, homes: Homes) -> list[str]:
        """The code, wrapped in this block's loops and conditions."""

        def only_if(condition: Expr | None, code: list[str]) -> list[str]:
            if condition is None or not code:
                return code
            test = [Line("if {!c}:", condition=condition)]
            return [*render([*loads(needs(test), homes), *test], names, homes=homes), *indent(code)]

        return only_if(self.when, nest(names, self.indices, only_if(self.where, code)))


def plain_code(blocks: Iterable[Block], names: Names, homes: Homes) -> list[str]:
    """The blocks as code for one particle, whose scalars are already in local variables."""
    return [
        line
        for block in blocks
        for line in block.around(render(block.lines, names, homes=homes), names, homes)
    ]


def blocks_for(
    layout: Layout,
    definition: Definition,
    *passes: list[Line],
    hazards: Sequence[Hazard] | None = None,
    observed: bool = False,
) -> list[Block]:
    """The blocks for a statement: its helpers, the checks of its arguments, and then the passes.

    If `observed`, they skip the elements that are missing.
    """
    indices, hazards = definition.indices, definition.hazards if hazards is None else hazards
    present = seen(definition.target) if observed else None
    any_present = less(0, summed(present, indices)) if observed and indices else present
    once = [item for item in hazards if indices and item.condition.free_symbols.isdisjoint(indices)]
    each = check_arguments(layout, definition, [item for item in hazards if item not in once])
    first, *rest = passes
    blocks = [
        *(_helper_block(layout, item, any_present) for item in definition.helpers),
        Block((check_arguments(layout, definition, once),), when=any_present),
        Block((each + first, *rest), indices, where=present),
    ]
    return [block for block in blocks if block.lines]


def _helper_block(layout: Layout, helper: Definition, when: Expr | None) -> Block:
    if helper.routine is None:
        return Block(([assign(helper.target, helper.value)],), helper.indices, when, helper=helper)
    if helper.routine not in layout.routines:
        return Block(())
    span = layout.scratch.span(WORK)
    before, call, after = layout.routines[helper.routine].passes(helper)
    begin = [Line(f"work = context.scratch[{span.start}:{span.stop}]"), Line("lane, lanes_used = 0, 1")]
    return Block((begin, before, call, after), helper=helper)


def pushes(layout: Layout, source: Callable[[Series], Symbol]) -> list[Block]:
    """The blocks that begin a step by putting each state's last value into its window."""
    blocks = []
    for state in layout.program.windowed:
        indices = tuple(Index(f"pushed#{axis}", Axis("", size)) for axis, size in enumerate(state.shape))
        blocks.append(
            Block(
                ([assign(element(state.past, S.One, *indices), element(source(state), *indices))],), indices
            )
        )
    return blocks


def _flag(layout: Layout, definition: Definition, hazard: Hazard, *result: Expr) -> Line:
    if hazard.rejects:
        return Line(
            "log_weight = select({!c} & (log_weight > -inf), -inf, log_weight)", condition=hazard.condition
        )
    failed = "{!c} & math.isnan({})" if result else "{!c}"
    code = layout.code(definition, hazard)
    return Line(f"log_weight = flag(log_weight, {failed}, {code})", result, condition=hazard.condition)


def check_arguments(layout: Layout, definition: Definition, hazards: Sequence[Hazard]) -> list[Line]:
    return [_flag(layout, definition, hazard) for hazard in hazards if not hazard.pole]


def _check_poles(layout: Layout, definition: Definition, result: Expr) -> list[Line]:
    return [_flag(layout, definition, hazard, result) for hazard in definition.hazards if hazard.pole]


def check_value(layout: Layout, definition: Definition) -> list[Line]:
    """Lines that check a statement's value. A draw must be finite; a deterministic value may be infinite."""
    failed = "not abs({}) < inf" if definition.random else "math.isnan({})"
    overflow = Line(
        f"log_weight = flag(log_weight, {failed}, {layout.code(definition)})", (definition.target,)
    )
    return [*_check_poles(layout, definition, definition.target), overflow]


def derive(layout: Layout, definition: Definition) -> list[Line]:
    return [assign(definition.target, definition.value), *check_value(layout, definition)]


def add_term(layout: Layout, definition: Definition) -> list[Line]:
    weigh = Line(f"log_weight = weigh(log_weight, {{}}, {layout.code(definition)})", (TERM,))
    return [*_check_poles(layout, definition, TERM), weigh]


def score(layout: Layout, definition: Definition, density: Expr | None = None) -> list[Line]:
    """Lines that add a log density to the log weight: the statement's own, unless another is given."""
    density = definition.distribution.log_density(definition.target) if density is None else density
    return [assign(TERM, density), *add_term(layout, definition)]
