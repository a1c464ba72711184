"""The normal score of a finite mixture of continuous laws, and its inverse.

`parts` has seven numbers for each component: a log coefficient, and a law as `tails` takes it. The mixture's density
is in proportion to the sum of each coefficient times its law's untruncated density, within that law's bounds.
"""

import math

from ppl.runtime import special, tails
from ppl.runtime.jit import internal, linked
from ppl.runtime.special import log_add
from ppl.runtime.tails import call_quantile, midway, score_of

Parts = tuple[float, ...]
WIDTH = 7
# Every fourth step bisects the floats, so this many always suffice.
MOST_STEPS = 4 * 64
_log_mass = linked(tails.log_mass)


@internal
def _log_tail(parts: Parts, x: float, upper: bool) -> float:
    total = -math.inf
    for at in range(0, len(parts), WIDTH):
        low, high = parts[at + 5], parts[at + 6]
        low, high = (max(low, x), high) if upper else (low, min(high, x))
        mass = _log_mass(int(parts[at + 1]), parts[at + 2], parts[at + 3], parts[at + 4], low, high)
        total = log_add(total, parts[at] + mass)
    return total


@internal
def mixture_score(x: float, *parts: float) -> float:
    """Φ⁻¹(F(x))."""
    return score_of(_log_tail(parts, x, False), _log_tail(parts, x, True))


@internal
def from_mixture_score(score: float, *parts: float) -> float:
    """F⁻¹(Φ(score)), by the Illinois method. It lies between the components' own quantiles."""
    below, above = special.log_ndtr(score, 0), special.log_ndtr(-score, 0)
    low, high = math.inf, -math.inf
    for at in range(0, len(parts), WIDTH):
        code, a, b, c = int(parts[at + 1]), parts[at + 2], parts[at + 3], parts[at + 4]
        own = call_quantile(code, a, b, c, parts[at + 5], parts[at + 6], below, above)
        low, high = own if own < low else low, own if own > high else high
    if not low < high:
        return low if low == high else math.nan
    upper, sign = score > 0.0, -1.0 if score > 0.0 else 1.0
    wanted = min(below, above) + _log_tail(parts, math.inf, False)
    at_low, at_high = (
        sign * (_log_tail(parts, low, upper) - wanted),
        sign * (_log_tail(parts, high, upper) - wanted),
    )
    last = 0.0
    for step in range(MOST_STEPS):
        x = low - at_low * (high - low) / (at_high - at_low)
        if step % 4 == 3 or not low < x < high:
            x = midway(low, high)
        excess = sign * (_log_tail(parts, x, upper) - wanted)
        if abs(excess) < 1e-13 or not low < x < high:
            return x
        shrink = 0.5 if excess * last > 0.0 else 1.0
        if excess > 0.0:
            high, at_high, at_low = x, excess, shrink * at_low
        else:
            low, at_low, at_high = x, excess, shrink * at_high
        last = excess
    return high
