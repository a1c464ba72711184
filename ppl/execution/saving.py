"""Writes checkpoints as a run goes on."""

import logging
import time
from collections.abc import Callable
from typing import Any

from ppl.errors import DataError

# A checkpoint is written this often, or as seldom as keeps writing to this share of the time.
SECONDS_BETWEEN_SAVES, SAVING_SHARE = 1.0, 0.05


class Checkpoint:
    """The draws are safe in memory, so a file that cannot be written does not end the run. The path may be None."""

    def __init__(self, path: Any) -> None:
        self._path, self._due = path, 0.0
        self._reported: set[str] = set()

    def save_if_due(self, run: Callable[[], Any]) -> None:
        if self._path is not None and (began := time.monotonic()) >= self._due:
            self.save(run(), last=False)
            self._due = time.monotonic() + max(
                SECONDS_BETWEEN_SAVES, (time.monotonic() - began) / SAVING_SHARE
            )

    def save(self, run: Any, last: bool) -> None:
        try:
            if self._path is not None:
                run.save(self._path, spare=last)
        except DataError as error:
            outlook = "The fit itself is not affected." if last else "The run goes on, and will try again."
            if (message := f"The checkpoint is out of date. {error} {outlook}") not in self._reported:
                logging.getLogger("ppl").warning("%s", message)
            self._reported.add(message)
