"""Files are written whole or not at all, and a path that cannot work is refused before the work is done."""

import contextlib
import glob
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ppl.errors import DataError


def _target(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise DataError(f"Cannot write to {path!r}. Give a file's path.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if os.path.exists(target) and not os.path.isfile(target):
        raise DataError(f"Cannot write {path}: it is a folder or a device. Give a file's path.")
    return target


def _beside(target: Path) -> Path:
    return target.with_name(f".{target.name}.{os.getpid()}.partial")


def _refusal(path: Any, error: OSError) -> DataError:
    return DataError(f"Cannot write {path}: {error.strerror or error}. Choose another path.")


def require_writable(path: Any, *inputs: Any) -> None:
    """And not one of the `inputs`, which it would destroy."""
    target = _target(path)
    if any(
        isinstance(other, str | os.PathLike) and os.path.realpath(os.path.expanduser(other)) == str(target)
        for other in inputs
    ):
        raise DataError(
            f"Cannot write {path}: this run needs that file for something else. Choose another path."
        )
    try:
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(0, "it is read-only")
        _beside(target).touch()
        _beside(target).unlink()
    except OSError as error:
        raise _refusal(path, error) from None


@contextlib.contextmanager
def replacing(path: Any) -> Iterator[Path]:
    """Gives a path to write to, which then takes the place of `path` in one step."""
    import psutil

    require_writable(path)
    target = _target(path)
    partial = _beside(target)
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise _refusal(path, error) from None
    finally:
        # Its own, and those of runs that were killed.
        for other in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):
            process = other.name.split(".")[-2]
            if other == partial or (process.isdecimal() and not psutil.pid_exists(int(process))):
                with contextlib.suppress(OSError):
                    other.unlink()
