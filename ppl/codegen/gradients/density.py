"""Turns a program into the statements of its log density."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from sympy import Expr, S, Symbol

from ppl.analysis.rewriting.routines import StationaryChances, StationaryLaw
from ppl.analysis.structure.algebra import Unsuited
from ppl.codegen.gradients.equations import solved
from ppl.codegen.gradients.features import features_of
from ppl.codegen.gradients.observed_messages import observed_message
from ppl.codegen.gradients.parameterisation import Site, parameterised
from ppl.codegen.gradients.statements import Assign, Check, Local, Statement, Steps, Term, When, loops
from ppl.codegen.gradients.stationary_chain import stationary_chain
from ppl.codegen.gradients.stationary_law import stationary_law
from ppl.codegen.gradients.storage import WORK, Place, Storage
from ppl.codegen.layout import Layout
from ppl.distributions.arrays import Index, element, seen, summed
from ppl.distributions.functions import less, negate
from ppl.language.differential import Equations, is_differential
from ppl.language.program import INNOVATION, Definition, Routine, plain_symbol

# For each kind of routine, the statements that fill its helper array. That already has a place.
ROUTINES: dict[type[Routine], Callable[[Storage, Definition], list[Statement]]] = {
    Routine: lambda *_: [],
    Equations: solved,
    StationaryChances: stationary_chain,
    StationaryLaw: stationary_law,
}


class Density:
    """Collects the statements of a model's parts, and those that find the position of given values.

    Without `priors`, the unknowns are read from `work` as they are, and their slopes are the likelihood's.
    """

    def __init__(self, layout: Layout, states: bool, priors: bool = True) -> None:
        self.layout, self.program, self.priors = layout, layout.program, priors
        self.storage, self.has_path = Storage(layout, states), states
        self.differentiated = True
        self.statements: list[Statement] = []
        self.inverse: list[Statement] = []
        self.preparation: list[Statement] = []  # of constants that are no function of the data's cells
        self.sites: list[Site] = []
        self._solved: dict[Symbol, Symbol] = {}

    def checks(self, definition: Definition, written: Definition) -> list[Statement]:
        """`written` is the definition as the layout knows it."""
        conditions = {hazard.reason: hazard for hazard in written.hazards}
        return [
            Check(
                hazard.condition,
                None if hazard.rejects else self.layout.code(written, conditions[hazard.reason]),
            )
            for hazard in definition.hazards
            if not hazard.pole
        ]

    def with_helpers(
        self, definition: Definition, each_step: bool, temporary: bool = False
    ) -> tuple[Definition, list[Statement]]:
        """The definition with helper arrays of its own, and their statements.

        Inside a loop over the steps, those that are the same at all steps are added to `statements` instead.
        """
        storage, inside = self.storage, []
        for index in range(len(definition.helpers)):
            helper = definition.helpers[index]
            shared = type(helper.routine) is Routine
            own = (
                self._solved[helper.symbol]
                if shared
                else Symbol(f"{helper.symbol.name}#{len(storage)}", **helper.symbol.assumptions0)
            )
            self._solved[helper.symbol] = own
            definition = _renamed(definition, helper.symbol, own)
            helper = definition.helpers[index]
            if shared:
                continue
            # A counter that a helper reads is that of some `Cases`.
            changing = (storage.moves(read) or isinstance(read, Index) for read in helper.reads)
            moves = each_step and (helper.routine is not None or any(changing))
            storage.add(own, helper.shape, per_step=moves and not temporary, temporary=moves and temporary)
            if helper.routine is None:
                found = loops(helper.indices, Assign(helper.target, helper.value))
            elif type(helper.routine) in ROUTINES:
                found = ROUTINES[type(helper.routine)](storage, helper)
            else:
                raise Unsuited(f"{definition.label} has no derivative")
            if each_step and not moves:
                self.statements += found
                self.inverse += found
            else:
                inside += found
        return definition, inside

    def _define(self, written: Definition, each_step: bool) -> tuple[list[Statement], list[Statement]]:
        """The statements of a latent quantity, and their inverse."""
        if written.random and not (self.priors or each_step):
            return [], []
        if written.symbol not in self.storage:
            self.storage.add(written.symbol, written.shape)
        item, helpers = self.with_helpers(written, each_step)
        if item.random:
            message = (
                (features_of(self.program, written), observed_message(self.program, written))
                if each_step
                else ()
            )
            found = parameterised(self.storage, item, self.layout.code(written), each_step, *message)
            self.sites.append(replace(found.site, definition=written))
            forward, inverse = found.forward, found.inverse
        else:
            forward = inverse = [Assign(item.target, item.value)]
            if is_differential(written):
                forward = [*forward, Check(negate(seen(item.target)), self.layout.code(written))]
        return (
            helpers + loops(item.indices, *self.checks(item, written), *forward),
            helpers + loops(item.indices, *inverse),
        )

    def define(self, definitions: Sequence[Definition]) -> None:
        """Add parameters or first states."""
        for item in definitions:
            forward, inverse = self._define(item, each_step=False)
            if item.random and item.symbol in self.storage and self.storage[item.symbol].per_step:
                # A first state lies both among the values and in the path.
                value = plain_symbol(f"{item.symbol}#value")
                self.storage[value] = Place(WORK, self.layout.values[item.symbol], item.shape)
                kept = element(value, *item.indices)
                given = loops(item.indices, Assign(item.target, kept))
                recorded = loops(item.indices, Assign(kept, item.target, recorded=True))
                forward, inverse = forward + recorded if self.priors else given, given + inverse
            self.statements += forward
            self.inverse += inverse

    def add_transitions(self, transitions: Sequence[Definition]) -> None:
        pairs = [self._define(item, each_step=True) for item in transitions]
        for found, place in ((self.statements, 0), (self.inverse, 1)):
            found.append(Steps(1, tuple(statement for pair in pairs for statement in pair[place])))

    def observation(
        self, written: Definition, use: Callable[[Expr], Statement] | None = None
    ) -> list[Statement]:
        """A step's statements that add an observation's log density, or that `use` each element's in another way."""
        item, helpers = self.with_helpers(written, each_step=True, temporary=use is None)
        density, present = item.distribution.log_density(item.target), seen(item.target)
        last = use(density) if use else Term(density, self.layout.code(written), observed=True)
        scored = loops(item.indices, When(present, (*self.checks(item, written), last)))
        if not helpers:
            return scored
        body = (*helpers, *scored)
        return [When(less(0, summed(present, item.indices)), body if use else (Local(body),))]

    def add_observations(self, observations: Sequence[Definition]) -> None:
        body = [statement for item in observations for statement in self.observation(item)]
        self.statements.append(Steps(int(not self.program.observes_first), tuple(body)))


def _renamed(definition: Definition, old: Symbol, new: Symbol) -> Definition:
    return definition.map(lambda expression: expression.xreplace({old: new}))


def along_path(layout: Layout, priors: bool = True, complete: bool = False) -> Density:
    """The joint density of the unknowns, any random states and the data.

    If the data are `complete`, nothing reads the innovations that move a solved state past a missing cell.
    """
    density, program = Density(layout, states=True, priors=priors), layout.program
    density.define(program.parameters + program.first_states)
    density.add_transitions(
        [
            replace(item, value=S.Zero) if complete and item.random and item.suffix == INNOVATION else item
            for item in program.transitions
        ]
    )
    density.add_observations(program.observations)
    return density
