"""Loop unswitching: a `select` computes both of its cases, so a costly one is better left out of the loop."""

from collections.abc import Set

import sympy
from sympy import Expr, Symbol

from ppl.codegen.blocks import Line
from ppl.distributions.functions import OfLaw, Truth, choose


def guard_of_tail(lines: list[Line], shared: Set[Symbol]) -> Expr | None:
    """The outermost condition that all particles share, and under which each would call a tail function."""
    for formula in (formula for line in lines for formula in line.formulas if formula.has(OfLaw)):
        for part in sympy.preorder_traversal(formula):
            if (
                isinstance(part, choose)
                and isinstance(test := part.args[0], Truth)
                and test.free_symbols <= shared
            ):
                chosen, otherwise = (case.atoms(OfLaw) for case in part.args[1:])
                if any(not call.free_symbols <= shared for call in chosen - otherwise):
                    return test
    return None
