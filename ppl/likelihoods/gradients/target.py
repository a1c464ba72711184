"""A log density with its gradient, at CHAIN_LANES positions at once."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from sympy import Symbol

from ppl.codegen.gradients import storage
from ppl.codegen.gradients.forms import REGRESSION
from ppl.codegen.gradients.kernels import GradientKernels
from ppl.codegen.gradients.parameterisation import Site
from ppl.language.program import Definition
from ppl.mcmc.problem import Problem
from ppl.runtime.arrays import Floats, Integers, aligned
from ppl.runtime.codes import CHAIN_LANES

if TYPE_CHECKING:
    from ppl.runtime.interface import Space


class Slopes(NamedTuple):
    log_density: (
        Floats  # (positions,): -inf or a fault where there is none, and the gradient then means nothing
    )
    gradient: Floats  # (positions, size)


@dataclass(frozen=True, eq=False)
class Target:
    """The posterior on the real line. A position holds the unknowns, and then any random states, step by step.

    It holds nothing of any one chain, and each thread has a `space` of its own.
    """

    problem: Problem
    form: str  # see `codegen.gradients.forms`
    messages: Floats | None = None  # with none, everything is non-centred
    priors: bool = True  # without them it is the likelihood, of the values in `work`
    hold_first: bool = False
    _shared: dict[str, Floats] = field(default_factory=dict, repr=False)
    _local: threading.local = field(default_factory=threading.local, repr=False)

    @cached_property
    def kernels(self) -> GradientKernels:
        return self.problem.kernels.gradient(self.form, self.priors, self.hold_first)

    def rows(self, array: str) -> int:
        return self.kernels.storage.extents[array].rows(self.problem.steps)

    def rows_of(self, site: Site, array: Symbol) -> Integers:
        """The rows of one of a site's arrays, step by step."""
        steps = range(1, self.problem.steps) if site.each_step else range(1)
        return self.kernels.storage.rows_of(array, steps).ravel()

    @property
    def method(self) -> str:
        """How the states are dealt with, as a note of the plan."""
        if self.size > self.unknowns:
            return (
                f"the path is sampled with the parameters, as {self.size - self.unknowns:,} more coordinates"
            )
        return self.problem.kernels.structure(self.hold_first or self.kernels.density.has_path).method

    @property
    def unknowns(self) -> int:
        """How many coordinates are no part of the path."""
        return self.kernels.storage.extents[storage.POSITION].fixed

    @property
    def size(self) -> int:
        return self.rows(storage.POSITION)

    @cached_property
    def work(self) -> float:
        """The predicted work of a gradient, for one lane."""
        return self.kernels.work(self.problem.table)

    @property
    def _tape_rows(self) -> int:
        return self.kernels.storage.tape_rows(self.problem.steps)

    @property
    def bytes(self) -> float:
        """The size of a thread's space."""
        return 8.0 * CHAIN_LANES * (2 * (self.rows(storage.WORK) + self.size) + self._tape_rows)

    @cached_property
    def address(self) -> int:
        """Of the kernel that takes a space's `position`, and writes its `totals`, `gradient` and `work`."""
        return self.kernels.address("log_density")

    @cached_property
    def owners(self) -> tuple[Definition, ...]:
        """The statement of each coordinate."""
        owners = np.empty(self.size, object)
        for site in self.kernels.sites:
            owners[self.rows_of(site, site.position)] = site.definition
        return tuple(owners)

    @property
    def space(self) -> "Space":
        """This thread's. Targets that differ only in their messages share its arrays."""
        from ppl.likelihoods.gradients.loop import run_kernel
        from ppl.runtime.interface import Space

        if not hasattr(self._local, "space"):
            constants = self._shared.get("constants")
            arrays = (storage.POSITION,) * 2 + (storage.WORK,) * 2 + (storage.FEATURES,)
            lanes = [aligned(self.rows(array), CHAIN_LANES) for array in arrays]
            position, gradient, work, slopes, features = lanes
            self._local.space = space = Space(
                self.problem.table.ravel(),
                aligned(self.rows(storage.CONSTANTS)) if constants is None else constants,
                aligned(self.rows(storage.MESSAGES)),
                np.array(self.kernels.storage.integers, np.int64),
                *(position, gradient, work, slopes, features),
                aligned(self._tape_rows, CHAIN_LANES),
                aligned(2, CHAIN_LANES),
                self.problem.steps,
            )
            # No kernel writes a first state that is integrated out, and a filter must find it in range.
            space.work[: len(self.problem.stand_ins)] = self.problem.stand_ins[:, None]
            if constants is None and space.constants.size:
                self._supply(space.constants)
                run_kernel(self.kernels.address("prepare"), space)
                self._shared["constants"] = space.constants
        return (
            self._local.space if self.messages is None else self._local.space._replace(messages=self.messages)
        )

    def _supply(self, constants: Floats) -> None:
        """Write the constants that no kernel computes."""
        assert self.form != REGRESSION, "this form has a class of its own: use `target_for`"

    def run(self, kernel: str) -> None:
        """Run a kernel on this thread's space."""
        from ppl.likelihoods.gradients.loop import run_kernel

        run_kernel(self.kernels.address(kernel), self.space)

    def with_messages(self, messages: Floats) -> "Target":
        return replace(self, messages=messages)

    def batches(self, positions: Floats) -> Iterator[tuple[slice, int, "Space"]]:
        """Evaluates (positions, size) in batches. Yields each one's part of them, its count, and the space."""
        from ppl.likelihoods.gradients.loop import run_kernel

        space = self.space
        for part, lanes in _parts(len(positions)):
            space.position[:] = positions[lanes].T
            run_kernel(self.address, space)
            yield part, part.stop - part.start, space

    def __call__(self, positions: Floats) -> Slopes:
        found = Slopes(np.empty(len(positions)), np.empty(positions.shape))
        for part, count, space in self.batches(positions):
            found.log_density[part], found.gradient[part] = space.totals[0, :count], space.gradient.T[:count]
        return found

    def path_in(self, space: "Space") -> Floats:
        """A view of the states by (steps, states, lanes), if the form is PATH."""
        assert self.kernels.density.has_path
        extent, steps = self.kernels.storage.extents[storage.WORK], self.problem.steps
        rows = space.work[extent.origin :].reshape(steps, extent.stride, CHAIN_LANES)
        return rows[:, : self.problem.program.state_count]

    def latents(self, positions: Floats, random: np.random.Generator) -> tuple[Floats, Floats | None]:
        """The (positions, values), and with the form PATH the (positions, steps, states).

        A form that integrates parameters out draws them with `random`.
        """
        program, has_path = self.problem.program, self.kernels.density.has_path
        values = np.empty((len(positions), len(program.values)))
        paths = np.empty((len(positions), self.problem.steps, program.state_count)) if has_path else None
        for part, count, space in self.batches(positions):
            values[part] = space.work[: values.shape[1], :count].T
            if paths is not None:
                paths[part] = self.path_in(space)[..., :count].transpose(2, 0, 1)
        return values, paths

    def located(self, values: Floats, paths: Floats | None = None) -> Floats:
        """The positions of (positions, values) with their paths. Without paths, each is the one that lies at zero."""
        space, out = self.space, np.zeros((len(values), self.size))
        end = self.unknowns if paths is None else self.size
        for part, lanes in _parts(len(values)):
            space.work[: values.shape[1]] = values[lanes].T
            if paths is not None:
                self.path_in(space)[:] = paths[lanes].transpose(1, 2, 0)
            self.run("locate")
            out[part, :end] = space.position[:end, : part.stop - part.start].T
        return out


def _parts(count: int) -> Iterator[tuple[slice, Integers]]:
    """Each batch's part of some positions, and the one in each lane. A last batch repeats its last."""
    for begin in range(0, count, CHAIN_LANES):
        end = min(begin + CHAIN_LANES, count)
        yield slice(begin, end), np.minimum(np.arange(begin, begin + CHAIN_LANES), end - 1)
