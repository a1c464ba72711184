"""A family with its arguments and truncation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S

from ppl.distributions import functions
from ppl.distributions.families import INFINITY, LOG_NORMAL, NORMAL, Domain, Family
from ppl.distributions.functions import (
    FALSE,
    both,
    choose,
    either,
    equal,
    less,
    less_equal,
    maximum,
    minimum,
    negate,
)

LAW_ARGUMENTS = 3


@dataclass(frozen=True)
class Range:
    """Numbers that bound a distribution's support whatever its arguments turn out to be."""

    lower: float
    upper: float
    whole: bool
    open_lower: bool
    open_upper: bool

    def holds(self, value: Any) -> Any:
        """For a number, or for each in an array."""
        above = value > self.lower if self.open_lower else value >= self.lower
        below = value < self.upper if self.open_upper else value <= self.upper
        return np.isfinite(value) & above & below & ((value == np.floor(value)) | (not self.whole))

    def __str__(self) -> str:
        limits = []
        if self.lower > -math.inf:
            limits.append(f"{'above' if self.open_lower else 'at least'} {self.lower:.15g}")
        if self.upper < math.inf:
            limits.append(f"{'below' if self.open_upper else 'at most'} {self.upper:.15g}")
        kind = "a whole number" if self.whole else "a finite number"
        return f"{kind} that is {' and '.join(limits)}" if limits else kind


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
        least, most = self.family.support(*self.arguments)
        lower = max(
            float(bound) if bound.is_Number else 0.0 if bound.is_nonnegative else -math.inf
            for bound in (least, self.lower)
        )
        upper = min(float(bound) if bound.is_Number else math.inf for bound in (most, self.upper))
        if self.family.discrete:
            lower, upper = np.ceil(lower), np.floor(upper)
        is_open = self.family.open_support
        open_lower, open_upper = is_open and lower == float(least), is_open and upper == float(most)
        return Range(float(lower), float(upper), self.family.discrete, open_lower, open_upper)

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
        kept = functions.log_mass(*self.law)
        whole = Distribution(self.family, self.arguments).general
        return kept - functions.log_mass(*whole.law) if whole.truncated else kept

    @property
    def has_plain_score(self) -> bool:
        return self.family in (NORMAL, LOG_NORMAL) and not self.truncated

    def normal_score(self, x: Expr) -> Expr:
        """Φ⁻¹(F(x)), which is a standard Normal if the distribution is continuous and proper."""
        if not self.has_plain_score:
            return functions.normal_score(*self.law, x)
        mean, sd = self.arguments
        return ((x if self.family is NORMAL else functions.log_of(x)) - mean) / sd

    def from_normal_score(self, score: Expr) -> Expr:
        if self.has_plain_score and self.family.from_normal:
            return self.family.from_normal(score, *self.arguments)
        return functions.from_normal_score(*self.law, score)

    def contains(self, x: Expr) -> Expr:
        least, most = self.family.support(*self.arguments)
        order = less if self.family.open_support else less_equal
        in_family = both(order(least, x), order(x, most))
        return both(in_family, both(less_equal(self.lower, x), less_equal(x, self.upper)))

    def log_density_inside(self, x: Expr) -> Expr:
        return self.family.log_density(x, *self.arguments) - self.log_mass

    def log_density(self, x: Expr) -> Expr:
        possible = both(self.contains(x), negate(self._collapsed_elsewhere(x)))
        return choose(possible, self.log_density_inside(x), -INFINITY)

    def _collapsed_elsewhere(self, x: Expr) -> Expr:
        """A spread of zero leaves a single point: the location, or else 0."""
        collapsed, location = FALSE, S.Zero
        for argument, value in zip(self.family.arguments, self.arguments, strict=True):
            if argument.domain is Domain.POSITIVE:
                collapsed = either(collapsed, equal(value, 0))
            elif argument.domain is Domain.REAL:
                location = value
        return both(collapsed, negate(equal(x, location)))
