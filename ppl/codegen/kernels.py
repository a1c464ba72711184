"""A model's kernels: generated on demand, compiled once, and cached on disk by their text."""

import sys
import threading
import types
from collections.abc import Callable
from functools import cached_property
from typing import Any

from ppl.augmentation.conjugacy import FullConditional, full_conditionals
from ppl.codegen.layout import Layout
from ppl.codegen.path_kernels import PathKernels
from ppl.codegen.swarm_kernels import SwarmKernels
from ppl.language.program import Program

HEADER = "from ppl.runtime.library import *\n"

# Compiled code must outlive every engine that holds its address.
_loaded: dict[str, Any] = {}
_lock = threading.Lock()


class ModelKernels:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.layout = Layout(program)
        self._sources: dict[str, str] = {}
        # Each kernel gets a fresh generator, so that its text does not depend on which came before it.
        self._generators: dict[str, Callable[[], list[str]]] = {
            "start": lambda: SwarmKernels(self.layout).start(),
            "advance": lambda: SwarmKernels(self.layout).advance(carrying=False),
            "advance_carrying": lambda: SwarmKernels(self.layout).advance(carrying=True),
            "simulate": lambda: SwarmKernels(self.layout).simulate(),
            "observe": lambda: PathKernels(self.layout).observe(),
            "log_joint": lambda: PathKernels(self.layout).log_joint(),
            "draw_conjugate": lambda: PathKernels(self.layout).draw_conjugate(self.conjugate),
        }

    @cached_property
    def rows(self) -> SwarmKernels:
        """Gives the numbers of rows of noise and of carried values."""
        return SwarmKernels(self.layout)

    @cached_property
    def conjugate(self) -> list[FullConditional]:
        return [found for found in full_conditionals(self.program) if isinstance(found, FullConditional)]

    def source(self, name: str) -> str:
        if name not in self._sources:
            self._sources[name] = "\n".join(self._generators[name]()) + "\n"
        return self._sources[name]

    def all_source(self) -> str:
        return "\n\n".join([HEADER, *map(self.source, self._generators)])

    def address(self, name: str) -> int:
        # Imported here, so that reading the source does not load numba.
        from ppl.runtime.jit import address_of

        return address_of(_load(name, self.source(name)))


def _load(name: str, source: str) -> Any:
    from ppl.runtime import cache, interface, jit

    module_name = f"ppl_kernel_{cache.digest(source)}"
    with _lock:
        if module_name not in _loaded:
            module = sys.modules[module_name] = types.ModuleType(module_name)
            exec(compile(HEADER + source, f"<{module_name}>", "exec"), module.__dict__)
            function = getattr(module, name)
            on_swarm = "swarm" in function.__code__.co_varnames
            signature = interface.SWARM_KERNEL if on_swarm else interface.PATH_KERNEL
            _loaded[module_name] = jit.compile_kernel(function, signature)
        return _loaded[module_name]
