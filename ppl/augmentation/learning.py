"""Particle learning (Storvik 2002; Carvalho et al. 2010): what lets a particle redraw its own parameters.

The path's log density is written as a sum of terms g(θ) s(path) in all the learned parameters at once. A
particle keeps a tally of each s, and every full conditional follows from the tallies.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy
from sympy import Expr, S, Symbol

from ppl.augmentation.conjugacy import FullConditional, NotConjugate, Stage, full_conditionals, statements
from ppl.augmentation.dependence import Substitution
from ppl.augmentation.expansion import Expander, Expansion, NoExpansion
from ppl.augmentation.pseudo import PseudoObservation, pseudo_observations
from ppl.distributions.families import NORMAL
from ppl.language.program import Definition, Program, plain_symbol, symbols_in
from ppl.runtime import codes

MOST_TALLIES = 200


@dataclass(frozen=True)
class Tally:
    """A running sum over the path. `amounts` says what each statement adds, by its stage and label."""

    symbol: Symbol
    amounts: dict[tuple[Stage, str], Expr]
    common: bool  # it depends on the data alone, so all particles share it


@dataclass(frozen=True)
class Redraw:
    conditional: FullConditional
    statistics: tuple[Expr, ...]  # in terms of the tallies, the other parameters and z


@dataclass(frozen=True, eq=False)
class Learning:
    redraws: tuple[Redraw, ...]
    tallies: tuple[Tally, ...]
    # Sums of squares are taken about these, to keep them from cancelling. By the index of the unknown.
    centres: dict[int, Symbol]
    left_fixed: dict[str, str]  # why each other parameter in the particles is not learned


def learning_for(program: Program, modes: Sequence[int]) -> Learning:
    noisy = {
        pseudo.target.label: pseudo
        for pseudo, mode in zip(pseudo_observations(program), modes, strict=True)
        if pseudo and mode == codes.NOISY
    }
    learned: list[FullConditional] = []
    left_fixed: dict[str, str] = {}
    learning = Learning((), (), {}, left_fixed)
    for found, mode in zip(full_conditionals(program), modes, strict=False):
        if mode in (codes.EXACT, codes.GIVEN):
            continue
        try:
            if isinstance(found, NotConjugate):
                raise NoExpansion("it is not conjugate")
            _check_learnable(program, found, noisy)
            learning = _derive(program, [*learned, found], noisy, left_fixed)
            learned.append(found)
        except NoExpansion as obstacle:
            left_fixed[found.target.label] = str(obstacle)
    return learning


def _influenced(program: Program, parameter: Symbol) -> set[Symbol]:
    """The parameter, and whatever is computed from it within a step."""
    found = {parameter}
    for definition in program.parameters + program.first_states + program.transitions:
        if not definition.random and not found.isdisjoint(definition.reads):
            found.add(definition.symbol)
    return found


def _check_learnable(program: Program, found: FullConditional, noisy: dict[str, PseudoObservation]) -> None:
    influenced = _influenced(program, found.target.symbol)
    for state in program.lagged:
        if state.now in influenced:
            raise NoExpansion(f"the state {state.name} remembers its old value")
    for label, pseudo in noisy.items():
        if pseudo.target is not found.target and not influenced.isdisjoint(
            symbols_in(pseudo.likelihood.expressions)
        ):
            raise NoExpansion(f"the pseudo-observation of {label} depends on it")


def _derive(
    program: Program,
    learned: list[FullConditional],
    noisy: dict[str, PseudoObservation],
    left_fixed: dict[str, str],
) -> Learning:
    targets = [found.target for found in learned]
    centres = {
        program.unknowns.index(found.target): plain_symbol(f"centre[{found.target.label}]")
        for found in learned
        if found.form.family is NORMAL
    }
    shifted = {program.unknowns[index].symbol: centre for index, centre in centres.items()}
    offsets = {symbol: plain_symbol(f"offset[{symbol}]") for symbol in shifted}
    variables = [offsets.get(target.symbol, target.symbol) for target in targets]

    amounts: dict[Expr, dict[tuple[Stage, str], Expr]] = {}
    for stage, definition, density in _path_densities(program, targets):
        terms: Expansion = {
            S.One: density.xreplace({symbol: shifted[symbol] + offsets[symbol] for symbol in shifted})
        }
        for expander in map(Expander, variables):
            terms = {
                key * own: part
                for key, whole in terms.items()
                for own, part in expander.expand(whole).items()
            }
            if len(terms) > MOST_TALLIES:
                raise NoExpansion("it would need too many statistics")
        for key in sorted(terms.keys() - {S.One}, key=sympy.default_sort_key):
            amounts.setdefault(key, {})[stage, definition.label] = terms[key]

    varying = {definition.symbol for definition in program.parameters}
    varying |= {symbol for state in program.states for symbol in (state.now, state.before)}
    tallies = {
        key: Tally(plain_symbol(f"tally[{index}]"), added, varying.isdisjoint(symbols_in(added.values())))
        for index, (key, added) in enumerate(amounts.items())
    }
    unshift = {offsets[symbol]: symbol - centre for symbol, centre in shifted.items()}
    path_density = sympy.Add(*(tally.symbol * key.xreplace(unshift) for key, tally in tallies.items()))
    redraws = tuple(_redraw(found, path_density, noisy.get(found.target.label)) for found in learned)
    return Learning(
        redraws, tuple(sorted(tallies.values(), key=lambda tally: tally.common)), centres, left_fixed
    )


def _path_densities(program: Program, targets: list[Definition]) -> list[tuple[Stage, Definition, Expr]]:
    """The log density of each state and observation that a target enters, with the targets showing."""
    first, *others = (target.symbol for target in targets)
    priors = Substitution({}, Expander(first, frozenset(others))).after(program.parameters)
    densities = []
    for stage, states in ((Stage.FIRST_STEP, program.first_states), (Stage.LATER_STEPS, program.transitions)):
        substitute = priors.after(states)
        if substitute.expander.opaque != frozenset(others):
            raise NoExpansion("its expressions are too long to follow")
        for definition in statements(program, stage):
            if definition.random:
                distribution = definition.distribution.map(substitute)
                if any(map(substitute.expander.involves, distribution.expressions)):
                    densities.append((stage, definition, distribution.log_density_inside(definition.symbol)))
    return densities


def _redraw(found: FullConditional, path_density: Expr, pseudo: PseudoObservation | None) -> Redraw:
    symbol, expander = found.target.symbol, Expander(found.target.symbol)
    bases = [statistic.basis(symbol) for statistic in found.form.statistics]
    from_z = pseudo.likelihood.log_density_inside(pseudo.z) if pseudo else S.Zero
    if pseudo and (pseudo.latent != symbol or not expander.expand(from_z).keys() <= {S.One, *bases}):
        raise NoExpansion("its pseudo-observation and its full conditional are of different families")
    expansion = expander.expand(path_density + from_z)
    priors = [item.amounts for item in found.contributions if item.stage is Stage.PRIORS]
    statistics = tuple(
        statistic.offset
        + statistic.scale * expansion.get(basis, S.Zero)
        + sum(amounts[index] for amounts in priors)
        for index, (statistic, basis) in enumerate(zip(found.form.statistics, bases, strict=True))
    )
    return Redraw(found, statistics)
