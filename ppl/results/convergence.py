"""Whether the draws are enough, and what to change if they are not."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ppl.mcmc.plan import INTEGRATING, Plan
from ppl.results.diagnostics import diagnose
from ppl.runtime.arrays import Floats

MOST_R_HAT = 1.01
STUCK_BELOW = 0.02
NOISY_ABOVE = 3.0
MOST_NAMED = 4
# With fewer effective draws there is no edge to look beyond for hidden mass.
FEWEST_TO_CHECK = 50


@dataclass(frozen=True)
class Watched:
    name: str
    draws: Floats  # (chains, draws)
    must_move: bool  # a continuous unknown that never changes is stuck; anything else may be certain


@dataclass(frozen=True)
class Verdict:
    ess: float  # the least
    r_hat: float  # the greatest
    shortfalls: tuple[str, ...]  # the worst first


def judge(watched: Sequence[Watched], ess: float, tails: bool) -> Verdict:
    """With `tails`, the 5% and 95% quantiles of continuous unknowns must reach `ess` too."""
    findings: list[tuple[float, float, str]] = []
    for item in watched:
        found = diagnose(item.draws)
        if math.isnan(found.ess_bulk):
            if item.must_move or (np.isfinite(item.draws).all() and np.ptp(item.draws) > 0):
                findings.append((0.0, math.inf, f"{item.name} has too few distinct draws to judge"))
            continue
        least = min(found.ess_bulk, found.ess_tail) if tails and item.must_move else found.ess_bulk
        kind = "ESS" if least == found.ess_bulk else "tail ESS"
        r_hat = 1.0 if math.isnan(found.r_hat) else found.r_hat
        findings.append((least, r_hat, f"{item.name} has {kind} {least:.0f} and R-hat {r_hat:.4g}"))
    return Verdict(
        min((finding[0] for finding in findings), default=math.inf),
        max((finding[1] for finding in findings), default=1.0),
        tuple(text for least, r_hat, text in sorted(findings) if least < ess or r_hat >= MOST_R_HAT),
    )


def complaint(verdict: Verdict, ess: float, plan: Plan, acceptance: float, fixed_length: bool) -> str:
    """The text of a ConvergenceWarning. `acceptance` is the worst chain's."""
    named = "; ".join(verdict.shortfalls[:MOST_NAMED])
    if len(verdict.shortfalls) > MOST_NAMED:
        named += f"; and {len(verdict.shortfalls) - MOST_NAMED} more"
    advice = list(_for_mixture(plan, acceptance) if plan.of_mixture else _for_states(plan, acceptance))
    if fixed_length:
        advice.append("Ask for more draws, or leave draws out to sample until there are enough.")
    else:
        advice.append(
            "Sampling stopped at its limit; draws= sets a longer run. Chains that go on disagreeing point to "
            "several modes, or to a parameter that needs a more informative prior."
        )
    return f"Do not trust this fit: {named}. It needs ESS {ess:g} and R-hat under {MOST_R_HAT}. {' '.join(advice)}"


def hidden_mass_complaint(finding: str, plan: Plan) -> str:
    """The text of a ConvergenceWarning for draws that leave part of the posterior out."""
    cause = "The filter's estimate of the likelihood is probably far too low there, which R-hat and ESS cannot show."
    if plan.filter == "exact":
        advice = (
            "The proposals seldom reach that far. Ask for a larger ess, or bound that tail with the prior."
        )
    elif plan.filter == "twisted":
        advice = f'{cause} Use filter="auto", which then changes method, or filter="bootstrap".'
    else:
        advice = f"{cause} Use many more particles, or rule that region out with the priors."
    return f"Do not trust this fit: {finding}. {advice}"


def _for_states(plan: Plan, acceptance: float) -> Iterator[str]:
    if plan.filter in INTEGRATING and not plan.log_likelihood_variance > NOISY_ABOVE:
        yield 'If the chains agree but move slowly, try sampler="gibbs".'
        return
    if acceptance < STUCK_BELOW and not plan.rejuvenate:
        what = "accepts" if plan.sampler == "pmmh" else "renews the start of its path"
        yield (f"A chain is stuck: it {what} in {acceptance:.1%} of its iterations.")
    if plan.log_likelihood_variance > NOISY_ABOVE and not (plan.rejuvenate and plan.scheme != "pseudo"):
        yield (
            f"The log-likelihood estimate has variance {plan.log_likelihood_variance:.3g} with {plan.particles} "
            "particles, and should have about 1: use more particles, and look for rows that the model cannot "
            "explain in ppl.particle_filter(...).ess."
        )
        if plan.scheme == "pseudo":
            yield ("A lower tightness needs fewer particles.")
    elif acceptance < STUCK_BELOW:
        yield ("Use more particles, or a longer warmup.")
    if len({item.method.partition(",")[0] for item in plan.compared}) < 2:
        yield ('Leaving scheme and sampler at "auto" lets tuning compare the others.')


def _for_mixture(plan: Plan, acceptance: float) -> Iterator[str]:
    if acceptance < STUCK_BELOW and plan.sampler == "pmmh":
        yield f"A chain is stuck: it accepts in {acceptance:.1%} of its iterations."
    if plan.scheme == "parameters":
        yield 'The filter commits to the first rows\' clusters too soon: use scheme="pseudo" or "auto".'
    elif not plan.split_merges:
        yield 'Use more particles, or scheme="auto", which adds split-merge moves.'
