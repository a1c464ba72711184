"""Judges convergence by ESS and R-hat, and says what to change if a fit falls short."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ppl.language.matrix_laws import is_free, is_matrix
from ppl.language.program import Program
from ppl.results.diagnostics import diagnose
from ppl.runtime.arrays import Floats

MOST_R_HAT = 1.01
MOST_NAMED = 4
SMALLEST_ORDINARY = 1e-290


@dataclass(frozen=True)
class Watched:
    name: str
    draws: Floats  # (chains, draws)
    must_move: bool  # a continuous unknown that never changes is stuck; anything else may truly be constant


@dataclass(frozen=True)
class Verdict:
    ess: float  # the least over all quantities
    r_hat: float  # the greatest over all quantities
    shortfalls: tuple[str, ...]  # a description of each failure, with the worst first


def judge(watched: Sequence[Watched], ess: float, tails: bool) -> Verdict:
    """Compare each quantity's bulk ESS and R-hat with their targets.

    With `tails`, the tail ESS of continuous parameters, at the 5% and 95% quantiles, must reach `ess` too.
    """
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


def complaint(verdict: Verdict, ess: float, advice: list[str], fixed_length: bool) -> str:
    """The text of a ConvergenceWarning, with the method's own advice."""
    named = "; ".join(verdict.shortfalls[:MOST_NAMED])
    if len(verdict.shortfalls) > MOST_NAMED:
        named += f"; and {len(verdict.shortfalls) - MOST_NAMED} more"
    if fixed_length:
        advice.append("Ask for more draws, or leave draws out to sample until there are enough.")
    else:
        advice.append(
            "Sampling stopped at its limit; draws= sets a longer run. Chains that go on disagreeing point to "
            "several modes, or to a parameter that needs a more informative prior."
        )
    return f"Do not trust this fit: {named}. It needs ESS {ess:g} and R-hat under {MOST_R_HAT}. {' '.join(advice)}"


def watched_values(program: Program, values: Floats) -> list[Watched]:
    """The quantities to judge in `values`, which is (chains, draws, values).

    A Dirichlet is judged by its elements and a matrix by its free ones, and not by their hidden unknowns.
    """
    watched, drawn = [], {item.span for item in program.parameters if item.random}
    for index, item in enumerate(program.values):
        definition = item.definition
        if definition.hidden or (is_matrix(definition) and not is_free(definition, item.at)):
            continue
        continuous = (
            not item.range.whole if definition.random else is_matrix(definition) and item.span in drawn
        )
        watched.append(Watched(item.label, values[..., index], item.is_parameter and continuous))
    # An array that is partly fixed repeats its free elements.
    return list({item.name: item for item in reversed(watched)}.values())[::-1]


def at_the_limits(program: Program, values: Floats) -> Iterator[str]:
    """A warning for each unknown whose draws reach the limits of floating point."""
    for index, unknown in enumerate(program.unknowns):
        sizes = abs(values[..., index])
        if sizes.max() > 1 / SMALLEST_ORDINARY or (
            unknown.range.open_lower and sizes.min() < SMALLEST_ORDINARY
        ):
            yield (
                f"{unknown.label} reaches the limits of floating point, so its posterior is cut off there. "
                "Give it a more informative prior."
            )
