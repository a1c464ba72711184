"""Checks on what a caller passes, each with a message that says what to pass instead."""

import math
import numbers
import secrets
from collections.abc import Iterable
from typing import Any

from ppl.errors import InferenceError, suggestion


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value


MOST_PARTICLES = 2**30


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in ("auto", *choices):
        raise InferenceError(
            f"{name} cannot be {value!r}. {suggestion(value, choices)}Choose from auto, {', '.join(choices)}."
        )
    return value


def whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    if not (is_number(value) and least <= value < math.inf and value <= most and value == int(value)):
        limit = f"at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InferenceError(f"{name} must be a whole number, {limit}, and is {value!r}.")
    return int(value)


def optional_whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int | None:
    return None if value is None else whole(name, value, least, most)


def positive(name: str, value: Any) -> float:
    if not (is_number(value) and 0 < value < math.inf):
        raise InferenceError(f"{name} must be a positive number, and is {value!r}.")
    return float(value)


def chosen_seed(seed: Any) -> int:
    return secrets.randbits(53) if seed is None else whole("seed", seed, least=0)
