"""The Hamiltonian sampler's config: its keys, and what a saved one must hold."""

import math
from collections.abc import Mapping
from typing import Any

from ppl.analysis.structure.algebra import Unsuited
from ppl.codegen.gradients.storage import MESSAGES
from ppl.likelihoods.gradients.choice import target_for
from ppl.mcmc.problem import Problem
from ppl.mcmc.records import NOTES
from ppl.runtime.codes import CHAIN_LANES
from ppl.storage.keys import Keys
from ppl.storage.schema import FINITE, FLAG, Field, Mismatch, Schema, count, floats, length

TARGET = Keys("form messages hold_first")
METRIC = Keys("scales directions variances")
TRAJECTORIES = Keys("step_size duration walls")
POSITIVE = (math.ulp(0.0), FINITE[1])


def schema_of(problem: Problem, config: Mapping[str, Any], lead: tuple[int, int]) -> Schema:
    try:
        target = target_for(
            problem, config["target"]["form"], hold_first=bool(config["target"]["hold_first"])
        )
        size, rank = target.size, length(config["metric"]["variances"])
    except Unsuited as reason:
        raise Mismatch(f"its density does not suit the model: {reason}") from None
    own = {
        "target": {"messages": floats(target.rows(MESSAGES), within=FINITE), "hold_first": FLAG},
        "metric": {
            "scales": floats(size, within=POSITIVE),
            "directions": floats(rank, size, within=FINITE),
            "variances": floats(rank, within=POSITIVE),
        },
        "step_size": Field(float, within=POSITIVE),
        "duration": Field(float, within=POSITIVE),
        "walls": FLAG,
        "stride": count(1),
    }
    return {
        "config": own,
        "chain": {"walkers": floats(size, CHAIN_LANES)},
        "trace": {"trajectories": floats(*lead, NOTES)},
    }
