"""A conjugate pseudo-observation z for each unknown θ (Fearnhead and Meligkotsidou 2016, section 3.1).

The law of z given θ is chosen so that p(θ | z) and p(z) have closed forms:

    prior of θ             z given θ
    Normal, Uniform, Flat  Normal(θ, variance τ²)
    LogNormal              Normal(log θ, variance τ²)
    Gamma                  Gamma(n, rate θ)
    InverseGamma           Gamma(n, rate 1 / θ)
    Beta                   Binomial(n, θ)
    any other, with CDF F  Normal(Φ⁻¹(F(θ)), variance τ²)

Where a prior depends on other unknowns, p(θ | z) and p(z) are conditional on those too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import sympy
from sympy import Expr, S, Symbol

from ppl.distributions import families
from ppl.distributions.arrays import element
from ppl.distributions.distribution import Distribution
from ppl.distributions.families import BETA, BETA_BINOMIAL, BINOMIAL, GAMMA, NORMAL, Family
from ppl.distributions.functions import log1p, log_gamma, log_of, log_rising
from ppl.distributions.notation import text
from ppl.language.program import Definition, Program, plain_symbol


class Noise(Enum):
    """The kind of number that sets how informative z is."""

    VARIANCE = "tau2"  # z is real
    SHAPE = "n"  # z is positive
    TRIALS = "trials"  # z is a count


@dataclass(frozen=True)
class PseudoObservation:
    """A conjugate observation z of one unknown, or of each element of an array, and what follows from it."""

    target: Definition
    kind: Noise
    z: Expr
    noise: Expr
    signal: Expr  # the function of the target whose posterior variance sets the noise
    likelihood: Distribution  # z | target
    latent: Expr  # the target itself, or its normal score
    conditional: Distribution  # latent | z
    recovered: Expr  # the target, from the latent
    log_marginal: Expr  # log p(z)


def pseudo_observations(program: Program) -> dict[Definition, PseudoObservation | None]:
    """The pseudo-observation for each of the program's priors; None for a discrete one."""
    return {
        prior: None if prior.distribution.family.discrete else _rule(prior)(prior) for prior in program.priors
    }


def _rule(target: Definition) -> Callable[[Definition], PseudoObservation]:
    return _RULES.get(target.distribution.general.family, _through_normal_score)


def _symbols(target: Definition, kind: Noise) -> tuple[Expr, Expr]:
    sign = {Noise.VARIANCE: "real", Noise.SHAPE: "positive", Noise.TRIALS: "nonnegative"}[kind]
    name = text(target.target).replace("[t", "[" + target.label.partition("[")[2][:1], 1)
    z, noise = (
        Symbol(f"z[{name}]#whole", **{sign: True}),
        Symbol(f"{kind.value}[{name}]#whole", positive=True),
    )
    return element(z, *target.indices), element(noise, *target.indices)


def _direct(
    target: Definition,
    kind: Noise,
    signal: Expr,
    likelihood: Distribution,
    updated: Distribution,
    log_marginal: Expr,
) -> PseudoObservation:
    """A pseudo-observation from the conjugate update of the untruncated prior.

    Truncation cuts the conditional too, and multiplies p(z) by the conditional's mass over the prior's.
    """
    prior = target.distribution.general
    conditional = updated.within(*prior.support)
    return PseudoObservation(
        target,
        kind,
        *_symbols(target, kind),
        signal,
        likelihood,
        target.target,
        conditional,
        target.target,
        log_marginal + conditional.log_mass - prior.log_mass,
    )


def _normal_update(family: Family, mean: Expr, sd: Expr, z: Expr, noise: Expr) -> tuple[Distribution, Expr]:
    total = sd**2 + noise
    updated = Distribution(family, ((mean * noise + z * sd**2) / total, sympy.sqrt(sd**2 * noise / total)))
    return updated, NORMAL.log_density(z, mean, sympy.sqrt(total))


def _around(signal: Expr, noise: Expr) -> Distribution:
    return Distribution(NORMAL, (signal, sympy.sqrt(noise)))


def _normal(target: Definition) -> PseudoObservation:
    prior = target.distribution.general
    z, noise = _symbols(target, Noise.VARIANCE)
    signal = target.target if prior.family is NORMAL else sympy.log(target.target)
    mean, sd = prior.arguments
    return _direct(
        target,
        Noise.VARIANCE,
        signal,
        _around(signal, noise),
        *_normal_update(prior.family, mean, sd, z, noise),
    )


def _uniform(target: Definition) -> PseudoObservation:
    prior = target.distribution
    z, noise = _symbols(target, Noise.VARIANCE)
    log_prior = prior.family.log_density(target.target, *prior.arguments)
    return _direct(
        target, Noise.VARIANCE, target.target, _around(target.target, noise), _around(z, noise), log_prior
    )


def _gamma(target: Definition) -> PseudoObservation:
    prior = target.distribution.general
    z, n = _symbols(target, Noise.SHAPE)
    shape, rate = prior.arguments
    likelihood = Distribution(GAMMA, (n, target.target if prior.family is GAMMA else 1 / target.target))
    # Written so that nothing large cancels when n is large.
    log_marginal = (
        log_rising(n, shape) - log_gamma(shape) - log_of(z) - n * log1p(rate / z) - shape * log1p(z / rate)
    )
    updated = Distribution(prior.family, (shape + n, rate + z))
    return _direct(target, Noise.SHAPE, sympy.log(target.target), likelihood, updated, log_marginal)


def _beta(target: Definition) -> PseudoObservation:
    z, n = _symbols(target, Noise.TRIALS)
    a, b = target.distribution.arguments
    likelihood, updated = Distribution(BINOMIAL, (n, target.target)), Distribution(BETA, (a + z, b + n - z))
    return _direct(
        target, Noise.TRIALS, target.target, likelihood, updated, BETA_BINOMIAL.log_density(z, n, a, b)
    )


def _through_normal_score(target: Definition) -> PseudoObservation:
    """A pseudo-observation of the normal score u = Φ⁻¹(F(θ)), which is standard Normal under any continuous prior."""
    prior = target.distribution
    z, noise = _symbols(target, Noise.VARIANCE)
    score, signal = plain_symbol(f"u[{target.label}]"), prior.normal_score(target.target)
    conditional, log_marginal = _normal_update(NORMAL, S.Zero, S.One, z, noise)
    recovered = prior.from_normal_score(score)
    return PseudoObservation(
        target,
        Noise.VARIANCE,
        z,
        noise,
        signal,
        _around(signal, noise),
        score,
        conditional,
        recovered,
        log_marginal,
    )


_RULES = {
    families.NORMAL: _normal,
    families.LOG_NORMAL: _normal,
    families.UNIFORM: _uniform,
    families.FLAT: _uniform,
    families.GAMMA: _gamma,
    families.INVERSE_GAMMA: _gamma,
    families.BETA: _beta,
}
