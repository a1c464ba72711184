"""Generates the kernels of a Dirichlet process mixture whose clusters' parameters are integrated out.

Each takes (context, step, first, second), and most return a log density or a fault. A summary is the sufficient
statistics of a row or a cluster: see `analysis.augmentation.clusters`.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache, cached_property

import numpy as np
from sympy import Expr, S, Symbol

from ppl.analysis.augmentation.cluster_explanation import explain_mixture
from ppl.analysis.augmentation.clusters import Group, Use, collapse
from ppl.analysis.augmentation.dependence import influenced_by
from ppl.codegen.blocks import Line, assign, indent, loads, needs, nest, render, store
from ppl.codegen.draws import draw
from ppl.codegen.homes import Home
from ppl.codegen.layout import Layout, slots_for
from ppl.codegen.loading import HEADER, load_kernel, with_constants
from ppl.codegen.printer import Names, Printer, slot_template
from ppl.codegen.statements import (
    TERM,
    Block,
    add_term,
    blocks_for,
    check_arguments,
    check_value,
    derive,
    plain_code,
    score,
)
from ppl.distributions.arrays import element, elements_of
from ppl.distributions.distribution import Distribution
from ppl.distributions.evaluation import evaluate, grid
from ppl.distributions.families import BETA
from ppl.language.program import Definition, Program, plain_symbol
from ppl.runtime import codes
from ppl.runtime.arrays import Integers

# Removing a row has lost too many digits to cancellation if it leaves less than this share of a statistic.
CANCELLATION = 1e-6
TYPICAL = S(37) / 101  # a test value for a cluster's parameter, of which no small multiple is 1


class MixtureKernels:
    def __init__(self, program: Program) -> None:
        self.program, self.layout, self.collapsed = program, Layout(program), collapse(program)
        self.cluster_slots = slots_for(program.cluster_parameters)
        self.dense = [group for group in self.collapsed.groups if not group.counted]
        self.counted = [group for group in self.collapsed.groups if group.counted]
        ends = list(
            itertools.accumulate((math.prod(item.shape) * len(item.prior) for item in self.dense), initial=0)
        )
        self.statistics = ends[-1]  # how many real-valued statistics a summary has, before its counts
        cells = itertools.accumulate((math.prod(group.shape) for group in self.counted), initial=0)
        # Where each group starts, keyed by its first member: at which statistic, or at which cell of counts.
        self.firsts = {
            group.members[0]: first
            for group, first in [
                *zip(self.dense, ends, strict=False),
                *zip(self.counted, cells, strict=False),
            ]
        }
        self._source: Callable[[str], str] = cache(self._generate)

    def lengths(self, group: Group) -> Integers:
        """How many categories each cell has."""
        length = 2 if group.form else evaluate(group.prior[0].length, grid(group.indices))
        return np.broadcast_to(length, group.shape).astype(np.int64)

    @cached_property
    def starts(self) -> Integers:
        widths = [self.lengths(group).ravel() + 1 for group in self.counted]
        return np.cumsum(np.concatenate([[self.statistics], *widths])).astype(np.int64)

    @cached_property
    def reaches(self) -> Integers:
        """For each unknown, how much has to be computed again when it changes."""
        program, found = self.program, {}
        for prior in program.priors:
            changed = influenced_by(program, prior.symbol)
            rows, priors = (
                any(not changed.isdisjoint(item.reads) for item in group)
                for group in (program.observations, program.cluster_parameters)
            )
            found[prior] = (
                codes.REACHES_ROWS if rows else codes.REACHES_PRIORS if priors else codes.REACHES_LABELS
            )
        return np.array([found[unknown.definition] for unknown in program.unknowns], np.int64)

    def _generate(self, name: str) -> str:
        writer = _Writer(self)
        code = ["log_weight = 0.0", *getattr(writer, name)(), "return log_weight"]
        return with_constants(self.program, [f"def {name}(context, step, first, second):", *indent(code)])

    def explain(self) -> str:
        return explain_mixture(self.program, self.collapsed)

    def all_source(self) -> str:
        names = (
            "set_priors",
            "summarise",
            *(("log_gain", "merge") if self.dense else ()),
            "draw_cluster",
            "draw_row",
        )
        return "\n\n".join([HEADER, *map(self._source, names)])

    def address(self, name: str) -> int:
        return load_kernel(name, self._source(name))


class _Writer:
    def __init__(self, kernels: MixtureKernels) -> None:
        self._kernels, self._layout, self._program = kernels, kernels.layout, kernels.program
        self._names, layout = Names(), kernels.layout
        self._given = layout.values.homes("context.values[{}]") | layout.data_homes("step")
        self._homes = layout.scratch.homes("context.scratch[{}]") | self._given
        substitute = kernels.collapsed.substitute
        self._inlined = {*substitute.values, *substitute.arrays, *substitute.expander.opaque}

    def _code(self, blocks: Sequence[Block]) -> list[str]:
        known = loads(needs(line for block in blocks for line in block.lines), self._given)
        return render(known, self._names) + plain_code(blocks, self._names, self._homes)

    def _integrated(self, blocks: Iterable[Block]) -> list[Block]:
        """The blocks with each cluster parameter set to a value that every prior allows, so that checks can run."""
        collapsed = self._kernels.collapsed
        dirichlets = {group.members[0].symbol for group in collapsed.groups if not group.form}

        def typical(expression: Expr) -> Expr:
            expression = collapsed.substitute(expression)
            if not dirichlets.isdisjoint(expression.free_symbols):
                return S.Zero
            members = (member.symbol for group in collapsed.groups for member in group.members)
            return expression.xreplace(
                {read: TYPICAL for member in members for read in elements_of(member, expression)}
            )

        return [block.map(lambda lines: [line.map(typical) for line in lines]) for block in blocks]

    def _derived(self, definitions: Iterable[Definition]) -> list[Block]:
        """Blocks that compute the definitions that no cluster's parameter enters, and check the arguments of all."""
        blocks = []
        for item in definitions:
            lines = [] if item.symbol in self._inlined else derive(self._layout, item)
            blocks += self._integrated(blocks_for(self._layout, item, lines))
        return blocks

    def _locate(self, group: Group, cell: Sequence[Expr]) -> Line:
        stride = 1 if group.counted else len(group.prior)
        place = slot_template(Home("{}", 0, group.shape))
        return Line(f"at = {self._kernels.firsts[group.members[0]]} + {stride} * ({place})", tuple(cell))

    def _read(self, group: Group, array: str) -> tuple[list[Symbol], list[Line]]:
        """Symbols for the sufficient statistics of the cell at `at`, and the lines that load them."""
        symbols = [self._names.temporary("summary") for _ in group.prior]
        return symbols, [
            Line(f"{array}[at + {place}]", defines=symbol) for place, symbol in enumerate(symbols)
        ]

    @staticmethod
    def _write(array: str, summary: Sequence[Expr]) -> list[Line]:
        return [Line(f"{array}[at + {place}] = {{}}", (value,)) for place, value in enumerate(summary)]

    def _held(self, group: Group) -> tuple[list[Symbol], list[Line]]:
        """The posterior's statistics for a cell of the cluster in `first`, and the lines that compute them."""
        assert group.form
        (prior, read_prior), (own, read_own) = self._read(group, "context.prior"), self._read(group, "first")
        held = [self._names.temporary("held") for _ in prior]
        return held, [
            self._locate(group, group.indices),
            *read_prior,
            *read_own,
            *map(assign, held, group.form.merge(prior, own)),
        ]

    def set_priors(self) -> list[str]:
        """Fill in `context.prior`, and return the parameters' log prior. If `step` is 1, first draw any that are NaN.

        The log prior of the parameters that come before any fault is left in first[0].
        """
        layout, program, names, code = self._layout, self._program, self._names, []
        for item in program.parameters:
            kept = store(names, self._given[item.symbol], item.indices, item.target)
            *early, last = blocks_for(
                layout, item, score(layout, item) if item.random else [*derive(layout, item), kept]
            )
            inner = self._code([Block(last.passes)])
            if item.random and item.distribution.family.proper:
                place = Printer(names).slot(self._given[item.symbol], item.indices)
                drawn = self._code([Block(([*draw(item.target, item.distribution), kept],))])
                inner = [f"if step == 1 and math.isnan({place}):", *indent(drawn), *inner]
            code += [
                *self._code(early),
                *nest(names, item.indices, inner),
                "first[0] = select(math.isnan(log_weight), first[0], log_weight)",
            ]
        assert program.labels
        alpha = Line("context.prior[context.prior.size - 1] = {}", program.labels.distribution.arguments)
        blocks = blocks_for(
            layout, program.labels, [alpha, self._in_range(program.labels, alpha.expressions[0])]
        )
        code += self._code(
            blocks + self._derived(item for item in program.cluster_parameters if not item.random)
        )
        for group in self._kernels.collapsed.groups:
            for member in group.members:
                checks = Block(
                    (check_arguments(layout, member, member.hazards),), member.indices[: len(group.indices)]
                )
                code += self._code(self._integrated([checks]))
            code += self._counted_prior(group) if group.counted else self._code([self._dense_prior(group)])
        return code

    def _in_range(self, definition: Definition, value: Expr, least: str = "1e-300") -> Line:
        return Line(
            f"log_weight = flag(log_weight, not {least} < {{}} < 1e300, {self._layout.code(definition)})",
            (value,),
        )

    def _dense_prior(self, group: Group) -> Block:
        assert group.form
        pairs = zip(group.form.statistics, group.prior, strict=True)
        checks = [
            self._in_range(group.members[-1], value, "-inf" if name == "centre" else "1e-300")
            for name, value in pairs
        ]
        return Block(
            ([self._locate(group, group.indices), *self._write("context.prior", group.prior), *checks],),
            group.indices,
        )

    def _counted_prior(self, group: Group) -> list[str]:
        member, value = group.members[0], plain_symbol("concentration")

        def put(category: str, amount: Expr) -> list[Line]:
            stored = Line(f"context.prior[begin + {category}] = {{}}", (value,))
            return [
                assign(value, amount),
                stored,
                Line("total += {}", (value,)),
                self._in_range(member, value),
            ]

        opening = [
            self._locate(group, group.indices),
            Line("begin, end, total = context.starts[at], context.starts[at + 1] - 1, 0.0"),
        ]
        if group.form:
            inner = self._code([Block(([*opening, *put("0", group.prior[0]), *put("1", group.prior[1])],))])
        else:
            body, index = group.prior[0].args[:2]
            counter = self._names[index]
            each = self._code([Block((put(f"{counter} - 1", body),))])
            inner = [
                *self._code([Block((opening,))]),
                f"for {counter} in range(1, end - begin + 1):",
                *indent(each),
            ]
        return nest(self._names, group.indices, [*inner, "context.prior[end] = total"])

    def summarise(self) -> list[str]:
        """Add row `step` to the summary in `first`. Returns the terms that are the same in every cluster."""
        layout, program, collapsed = self._layout, self._program, self._kernels.collapsed
        derived = [item for item in program.cluster_parameters if not item.random] + [*program.transitions]
        code = self._code(self._derived(derived))
        for item in program.observations:
            uses = [
                (group, use) for group in collapsed.groups for use in group.uses if use.observation is item
            ]
            scored = [assign(TERM, collapsed.remainders[item]), *add_term(layout, item)]
            *early, last = self._integrated(blocks_for(layout, item, scored, observed=True))
            added = [
                Block((self._add(group, use),), when=None if use.when == 1 else use.when)
                for group, use in uses
            ]
            inner = self._code([Block((last.lines,)), *added])
            code += self._code(early) + last.around(inner, self._names, self._homes)
        return [*code, "log_weight = at_step(log_weight, step)"]

    def _add(self, group: Group, use: Use) -> list[Line]:
        if group.counted or not group.form:
            return [self._locate(group, use.cell), Line("add_count(context, first, at, {}, {})", use.amounts)]
        own, read = self._read(group, "first")
        amounts = [self._names.temporary("amount") for _ in own]
        checks = [self._in_range(use.observation, amount, "-1e300") for amount in amounts]
        merged = self._write("first", group.form.merge(own, amounts))
        return [self._locate(group, use.cell), *read, *map(assign, amounts, use.amounts), *checks, *merged]

    def log_gain(self) -> list[str]:
        """The log predictive density of the statistics in `second`, given each of `step` clusters.

        `first` has rows of that length: one to which the densities are added, and then one for each statistic.
        """
        names, code = self._names, ["gains = first[:step]"]
        for group in self._kernels.dense:
            assert group.form
            (prior, read_prior), (added, read_added) = (
                self._read(group, "context.prior"),
                self._read(group, "second"),
            )
            own, held = ([names.temporary(stem) for _ in prior] for stem in ("own", "held"))
            rows = [
                f"row{place} = first[(at + {place + 1}) * step : (at + {place + 2}) * step]"
                for place in range(len(own))
            ]
            lines = [Line(f"row{place}[i]", defines=symbol) for place, symbol in enumerate(own)]
            lines += [
                *map(assign, held, group.form.merge(prior, own)),
                Line("gains[i] += {}", (group.form.log_gain(held, added),)),
            ]
            before = self._code(
                [
                    Block(
                        (
                            [
                                self._locate(group, group.indices),
                                *read_prior,
                                *read_added,
                                *loads(needs(lines), self._given),
                            ],
                        )
                    )
                ]
            )
            inner = render(lines, names, vector=True, homes=self._homes)
            code += nest(names, group.indices, [*before, *rows, "for i in range(step):", *indent(inner)])
        return code

    def merge(self) -> list[str]:
        """Add `step` times the statistics in `second` to `first`. Returns more than 0 if that lost accuracy."""
        blocks, sign = [], plain_symbol("sign")
        for group in self._kernels.dense:
            assert group.form
            (own, read_own), (other, read_other) = self._read(group, "first"), self._read(group, "second")
            names = group.form.statistics
            signed = [
                value if name == "centre" else sign * value for name, value in zip(names, other, strict=True)
            ]
            lines = [
                self._locate(group, group.indices),
                *read_own,
                *read_other,
                *self._write("first", group.form.merge(own, signed)),
            ]
            lines += [
                Line(
                    f"log_weight += {CANCELLATION} * {{}} > first[at + {place}] + context.prior[at + {place}]",
                    (own[place],),
                )
                for place, name in enumerate(names)
                if name != "centre"
            ]
            blocks.append(Block((lines,), group.indices))
        return self._code([Block(([Line("float(step)", defines=sign)],)), *blocks])

    def draw_cluster(self) -> list[str]:
        """Draw into `second` the parameters of the cluster whose summary is in `first`, from their posterior."""
        places = self._kernels.cluster_slots.homes("second[{}]")
        self._homes |= places
        groups = {member: group for group in self._kernels.collapsed.groups for member in group.members}
        blocks = []
        for item in self._program.cluster_parameters:
            if not item.random:
                lines = [
                    assign(item.target, item.value),
                    store(self._names, places[item.symbol], item.indices, item.target),
                ]
                blocks += blocks_for(self._layout, item, lines, hazards=())
            else:
                blocks.append(
                    Block((self._draw_member(item, groups[item], places[item.symbol]),), groups[item].indices)
                )
        return self._code(blocks)

    def _draw_member(self, member: Definition, group: Group, home: Home) -> list[Line]:
        if not group.form:
            first = Printer(self._names).slot(Home("{}", home.first, home.shape), [*group.indices, S.One])
            call = f"draw_dirichlet(context, first, at, second[{first}:{first} + {home.shape[-1]}])"
            return [self._locate(group, group.indices), Line(call)]
        if group.counted:
            held = [self._names.temporary("held") for _ in range(2)]
            slots = (f"context.starts[at] + {side}" for side in range(2))
            lines = [
                Line(f"context.prior[{at}] + first[{at}]", defines=symbol)
                for at, symbol in zip(slots, held, strict=True)
            ]
            law, lines = Distribution(BETA, tuple(held)), [self._locate(group, group.indices), *lines]
        else:
            held, lines = self._held(group)
            spread = element(group.members[0].symbol, *group.indices)
            law = group.form.law(held) if member is group.members[0] else group.form.law_of_mean(held, spread)
        target = element(member.symbol, *group.indices)
        return [*lines, *draw(target, law), store(self._names, home, group.indices, target)]

    def draw_row(self) -> list[str]:
        """Simulate row `step` of the table, given the parameters of its cluster in `first`."""
        layout, places = self._layout, self._kernels.cluster_slots.homes("first[{}]")
        self._homes |= places
        self._given |= places
        blocks = [
            block
            for item in self._program.transitions
            for block in blocks_for(layout, item, derive(layout, item))
        ]
        for item in self._program.observations:
            kept = store(self._names, self._given[item.symbol], item.indices, item.target)
            blocks += blocks_for(
                layout, item, [*draw(item.target, item.distribution), *check_value(layout, item), kept]
            )
        return [*self._code(blocks), "log_weight = at_step(log_weight, step)"]
