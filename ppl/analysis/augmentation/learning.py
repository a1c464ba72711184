"""Particle learning (Storvik 2002; Carvalho and others 2010): the sufficient statistics of a particle's path.

The log density of the path and the data is expanded in all the learned parameters θ at once:

    log p(x_0:t, y_1:t | θ) = Σ_k g_k(θ) s_k(x_0:t, y_1:t) + terms free of θ.

Each s_k is a running sum over the steps. A particle that carries these sums can redraw each parameter from its full
conditional, given its pseudo-observation z too, without a pass over its path.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.augmentation.conjugacy import (
    FullConditional,
    NotConjugate,
    Stage,
    full_conditionals,
    statements,
)
from ppl.analysis.augmentation.dependence import Substitution, influenced_by, with_helpers
from ppl.analysis.augmentation.expansion import Expander, Expansion, NoExpansion
from ppl.analysis.augmentation.pseudo import PseudoObservation, pseudo_observations
from ppl.distributions.arrays import seen, summed
from ppl.distributions.families import NORMAL
from ppl.distributions.functions import choose
from ppl.language.program import Definition, Program, plain_symbol, symbols_in
from ppl.runtime import codes

MOST_STATISTICS = 200


@dataclass(frozen=True)
class SufficientStatistic:
    """A running sum s_k over the path. `amounts` says what each statement adds to it, by its stage."""

    symbol: Symbol
    amounts: dict[tuple[Stage, Definition], Expr]
    common: bool  # it depends on the data alone, so all particles share it


@dataclass(frozen=True)
class Redraw:
    conditional: FullConditional
    statistics: tuple[Expr, ...]  # the conditional's own, in terms of the path's, the other parameters and z


@dataclass(frozen=True, eq=False)
class Learning:
    redraws: tuple[Redraw, ...]
    statistics: tuple[SufficientStatistic, ...]
    # Sums of squares are taken about these centres, to avoid cancellation. The keys are indices of unknowns.
    centres: dict[int, Symbol]
    left_fixed: dict[str, str]  # why each other parameter in the particles is not learned


def learning_for(program: Program, roles: Sequence[int]) -> Learning:
    roles_of: dict[Definition, set[int]] = {}
    for unknown, role in zip(program.unknowns, roles, strict=True):
        roles_of.setdefault(unknown.definition, set()).add(role)
    pseudos = pseudo_observations(program).items()
    noisy = {prior.label: pseudo for prior, pseudo in pseudos if pseudo and codes.NOISY in roles_of[prior]}
    learned: list[FullConditional] = []
    left_fixed: dict[str, str] = {}
    learning = Learning((), (), {}, left_fixed)
    for found in full_conditionals(program):
        if roles_of[found.target] <= {codes.EXACT, codes.GIVEN}:
            continue
        try:
            if found.target.indices:
                raise NoExpansion("it is an array")
            if isinstance(found, NotConjugate):
                raise NoExpansion("it is not conjugate")
            _check_learnable(program, found, noisy)
            learning = _derive(program, [*learned, found], noisy, left_fixed)
            learned.append(found)
        except NoExpansion as obstacle:
            left_fixed[found.target.name if found.target.indices else found.target.label] = str(obstacle)
    return learning


def _check_learnable(program: Program, found: FullConditional, noisy: dict[str, PseudoObservation]) -> None:
    influenced = influenced_by(program, found.target.symbol)
    # A step's kernel cannot read the helpers of a first state, or a first value that is not itself a state.
    states = {symbol for state in program.states for symbol in (state.now, state.past)}
    early = {item.symbol for item in with_helpers(program.first_states)} - states
    for item in found.contributions:
        if item.definition.helpers or not early.isdisjoint({item.definition.symbol, *item.definition.reads}):
            raise NoExpansion(f"it enters {item.definition.label}, which is drawn as a whole vector")
    for array in (item for item in program.derived if item.indices and item.symbol in influenced):
        raise NoExpansion(f"the array {array.name} is computed from it")
    for state in program.lagged:
        if influenced & {state.now, state.past}:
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
    places = {unknown.definition: index for index, unknown in enumerate(program.unknowns)}
    centres = {
        places[found.target]: plain_symbol(f"centre[{found.target.label}]")
        for found in learned
        if found.form.family is NORMAL
    }
    shifted = {program.unknowns[index].definition.symbol: centre for index, centre in centres.items()}
    offsets = {symbol: plain_symbol(f"offset[{symbol}]") for symbol in shifted}
    variables = [offsets.get(target.symbol, target.symbol) for target in targets]

    amounts: dict[Expr, dict[tuple[Stage, Definition], Expr]] = {}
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
            if len(terms) > MOST_STATISTICS:
                raise NoExpansion("it would need too many statistics")
        for key in sorted(terms.keys() - {S.One}, key=sympy.default_sort_key):
            skips = definition.indices and definition in program.observations
            amount = choose(seen(definition.target), terms[key], 0) if skips else terms[key]
            amounts.setdefault(key, {})[stage, definition] = summed(amount, definition.indices)

    varying = {definition.symbol for definition in program.parameters}
    varying |= {symbol for state in program.states for symbol in (state.now, state.before, state.past)}
    statistics = {
        key: SufficientStatistic(
            plain_symbol(f"tally[{index}]"), added, varying.isdisjoint(symbols_in(added.values()))
        )
        for index, (key, added) in enumerate(amounts.items())
    }
    unshift = {offsets[symbol]: symbol - centre for symbol, centre in shifted.items()}
    path_density = sympy.Add(
        *(statistic.symbol * key.xreplace(unshift) for key, statistic in statistics.items())
    )
    redraws = tuple(_redraw(found, path_density, noisy.get(found.target.label)) for found in learned)
    return Learning(
        redraws,
        tuple(sorted(statistics.values(), key=lambda statistic: statistic.common)),
        centres,
        left_fixed,
    )


def _path_densities(program: Program, targets: list[Definition]) -> list[tuple[Stage, Definition, Expr]]:
    """The log density of each state and observation that a target enters, written explicitly in the targets."""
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
                    densities.append((stage, definition, distribution.log_density_inside(definition.target)))
    return densities


def _redraw(found: FullConditional, path_density: Expr, pseudo: PseudoObservation | None) -> Redraw:
    symbol, expander = found.target.symbol, Expander(found.target.symbol)
    bases = [statistic.basis(symbol) for statistic in found.form.statistics]
    from_z = pseudo.likelihood.log_density_inside(pseudo.z) if pseudo else S.Zero
    if pseudo and (pseudo.latent != symbol or not expander.expand(from_z).keys() <= {S.One, *bases}):
        raise NoExpansion("its pseudo-observation and its full conditional are of different families")
    expansion = expander.expand(path_density + from_z)
    priors = [item for item in found.contributions if item.stage is Stage.PRIORS]
    statistics = tuple(
        statistic.offset
        + statistic.scale * expansion.get(basis, S.Zero)
        + sum(summed(item.amounts[index], item.definition.indices) for item in priors)
        for index, (statistic, basis) in enumerate(zip(found.form.statistics, bases, strict=True))
    )
    return Redraw(found, statistics)
