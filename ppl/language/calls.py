"""A distribution as written, such as `Gamma(2, rate=b) in (0, 1)`, to its record."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy
from sympy import Expr, S, Symbol

from ppl.distributions import families
from ppl.distributions.arrays import Axis, Index, Shape, element
from ppl.distributions.coarsening import Rounded, censored, rounded
from ppl.distributions.compounds import mixture, zero_inflated
from ppl.distributions.distribution import Distribution
from ppl.distributions.families import FLAT, UNIFORM, Family
from ppl.distributions.functions import less, less_equal
from ppl.errors import ModelError
from ppl.language.arguments import matched, translate_argument
from ppl.language.catalogue import Mistake, Span
from ppl.language.declarations import COLUMNS, Role
from ppl.language.expressions import Translator
from ppl.language.joint_calls import Symmetric, of_vectors
from ppl.language.syntax import Node
from ppl.language.tensors import positions

MOST_COMPONENTS = 32
PRIORS = (Role.PARAMETER, Role.FIRST, Role.CLUSTER)
Given = dict[str, tuple[str, Node]]
# A Mixture's weights are checked as a Categorical's probabilities are.
_WEIGHTS = Family("Mixture", families.MIXTURE.arguments[:1], families.real_line, families.by_parts)


class Statement(NamedTuple):
    """What a distribution needs to know of the statement that it stands in."""

    observed: bool
    loops: tuple[Index, ...]
    sides: Symbol | None  # the array that says which cells of the data are censored, if any are


def translate_distribution(
    node: Node, translator: Translator, symmetric: Symmetric, statement: Statement
) -> tuple[Distribution, Shape]:
    """With the shape of a draw. A family of single numbers draws independently for each element of an array."""
    censoring = node.find("censoring")
    call, *bounds = (part for part in node.parts if part is not censoring)
    family, given = matched(call)
    if censoring:
        _check_censoring(censoring, statement)
    censors = bool(censoring or statement.sides is not None)
    if _takes_arrays(family):
        if bounds:
            remedy = "Remove the bounds, or give each element a distribution of its own."
            raise Mistake.UNSUPPORTED.error(f"{family.name} cannot be truncated", remedy, node.span)
        if censors:
            raise cannot_censor(family.name, (censoring or node).span)
        return of_vectors(family, given, translator, symmetric)
    with translator.broadcasting() as shape:
        law = _Laws(translator, symmetric).law(call, bounds, node.span)
        if translator.scope.reader.role in PRIORS:
            _check_prior(law, node.span)
        if not censors:
            return law, shape()
        if obstacle := _without_tails(law):
            raise cannot_censor(obstacle, (censoring or node).span)
        lower, upper = _limits(censoring, translator) if censoring else (-S.Infinity, S.Infinity)
        side = S.Zero
        if statement.sides is not None:
            # One law on the right may serve for every element of an array, and each has a side of its own.
            reader = translator.scope.reader
            whole = translator.scope.environment.variable(reader.name, reader.index).shape
            rank = max(len(shape()), len(whole) - len(reader.subscripts))
            side = element(statement.sides, *statement.loops, *positions(rank))
        return censored(law, lower, upper, side), shape()


def cannot_censor(what: str, span: Span) -> ModelError:
    remedy = "Censoring needs a distribution of single, ordered numbers, such as a Normal, a LogNormal or a Poisson."
    return Mistake.CENSORING.error(f"{what} cannot be censored", remedy, span)


def _takes_arrays(family: Family) -> bool:
    return family is not families.MIXTURE and (family.joint or any(item.rank for item in family.arguments))


class _Laws:
    """Translates laws of single numbers, which may be made of others."""

    def __init__(self, translator: Translator, symmetric: Symmetric) -> None:
        self._translator, self._symmetric = translator, symmetric

    def law(self, call: Node, bounds: Sequence[Node], span: Span) -> Distribution:
        family, given = matched(call)
        if family is families.MIXTURE:
            law = self._mixture(given)
        elif family is families.ZERO_INFLATED:
            probability = translate_argument(family, family.arguments[0], *given["p"], self._translator)
            law = zero_inflated(probability, self._component(given["distribution"][1]))
        elif family is families.ROUNDED:
            law = self._rounded(given, span)
        else:
            values = (
                translate_argument(family, item, *given[item.name], self._translator)
                for item in family.arguments
            )
            is_prior = self._translator.scope.reader.role in PRIORS
            law = Distribution(
                family.on_one_turn if family.on_one_turn and is_prior else family, tuple(values)
            )
        if bounds and any(item.family.angular for item in law.leaves):
            remedy = "Remove the bounds. For an angle within an arc, write Normal(mean, sd=...) in (lo, hi)."
            raise Mistake.UNSUPPORTED.error("a distribution of angles cannot be truncated", remedy, span)
        return _bounded(law, bounds, span, self._translator)

    def _component(self, node: Node) -> Distribution:
        call, *bounds = node.parts if node.kind == "truncated" else (node,)
        if call.kind != "call":
            remedy = "Write a distribution with its arguments here, such as Poisson(3)."
            raise Mistake.ARGUMENTS.error(f"{node.text} is not a distribution", remedy, node.span)
        family = matched(call)[0]
        if _takes_arrays(family) or family in (FLAT, families.CRP):
            remedy = (
                "Use a proper distribution of single numbers, or choose among laws by a Categorical state."
            )
            raise Mistake.UNSUPPORTED.error(
                f"{family.name} cannot be part of another distribution", remedy, node.span
            )
        return self.law(call, bounds, node.span)

    def _rounded(self, given: Given, span: Span) -> Distribution:
        family, inner = families.ROUNDED, self._component(given["distribution"][1])
        if obstacle := _without_tails(inner):
            remedy = "Observe the angle as it is: rounding matters little unless the step is near its spread."
            raise Mistake.UNSUPPORTED.error(f"{obstacle} cannot be rounded", remedy, span)
        if "to" not in given:
            return rounded(inner, S.One)
        node = given["to"][1]
        step = translate_argument(family, family.arguments[1], "to", node, self._translator)
        if _is_unknown(node, self._translator):
            remedy = "Make it a constant or an input."
            raise Mistake.UNSUPPORTED.error("the step of Rounded rests on an unknown", remedy, node.span)
        self._translator.hazard(
            less_equal(step, 0), f"the to of Rounded must be positive, and {node.text} is not"
        )
        return rounded(inner, step)

    def _mixture(self, given: Given) -> Distribution:
        (weights,) = of_vectors(_WEIGHTS, given, self._translator, self._symmetric)[0].arguments
        node = given["components"][1]
        components, axis = self._components(node)
        if self._translator.shapes.match(weights.args[1].axis, axis) is None:
            problem = f"Mixture has {weights.length} weights and {axis.size} components"
            raise Mistake.SHAPE.error(problem, "Give each component one weight.", node.span)
        return mixture([weights.at(sympy.Integer(at + 1)) for at in range(axis.size)], components)

    def _components(self, node: Node) -> tuple[list[Distribution], Axis]:
        if node.kind == "list":
            _check_count(len(node.parts), node)
            return [self._component(part) for part in node.parts], Axis("", len(node.parts))
        if node.kind != "comprehension" or len(node.parts[1].parts) > 1:
            remedy = "Write [Normal(0, sd=1), Normal(0, sd=5)], or [Normal(mu[k], sd=s[k]) for k in K]."
            raise Mistake.ARGUMENTS.error("the components of Mixture must be one list", remedy, node.span)
        body, loops = node.parts
        scope, components = self._translator.scope, []
        outer = dict(scope.loops)
        (index,) = self._translator.bind(loops.parts)
        _check_count(index.axis.size, node)
        for at in range(index.axis.size):
            scope.loops[loops.parts[0].parts[0].text] = sympy.Integer(at + 1)
            components.append(self._component(body))
        scope.loops = outer
        return components, index.axis


def _check_count(count: int, node: Node) -> None:
    if count > MOST_COMPONENTS:
        remedy = "Use fewer, or choose among them by a Categorical state."
        raise Mistake.TOO_LARGE.error(
            f"a Mixture has at most {MOST_COMPONENTS} components", remedy, node.span
        )


def _bounded(
    distribution: Distribution, bounds: Sequence[Node], span: Span, translator: Translator
) -> Distribution:
    if bounds:
        lower, upper = map(translator.translate, bounds)
        if distribution.family is FLAT and lower != -S.Infinity and upper != S.Infinity:
            distribution = Distribution(UNIFORM, (lower, upper))
        else:
            distribution = distribution.within(lower, upper)
    lower, upper = distribution.support
    if lower == S.Infinity or upper == -S.Infinity or _is_empty(distribution):
        remedy = "Put the lower bound first, and make the bounds overlap the distribution's own values."
        raise Mistake.EMPTY_SUPPORT.error("no value lies within these bounds", remedy, span)
    if distribution.truncated or distribution.family is UNIFORM:
        translator.hazard(less(upper, lower), "its lower bound is above its upper bound")
    return distribution


def _is_empty(distribution: Distribution) -> bool:
    bounds = distribution.range
    return bounds.lower > bounds.upper or (bounds.lower == bounds.upper and not distribution.has_mass)


def _check_prior(law: Distribution, span: Span) -> None:
    """Samplers move an unknown either continuously or by whole numbers."""
    if law.has_mass and law.has_density:
        remedy = "Make it the product of two unknowns: on ~ Bernoulli(0.5), size ~ Normal(0, sd=1), and then on * size."
        raise Mistake.UNSUPPORTED.error("a prior cannot have both a point mass and a density", remedy, span)
    if any(isinstance(item.compound, Rounded) and item.compound.step != 1 for item in law.walk()):
        remedy = "Give the prior to the number of steps, with to=1, and multiply that by the step."
        raise Mistake.UNSUPPORTED.error("a prior can be rounded only to whole numbers", remedy, span)


def _without_tails(law: Distribution) -> str | None:
    """The name of a family in it whose values have no order, if there is one."""
    return next(
        (
            item.family.name
            for item in law.leaves
            if item.family.angular or item.family in (FLAT, families.CRP)
        ),
        None,
    )


def _check_censoring(node: Node, statement: Statement) -> None:
    word = node.parts[0]
    if word.text != "censored":
        remedy = "After a distribution, write `in (lo, hi)` to truncate it, or `censored (lo, hi)`."
        raise Mistake.SYNTAX.error(f"unexpected {word.text!r}", remedy, word.span)
    if not statement.observed:
        remedy = (
            "To confine a draw, write `in (lo, hi)`. To clamp it, write min(max(x, lo), hi) where it is used."
        )
        raise Mistake.CENSORING.error("only an observation can be censored", remedy, node.span)


def _limits(censoring: Node, translator: Translator) -> tuple[Expr, Expr]:
    lower, upper = map(translator.translate, censoring.parts[1:])
    for node in censoring.parts[1:]:
        # Which values have a mass and which a density must not change with the unknowns.
        if _is_unknown(node, translator):
            remedy = "Make it a constant or an input."
            raise Mistake.CENSORING.error("a bound of censoring rests on an unknown", remedy, node.span)
    reason, remedy = "the lower bound of censoring is not below the upper", "Put the lower bound first."
    if lower == S.Infinity or upper == -S.Infinity:
        raise Mistake.CENSORING.error(reason, remedy, censoring.span)
    translator.hazard(
        less_equal(upper, lower),
        reason,
        certain=lambda: Mistake.CENSORING.error(reason, remedy, censoring.span),
    )
    return lower, upper


def _is_unknown(node: Node, translator: Translator) -> bool:
    """Whether an expression rests on a parameter or a random state, directly or through definitions."""
    found, waiting, reached = (
        translator.scope.environment.declarations,
        [*node.walk()],
        {*translator.scope.loops},
    )
    while waiting:
        part = waiting.pop()
        if part.kind not in ("name", "indexed") or (name := part.parts[0].text) in reached:
            continue
        reached.add(name)
        if name in found.main and found.role(name) not in COLUMNS:
            for item in found.main[name] + found.first.get(name, []):
                if item.family:
                    return True
                waiting += item.walk()
    return False
