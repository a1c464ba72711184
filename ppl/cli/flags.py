"""Parses the values of the command line's options."""

import functools
import json
import re
from typing import Any

import click


def as_pairs(_: Any, __: Any, values: tuple[str, ...]) -> dict[str, Any] | None:
    """Parse NAME=VALUE pairs, separated by commas. A part with no = is a further value of the name before it."""
    pairs: dict[str, list[str]] = {}
    for value in values:
        name = None
        for part in re.findall(r"(?:\[(?:[^][]|\[[^][]*\])*\]|[^,])+", value):
            key, sign, text = part.partition("=")
            if not sign and name is None:
                raise click.BadParameter(f"{part!r} is not of the form NAME=VALUE.")
            if sign:
                pairs[name := key.strip()] = []
            pairs[name or ""].append((text if sign else part).strip())
    return {name: texts[0] if len(texts) == 1 else texts for name, texts in pairs.items()} or None


def _number(text: Any) -> Any:
    if isinstance(text, list):
        return list(map(_number, text))
    try:
        return json.loads(text) if text.startswith("[") else float(text)
    except (ValueError, RecursionError):
        raise click.BadParameter(f"{text!r} is not a number, or a list such as [1, 2].") from None


def as_numbers(context: Any, option: Any, values: tuple[str, ...]) -> dict[str, Any] | None:
    pairs = as_pairs(context, option, values) or {}
    return {name: _number(value) for name, value in pairs.items()} or None


def as_options(*known: str) -> Any:
    """A callback that parses OPTION=VALUE pairs into the keywords of a data reader."""
    words = {"true": True, "yes": True, "false": False, "no": False, "tab": "\t", "space": " "}

    def convert(context: Any, option: Any, values: tuple[str, ...]) -> dict[str, Any] | None:
        # A lone comma is a value, and not a separator.
        commas = {value[:-2]: "," for value in values if re.fullmatch(r"\w+=,", value)}
        given = as_pairs(context, option, tuple(value for value in values if value[:-2] not in commas)) or {}
        found = {}
        for name, text in (given | commas).items():
            if name not in known:
                raise click.BadParameter(f"{name!r} is not one of {', '.join(known)}.")
            is_count = name != "missing" and str(text).isdecimal()
            found[name] = (
                int(text) if is_count else text if name == "missing" else words.get(str(text).lower(), text)
            )
        return found or None

    return convert


def as_tightness(context: Any, option: Any, values: tuple[str, ...]) -> float | dict[str, float] | None:
    if len(values) == 1 and "=" not in values[0]:
        return _number(values[0])
    return as_numbers(context, option, values)


def numbers_option(*names: str, help: str) -> Any:
    return click.option(*names, multiple=True, callback=as_numbers, metavar="NAME=VALUE", help=help)


def together(*options: Any) -> Any:
    """Combine several options into one decorator."""
    return lambda command: functools.reduce(lambda inner, option: option(inner), reversed(options), command)
