"""Loading a model."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ppl.analysis.rewriting.fixing import with_fixed
from ppl.codegen.kernels import ModelKernels
from ppl.codegen.mixture_kernels import MixtureKernels
from ppl.errors import suggestion
from ppl.language import checker
from ppl.language.catalogue import Mistake
from ppl.language.program import Program, Sizes
from ppl.language.syntax import MOST_CHARACTERS
from ppl.language.typesetting import equations, plain_statements
from ppl.models.kinds import kernels_for
from ppl.models.stdlib import bundled_models

AnyKernels = ModelKernels | MixtureKernels


class Model:
    """A checked model. `ppl.load` and `ppl.parse` make one; nothing is compiled until it is run.

    >>> print(ppl.load("local_level").explain())
    """

    def __init__(self, program: Program) -> None:
        self._kernels = kernels_for(program)
        self._by_sizes: dict[str, AnyKernels] = {}

    def _sized(self, sizes: Sizes, fixed: Mapping[str, float] | None = None) -> AnyKernels:
        """The kernels for data of these sizes, with the elements of these labels fixed."""
        program = self._kernels.program
        if not (program.open_axes or program.coded or sizes.censored or fixed):
            return self._kernels
        key = repr(
            (
                sorted(sizes.axes.items()),
                sorted((name, np.asarray(counts).tolist()) for name, counts in sizes.categories.items()),
                sorted(sizes.censored),
                sorted((fixed or {}).items()),
            )
        )
        if key not in self._by_sizes:
            self._by_sizes[key] = kernels_for(
                checker.completed(with_fixed(self._as_written(sizes), fixed))
                if fixed
                else checker.check(program.source.text, program.source.filename, program.overrides, sizes)
            )
        return self._by_sizes[key]

    def _as_written(self, sizes: Sizes) -> Program:
        program = self._kernels.program
        return checker.as_written(program.source.text, program.source.filename, program.overrides, sizes)

    def explain(self) -> str:
        """Each pseudo-observation with p(z) and its conditional, each full conditional, and the filters that apply."""
        return self._kernels.explain()

    def source(self) -> str:
        """The generated kernels, as Python text. Sizes that the data will give have stand-ins."""
        program = self._kernels.program
        axes = {axis.name: axis.size for shape in program.shapes.values() for axis in shape if axis.open}
        counts = {name: np.full(program.sizes_of(name)[:depth], 2) for name, depth in program.coded.items()}
        return self._sized(Sizes(axes, counts)).all_source()

    def __repr__(self) -> str:
        program = self._kernels.program
        groups = {
            "parameters": [item.name for item in program.parameters if item.random],
            "derived": [item.name for item in program.derived if not (item.hidden or item.written)],
            "labels": (labels := [item.name for item in filter(None, [program.labels])]),
            "in each cluster": [item.name for item in program.cluster_parameters if not item.hidden],
            "in each row" if labels else "states": [
                item.name for item in program.transitions if not item.hidden
            ],
            "observes": [item.name for item in program.observations],
            "inputs": [item.name for item in program.inputs],
        }
        parts = "; ".join(
            f"{title} {', '.join(dict.fromkeys(names))}" for title, names in groups.items() if names
        )
        return f"{program.source.filename}: {parts}"

    def __str__(self) -> str:
        return "\n".join(plain_statements(self._kernels.program.source) + self._overrides)

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))

    def _repr_latex_(self) -> str:
        given = "".join(f"\n\n`{line}`" for line in self._overrides)
        return f"$$\n{equations(self._kernels.program.source)}\n$${given}"

    @property
    def _overrides(self) -> list[str]:
        pairs = self._kernels.program.overrides.items()
        return [
            f"# given: {name} = {np.array2string(np.asarray(value), separator=', ', threshold=20)}".replace(
                "\n", ""
            )
            for name, value in pairs
        ]

    def __reduce__(self) -> tuple[object, ...]:
        program = self._kernels.program
        return from_text, (program.source.text, program.source.filename, dict(program.overrides))


def from_text(text: str, filename: str, constants: Mapping[str, Any] | None) -> Model:
    return Model(checker.check(text, filename, constants))


def parse(text: str, constants: Mapping[str, Any] | None = None) -> Model:
    r"""A model from its text. `constants` sets or overrides its `const` statements.

    >>> ppl.parse("mu ~ Normal(0, sd=s)\nconst s\nobserve y[t] ~ Normal(mu, sd=1)", {"s": 10})
    """
    if not isinstance(text, str):
        raise Mistake.UNREADABLE.error(
            f"parse takes text, not {type(text).__name__}", "For a file, use ppl.load."
        )
    return from_text(text, "<model>", constants)


def load(path_or_name: str | os.PathLike[str], constants: Mapping[str, Any] | None = None) -> Model:
    """A model from a file, or one that `ppl models` lists. `constants` sets or overrides its `const` statements.

    >>> ppl.load("linear_gaussian", constants={"sd_theta": 10})
    """
    if not isinstance(path_or_name, str | os.PathLike):
        problem = f"a model cannot be {type(path_or_name).__name__}"
        raise Mistake.UNREADABLE.error(problem, "Pass a Model, a file's path or the name of a bundled model.")
    name, bundled = os.fspath(path_or_name), bundled_models()
    path = Path(os.path.expanduser(name))
    if not os.path.isfile(path):
        path = bundled.get(name.removesuffix(".ppl"), path)
    try:
        with path.open(encoding="utf-8-sig") as file:
            text = file.read(MOST_CHARACTERS + 1)
    except UnicodeDecodeError:
        raise Mistake.UNREADABLE.error(
            f"{name} is not UTF-8 text", "Save it as plain text in UTF-8."
        ) from None
    except (OSError, ValueError) as error:
        if "\n" in name or " ~ " in name:
            raise Mistake.UNREADABLE.error(
                "this is a model's text, not a path", "Use ppl.parse(text)."
            ) from None
        remedy = f"{suggestion(name, bundled)}Give a file's path, or one of: {', '.join(bundled)}."
        raise Mistake.UNREADABLE.error(
            f"cannot read {name}: {getattr(error, 'strerror', error)}", remedy
        ) from None
    return from_text(text, name, constants)


ModelLike = Model | str | os.PathLike[str]


def as_model(model: ModelLike) -> Model:
    return model if isinstance(model, Model) else load(model)


def kernels_of(model: ModelLike, sizes: Sizes | None = None, fixed: Mapping[str, float] | None = None) -> Any:
    """A model's kernels. Without `sizes`, those that the data will give have stand-ins."""
    return as_model(model)._kernels if sizes is None else as_model(model)._sized(sizes, fixed)
