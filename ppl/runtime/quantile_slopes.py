"""How fast a quantile moves with a shape argument θ: -(dF/dθ) / f, for the CDF F and the density f.

That ratio neither underflows nor overflows in the tails. Each function differentiates a series or a continued fraction
for the nearer tail, term by term (Moore 1982; Boik and Robison-Cox 1998). Every loop ends at once on a NaN.
"""

import math

from ppl.runtime.angles import FALL, NODES, WEIGHTS
from ppl.runtime.jit import FLOAT, entry, inline, internal, linked
from ppl.runtime.packed import lanewise
from ppl.runtime.vector_slopes import digamma, digamma_rising, scaled_bessel_slope

TOLERANCE = 1e-15
# A shape s needs up to about 9 sqrt(s) terms. Past this many, the result is NaN.
MOST_TERMS = 1_000_000

# The state of Lentz's method: the ratios C and D, each with the derivative of its log.
Ratios = tuple[float, float, float, float]


@inline
def _lentz(ratios: Ratios, above: float, above_slope: float, below: float, below_slope: float) -> Ratios:
    """Take in the next term of a continued fraction. Its value is then multiplied by C D."""
    c, c_slope, d, d_slope = ratios
    next_c, next_d = below + above / c, 1.0 / (below + above * d)
    return (
        next_c,
        (below_slope + (above_slope - above * c_slope) / c) / next_c,
        next_d,
        -(below_slope + (above_slope + above * d_slope) * d) * next_d,
    )


@inline
def _has_settled(ratios: Ratios, slope: float) -> bool:
    c, c_slope, d, d_slope = ratios
    size = abs(slope) + abs(c_slope)
    return not (abs(c * d - 1.0) > TOLERANCE or abs(c_slope + d_slope) > TOLERANCE * size)


@entry(FLOAT, FLOAT)
def of_gamma(shape: float, x: float) -> float:
    """For the log of a quantile x of Gamma(shape, rate=1), from DLMF 8.7.1 and 8.9.2."""
    score = math.log(x) - digamma(shape)
    if x < shape + 1.0:
        total = term = harmonic = 1.0 / shape
        weighted = term * harmonic
        for k in range(1, MOST_TERMS):
            term, harmonic = term * x / (shape + k), harmonic + 1.0 / (shape + k)
            total, weighted = total + term, weighted + term * harmonic
            if not term > 0.01 * TOLERANCE * total:
                return weighted - total * score
        return math.nan
    fraction = x + 1.0 - shape
    slope = -1.0 / fraction
    ratios = (fraction, slope, 0.0, 0.0)
    for k in range(1, MOST_TERMS):
        ratios = _lentz(ratios, k * (shape - k), k, x + 2 * k + 1.0 - shape, -1.0)
        fraction, slope = fraction * ratios[0] * ratios[2], slope + ratios[1] + ratios[3]
        if _has_settled(ratios, slope):
            return (score - slope) / fraction
    return math.nan


@internal
def _of_lower_beta(a: float, b: float, logit: float, by_a: float, by_b: float) -> float:
    """From DLMF 8.17.22, by a or by b: one of `by_a` and `by_b` is 1, and the other 0."""
    x, log_rest = 1.0 / (1.0 + math.exp(-logit)), -max(logit, 0.0) - math.log1p(math.exp(-abs(logit)))
    score = log_rest + (logit + digamma_rising(a, b) - 1.0 / a if by_a else digamma_rising(b, a))
    fraction, slope, ratios, settled = 1.0, 0.0, (1.0, 0.0, 0.0, 0.0), False
    for k in range(1, MOST_TERMS):
        m, scale = k // 2, x / ((a + k - 1.0) * (a + k))
        if k % 2:
            top, top_slope = -(a + m) * (a + b + m), -by_a * (a + b + m) - (a + m)
        else:
            top, top_slope = m * (b - m), m * by_b
        top_slope -= by_a * top * (1.0 / (a + k - 1.0) + 1.0 / (a + k))
        ratios = _lentz(ratios, scale * top, scale * top_slope, 1.0, 0.0)
        fraction, slope = fraction * ratios[0] * ratios[2], slope + ratios[1] + ratios[3]
        # Odd and even terms differ in size, so one of each must be negligible.
        before, settled = settled, _has_settled(ratios, abs(slope) + abs(score))
        if before and settled:
            return (slope - score) / (a * fraction)
    return math.nan


@entry(FLOAT, FLOAT, FLOAT)
def of_beta(a: float, b: float, logit: float) -> float:
    """For the logit of a quantile of Beta(a, b), by a."""
    if logit < math.log((a + 1.0) / (b + 1.0)):
        return _of_lower_beta(a, b, logit, 1.0, 0.0)
    return -_of_lower_beta(b, a, -logit, 0.0, 1.0)


@entry(FLOAT, FLOAT, FLOAT, FLOAT)
def of_beta_binomial(n: float, a: float, b: float, x: float) -> float:
    """For a count x below n, by a. The score has a mean of zero, so either tail's sum of it will do."""
    if not 0.0 <= x < n < math.inf:
        return math.nan
    total, ratio, score = 0.0, 1.0, digamma_rising(a, x) - digamma_rising(a + b, n)
    if x < n * a / (a + b):
        for k in range(int(x), 0, -1):
            total -= ratio * score
            ratio *= k * (n - k + b) / ((n - k + 1.0) * (k - 1.0 + a))
            score -= 1.0 / (k - 1.0 + a)
        return total - ratio * score
    for k in range(int(x), int(n)):
        ratio *= (n - k) * (k + a) / ((k + 1.0) * (n - k - 1.0 + b))
        score += 1.0 / (k + a)
        total += ratio * score
    return total


@entry(FLOAT, FLOAT)
def of_von_mises(kappa: float, distance: float) -> float:
    """For a signed distance from the mean, by the quadrature of `angles`."""
    size, mean_score = abs(distance), scaled_bessel_slope(kappa)
    start = math.sin(0.5 * size) ** 2
    end = 2.0 * math.asin(math.sqrt(min(start + 0.5 * FALL / kappa, 1.0)))
    half, total = 0.5 * max(end - size, 0.0), 0.0
    for k in range(len(NODES)):
        haversine = math.sin(0.5 * (size + half * (1.0 + NODES[k]))) ** 2
        total -= WEIGHTS[k] * math.exp(2.0 * kappa * (start - haversine)) * (2.0 * haversine + mean_score)
    return half * total if distance > 0.0 else -half * total


gamma_quantile_slope, beta_quantile_slope, beta_binomial_quantile_slope, von_mises_quantile_slope = (
    lanewise(linked(function)) for function in (of_gamma, of_beta, of_beta_binomial, of_von_mises)
)
