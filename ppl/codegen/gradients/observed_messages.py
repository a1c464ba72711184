"""The part of a state's message that is known exactly: that of its own row's Normal observations.

It follows the parameters, so the sampler meets no funnel where an observation's noise is small.
"""

import sympy
from sympy import Expr, S

from ppl.analysis.structure.algebra import affine
from ppl.distributions import families
from ppl.distributions.arrays import elements_of, seen, summed
from ppl.distributions.coarsening import Censored
from ppl.distributions.functions import both, choose, log_of, negate
from ppl.language.program import Definition, Program, plain_symbol, symbols_in

_FREE = plain_symbol("free#message")


def _with_formulas(program: Program, own: Definition, expression: Expr) -> Expr:
    """With the deterministic states that come after this one written out."""
    for item in reversed(program.transitions[program.transitions.index(own) + 1 :]):
        if not (item.random or item.helpers or item.symbol in item.reads):
            for read in elements_of(item.symbol, expression):
                indices = dict(zip(item.indices, read.args[1:], strict=True))
                assert isinstance(item.value, Expr)
                expression = expression.xreplace({read: item.value.xreplace(indices)})
    return expression


def _site(program: Program, own: Definition, observation: Definition) -> tuple[Expr, Expr]:
    law, known, indices = observation.distribution, seen(observation.target), observation.indices
    if isinstance(compound := law.compound, Censored):
        law, known = compound.inner, both(known, negate(compound.is_censored(observation.target)))
    if law.family not in (families.NORMAL, families.LOG_NORMAL) or law.truncated or observation.helpers:
        return S.Zero, S.Zero
    value = observation.target if law.family is families.NORMAL else log_of(observation.target)
    parts = [_with_formulas(program, own, part) for part in (known, value, *law.arguments)]
    if own.indices:
        if observation.shape != own.shape:
            return S.Zero, S.Zero
        parts, indices = [part.xreplace(dict(zip(indices, own.indices, strict=True))) for part in parts], ()
    known, value, mean, sd = parts
    free = sympy.log(own.target) if own.distribution.family is families.LOG_NORMAL else own.target
    mean = mean.xreplace({free: _FREE})
    unknown = {item.symbol for item in program.transitions[program.transitions.index(own) :]}
    form = affine(mean, {_FREE})
    if not form or _FREE not in form or not unknown.isdisjoint(symbols_in([known, mean, sd])):
        return S.Zero, S.Zero
    weight = form[_FREE] * sd**-2
    precision, pull = (
        choose(known, weight * part, 0) for part in (form[_FREE], value - form.get(S.One, S.Zero))
    )
    return summed(precision, indices), summed(pull, indices)


def observed_message(program: Program, own: Definition) -> tuple[Expr, Expr]:
    """J and h, for the observations whose mean is linear in the state and in no state that is drawn after it."""
    sites = [_site(program, own, item) for item in program.observations]
    return sympy.Add(*(site[0] for site in sites)), sympy.Add(*(site[1] for site in sites))
