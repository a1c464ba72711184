"""The posterior of a linear regression, with its rows compressed and its Normal coefficients integrated out."""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ppl.analysis.structure.regression import Regression
from ppl.codegen.gradients.forms import REGRESSION_DRAWS
from ppl.codegen.gradients.regression import Compressed
from ppl.likelihoods.gradients.compression import Design
from ppl.likelihoods.gradients.target import Target
from ppl.mcmc.problem import Problem
from ppl.runtime.arrays import Floats

# Tuning and sampling each build their targets, and the rows are compressed once for them all.
_designs: WeakKeyDictionary[Problem, Design] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class _OnCompressedRows(Target):
    @property
    def _density(self) -> Compressed:
        assert isinstance(self.kernels.density, Compressed)
        return self.kernels.density

    @property
    def regression(self) -> Regression:
        return self._density.regression

    def design(self) -> Design:
        """Raises Unsuited if the form does not apply to this model or these data. It compiles nothing."""
        if self.problem not in _designs:
            _designs[self.problem] = Design(self.problem, self.regression)
        return _designs[self.problem]

    def _supply(self, constants: Floats) -> None:
        for name, symbol in self._density.constants.items():
            place = self.kernels.storage[symbol]
            constants[place.first : place.first + place.size] = np.ravel(
                getattr(self.design().compression, name)
            )


@dataclass(frozen=True, eq=False)
class RegressionTarget(_OnCompressedRows):
    """A position leaves out the coefficients, and so does a space's `work`: only `latents` gives all the values."""

    @cached_property
    def _draws(self) -> Target:
        return _OnCompressedRows(self.problem, REGRESSION_DRAWS, self.messages, hold_first=self.hold_first)

    @property
    def method(self) -> str:
        compressed = "the rows are compressed by a QR decomposition"
        if names := dict.fromkeys(item.name for item in self.regression.coefficients):
            return f"{compressed}; integrated out, and then drawn exactly: {', '.join(names)}"
        return compressed

    def latents(self, positions: Floats, random: np.random.Generator) -> tuple[Floats, Floats | None]:
        """The values and the paths, with an exact draw of the coefficients given each position."""
        normals = random.standard_normal((len(positions), self.regression.integrated))
        return self._draws.latents(np.hstack([positions, normals]), random)

    def located(self, values: Floats, paths: Floats | None = None) -> Floats:
        return super().located(values)
