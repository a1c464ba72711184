"""A distribution as written, such as `Gamma(2, rate=b) in (0, 1)`, to its record."""

from collections.abc import Callable

from sympy import Expr, S

from ppl.distributions.arrays import Axis, Shape, element, free_indices, vector
from ppl.distributions.distribution import Distribution
from ppl.distributions.families import (
    DIRICHLET,
    FAMILIES,
    FLAT,
    ROUNDED_PROBABILITIES,
    UNIFORM,
    Argument,
    Domain,
    Family,
)
from ppl.distributions.functions import FALSE, absolute, either, expit, less, less_equal
from ppl.errors import suggestion
from ppl.language.catalogue import Mistake
from ppl.language.expressions import Translator, is_fractional
from ppl.language.syntax import Node
from ppl.language.tensors import Tensor, described, position, sum_over

# Gives the axis of a Dirichlet whose argument is one number, and how much of that axis this element uses.
Symmetric = Callable[[], tuple[Axis, Expr]]


def translate_distribution(
    node: Node, translator: Translator, symmetric: Symmetric
) -> tuple[Distribution, Shape]:
    """With the shape of a draw. A family of single numbers draws independently for each element of an array."""
    call, *bounds = node.parts
    family, given = matched(call)
    if any(argument.rank for argument in family.arguments):
        if bounds:
            remedy = "Remove the bounds, or give each element a distribution of its own."
            raise Mistake.UNSUPPORTED.error(f"{family.name} cannot be truncated", remedy, node.span)
        return _of_vectors(family, given, translator, symmetric)
    with translator.broadcasting() as shape:
        values = tuple(_argument(family, item, *given[item.name], translator) for item in family.arguments)
        return _bounded(Distribution(family, values), node, translator), shape()


def _of_vectors(
    family: Family, given: dict[str, tuple[str, Node]], translator: Translator, symmetric: Symmetric
) -> tuple[Distribution, Shape]:
    """A mean or a concentration may be one number, for all elements."""
    shapes, tensors, axis, length = translator.shapes, [], None, None
    for argument in family.arguments:
        keyword, node = given[argument.name]
        with translator.broadcasting() as shape:
            tensor = Tensor(_argument(family, argument, keyword, node, translator), shape())
        may_repeat = argument.domain in (Domain.REAL, Domain.POSITIVE)
        fits = len(tensor.shape) == argument.rank or (may_repeat and not tensor.shape)
        for own in tensor.shape:
            axis = shapes.match(axis or own, own) if fits else None
            fits = axis is not None
        if not fits:
            wanted = ("a single number", "a vector", "a square matrix as long as the mean")[argument.rank]
            problem = (
                f"the {keyword} of {family.name} must be {wanted}, and this is {described(tensor.shape)}"
            )
            remedy = "A vector is [a, b], and a matrix [[a, b], [c, d]]. A matrix's row is P[k]."
            raise Mistake.SHAPE.error(problem, remedy, node.span)
        _check_whole(family, argument, tensor, node, translator)
        tensors.append(tensor)
    if axis is None:
        axis, length = symmetric()
    values = [
        shapes.as_vector(Tensor(tensor.value, (axis,) * argument.rank))
        for tensor, argument in zip(tensors, family.arguments, strict=True)
    ]
    if length is not None:
        values = [vector(*values[0].args[:2], length)]
    return Distribution(family, tuple(values)), (axis,) if family.joint else ()


def _check_whole(
    family: Family, argument: Argument, tensor: Tensor, node: Node, translator: Translator
) -> None:
    """What a vector or a matrix must satisfy, beyond each of its elements."""
    if argument.domain is Domain.SIMPLEX and not _is_dirichlet(tensor.value, translator):
        index = translator.shapes.index("j", tensor.shape[0])
        wrong = less(ROUNDED_PROBABILITIES, absolute(sum_over(tensor.at(index).value, index) - 1))
        _require(family, argument, argument.name, node, FALSE if index.axis.open else wrong, translator)
    if argument.domain is Domain.COVARIANCE:
        row, column = position(2), position(1)
        entry, mirrored = tensor.value, tensor.at(column, row).value
        room = tensor.at(row, row).value * tensor.at(column, column).value
        lopsided = less(1e-18 * room, (entry - mirrored) ** 2)
        wrong = either(
            either(lopsided, less(room * (1 + 1e-9), entry**2)), less(tensor.at(row, row).value, 0)
        )
        with translator.broadcasting():
            translator.emit(tensor, node.span)
            _require(family, argument, argument.name, node, wrong, translator)


def _is_dirichlet(value: Expr, translator: Translator) -> bool:
    """Whether these are the elements of one draw from a Dirichlet, which need no check."""
    if not (isinstance(value, element) and value.args[0].is_Symbol and value.args[-1] == position(1)):
        return False
    found, name = translator.scope.environment.declarations, value.args[0].name.partition("[")[0]
    pieces = found.main.get(name, []) + found.first.get(name, [])
    return bool(pieces) and all(piece.family == DIRICHLET.name for piece in pieces)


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


def matched(call: Node) -> tuple[Family, dict[str, tuple[str, Node]]]:
    family = _family(call.parts[0])
    return family, _match(family, call)


def _family(name: Node) -> Family:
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
        if argument.name not in given:
            raise refuse(f"{family.name} needs its {' or '.join(argument.keywords)}", call)
    return given


def _keyword_needed(family: Family, argument: Argument, call: Node, place: int) -> Exception:
    *before, value = (node.text for node in call.parts[1 : place + 2])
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
    if argument.domain is Domain.POSITIVE and value.free_symbols == set(free_indices(value)):
        violated = less_equal(value, 0)
    if argument.domain is Domain.COUNT or not _is_dirichlet(value, translator):
        _require(family, argument, keyword, node, violated, translator)
    return argument.alternatives[keyword](value) if keyword in argument.alternatives else value


def _require(
    family: Family, argument: Argument, keyword: str, node: Node, violated: Expr, translator: Translator
) -> None:
    requirement = f"the {keyword} of {family.name} must be {argument.domain.value}"
    remedy = "Change it, or the constants that it is made of."
    translator.hazard(
        violated,
        f"{requirement}, and {node.text} is not",
        certain=lambda: Mistake.ARGUMENT_VALUE.error(requirement, remedy, node.span),
    )


def _violation(domain: Domain, value: Expr) -> Expr:
    if domain in (Domain.REAL, Domain.COVARIANCE) or (
        isinstance(value, expit) and domain is not Domain.COUNT
    ):
        return FALSE
    if domain is Domain.PROBABILITY:
        return either(less(value, 0), less(1, value))
    if domain is Domain.COUNT:
        return either(less(value, 0), is_fractional(value))
    return less(value, 0)
