"""Generates the kernels that give particles their unknowns: `start` at step 0, and `redraw` in particle learning."""

import functools
from collections.abc import Iterable

from sympy import Expr, S, Symbol

from ppl.analysis.augmentation.learning import Redraw
from ppl.analysis.augmentation.pseudo import PseudoObservation, pseudo_observations
from ppl.codegen.blocks import Hoister, Line, assign, indent, loads, needs, nest, render, store
from ppl.codegen.draws import draw
from ppl.codegen.homes import Home, Homes
from ppl.codegen.layout import Layout
from ppl.codegen.loops import (
    DRAW_FOR_ALL,
    EVERY_PARTICLE,
    LOAD_WEIGHT,
    STORE_WEIGHT,
    ParticleLoops,
    swarm_kernel,
)
from ppl.codegen.printer import Printer
from ppl.codegen.statements import TERM, Block, add_term, blocks_for, check_value, derive, plain_code
from ppl.codegen.step import Step
from ppl.distributions.arrays import element
from ppl.distributions.functions import both, less
from ppl.language.program import Definition, plain_symbol
from ppl.runtime.codes import DRAWN_ROW


def _exact(prior: Definition) -> Symbol:
    return Symbol(f"exact[{prior.label}]", **prior.symbol.assumptions0)


def array_of(target: Expr) -> Symbol:
    return target.args[0] if isinstance(target, element) else target


def conditioning_homes(layout: Layout) -> Homes:
    """Where the values that the filter conditions on are found: each z and its noise, or the unknown's fixed value."""
    z, noise, homes = layout.values.homes("context.z[{}]"), layout.values.homes("context.noise[{}]"), {}
    for prior, pseudo in pseudo_observations(layout.program).items():
        homes[_exact(prior)] = z[prior.symbol]
        if pseudo:
            homes |= {array_of(pseudo.z): z[prior.symbol], array_of(pseudo.noise): noise[prior.symbol]}
    return homes


def _by_role(prior: Definition, pseudo: PseudoObservation | None, slot: str) -> list[tuple[str, list[Line]]]:
    """A branch for each role, which sets the unknown, and sets TERM to the log density of what is conditioned on."""
    target, distribution, role = prior.target, prior.distribution, f"context.roles[{slot}]"
    exact, branches = element(_exact(prior), *prior.indices), []
    if pseudo:
        recover = [] if pseudo.latent == target else [assign(target, pseudo.recovered)]
        lines = [*draw(pseudo.latent, pseudo.conditional), *recover, assign(TERM, pseudo.log_marginal)]
        branches.append((f"{role} == NOISY", lines))
    if pseudo and distribution.family.proper:
        score = plain_symbol("normal score")
        lines = [
            Line(f"swarm.values[{slot}, i]", defines=score),
            assign(target, distribution.from_normal_score(score)),
        ]
        branches.append((f"{role} == JOINT", [*lines, Line("0.0", defines=TERM)]))
    if distribution.family.proper:
        branches.append((f"{role} == FREE", [*draw(target, distribution), Line("0.0", defines=TERM)]))
    tests = [
        (f"{'elif' if position else 'if'} {test}:", lines) for position, (test, lines) in enumerate(branches)
    ]
    scored = Line(f"select({role} == EXACT, {{}}, 0.0)", (distribution.log_density(exact),), TERM)
    return [*tests, ("else:", [assign(target, exact), scored])]


class _Start:
    """Writes the body of `start`, which takes one particle at a time, and hoists out what all particles share."""

    def __init__(self, step: Step) -> None:
        self._layout, self._names = layout, names = step.layout, step.names
        self._pseudos = pseudo_observations(layout.program)
        self._common = layout.data_homes("0") | conditioning_homes(layout)
        self._places = layout.values.homes("swarm.values[{}, i]"), layout.states.homes("swarm.after[{}, i]")
        self.homes = (
            layout.scratch.homes("context.scratch[{}]")
            | self._places[1]
            | self._places[0]
            | self._common
            | step.window_homes
        )
        self._hoister = Hoister(names, "shared", self._common)
        self.read: list[Line] = []

    def before(self) -> list[str]:
        lines = self._hoister.lines
        return render([*loads(needs(lines + self.read), self._common), *lines], self._names, homes=self.homes)

    def code(self, blocks: Iterable[Block]) -> list[str]:
        blocks = [block.map(self._hoister.over) for block in blocks]
        self.read += [line for block in blocks for line in block.lines]
        return plain_code(blocks, self._names, self.homes)

    def lines(self, lines: list[Line]) -> list[str]:
        return self.code([Block((lines,))])

    def define(self, definition: Definition) -> list[str]:
        layout, symbol, target, indices = (
            self._layout,
            definition.symbol,
            definition.target,
            definition.indices,
        )
        stores = [
            store(self._names, homes[symbol], indices, target) for homes in self._places if symbol in homes
        ]
        if not definition.random:
            return self.code(blocks_for(layout, definition, derive(layout, definition) + stores))
        slot = Printer(self._names).slot(Home("{}", layout.values[symbol], definition.shape), indices)
        checks, inner = self.code(blocks_for(layout, definition, [])), []
        for test, lines in _by_role(definition, self._pseudos[definition], slot):
            inner += [test, *indent(self.lines(lines))]
        pin = Line(f"select(i == swarm.pinned, context.values[{slot}], {{}})", (target,), target)
        settle = Line(f"log_prior += select(context.parents_fixed[{slot}] == 1, {{}}, 0.0)", (TERM,))
        inner += self.lines(
            [pin, settle, *add_term(layout, definition), *check_value(layout, definition), *stores]
        )
        if symbol not in definition.reads:
            return checks + nest(self._names, indices, inner)
        # The arguments of an element depend on the elements before it, so they are checked in turn.
        *early, last = blocks_for(layout, definition, [Line("pass")])
        return self.code(early) + nest(self._names, indices, self.lines(last.lines) + inner)


