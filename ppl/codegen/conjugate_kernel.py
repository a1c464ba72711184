"""`draw_conjugate`: a draw from an unknown's full conditional, or NaN if there is none for this path.

A block is drawn whole at the turn of its first unknown. Its others then keep their new values.
"""

from collections.abc import Sequence

from ppl.analysis.augmentation.conjugacy import FullConditional, Stage
from ppl.analysis.augmentation.joint_conditionals import CountedDirichlet, NormalBlock
from ppl.codegen.blocks import Line, indent, nest
from ppl.codegen.homes import Home
from ppl.codegen.layout import Layout
from ppl.codegen.path_kernels import Walk, path_kernel
from ppl.codegen.printer import slot_template
from ppl.codegen.statements import draw
from ppl.language.program import Definition, plain_symbol

JointConditional = NormalBlock | CountedDirichlet


def work_size(layout: Layout, joints: Sequence[JointConditional]) -> int:
    """The layout's own, then whether each block was drawn, then room for the largest."""
    needed = (
        item.size * (item.size + 2) if isinstance(item, NormalBlock) else item.whole.size for item in joints
    )
    return layout.scratch.end + len(joints) + max(needed, default=0)


def draw_conjugate(
    layout: Layout, conditionals: Sequence[FullConditional], joints: Sequence[JointConditional]
) -> list[str]:
    walk, code = Walk(layout), []
    room = layout.scratch.end + len(joints)
    for number, joint in enumerate(joints):
        drawn = f"context.scratch[{layout.scratch.end + number}]"
        body = (
            _normal_block(walk, joint, room)
            if isinstance(joint, NormalBlock)
            else _dirichlet(walk, joint, room)
        )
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


def _normal_block(walk: Walk, block: NormalBlock, room: int) -> list[str]:
    """Each Normal statement is a weighted row of a regression for the change in the block."""
    names, size = walk.names, block.size
    firsts = [sum(member.size for member in block.members[:place]) for place in range(len(block.members))]
    slopes = [
        Home("space[{}]", first, member.shape) for first, member in zip(firsts, block.members, strict=True)
    ]

    def visit(stage: Stage, definition: Definition) -> list[Line]:
        if (row := block.rows.get((stage, definition))) is None:
            return []
        lines = []
        for home, indices, slope in zip(slopes, block.indices, row.slopes, strict=True):
            if slope != 0:
                place = walk.printer.slot(home, indices)
                lines.append(Line(f"{place} = {{}}", (slope,), over=indices))
        return [*lines, Line(f"add_regression_row(space, {size}, {{}}, {{}})", (row.residual, row.precision))]

    changes = []
    for home, indices, member in zip(slopes, block.indices, block.members, strict=True):
        value = walk.printer.slot(walk.homes()[member.symbol], indices)
        changes += nest(names, indices, [f"{value} += {walk.printer.slot(home, indices)}"])
    return [
        f"space = context.scratch[{room}:{room + size * (size + 2)}]",
        "fill(space, 0.0)",
        *walk.walk(visit),
        f"drawn = draw_regression(context.stream, space, {size})",
        "if drawn:",
        *indent(changes),
    ]


def _dirichlet(walk: Walk, counted: CountedDirichlet, room: int) -> list[str]:
    whole = counted.whole
    home = Home("context.scratch[{}]", room, whole.shape)

    def visit(stage: Stage, definition: Definition) -> list[Line]:
        added = counted.counts.get((stage, definition), ())
        return [Line(f"{slot_template(home)} += {{}}", (*at, amount)) for at, amount in added]

    shares = walk.layout.values.span(counted.members[0].symbol)
    space = f"context.scratch[{room}:{room + whole.size}]"
    return [
        f"fill({space}, 0.0)",
        *walk.walk(visit),
        (
            f"drawn = draw_shares(context.stream, {space}, {whole.shape[-1]}, "
            f"context.values[{shares.start}:{shares.stop}])"
        ),
    ]
