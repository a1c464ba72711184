"""What a saved fit must hold for its model and data. Compiled code checks no bounds, so a file is checked on opening.

A schema has the form of the record: a mapping for a mapping, a list for a list, and a `Field` for a number or an
array. It needs no engine, so opening a fit compiles nothing. Every array of a recipe, a chain or a trace has a field.
Counts and indices have limits. Real numbers mostly have none, since a run that diverged must still open.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.data.steps import row_steps
from ppl.language.program import scalars
from ppl.models.binding import Bound
from ppl.results.assembly import Datasets
from ppl.runtime import codes

Schema = dict[str, Any]
LARGEST = float(np.finfo(float).max)
MOST_COUNTED = 2**31 - 1
# The rows whose co-clustering a mixture's pilot keeps.
MOST_PAIRED_ROWS = 256


class Mismatch(Exception):
    """A part of a file that is not what its model needs."""


@dataclass(frozen=True)
class Field:
    """An array or, with no shape, a plain number."""

    dtype: Any
    shape: tuple[int, ...] | None = None
    within: tuple[Any, Any] | None = None  # the least and the most, or arrays of them
    labels: bool = False  # whether the last axis numbers clusters from 1, in the order that they appear

    def check(self, found: Any, place: str) -> None:
        if self.shape is None:
            if not isinstance(found, self.dtype):
                raise Mismatch(f"{place} is not of type {self.dtype.__name__}")
        elif not isinstance(found, np.ndarray) or found.dtype != self.dtype:
            raise Mismatch(f"{place} is not an array of {np.dtype(self.dtype)}")
        elif found.shape != self.shape:
            raise Mismatch(f"{place} has the shape {found.shape}, where {self.shape} is needed")
        if self.within and not np.all((self.within[0] <= found) & (found <= self.within[1])):
            raise Mismatch(f"{place} has a value that is out of range")
        if self.labels and np.diff(np.maximum.accumulate(found, axis=-1), prepend=np.int32(0)).max() > 1:
            raise Mismatch(f"{place} does not number the clusters in order")


@dataclass(frozen=True)
class IfPresent:
    """A part that some runs, or older files, do not have."""

    schema: Any


def check(found: Any, schema: Any, place: str) -> None:
    """Raise a `Mismatch` for the first part that does not fit the schema."""
    if isinstance(schema, IfPresent):
        if found is not None:
            check(found, schema.schema, place)
    elif found is None:
        raise Mismatch(f"{place} is missing")
    elif isinstance(schema, Field):
        schema.check(found, place)
    elif isinstance(schema, Mapping):
        for key, part in schema.items():
            check(found.get(key), part, f"{place}.{key}".lstrip("."))
    elif len(found) != len(schema):
        raise Mismatch(f"{place} has {len(found)} entries, where {len(schema)} are needed")
    else:
        for index, (item, part) in enumerate(zip(found, schema, strict=True)):
            check(item, part, f"{place}[{index}]")


def _floats(*shape: int, within: tuple[Any, Any] | None = None) -> Field:
    return Field(np.float64, shape, within)


def _count(least: int, most: float = MOST_COUNTED) -> Field:
    return Field(int, within=(least, most))


def _labels(*shape: int) -> Field:
    return Field(np.int32, shape, (1, shape[-1]), labels=True)


def _length(array: Any, axis: int = 0) -> int:
    """The length of an axis that the file is free to choose."""
    return np.shape(array)[axis] if np.ndim(array) > axis else 1


FINITE, POSITIVE, CHANCE = (-LARGEST, LARGEST), (math.ulp(0.0), LARGEST), (0.0, 1.0)
FLAG, STREAM = Field(bool), Field(np.uint64, (4, 136))


def _proposal(found: Any, moved: int) -> Schema:
    components = _length((found or {}).get("shares"))
    return {
        "step_factor": _floats(moved, moved),
        # With no component there is nothing to draw an independent proposal from.
        "independence": Field(float, within=(0, min(components, 1))),
        "shares": _floats(components),
        "centres": _floats(components, moved),
        "factors": _floats(components, moved, moved),
        "power": Field(float),
        "freedom": IfPresent(_count(1)),
    }


def _twist(blocks: Mapping[str, Any], bound: Bound) -> Schema:
    if not bound.kernels.structure(blocks["hold_first"]).linear:
        raise Mismatch("it has a twisted filter, and the model has no linear Gaussian states")
    found, linear = blocks["twist"], bound.kernels.marginal(blocks["hold_first"]).linear
    features, last = _length(found["limits"], 1), len(bound.program.unknowns) - 1
    start = (len(bound.table), linear.size + linear.signals) if _length(found["start"]) else (0, 0)
    # The first row of the limits holds the places of unknowns.
    within = np.array([[0, *[-math.inf] * 4], [last, *[math.inf] * 4]])[..., None]
    return {
        "limits": _floats(5, features, within=(within[0], within[1])),
        "start": _floats(*start, features + 1),
        "passes": _count(0),
        "defence": Field(float, within=CHANCE),
        "interval": _count(1),
        "paired": _count(0, 1 - blocks["particles"] % 2),
        "common": _count(0, 1),
    }


def _of_states(record: Mapping[str, Any], bound: Bound, lead: tuple[int, int]) -> Schema:
    program, recipe, states = bound.program, record["recipe"], bound.program.state_count
    unknowns, values, blocks = len(program.unknowns), len(program.values), recipe.get("blocks")
    roles = (blocks["target"] if blocks else recipe["filter"])["modes"]
    noisy = _floats(unknowns) if codes.NOISY in roles else IfPresent(_floats(unknowns))
    knowledge = {"modes": [_count(codes.FREE, codes.JOINT)] * unknowns, "noise": noisy}
    if blocks:
        twisted = blocks["twist"] is not None
        sampler: Schema = {
            "blocks": {
                "hold_first": FLAG,
                "particles": _count(1, MOST_COUNTED if twisted else 1),
                "target": knowledge | {"group": _count(1, codes.LANES)},
                "stride": _count(1),
            }
            | ({"twist": _twist(blocks, bound)} if twisted else {})
        }
    else:
        joint = roles.count(codes.JOINT)
        own = {"particles": _count(1), "centre": IfPresent(_floats(unknowns)), "learns": FLAG}
        covariance = _floats(joint, joint)
        sampler = {"filter": knowledge | own | {"covariance": covariance if joint else IfPresent(covariance)}}

    # PMMH has a position, and particle Gibbs has scales. Each may also carry the other's, unread, from the pilot.
    moved, scaled = (_length(record["chains"][0].get(name)) for name in ("position", "scales"))
    if blocks or recipe["proposal"] or recipe["plan"]["sampler"] == "pmmh":
        moved = sum(role in (codes.NOISY, codes.JOINT, codes.EXACT) for role in roles)
        sampler["proposal"] = _proposal(recipe["proposal"], moved)
    else:
        pairs = zip(program.unknowns, roles, strict=False)
        scaled = sum(item.is_parameter or role == codes.EXACT for item, role in pairs)
    chain = {
        "stream": STREAM,
        "origin": STREAM,
        "z": _floats(unknowns),
        "values": _floats(values),
        "path": _floats(len(bound.table), states),
        "position": _floats(moved),
        "scales": _floats(scaled),
        "estimate": _floats(5) if blocks else IfPresent(_floats(5)),
    }
    trace = {
        "values": _floats(*lead, values),
        "z": _floats(*lead, unknowns),
        "positions": _floats(*lead, moved),
        "overflow": Field(np.int64, lead, (-1, max(bound.kernels.layout.faults))),
    }
    kept, posterior = len(np.union1d([0], row_steps(bound.table))), {}
    if record["asked"]["states"]:
        hidden = sum(state.definition.hidden for state in scalars(program.transitions))
        trace |= {
            "paths": _floats(*lead, kept, hidden),
            "early": _floats(*lead, 1 - program.first_index, states),
        }
        posterior = {
            state.name: _floats(*lead, len(bound.labels.rows), *program.sizes_of(state.name))
            for state, item in zip(program.states, program.transitions, strict=True)
            if not item.hidden
        }
    else:
        last = kept - 1
        trace["paths"] = _floats(*lead, len({min(1, last), last // 2, last}), states)
    return {"recipe": sampler, "chains": [chain] * lead[0], "trace": trace, "posterior": posterior}


def _of_mixture(record: Mapping[str, Any], bound: Bound, lead: tuple[int, int]) -> Schema:
    program, recipe, rows = bound.program, record["recipe"], len(bound.table)
    unknowns, values, paired = len(program.unknowns), len(program.values), min(rows, MOST_PAIRED_ROWS)
    sampler = {
        "work": Field(float, within=POSITIVE),
        "filtering": _count(0, 3),
        "particles": _count(1),
        "subset": IfPresent(Field(float, within=(0, LARGEST))),
        "chances": _floats(rows if _length(recipe["sampler"]["chances"]) else 0),
        "split_merges": _count(0),
    }
    # Only PMMH reads the proposal, and the other samplers may have an empty one.
    proposes = recipe["sampler"]["filtering"] > 1 or _length(recipe["proposal"]["step_factor"])
    pilot = IfPresent({"together": _floats(paired, paired), "error": _floats(paired, paired)})
    chain = {
        "values": _floats(values),
        "stream": STREAM,
        "labels": _labels(rows),
        "estimate": _floats(1, within=(-math.inf, math.inf)),  # A NaN would be taken for a fault's code.
        "widths": _floats(unknowns),
    }
    trace = {
        "values": _floats(*lead, values),
        "positions": _floats(*lead, unknowns),
        "clusters": Field(np.int64, lead, (1, rows)),
        "togetherness": _floats(*lead),
    }
    assert program.labels
    posterior: Schema = {}
    if record["asked"]["states"]:
        posterior[program.labels.name] = _labels(*lead, rows)
    else:
        trace["labels"] = _labels(*lead, rows)
    proposal = _proposal(recipe["proposal"], unknowns if proposes else 0)
    return {
        "recipe": {"sampler": sampler, "proposal": proposal, "pilot": pilot},
        "chains": [chain] * lead[0],
        "trace": trace,
        "posterior": posterior,
    }


def _of_problem(bound: Bound) -> Schema:
    program, rows = bound.program, len(bound.labels.rows)
    categories = {
        name: Field(np.int64, program.sizes_of(name)[:depth], (1, MOST_COUNTED))
        for name, depth in program.coded.items()
    }
    times = {"days": _floats(rows, within=FINITE)}
    return {
        "data": {item.name: _floats(rows, *program.sizes_of(item.name)) for item in program.columns},
        "categories": categories,
        "times": times if program.clock else IfPresent(times),
    }


def schema_of(record: Mapping[str, Any], bound: Bound) -> Schema:
    """The schema of a record, with the variables of the posterior that go back into a trace."""
    lead = record["plan"]["chains"], record["plan"]["draws"]
    own = (_of_mixture if bound.program.labels else _of_states)(record, bound, lead)
    own["trace"] |= dict.fromkeys(("accepted", "independent"), Field(np.int64, lead, (0, 1)))
    own["trace"]["log_likelihood"] = _floats(*lead)
    progress = {"thin": _count(1), "done": _count(1, math.inf), "pending": _count(0, math.inf)}
    return {"problem": _of_problem(bound), "asked": {"states": FLAG}, "progress": progress} | own


def check_fit(record: Mapping[str, Any], datasets: Datasets, bound: Bound) -> None:
    """Raise a `Mismatch` unless the run can go on from this record."""
    schema, posterior = schema_of(record, bound), datasets.posterior
    check({**record, "posterior": {name: posterior[name].to_numpy() for name in posterior}}, schema, "")
    lead = record["trace"]["accepted"].shape
    for name in datasets.parameters:
        if (shape := posterior[name].shape[:2]) != lead:
            raise Mismatch(f"posterior.{name} has {shape} chains and draws, where {lead} are needed")
