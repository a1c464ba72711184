"""One pass over a model's statements, which translates each when it is first needed.

A shape can be needed before it is known: a state reads its own past, and a symmetric Dirichlet takes its length
from its use. The pass then assumes one, and the checker runs another with whatever `Hints` this one found.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S

from ppl.distributions.arrays import Axis, Index, Numbers, Shape, element, sizes
from ppl.distributions.distribution import Distribution
from ppl.distributions.families import NORMAL
from ppl.distributions.registry import FAMILIES
from ppl.errors import ModelError, suggestion
from ppl.language import constants
from ppl.language.arguments import matched
from ppl.language.calls import Statement, translate_distribution
from ppl.language.catalogue import Mistake, Report, Span
from ppl.language.declarations import COLUMNS, Declaration, Declarations, Role, comes_from_data, index_text
from ppl.language.expressions import Translator
from ppl.language.first_values import FirstValues, by_time, time_of, times_of
from ppl.language.function_table import check_call
from ppl.language.program import Definition, Sizes, side_of
from ppl.language.scope import BUILT_IN, Abandoned, Scope, unknown_name
from ppl.language.syntax import Node
from ppl.language.tensors import Shapes, Tensor, described, positions
from ppl.language.variables import Piece, assembled, check_overlaps, whole_shape

STAND_IN_LENGTH = 2
# These may only echo a mistake in a statement that this one reads.
ECHOES = (Mistake.SHAPE.code, Mistake.INDEX.code)


@dataclass
class Hints:
    shapes: dict[str, Shape] = field(default_factory=dict)  # of variables
    axes: dict[str, Axis] = field(default_factory=dict)  # for the open ones


def length_name(name: str) -> str:
    """Of the open axis of a symmetric Dirichlet."""
    return f"the length of {name}"


class Definitions:
    def __init__(
        self, found: Declarations, overrides: Mapping[str, Any], given: Sizes, hints: Hints, report: Report
    ) -> None:
        self.declarations, self.shapes, self.report = found, Shapes(), report
        self._overrides, self._given, self._hints = overrides, given, hints
        self.firsts = FirstValues(self)
        self.constants: dict[str, Any] = {}
        self.coded: dict[str, int] = {}
        self.assumed: dict[str, list[Shape]] = {}
        self.failed: set[str] = set(found.broken)
        self.scopes: dict[Declaration, Scope] = {}
        self.picked_by: dict[
            str, Axis
        ] = {}  # for a variable that serves as an index, the axis that it picks from
        self._done: dict[Declaration, Any] = {}
        self._value_shapes: dict[Declaration, Shape] = {}
        self._wholes: dict[tuple[str, str | None, Shape], Tensor] = {}
        self._busy: list[Declaration] = []
        self._pieces: dict[tuple[str, bool], list[Piece]] = {}

    def result(self, declaration: Declaration) -> Any:
        """A Definition, or a constant's Tensor, or an Axis. None if the statement has a mistake."""
        if declaration not in self._done:
            self._busy.append(declaration)
            self.scopes[declaration] = scope = Scope(declaration, self)
            try:
                self._done[declaration] = self._translate(declaration, Translator(scope))
            except (ModelError, Abandoned) as error:
                echo = isinstance(error, Abandoned) or (error.code in ECHOES and scope.read & self.failed)
                if isinstance(error, ModelError) and not echo:
                    self.report.add(error)
                self._report_the_rest(declaration)
                self._done[declaration] = None
                self.failed.add(declaration.name)
            self._busy.pop()
        return self._done[declaration]

    def _report_the_rest(self, declaration: Declaration) -> None:
        """Translation stops at a statement's first mistake. These others show in its text alone."""
        found, nodes = self.declarations, [*declaration.walk()]
        loops = [
            *declaration.loops,
            *filter(None, [declaration.time_loop]),
            *(node for node in nodes if node.kind == "binding"),
        ]
        known = {
            *found.main,
            *found.broken,
            *BUILT_IN,
            found.row_index,
            *(loop.parts[0].text for loop in loops),
        }
        known |= {declaration.cluster[0]} if declaration.cluster else set()
        for node in nodes:
            with self.report.catching():
                if node.kind in ("name", "indexed") and node.parts[0].text not in known:
                    known.add(node.parts[0].text)
                    raise unknown_name(node, found)
                if node.kind == "call" and declaration.family and node is nodes[1]:
                    if not declaration.stationary:
                        matched(node)
                elif node.kind == "call" and not (declaration.family and node.parts[0].text in FAMILIES):
                    check_call(node, Scope(declaration, self))

    def needed(self, declaration: Declaration) -> Any:
        """A constant or an axis, which cannot be assumed."""
        if declaration in self._busy:
            cycle = self._busy[self._busy.index(declaration) :]
            first = min(range(len(cycle)), key=lambda place: cycle[place].span.begin)
            problem = " needs ".join(item.label for item in cycle[first:] + cycle[: first + 1])
            raise Mistake.CYCLE.error(problem, "Break the circle.", cycle[first].span)
        if (result := self.result(declaration)) is None:
            raise Abandoned
        return result

    def axis(self, name: Node) -> Axis:
        found = self.declarations
        if name.text in found.broken:
            raise Abandoned
        if name.text not in found.main or found.role(name.text) is not Role.AXIS:
            axes = [item.name for item in found.with_role(Role.AXIS)]
            remedy = f"{suggestion(name.text, axes)}Declare one with `dim {name.text} = 3`."
            if name.text == found.labels:
                remedy = "Only a parameter's own statement can run over the clusters."
            mistake = Mistake.INDEX if name.text in found.main else Mistake.UNKNOWN_NAME
            raise mistake.error(f"{name.text} is not an axis", remedy, name.span)
        return self.needed(found.main[name.text][0])

    def constant(self, name: str) -> Tensor:
        value = self.needed(self.declarations.main[name][0])
        if not isinstance(value, Axis):
            return value
        return Tensor(
            sympy.Symbol(f"{name}#size", positive=True) if value.open else sympy.Integer(value.size)
        )

    def categories(self, name: str, indices: Sequence[Expr], span: Span) -> Expr:
        pieces = self.pieces(name)
        if len(indices) > len(pieces[0].written) or self.coded.setdefault(name, len(indices)) != len(indices):
            remedy = (
                f"Give each call the same number of indices, and no more than {name} has after its row's."
            )
            raise Mistake.ARGUMENTS.error(
                f"the categories of {name} cannot be counted by these indices", remedy, span
            )
        if name in self._given.categories:
            return (
                element(Numbers(self._given.categories[name]), *indices)
                if indices
                else S(int(self._given.categories[name]))
            )
        return element(sympy.Symbol(f"categories({name})", positive=True), *indices)

    def pieces(self, name: str, first: bool = False) -> list[Piece]:
        if (name, first) not in self._pieces:
            declarations = (self.declarations.first if first else self.declarations.main)[name]
            self._pieces[name, first] = []
            with self.report.catching():
                pieces = [Piece(item, self._subscripts(item), self._times(item)) for item in declarations]
                for together in by_time(pieces).values() if first else [pieces]:
                    check_overlaps(together)
                self._pieces[name, first] = pieces
        if not self._pieces[name, first]:
            raise Abandoned
        return self._pieces[name, first]

    def _times(self, declaration: Declaration) -> tuple[int, ...]:
        if not declaration.time:
            return ()
        times = times_of(declaration, Translator(Scope(declaration, self, Role.CONSTANT)))
        if max(times) > 0 and self.declarations.role(declaration.name) in COLUMNS:
            raise comes_from_data(declaration)
        return times

    def _subscripts(self, declaration: Declaration) -> tuple[int | Axis, ...]:
        loops = {loop.parts[0].text: loop.parts[1] for loop in declaration.loops}
        written: list[int | Axis] = []
        for node in declaration.subscripts:
            if index_text(node) in loops:
                written.append(self.axis(loops[index_text(node)]))
                continue
            value = Translator(Scope(declaration, self, Role.CONSTANT)).scalar(node, "an index")
            if not (value.is_Integer and 1 <= value <= constants.LONGEST_AXIS):
                remedy = "On the left, an index is a whole number from 1, or the counter of a loop."
                raise Mistake.INDEX.error(
                    f"{declaration.name} cannot be defined at {node.text}", remedy, node.span
                )
            written.append(int(value))
        return tuple(written)

    def found_shape(self, name: str, first: bool = False) -> Shape:
        """By those of its statements that have been translated."""
        pieces = self.pieces(name, first)
        return whole_shape(
            pieces, [self._value_shapes.get(piece.declaration, ()) for piece in pieces], self.shapes
        )

    def shape(self, name: str, lagged: bool = False) -> Shape:
        if name in self._hints.shapes:
            return self._hints.shapes[name]
        found = self.declarations
        starts = name in found.first
        # One statement settles the shape of a whole variable, and most of that of one in pieces.
        for item in (found.first[name] if starts else []) + ([] if lagged and starts else found.main[name])[
            :1
        ]:
            if item not in self._busy:
                self.result(item)
        shape = max(self.found_shape(name), self.found_shape(name, True) if starts else (), key=len)
        self.assumed.setdefault(name, []).append(shape)
        return shape

    def variable(self, name: str, time: str | None) -> Tensor:
        shape = self.shape(name, lagged=time == "t-1")
        if (key := (name, time, shape)) not in self._wholes:
            self._wholes[key] = assembled([(piece, piece.symbol(time)) for piece in self.pieces(name)], shape)
        return self._wholes[key]

    def window(self, name: str, lag: Expr) -> Tensor:
        parts = [(piece, piece.symbol("t-:")) for piece in self.pieces(name)]
        return assembled(parts, self.shape(name, lagged=True), lambda _: (lag,))

    def _translate(self, declaration: Declaration, translator: Translator) -> Any:
        if declaration.role is Role.AXIS:
            return self._axis(declaration, translator)
        first = declaration.role is Role.FIRST
        piece = next(item for item in self.pieces(declaration.name, first) if item.declaration is declaration)
        counters = translator.bind([declaration.time_loop] if declaration.time_loop else [])
        translator.bind(declaration.loops)
        subscripts = map(index_text, declaration.subscripts)
        loops = counters + [
            translator.scope.loops[text] for text in subscripts if text in translator.scope.loops
        ]
        if declaration.role is Role.CONSTANT:
            return self._constant(piece, loops, translator)
        if first and self.declarations.role(declaration.name) in COLUMNS:
            assert declaration.right_side
            tensor = translator.tensor(declaration.right_side)
            self._value_shapes[declaration] = tensor.shape
            return constants.values_of(tensor, loops, translator, declaration.span)
        definition = self._define(piece, loops, translator)
        for subscript, axes in translator.subscripts.indexed:
            if subscript.kind in ("name", "indexed") and not axes[0].open:
                self.picked_by.setdefault(subscript.parts[0].text, axes[0])
        return definition

    def _axis(self, declaration: Declaration, translator: Translator) -> Axis:
        name = declaration.name
        if name in self._overrides:
            return Axis(name, constants.axis_length(self._overrides[name], declaration))
        if declaration.right_side:
            value = constants.values_of(
                translator.tensor(declaration.right_side), [], translator, declaration.span
            )
            return Axis(name, constants.axis_length(value, declaration))
        if name in self._given.axes:
            return Axis(name, self._given.axes[name])
        return Axis(
            name, self._hints.axes[name].size if name in self._hints.axes else STAND_IN_LENGTH, open=True
        )

    def _constant(self, piece: Piece, loops: list[Index], translator: Translator) -> Tensor:
        declaration, name = piece.declaration, piece.declaration.name
        if piece.place:
            raise Mistake.INDEX.error(
                "a constant is defined whole", f"Write const {name} = [a, b].", declaration.target
            )
        shape: Shape = ()
        if name in self._overrides:
            values = self._overrides[name]
            shape = Tensor.constant(values).shape
            if piece.loops and not shape:
                values, shape = np.full(sizes(piece.loops), values), piece.loops
            axes = [self.shapes.match(*pair) for pair in zip(piece.loops, shape, strict=False)]
            if len(axes) < len(piece.loops) or None in axes:
                problem = f"{name} is {described(piece.loops)}, and the value given is {described(shape)}"
                raise Mistake.CONSTANT.error(problem, "Make the two agree.", declaration.span)
            shape = piece.loops + shape[len(axes) :] if not any(axis.open for axis in piece.loops) else shape
        elif declaration.right_side:
            tensor = translator.tensor(declaration.right_side)
            values, shape = (
                constants.values_of(tensor, loops, translator, declaration.span),
                piece.loops + tensor.shape,
            )
        else:
            raise constants.no_value(declaration)
        self.constants[name] = values
        return Tensor.constant(values, shape)

    def _define(self, piece: Piece, loops: list[Index], translator: Translator) -> Definition:
        declaration, name, found = piece.declaration, piece.declaration.name, self.declarations
        node = declaration.right_side
        value: Distribution | Expr = S.Zero
        shape: Shape = ()
        if node and declaration.stationary:
            value = self.firsts.stationary(piece, node)
        elif node and node.kind == "distribution":
            observed = declaration.role is Role.OBSERVATION
            sides = side_of(piece.symbol(declaration.index)) if name in self._given.censored else None
            value, shape = translate_distribution(
                node,
                translator,
                lambda: self._symmetric(declaration, loops),
                Statement(observed, tuple(loops), sides),
            )
            if not value.family.proper and declaration.role not in (Role.PARAMETER, Role.FIRST):
                remedy = "Use a proper distribution, such as a Normal with a large sd."
                raise Mistake.IMPROPER.error("Flat can only be the prior of a parameter", remedy, node.span)
        elif node:
            value, shape = (tensor := translator.tensor(node)).value, tensor.shape
            if value in (S.Infinity, -S.Infinity):
                raise translator.not_a_number(node)
            if declaration.role is Role.OBSERVATION:
                value = Distribution(NORMAL, (value, S.Zero))
        self._value_shapes[declaration] = shape

        # One number on the right serves for every element that the left side leaves open.
        if not shape and name in self._hints.shapes:
            shape = self._hints.shapes[name][len(piece.written) :]
        taken = {*translator.scope.loops, *(declaration.cluster or ())}
        unused = (
            letter
            for count in itertools.count(1)
            for letter in (base * count for base in "kmn")
            if letter not in taken
        )
        further = [self.shapes.index(next(unused), axis) for axis in shape]
        chosen = dict(zip(positions(len(shape)), further, strict=True))
        first = declaration.role is Role.FIRST
        symbol = (
            self.firsts.symbol_of(piece)
            if first
            else piece.symbol(declaration.index or ("k" if declaration.cluster else None))
        )
        earlier = (
            first
            and symbol != piece.symbol("t")
            and (bool(declaration.time_loop) or len(by_time(self.pieces(name, True))) > 1)
        )
        definition = Definition(
            name,
            declaration.label,
            symbol,
            value,
            tuple(translator.hazards),
            declaration.span,
            (*loops, *further),
            piece.place,
            hidden=name in found.helpers and not (first and isinstance(value, Distribution)),
            time=time_of(piece, loops) if earlier else None,
        )
        definition = replace(definition.map(lambda part: part.xreplace(chosen)), hazards=definition.hazards)
        constants.check_elements(definition.shape, declaration.span)
        for formula in definition.formulas[: len(definition.formulas) - len(definition.hazards)]:
            translator.check_length(formula, loops if found.labels else definition.indices, declaration.span)
        return definition

    def _symmetric(self, declaration: Declaration, loops: list[Index]) -> tuple[Axis, Expr]:
        """A column that is drawn from it gives its length. Failing that, another pass may."""
        name, found = declaration.name, self.declarations
        for item in found.with_role(Role.OBSERVATION):
            if item.family == "Categorical" and mentions(item, name):
                axes = self.pieces(item.name)[0].written
                own: dict[int | Axis, Index] = {index.axis: index for index in loops}
                shared = next((place for place, axis in enumerate(axes) if axis not in own), len(axes))
                indices = [own[axis] for axis in axes[: min(shared, self.coded.get(item.name, shared))]]
                length = self.categories(item.name, indices, declaration.span)
                counts = self._given.categories.get(item.name)
                size = STAND_IN_LENGTH if counts is None else int(np.max(counts))
                return Axis("category", size, open=counts is None), length
        key = length_name(name)
        axis = self._hints.axes.get(key, Axis(key, STAND_IN_LENGTH, open=True))
        return axis, sympy.Integer(axis.size)


def mentions(declaration: Declaration, name: str) -> bool:
    return any(node.kind in ("name", "indexed") and node.parts[0].text == name for node in declaration.walk())
