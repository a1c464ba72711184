"""Loading a model."""

import os
from collections.abc import Mapping
from pathlib import Path

from ppl.augmentation.explanation import explain
from ppl.codegen.kernels import ModelKernels
from ppl.errors import suggestion
from ppl.front.stdlib import bundled_models
from ppl.language.catalogue import Mistake
from ppl.language.checker import check
from ppl.language.program import Program
from ppl.language.syntax import MOST_CHARACTERS


class Model:
    """A checked model. `ppl.load` and `ppl.parse` make one; nothing is compiled until it is run."""

    def __init__(self, program: Program) -> None:
        self._kernels = ModelKernels(program)

    def explain(self) -> str:
        """Each pseudo-observation with p(z) and its conditional, and each full conditional or why there is none."""
        return explain(self._kernels.program)

    def source(self) -> str:
        """The generated kernels, as Python text."""
        return self._kernels.all_source()

    def __repr__(self) -> str:
        program = self._kernels.program
        groups = {
            "parameters": [item.name for item in program.parameters if item.random],
            "derived": [item.name for item in program.parameters if not item.random],
            "states": [item.name for item in program.states],
            "observes": [item.name for item in program.observations],
            "inputs": [item.name for item in program.inputs],
        }
        parts = "; ".join(f"{title} {', '.join(names)}" for title, names in groups.items() if names)
        return f"{program.source.filename}: {parts}"

    def __reduce__(self) -> tuple[object, ...]:
        program = self._kernels.program
        return _from_text, (program.source.text, program.source.filename, dict(program.constants))


def _from_text(text: str, filename: str, constants: Mapping[str, float] | None) -> Model:
    return Model(check(text, filename, constants))


def parse(text: str, constants: Mapping[str, float] | None = None) -> Model:
    r"""A model from its text. `constants` sets or overrides its `const` statements.

    >>> ppl.parse("mu ~ Normal(0, sd=s)\nconst s\nobserve y[t] ~ Normal(mu, sd=1)", {"s": 10})
    """
    if not isinstance(text, str):
        raise Mistake.UNREADABLE.error(
            f"parse takes text, not {type(text).__name__}", "For a file, use ppl.load."
        )
    return _from_text(text, "<model>", constants)


def load(path_or_name: str | os.PathLike[str], constants: Mapping[str, float] | None = None) -> Model:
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
    return _from_text(text, name, constants)


ModelLike = Model | str | os.PathLike[str]


def kernels_of(model: ModelLike) -> ModelKernels:
    return (model if isinstance(model, Model) else load(model))._kernels
