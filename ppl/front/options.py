"""Checks on what a caller passes, each with a message that says what to pass instead."""

import math
import numbers
import secrets
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ppl.errors import InferenceError, suggestion
from ppl.language.program import Program
from ppl.tuning.schemes import tightness_of

MOST_PARTICLES = 2**30


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in ("auto", *choices):
        raise InferenceError(
            f"{name} cannot be {value!r}. {suggestion(value, choices)}Choose from auto, {', '.join(choices)}."
        )
    return value


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value


def whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    if not (_is_number(value) and least <= value < math.inf and value <= most and value == int(value)):
        limit = f"at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InferenceError(f"{name} must be a whole number, {limit}, and is {value!r}.")
    return int(value)


def optional_whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int | None:
    return None if value is None else whole(name, value, least, most)


def positive(name: str, value: Any) -> float:
    if not (_is_number(value) and 0 < value < math.inf):
        raise InferenceError(f"{name} must be a positive number, and is {value!r}.")
    return float(value)


def chosen_seed(seed: Any) -> int:
    return secrets.randbits(53) if seed is None else whole("seed", seed, least=0)


def _by_unknown(program: Program, option: str, given: Any) -> dict[int, Any]:
    """A first state answers to `x` as well as to `x[1]`."""
    labels = [unknown.label for unknown in program.unknowns]
    if not hasattr(given, "items"):
        raise InferenceError(
            f"{option} must map names to numbers. The names are: {', '.join(labels) or 'none'}."
        )
    indices = {name: index for index, item in enumerate(program.unknowns) for name in (item.name, item.label)}
    for name, _ in given.items():
        if name in indices:
            continue
        hint = suggestion(name, labels)
        if name in program.constants:
            hint = "Set a constant with constants= when loading the model. "
        elif any(name == item.name for item in program.parameters):
            hint = "It is derived from the parameters. "
        raise InferenceError(
            f"{option} names {name}, which is not a parameter or a random first state. {hint}"
            f"The names are: {', '.join(labels) or 'none'}."
        )
    return {indices[name]: value for name, value in given.items()}


def values_for(program: Program, option: str, given: Any) -> dict[int, float]:
    """By the index of the unknown, each within the range of its prior."""
    values = {}
    for index, value in _by_unknown(program, option, given).items():
        unknown = program.unknowns[index]
        value = np.asarray(value).item() if getattr(value, "shape", None) == () else value
        if not (_is_number(value) and abs(value) < 1e308 and unknown.distribution.range.holds(float(value))):
            raise InferenceError(
                f"{option} gives {unknown.label} = {value!r}, but its prior on line {unknown.span.line} "
                f"makes it {unknown.distribution.range}."
            )
        values[index] = float(value)
    return values


def starts_for(program: Program, init: Any, chains: int) -> list[dict[int, float]]:
    if init is None:
        return []
    if not isinstance(init, Sequence) or isinstance(init, str):
        return [values_for(program, "init", init)]
    if len(init) != chains:
        raise InferenceError(
            f"init has {len(init)} starts for {chains} chains. Give one mapping, or one for each chain."
        )
    return [values_for(program, "init", start) for start in init]


def require_proper(program: Program, drawn: Iterable[int], who: str, remedy: str) -> None:
    for unknown in (program.unknowns[index] for index in drawn):
        if not unknown.distribution.family.proper:
            raise InferenceError(
                f"{who} cannot draw {unknown.label} from its Flat prior, on line {unknown.span.line}. "
                f"Give it a proper prior, or {remedy}."
            )


def tightness_for(program: Program, scheme: str, tightness: Any) -> list[float | None]:
    """For each unknown: 0 to condition on it, inf not to, and None for a pseudo-observation to be tuned."""
    unknowns = program.unknowns
    chosen: list[float | None]
    if scheme in ("auto", "pseudo"):
        chosen = [math.inf if unknown.distribution.family.discrete else None for unknown in unknowns]
    elif tightness is not None:
        raise InferenceError(f'tightness belongs to scheme="pseudo". Leave it out for scheme="{scheme}".')
    else:
        chosen = list(tightness_of(program, scheme))

    by_name = isinstance(tightness, Mapping)
    given = (
        _by_unknown(program, "tightness", tightness)
        if by_name
        else dict.fromkeys(range(len(unknowns)), tightness)
    )
    for index, value in given.items():
        if value is None:
            continue
        if not (_is_number(value) and value >= 0):
            raise InferenceError(
                f"tightness must be a number from 0 to inf, or one for each name, and is {value!r}."
            )
        if value in (0, math.inf) or not unknowns[index].distribution.family.discrete:
            chosen[index] = float(value)
        elif by_name:
            raise InferenceError(
                f"{unknowns[index].label} is discrete, so its tightness can only be 0 or inf."
            )
    who = "tightness=inf" if scheme == "pseudo" else f'scheme="{scheme}"'
    free = [index for index, value in enumerate(chosen) if value == math.inf]
    require_proper(program, free, who, 'use scheme="pseudo" with a finite tightness')
    return chosen
