"""From a kernel's text to the address of its machine code, which is cached on disk by that text."""

import sys
import threading
import types
from functools import cache
from typing import Any

from ppl.augmentation.dependence import with_helpers
from ppl.codegen.homes import home_of
from ppl.codegen.loops import DRAW_FOR_ALL
from ppl.codegen.printer import literal
from ppl.distributions.arrays import Numbers
from ppl.language.program import Program

HEADER = "from ppl.runtime.library import *\n"
ROW_DRAWS = "from ppl.runtime.vector_variates import draw_many\n"

# Compiled code must outlive every engine that holds its address.
_loaded: dict[str, Any] = {}
_lock = threading.Lock()


def with_constants(program: Program, kernel: list[str]) -> str:
    """The kernel's text, after what it imports and the constant arrays that it reads."""
    text = "\n".join(kernel) + "\n"
    formulas = (formula for item in with_helpers(program.definitions) for formula in item.formulas)
    tables = {home_of(table).template[:-4]: table for formula in formulas for table in formula.atoms(Numbers)}
    return (
        ROW_DRAWS * (DRAW_FOR_ALL in text)
        + "".join(
            f"{name} = np.array([{', '.join(literal(float(value)) for value in tables[name].values.flat)}])\n"
            for name in sorted(tables)
            if name in text
        )
        + text
    )


@cache
def load_kernel(name: str, source: str) -> int:
    # Imported here, so that reading the source does not load numba.
    from ppl.runtime import interface, jit
    from ppl.runtime.cache import digest

    module_name = f"ppl_kernel_{digest(source)}"
    with _lock:
        if module_name not in _loaded:
            module = sys.modules[module_name] = types.ModuleType(module_name)
            exec(compile(HEADER + source, f"<{module_name}>", "exec"), module.__dict__)
            function = getattr(module, name)
            arguments = function.__code__.co_varnames[: function.__code__.co_argcount]
            _loaded[module_name] = jit.compile_kernel(function, interface.SIGNATURES[arguments])
        return jit.address_of(_loaded[module_name])
