"""Syntax trees to sympy expressions. The text is never evaluated: each node is built by its own rule."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import sympy
from sympy import Expr, S

from ppl.distributions import functions
from ppl.distributions.arrays import Axis, Binder, Index, Shape, free_indices, summed
from ppl.distributions.evaluation import evaluate, grid, loop_size
from ppl.distributions.functions import FALSE, TRUE, both, either, equal, less, less_equal, negate, number
from ppl.distributions.registry import FAMILIES
from ppl.errors import ModelError, suggestion
from ppl.language.array_functions import ARRAY_FUNCTIONS
from ppl.language.catalogue import Mistake, Span
from ppl.language.declarations import MOST_AXES
from ppl.language.program import Hazard
from ppl.language.scope import NOW, Scope
from ppl.language.syntax import RESERVED, Node
from ppl.language.tensors import Tensor, described, position, sum_over

LARGEST_EXACT_POWER = 64
LONGEST_LOOP = 10_000_000  # the terms in one statement, counting those of its sums

FUNCTIONS: dict[str, Callable[..., Expr]] = {
    "exp": sympy.exp,
    "log": sympy.log,
    "log1p": functions.log1p,
    "expm1": functions.expm1,
    "sqrt": sympy.sqrt,
    "abs": functions.absolute,
    "min": lambda *values: functools.reduce(functions.minimum, values),
    "max": lambda *values: functools.reduce(functions.maximum, values),
    "sin": functions.sin,
    "cos": functions.cos,
    "atan2": functions.atan2,
    "tanh": functions.tanh,
    "logit": lambda value: sympy.log(value) - functions.log1p(-value),
    "expit": functions.expit,
    "floor": functions.floor,
    "ceil": functions.ceil,
    "round": functions.rint,
    "lgamma": functions.log_gamma,
    "erf": functions.erf,
    "Phi": functions.Phi,
}
VARIADIC = ("min", "max")
ROUNDING = ("floor", "ceil", "round")
OF_ARRAYS = ("sum", "categories", *ARRAY_FUNCTIONS)
# The interval on which a function is real, and whether it is infinite at the ends.
DOMAINS = {
    "log": (S.Zero, S.Infinity, True),
    "log1p": (S.NegativeOne, S.Infinity, True),
    "logit": (S.Zero, S.One, True),
    "sqrt": (S.Zero, S.Infinity, False),
}
COMPARISONS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "<": less,
    "<=": less_equal,
    ">": lambda left, right: less(right, left),
    ">=": lambda left, right: less_equal(right, left),
    "==": equal,
    "!=": lambda left, right: negate(equal(left, right)),
}
NOT_REAL = (S.NaN, S.ComplexInfinity, S.ImaginaryUnit)


class Translator:
    """Translates the expressions of one statement, and gathers their hazards.

    Arithmetic is the same for numbers and arrays: `translate` gives the element at the `positions`, and the
    shapes that it meets are broadcast into that of the enclosing `tensor`.
    """

    def __init__(self, scope: Scope) -> None:
        self.scope, self.shapes = scope, scope.environment.shapes
        self.hazards: list[Hazard] = []
        self.indexed: list[tuple[Node, Shape]] = []  # each subscript, with the axes from its own on
        self._reached: Expr = TRUE  # the condition under which the current branch is evaluated
        self._exact_division = False
        self._frames: list[Shape] = []
        self._inner: list[Index] = []  # of the sums, lists and slices being translated
        self._summed: Node | None = None  # the argument of the latest sum, whose slices may vary in length
        self._slices: list[
            tuple[Index, Expr]
        ] = []  # each one's counter, and the condition for it to be inside

    @contextmanager
    def broadcasting(self) -> Iterator[Callable[[], Shape]]:
        """Gives a function that tells the shape of all that has been translated within."""
        self._frames.append(())
        depth = len(self._frames) - 1
        yield lambda: self._frames[depth]
        self._frames.pop()

    def tensor(self, node: Node) -> Tensor:
        with self.broadcasting() as shape:
            return Tensor(self.translate(node), shape())

    def scalar(self, node: Node, what: str) -> Expr:
        tensor = self.tensor(node)
        if tensor.shape:
            problem = f"{what} must be a single number, and this is {described(tensor.shape)}"
            raise Mistake.SHAPE.error(
                problem, "Pick an element, with a loop if need be: ... for k in K.", node.span
            )
        return tensor.value

    def emit(self, tensor: Tensor, span: Span) -> Expr:
        if (shape := self.shapes.broadcast(self._frames[-1], tensor.shape)) is None:
            problem = (
                f"this is {described(tensor.shape)}, and it is combined with {described(self._frames[-1])}"
            )
            remedy = "Arithmetic goes element by element, so make the lengths agree. A matrix product is @."
            raise Mistake.SHAPE.error(problem, remedy, span)
        self._frames[-1] = shape
        return tensor.value

    def hazard(
        self,
        condition: Expr,
        reason: str,
        pole: bool = False,
        certain: Callable[[], ModelError] | None = None,
    ) -> None:
        """One that rests on constants and indices alone is settled here, and raised as `certain`."""
        condition = both(self._reached, condition)
        loops = [index for index in self._inner if index in condition.free_symbols]
        for from_end in range(1, max(map(len, self._frames), default=0) + 1):
            if position(from_end) in condition.free_symbols:
                axis = next(shape[-from_end] for shape in reversed(self._frames) if len(shape) >= from_end)
                loops.append(self.shapes.index("j", axis))
                condition = condition.xreplace({position(from_end): loops[-1]})
        condition = less(0, summed(condition, loops)) if loops else condition
        indices = free_indices(condition)
        if condition.free_symbols == set(indices) and not (condition.is_Number and certain is None):
            self.check_length(condition, indices, self.scope.reader.span)
            if not evaluate(condition, grid(indices)).any() or any(
                item.axis.open for item in indices + loops
            ):
                return
            if not pole:
                remedy = "Change the constants, or leave that element out with `a if c else b`."
                raise (
                    certain()
                    if certain
                    else Mistake.NOT_A_NUMBER.error(reason, remedy, self.scope.reader.span)
                )
        if condition != FALSE:
            self.hazards.append(Hazard(condition, reason, pole))

    @staticmethod
    def check_length(expression: Expr, indices: Sequence[Index], span: Span) -> None:
        if math.prod(index.axis.size for index in indices) * loop_size(expression) > LONGEST_LOOP:
            remedy = "Shorten its axes, or give its inner sums names on lines of their own."
            raise Mistake.TOO_LARGE.error(f"this takes more than {LONGEST_LOOP:,} terms", remedy, span)

    def translate(self, node: Node) -> Expr:
        value = getattr(self, f"_{node.kind}")(node)
        if value.is_Integer and abs(value.p) <= functions.EXACT_INTEGERS:
            return value
        self.shapes.check_size(value, node.span)
        if not value.free_symbols and value.has(Binder):
            self.check_length(value, [], node.span)
            value = number(float(evaluate(value, {})))
        if value.has(*NOT_REAL) or any(map(_overflows, value.atoms(sympy.Number))):
            return self._undefined(node)
        if value.is_number and not value.is_Number:
            if value.has(functions.Primitive) or _overflows(value := value.evalf(17)):
                return self._undefined(node)
            return number(float(value))
        if any(_unwieldy(exact) for exact in value.atoms(sympy.Rational)):
            return value.xreplace(
                {n: sympy.Float(float(n)) for n in value.atoms(sympy.Rational) if _unwieldy(n)}
            )
        return number(float(value)) if value.is_Float else value

    def _undefined(self, node: Node) -> Expr:
        if self._reached == FALSE:
            return S.One
        raise self.not_a_number(node)

    @staticmethod
    def not_a_number(node: Node) -> ModelError:
        remedy = "Check for a division by zero, a root or log of a negative number, or a size past 1e308."
        return Mistake.NOT_A_NUMBER.error("this has no finite, real value", remedy, node.span)

    @contextmanager
    def _only_if(self, condition: Expr) -> Iterator[None]:
        outer, self._reached = self._reached, both(self._reached, condition)
        yield
        self._reached = outer

    @contextmanager
    def _dividing_exactly(self) -> Iterator[None]:
        outer, self._exact_division = self._exact_division, True
        yield
        self._exact_division = outer

    def _number(self, node: Node) -> Expr:
        value = float(node.parts[0].text)
        return number(value) if math.isfinite(value) else S.NaN

    def _infinity(self, _: Node) -> Expr:
        return S.Infinity

    def _name(self, node: Node) -> Expr:
        return self._sliced(node, lambda: self._pick(*self.scope.resolve(node, self._time), node))

    _indexed = _name

    def _part(self, node: Node) -> Expr:
        return self._sliced(node, lambda: self._pick(self.tensor(node.parts[0]), node.parts[1:], node))

    def _sliced(self, node: Node, pick: Callable[[], Tensor]) -> Expr:
        """Pick an element with a counter for each slice, and then make those counters the leading axes."""
        outer, self._slices, in_sum = (self._slices, self._inner, self._reached), [], node is self._summed
        tensor, slices = pick(), self._slices
        self._slices, self._inner, self._reached = outer
        inside = functools.reduce(both, (condition for _, condition in slices), TRUE)
        if inside != TRUE and not in_sum:
            remedy = (
                "Only sum takes such a slice, as in sum(v[1:k]). Elsewhere write a loop with `a if c else b`."
            )
            raise Mistake.SHAPE.error("the length of this slice is not a constant", remedy, node.span)
        tensor = Tensor(functions.choose(inside, tensor.value, 0), tensor.shape)
        return self.emit(tensor.along([counter for counter, _ in slices]), node.span)

    def _subscript(self, node: Node, what: str, axis: Axis | None = None) -> Expr:
        with self._dividing_exactly():
            if node.kind != "slice":
                return self.scalar(node, what)
            ends = [
                None if part.kind == "COLON" else self.scalar(part, what)
                for part in (node.parts[0], node.parts[-1])
            ]
        if axis is None and None in ends:
            raise Mistake.INDEX.error(
                "a slice of time needs both of its ends", "Write it like x[t-6:t].", node.span
            )
        first = S.One if ends[0] is None else ends[0]
        length = sympy.expand((S(axis.size) if axis and ends[1] is None else ends[1]) - first + 1)
        lengths = self._over_loops(length)
        if unknown := bool(axis and axis.open) or any(
            symbol.name.endswith("#size") for symbol in length.free_symbols
        ):
            length, lengths = S.One, [axis.size if axis and node.text == ":" else 1]
        if (
            lengths is None
            or any(size % 1 for size in lengths)
            or not 1 <= max(lengths, default=1) <= LONGEST_LOOP
        ):
            remedy = (
                "A slice includes both ends, as in v[2:4], and constants or loops must decide its length."
            )
            raise Mistake.INDEX.error(f"{node.text} is not a slice with a known length", remedy, node.span)
        own = (
            axis
            if axis and node.text == ":"
            else Axis(node.text * unknown, int(max(lengths, default=1)), unknown)
        )
        counter = self.shapes.index("j", own)
        inside = TRUE if length.is_Number else less_equal(counter, length)
        self._slices.append((counter, inside))
        self._inner, self._reached = [*self._inner, counter], both(self._reached, inside)
        return first + counter - 1

    def _over_loops(self, value: Expr) -> list[float] | None:
        """The distinct values that it takes in the branch at hand; None if more than the loops decides them."""
        if value.is_Number:
            return [float(value)]
        indices = free_indices(value)
        if value.free_symbols != {*indices}:
            return None
        conditions = [
            part
            for part in _conjuncts(self._reached)
            if part.free_symbols == {*free_indices(part)}
            and all(index.axis.size for index in free_indices(part))
        ]
        reached = functools.reduce(both, conditions, TRUE)
        indices = free_indices(sympy.Tuple(value, reached))
        self.check_length(value, indices, self.scope.reader.span)
        values, taken = np.broadcast_arrays(*(evaluate(part, grid(indices)) for part in (value, reached)))
        return np.unique(values[taken != 0]).tolist()

    def _time(self, node: Node, change: Callable[[Expr], Expr]) -> tuple[Expr, list[float] | None]:
        outer = self.scope.loops
        self.scope.loops = outer | {"t": NOW}
        value = sympy.expand(change(self._subscript(node, "a time")))
        self.scope.loops = outer
        # Until the data give an axis its length, any lag will do.
        value = value.xreplace(
            {symbol: S.One for symbol in value.free_symbols if symbol.name.endswith("#size")}
        )
        return value, self._over_loops(value)

    def _pick(self, tensor: Tensor, subscripts: Sequence[Node], node: Node) -> Tensor:
        name = node.parts[0].text
        if len(subscripts) > len(tensor.shape):
            remedy = f"Write {name} with no index." if len(subscripts) == len(node.parts) - 1 else ""
            remedy = "Give it fewer indices." if tensor.shape or not remedy else remedy
            error = Mistake.INDEX.error(f"{name} is {described(tensor.shape)}", remedy, node.span)
            if not tensor.is_lone_lag:
                raise error
            self.shapes.deferred.append(error)
            return tensor
        self.indexed += [(subscript, tensor.shape[place:]) for place, subscript in enumerate(subscripts)]
        return tensor.at(*(self._index(name, *pair) for pair in zip(subscripts, tensor.shape, strict=False)))

    def _index(self, name: str, node: Node, axis: Axis) -> Expr:
        index = self._subscript(node, "an index", axis)
        if isinstance(index, Index) and (axis.open or index.axis.open):
            self.shapes.match(axis, index.axis)
        elif axis.open and index.is_Integer and index > axis.size:
            self.shapes.implied.setdefault(axis.name, Axis("", int(index), open=True))
        elif not (isinstance(index, Index) and index.axis.size <= axis.size):
            reason = (
                f"an index of {name} must be a whole number from 1 to {axis.size}, and {node.text} is not"
            )
            remedy = "Indices count from 1. To leave an element out, write `a if c else b`."
            wrong = either(either(less(index, 1), less(axis.size, index)), is_fractional(index))
            self.hazard(wrong, reason, certain=lambda: Mistake.INDEX.error(reason, remedy, node.span))
        return index

    def _list(self, node: Node) -> Expr:
        return self.emit(self.shapes.stack([self.tensor(part) for part in node.parts], node.span), node.span)

    def bind(self, loops: Sequence[Node]) -> list[Index]:
        """Bring the loops' counters into scope."""
        for name, axis in (loop.parts for loop in loops):
            if name.text in RESERVED:
                raise Mistake.RESERVED.error(
                    f"{name.text} cannot count a loop", "Choose another name.", name.span
                )
            self.scope.loops[name.text] = self.shapes.index(name.text, self.scope.environment.axis(axis))
        return [self.scope.loops[loop.parts[0].text] for loop in loops]

    def _looped(self, body: Node, loops: Node) -> tuple[Tensor, list[Index]]:
        outer, inner = dict(self.scope.loops), self._inner
        indices = self.bind(loops.parts)
        if len(inner + indices) > MOST_AXES:
            raise Mistake.TOO_LARGE.error(
                f"loops are nested more than {MOST_AXES} deep", "Use fewer.", loops.span
            )
        self._inner = inner + indices
        self.check_length(S.One, self._inner, loops.span)
        tensor = self.tensor(body)
        self.scope.loops, self._inner = outer, inner
        return tensor, indices

    def _comprehension(self, node: Node) -> Expr:
        tensor, indices = self._looped(*node.parts)
        return self.emit(tensor.along(indices), node.span)

    def _reduction(self, node: Node) -> Expr:
        name = node.parts[0]
        if name.text != "sum" or self.scope.defines("sum"):
            remedy = "Only the function sum takes a loop. For a product, write exp(sum(log(...) for k in K))."
            raise Mistake.UNKNOWN_FUNCTION.error(f"{name.text} cannot run over an axis", remedy, name.span)
        tensor, indices = self._looped(*node.parts[1:])
        return self.emit(Tensor(functools.reduce(sum_over, indices, tensor.value), tensor.shape), node.span)

    def _of_arrays(self, name: str, arguments: Sequence[Node], span: Span) -> Expr:
        if name in ARRAY_FUNCTIONS:
            return self.emit(ARRAY_FUNCTIONS[name](self.shapes, span, *map(self.tensor, arguments)), span)
        if name == "categories":
            column = self.scope.column(arguments[0])
            indices = [self.scalar(node, "an index") for node in arguments[1:]]
            return self.scope.environment.categories(column, indices, arguments[0].span)
        self._summed = arguments[0]
        tensor = self.tensor(arguments[0])
        indices = [self.shapes.index("j", axis) for axis in tensor.shape]
        return functools.reduce(sum_over, indices, tensor.at(*indices).value)

    def _conditional(self, node: Node) -> Expr:
        condition = self.translate(node.parts[1])
        with self._only_if(condition):
            chosen = self.translate(node.parts[0])
        with self._only_if(negate(condition)):
            return functions.choose(condition, chosen, self.translate(node.parts[2]))

    def _conjunction(self, node: Node) -> Expr:
        result = TRUE
        for part in node.parts:
            with self._only_if(result):
                result = both(result, self.translate(part))
        return result

    def _disjunction(self, node: Node) -> Expr:
        result = FALSE
        for part in node.parts:
            with self._only_if(negate(result)):
                result = either(result, self.translate(part))
        return result

    def _logical_not(self, node: Node) -> Expr:
        return negate(self.translate(node.parts[0]))

    def _comparison(self, node: Node) -> Expr:
        with self._dividing_exactly():
            values = [self.translate(part) for part in node.parts[::2]]
        pairs = zip(node.parts[1::2], values, values[1:], strict=False)
        return functools.reduce(both, [COMPARISONS[sign.text](left, right) for sign, left, right in pairs])

    def _sum(self, node: Node) -> Expr:
        signs = [1, *(-1 if sign.kind == "MINUS" else 1 for sign in node.parts[1::2])]
        return sympy.Add(
            *(sign * self.translate(part) for sign, part in zip(signs, node.parts[::2], strict=True))
        )

    def _signed(self, node: Node) -> Expr:
        value = self.translate(node.parts[1])
        return -value if node.parts[0].kind == "MINUS" else value

    def _product(self, node: Node) -> Expr:
        result = self.tensor(node.parts[0])
        combine = {
            "STAR": lambda left, right, _: left * right,
            "SLASH": self._divide,
            "PERCENT": self._remainder,
        }
        for operator, part in zip(node.parts[1::2], node.parts[2::2], strict=True):
            if operator.kind == "AT":
                result = self.shapes.product(result, self.tensor(part), operator.span)
                continue
            with self.broadcasting() as shape:
                left, right = self.emit(result, node.span), self.translate(part)
                result = Tensor(combine[operator.kind](left, right, part), shape())
        return self.emit(result, node.span)

    def _divide(self, top: Expr, bottom: Expr, node: Node) -> Expr:
        if bottom.is_zero:
            return S.NaN
        if not bottom.is_Number:
            self.hazard(equal(bottom, 0), f"it divides by {node.text}, which is zero", pole=True)
            return functions.quotient(top, bottom) if self._exact_division else top / bottom
        rounds = abs(math.frexp(float(bottom))[0]) != 0.5
        return functions.quotient(top, bottom) if rounds and not top.is_Number else top / bottom

    def _remainder(self, top: Expr, bottom: Expr, node: Node) -> Expr:
        if bottom.is_zero:
            return S.NaN
        self.hazard(equal(bottom, 0), f"it divides by {node.text}, which is zero", pole=True)
        return functions.remainder(top, bottom)

    def _truncated(self, node: Node) -> Expr:
        self.check_call(node.parts[0])
        remedy = "Only a distribution can be truncated. To bound a value, write min(max(a, lo), hi)."
        raise Mistake.SYNTAX.error("unexpected 'in'", remedy, node.span)

    def _power(self, node: Node) -> Expr:
        base, exponent = map(self.translate, node.parts)
        if base.is_Number and exponent.is_Number:
            try:
                return number(math.pow(float(base), float(exponent)))
            except (ArithmeticError, ValueError):
                return S.NaN
        written = node.parts[0].text
        fractional = TRUE if exponent.is_Number and not exponent.is_Integer else is_fractional(exponent)
        self.hazard(both(less(base, 0), fractional), f"{written} is negative and has a fractional power")
        self.hazard(
            both(equal(base, 0), less(exponent, 0)), f"{written} is zero and has a negative power", True
        )
        if exponent.is_Number and abs(exponent) <= LARGEST_EXACT_POWER and float(2 * exponent).is_integer():
            return base ** sympy.Rational(int(2 * exponent), 2)
        return functions.power(base, exponent)

    def _call(self, node: Node) -> Expr:
        name, *arguments = node.parts
        self.check_call(node)
        if name.text in OF_ARRAYS:
            return self._of_arrays(name.text, [argument.parts[0] for argument in arguments], node.span)
        if name.text in ROUNDING:
            with self._dividing_exactly():
                return FUNCTIONS[name.text](self.translate(arguments[0].parts[0]))
        values = [self.translate(argument.parts[0]) for argument in arguments]
        if name.text in DOMAINS:
            lower, upper, has_poles = DOMAINS[name.text]
            value, inner = values[0], arguments[0].text
            outside = "negative" if (lower, upper) == (0, S.Infinity) else "out of range"
            self.hazard(
                either(less(value, lower), less(upper, value)), f"in {node.text}, {inner} is {outside}"
            )
            if has_poles:
                at_pole = either(equal(value, lower), equal(value, upper) if upper.is_finite else FALSE)
                self.hazard(at_pole, f"{node.text} is infinite", pole=True)
        return FUNCTIONS[name.text](*values)

    def check_call(self, node: Node) -> None:
        name, span, arguments = node.parts[0].text, node.parts[0].span, node.parts[1:]
        if self.scope.defines(name):
            remedy = f"Write {name} * (...) for a product. A model's own name hides a function: rename it."
            raise Mistake.UNKNOWN_FUNCTION.error(f"{name} is a variable here, not a function", remedy, span)
        if name in (*FAMILIES, "Stationary"):
            remedy = f"A distribution stands alone after ~. Give the draw a name: e[t] ~ {name}(...)."
            raise Mistake.UNKNOWN_FUNCTION.error(f"{name} is a distribution, not a function", remedy, span)
        if name not in (known := (*FUNCTIONS, *OF_ARRAYS)):
            remedy = f"{suggestion(name, known)}The functions are {', '.join(known)}."
            raise Mistake.UNKNOWN_FUNCTION.error(f"there is no function {name}", remedy, span)
        fits = len(arguments) >= 2 if name in VARIADIC else len(arguments) == 1
        fits = {
            "categories": bool(arguments),
            "atan2": len(arguments) == 2,
            "outer": len(arguments) == 2,
        }.get(name, fits)
        if not fits or any(len(argument.parts) > 1 for argument in arguments):
            count, example = ("two or more arguments", "a, b") if name in VARIADIC else ("one argument", "a")
            count, example = {"atan2": ("two arguments", "y, x"), "outer": ("two arguments", "u, v")}.get(
                name, (count, example)
            )
            problem = f"{name} takes {count}, with no keyword"
            raise Mistake.ARGUMENTS.error(problem, f"Write {name}({example}).", node.span)


def _conjuncts(condition: Expr) -> list[Expr]:
    return (
        [own for part in condition.args for own in _conjuncts(part)]
        if isinstance(condition, both)
        else [condition]
    )


def is_fractional(value: Expr) -> Expr:
    return less(functions.floor(value), value)


def _overflows(value: Expr) -> bool:
    return bool(value.is_finite and abs(value) > 1.7e308)


def _unwieldy(exact: Expr) -> bool:
    return max(abs(exact.p), exact.q) > functions.EXACT_INTEGERS
