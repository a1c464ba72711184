"""A distribution as written, such as `Gamma(2, rate=b) in (0, 1)`, to its record."""

from sympy import Expr, S

from ppl.distributions.distribution import Distribution
from ppl.distributions.families import FAMILIES, FLAT, UNIFORM, Argument, Domain, Family
from ppl.distributions.functions import FALSE, either, expit, less
from ppl.errors import suggestion
from ppl.language.catalogue import Mistake
from ppl.language.expressions import Translator, is_fractional
from ppl.language.syntax import Node, unsupported

VECTOR_FAMILIES = ("Categorical", "Multinomial", "Dirichlet", "MultivariateNormal", "CRP")


def translate_distribution(node: Node, translator: Translator) -> Distribution:
    call, *bounds = node.parts
    family = _family(call.parts[0])
    given = _match(family, call)
    values = tuple(
        _argument(family, argument, *given[argument.name], translator) for argument in family.arguments
    )
    distribution = Distribution(family, values)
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


def _family(name: Node) -> Family:
    if name.text in VECTOR_FAMILIES:
        raise unsupported("distributions of vectors", name.span)
    if name.text not in FAMILIES:
        remedy = f"{suggestion(name.text, FAMILIES)}The distributions are {', '.join(FAMILIES)}."
        raise Mistake.UNKNOWN_DISTRIBUTION.error(f"there is no distribution {name.text}", remedy, name.span)
    return FAMILIES[name.text]


def _usage(family: Family) -> str:
    written = (f"{item.name}=..." if item.keyword_only else item.name for item in family.arguments)
    others = [f"{keyword}=" for item in family.arguments for keyword in item.alternatives]
    return f"Write {family.name}({', '.join(written)})" + (
        f", or use {' or '.join(others)}." if others else "."
    )


def _match(family: Family, call: Node) -> dict[str, tuple[str, Node]]:
    """For each of the family's arguments, the keyword that it was given by and its expression."""
    by_keyword = {keyword: argument for argument in family.arguments for keyword in argument.keywords}
    given: dict[str, tuple[str, Node]] = {}
    after_keyword = False

    def refuse(problem: str, node: Node) -> Exception:
        return Mistake.ARGUMENTS.error(problem, _usage(family), node.span)

    for position, node in enumerate(call.parts[1:]):
        if len(node.parts) > 1:
            keyword, after_keyword = node.parts[0].text, True
            if keyword not in by_keyword:
                raise refuse(f"{family.name} has no argument {keyword}", node)
        elif position >= len(family.arguments):
            raise refuse(f"{family.name} has too many arguments", node)
        elif after_keyword:
            raise refuse("an argument with no keyword follows one with a keyword", node)
        elif family.arguments[position].keyword_only:
            raise _keyword_needed(family, family.arguments[position], call, position)
        else:
            keyword = family.arguments[position].name
        name = by_keyword[keyword].name
        if name in given:
            raise refuse(f"{keyword} repeats {given[name][0]}", node)
        given[name] = keyword, node.parts[-1]
    for argument in family.arguments:
        if argument.name not in given:
            raise refuse(f"{family.name} needs its {' or '.join(argument.keywords)}", call)
    return given


def _keyword_needed(family: Family, argument: Argument, call: Node, position: int) -> Exception:
    *before, value = (node.text for node in call.parts[1 : position + 2])
    spellings = [
        f"{family.name}({', '.join([*before, f'{keyword}={value}'])})" for keyword in argument.keywords
    ]
    remedy = f"Write {' or '.join(spellings)}."
    if argument.alternatives:
        remedy += " The mean falls with the rate, and grows with the scale."
    problem = f"{family.name} needs {' or '.join(f'{keyword}=' for keyword in argument.keywords)}"
    return Mistake.KEYWORD_NEEDED.error(problem, remedy, call.span)


def _argument(family: Family, argument: Argument, keyword: str, node: Node, translator: Translator) -> Expr:
    value = translator.translate(node)
    violated = _violation(argument.domain, value)
    requirement = f"the {keyword} of {family.name} must be {argument.domain.value}"
    # A spread that a state drives may touch zero now and then; a constant one may not.
    if value.is_Number and (
        violated != FALSE or value.is_infinite or (value == 0 and argument.domain is Domain.POSITIVE)
    ):
        remedy = f"It is {float(value):.15g} here. Change it, or the constants that it is made of."
        raise Mistake.ARGUMENT_VALUE.error(requirement, remedy, node.span)
    translator.hazard(violated, f"{requirement}, and {node.text} is not")
    return argument.alternatives[keyword](value) if keyword in argument.alternatives else value


def _violation(domain: Domain, value: Expr) -> Expr:
    if domain is Domain.REAL or (isinstance(value, expit) and domain is not Domain.COUNT):
        return FALSE
    if domain is Domain.PROBABILITY:
        return either(less(value, 0), less(1, value))
    if domain is Domain.COUNT:
        return either(less(value, 0), is_fractional(value))
    return less(value, 0)
