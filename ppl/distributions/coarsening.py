"""Rounded and censored laws: a value stands for an interval of an inner law, and has that interval's probability."""

import math
from dataclasses import replace

from sympy import Expr, S

from ppl.distributions.compounds import compounded
from ppl.distributions.distribution import OFF_GRID, Compound, Cut, Distribution, Range
from ppl.distributions.families import INFINITY
from ppl.distributions.functions import (
    FALSE,
    TRUE,
    absolute,
    both,
    ceil,
    choose,
    either,
    equal,
    floor,
    less,
    less_equal,
    maximum,
    negate,
    number,
    quotient,
    rint,
)

# What a cell of the data says of its value: that it is <=, <, > or >= the number there. An ordinary cell has 0.
AT_MOST, BELOW, ABOVE, AT_LEAST = -2, -1, 1, 2


class Rounded(Compound):
    """To the nearest multiple of `step`. A half goes up."""

    @property
    def inner(self) -> Distribution:
        return self.components[0]

    @property
    def step(self) -> Expr:
        return self.own[0]

    @property
    def has_mass(self) -> bool:
        return True

    @property
    def has_density(self) -> bool:
        return False

    def _steps(self, x: Expr) -> Expr:
        return x if self.step == 1 else quotient(x, self.step)

    def _multiple(self, count: Expr) -> Expr:
        """3 / 10 is the float that 0.3 is read as, and 3 * 0.1 is not."""
        if self.step.is_Number and self.step < 1 and (parts := 1 / float(self.step)).is_integer():
            return quotient(count, number(parts))
        return count * self.step

    def nearest(self, x: Expr) -> Expr:
        return self._multiple(floor(self._steps(x) + S.Half))

    def inner_cut(self, cut: Cut) -> Cut:
        """The cut of the inner law that parts the rounded values as this one does."""
        if cut.at.is_infinite:
            return cut
        steps = self._steps(cut.at)
        last = choose(cut.closed, floor(steps + OFF_GRID), ceil(steps - OFF_GRID) - 1)
        return Cut(self._multiple(last + S.Half), FALSE)

    @property
    def support(self) -> tuple[Expr, Expr]:
        least, most = self.inner.support
        if self.step.is_Integer:
            return least if least.is_infinite else self.nearest(
                least
            ), most if most.is_infinite else self._top(most)
        # Other multiples are inexact, so these bounds leave room.
        lower = least if least.is_infinite else least - self.step / 2
        return maximum(
            lower, 0
        ) if least.is_nonnegative else lower, most if most.is_infinite else most + self.step / 2

    def _top(self, most: Expr) -> Expr:
        return self.nearest(most) if self.inner.has_mass else self._multiple(ceil(self._steps(most) - S.Half))

    @property
    def range(self) -> Range:
        lower, upper = (
            float(end) if end.is_Number else sign * math.inf
            for end, sign in zip(self.support, (-1, 1), strict=True)
        )
        lower = max(lower, 0.0) if self.inner.range.lower >= 0 else lower
        spacing = float(self.step) if self.step.is_Number and self.step != 1 else 0.0
        return Range(lower, upper, bool(self.step.is_Integer), False, False, spacing)

    def contains(self, x: Expr) -> Expr:
        (least, most), steps = self.support, self._steps(x)
        on_grid = less_equal(absolute(steps - rint(steps)), OFF_GRID * (1 + absolute(steps)))
        return both(on_grid, both(less_equal(least, x), less_equal(x, most)))

    def has_mass_at(self, x: Expr) -> Expr:
        return self.contains(x)

    def log_density(self, x: Expr) -> Expr:
        low, high = (Cut(self._multiple(rint(self._steps(x)) + half), FALSE) for half in (-S.Half, S.Half))
        return self.inner.log_between(low, high)

    def log_between(self, low: Cut, high: Cut, needed: Expr) -> Expr:
        return self.inner.log_between(self.inner_cut(low), self.inner_cut(high), needed)

    def log_tail(self, cut: Cut, upper: Expr, needed: Expr) -> Expr:
        return self.inner.log_tail(self.inner_cut(cut), upper, needed)


class Censored(Compound):
    """A value at or past a bound means "there or beyond". A cell's own side comes before the bounds."""

    @property
    def inner(self) -> Distribution:
        return self.components[0]

    @property
    def bounds(self) -> tuple[Expr, Expr]:
        return self.own[0], self.own[1]

    @property
    def side(self) -> Expr:
        return self.own[2]

    @property
    def has_mass(self) -> bool:
        return True

    def is_censored(self, x: Expr) -> Expr:
        lower, upper = self.bounds
        return either(negate(equal(self.side, 0)), either(less_equal(x, lower), less_equal(upper, x)))

    @property
    def support(self) -> tuple[Expr, Expr]:
        (least, most), (lower, upper) = self.inner.support, self.bounds
        return least if lower == -INFINITY else -INFINITY, most if upper == INFINITY else INFINITY

    @property
    def range(self) -> Range:
        found, (lower, upper) = self.inner.range, self.bounds
        if lower != -INFINITY:
            found = replace(found, lower=-math.inf, open_lower=False)
        if upper != INFINITY:
            found = replace(found, upper=math.inf, open_upper=False)
        if all(end.is_infinite or (end.is_Number and found.holds(float(end))) for end in self.bounds):
            return found
        return replace(found, whole=False, spacing=0.0)

    def contains(self, x: Expr) -> Expr:
        return either(self.is_censored(x), self.inner.can_give(x))

    def has_mass_at(self, x: Expr) -> Expr:
        return either(self.is_censored(x), self.inner.has_mass_at(x))

    def log_density(self, x: Expr) -> Expr:
        (lower, upper), side = self.bounds, self.side
        plain, high = equal(side, 0), less_equal(upper, x)
        bound = upper if lower == -INFINITY else choose(high, upper, lower)
        cut = Cut(
            x if bound == INFINITY else choose(plain, bound, x),
            choose(plain, negate(high), either(equal(side, AT_MOST), equal(side, ABOVE))),
        )
        is_censored = self.is_censored(x)
        tail = self.inner.log_tail(cut, either(less(0, side), both(plain, high)), is_censored)
        return choose(is_censored, tail, self.inner.log_density(x))


def rounded(inner: Distribution, step: Expr) -> Distribution:
    return compounded("Rounded", Rounded, [inner], {"to": step}, bool(step.is_Integer))


def censored(
    inner: Distribution, lower: Expr = -INFINITY, upper: Expr = INFINITY, side: Expr = S.Zero
) -> Distribution:
    """Less any bound that nothing lies beyond."""
    least, most = inner.support
    lower = -INFINITY if lower == least or less_equal(lower, least) == TRUE else lower
    upper = INFINITY if upper == most or less_equal(most, upper) == TRUE else upper
    if (lower, upper, side) == (-INFINITY, INFINITY, 0):
        return inner
    own = {"lo": lower, "hi": upper, "side": side}
    return compounded(f"censored {inner.family.name}", Censored, [inner], own, inner.family.discrete)
