"""The locally optimal proposal of a particle filter (Doucet, Godsill and Andrieu 2000).

A state is drawn from p(x_t | x_t-1, y_t), and the particle is weighted by p(y_t | x_t-1). Both have closed forms if
the observation is conjugate to the transition: Normal with Normal, Poisson with Gamma, or Binomial with Beta. Other
states and observations are treated as in the bootstrap filter.
"""

import functools
from dataclasses import dataclass, field
from operator import methodcaller

import sympy
from sympy import Expr, S

from ppl.analysis.augmentation.dependence import LARGEST_SUBSTITUTION, larger_than
from ppl.analysis.structure.algebra import affine
from ppl.distributions import families
from ppl.distributions.arrays import seen
from ppl.distributions.distribution import Distribution
from ppl.distributions.functions import absolute, both, choose, less, less_equal
from ppl.language.program import TIME, Definition, Program, plain_symbol, symbols_in

STATE = plain_symbol("state#adapted")
NOT_CONJUGATE = "no observation is conjugate to a transition"
LARGEST = sympy.Float(1e300)
# The posterior's arguments, the observation's marginal law, and the conditions under which both hold.
Update = tuple[tuple[Expr, ...], Distribution, list[Expr]]


@dataclass(frozen=True)
class Adaptation:
    proposals: dict[Definition, Distribution] = field(default_factory=dict)
    densities: dict[Definition, Expr] = field(
        default_factory=dict
    )  # each conjugate observation's log marginal
    pairs: list[tuple[Definition, Definition]] = field(default_factory=list)


def conjugate_update(prior: Distribution, law: Distribution, y: Expr) -> Update | None:
    if law.truncated or law.family not in (families.NORMAL, families.POISSON, families.BINOMIAL):
        return None
    linear, *others = law.arguments[::-1] if law.family is families.BINOMIAL else law.arguments
    form = affine(linear, [STATE])
    if form is None or STATE not in form or STATE in symbols_in(others):
        return None
    offset, slope, (first, second) = form.get(S.One, S.Zero), form[STATE], prior.arguments
    pair = prior.family, law.family
    if pair == (families.NORMAL, families.NORMAL):
        mean, variance = offset + slope * first, (slope * second) ** 2 + others[0] ** 2
        posterior = (
            first + slope * second**2 / variance * (y - mean),
            second * others[0] / sympy.sqrt(variance),
        )
        finite = less(absolute(offset) + variance, LARGEST)
        return (
            posterior,
            Distribution(families.NORMAL, (mean, sympy.sqrt(variance))),
            [less(0, others[0]), finite],
        )
    if pair == (families.GAMMA, families.POISSON) and offset == 0:
        marginal = Distribution(families.NEGATIVE_BINOMIAL, (slope * first / second, first))
        return (first + y, second + slope), marginal, [less(0, slope)]
    if pair == (families.BETA, families.BINOMIAL) and linear == STATE:
        marginal = Distribution(families.BETA_BINOMIAL, (others[0], first, second))
        return (first + y, second + others[0] - y), marginal, [less_equal(y, others[0])]
    return None


def _as_function_of(
    state: Definition, observation: Definition, later: tuple[Definition, ...]
) -> Distribution | None:
    """The observation's law in terms of STATE, under the state's indices; None if it needs anything drawn later."""
    if observation.helpers or observation.written or observation.shape != state.shape:
        return None
    law = observation.distribution.general
    for item in reversed(later):
        if not (item.random or item.indices or item.helpers):
            law = law.map(methodcaller("xreplace", {item.symbol: item.value}))
            if any(larger_than(part, LARGEST_SUBSTITUTION) for part in law.expressions):
                return None
    rule = dict(zip(observation.indices, state.indices, strict=True))
    law = law.map(lambda part: part.xreplace(rule).xreplace({state.target: STATE}))
    return law if symbols_in(law.expressions).isdisjoint(item.symbol for item in (state, *later)) else None


def adaptation(program: Program) -> Adaptation:
    found = Adaptation()
    for position, state in enumerate(program.transitions):
        if not state.random or state.helpers or state.written or state.distribution.truncated:
            continue
        prior = state.distribution
        for item in (
            program.observations if prior.family in (families.NORMAL, families.GAMMA, families.BETA) else ()
        ):
            law = _as_function_of(state, item, program.transitions[position + 1 :])
            rule = dict(zip(item.indices, state.indices, strict=False))
            y = item.target.xreplace(rule)
            if item in found.densities or law is None or (update := conjugate_update(prior, law, y)) is None:
                continue
            posterior, marginal, conditions = update
            # A first state is drawn by another kernel, from its prior.
            usable = functools.reduce(both, conditions, less(program.first_index, TIME))
            back = {new: old for old, new in rule.items()}
            found.densities[item] = choose(
                usable.xreplace(back),
                marginal.log_density(y).xreplace(back),
                item.distribution.log_density(item.target),
            )
            arguments = (
                choose(both(seen(y), usable), *pair) for pair in zip(posterior, prior.arguments, strict=True)
            )
            found.proposals[state] = prior = Distribution(prior.family, tuple(arguments))
            found.pairs.append((state, item))
    return found
