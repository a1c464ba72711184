"""The names that a gradient's kernels use beyond those of `library`, and those that they need for vectors."""

import math

from ppl.runtime import library
from ppl.runtime.gathering import gather, look_up, scatter, slots
from ppl.runtime.lanes import flat, narrow, spread
from ppl.runtime.packed import lane, lanewise

sin, cos, atan2, power, erf = map(lanewise, (math.sin, math.cos, math.atan2, math.pow, math.erf))
log_mass = lanewise(library.log_mass)

__all__ = [
    "atan2",
    "cos",
    "erf",
    "flat",
    "gather",
    "lane",
    "log_mass",
    "look_up",
    "narrow",
    "power",
    "scatter",
    "sin",
    "slots",
    "spread",
]
