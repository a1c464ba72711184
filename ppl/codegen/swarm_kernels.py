"""The kernels that act on all particles at once: `start`, `advance` and `simulate`."""

from collections.abc import Iterator

from sympy import Expr, Symbol

from ppl.augmentation.pseudo import PseudoObservation, pseudo_observations
from ppl.codegen.blocks import Hoister, Line, assign, indent, loads, needs, render
from ppl.codegen.layout import Layout
from ppl.codegen.printer import Names
from ppl.codegen.statements import TERM, add_term, check_arguments, check_value, draw, score
from ppl.language.program import Definition, Hazard

# LLVM proves at run time that the rows of a loop do not overlap, and gives up if there are many.
STATEMENTS_A_LOOP = 3
EVERY_PARTICLE = "for i in range(swarm.log_weights.size):"
LOAD_WEIGHT, STORE_WEIGHT = (
    Line("log_weight = swarm.log_weights[i]"),
    Line("swarm.log_weights[i] = log_weight"),
)


def _vector_sampler(definition: Definition) -> str | None:
    """The kind of noise from which a draw can be made without a branch."""
    if not definition.random or definition.distribution.truncated:
        return None
    family = definition.distribution.family
    return "normal" if family.from_normal else "uniform" if family.from_uniform else None


class SwarmKernels:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._program = layout, layout.program
        self._names = Names()
        self._parameters = {definition.symbol for definition in self._program.parameters}
        kinds = {item.symbol: _vector_sampler(item) for item in self._program.transitions}
        noisy = [symbol for kind in ("normal", "uniform") for symbol in kinds if kinds[symbol] == kind]
        self._noise = {symbol: self._names.temporary("noise") for symbol in noisy}
        self.normals, self.randoms = list(kinds.values()).count("normal"), len(noisy)

        # What depends on parameters alone is computed in `start`, and rides in the rows of `carried`.
        self._carrier = Hoister(self._names, "fixed", self._parameters, keep_symbols=False)
        self._moves = [self._carrier.over(loop) for loop in self._move_loops()]
        self._scores = [
            self._carrier.over([*self._checks(observation, each_step=True), *score(layout, observation)])
            for observation in self._program.observations
        ]

    @property
    def carried(self) -> int:
        return len(self._carrier.parts)

    def _checks(self, definition: Definition, each_step: bool) -> list[Line]:
        def varies(hazard: Hazard) -> bool:
            return not hazard.condition.free_symbols <= self._parameters

        hazards = tuple(hazard for hazard in definition.hazards if varies(hazard) == each_step)
        return check_arguments(self._layout, definition, hazards)

    def _move_loops(self) -> Iterator[list[Line]]:
        """A draw that cannot vectorise gets a loop of its own."""
        loop: list[Definition] = []
        for definition in self._program.transitions:
            alone = definition.random and definition.symbol not in self._noise
            if loop and (alone or len(loop) == STATEMENTS_A_LOOP):
                yield [line for item in loop for line in self._move(item)]
                loop = []
            if alone:
                yield self._move(definition)
            else:
                loop.append(definition)
        if loop:
            yield [line for item in loop for line in self._move(item)]

    def _move(self, definition: Definition) -> list[Line]:
        symbol, row = definition.symbol, self._layout.states[definition.symbol]
        lines = self._checks(definition, each_step=True)
        if not definition.random:
            lines.append(assign(symbol, definition.value))
        else:
            distribution = definition.distribution
            sampler = distribution.family.from_normal or distribution.family.from_uniform
            if sampler and symbol in self._noise:
                lines.append(assign(symbol, sampler(self._noise[symbol], *distribution.arguments)))
            else:
                lines.append(draw(symbol, distribution))
            lines.append(Line(f"select(i == swarm.pinned, held{row}, {{}})", (symbol,), symbol))
        return [
            *lines,
            *check_value(self._layout, definition),
            Line(f"swarm.after[{row}, i] = {{}}", (symbol,)),
        ]

    def _loop(self, lines: list[Line], own: dict[Symbol, str], common: dict[Symbol, str]) -> list[str]:
        """`own` says where a particle finds a symbol, and `common` where all find the same one."""
        own = own | {noise: f"swarm.randoms[{row}, i]" for row, noise in enumerate(self._noise.values())}
        for row, state in enumerate(self._program.states):
            own |= {state.now: f"swarm.after[{row}, i]", state.before: f"swarm.before[{row}, i]"}
        common = common | self._layout.data_sources("step")
        hoister = Hoister(self._names, "shared", common.keys() - {line.defines for line in lines})
        body = hoister.over(lines)
        before = [*loads(needs(hoister.lines + body), common), *hoister.lines]
        inside = [LOAD_WEIGHT, *loads(needs(body), own), *body, STORE_WEIGHT]
        return [
            *render(before, self._names),
            EVERY_PARTICLE,
            *indent(render(inside, self._names, vector=True)),
        ]

    def _moving(self, own: dict[Symbol, str], common: dict[Symbol, str]) -> list[str]:
        rows = [self._layout.states[item.symbol] for item in self._program.transitions if item.random]
        held = [f"held{row} = context.path[step, {row}] if swarm.pinned >= 0 else nan" for row in rows]
        return [
            "if step > 0:",
            *indent(held + [line for loop in self._moves for line in self._loop(loop, own, common)]),
        ]

    def _carried_sources(self, particle: str) -> dict[Symbol, str]:
        return {
            symbol: f"swarm.carried[{row}, {particle}]"
            for row, symbol in enumerate(self._carrier.parts.values())
        }

    def advance(self, carrying: bool) -> list[str]:
        """Move and weigh. Unless `carrying`, all particles have the same parameters."""
        sources = (self._carried_sources("i"), {}) if carrying else ({}, self._carried_sources("0"))
        code = self._moving(*sources)
        for observation, lines in zip(self._program.observations, self._scores, strict=True):
            code.append(
                f"if not math.isnan(context.table[step, {self._layout.columns[observation.symbol]}]):"
            )
            code += indent(self._loop(lines, *sources))
        return [
            f"def advance{'_carrying' if carrying else ''}(context, swarm, step):",
            *indent([*code, "return 0.0"]),
        ]

    def simulate(self) -> list[str]:
        """Move a single particle, and write its observations into the table."""
        layout, program = self._layout, self._program
        lines: list[Line] = []
        for observation, series in zip(program.observations, program.columns, strict=False):
            now, before = layout.columns[series.now], layout.columns[series.before]
            lines += [*self._checks(observation, each_step=True), draw(series.now, observation.distribution)]
            lines += [
                *check_value(layout, observation),
                Line(f"context.table[step, {now}] = {{}}", (series.now,)),
            ]
            template = f"if step + 1 < context.table.shape[0]: context.table[step + 1, {before}] = {{}}"
            lines.append(Line(template, (series.now,)))
        derived = {symbol: f"swarm.values[{layout.values[symbol]}, 0]" for symbol in self._parameters}
        code = self._moving({}, self._carried_sources("0"))
        code += [f"if step >= {1 - program.first_index}:", *indent(self._loop(lines, {}, derived))]
        return ["def simulate(context, swarm, step):", *indent([*code, "return 0.0"])]

    def start(self) -> list[str]:
        """Draw each particle's unknowns. Returns the part of the log weight that is the same for all."""
        layout, program, names = self._layout, self._program, self._names
        pseudos = dict(zip(program.unknowns, pseudo_observations(program), strict=True))
        common = layout.data_sources("0")
        for index, (unknown, pseudo) in enumerate(pseudos.items()):
            common[_exact(unknown)] = f"context.z[{index}]"
            if pseudo:
                common |= {pseudo.z: f"context.z[{index}]", pseudo.noise: f"context.noise[{index}]"}
        hoister = Hoister(names, "shared", common)
        read: list[Line] = []

        def block(lines: list[Line]) -> list[str]:
            read.extend(lines := hoister.over(lines))
            return render(lines, names)

        def define(definition: Definition) -> list[str]:
            symbol = definition.symbol
            checks = check_arguments(layout, definition, definition.hazards)
            homes = (("values", layout.values), ("after", layout.states))
            stores = [
                Line(f"swarm.{home}[{rows[symbol]}, i] = {{}}", (symbol,))
                for home, rows in homes
                if symbol in rows
            ]
            if not definition.random:
                return block(
                    [*checks, assign(symbol, definition.value), *check_value(layout, definition), *stores]
                )
            index = layout.values[symbol]
            code = block(checks)
            for test, lines in _by_mode(definition, pseudos[definition], index):
                code += [test, *indent(block(lines))]
            pin = Line(f"select(i == swarm.pinned, context.values[{index}], {{}})", (symbol,), symbol)
            settle = Line(f"log_prior += select(context.settled[{index}] == 1, {{}}, 0.0)", (TERM,))
            return code + block(
                [pin, settle, *add_term(layout, definition), *check_value(layout, definition), *stores]
            )

        body = ["log_weight = log_prior = 0.0"]
        body += [line for definition in program.parameters for line in define(definition)]
        body += block(
            [Line(f"swarm.carried[{row}, i] = {{}}", (part,)) for row, part in enumerate(self._carrier.parts)]
        )
        body += [line for definition in program.first_states for line in define(definition)]
        started = {definition.symbol for definition in program.first_states}
        body += [
            f"swarm.after[{row}, i] = nan" for symbol, row in layout.states.items() if symbol not in started
        ]
        later = program.transitions + program.observations
        body += block(
            [*(line for item in later for line in self._checks(item, each_step=False)), STORE_WEIGHT]
        )
        before = render([*loads(needs(hoister.lines + read), common), *hoister.lines], names)
        code = [*before, "log_prior = 0.0", EVERY_PARTICLE, *indent(body), "return log_prior"]
        return ["def start(context, swarm, step):", *indent(code)]


