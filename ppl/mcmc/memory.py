"""Refuses a task that would not fit in memory, before it starts."""

from ppl.errors import InferenceError
from ppl.runtime.resources import available_bytes


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def require_bytes(needed: float, remedy: str) -> None:
    if needed > (available := available_bytes()):
        raise InferenceError(
            f"This does not fit in memory: it needs about {_size(needed)}, "
            f"and {_size(available)} are free. {remedy}"
        )
