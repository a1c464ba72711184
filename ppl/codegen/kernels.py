"""A model's kernels: generated on demand, compiled once, and cached on disk by their text."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial

from ppl.analysis.augmentation.conjugacy import FullConditional, full_conditionals
from ppl.analysis.augmentation.explanation import explain
from ppl.analysis.augmentation.joint_conditionals import JointConditional, joint_conditionals
from ppl.analysis.augmentation.learning import Learning, learning_for
from ppl.analysis.augmentation.memory import Memory, memory_of
from ppl.analysis.structure.adapted import Adaptation, adaptation
from ppl.analysis.structure.states import Structure, structure_of
from ppl.codegen import parameter_kernels, path_kernels, step_kernels
from ppl.codegen.conjugate_kernel import draw_conjugate, scratch_size
from ppl.codegen.gradients.forms import density_of
from ppl.codegen.gradients.kernels import GradientKernels
from ppl.codegen.layout import Layout
from ppl.codegen.loading import HEADER, load_kernel, offer_slopes, with_constants
from ppl.codegen.marginal_kernels import MarginalKernels
from ppl.codegen.prediction_kernel import predict
from ppl.codegen.routines import EquationCode
from ppl.codegen.step import Step
from ppl.codegen.work import StepWork, work_of_step
from ppl.language.program import Program
from ppl.runtime import codes


class ModelKernels:
    def __init__(self, program: Program, adaptation: Adaptation | None = None) -> None:
        self.program, self.adaptation = program, adaptation
        self.layout = layout = Layout(program)
        for code in layout.routines.values():
            if isinstance(code, EquationCode):
                offer_slopes(code.name, with_constants(program, [code.source]))
        fresh = partial(Step, layout, adaptation=adaptation)
        # Each kernel gets a fresh generator, so that its text does not depend on which came before it.
        self._generators: dict[str, Callable[[Learning | None], list[str]]] = {
            "start": lambda learning: parameter_kernels.start(fresh(learning)),
            "advance": lambda _: step_kernels.advance(fresh(), "advance", carrying=False),
            "advance_carrying": lambda learning: step_kernels.advance(
                fresh(learning), "advance_carrying", True
            ),
            "redraw": lambda learning: parameter_kernels.redraw(fresh(learning)),
            "follow": lambda _: step_kernels.follow(fresh()),
            "simulate": lambda _: step_kernels.simulate(Step(layout)),
            "observe": lambda _: path_kernels.observe(layout),
            "log_joint": lambda _: path_kernels.log_joint(layout),
            "draw_conjugate": lambda _: draw_conjugate(layout, self.conjugate, self.joint),
            "predict": lambda _: predict(layout),
            "complete": lambda _: path_kernels.complete(layout),
        }
        if program.unsolved is not program:
            self._generators["complete_unsolved"] = lambda _: path_kernels.complete(
                layout, "complete_unsolved", unsolved=True
            )
        self._source = cache(lambda name, learning: with_constants(program, self._generators[name](learning)))
        self._learning = cache(lambda roles: learning_for(program, roles))
        self.step: Callable[[Learning | None], Step] = cache(fresh)
        self.step_work: Callable[[Learning | None, bool], StepWork] = cache(
            lambda learning, carrying: work_of_step(self.step(learning), carrying)
        )
        self.structure: Callable[[bool], Structure] = cache(partial(structure_of, program))
        self.marginal: Callable[[bool], MarginalKernels] = cache(
            lambda hold_first: MarginalKernels(layout, self.structure(hold_first))
        )
        self.gradient: Callable[[str, bool, bool], GradientKernels] = cache(
            lambda form, priors, hold_first: GradientKernels(
                density_of(layout, self.structure(hold_first), form, priors)
            )
        )

    @cached_property
    def adapted(self) -> "ModelKernels | None":
        """The same model with the locally optimal proposal, if it has one."""
        found = adaptation(self.program)
        return ModelKernels(self.program, found) if found.pairs else None

    @cached_property
    def conjugate(self) -> list[FullConditional]:
        return [found for found in full_conditionals(self.program) if isinstance(found, FullConditional)]

    @cached_property
    def joint(self) -> list[JointConditional]:
        return joint_conditionals(self.program, self.conjugate)

    @cached_property
    def conjugate_scratch(self) -> int:
        return scratch_size(self.layout, self.joint)

    @cached_property
    def memory(self) -> Memory:
        return memory_of(self.program)

    def learning(self, roles: Sequence[int]) -> Learning:
        return self._learning(tuple(roles))

    def explain(self) -> str:
        return explain(self.program, self.structure(False), self.adapted.adaptation if self.adapted else None)

    def all_source(self) -> str:
        equations = [code for code in self.layout.routines.values() if isinstance(code, EquationCode)]
        parts = [HEADER, *(self._source(name, None) for name in self._generators if name != "redraw")]
        parts += [f"# {code.name}() gives the address of this.\n{code.source}" for code in equations]
        learning = self.learning([codes.NOISY] * len(self.program.unknowns))
        if learning.redraws:
            parts.append("# For particle learning under pseudo-observations.\n")
            parts += [self._source(name, learning) for name in ("start", "advance_carrying", "redraw")]
        if self.adapted:
            parts += [
                "# For the adapted filter.\n",
                *(self.adapted._source(name, None) for name in ("start", "advance")),
            ]
        if (filter := self.structure(False).filter) and (sources := self.marginal(False).sources):
            parts += [f"# For the {filter} filter.\n", *sources.values()]
        return "\n\n".join(parts)

    def address(self, name: str, learning: Learning | None = None) -> int:
        return load_kernel(name, self._source(name, learning))