def _exact(unknown: Definition) -> Symbol:
    return Symbol(f"exact[{unknown.label}]", **unknown.symbol.assumptions0)


def _by_mode(
    unknown: Definition, pseudo: PseudoObservation | None, index: int
) -> list[tuple[str, list[Line]]]:
    """The branches that give an unknown its value, and TERM the density of what the filter knows of it."""
    symbol, prior, mode = unknown.symbol, unknown.distribution, f"context.modes[{index}]"
    exact: Expr = _exact(unknown)
    scored = Line(f"select({mode} == EXACT, {{}}, 0.0)", (prior.log_density(exact),), TERM)
    branches = []
    if pseudo:
        recover = [] if pseudo.latent == symbol else [assign(symbol, pseudo.recovered)]
        lines = [draw(pseudo.latent, pseudo.conditional), *recover, assign(TERM, pseudo.log_marginal)]
        branches.append((f"{mode} == NOISY", lines))
    if prior.family.proper:
        branches.append((f"{mode} == FREE", [draw(symbol, prior), Line("0.0", defines=TERM)]))
    tests = [
        (f"{'elif' if position else 'if'} {test}:", lines) for position, (test, lines) in enumerate(branches)
    ]
    return [*tests, ("else:", [assign(symbol, exact), scored])]
