"""Prints sympy expressions as Python source. Only numbers, and names chosen here, reach the text."""

import math
import re
from collections.abc import Sequence

import sympy
from sympy import Expr, S, Symbol

from ppl.codegen.homes import Home, Homes, home_of
from ppl.distributions import functions
from ppl.distributions.arrays import Index, Numbers, element

_OPERATORS = {"less": "<", "less_equal": "<=", "equal": "=="}
_EVERYWHERE = {"Abs": "abs", "absolute": "abs", "sin": "math.sin", "cos": "math.cos", "atan2": "math.atan2"}
# Outside vector loops the C library is as fast, and much quicker to compile.
_SCALAR = {name: f"math.{name}" for name in ("exp", "log", "log1p", "expm1", "tanh")} | {
    "log_gamma": "math.lgamma"
}
_SUM, _PRODUCT, _ATOM = range(3)


class Names:
    """An identifier for each symbol. Those from a model end in `_`, `_now` or `_before`; no others do."""

    def __init__(self) -> None:
        self._chosen: dict[str, str] = {}

    def temporary(self, stem: str) -> Symbol:
        count = sum(name.startswith(f"{stem} ") for name in self._chosen)
        self._chosen[f"{stem} {count}"] = f"{stem}{count}"
        return Symbol(f"{stem} {count}")

    def __getitem__(self, symbol: Symbol) -> str:
        if symbol.name not in self._chosen:
            suffix = (
                "_now" if symbol.name.endswith("[t]") else "_before" if symbol.name.endswith("[t-1]") else "_"
            )
            words = re.findall(r"[A-Za-z0-9]+", re.sub(r"\[t(-1)?\]$", "", symbol.name))
            stem = "_".join(words).lstrip("0123456789")[:40] or "v"
            while stem + suffix in self._chosen.values():
                stem += "x"
            self._chosen[symbol.name] = stem + suffix
        return self._chosen[symbol.name]


def literal(value: float) -> str:
    return (
        repr(value)
        if math.isfinite(value)
        else "nan"
        if math.isnan(value)
        else "inf"
        if value > 0
        else "-inf"
    )


def _strides(shape: tuple[int, ...]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def slot_template(home: Home) -> str:
    """The text of an element of the array, with a {} for each index."""
    terms = (
        f"{stride} * slot({{}}, {size})"
        for stride, size in zip(_strides(home.shape), home.shape, strict=True)
    )
    return home.template.format(" + ".join([str(home.first), *terms]))


class Printer:
    def __init__(self, names: Names, vector: bool = False, homes: Homes | None = None) -> None:
        self._names, self._homes = names, homes or {}
        self._functions = _EVERYWHERE if vector else _EVERYWHERE | _SCALAR

    def value(self, expression: Expr, at_least: int = _SUM) -> str:
        code, binding = self._print(expression)
        return code if binding >= at_least else f"({code})"

    def slot(self, home: Home, indices: Sequence[Expr]) -> str:
        first = home.first
        terms: list[str] = []
        for axis, (index, stride, size) in enumerate(
            zip(indices, _strides(home.shape), home.shape, strict=True)
        ):
            factor = "" if stride == 1 else f"{stride} * "
            if home.turn and axis == 0:
                terms.append(
                    f"{factor}(({home.turn} - 1 - ({self.slot(Home('{}', 0, (size,)), [index])})) % {size})"
                )
            elif index.is_Number:
                first += stride * (min(max(int(index), 1), size) - 1)
            elif isinstance(index, Index) and index.axis.size <= size:
                first, terms = first - stride, [*terms, factor + self._names[index]]
            else:
                terms.append(f"{factor}slot({self.value(index)}, {size})")
        return home.template.format(
            " + ".join([*terms, str(first)] if first or not terms else terms).replace("+ -", "- ")
        )

    def condition(self, expression: Expr) -> str:
        name, parts = type(expression).__name__, expression.args
        if name in _OPERATORS:
            return f"({self.value(parts[0])} {_OPERATORS[name]} {self.value(parts[1])})"
        if name in ("both", "either"):
            return f"({self.condition(parts[0])} {'&' if name == 'both' else '|'} {self.condition(parts[1])})"
        if name == "seen":
            return f"(not math.isnan({self.value(parts[0])}))"
        if name == "negate":
            return f"(not {self.condition(parts[0])})"
        return f"({self.value(expression)} != 0.0)"

    def _print(self, expression: Expr) -> tuple[str, int]:
        if expression.is_Symbol:
            name = self._names[expression]
            return f"float({name})" if isinstance(expression, Index) else name, _ATOM
        if expression.is_Atom:
            code = literal(float(expression)) if expression.is_extended_real else "nan"
            return code, _SUM if code.startswith("-") else _ATOM
        if expression.is_Add:
            return " + ".join(self.value(term) for term in expression.args).replace(" + -", " - "), _SUM
        if expression.is_Mul or (expression.is_Pow and _is_reciprocal(expression)):
            return self._product(sympy.Mul.make_args(expression))
        if expression.is_Pow:
            return self._power(*expression.args)
        return self._call(expression), _ATOM

    def _product(self, factors: tuple[Expr, ...]) -> tuple[str, int]:
        if factors[0].is_Number and factors[0].is_negative:
            rest = factors[1:] if factors[0] == -1 else (-factors[0], *factors[1:])
            return f"-{self._product(rest)[0]}", _SUM
        above = [self.value(factor, _ATOM) for factor in factors if not _is_reciprocal(factor)]
        below = [self._power(factor.base, -factor.exp)[0] for factor in factors if _is_reciprocal(factor)]
        code = " * ".join(above) or "1.0"
        if below:
            code += f" / {below[0]}" if len(below) == 1 else f" / ({' * '.join(below)})"
        return code, _PRODUCT

    def _power(self, base: Expr, exponent: Expr) -> tuple[str, int]:
        if exponent.is_Rational and exponent.q == 2:
            root = f"math.sqrt({self.value(base)})"
            return (
                root if exponent == S.Half else f"{root} ** {exponent.p}",
                _ATOM if exponent == S.Half else _PRODUCT,
            )
        if exponent.is_Integer:
            return self.value(base, _ATOM) + ("" if exponent == 1 else f" ** {exponent}"), _PRODUCT
        if exponent.is_Number and not float(exponent).is_integer():
            exp, log = (self._functions.get(name, name) for name in ("exp", "log"))
            return f"{exp}({self.value(exponent, _ATOM)} * {log}({self.value(base)}))", _ATOM
        return f"math.pow({self.value(base)}, {self.value(exponent)})", _ATOM

    def _call(self, call: Expr) -> str:
        name, parts = type(call).__name__, call.args
        if isinstance(call, element):
            return self.slot(
                home_of(parts[0]) if isinstance(parts[0], Numbers) else self._homes[parts[0]], parts[1:]
            )
        if isinstance(call, functions.Truth):
            return f"select({self.condition(call)}, 1.0, 0.0)"
        if isinstance(call, functions.choose):
            return f"select({self.condition(parts[0])}, {self.value(parts[1])}, {self.value(parts[2])})"
        if isinstance(call, functions.quotient):
            return f"({self.value(parts[0], _ATOM)} / {self.value(parts[1], _ATOM)})"
        if isinstance(call, functions.power):
            return f"({self._power(*parts)[0]})"
        arguments = [self.value(part) for part in parts]
        if isinstance(call, functions.OfLaw):
            arguments[0] = str(int(parts[0]))
        return f"{self._functions.get(name, name)}({', '.join(arguments)})"


def _is_reciprocal(factor: Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Number and factor.exp.is_negative)
