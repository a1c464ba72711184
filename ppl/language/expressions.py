"""Syntax trees to sympy expressions. The text is never evaluated: each node is built by its own rule."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import sympy
from sympy import Expr, S

from ppl.distributions import functions
from ppl.distributions.arrays import Binder, Index, Shape, free_indices, summed
from ppl.distributions.evaluation import evaluate, grid, loop_size
from ppl.distributions.functions import FALSE, TRUE, both, either, equal, less, less_equal, negate, number
from ppl.errors import ModelError
from ppl.language.array_functions import ARRAY_FUNCTIONS
from ppl.language.catalogue import Mistake, Span
from ppl.language.declarations import MOST_AXES
from ppl.language.function_table import DOMAINS, FUNCTIONS, OF_ARRAYS, ROUNDING, check_call
from ppl.language.program import Hazard
from ppl.language.scope import Scope
from ppl.language.subscripts import LONGEST_LOOP, Subscripts, is_fractional
from ppl.language.syntax import RESERVED, Node
from ppl.language.tensors import Tensor, described, position, sum_over

LARGEST_EXACT_POWER = 64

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
        self.subscripts = Subscripts(self)
        self.reached: Expr = TRUE  # the condition under which the current branch is evaluated
        self._exact_division = False
        self._frames: list[Shape] = []
        self.inner: list[Index] = []  # of the sums, lists and slices being translated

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
        silent: bool = False,
    ) -> None:
        """One that rests on constants and indices alone is settled here, and raised as `certain`."""
        condition = both(self.reached, condition)
        loops = [index for index in self.inner if index in condition.free_symbols]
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
            self.hazards.append(Hazard(condition, reason, pole, silent=silent))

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
        if self.reached == FALSE:
            return S.One
        raise self.not_a_number(node)

    @staticmethod
    def not_a_number(node: Node) -> ModelError:
        remedy = "Check for a division by zero, a root or log of a negative number, or a size past 1e308."
        return Mistake.NOT_A_NUMBER.error("this has no finite, real value", remedy, node.span)

    @contextmanager
    def _only_if(self, condition: Expr) -> Iterator[None]:
        outer, self.reached = self.reached, both(self.reached, condition)
        yield
        self.reached = outer

    @contextmanager
    def dividing_exactly(self) -> Iterator[None]:
        outer, self._exact_division = self._exact_division, True
        yield
        self._exact_division = outer

    def _number(self, node: Node) -> Expr:
        value = float(node.parts[0].text)
        return number(value) if math.isfinite(value) else S.NaN

    def _infinity(self, _: Node) -> Expr:
        return S.Infinity

    def _name(self, node: Node) -> Expr:
        return self.subscripts.sliced(
            node, lambda: self.subscripts.pick(*self.scope.resolve(node, self.subscripts.time), node)
        )

    _indexed = _name

    def _part(self, node: Node) -> Expr:
        return self.subscripts.sliced(
            node, lambda: self.subscripts.pick(self.tensor(node.parts[0]), node.parts[1:], node)
        )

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
        outer, inner = dict(self.scope.loops), self.inner
        indices = self.bind(loops.parts)
        if len(inner + indices) > MOST_AXES:
            raise Mistake.TOO_LARGE.error(
                f"loops are nested more than {MOST_AXES} deep", "Use fewer.", loops.span
            )
        self.inner = inner + indices
        self.check_length(S.One, self.inner, loops.span)
        tensor = self.tensor(body)
        self.scope.loops, self.inner = outer, inner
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
        self.subscripts.summed = arguments[0]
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
        with self.dividing_exactly():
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
        check_call(node.parts[0], self.scope)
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
        check_call(node, self.scope)
        if name.text in OF_ARRAYS:
            return self._of_arrays(name.text, [argument.parts[0] for argument in arguments], node.span)
        if name.text in ROUNDING:
            with self.dividing_exactly():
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


def _overflows(value: Expr) -> bool:
    return bool(value.is_finite and abs(value) > 1.7e308)


def _unwieldy(exact: Expr) -> bool:
    return max(abs(exact.p), exact.q) > functions.EXACT_INTEGERS
