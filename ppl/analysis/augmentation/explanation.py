"""What the compiler derived, written out for a reader."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import sympy
from sympy import Expr, Symbol

from ppl.analysis.augmentation.conjugacy import FullConditional, NotConjugate, Stage, full_conditionals
from ppl.analysis.augmentation.joint_conditionals import (
    CountedDirichlet,
    counted_dirichlet,
    is_dirichlet_shares,
    normal_blocks,
)
from ppl.analysis.augmentation.pseudo import PseudoObservation, pseudo_observations
from ppl.analysis.augmentation.wishart_conditionals import WishartPair, wishart_pair
from ppl.analysis.structure.adapted import NOT_CONJUGATE, Adaptation
from ppl.analysis.structure.states import Structure
from ppl.distributions import notation
from ppl.distributions.arrays import element, summed
from ppl.distributions.distribution import Distribution
from ppl.language import matrix_laws
from ppl.language.program import Definition, Program

# A heading, and the words and formulas that follow it.
Line = tuple[str, list[str | Expr | Distribution]]
Section = tuple[str, list[Line]]

LEGEND = (
    "z[a] is the pseudo-observation of a. Its noise, tau2[a], n[a] or trials[a], is set by the tightness. "
    "log_mass is the log of the probability that a truncation keeps, Phi is the standard Normal CDF, and "
    "log_rising(a, n) = log_gamma(a + n) - log_gamma(a). Sums over an observation skip its missing rows."
)
NOTHING = "The model has no parameter and no random first state, so there is nothing to augment."
HEADING_WIDTH = 20
# What each hidden part of a matrix is, and names for its arguments, whose formulas are too long to read.
MATRIX_PARTS = {
    matrix_laws.PIVOT: ("as L D L' with a unit triangle L, the diagonal D is ", ("a", "b")),
    matrix_laws.FACTOR: ("below its diagonal, L is ", ("mu", "sigma")),
    matrix_laws.REGRESSION: ("below its diagonal, I - inverse(L) is ", ("mu", "sigma")),
    matrix_laws.PARTIAL: ("its partial correlations are 2 p - 1, where p is ", ("a", "a")),
}


class Explanation(str):
    """Plain text that Jupyter shows typeset."""

    markdown = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_markdown_(self) -> str:
        return self.markdown

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))


def explain(program: Program, structure: Structure, adaptation: Adaptation | None) -> Explanation:
    conditionals = {found.target: found for found in full_conditionals(program)}
    blocks = normal_blocks(
        program, [item for item in conditionals.values() if isinstance(item, FullConditional)]
    )
    sections: list[Section] = []
    for prior, pseudo in pseudo_observations(program).items():
        if matrix_laws.is_matrix(prior):
            parts = [item for item in program.priors if item.span == prior.span]
            if prior is parts[0]:
                sections.append(((prior.written or prior).label, list(_matrix(program, parts))))
            continue
        lines = [*_prior(program, prior), *_pseudo(program, prior, pseudo)]
        if is_dirichlet_shares(prior) and prior in conditionals:
            lines += _counts(program, counted_dirichlet(program, prior))
        elif found := conditionals.get(prior):
            lines += _conjugacy(program, found)
        for block in (block for block in blocks if prior in block.members):
            names = ", ".join(member.name for member in block.members)
            lines.append(("", [f"{names}: drawn as one block of {block.size}, from a multivariate Normal"]))
        sections.append(((prior.written or prior).label, lines))
    return written_out(
        [*sections, ("Filters", list(_filters(structure, adaptation)))], LEGEND if sections else NOTHING
    )


def _filters(structure: Structure, adaptation: Adaptation | None) -> Iterator[Line]:
    yield "exact", [f"no: {structure.inexact}" if structure.inexact else structure.method]
    if structure.filter == "twisted" and structure.linear:
        yield "twisted", [structure.method]
        if not structure.linear.unimodal:
            yield (
                "",
                ["the path may have several modes, so it runs only if it is named"],
            )
    else:
        yield "twisted", [f"no: {structure.obstacle}" if structure.obstacle else "not needed"]
    for index, (state, observation) in enumerate(adaptation.pairs if adaptation else ()):
        family = state.distribution.family.name
        yield (
            "" if index else "adapted",
            [f"{state.label} is drawn given {observation.label}, from a {family}"],
        )
    if not adaptation:
        yield "adapted", [f"no: {NOT_CONJUGATE}"]
    yield "bootstrap", ["always"]


def written_out(sections: list[Section], legend: str) -> Explanation:
    explanation = Explanation("\n\n".join([*map(_as_text, sections), legend.replace(". ", ".\n")]))
    explanation.markdown = "\n\n".join([*map(_as_markdown, sections), _escaped(legend)])
    return explanation


def _first(program: Program, item: Expr | Distribution) -> Expr | Distribution:
    return item.map(program.at_first_step) if isinstance(item, Distribution) else program.at_first_step(item)


def _prior(program: Program, unknown: Definition) -> Iterator[Line]:
    whole = unknown.written or unknown
    yield "prior", [Symbol(whole.label), " ~ ", _first(program, whole.distribution)]
    if is_dirichlet_shares(unknown):
        share = [_first(program, unknown.target), " ~ ", _first(program, unknown.distribution)]
        yield "", ["each element takes a share of what those before it leave: ", *share]
        yield "", ["their pseudo-observations are a Multinomial, taken one category at a time"]
    elif unknown.written:
        yield "", ["each element is taken given those before it"]


def _counts(program: Program, found: CountedDirichlet | NotConjugate) -> Iterator[Line]:
    if isinstance(found, NotConjugate):
        yield from _conjugacy(program, found)
        return
    drawn = dict.fromkeys(item.label for _, item in found.counts if item is not found.whole)
    yield "given the path", ["conjugate, with a Dirichlet full conditional"]
    yield (
        "statistics",
        [f"its prior's concentrations, plus the counts of each category in {', '.join(drawn) or 'nothing'}"],
    )


def _matrix(program: Program, parts: list[Definition]) -> Iterator[Line]:
    whole = parts[0].written or parts[0]
    yield "prior", [Symbol(whole.label), " ~ ", _first(program, whole.distribution)]
    for part in parts:
        words, names = MATRIX_PARTS[part.suffix]
        arguments = (element(Symbol(f"{name}#argument", positive=True), *part.indices) for name in names)
        brief = replace(part, value=Distribution(part.distribution.family, tuple(arguments)))
        yield "", [words, _first(program, brief.target), " ~ ", brief.distribution]
        given = "the prior's arguments" + " and the earlier parts" * (part is not parts[0])
        yield "", [f"with {' and '.join(dict.fromkeys(names))} from {given}"]
        yield from _pseudo(
            program, part, pseudo_observations(replace(program, parameters=(brief,), first_states=()))[brief]
        )
    if parts[0] in program.parameters:
        yield from _scatter(program, wishart_pair(program, parts[0]))


def _scatter(program: Program, found: WishartPair | NotConjugate) -> Iterator[Line]:
    if isinstance(found, NotConjugate):
        yield from _conjugacy(program, found)
        return
    family, scale = ("an InverseWishart", "scale") if found.inverse else ("a Wishart", "inverse scale")
    drawn = ", ".join(dict.fromkeys(item.label for _, item in found.scatters)) or "nothing"
    yield "given the path", [f"conjugate, with {family} full conditional"]
    yield "statistics", [f"its prior's df and {scale}, plus the count and the residuals' products of {drawn}"]
    if any(item in program.observations for _, item in found.scatters):
        yield "", ["if a row is partly missing, it gets Metropolis steps instead"]


def _pseudo(program: Program, unknown: Definition, pseudo: PseudoObservation | None) -> Iterator[Line]:
    if pseudo is None:
        yield "pseudo-observation", ["none, because it is discrete: each particle draws it from its prior"]
        return
    z, latent = pseudo.z, program.at_first_step(pseudo.latent)
    yield "pseudo-observation", [z, " ~ ", _first(program, pseudo.likelihood)]
    yield "conditional", [latent, " | z ~ ", _first(program, pseudo.conditional)]
    if pseudo.latent != unknown.target:
        yield "", [Symbol(unknown.label), " = ", _first(program, pseudo.recovered)]
    yield "marginal", ["log p(z) = ", _first(program, pseudo.log_marginal)]
    if program.parents(unknown):
        given = ", ".join(
            "the earlier elements" if item is unknown else item.label for item in program.parents(unknown)
        )
        yield "", [f"given {given}, so it multiplies each particle's first weight"]


def _conjugacy(program: Program, found: FullConditional | NotConjugate) -> Iterator[Line]:
    if isinstance(found, NotConjugate):
        yield "given the path", [f"not conjugate, so it gets a Metropolis step: {found.reason}"]
        return
    yield "given the path", [f"conjugate, with a {found.form.family.name} full conditional"]
    yield "full conditional", [element(found.target.symbol, *found.indices), " ~ ", found.distribution]
    for index, symbol in enumerate(found.statistics):
        yield "" if index else "statistics", [symbol, " = ", *_statistic(program, found, index)]
    for recursion in found.recursions:
        first = _first(program, recursion.first)
        yield "", [recursion.symbol, " starts at ", first, ", and after each later step is ", recursion.later]


def _statistic(program: Program, found: FullConditional, index: int) -> list[str | Expr | Distribution]:
    amounts = {
        stage: {
            item.definition.label: summed(item.amounts[index], item.definition.indices)
            for item in found.contributions
            if item.stage is stage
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
