"""Starting values that do not come from a prior."""

import math

import numpy as np

from ppl.distributions.distribution import Range


def ordinary_value(bounds: Range, widest: float, random: np.random.Generator) -> float:
    """Within the range, and within `widest` powers of ten of 1 or of its one bound."""
    if math.isfinite(bounds.upper - bounds.lower):
        value = random.uniform(bounds.lower, bounds.upper)
    else:
        size = 10 ** random.uniform(-widest, widest)
        edges = [edge for edge in (bounds.lower + size, bounds.upper - size) if math.isfinite(edge)]
        value = edges[0] if edges else size * random.choice([-1, 1])
    return round(value) if bounds.whole else value
