"""The Hamiltonian sampler's config: its keys, and what a saved one must hold."""

from collections.abc import Mapping
from typing import Any

from ppl.analysis.structure.algebra import Unsuited
from ppl.codegen.gradients.storage import MESSAGES, POSITION
from ppl.codegen.kernels import ModelKernels
from ppl.mcmc.records import NOTES
from ppl.runtime.codes import CHAIN_LANES
from ppl.storage.keys import Keys
from ppl.storage.schema import CHANCE, FINITE, FLAG, POSITIVE, Field, Mismatch, Schema, count, floats, length

TARGET = Keys("form messages hold_first")
METRIC = Keys("scales directions variances")
TRAJECTORIES = Keys("step_size duration walls retries")


def schema_of(kernels: ModelKernels, steps: int, config: Mapping[str, Any], lead: tuple[int, int]) -> Schema:
    """The sizes follow from the model and the number of steps, with nothing compiled."""
    form, rank = config["target"]["form"], length(config["metric"]["variances"])
    try:
        extents = kernels.gradient(form, True, bool(config["target"]["hold_first"])).storage.extents
    except Unsuited as reason:
        raise Mismatch(f"its density does not suit the model: {reason}") from None
    size = extents[POSITION].rows(steps)
    own = {
        "target": {"messages": floats(extents[MESSAGES].rows(steps), within=FINITE), "hold_first": FLAG},
        "metric": {
            "scales": floats(size, within=POSITIVE),
            "directions": floats(rank, size, within=FINITE),
            "variances": floats(rank, within=POSITIVE),
        },
        "step_size": Field(float, within=POSITIVE),
        "duration": Field(float, within=POSITIVE),
        "walls": FLAG,
        "retries": count(0, 8),
        "modes": [Field(float, within=CHANCE)] * len(config["modes"]),
        "stride": count(1),
    }
    return {
        "config": own,
        "chain": {"walkers": floats(size, CHAIN_LANES), "position": floats(0), "scales": floats(0)},
        "trace": {"trajectories": floats(*lead, NOTES)},
    }
