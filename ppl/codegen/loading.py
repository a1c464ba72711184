"""From a kernel's text to the address of its machine code, which is cached on disk by that text."""

import sys
import threading
import types
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from sympy import Expr

from ppl.analysis.augmentation.dependence import with_helpers
from ppl.codegen.homes import MOST_COMPILED_IN, name_of
from ppl.codegen.printer import literal
from ppl.distributions.arrays import Numbers
from ppl.language.program import Program
from ppl.runtime.arrays import Floats

HEADER = "from ppl.runtime.library import *\n"
# The routines that are slow to compile, and their modules. A kernel imports only those that it calls.
ON_DEMAND = {
    "beta_binomial_quantile_slope": "quantile_slopes",
    "beta_quantile_slope": "quantile_slopes",
    "chain_laws": "stationary_chain_slopes",
    "chain_laws_reversed": "stationary_chain_slopes",
    "design_product": "design",
    "design_transposed": "design",
    "draw_many": "vector_variates",
    "draw_wishart": "wishart",
    "forward_backward": "forward_backward",
    "gamma_quantile_slope": "quantile_slopes",
    "kalman_gradient": "kalman.gradient",
    "narrow_law": "stationary_slopes",
    "narrow_law_reversed": "stationary_slopes",
    "reverse_tape": "solver_tape",
    "solve_equations": "differential",
    "solve_on_tape": "solver_tape",
    "stationary_chances": "stationary",
    "stationary_law": "stationary",
    "von_mises_quantile_slope": "quantile_slopes",
}

# Compiled code must outlive every engine that holds its address.
_loaded: dict[str, Any] = {}
# The large constant arrays that kernels read, by name. They too must outlive the code.
_constants: dict[str, Floats] = {}
# The text of each kernel that gives the slopes of differential equations. Other kernels read its address as data.
_slopes: dict[str, str] = {}
_lock = threading.Lock()


def offer_slopes(name: str, source: str) -> None:
    _slopes[name] = source


def _declared(name: str, values: Floats) -> str:
    if values.size <= MOST_COMPILED_IN:
        return f"{name} = np.array([{', '.join(literal(float(value)) for value in values.flat)}])\n"
    _constants.setdefault(name, values.ravel())
    return f"# {name}() gives a constant array of {values.size:,} numbers, which is passed as data.\n"


def with_constants(program: Program, kernel: list[str], others: Sequence[Expr] = ()) -> str:
    """The kernel's text, after what it imports and the constant arrays that it reads, the `others`' too."""
    definitions = with_helpers(program.definitions + program.unsolved.definitions)
    formulas = [*others, *(formula for item in definitions for formula in item.formulas)]
    formulas += [formula for item in definitions if item.routine for formula in item.routine.expressions]
    return with_tables(formulas, kernel)


def with_tables(formulas: Sequence[Expr], kernel: list[str]) -> str:
    """The same for a kernel whose constant arrays are among those of these formulas."""
    text = "\n".join(kernel) + "\n"
    tables = {name_of(table): table for formula in formulas for table in formula.atoms(Numbers)}
    constants = "".join(_declared(name, tables[name].values) for name in sorted(tables) if name in text)
    imports = "".join(
        f"from ppl.runtime.{module} import {name}\n"
        for name, module in ON_DEMAND.items()
        if f"{name}(" in text
    )
    return imports + constants + text


@cache
def load_kernel(name: str, source: str) -> int:
    # Imported here, so that reading the source does not load numba.
    from ppl.runtime import interface, jit
    from ppl.runtime.cache import digest
    from ppl.runtime.linked_arrays import linked_array

    for symbol in (symbol for symbol in _slopes.copy() if symbol in source):
        _constants.setdefault(symbol, np.array([float(load_kernel("slopes", _slopes[symbol]))]))
    module_name = f"ppl_kernel_{digest(source)}"
    with _lock:
        if module_name not in _loaded:
            module = sys.modules[module_name] = types.ModuleType(module_name)
            read = ((symbol, values) for symbol, values in _constants.copy().items() if symbol in source)
            module.__dict__.update({symbol: linked_array(symbol, values) for symbol, values in read})
            exec(compile(HEADER + source, f"<{module_name}>", "exec"), module.__dict__)
            function = getattr(module, name)
            arguments = function.__code__.co_varnames[: function.__code__.co_argcount]
            _loaded[module_name] = jit.compile_kernel(function, interface.SIGNATURES[arguments])
        return jit.address_of(_loaded[module_name])
