"""The lines for one statement of a model. They keep its faults in `log_weight`."""

from sympy import Expr, Symbol

from ppl.codegen.blocks import Line, assign
from ppl.codegen.layout import Layout
from ppl.distributions.distribution import Distribution
from ppl.language.program import Definition, Hazard, plain_symbol

TERM = plain_symbol("log density")


def draw(symbol: Symbol, distribution: Distribution) -> Line:
    code, *law = distribution.law
    return Line(f"draw(context.stream, {code}{', {}' * len(law)})", tuple(law), symbol)


def _flag(layout: Layout, definition: Definition, hazard: Hazard, *result: Expr) -> Line:
    failed = "{!c} & math.isnan({})" if result else "{!c}"
    code = layout.code(definition, hazard)
    return Line(f"log_weight = flag(log_weight, {failed}, {code})", result, condition=hazard.condition)


def check_arguments(layout: Layout, definition: Definition, hazards: tuple[Hazard, ...]) -> list[Line]:
    return [_flag(layout, definition, hazard) for hazard in hazards if not hazard.pole]


def _check_poles(layout: Layout, definition: Definition, result: Symbol) -> list[Line]:
    return [_flag(layout, definition, hazard, result) for hazard in definition.hazards if hazard.pole]


def check_value(layout: Layout, definition: Definition) -> list[Line]:
    """A draw must be finite. A deterministic value may be infinite, as log(0) is."""
    failed = "not abs({}) < inf" if definition.random else "math.isnan({})"
    overflow = Line(
        f"log_weight = flag(log_weight, {failed}, {layout.code(definition)})", (definition.symbol,)
    )
    return [*_check_poles(layout, definition, definition.symbol), overflow]


def add_term(layout: Layout, definition: Definition) -> list[Line]:
    weigh = Line(f"log_weight = weigh(log_weight, {{}}, {layout.code(definition)})", (TERM,))
    return [*_check_poles(layout, definition, TERM), weigh]


def score(layout: Layout, definition: Definition) -> list[Line]:
    return [
        assign(TERM, definition.distribution.log_density(definition.symbol)),
        *add_term(layout, definition),
    ]
