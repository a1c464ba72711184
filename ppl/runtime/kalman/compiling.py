"""`inline` and `internal` for the filter's functions, which are slow to compile since each takes a whole `Run`.

numba would compile a function again for each whole number that a caller passes as a literal. These compile it once.
"""

from typing import Any

from numba import types

from ppl.runtime import jit


def _once(dispatcher: Any) -> Any:
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: template(tuple(map(types.unliteral, kinds)), named)
    return dispatcher


def inline(function: jit.Function) -> Any:
    return _once(jit.inline(function))


def internal(function: jit.Function) -> Any:
    return _once(jit.internal(function))
