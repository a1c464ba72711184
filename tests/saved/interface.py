"""Describes the public signatures and flags. Run it once for each release, after `make.py`, to record them."""

import inspect
import json
from pathlib import Path

import click

import ppl
from ppl.cli.commands import main


def _parameters(function):
    """The name and kind of each, and its default if it has one."""
    return [
        [item.name, item.kind.name, *[repr(item.default)] * (item.default is not item.empty)]
        for item in inspect.signature(function).parameters.values()
    ]


def signatures():
    found = {}
    for name in ppl.__all__:
        if inspect.isfunction(item := getattr(ppl, name)):
            found[name] = _parameters(item)
            continue
        for key, member in inspect.getmembers(item, inspect.isfunction):
            # A Model is made only by `load` and `parse`.
            if key[0] != "_" or (key == "__init__" and name != "Model"):
                found[f"{name}.{key}"] = _parameters(member)[1:]
    return found


def _flag(option):
    described = option.to_info_dict()
    return {key: described.get(key) for key in ("default", "required", "is_flag", "multiple")} | {
        "choices": list(described["type"].get("choices", ()))
    }


def flags():
    """By command and spelling. An argument goes by its place."""
    found = {}
    for name, command in main.commands.items():
        arguments = [item for item in command.params if isinstance(item, click.Argument)]
        found |= {f"{name} {place}": _flag(item) for place, item in enumerate(arguments, 1)}
        for option in (item for item in command.params if item not in arguments):
            found |= {f"{name} {spelling}": _flag(option) for spelling in option.opts + option.secondary_opts}
    return found


if __name__ == "__main__":
    for title, found in {"signatures": signatures(), "flags": flags()}.items():
        lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(item)}" for name, item in found.items())
        (Path(__file__).with_name(ppl.__version__) / f"{title}.json").write_text(f"{{\n{lines}\n}}\n")
