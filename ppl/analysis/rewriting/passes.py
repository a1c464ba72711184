"""The passes between the checker and the code generator, in order."""

from ppl.analysis.rewriting.noiseless import with_solved_states
from ppl.analysis.rewriting.stationary import with_stationary_laws
from ppl.language.program import Program


def rewritten(program: Program) -> Program:
    return with_solved_states(with_stationary_laws(program))
