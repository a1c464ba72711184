"""Brings the record of an older file up to the current format, one version at a time.

No other code knows of an older format. A step uses literal keys alone, so that later renames cannot change it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Stored = dict[str, Any]


def _from_version_1(record: Stored) -> Stored:
    """Version 2 added the adapted, exact and twisted filters, and the proposal's degrees of freedom."""
    recipe = record["recipe"]
    if recipe["proposal"]:
        recipe["proposal"].setdefault("freedom", 5)
    if "filter" in recipe:
        recipe.setdefault("adapted", False)
        for chain in record["chains"]:
            chain.setdefault("estimate", np.zeros(5))
    return record


def _from_version_2(record: Stored) -> Stored:
    """Version 3 names the method, keeps one plan, and has no optional key."""
    config, settings = record.pop("recipe"), record.pop("asked")
    plan, _ = config.pop("plan"), record.pop("seed")  # the final plan has the seed too
    method = "mixture" if "sampler" in config else "batched" if "blocks" in config else "particle"
    if config["proposal"]:
        del config["proposal"]["power"]  # it was 1 in every saved fit
    if method == "batched":
        config = {"doubtful_path": False} | config.pop("blocks") | config
        del config["separate_modes"]
    if method == "particle":
        config |= {"rejuvenate": plan["rejuvenate"], "left_pilot": False}
    record["plan"] = {"subset": None, "sweep": 0.0, "split_merges": 0} | record["plan"]
    record["problem"].setdefault("time_code", None)
    moved = {"extended": settings.pop("extended", False), "abandoned": config.pop("abandoned", [])}
    return record | moved | {"method": method, "config": config, "settings": settings}


def _from_version_3(record: Stored) -> Stored:
    """Version 4 has the fixed values, a count of failed solves, and a Hamiltonian sampler's walkers and notes.

    Its data may hold sides of censoring.
    """
    record["problem"]["fixed"] = {}
    if record["method"] != "mixture":
        for chain in record["chains"]:
            chain["walkers"] = np.zeros((0, 8))
        if trace := record["trace"]:
            trace["failed_solves"] = np.zeros_like(trace["overflow"])
            trace["trajectories"] = np.zeros((*trace["overflow"].shape, 0))
    return record


STEPS: tuple[Callable[[Stored], Stored], ...] = (
    _from_version_1,
    _from_version_2,
    _from_version_3,
)
FORMAT_VERSION = len(STEPS) + 1


def migrated(record: Stored, version: int) -> Stored:
    for step in STEPS[version - 1 :]:
        record = step(record)
    return record
