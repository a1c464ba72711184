"""Turns each distribution of a whole vector or matrix into laws of single numbers, each given those before it.

The rest of the compiler then needs only families of single numbers. An observed element is given the earlier
ones that are not missing, so the product over a row is the marginal density of what was seen.
"""

from dataclasses import replace

from ppl.distributions.joint_families import MATRICES
from ppl.language import matrix_laws, vector_laws
from ppl.language.catalogue import Mistake
from ppl.language.program import Definition, Program, Series, plain_symbol

RULES = vector_laws.RULES | matrix_laws.RULES


def lowered(program: Program) -> Program:
    """A cluster's Dirichlet stays whole, since it is integrated out."""
    _check_clusters(program)
    timeless = {item.symbol for item in program.parameters}
    promoted: list[Definition] = []

    def lower(
        group: tuple[Definition, ...], observed: bool = False, repeated: bool = True
    ) -> tuple[Definition, ...]:
        result = []
        for definition in group:
            family = definition.distribution.family if definition.random else None
            for part in RULES[family](definition, observed) if family in RULES else [definition]:
                # What rests on the parameters alone is computed once, with them.
                for helper in part.helpers if repeated else ():
                    if helper.reads - {helper.symbol} <= timeless:
                        timeless.add(helper.symbol)
                        promoted.append(helper)
                result.append(
                    replace(part, helpers=tuple(item for item in part.helpers if item not in promoted))
                )
        return tuple(result)

    parameters, first_states = (
        lower(program.parameters, repeated=False),
        lower(program.first_states, repeated=False),
    )
    transitions, observations = lower(program.transitions), lower(program.observations, observed=True)
    known = {state.now: state for state in program.states}
    states = tuple(
        known.get(item.symbol)
        or Series(item.name, item.symbol, plain_symbol(f"{item.symbol}#before"), item.shape)
        for item in transitions
    )
    return replace(
        program,
        parameters=parameters + tuple(promoted),
        first_states=first_states,
        transitions=transitions,
        observations=observations,
        states=states,
    )


def _check_clusters(program: Program) -> None:
    for item in program.cluster_parameters:
        if item.random and (family := item.distribution.family) in MATRICES:
            problem = f"{item.label} is a cluster's parameter, and {family.name} cannot be integrated out"
            remedy = "Give each coordinate of a cluster a Normal with its own Gamma precision."
            raise Mistake.UNSUPPORTED.error(problem, remedy, item.span)
