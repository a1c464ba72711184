"""A family with its arguments and truncation."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr, S

from ppl.distributions import functions
from ppl.distributions.families import INFINITY, LOG_NORMAL, NORMAL, ZERO, Domain, Family
from ppl.distributions.functions import (
    FALSE,
    TRUE,
    both,
    ceil,
    choose,
    either,
    equal,
    floor,
    less,
    less_equal,
    maximum,
    minimum,
    negate,
)

LAW_ARGUMENTS = 3
# How far a number may be from a multiple of a step, as a share of the step or of itself, and still count as one.
OFF_GRID = 1e-7


@dataclass(frozen=True)
class Range:
    """Numbers that bound a distribution's support whatever its arguments turn out to be."""

    lower: float
    upper: float
    whole: bool
    open_lower: bool
    open_upper: bool
    spacing: float = 0.0  # if not zero, every value is a multiple of it

    def holds(self, value: Any) -> Any:
        """For a number, or for each in an array."""
        above = value > self.lower if self.open_lower else value >= self.lower
        below = value < self.upper if self.open_upper else value <= self.upper
        inside = np.isfinite(value) & above & below & ((value == np.floor(value)) | (not self.whole))
        if not self.spacing:
            return inside
        steps = np.where(inside, value, 0.0) / self.spacing
        return inside & (abs(steps - np.rint(steps)) <= OFF_GRID * (1 + abs(steps)))

    def __str__(self) -> str:
        limits = []
        if self.lower > -math.inf:
            limits.append(f"{'above' if self.open_lower else 'at least'} {self.lower:.15g}")
        if self.upper < math.inf:
            limits.append(f"{'below' if self.open_upper else 'at most'} {self.upper:.15g}")
        kind = "a whole number" if self.whole else "a finite number"
        kind = f"a multiple of {self.spacing:.15g}" if self.spacing else kind
        return f"{kind} that is {' and '.join(limits)}" if limits else kind


class Cut(NamedTuple):
    """Parts the numbers into those below it and those above."""

    at: Expr
    closed: Expr  # whether `at` itself is among those below

    @property
    def last_whole(self) -> Expr:
        """The greatest whole number below the cut."""
        return self.at if self.at.is_infinite else choose(self.closed, floor(self.at), ceil(self.at) - 1)


LOWEST, HIGHEST = Cut(-INFINITY, FALSE), Cut(INFINITY, TRUE)


def _either_cut(condition: Expr, chosen: Cut, otherwise: Cut) -> Cut:
    return Cut(*(choose(condition, *pair) for pair in zip(chosen, otherwise, strict=True)))


@dataclass(frozen=True)
class Compound:
    """A law that is made of others, without its own truncation. Its methods are those of `Distribution`."""

    components: tuple["Distribution", ...]
    own: tuple[Expr, ...]  # its other arguments

    @property
    def has_mass(self) -> bool:
        return any(item.has_mass for item in self.components)

    @property
    def has_density(self) -> bool:
        return any(item.has_density for item in self.components)

    @property
    def support(self) -> tuple[Expr, Expr]:
        raise NotImplementedError

    @property
    def range(self) -> Range:
        raise NotImplementedError

    def contains(self, x: Expr) -> Expr:
        raise NotImplementedError

    def has_mass_at(self, x: Expr) -> Expr:
        raise NotImplementedError

    def log_density(self, x: Expr) -> Expr:
        raise NotImplementedError

    def log_between(self, low: Cut, high: Cut, needed: Expr) -> Expr:
        raise NotImplementedError

    def log_tail(self, cut: Cut, upper: Expr, needed: Expr) -> Expr:
        raise NotImplementedError

    def flattened(self, log_factor: Expr, lower: Expr, upper: Expr) -> tuple[Expr, ...]:
        raise NotImplementedError


