"""The disk cache of compiled code.

numba's own cache misses changes in the functions that a function calls, and raises on a damaged
entry or a read-only folder. Here an entry is one checksummed file, named by a digest of all that
decides its machine code and moved into place atomically. Any fault costs only a compilation.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import re
import sys
import uuid
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

import ppl
from ppl.runtime.files import move_into_place

CHECKSUM_BYTES = 32
# Another process holds an entry open only while it reads it.
SECONDS_TO_WAIT = 0.2
# A file with one of these defines compiled code, or a type that such code takes.
COMPILED = re.compile(rb"^@(?:entry|inline|internal|summing)\b|= record\(", re.MULTILINE)


def folder() -> Path:
    return Path(os.environ.get("PPL_CACHE_DIR") or platformdirs.user_cache_dir("ppl-pmcmc"))


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def compiled_sources() -> dict[Path, bytes]:
    """The files that decide the machine code. They import nothing of ppl's but one another."""
    package = Path(ppl.__file__).parent
    sources = {file: file.read_bytes() for file in sorted(package.rglob("*.py"))}
    return {
        file: text
        for file, text in sources.items()
        if file.is_relative_to(package / "runtime") or file.stem == "records" or COMPILED.search(text)
    }


@functools.cache
def _release() -> str:
    versions = (ppl.__version__, numba.__version__, llvmlite.__version__, sys.version)
    return digest(versions, list(compiled_sources().values()))


def read(name: str) -> bytes | None:
    """The entry's content, or None if it is absent or damaged."""
    try:
        stored = (folder() / _release() / name).read_bytes()
    except OSError:
        return None
    checksum, content = stored[:CHECKSUM_BYTES], stored[CHECKSUM_BYTES:]
    return content if checksum == _checksum(name, content) else None


def write(name: str, content: bytes) -> None:
    directory = folder() / _release()
    temporary = directory / f"{uuid.uuid4().hex}.tmp"
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        temporary.write_bytes(_checksum(name, content) + content)
        move_into_place(temporary, directory / name, SECONDS_TO_WAIT)
    except OSError:
        if read(name) is None:
            _report_unwritable(folder())
        with contextlib.suppress(OSError):
            temporary.unlink()


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


@functools.cache
def _report_unwritable(path: Path) -> None:
    logging.getLogger("ppl").warning(
        "ppl cannot write to %s, so the next run will compile again. Set PPL_CACHE_DIR to a writable folder.",
        path,
    )


class FunctionCache(NullCache):
    """The cache of one numba dispatcher. A generated module's name holds the digest of its source."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def _entry(self, signature: Any, codegen: Any) -> str:
        arguments = getattr(signature, "args", signature)
        settings = (numba.config.BOUNDSCHECK, str(numba.config.OPT), numba.config.LOOP_VECTORIZE)
        key = digest(self._function.__module__, str(arguments), codegen.magic_tuple(), settings)
        return f"{self._function.__name__}-{key}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        content = read(self._entry(signature, context.codegen()))
        return None if content is None else CompileResult._rebuild(context, *pickle.loads(content))

    def save_overload(self, signature: Any, result: Any) -> None:
        # Dynamic globals are addresses in this process, which would point nowhere in the next.
        if not result.library.has_dynamic_globals:
            write(self._entry(signature, result.codegen), dumps(result._reduce()))
