"""The kernels that give particles their unknowns: `start` at step 0, and `redraw` in particle learning."""

import functools

from sympy import S, Symbol

from ppl.augmentation.learning import Redraw
from ppl.augmentation.pseudo import PseudoObservation, pseudo_observations
from ppl.codegen.blocks import Hoister, Line, assign, indent, loads, needs, render
from ppl.codegen.loops import EVERY_PARTICLE, STORE_WEIGHT, Sources, particle_loop, swarm_kernel
from ppl.codegen.statements import TERM, add_term, check_arguments, check_value, draw
from ppl.codegen.step import Step
from ppl.distributions.functions import both, less
from ppl.language.program import Definition, Program, plain_symbol
from ppl.runtime.codes import DRAWN_ROW


def _exact(unknown: Definition) -> Symbol:
    return Symbol(f"exact[{unknown.label}]", **unknown.symbol.assumptions0)


def _given(program: Program) -> Sources:
    """What the filter conditions on."""
    sources = {}
    for index, (unknown, pseudo) in enumerate(
        zip(program.unknowns, pseudo_observations(program), strict=True)
    ):
        sources[_exact(unknown)] = f"context.z[{index}]"
        if pseudo:
            sources |= {pseudo.z: f"context.z[{index}]", pseudo.noise: f"context.noise[{index}]"}
    return sources


def _by_mode(
    unknown: Definition, pseudo: PseudoObservation | None, index: int
) -> list[tuple[str, list[Line]]]:
    """The branches that give an unknown its value, and TERM the density of what the filter knows of it."""
    symbol, prior, mode = unknown.symbol, unknown.distribution, f"context.modes[{index}]"
    branches = []
    if pseudo:
        recover = [] if pseudo.latent == symbol else [assign(symbol, pseudo.recovered)]
        lines = [draw(pseudo.latent, pseudo.conditional), *recover, assign(TERM, pseudo.log_marginal)]
        branches.append((f"{mode} == NOISY", lines))
    if pseudo and prior.family.proper:
        score = plain_symbol("normal score")
        lines = [
            Line(f"swarm.values[{index}, i]", defines=score),
            assign(symbol, prior.from_normal_score(score)),
        ]
        branches.append((f"{mode} == JOINT", [*lines, Line("0.0", defines=TERM)]))
    if prior.family.proper:
        branches.append((f"{mode} == FREE", [draw(symbol, prior), Line("0.0", defines=TERM)]))
    tests = [
        (f"{'elif' if position else 'if'} {test}:", lines) for position, (test, lines) in enumerate(branches)
    ]
    scored = Line(f"select({mode} == EXACT, {{}}, 0.0)", (prior.log_density(_exact(unknown)),), TERM)
    return [*tests, ("else:", [assign(symbol, _exact(unknown)), scored])]


def _derived(step: Step, definition: Definition) -> list[Line]:
    checks = check_arguments(step.layout, definition, definition.hazards)
    return [*checks, assign(definition.symbol, definition.value), *check_value(step.layout, definition)]


def start(step: Step) -> list[str]:
    """Draw each particle's unknowns. Returns the part of the log weight that is the same for all."""
    layout, program, names = step.layout, step.program, step.names
    pseudos = dict(zip(program.unknowns, pseudo_observations(program), strict=True))
    common = layout.data_sources("0") | _given(program)
    hoister = Hoister(names, "shared", common)
    read: list[Line] = []

    def block(lines: list[Line]) -> list[str]:
        read.extend(lines := hoister.over(lines))
        return render(lines, names)

    def define(definition: Definition) -> list[str]:
        symbol, homes = definition.symbol, {"values": layout.values, "after": layout.states}
        stores = [
            Line(f"swarm.{home}[{rows[symbol]}, i] = {{}}", (symbol,))
            for home, rows in homes.items()
            if symbol in rows
        ]
        if not definition.random:
            return block(_derived(step, definition) + stores)
        index = layout.values[symbol]
        code = block(check_arguments(layout, definition, definition.hazards))
        for test, lines in _by_mode(definition, pseudos[definition], index):
            code += [test, *indent(block(lines))]
        pin = Line(f"select(i == swarm.pinned, context.values[{index}], {{}})", (symbol,), symbol)
        settle = Line(f"log_prior += select(context.settled[{index}] == 1, {{}}, 0.0)", (TERM,))
        return code + block(
            [pin, settle, *add_term(layout, definition), *check_value(layout, definition), *stores]
        )

    body = ["log_weight = log_prior = 0.0"]
    body += [line for definition in program.parameters for line in define(definition)]
    body += block(step.stores()) + [f"{step.place(tally)} = 0.0" for tally in step.tallies]
    body += [line for definition in program.first_states for line in define(definition)]
    started = {definition.symbol for definition in program.first_states}
    body += [f"swarm.after[{row}, i] = nan" for symbol, row in layout.states.items() if symbol not in started]
    body += block([*step.parameter_checks(), STORE_WEIGHT])
    before = render([*loads(needs(hoister.lines + read), common), *hoister.lines], names)
    return swarm_kernel("start", [*before, "log_prior = 0.0", EVERY_PARTICLE, *indent(body)], "log_prior")


def redraw(step: Step) -> list[str]:
    """A Gibbs scan over each particle's learned parameters; in the reverse order if `step` is negative."""
    assert step.learning
    layout, names, redraws = step.layout, step.names, step.learning.redraws
    own = {symbol: f"swarm.carried[{row}, i]" for row, symbol in enumerate(step.riding)}
    common = step.sources(carrying=True)[1] | _given(step.program)
    for tally in step.tallies:
        (common if tally.common else own)[tally.symbol] = step.place(tally)
    derived = [item for item in step.program.parameters if not item.random]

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
            *particle_loop(layout, names, arguments, own, common),
            f"draw_many(context.stream, {code}, swarm.scratch, swarm.log_weights.size)",
            EVERY_PARTICLE,
            f"    {place} = select(math.isnan({drawn}), {place}, {drawn})",
        ]

    scan = [f"turn = order if step >= 0 else {len(redraws) - 1} - order"]
    for turn, item in enumerate(redraws):
        scan += [f"if turn == {turn}:", *indent(one(item))]
    refresh = [line for item in derived for line in _derived(step, item)]
    refresh += step.parameter_checks() + step.stores()[len(step.riding) :]
    code = [
        f"for order in range({len(redraws)}):",
        *indent(scan),
        *particle_loop(layout, names, refresh, own, common),
    ]
    return swarm_kernel("redraw", code)
