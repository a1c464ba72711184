"""The statements of a finite Markov chain's stationary law."""

from ppl.analysis.rewriting.routines import StationaryChances
from ppl.codegen.gradients.statements import Assign, Call, Statement
from ppl.codegen.gradients.storage import Storage
from ppl.distributions.arrays import element
from ppl.language.program import Definition

# In the units of `codegen.work`, for one lane: each element of the matrix, and each update of the elimination.
ELEMENT_WORK, UPDATE_WORK = 4.0, 0.1


def stationary_chain(storage: Storage, helper: Definition) -> list[Statement]:
    routine = helper.routine
    assert isinstance(routine, StationaryChances)
    # With lags, many moves have the same chance.
    numbers = {value: count for count, value in enumerate(dict.fromkeys(routine.expressions))}
    chances, scratch = storage.new("chances", (len(numbers),)), storage.new("chain", (routine.work_size,))
    rows = ", ".join(map(storage.first_row, (chances, helper.symbol, scratch)))
    moves = storage.table_of([(place, numbers[value]) for place, value in routine.entries])
    arguments = f"space.work, space.slopes, {routine.size}, {rows}, {routine.work_size}, {moves}"
    work = routine.size**2 * (ELEMENT_WORK + UPDATE_WORK * routine.size)
    return [
        *(Assign(element(chances, count + 1), value) for value, count in numbers.items()),
        Call((f"chain_laws({arguments})",), (f"chain_laws_reversed({arguments})",), work),
    ]
