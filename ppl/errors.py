"""The errors and warnings that a user can cause."""

from collections.abc import Iterable
from difflib import get_close_matches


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
    """Settings that cannot work, or a model that fails while it runs.

    >>> ppl.infer("local_level", [1120, 1160], particles=0)  # raises it
    """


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