def start(step: Step) -> list[str]:
    """Draw each particle's unknowns. Returns the part of the log weight that is the same for all."""
    layout, program, writer = step.layout, step.program, _Start(step)
    parameters = ["log_weight = log_prior = 0.0"]
    parameters += [line for definition in program.parameters for line in writer.define(definition)]
    parameters += writer.code([Block((step.stores(),)), *step.array_stores(), *step.parameter_checks()])
    drawn, mark = sum(unknown.is_parameter for unknown in program.unknowns), len(writer.read)

    states = [line for definition in program.first_states for line in writer.define(definition)]
    known = loads(needs(writer.read[mark:]), layout.parameter_homes("swarm.values[{}, i]"))
    started = {definition.symbol for definition in program.first_states}
    for span in (layout.states.span(symbol) for symbol in layout.states if symbol not in started):
        states += [f"for row in range({span.start}, {span.stop}):", "    swarm.after[row, i] = nan"]
    states += [f"{step.place(statistic)} = 0.0" for statistic in step.statistics]
    code = [
        *writer.before(),
        "log_prior = 0.0",
        f"distinct = distinct_parameters(context, swarm, {drawn})",
        "for i in range(distinct):",
        *indent([*parameters, STORE_WEIGHT.template]),
        f"share_parameters(swarm, distinct, {drawn}, {len(program.unknowns)})",
        "of_parameters = log_prior",
        EVERY_PARTICLE,
        *indent(
            [
                "log_prior = of_parameters",
                *render([LOAD_WEIGHT, *known], step.names),
                *states,
                STORE_WEIGHT.template,
            ]
        ),
    ]
    return swarm_kernel("start", code, "log_prior")


def redraw(step: Step) -> list[str]:
    """A Gibbs scan over each particle's learned parameters; in the reverse order if `step` is negative."""
    assert step.learning
    layout, redraws = step.layout, step.learning.redraws
    own, common = step.homes(carrying=True)
    carried_parameters = {item.symbol for item in step.program.parameters if item.random and not item.indices}
    own |= {symbol: own[step.fixed[symbol]] for symbol in carried_parameters}
    common |= conditioning_homes(layout)
    for statistic in step.statistics:
        (common if statistic.common else own)[statistic.symbol] = step.place(statistic)
    loops = ParticleLoops(layout, step.names, own, common)
    derived = [item for item in step.program.derived if not item.indices]

    def one(item: Redraw) -> list[str]:
        conditional = item.conditional
        records = list(zip(conditional.statistics, conditional.form.statistics, strict=True))
        proper = functools.reduce(
            both, [less(S.Zero, symbol) for symbol, record in records if record.positive]
        )
        code, first, second, _, lower, upper = conditional.distribution.law
        arguments = [
            *(assign(other.symbol, other.value) for other in derived),
            *map(assign, conditional.statistics, item.statistics),
            Line("swarm.scratch[0, i] = select({!c}, {}, nan)", (first,), condition=proper),
            *(
                Line(f"swarm.scratch[{row}, i] = {{}}", (value,))
                for row, value in enumerate((second, lower, upper), 1)
            ),
        ]
        # Whether there is a draw depends on the other parameters alone, so keeping the old value is valid.
        place, drawn = own[conditional.target.symbol], f"swarm.scratch[{DRAWN_ROW}, i]"
        return [
            *loops.code([Block((arguments,))]),
            f"{DRAW_FOR_ALL}context.stream, {code}, swarm.scratch, swarm.log_weights.size, True)",
            EVERY_PARTICLE,
            f"    {place} = select(math.isnan({drawn}), {place}, {drawn})",
        ]

    scan = [f"turn = order if step >= 0 else {len(redraws) - 1} - order"]
    for turn, item in enumerate(redraws):
        scan += [f"if turn == {turn}:", *indent(one(item))]
    values = [line for item in derived for line in blocks_for(layout, item, derive(layout, item))[0].lines]
    checks = step.parameter_checks()
    refresh = (
        values
        + [line for block in checks if not block.indices for line in block.lines]
        + step.stores()[len(carried_parameters) :]
    )
    blocks = [
        Block((refresh,)),
        *(block.map(lambda lines: values + lines) for block in checks if block.indices),
    ]
    return swarm_kernel(
        "redraw", [f"for order in range({len(redraws)}):", *indent(scan), *loops.code(blocks)]
    )
