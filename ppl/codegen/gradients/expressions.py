"""Writes the code for an expression's value, one operation a line, and for the reverse sweep that gives its slopes.

The sweep is that of Griewank and Walther (2008, chapter 3): each operation, from the last to the first, passes its
adjoint on to its operands, times its derivative by each.
"""

import functools
import itertools
from collections import ChainMap
from collections.abc import Iterator
from contextlib import contextmanager

import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.structure.algebra import Unsuited
from ppl.codegen.gradients.storage import SLOPES, Storage
from ppl.codegen.homes import home_of
from ppl.codegen.printer import literal
from ppl.distributions import functions
from ppl.distributions.arrays import Binder, Index, Numbers, element, greatest, seen
from ppl.distributions.derivatives import FLAT_AT_INFINITY, STEP_FUNCTIONS, slope
from ppl.distributions.functions import choose, times

_COMPARISONS = {functions.less: "<", functions.less_equal: "<=", functions.equal: "=="}
_JUNCTIONS = {functions.both: "&", functions.either: "|"}
_RENAMED = {"Abs": "abs", "absolute": "abs"}
# These level off, as at the log of a dose of 0.
_SATURATING = (
    sympy.exp,
    functions.expm1,
    functions.expit,
    functions.softplus,
    functions.tanh,
    functions.erf,
    functions.Phi,
)
# An operand of these may have a weight of zero, and then an infinite or NaN derivative that must not count.
_GUARDING = (
    choose,
    times,
    functions.maximum,
    functions.minimum,
    Binder,
    functions.log_mass,
    functions.power,
    *FLAT_AT_INFINITY,
    *_SATURATING,
)
_CALLABLE = (functions.Primitive, functions.Compiled, sympy.exp, sympy.log, sympy.Abs)
# A larger whole power is not written out as a product.
MOST_FACTORS = 8


@functools.lru_cache(maxsize=1 << 16)
def symbols_of(expression: Expr) -> frozenset[Symbol]:
    """As `free_symbols`, which sympy works out again at each call."""
    if expression.is_Atom:
        return frozenset([expression] if expression.is_Symbol else [])
    if isinstance(expression, Binder):
        body, index, *others = expression.args
        return (symbols_of(body) - {index}).union(*map(symbols_of, others))
    return frozenset().union(*map(symbols_of, expression.args))


def array_of(read: Expr) -> Symbol:
    return read.args[0] if isinstance(read, element) else read


def _is_read(expression: Expr) -> bool:
    return expression.is_Symbol or isinstance(expression, element)


def _outside(expression: Expr, bound: frozenset[Symbol]) -> Iterator[Expr]:
    """The largest parts that are free of the bound indices."""
    if symbols_of(expression).isdisjoint(bound):
        yield expression
    elif isinstance(expression, Binder):
        yield from _outside(expression.args[0], bound | {expression.args[1]})
    elif not _is_read(expression):
        for part in expression.args:
            yield from _outside(part, bound)


def _whole_range(index: Expr) -> tuple[int, int] | None:
    """The least and greatest values of a whole-number combination of loop counters; None for anything else."""
    if index.is_Integer:
        return int(index), int(index)
    if isinstance(index, Index):
        return 1, index.axis.size
    if not (index.is_Add or index.is_Mul) or None in (ranges := [*map(_whole_range, index.args)]):
        return None
    ends = [int(index.func(*corner)) for corner in itertools.product(*filter(None, ranges))]
    return min(ends), max(ends)


def _slope_factors(call: Expr, place: int) -> tuple[Expr, ...]:
    """sympy would spread a power's exponent over a sum, and so compute that sum again."""
    if call.is_Pow and call.exp.is_Number:
        lower = call.base ** (call.exp - 1)
        # A root is infinitely steep at 0, where a base such as a parameter times a count of 0 stays.
        is_steep = 0 < call.exp < 1 and not call.base.is_positive
        return call.exp, choose(functions.equal(call.base, 0), 0, lower) if is_steep else lower
    if (found := slope(call, place)) is None:
        raise Unsuited(f"{type(call).__name__} has no derivative")
    return (found,)


