"""A distribution as written, such as `Gamma(2, rate=b) in (0, 1)`, to its record."""

from typing import NamedTuple

from sympy import S, Symbol

from ppl.distributions.arrays import Index, Shape
from ppl.distributions.distribution import Distribution
from ppl.distributions.families import FLAT, UNIFORM
from ppl.distributions.functions import less
from ppl.language.arguments import (
    matched,
    translate_argument,
)
from ppl.language.catalogue import Mistake
from ppl.language.expressions import Translator
from ppl.language.joint_calls import Symmetric, of_vectors
from ppl.language.syntax import Node


class Statement(NamedTuple):
    """What a distribution needs to know of the statement that it stands in."""

    observed: bool
    loops: tuple[Index, ...]
    sides: Symbol | None  # the array that says which cells of the data are censored, if any are


def translate_distribution(
    node: Node, translator: Translator, symmetric: Symmetric, statement: Statement
) -> tuple[Distribution, Shape]:
    """With the shape of a draw. A family of single numbers draws independently for each element of an array."""
    call, *bounds = node.parts
    family, given = matched(call)
    if any(argument.rank for argument in family.arguments):
        if bounds:
            remedy = "Remove the bounds, or give each element a distribution of its own."
            raise Mistake.UNSUPPORTED.error(f"{family.name} cannot be truncated", remedy, node.span)
        return of_vectors(family, given, translator, symmetric)
    with translator.broadcasting() as shape:
        values = tuple(
            translate_argument(family, item, *given[item.name], translator) for item in family.arguments
        )
        return _bounded(Distribution(family, values), node, translator), shape()


def _bounded(distribution: Distribution, node: Node, translator: Translator) -> Distribution:
    family, bounds = distribution.family, node.parts[1:]
    if bounds:
        lower, upper = map(translator.translate, bounds)
        if family is FLAT and lower != -S.Infinity and upper != S.Infinity:
            distribution = Distribution(UNIFORM, (lower, upper))
        else:
            distribution = distribution.within(lower, upper)
    lower, upper = distribution.support
    if lower == S.Infinity or upper == -S.Infinity or _is_empty(distribution):
        remedy = "Put the lower bound first, and make the bounds overlap the distribution's own values."
        raise Mistake.EMPTY_SUPPORT.error("no value lies within these bounds", remedy, node.span)
    if distribution.truncated or distribution.family is UNIFORM:
        translator.hazard(less(upper, lower), "its lower bound is above its upper bound")
    return distribution


def _is_empty(distribution: Distribution) -> bool:
    bounds = distribution.range
    return bounds.lower > bounds.upper or (bounds.lower == bounds.upper and not bounds.whole)
