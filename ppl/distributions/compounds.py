"""Finite mixtures of distributions, with the component summed out. A zero-inflated law is one.

A compound family's arguments are its components' expressions end to end, and then its own. So whatever maps or reads
a distribution's arguments needs to know nothing of compounds.
"""

import functools
from collections.abc import Callable, Iterable, Sequence

from sympy import Expr, S

from ppl.distributions.distribution import Compound, Cut, Distribution, Range
from ppl.distributions.families import INFINITY, ZERO, Argument, Domain, Family
from ppl.distributions.functions import (
    choose,
    either,
    expit,
    log_complement,
    log_of,
    logaddexp,
    maximum,
    minimum,
)

_BOUNDS = (Argument("lower", Domain.REAL), Argument("upper", Domain.REAL))


@functools.cache
def _family(
    name: str, kind: type[Compound], inner: tuple[Family, ...], own: tuple[str, ...], discrete: bool
) -> Family:
    def parts(*arguments: Expr) -> Compound:
        rest = iter(arguments)
        components = tuple(
            Distribution(family, tuple(next(rest) for _ in family.arguments), next(rest), next(rest))
            for family in inner
        )
        return kind(components, tuple(rest))

    records = [record for family in inner for record in (*family.arguments, *_BOUNDS)]
    return Family(
        name,
        (*records, *(Argument(each, Domain.REAL) for each in own)),
        lambda *arguments: parts(*arguments).support,
        lambda x, *arguments: parts(*arguments).log_density(x),
        discrete=discrete,
        public=False,
        parts=parts,
    )


def compounded(
    name: str, kind: type[Compound], components: Sequence[Distribution], own: dict[str, Expr], discrete: bool
) -> Distribution:
    family = _family(name, kind, tuple(item.family for item in components), tuple(own), discrete)  # type: ignore[arg-type]
    return Distribution(family, (*(part for item in components for part in item.expressions), *own.values()))


def log_sum(terms: Iterable[Expr]) -> Expr:
    """The log of the sum of their exponentials. A balanced tree keeps its derivatives small."""
    terms = list(terms)
    if len(terms) < 2:
        return terms[0] if terms else -INFINITY
    half = len(terms) // 2
    return logaddexp(log_sum(terms[:half]), log_sum(terms[half:]))


class Mixture(Compound):
    """Where some components have point masses and others a density, a value at a point mass came from the former."""

    @property
    def weights(self) -> tuple[Expr, ...]:
        return self.own

    @property
    def log_weights(self) -> list[Expr]:
        return [
            log_complement(1 - each) if isinstance(1 - each, expit) else log_of(each) for each in self.weights
        ]

    def _summed(self, log_term: Callable[[Distribution], Expr]) -> Expr:
        pairs = zip(self.log_weights, map(log_term, self.components), strict=True)
        return log_sum(weight + term for weight, term in pairs if -INFINITY not in (weight, term))

    @property
    def support(self) -> tuple[Expr, Expr]:
        lowers, uppers = (
            list(dict.fromkeys(ends))
            for ends in zip(*(item.support for item in self.components), strict=True)
        )
        return (
            -INFINITY if -INFINITY in lowers else functools.reduce(minimum, lowers),
            INFINITY if INFINITY in uppers else functools.reduce(maximum, uppers),
        )

    @property
    def range(self) -> Range:
        ranges = [item.range for item in self.components]
        lower, upper = min(each.lower for each in ranges), max(each.upper for each in ranges)
        return Range(
            lower,
            upper,
            all(each.whole for each in ranges),
            all(each.open_lower for each in ranges if each.lower == lower),
            all(each.open_upper for each in ranges if each.upper == upper),
            ranges[0].spacing if len({each.spacing for each in ranges}) == 1 else 0.0,
        )

    def contains(self, x: Expr) -> Expr:
        return functools.reduce(either, dict.fromkeys(item.can_give(x) for item in self.components))

    def has_mass_at(self, x: Expr) -> Expr:
        return functools.reduce(either, dict.fromkeys(item.has_mass_at(x) for item in self.components))

    def log_density(self, x: Expr) -> Expr:
        mass = self._summed(lambda item: choose(item.has_mass_at(x), item.log_density(x), -INFINITY))
        density = self._summed(lambda item: item.log_density(x) if item.has_density else -INFINITY)
        return choose(self.has_mass_at(x), mass, density) if self.has_density else mass

    def log_between(self, low: Cut, high: Cut, needed: Expr) -> Expr:
        return self._summed(lambda item: item.log_between(low, high, needed))

    def log_tail(self, cut: Cut, upper: Expr, needed: Expr) -> Expr:
        return self._summed(lambda item: item.log_tail(cut, upper, needed))

    def flattened(self, log_factor: Expr, lower: Expr, upper: Expr) -> tuple[Expr, ...]:
        """A continuous mixture within these bounds, as `runtime.mixed_tails` takes it."""
        found: list[Expr] = []
        for weight, item in zip(self.log_weights, self.components, strict=True):
            item = item.general
            own = log_factor + weight - item.log_mass
            bounds = maximum(lower, item.lower), minimum(upper, item.upper)
            found += (
                item.compound.flattened(own, *bounds) if item.compound else (own, *item.law[:-2], *bounds)
            )
        return tuple(found)


class ZeroInflated(Mixture):
    @property
    def weights(self) -> tuple[Expr, ...]:
        return 1 - self.own[0], self.own[0]

    @property
    def log_weights(self) -> list[Expr]:
        return [log_complement(self.own[0]), log_of(self.own[0])]


def mixture(weights: Sequence[Expr], components: Sequence[Distribution]) -> Distribution:
    """The mixture of any laws of single numbers. The weights must add up to 1."""
    own = {
        f"weight {place}": S(weight)
        for place, (weight, _) in enumerate(zip(weights, components, strict=True))
    }
    return compounded("Mixture", Mixture, components, own, all(item.family.discrete for item in components))


def zero_inflated(probability: Expr, inner: Distribution) -> Distribution:
    components = inner, Distribution(ZERO, ())
    return compounded("ZeroInflated", ZeroInflated, components, {"p": probability}, inner.family.discrete)