class Writer:
    """Collects lines of code. It knows which values the lines so far have computed."""

    def __init__(self, storage: Storage) -> None:
        self.storage, self.names = storage, storage.names
        self.lines: list[str] = []
        self._depth, self._count = 0, itertools.count()
        self._known: ChainMap[tuple[Expr, bool], str] = ChainMap()
        self._accumulators: dict[Expr, str] = {}
        self._counters: dict[Expr, str] = {}  # of the sums that are being written

    def line(self, text: str) -> None:
        self.lines.append("    " * self._depth + text)

    def named(self, code: str) -> str:
        self.line(f"{(name := f'v{next(self._count)}')} = {code}")
        return name

    @contextmanager
    def block(self, head: str, fresh: bool = False) -> Iterator[None]:
        """If `fresh`, the block computes everything again."""
        self.line(head)
        outer, length = self._known, len(self.lines)
        self._known, self._depth = ChainMap() if fresh else outer.new_child(), self._depth + 1
        yield
        if len(self.lines) == length:
            self.line("pass")
        self._known, self._depth = outer, self._depth - 1

    def forget(self, *arrays: Symbol) -> None:
        """Drop the values that read these arrays, or all if none is named."""
        for known in self._known.maps:
            for key in [key for key in known if not arrays or not symbols_of(key[0]).isdisjoint(arrays)]:
                del known[key]

    def store(self, target: Expr, code: str) -> None:
        self.line(f"{self.storage[array_of(target)].array}[{self._row(target)}] = {code}")
        self.forget(array_of(target))
        self._known[target, False] = code

    def recall(self, expression: Expr, target: Expr) -> None:
        """Take a function's value from where it was stored, since its derivative is often made of it."""
        if expression.is_Function and not _is_read(expression):
            self._known.setdefault((expression, False), self.value(target))

    def slope_of(self, read: Expr) -> str:
        return f"{SLOPES[self.storage[array_of(read)].array]}[{self._row(read)}]"

    def varies(self, expression: Expr) -> bool:
        return any(map(self.storage.varies, symbols_of(expression)))

    def _differs(self, index: Expr) -> bool:
        return any(self.storage.varies(item) and not self.storage[item].uniform for item in symbols_of(index))

    def _whole(self, index: Expr) -> str:
        if index.is_Add or index.is_Mul:
            return f"({(' + ' if index.is_Add else ' * ').join(map(self._whole, index.args))})"
        return (self._counters.get(index) or self.names[index]) if index.is_Symbol else str(index)

    def _offset(self, index: Expr, size: int) -> str:
        """An index from 0, in range. If it differs between the lanes, it is a vector."""
        if index.is_Number:
            return str(min(max(int(index), 1), size) - 1)
        if (ends := _whole_range(index)) is None:
            code = self.value(index)
            return f"slots({code}, {size})" if self._differs(index) else f"slot(lane({code}, 0), {size})"
        code = self._whole(index - 1)
        code = code if ends[0] >= 1 else f"max({code}, 0)"
        return code if ends[1] <= size else f"min({code}, {size - 1})"

    def _flattened(self, indices: tuple[Expr, ...], shape: tuple[int, ...]) -> list[str]:
        terms, stride = [], 1
        for index, size in reversed([*zip(indices, shape, strict=True)]):
            terms.append(self._offset(index, size) + f" * {stride}" * (stride > 1))
            stride *= size
        return terms

    def _row(self, read: Expr) -> str:
        place, indices = self.storage[array_of(read)], read.args[1:]
        stride, terms = self.storage.extents[place.array].stride, [self.storage.first_row(array_of(read))]
        if place.window:
            terms.append(f"-{stride} * (1 + {self._offset(indices[0], place.shape[0])})")
        terms += [str(-stride * place.lag)] * bool(place.lag)
        return " + ".join(terms + self._flattened(indices[place.window :], place.shape[place.window :]))

    def _is_scattered(self, read: Expr) -> bool:
        """Whether the lanes may read different elements."""
        return any(map(self._differs, read.args[1:]))

    def _read(self, read: Expr) -> str:
        source = array_of(read)
        if isinstance(source, Numbers):
            array = home_of(source).template.removesuffix("[{}]")
            row = " + ".join(self._flattened(read.args[1:], source.values.shape))
        else:
            array, row = self.storage[source].array, self._row(read)
        if not self._is_scattered(read):
            return f"{array}[{row}]"
        return f"gather(space.{array}, {row})" if array in SLOPES else f"look_up({array}, {row})"

    def _add_slope(self, read: Expr, code: str) -> None:
        if self._is_scattered(read):
            self.line(
                f"scatter(space.{SLOPES[self.storage[array_of(read)].array]}, {self._row(read)}, {code})"
            )
        else:
            self.line(f"{self.slope_of(read)} += {code}")

    def condition(self, expression: Expr) -> str:
        """The name of a truth value."""
        if (expression, True) not in self._known:
            self._known[expression, True] = self.named(self._test(expression))
        return self._known[expression, True]

    def _test(self, expression: Expr) -> str:
        kind, parts = type(expression), expression.args
        if kind in _COMPARISONS:
            return f" {_COMPARISONS[kind]} ".join(map(self.value, parts))
        if kind in _JUNCTIONS:
            return f" {_JUNCTIONS[kind]} ".join(map(self.condition, parts))
        if kind is seen:
            return f"~math.isnan({self.value(parts[0])})"
        return (
            f"~{self.condition(parts[0])}" if kind is functions.negate else f"{self.value(expression)} != 0.0"
        )

    def value(self, expression: Expr) -> str:
        """A name or a number. Whatever is still needed for it is written first."""
        if expression.is_Atom and not expression.is_Symbol:
            code = literal(float(expression)) if expression.is_extended_real else "nan"
            return f"({code})" if code.startswith("-") else code
        if (expression, False) not in self._known:
            name = (
                self._loop(expression)
                if isinstance(expression, Binder)
                else self.named(self._code(expression))
            )
            self._known[expression, False] = name
        return self._known[expression, False]

    def _code(self, expression: Expr) -> str:
        parts = expression.args
        if isinstance(expression, Index):
            return f"float({self._whole(expression)})"
        if _is_read(expression):
            return self._read(expression)
        if expression.is_Add or expression.is_Mul:
            return (" + " if expression.is_Add else " * ").join(map(self.value, parts))
        if expression.is_Pow or isinstance(expression, functions.power):
            return self._power(*parts)
        if isinstance(expression, functions.Truth):
            return f"select({self.condition(expression)}, 1.0, 0.0)"
        if isinstance(expression, choose):
            return f"select({self.condition(parts[0])}, {self.value(parts[1])}, {self.value(parts[2])})"
        if isinstance(expression, functions.quotient):
            return " / ".join(map(self.value, parts))
        arguments, name = [*map(self.value, parts)], type(expression).__name__
        if not isinstance(expression, _CALLABLE):
            raise Unsuited(f"{name} has no derivative")
        if isinstance(expression, functions.OfLaw):
            arguments[0] = str(int(parts[0]))
        return f"{_RENAMED.get(name, name)}({', '.join(arguments)})"

    def _power(self, base: Expr, exponent: Expr) -> str:
        def raised(power: Expr) -> str:
            return self.value(base if power == 1 else sympy.Pow(base, power, evaluate=False))

        if exponent.is_Rational and exponent.q <= 2 and abs(exponent.p) <= MOST_FACTORS:
            if exponent in (-1, -S.Half):
                return f"1.0 / {raised(-exponent)}"
            if exponent == S.Half:
                return f"math.sqrt({self.value(base)})"
            return " * ".join([raised(sympy.sign(exponent) / exponent.q)] * abs(exponent.p)) or "1.0"
        if base.is_positive or (exponent.is_Number and not float(exponent).is_integer()):
            return f"exp({self.value(exponent)} * log({self.value(base)}))"
        return f"power({self.value(base)}, {self.value(exponent)})"

    @contextmanager
    def _rounds(self, loop: Binder) -> Iterator[None]:
        """The block of a sum's terms. What is the same in all of them is computed before it."""
        body, index, length = loop.args
        for part in _outside(body, frozenset([index])):
            if not isinstance(part, Numbers):
                self.value(part)
        end = self._whole(length + 1) if _whole_range(length) else f"int(lane({self.value(length)}, 0)) + 1"
        # An enclosing loop may have the same index, so the counter gets a name of its own.
        outer, counter = self._counters, f"v{next(self._count)}"
        with self.block(f"for {counter} in range(1, {end}):"):
            self._counters = outer | {index: counter}
            self._known = ChainMap(
                {key: name for key, name in self._known.items() if index not in symbols_of(key[0])}
            )
            yield
        self._counters = outer

    def _loop(self, loop: Binder) -> str:
        start = "-inf" if isinstance(loop, greatest) else "0.0"
        result = self.named(f"spread({start})" if self.varies(loop.args[0]) else start)
        with self._rounds(loop):
            term = self.value(loop.args[0])
            self.line(
                f"{result} = " + (f"maximum({result}, {term})" if start != "0.0" else f"{result} + {term}")
            )
        return result

    def _operands(self, expression: Expr) -> list[Expr]:
        """The parts through which a slope flows."""
        if _is_read(expression) or expression in self._accumulators:
            return []
        if isinstance(expression, Binder):
            parts = list(_outside(expression.args[0], frozenset([expression.args[1]])))
        else:
            parts = list(expression.args[isinstance(expression, choose) :])
        return [part for part in dict.fromkeys(parts) if self._has_slope(part)]

    def _has_slope(self, expression: Expr) -> bool:
        if _is_read(expression):
            return self.storage.varies(array_of(expression))
        return not isinstance(expression, STEP_FUNCTIONS) and self.varies(expression)

    def reverse(self, expression: Expr, adjoint: str, guarded: bool) -> None:
        """Add `adjoint` times the expression's derivatives to the slopes of what it reads.

        If `guarded`, the adjoint may be zero in a lane, which then adds zero whatever the derivatives are.
        """
        order: dict[Expr, None] = {}

        def visit(node: Expr) -> None:
            if node not in order:
                for part in self._operands(node):
                    visit(part)
                order[node] = None

        if not self._has_slope(expression):
            return
        visit(expression)
        shares, doubtful = {expression: [adjoint]}, {expression} if guarded else set()
        for node in (node for node in reversed(order) if node in shares):
            total = shares[node][0] if len(shares[node]) == 1 else self.named(" + ".join(shares[node]))
            if node in self._accumulators:
                self.line(f"{self._accumulators[node]} += {total}")
                continue
            if _is_read(node):
                self._add_slope(node, total)
                continue
            for part, share in self._shares(node, total, node in doubtful):
                shares.setdefault(part, []).append(share)
                if node in doubtful or isinstance(node, _GUARDING):
                    doubtful.add(part)

    def _shares(self, node: Expr, adjoint: str, guarded: bool) -> Iterator[tuple[Expr, str]]:
        """What an operation passes on to each of its operands."""
        if isinstance(node, Binder):
            yield from self._reverse_loop(node, adjoint, guarded)
            return
        parts = node.args
        for place, part in enumerate(parts):
            if not self._has_slope(part) or (isinstance(node, choose) and place == 0):
                continue
            if node.is_Add:
                yield part, adjoint
            elif isinstance(node, choose):
                cases = f"{adjoint}, 0.0" if place == 1 else f"0.0, {adjoint}"
                yield part, self.named(f"select({self.condition(parts[0])}, {cases})")
            else:
                others = parts[:place] + parts[place + 1 :]
                is_product = node.is_Mul or isinstance(node, times)
                factor = " * ".join(map(self.value, others if is_product else _slope_factors(node, place)))
                careful = guarded and any(item.free_symbols for item in (others if is_product else parts))
                product = f"times({adjoint}, {factor})" if careful else f"{adjoint} * {factor}"
                yield part, self.named(factor if adjoint == "1.0" else product)

    def _reverse_loop(self, loop: Binder, adjoint: str, guarded: bool) -> Iterator[tuple[Expr, str]]:
        outer, body = self._accumulators, loop.args[0]
        own = {part: self.named("spread(0.0)") for part in self._operands(loop)}
        if isinstance(loop, greatest):
            top, left = self.value(loop), self.named(f"spread(0.0) + {adjoint}")
        self._accumulators = own
        with self._rounds(loop):
            if isinstance(loop, greatest):
                # The first of the largest terms takes it all.
                adjoint = self.named(f"select({self.value(body)} == {top}, {left}, 0.0)")
                self.line(f"{left} -= {adjoint}")
            self.reverse(body, adjoint, guarded or isinstance(loop, greatest))
        self._accumulators = outer
        yield from own.items()
