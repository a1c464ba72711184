"""The errors and warnings that a user can cause."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class Error(Exception):
    """The base of every error that a user can cause.

    >>> isinstance(ppl.infer_many("local_level", [["text"]])[0], ppl.Error)
    """


class ModelError(Error):
    """A mistake in a model's text or constants. `code` is the first one's entry in docs/errors.md.

    >>> ppl.parse("a ~ Gamma(1, 2)")  # raises it, with the code "E104"
    """

    offset = -1  # in the text, to put several in order

    def __init__(self, message: str, code: str | None = None) -> None:
        super().__init__(message)
        self.code = code


class DataError(Error):
    """Data that cannot be read, or that the model cannot have produced.

    >>> ppl.infer("poisson_autoregression", [3, 1.5])  # raises it, and names row 2
    """


class InferenceError(Error):
    """Settings that cannot work, or a model or a cluster that fails during a run.

    If a cluster failed, `fit` is a `Fit` of the draws so far. With no draws to keep, it is None.

    >>> ppl.infer("local_level", [1120, 1160], particles=0)  # raises it
    """

    fit: Any = None


class ClusterError(InferenceError):
    """A Dask cluster did not finish a task. The model is not at fault, so the draws so far are sound."""

    def __str__(self) -> str:
        if self.fit is None:
            return super().__str__()
        return (
            f"{super().__str__()}\nThe {self.fit.plan.draws:,} draws so far in each chain are in this error's .fit, "
            "which can be saved or extended, and in the checkpoint if there is one."
        )


class LostSchedulerError(ClusterError):
    """A Dask cluster will finish no more tasks."""


class ConvergenceWarning(UserWarning):
    """The fit should not be trusted as it is. The message says what to change.

    >>> warnings.simplefilter("error", ppl.ConvergenceWarning)  # to stop a script at such a fit
    """


class DataWarning(UserWarning):
    """Data that were read, but probably not as meant. The message says how to settle the doubt.

    >>> warnings.simplefilter("error", ppl.DataWarning)  # to stop a script at such data
    """


def suggestion(name: object, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest spelling, with a space after it; or nothing."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(str(name).lower(), by_lower_case, n=1)
    return f"Did you mean {by_lower_case[nearest[0]]}? " if nearest else ""
