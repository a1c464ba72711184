"""The `%%ppl` cell magic."""

import ast
import keyword
import re
from typing import Any

import ppl

USAGE = "Write %%ppl NAME, or %%ppl NAME n=10 to set a constant, with the model on the lines below."


def register(shell: Any) -> None:
    from IPython.core.error import UsageError

    def define(line: str, cell: str) -> Any:
        """Define a model: `%%ppl NAME [constant=value ...]`, with its text in the rest of the cell."""
        name, *pairs = re.split(r"\s*\b(\w+)\s*=", line.strip())
        name = name or "model"
        try:
            constants = {
                key: ast.literal_eval(value.strip())
                for key, value in zip(pairs[::2], pairs[1::2], strict=True)
            }
        except (ValueError, SyntaxError, TypeError, RecursionError):
            raise UsageError(f"A constant must be a number or a list of numbers. {USAGE}") from None
        if not name.isidentifier() or keyword.iskeyword(name) or name == "ppl":
            raise UsageError(f"A model cannot be called {name!r}. {USAGE}")
        try:
            # The empty line stands for the magic's own, so that an error's line is the cell's.
            shell.user_ns[name] = model = ppl.parse("\n" + cell, constants or None)
        except ppl.ModelError as error:
            raise UsageError(str(error)) from None
        return model

    shell.register_magic_function(define, "cell", "ppl")
