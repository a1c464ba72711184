"""Replaces a file that another program may have open."""

import errno
import os
import time
from pathlib import Path

FIRST_PAUSE = 0.01


def is_held_open(error: OSError) -> bool:
    """Whether a replacement failed as it does on Windows, and on its shared drives, for a file that is open."""
    return isinstance(error, PermissionError) or error.errno == errno.EBUSY


def move_into_place(source: Path, target: Path, seconds: float) -> None:
    """Replace the target atomically. If either file is open, as in a virus scanner, retry for up to `seconds`."""
    pause = FIRST_PAUSE
    while True:
        try:
            return os.replace(source, target)
        except OSError as error:
            if seconds <= 0 or not is_held_open(error):
                raise
        time.sleep(min(pause, seconds))
        seconds, pause = seconds - pause, 2 * pause
