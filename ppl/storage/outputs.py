"""Files are written whole or not at all, and a path that cannot work is refused before the work is done."""

import contextlib
import errno
import glob
import itertools
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ppl.errors import DataError
from ppl.runtime.files import is_held_open, move_into_place

SECONDS_TO_WAIT = 2.0
# The error codes of a file system that does not support fsync.
CANNOT_FLUSH = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)


def _target(path: Any) -> Path:
    """The file to be written. A symbolic link is followed, and so stays a link."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise DataError(f"Cannot write to {path!r}. Give a file's path.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if os.path.exists(target) and not os.path.isfile(target):
        raise DataError(f"Cannot write {path}: it is a folder or a device. Give a file's path.")
    if os.path.islink(target):
        raise DataError(
            f"Cannot write {path}: it is a symbolic link that leads to itself. Give a file's path."
        )
    return target


def _beside(target: Path) -> Path:
    return target.with_name(f".{target.name}.{os.getpid()}.partial")


def _refusal(path: Any, error: OSError) -> DataError:
    # HDF5 replaces the system's message with a long dump of its own state.
    reason = os.strerror(error.errno) if error.errno else error.strerror or error
    return DataError(f"Cannot write {path}: {reason}. Choose another path.")


def require_writable(path: Any, *inputs: Any) -> None:
    """Raise unless `path` can be written and is none of the `inputs`, which writing would destroy."""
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


def _copy_permissions(target: Path, partial: Path) -> None:
    """Copy the owner, group, mode and access list of the old file, as far as the user and the file system allow."""
    with contextlib.suppress(OSError):
        status = target.stat()
        for owners in ((-1, status.st_gid), (status.st_uid, -1)) if hasattr(os, "chown") else ():
            with contextlib.suppress(OSError):
                os.chown(partial, *owners)
        try:
            shutil.copystat(target, partial)
        except OSError:
            shutil.copymode(target, partial)
        os.utime(partial)


def _flush(partial: Path) -> None:
    with partial.open("rb+") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in CANNOT_FLUSH:
                raise


def _move(partial: Path, target: Path, path: Any, spare: bool) -> None:
    try:
        move_into_place(partial, target, SECONDS_TO_WAIT)
    except OSError as error:
        if not is_held_open(error):
            raise
        problem = f"Cannot replace {path}: another program has it open, or it is protected."
        if not spare:
            raise DataError(f"{problem} Close it there.") from None
        names = (target.with_stem(f"{target.stem}-{number}") for number in itertools.count(1))
        other = next(name for name in names if not os.path.lexists(name))
        partial.rename(other)
        raise DataError(
            f"{problem} The new file has been saved as {other}. Close the old one, and rename the new."
        ) from None


@contextlib.contextmanager
def replacing(path: Any, spare: bool = True) -> Iterator[Path]:
    """Yield a temporary path, which then replaces `path` atomically and takes its permissions.

    Windows cannot replace a file that is open. With `spare`, the new file is then kept under another name, which the
    error gives.
    """
    import psutil

    require_writable(path)
    target = _target(path)
    partial = _beside(target)
    try:
        # The old file may be private, so the new one is too until it has the same permissions.
        partial.touch(0o600 if target.exists() else 0o666)
        yield partial
        _flush(partial)
        _copy_permissions(target, partial)
        _move(partial, target, path, spare)
    except OSError as error:
        raise _refusal(path, error) from None
    finally:
        # Remove this run's temporary file, and those of runs that were killed.
        for other in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):
            process = other.name.split(".")[-2]
            if other == partial or (process.isdecimal() and not psutil.pid_exists(int(process))):
                with contextlib.suppress(OSError):
                    other.unlink()
