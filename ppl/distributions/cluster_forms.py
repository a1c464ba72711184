"""How a cluster's parameters are integrated out, from the same forms that full conditionals have.

A summary holds what some rows say of the parameters; the prior is one too. A Normal mean's summary is a weight,
a centre and the half squares about that centre, because raw sums of squares would cancel.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy
from sympy import Expr

from ppl.distributions.conjugate_forms import ConjugateForm
from ppl.distributions.distribution import Distribution
from ppl.distributions.families import GAMMA, INFINITY, NORMAL
from ppl.distributions.functions import choose, less, log1p

Summary = Sequence[Expr]


@dataclass(frozen=True)
class ClusterForm:
    """A Normal mean, one parameter of another form, or a mean together with its precision or variance."""

    has_mean: bool
    other: ConjugateForm | None
    bounds: tuple[Expr, Expr] = (-INFINITY, INFINITY)  # of a lone parameter

    @property
    def name(self) -> str:
        return "-".join([NORMAL.name] * self.has_mean + ([self.other.family.name] if self.other else []))

    @property
    def statistics(self) -> tuple[str, ...]:
        """With a mean, the last is where its squares go."""
        others = tuple(item.name for item in self.other.statistics) if self.other else ("squares",)
        return ("weight", "centre") * self.has_mean + others

    def merge(self, first: Summary, second: Summary) -> tuple[Expr, ...]:
        """With all but its centre negated, the second is taken away instead."""
        sums = [one + other for one, other in zip(first, second, strict=True)]
        if self.has_mean:
            share = choose(less(0, sums[0]), second[0] / sums[0], 0)
            sums[1] = first[1] + share * (second[1] - first[1])
            sums[-1] += first[0] * share * (second[1] - first[1]) ** 2 / 2
        return tuple(sums)

    def log_gain(self, held: Summary, added: Summary) -> Expr:
        """The log predictive density of the rows in `added` given `held`, less the terms that have no parameter."""
        gain, more = sympy.S.Zero, list(added)
        if self.has_mean:
            gain -= log1p(added[0] / held[0]) / 2
            more[-1] += held[0] * added[0] / (held[0] + added[0]) * (added[1] - held[1]) ** 2 / 2
        if self.other and self.other.log_gain:
            gain += self.other.log_gain(*held[-2:], *more[-2:])
        else:
            gain -= more[-1]
        if self.has_mean and self.other:
            return gain
        return gain + self.law(self.merge(held, added)).log_mass - self.law(held).log_mass

    def law(self, held: Summary) -> Distribution:
        """Of the lone parameter; or in a pair, of the precision or variance."""
        if self.other:
            return Distribution(self.other.family, tuple(held[-2:])).within(*self.bounds)
        return Distribution(NORMAL, (held[1], held[0] ** -sympy.S.Half)).within(*self.bounds)

    def law_of_mean(self, held: Summary, spread: Expr) -> Distribution:
        assert self.other
        variance = 1 / spread if self.other.family is GAMMA else spread
        return Distribution(NORMAL, (held[1], sympy.sqrt(variance / held[0])))
