"""Generates the code for one draw from a distribution."""

import itertools

import sympy
from sympy import Expr, S, Symbol

from ppl.codegen.blocks import Line, assign
from ppl.distributions.coarsening import Censored, Rounded
from ppl.distributions.compounds import Mixture
from ppl.distributions.distribution import HIGHEST, LOWEST, Cut, Distribution
from ppl.distributions.families import UNIFORM, ZERO
from ppl.distributions.functions import choose, less, maximum, minimum
from ppl.language.program import plain_symbol


def draw(target: Expr, distribution: Distribution, low: Cut = LOWEST, high: Cut = HIGHEST) -> list[Line]:
    """The draw is confined between the cuts, which pass a compound's truncation on to its components."""
    family, compound, raw = distribution.family, distribution.compound, _stage("raw draw", target)
    if family is ZERO:
        return [assign(target, S.Zero)]
    if family.drawn_from:
        other, arguments, transform = family.drawn_from(*distribution.arguments)
        return [*draw(raw, Distribution(other, arguments)), assign(target, transform(raw))]
    low, high = distribution.narrowed(low, high)
    if isinstance(compound, Mixture):
        return _from_mixture(target, compound, low, high)
    if isinstance(compound, Rounded):
        lines = draw(raw, compound.inner, compound.inner_cut(low), compound.inner_cut(high))
        return [*lines, assign(target, compound.nearest(raw))]
    if isinstance(compound, Censored):
        lower, upper = compound.bounds
        return [*draw(raw, compound.inner), assign(target, minimum(maximum(raw, lower), upper))]
    code, *law = Distribution(family, distribution.arguments, *distribution.closed_bounds(low, high)).law
    return [Line(f"draw(context.stream, {code}{', {}' * len(law)})", tuple(law), target)]


def _stage(name: str, target: Expr) -> Symbol:
    return plain_symbol(f"{name} for {target}#")


def _from_mixture(target: Expr, mixture: Mixture, low: Cut, high: Cut) -> list[Line]:
    components, weights = mixture.components, mixture.weights
    if (low, high) != (LOWEST, HIGHEST):
        whole = mixture.log_between(low, high, S.One)
        pairs = zip(mixture.log_weights, components, strict=True)
        weights = tuple(sympy.exp(weight + item.log_between(low, high) - whole) for weight, item in pairs)
    *edges, total = itertools.accumulate(weights)
    uniform = _stage("choice", target)

    def picked(*options: Expr) -> Expr:
        result = options[-1]
        for edge, option in zip(edges[::-1], options[-2::-1], strict=True):
            result = choose(less(uniform * total, edge), option, result)
        return result

    lines, first = draw(uniform, Distribution(UNIFORM, (S.Zero, S.One))), components[0]
    if all(item.family is first.family for item in components) and not any(
        record.rank for record in first.family.arguments
    ):
        *arguments, lower, upper = map(picked, *(item.expressions for item in components))
        chosen = _stage("component", target)
        law = Distribution(first.family, tuple(arguments), lower, upper)
        return [*lines, *draw(chosen, law, low, high), assign(target, chosen)]
    # Generated lines have no branch, so each component is drawn.
    drawn = [_stage(f"component {place}", target) for place in range(len(components))]
    lines += [
        line for own, item in zip(drawn, components, strict=True) for line in draw(own, item, low, high)
    ]
    return [*lines, assign(target, picked(*drawn))]