@dataclass(frozen=True)
class Distribution:
    family: Family
    arguments: tuple[Expr, ...]
    lower: Expr = -INFINITY
    upper: Expr = INFINITY

    @property
    def truncated(self) -> bool:
        return self.lower != -INFINITY or self.upper != INFINITY

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return (*self.arguments, self.lower, self.upper)

    @cached_property
    def compound(self) -> Compound | None:
        return self.family.parts(*self.arguments) if self.family.parts else None

    def walk(self) -> Iterator["Distribution"]:
        """Itself, and all the laws that it is made of."""
        yield self
        for item in self.compound.components if self.compound else ():
            yield from item.walk()

    @property
    def leaves(self) -> list["Distribution"]:
        return [item for item in self.walk() if not item.compound]

    @property
    def has_mass(self) -> bool:
        """Whether any single value has a probability."""
        return self.compound.has_mass if self.compound else self.family.discrete

    @property
    def has_density(self) -> bool:
        return self.compound.has_density if self.compound else not self.family.discrete

    def map(self, change: Callable[[Expr], Expr]) -> "Distribution":
        return Distribution(
            self.family, tuple(map(change, self.arguments)), change(self.lower), change(self.upper)
        )

    def within(self, lower: Expr, upper: Expr) -> "Distribution":
        """Truncated to these bounds, less any that cut nothing off."""
        least, most = self.family.support(*self.arguments)
        lower = -INFINITY if lower == least or less_equal(lower, least) == 1 else lower
        upper = INFINITY if upper == most or less_equal(most, upper) == 1 else upper
        return Distribution(self.family, self.arguments, lower, upper)

    @property
    def support(self) -> tuple[Expr, Expr]:
        least, most = self.family.support(*self.arguments)
        return maximum(least, self.lower), minimum(most, self.upper)

    @cached_property
    def range(self) -> Range:
        def numbers(lower: Expr, upper: Expr) -> tuple[float, float]:
            return (
                float(lower) if lower.is_Number else 0.0 if lower.is_nonnegative else -math.inf,
                float(upper) if upper.is_Number else math.inf,
            )

        if self.compound:
            own = self.compound.range
        else:
            is_open = self.family.open_support
            own = Range(
                *numbers(*self.family.support(*self.arguments)), self.family.discrete, is_open, is_open
            )
        lower, upper = numbers(self.lower, self.upper)
        lower, upper = max(lower, own.lower), min(upper, own.upper)
        if own.whole:
            lower, upper = float(np.ceil(lower)), float(np.floor(upper))
        open_lower, open_upper = own.open_lower and lower == own.lower, own.open_upper and upper == own.upper
        return replace(own, lower=lower, upper=upper, open_lower=open_lower, open_upper=open_upper)

    @property
    def general(self) -> "Distribution":
        """The same distribution in its widest family: a HalfNormal is a truncated Normal."""
        if self.family.special_case_of is None:
            return self
        return Distribution(*self.family.special_case_of(*self.arguments)).within(*self.support)

    @property
    def law(self) -> tuple[Expr, ...]:
        """As the runtime takes it: a code, three arguments and two bounds."""
        general = self.general
        padding = (S.Zero,) * (LAW_ARGUMENTS - len(general.arguments))
        return (
            sympy.Integer(general.family.code),
            *general.arguments,
            *padding,
            general.lower,
            general.upper,
        )

    @property
    def log_mass(self) -> Expr:
        """The log of the probability that truncation keeps."""
        if not (self.truncated and self.family.proper):
            return S.Zero
        if self.compound:
            return self.compound.log_between(*self.narrowed(LOWEST, HIGHEST), TRUE)
        kept = functions.log_mass(*self.law)
        whole = Distribution(self.family, self.arguments).general
        return kept - functions.log_mass(*whole.law) if whole.truncated else kept

    def narrowed(self, low: Cut, high: Cut) -> tuple[Cut, Cut]:
        """The cuts, moved in to the bounds of the truncation."""
        if self.lower != -INFINITY:
            own = Cut(self.lower, FALSE)
            low = own if low == LOWEST else _either_cut(less(low.at, self.lower), own, low)
        if self.upper != INFINITY:
            own = Cut(self.upper, TRUE)
            high = own if high == HIGHEST else _either_cut(less(self.upper, high.at), own, high)
        return low, high

    def closed_bounds(self, low: Cut, high: Cut) -> tuple[Expr, Expr]:
        """The closed interval that has the same probability as what lies between the cuts."""
        if not self.family.discrete:
            return low.at, high.at
        return (
            low.at if low.closed == FALSE else low.last_whole + 1,
            high.at if high.closed == TRUE else high.last_whole,
        )

    def log_between(self, low: Cut, high: Cut, needed: Expr = TRUE) -> Expr:
        """The log probability between two cuts. Where it is not `needed`, it may be anything that is quick."""
        if self.family.special_case_of:
            return self.general.log_between(low, high, needed)
        low, high = self.narrowed(low, high)
        if self.compound:
            return self.compound.log_between(low, high, needed) - self.log_mass
        lower, upper = self.closed_bounds(low, high)
        if self.family.log_mass:
            return self.family.log_mass(lower, upper, *self.arguments) - self.log_mass
        bounds = choose(needed, lower, -INFINITY), choose(needed, upper, INFINITY)
        return functions.log_mass(*self.law[:-2], *bounds) - self.log_mass

    def log_tail(self, cut: Cut, upper: Expr, needed: Expr = TRUE) -> Expr:
        """The log probability above the cut if `upper`, and otherwise below it."""
        if self.compound and not self.truncated:
            return self.compound.log_tail(cut, upper, needed)
        if self.family.log_tail and not self.truncated:
            return self.family.log_tail(
                cut.last_whole if self.family.discrete else cut.at, upper, *self.arguments
            )
        return self.log_between(_either_cut(upper, cut, LOWEST), _either_cut(upper, HIGHEST, cut), needed)

    @property
    def has_plain_score(self) -> bool:
        return self.family in (NORMAL, LOG_NORMAL) and not self.truncated

    def normal_score(self, x: Expr) -> Expr:
        """Φ⁻¹(F(x)), which is a standard Normal if the distribution is continuous and proper."""
        if self.compound:
            return functions.mixture_score(x, *self.compound.flattened(S.Zero, self.lower, self.upper))
        if not self.has_plain_score:
            return functions.normal_score(*self.law, x)
        mean, sd = self.arguments
        return ((x if self.family is NORMAL else functions.log_of(x)) - mean) / sd

    def from_normal_score(self, score: Expr) -> Expr:
        if self.compound:
            return functions.from_mixture_score(
                score, *self.compound.flattened(S.Zero, self.lower, self.upper)
            )
        if self.has_plain_score and self.family.from_normal:
            return self.family.from_normal(score, *self.arguments)
        return functions.from_normal_score(*self.law, score)

    def contains(self, x: Expr) -> Expr:
        """Whether x is in the support. For a family of counts, it is taken to be whole."""
        if self.compound:
            return both(self.compound.contains(x), self._keeps(x))
        least, most = self.family.support(*self.arguments)
        if self.family is ZERO:
            return equal(x, 0)
        order = less if self.family.open_support else less_equal
        return both(both(order(least, x), order(x, most)), self._keeps(x))

    def _keeps(self, x: Expr) -> Expr:
        return both(less_equal(self.lower, x), less_equal(x, self.upper))

    def has_mass_at(self, x: Expr) -> Expr:
        if self.compound:
            return both(self.compound.has_mass_at(x), self._keeps(x))
        if self.family is ZERO:
            return self.contains(x)
        return both(self.contains(x), equal(floor(x), x)) if self.family.discrete else FALSE

    def can_give(self, x: Expr) -> Expr:
        """Whether any real x is in the support."""
        return self.contains(x) if self.has_density else self.has_mass_at(x)

    def log_density_inside(self, x: Expr) -> Expr:
        return self.family.log_density(x, *self.arguments) - self.log_mass

    def log_density(self, x: Expr) -> Expr:
        possible = both(self.contains(x), negate(self._collapsed_elsewhere(x)))
        return choose(possible, self.log_density_inside(x), -INFINITY)

    def _collapsed_elsewhere(self, x: Expr) -> Expr:
        """A spread of zero leaves a single point: the location, or else 0."""
        if self.compound:
            return FALSE
        collapsed, location = FALSE, S.Zero
        for argument, value in zip(self.family.arguments, self.arguments, strict=True):
            if argument.domain is Domain.POSITIVE:
                collapsed = either(collapsed, equal(value, 0))
            elif argument.domain is Domain.REAL:
                location = value
        return both(collapsed, negate(equal(x, location)))
