"""Generates `draw_conjugate`, the Gibbs step: a draw from an unknown's full conditional, or NaN if it has none.

One pass along the path adds up the sufficient statistics. A block is drawn whole when its first unknown is asked
for, and its other unknowns then keep their new values.
"""

import math
from collections.abc import Sequence

from sympy import Expr, Integer

from ppl.analysis.augmentation.conjugacy import FullConditional, Stage
from ppl.analysis.augmentation.joint_conditionals import CountedDirichlet, JointConditional, NormalBlock
from ppl.analysis.augmentation.wishart_conditionals import WishartPair
from ppl.codegen.blocks import Line, indent, nest
from ppl.codegen.draws import draw
from ppl.codegen.homes import Home
from ppl.codegen.layout import Layout
from ppl.codegen.path_kernels import Walk, path_kernel
from ppl.codegen.printer import slot_template
from ppl.distributions.arrays import Index
from ppl.distributions.functions import choose, equal
from ppl.language.program import Definition, plain_symbol


def _room(joint: JointConditional) -> int:
    if isinstance(joint, NormalBlock):
        return joint.size * (joint.size + 2)
    if isinstance(joint, WishartPair):
        return 2 * joint.whole.size + math.prod(joint.whole.shape[:-2])
    return joint.whole.size


def scratch_size(layout: Layout, joints: Sequence[JointConditional]) -> int:
    """The length of the kernel's scratch: the layout's own, a flag for each block, and room for the largest block."""
    return layout.scratch.end + len(joints) + max(map(_room, joints), default=0)


def draw_conjugate(
    layout: Layout, conditionals: Sequence[FullConditional], joints: Sequence[JointConditional]
) -> list[str]:
    walk, code = Walk(layout), []
    begin = layout.scratch.end + len(joints)
    for number, joint in enumerate(joints):
        drawn = f"context.scratch[{layout.scratch.end + number}]"
        if isinstance(joint, NormalBlock):
            body = _normal_block(walk, joint, begin)
        elif isinstance(joint, WishartPair):
            body = _wishart(walk, joint, begin)
        else:
            body = _dirichlet(walk, joint, begin)
        members = " or ".join(map(walk.holds_unknown, joint.members))
        code += [
            f"if unknown == {layout.values[joint.members[0].symbol]}:",
            *indent([*body, f"{drawn} = drawn"]),
        ]
        code += [f"if {members}:", f"    return context.values[unknown] if {drawn} else nan"]
    in_blocks = {member for joint in joints for member in joint.members}
    for conditional in (item for item in conditionals if item.target not in in_blocks):
        code += [f"if {walk.holds_unknown(conditional.target)}:", *indent(_single(walk, conditional))]
    return path_kernel("draw_conjugate", [*code, "return nan"])


def _single(walk: Walk, conditional: FullConditional) -> list[str]:
    totals = {symbol: walk.names[symbol] for symbol in conditional.statistics}
    amounts = {(item.stage, item.definition): item.amounts for item in conditional.contributions}

    def visit(stage: Stage, definition: Definition) -> list[Line]:
        added = zip(totals.values(), amounts.get((stage, definition), ()), strict=False)
        return [Line(f"{total} += {{}}", (amount,)) for total, amount in added if amount != 0]

    records = dict(zip(totals.values(), conditional.form.statistics, strict=True))
    proper = " and ".join(f"{total} > 0.0" for total, statistic in records.items() if statistic.positive)
    value = plain_symbol("new value")
    return [
        *walk.locate(conditional.target, conditional.indices),
        *(f"{total} = {float(statistic.offset)}" for total, statistic in records.items()),
        *walk.walk(visit, conditional.recursions),
        f"if {proper}:",
        *indent(walk.render([*draw(value, conditional.distribution), Line("return {}", (value,))])),
    ]


