"""The batched sampler's config: its keys, and what a saved one must hold."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl.codegen.kernels import ModelKernels
from ppl.mcmc.schemes import MOVED
from ppl.runtime import codes
from ppl.storage import schema
from ppl.storage.keys import Keys
from ppl.storage.schema import CHANCE, FLAG, MOST_COUNTED, Field, Mismatch, Schema, count, floats, length

FILTER = Keys("hold_first particles")
LIKELIHOOD = Keys("noise group", modes="roles")
TWIST = Keys(
    "start limits passes interval",
    defence="defensive_weight",
    paired="antithetic",
    common="common_random_numbers",
)


def _twist_schema(kernels: ModelKernels, steps: int, config: Mapping[str, Any]) -> Schema:
    if not kernels.structure(config["hold_first"]).linear:
        raise Mismatch("it has a twisted filter, and the model has no linear Gaussian states")
    found, linear = config["twist"], kernels.marginal(config["hold_first"]).twisted
    features, last = length(found["limits"], 1), len(kernels.program.unknowns) - 1
    start = (steps, linear.size + linear.signals) if length(found["start"]) else (0, 0)
    # The first row of the limits holds the places of unknowns.
    within = np.array([[0, *[-math.inf] * 4], [last, *[math.inf] * 4]])[..., None]
    return {
        "limits": floats(5, features, within=(within[0], within[1])),
        "start": floats(*start, features + 1),
        "passes": count(0),
        "defence": Field(float, within=CHANCE),
        "interval": count(1),
        "paired": count(0, 1 - config["particles"] % 2),
        "common": count(0, 1),
    }


def schema_of(kernels: ModelKernels, steps: int, config: Mapping[str, Any]) -> Schema:
    twisted, moved = config["twist"] is not None, sum(role in MOVED for role in config["target"]["modes"])
    own = {
        "hold_first": FLAG,
        "particles": count(1, MOST_COUNTED if twisted else 1),
        "target": schema.roles(config["target"], len(kernels.program.unknowns))
        | {"group": count(1, codes.LANES)},
        "stride": count(1),
        "proposal": schema.proposal(config["proposal"], moved),
    }
    twist = {"twist": _twist_schema(kernels, steps, config)} if twisted else {}
    return {"config": own | twist, "chain": {"position": floats(moved)}}
