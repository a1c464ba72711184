"""Printing on a stream whose encoding lacks some characters, as a redirected one on Windows lacks Greek."""

import codecs
import contextlib
import sys

# The error handlers that raise on a character that the encoding lacks.
RAISING = ("strict", "surrogateescape", "surrogatepass")


def escape_unprintable(*, even_in_unicode: bool = False) -> None:
    """Make stdout escape a character that it would have raised on, as Python makes stderr do.

    A Unicode stream fails only on the undecodable bytes of a file's name, so by default it is left alone.
    """
    for stream in (sys.stdout, sys.stderr):
        # A stream may be absent, closed, or an object with nothing but `write`.
        with contextlib.suppress(AttributeError, LookupError, OSError, TypeError, ValueError):
            is_unicode = codecs.lookup(stream.encoding).name.startswith("utf")
            if stream.errors in RAISING and (even_in_unicode or not is_unicode):
                stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
