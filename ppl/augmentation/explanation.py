"""What the compiler derived, written out for a reader."""

from collections.abc import Iterator
from typing import Any

import sympy
from sympy import Expr, Symbol

from ppl.augmentation.conjugacy import FullConditional, NotConjugate, Stage, full_conditionals
from ppl.augmentation.pseudo import PseudoObservation, pseudo_observations
from ppl.distributions import notation
from ppl.distributions.distribution import Distribution
from ppl.language.program import Definition, Program

# A heading, and the words and formulas that follow it.
Line = tuple[str, list[str | Expr | Distribution]]
Section = tuple[str, list[Line]]

LEGEND = (
    "z[a] is the pseudo-observation of a. Its noise, tau2[a], n[a] or trials[a], is set by the tightness. "
    "log_mass is the log of the probability that a truncation keeps, Phi is the standard Normal CDF, and "
    "log_rising(a, n) = log_gamma(a + n) - log_gamma(a). Sums over an observation skip its missing rows."
)
HEADING_WIDTH = 20


class Explanation(str):
    """Plain text that Jupyter shows typeset."""

    markdown = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_markdown_(self) -> str:
        return self.markdown

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))


def explain(program: Program) -> Explanation:
    conditionals = {found.target.label: found for found in full_conditionals(program)}
    sections: list[Section] = []
    for unknown, pseudo in zip(program.unknowns, pseudo_observations(program), strict=True):
        lines = [*_prior(program, unknown), *_pseudo(program, unknown, pseudo)]
        if found := conditionals.get(unknown.label):
            lines += _conjugacy(program, found)
        sections.append((unknown.label, lines))
    if not sections:
        return Explanation(
            "The model has no parameter and no random first state, so there is nothing to augment."
        )
    explanation = Explanation("\n\n".join([*map(_as_text, sections), LEGEND.replace(". ", ".\n")]))
    explanation.markdown = "\n\n".join([*map(_as_markdown, sections), _escaped(LEGEND)])
    return explanation


def _first(program: Program, item: Expr | Distribution) -> Expr | Distribution:
    return item.map(program.at_first_step) if isinstance(item, Distribution) else program.at_first_step(item)


def _prior(program: Program, unknown: Definition) -> Iterator[Line]:
    yield "prior", [Symbol(unknown.label), " ~ ", _first(program, unknown.distribution)]


def _pseudo(program: Program, unknown: Definition, pseudo: PseudoObservation | None) -> Iterator[Line]:
    if pseudo is None:
        yield "pseudo-observation", ["none, because it is discrete: each particle draws it from its prior"]
        return
    z, latent = pseudo.z, program.at_first_step(pseudo.latent)
    yield "pseudo-observation", [z, " ~ ", _first(program, pseudo.likelihood)]
    yield "conditional", [latent, " | z ~ ", _first(program, pseudo.conditional)]
    if pseudo.latent != unknown.symbol:
        yield "", [Symbol(unknown.label), " = ", _first(program, pseudo.recovered)]
    yield "marginal", ["log p(z) = ", _first(program, pseudo.log_marginal)]
    if program.parents(unknown):
        given = ", ".join(parent.label for parent in program.parents(unknown))
        yield "", [f"given {given}, so it multiplies each particle's first weight"]


def _conjugacy(program: Program, found: FullConditional | NotConjugate) -> Iterator[Line]:
    if isinstance(found, NotConjugate):
        yield "given the path", [f"not conjugate, so it gets a Metropolis step: {found.reason}"]
        return
    yield "given the path", [f"conjugate, with a {found.form.family.name} full conditional"]
    yield "full conditional", [Symbol(found.target.label), " ~ ", found.distribution]
    for index, symbol in enumerate(found.statistics):
        yield "" if index else "statistics", [symbol, " = ", *_statistic(program, found, index)]
    for recursion in found.recursions:
        first = _first(program, recursion.first)
        yield "", [recursion.symbol, " starts at ", first, ", and after each later step is ", recursion.later]


def _statistic(program: Program, found: FullConditional, index: int) -> list[str | Expr | Distribution]:
    amounts = {
        stage: {
            item.definition.label: item.amounts[index] for item in found.contributions if item.stage is stage
        }
        for stage in Stage
    }
    sums: list[str | Expr | Distribution] = []
    for label, amount in amounts[Stage.LATER_STEPS].items():
        every_row = program.first_index == 0 or amounts[Stage.FIRST_STEP].get(label) == amount
        if every_row:
            amounts[Stage.FIRST_STEP].pop(label, None)
        if amount != 0:
            sums += [f" + sum over {label}{'' if every_row else ', t >= 2,'} of (", amount, ")"]
    once = sympy.Add(*amounts[Stage.PRIORS].values(), *amounts[Stage.FIRST_STEP].values())
    return [_first(program, once + found.form.statistics[index].offset), *sums]


def _as_text(section: Section) -> str:
    title, lines = section
    rows = (
        f"  {heading:<{HEADING_WIDTH}}"
        + "".join(p if isinstance(p, str) else notation.text(p) for p in parts)
        for heading, parts in lines
    )
    return "\n".join([title, *rows])


def _escaped(words: str) -> str:
    return "".join(f"\\{character}" if character in "\\`*_[]<>|~$#" else character for character in words)


def _as_markdown(section: Section) -> str:
    title, lines = section
    rows = (
        (f"- {heading}: " if heading else "  - ")
        + "".join(_escaped(part) if isinstance(part, str) else f"${notation.latex(part)}$" for part in parts)
        for heading, parts in lines
    )
    return "\n".join([f"**{_escaped(title)}**", "", *rows])
