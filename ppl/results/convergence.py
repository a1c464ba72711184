"""Judges convergence by ESS and R-hat, and says what to change if a fit falls short."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ppl.language.matrix_laws import is_free, is_matrix
from ppl.language.program import Program
from ppl.mcmc.effective_size import Mapper
from ppl.results.diagnostics import statistics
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


def judge(watched: Sequence[Watched], ess: float, tails: bool, mapper: Mapper = map) -> Verdict:
    """Compare each quantity's bulk ESS and R-hat with their targets.

    With `tails`, the tail ESS of continuous parameters, at the 5% and 95% quantiles, must reach `ess` too.
    """
    findings: list[tuple[float, float, str]] = []
    for with_tails in (False, True):
        group = [item for item in watched if (tails and item.must_move) == with_tails]
        names = ["r_hat", "ess_bulk", *["ess_tail"] * with_tails]
        # The scale decides how rounding breaks ties about the median, and so where a seed's run ends.
        found = statistics([item.draws for item in group], names, mapper, rescaled=True)
        for item, (r_hat, *sizes) in zip(group, found.tolist(), strict=True):
            if math.isnan(sizes[0]):
                if item.must_move or (np.isfinite(item.draws).all() and np.ptp(item.draws) > 0):
                    findings.append((0.0, math.inf, f"{item.name} has too few distinct draws to judge"))
                continue
            least, r_hat = min(sizes), 1.0 if math.isnan(r_hat) else r_hat
            kind = "ESS" if least == sizes[0] else "tail ESS"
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
    lowest, highest = values.min(axis=(0, 1)), values.max(axis=(0, 1))
    for index, unknown in enumerate(program.unknowns):
        least, most = lowest[index], highest[index]
        if max(most, -least) > 1 / SMALLEST_ORDINARY or (
            unknown.range.open_lower
            and least < SMALLEST_ORDINARY
            and abs(values[..., index]).min() < SMALLEST_ORDINARY
        ):
            yield (
                f"{unknown.label} reaches the limits of floating point, so its posterior is cut off there. "
                "Give it a more informative prior."
            )
