"""A model's kernels: generated on demand, compiled once, and cached on disk by their text."""

import sys
import threading
import types
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

from ppl.augmentation.conjugacy import FullConditional, full_conditionals
from ppl.augmentation.learning import Learning, learning_for
from ppl.augmentation.memory import Memory, memory_of
from ppl.codegen import parameter_kernels, step_kernels
from ppl.codegen.cost import Costs, costs_of
from ppl.codegen.layout import Layout
from ppl.codegen.path_kernels import PathKernels
from ppl.codegen.step import Step
from ppl.language.program import Program
from ppl.runtime import codes

HEADER = "from ppl.runtime.library import *\n"

# Compiled code must outlive every engine that holds its address.
_loaded: dict[str, Any] = {}
_lock = threading.Lock()


class ModelKernels:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.layout = layout = Layout(program)
        # Each kernel gets a fresh generator, so that its text does not depend on which came before it.
        self._generators: dict[str, Callable[[Learning | None], list[str]]] = {
            "start": lambda learning: parameter_kernels.start(Step(layout, learning)),
            "advance": lambda _: step_kernels.advance(Step(layout), "advance", carrying=False),
            "advance_carrying": lambda learning: step_kernels.advance(
                Step(layout, learning), "advance_carrying", True
            ),
            "redraw": lambda learning: parameter_kernels.redraw(Step(layout, learning)),
            "follow": lambda _: step_kernels.follow(layout),
            "simulate": lambda _: step_kernels.simulate(Step(layout)),
            "observe": lambda _: PathKernels(layout).observe(),
            "log_joint": lambda _: PathKernels(layout).log_joint(),
            "draw_conjugate": lambda _: PathKernels(layout).draw_conjugate(self.conjugate),
            "complete": lambda _: PathKernels(layout).complete(),
        }
        self._source = cache(lambda name, learning: "\n".join(self._generators[name](learning)) + "\n")
        self._learning = cache(lambda modes: learning_for(program, modes))
        self.step: Callable[[Learning | None], Step] = cache(lambda learning: Step(layout, learning))
        self.costs: Callable[[Learning | None, bool], Costs] = cache(
            lambda learning, carrying: costs_of(self.step(learning), carrying)
        )

    @cached_property
    def conjugate(self) -> list[FullConditional]:
        return [found for found in full_conditionals(self.program) if isinstance(found, FullConditional)]

    @cached_property
    def memory(self) -> Memory:
        return memory_of(self.program)

    def learning(self, modes: Sequence[int]) -> Learning:
        return self._learning(tuple(modes))

    def all_source(self) -> str:
        parts = [HEADER, *(self._source(name, None) for name in self._generators if name != "redraw")]
        learning = self.learning([codes.NOISY] * len(self.program.unknowns))
        if learning.redraws:
            parts.append("# For particle learning under pseudo-observations.\n")
            parts += [self._source(name, learning) for name in ("start", "advance_carrying", "redraw")]
        return "\n\n".join(parts)

    def address(self, name: str, learning: Learning | None = None) -> int:
        return _load(name, self._source(name, learning))


@cache
def _load(name: str, source: str) -> int:
    # Imported here, so that reading the source does not load numba.
    from ppl.runtime import interface, jit
    from ppl.runtime.cache import digest

    module_name = f"ppl_kernel_{digest(source)}"
    with _lock:
        if module_name not in _loaded:
            module = sys.modules[module_name] = types.ModuleType(module_name)
            exec(compile(HEADER + source, f"<{module_name}>", "exec"), module.__dict__)
            function = getattr(module, name)
            on_swarm = "swarm" in function.__code__.co_varnames
            signature = interface.SWARM_KERNEL if on_swarm else interface.PATH_KERNEL
            _loaded[module_name] = jit.compile_kernel(function, signature)
        return jit.address_of(_loaded[module_name])
