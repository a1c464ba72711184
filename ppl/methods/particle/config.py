"""The config of PMMH and particle Gibbs: its keys, and what a saved one must hold."""

from collections.abc import Mapping
from typing import Any

from ppl.language.program import Program
from ppl.mcmc.schemes import MOVED
from ppl.runtime import codes
from ppl.storage import schema
from ppl.storage.keys import Keys
from ppl.storage.schema import FLAG, OrNone, Schema, count, floats

FILTER = Keys("particles noise centre covariance learns", modes="roles")


def schema_of(program: Program, config: Mapping[str, Any], by_pmmh: bool) -> Schema:
    unknowns, roles = program.unknowns, config["filter"]["modes"]
    covariance = floats(*[roles.count(codes.JOINT)] * 2)
    filter = schema.roles(config["filter"], len(unknowns)) | {
        "particles": count(1),
        "centre": OrNone(floats(len(unknowns))),
        "learns": FLAG,
        "covariance": covariance if codes.JOINT in roles else OrNone(covariance),
    }
    if by_pmmh or config["proposal"]:
        moved = sum(role in MOVED for role in roles)
        own = {"filter": filter, "proposal": schema.proposal(config["proposal"], moved)}
        return {"config": own, "chain": {"position": floats(moved)}}
    scaled = sum(
        item.is_parameter or role == codes.EXACT for item, role in zip(unknowns, roles, strict=False)
    )
    return {"config": {"filter": filter}, "chain": {"scales": floats(scaled)}}
