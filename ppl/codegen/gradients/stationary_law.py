"""The statements that work out the stationary law of linear Gaussian states."""

import sympy

from ppl.analysis.rewriting.routines import StationaryLaw
from ppl.codegen.gradients.rolling import by_form, rolled
from ppl.codegen.gradients.statements import Assign, Call, Statement, loops
from ppl.codegen.gradients.storage import Storage
from ppl.distributions.arrays import element
from ppl.language.program import Definition
from ppl.runtime.codes import CHAIN_LANES

# For one lane, in the units of `codegen.work`: both passes' doublings, for each entry of T and each cube of the size.
ENTRY_WORK, CUBE_WORK = 300.0, 20.0


def stationary_law(storage: Storage, helper: Definition) -> list[Statement]:
    routine, statements = helper.routine, []
    assert isinstance(routine, StationaryLaw)
    size, given = routine.size, storage.new("system", (routine.input_size,))
    spare = storage.new("spare", (size + routine.work_size // CHAIN_LANES + 1,))
    for group in by_form(sympy.Tuple(slot + 1, value) for slot, value in routine.entries):
        indices, (slot, value) = rolled(group)
        statements += loops(indices, Assign(element(given, slot), value))
    rows = ", ".join(map(storage.first_row, (given, helper.symbol, spare)))
    arguments = f"{rows}, {size}, {routine.noises}"
    call = Call(
        (f"narrow_law(space.work, {arguments})",),
        (f"narrow_law_reversed(space.work, space.slopes, {arguments})",),
        size**2 * (ENTRY_WORK + CUBE_WORK * size),
    )
    return [*statements, call]