def _normal_block(walk: Walk, block: NormalBlock, begin: int) -> list[str]:
    """Code that draws the change in a block from a weighted regression, with a row for each Normal statement."""
    names, size = walk.names, block.size
    firsts = [sum(member.size for member in block.members[:place]) for place in range(len(block.members))]
    slopes = [
        Home("scratch[{}]", first, member.shape) for first, member in zip(firsts, block.members, strict=True)
    ]

    def visit(stage: Stage, definition: Definition) -> list[Line]:
        if (row := block.rows.get((stage, definition))) is None:
            return []
        lines = []
        for home, indices, slope in zip(slopes, block.indices, row.slopes, strict=True):
            if slope != 0:
                place = walk.printer.slot(home, indices)
                lines.append(Line(f"{place} = {{}}", (slope,), over=indices))
        return [
            *lines,
            Line(f"add_regression_row(scratch, {size}, {{}}, {{}})", (row.residual, row.precision)),
        ]

    changes = []
    for home, indices, member in zip(slopes, block.indices, block.members, strict=True):
        value = walk.printer.slot(walk.homes()[member.symbol], indices)
        changes += nest(names, indices, [f"{value} += {walk.printer.slot(home, indices)}"])
    return [
        f"scratch = context.scratch[{begin}:{begin + size * (size + 2)}]",
        "fill(scratch, 0.0)",
        *walk.walk(visit),
        f"drawn = draw_regression(context.stream, scratch, {size})",
        "if drawn:",
        *indent(changes),
    ]


def _dirichlet(walk: Walk, counted: CountedDirichlet, begin: int) -> list[str]:
    whole = counted.whole
    home = Home("context.scratch[{}]", begin, whole.shape)

    def visit(stage: Stage, definition: Definition) -> list[Line]:
        added = counted.counts.get((stage, definition), ())
        return [Line(f"{slot_template(home)} += {{}}", (*at, amount)) for at, amount in added]

    shares = walk.layout.values.span(counted.members[0].symbol)
    scratch = f"context.scratch[{begin}:{begin + whole.size}]"
    return [
        f"fill({scratch}, 0.0)",
        *walk.walk(visit),
        (
            f"drawn = draw_shares(context.stream, {scratch}, {whole.shape[-1]}, "
            f"context.values[{shares.start}:{shares.stop}])"
        ),
    ]


def _wishart(walk: Walk, pair: WishartPair, begin: int) -> list[str]:
    """For each of the statement's matrices, the scratch holds the prior's scale, the sums of products, and the df."""
    whole, (df, scale) = pair.whole, pair.prior.distribution.arguments
    *lead, row, column = whole.indices
    size = row.axis.size
    place = slot_template(Home("context.scratch[{}]", begin, (*whole.shape[:-2], 2 * size**2 + 1)))

    def add(at: Sequence[Expr], cell: Expr, amount: Expr, over: tuple[Index, ...] = ()) -> Line:
        return Line(f"{place} += {{}}", (*at, cell, amount), over=over)

    def visit(stage: Stage, definition: Definition) -> list[Line]:
        last, lines = Integer(2 * size**2 + 1), []
        if definition is whole:
            lines.append(add(lead, (row - 1) * size + column, scale.at(row).at(column)))
            lines.append(add(lead, last, choose(equal(row + column, 2), df, 0)))
        for item in pair.scatters.get((stage, definition), ()):
            lines.append(
                add(item.lead, (size + item.row - 1) * size + item.column, item.product, (item.column,))
            )
            lines.append(add(item.lead, last, item.count))
        return lines

    spans = [walk.layout.values.span(member.symbol) for member in pair.members]
    pivots, triangles = (f"context.values[{span.start}:{span.stop}]" for span in [*spans, slice(0, 0)][:2])
    scratch = f"context.scratch[{begin}:{begin + _room(pair)}]"
    return [
        f"fill({scratch}, 0.0)",
        *walk.walk(visit),
        f"drawn = draw_wishart(context.stream, {scratch}, {size}, {int(pair.inverse)}, {pivots}, {triangles})",
    ]
