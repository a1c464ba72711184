"""Matches a distribution's arguments to its family, and checks their domains."""

from sympy import Expr

from ppl.distributions.arrays import element, free_indices
from ppl.distributions.families import Argument, Domain, Family
from ppl.distributions.functions import FALSE, either, expit, less, less_equal
from ppl.distributions.joint_families import DIRICHLET
from ppl.distributions.registry import FAMILIES
from ppl.errors import suggestion
from ppl.language.catalogue import Mistake
from ppl.language.expressions import Translator, is_fractional
from ppl.language.syntax import Node
from ppl.language.tensors import position

NAMES = (*FAMILIES, "Stationary")
OPEN_ENDS = {Domain.POSITIVE: 0, Domain.ABOVE_ZERO: 0, Domain.BELOW_ONE: 1}


def matched(call: Node) -> tuple[Family, dict[str, tuple[str, Node]]]:
    family = _family(call.parts[0])
    return family, _match(family, call)


def _family(name: Node) -> Family:
    if name.text == "Stationary":
        remedy = "Write it alone, for a first state: x[0] ~ Stationary()."
        raise Mistake.NOT_STATIONARY.error(
            "Stationary cannot be part of another distribution", remedy, name.span
        )
    if name.text not in FAMILIES:
        remedy = f"{suggestion(name.text, NAMES)}The distributions are {', '.join(NAMES)}."
        raise Mistake.UNKNOWN_DISTRIBUTION.error(f"there is no distribution {name.text}", remedy, name.span)
    return FAMILIES[name.text]


def _usage(family: Family) -> str:
    written = (
        f"{item.name}=..." if item.keyword_only or item.optional else item.name for item in family.arguments
    )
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

    for place, node in enumerate(call.parts[1:]):
        if len(node.parts) > 1:
            keyword, after_keyword = node.parts[0].text, True
            if keyword not in by_keyword:
                raise refuse(f"{family.name} has no argument {keyword}", node)
        elif place >= len(family.arguments):
            raise refuse(f"{family.name} has too many arguments", node)
        elif after_keyword:
            raise refuse("an argument with no keyword follows one with a keyword", node)
        elif family.arguments[place].keyword_only:
            raise _keyword_needed(family, family.arguments[place], call, place)
        else:
            keyword = family.arguments[place].name
        name = by_keyword[keyword].name
        if name in given:
            raise refuse(f"{keyword} repeats {given[name][0]}", node)
        given[name] = keyword, node.parts[-1]
    for argument in family.arguments:
        if argument.name not in given and not argument.optional:
            raise refuse(f"{family.name} needs its {' or '.join(argument.keywords)}", call)
    return given


def _keyword_needed(family: Family, argument: Argument, call: Node, place: int) -> Exception:
    *before, value = (node.text for node in call.parts[1 : place + 2])
    spellings = [
        f"{family.name}({', '.join([*before, f'{keyword}={value}'])})" for keyword in argument.keywords
    ]
    remedy = f"Write {' or '.join(spellings)}."
    if "scale" in argument.alternatives:
        remedy += " The mean falls with the rate, and grows with the scale."
    problem = f"{family.name} needs {' or '.join(f'{keyword}=' for keyword in argument.keywords)}"
    return Mistake.KEYWORD_NEEDED.error(problem, remedy, call.span)


def translate_argument(
    family: Family, argument: Argument, keyword: str, node: Node, translator: Translator
) -> Expr:
    value = translator.translate(node)
    violated = _violation(argument.domain, value)
    requirement = f"the {keyword} of {family.name} must be {argument.domain.value}"
    # A spread that a state drives may touch zero now and then; a constant one may not.
    if value.is_Number and (
        violated != FALSE or value.is_infinite or value == OPEN_ENDS.get(argument.domain)
    ):
        remedy = f"It is {float(value):.15g} here. Change it, or the constants that it is made of."
        if argument.domain is Domain.COUNT and value.is_positive and value.is_finite:
            remedy += f" For the nearest whole number, write round({node.text})."
        raise Mistake.ARGUMENT_VALUE.error(requirement, remedy, node.span)
    if argument.domain is Domain.POSITIVE and value.free_symbols == set(free_indices(value)):
        violated = less_equal(value, 0)
    if argument.domain is Domain.COUNT or not is_dirichlet(value, translator):
        require(family, argument, keyword, node, violated, translator)
    return argument.alternatives[keyword](value) if keyword in argument.alternatives else value


def require(
    family: Family, argument: Argument, keyword: str, node: Node, violated: Expr, translator: Translator
) -> None:
    requirement = f"the {keyword} of {family.name} must be {argument.domain.value}"
    remedy, reason = (
        "Change it, or the constants that it is made of.",
        f"{requirement}, and {node.text} is not",
    )
    if argument.domain is Domain.COUNT:
        remedy += f" For the nearest whole number, write round({node.text})."
        reason += f" (round({node.text}) is the nearest whole number)"
    translator.hazard(
        violated,
        reason,
        certain=lambda: Mistake.ARGUMENT_VALUE.error(requirement, remedy, node.span),
    )


def _violation(domain: Domain, value: Expr) -> Expr:
    if domain in (Domain.REAL, Domain.COVARIANCE) or (
        isinstance(value, expit) and domain is not Domain.COUNT
    ):
        return FALSE
    if domain in (Domain.PROBABILITY, Domain.ABOVE_ZERO, Domain.BELOW_ONE):
        return either(less(value, 0), less(1, value))
    if domain is Domain.COUNT:
        return either(less(value, 0), is_fractional(value))
    return less(value, 0)


def is_dirichlet(value: Expr, translator: Translator) -> bool:
    """Whether these are the elements of one draw from a Dirichlet, which need no check."""
    if not (isinstance(value, element) and value.args[0].is_Symbol and value.args[-1] == position(1)):
        return False
    found, name = translator.scope.environment.declarations, value.args[0].name.partition("[")[0]
    pieces = found.main.get(name, []) + found.first.get(name, [])
    return bool(pieces) and all(piece.family == DIRICHLET.name for piece in pieces)
