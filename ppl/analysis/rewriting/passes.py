"""The passes between the checker and the code generator, in order."""

from ppl.language.program import Program


def rewritten(program: Program) -> Program:
    return program
