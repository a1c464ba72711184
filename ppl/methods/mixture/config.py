"""The config of a mixture's sampler: its keys, and what a saved one must hold."""

from collections.abc import Mapping
from typing import Any

from ppl.storage import schema
from ppl.storage.keys import Keys
from ppl.storage.schema import LARGEST, POSITIVE, Field, OrNone, Schema, count, floats, length

SAMPLER = Keys("work filtering particles subset chances split_merges")
# The rows whose co-clustering the pilot keeps.
MOST_PAIRED_ROWS = 256


def schema_of(rows: int, unknowns: int, config: Mapping[str, Any]) -> Schema:
    sampler = {
        "work": Field(float, within=POSITIVE),
        "filtering": count(0, 3),
        "particles": count(1),
        "subset": OrNone(Field(float, within=(0, LARGEST))),
        "chances": floats(rows if length(config["sampler"]["chances"]) else 0),
        "split_merges": count(0),
    }
    # Only PMMH reads the proposal, and the other samplers may have an empty one.
    proposes = config["sampler"]["filtering"] > 1 or length(config["proposal"]["step_factor"])
    pairs = floats(*[min(rows, MOST_PAIRED_ROWS)] * 2)
    proposal = schema.proposal(config["proposal"], unknowns if proposes else 0)
    return {
        "config": {
            "sampler": sampler,
            "proposal": proposal,
            "pilot": OrNone({"together": pairs, "error": pairs}),
        }
    }
