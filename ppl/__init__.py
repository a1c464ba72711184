"""Bayesian inference for state-space and mixture models, by particle MCMC with pseudo-observations."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ppl.api.console import escape_unprintable as _escape_unprintable
from ppl.errors import ConvergenceWarning, DataError, DataWarning, Error, InferenceError, ModelError

if TYPE_CHECKING:
    from ppl.api.calibration import calibrate
    from ppl.api.filtering import particle_filter
    from ppl.api.inference import infer, open
    from ppl.api.likelihood import likelihood
    from ppl.api.many import infer_many
    from ppl.api.simulation import simulate
    from ppl.data.frames import read_data
    from ppl.data.genotypes import read_genotypes
    from ppl.models.model import Model, load, parse
    from ppl.results.calibration import Calibration
    from ppl.results.fit import Fit

__version__ = "0.1.0"

__all__ = [
    "Calibration",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Error",
    "Fit",
    "InferenceError",
    "Model",
    "ModelError",
    "calibrate",
    "infer",
    "infer_many",
    "likelihood",
    "load",
    "open",
    "parse",
    "particle_filter",
    "read_data",
    "read_genotypes",
    "simulate",
]

# Imported on first use, because numba and sympy take a second to load.
_HOMES = {
    "Calibration": "ppl.results.calibration",
    "calibrate": "ppl.api.calibration",
    "Fit": "ppl.results.fit",
    "Model": "ppl.models.model",
    "infer": "ppl.api.inference",
    "infer_many": "ppl.api.many",
    "open": "ppl.api.inference",
    "likelihood": "ppl.api.likelihood",
    "load": "ppl.models.model",
    "parse": "ppl.models.model",
    "particle_filter": "ppl.api.filtering",
    "read_data": "ppl.data.frames",
    "read_genotypes": "ppl.data.genotypes",
    "simulate": "ppl.api.simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ppl' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def load_ipython_extension(shell: Any) -> None:
    """For `%load_ext ppl`. Importing ppl in a notebook does the same."""
    import_module("ppl.api.magic").register(shell)


# So that print(fit), or a table or an error with a Greek name, does not crash a script at its end.
_escape_unprintable()

if _shell := getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)():
    load_ipython_extension(_shell)
