"""Checks on what a caller passes, each with a message that says what to pass instead."""

import math
import secrets
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ppl.errors import InferenceError, suggestion
from ppl.language.program import Program
from ppl.mcmc.plan import INTEGRATING, ONLY_FOR_MIXTURES
from ppl.mcmc.schemes import tightness_of
from ppl.models.unknowns import by_unknown, is_number, values_for
from ppl.runtime import codes
from ppl.runtime.resources import available_bytes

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
        if not unknown.proper:
            raise InferenceError(
                f"{who} cannot draw {unknown.label} from its Flat prior, on line {unknown.span.line}. "
                f"Give it a proper prior, or {remedy}."
            )


def tightness_for(program: Program, scheme: str, tightness: Any) -> list[float | None]:
    """For each unknown: 0 to condition on it, inf not to, and None for a pseudo-observation to be tuned."""
    unknowns = program.unknowns
    chosen: list[float | None]
    if scheme in ("auto", "pseudo"):
        chosen = [math.inf if unknown.range.whole else None for unknown in unknowns]
    elif tightness is not None:
        raise InferenceError(f'tightness belongs to scheme="pseudo". Leave it out for scheme="{scheme}".')
    else:
        chosen = list(tightness_of(program, scheme))

    by_name = isinstance(tightness, Mapping)
    given = (
        by_unknown(program, "tightness", tightness)
        if by_name
        else dict.fromkeys(range(len(unknowns)), tightness)
    )
    for index, value in given.items():
        if value is None:
            continue
        if not (is_number(value) and value >= 0):
            raise InferenceError(
                f"tightness must be a number from 0 to inf, or one for each name, and is {value!r}."
            )
        if value in (0, math.inf) or not unknowns[index].range.whole:
            chosen[index] = float(value)
        elif by_name:
            raise InferenceError(
                f"{unknowns[index].label} is discrete, so its tightness can only be 0 or inf."
            )
    who = "tightness=inf" if scheme == "pseudo" else f'scheme="{scheme}"'
    free = [index for index, value in enumerate(chosen) if value == math.inf]
    require_proper(program, free, who, 'use scheme="pseudo" with a finite tightness')
    return chosen


def roles_given(program: Program, given: Mapping[int, float]) -> list[int]:
    return [codes.GIVEN if index in given else codes.FREE for index in range(len(program.unknowns))]


def for_states(scheme: str, filter: str, subset: Any) -> None:
    """Refuses what a state-space model cannot take."""
    for name, value in (("scheme", scheme), ("filter", filter)):
        if value in ONLY_FOR_MIXTURES:
            raise InferenceError(
                f'{name}="{value}" is for mixtures, and this model has no CRP. Leave it at "auto".'
            )
    if subset is not None:
        raise InferenceError(
            "subset is for mixtures, and this model has no CRP. Its counterpart here is tightness."
        )
    if filter == "learning" and scheme in ("parameters", "initial"):
        raise InferenceError(
            f'Particle learning redraws the parameters, and scheme="{scheme}" holds them fixed. Use scheme="pseudo".'
        )


def mixture_scheme(
    scheme: str, sampler: str, filter: str, particles: Any, tightness: Any, subset: Any
) -> str:
    """The first label is always 1, so "initial" is "parameters". The discrete filter stands in for the bootstrap."""
    if filter in (*INTEGRATING, "adapted"):
        raise InferenceError(
            f'filter="{filter}" is for state-space models. Leave it at "auto" for a mixture.'
        )
    if scheme == "none" or filter == "learning" or tightness is not None:
        raise InferenceError(
            'The filter of a mixture conditions on its parameters exactly, so scheme="none", filter="learning" and '
            'tightness do not apply. Use scheme="pseudo", and subset= to set how much z tells.'
        )
    if subset is not None and not (is_number(subset) and 0 <= subset < math.inf):
        raise InferenceError(f"subset must be a number of rows, 0 or more, and is {subset!r}.")
    if subset is not None and scheme not in ("auto", "pseudo"):
        raise InferenceError(f'subset belongs to scheme="pseudo". Leave it out for scheme="{scheme}".')
    if scheme == "collapsed" and (sampler == "pmmh" or filter != "auto" or particles is not None):
        raise InferenceError('scheme="collapsed" has no filter. Leave out sampler, filter and particles.')
    return "pseudo" if subset is not None else "parameters" if scheme == "initial" else scheme


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def require_bytes(needed: float, remedy: str) -> None:
    if needed > (available := available_bytes()):
        raise InferenceError(
            f"This does not fit in memory: it needs about {_size(needed)}, "
            f"and {_size(available)} are free. {remedy}"
        )


def require_memory(bound: Any, chains: int, draws: float, states: bool, particles: int | None) -> None:
    """The draws are held twice while they are joined, and each chain and thread has a filter's paths."""
    program, rows = bound.program, len(bound.labels.rows)
    each = 4 * rows if program.labels else 8 * (rows if states else 3) * program.state_count
    require_bytes(
        2.0 * chains * draws * (each + 24 * len(program.values) + 40),
        "Use fewer draws with a larger thin, or states=False.",
    )
    paths = len(bound.table) * (4 if program.labels else 8 * program.state_count + 4)
    require_bytes(2.0 * (particles or 0) * paths, "Use fewer particles.")
