"""Generates the code for one draw from a distribution."""

from sympy import Expr

from ppl.codegen.blocks import Line, assign
from ppl.distributions.distribution import Distribution
from ppl.language.program import plain_symbol


def draw(target: Expr, distribution: Distribution) -> list[Line]:
    if distribution.family.drawn_from:
        family, arguments, transform = distribution.family.drawn_from(*distribution.arguments)
        raw = plain_symbol(f"raw draw for {target}")
        return [*draw(raw, Distribution(family, arguments)), assign(target, transform(raw))]
    code, *law = distribution.law
    return [Line(f"draw(context.stream, {code}{', {}' * len(law)})", tuple(law), target)]
