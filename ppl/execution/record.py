"""A run as plain data. With its datasets, this is all that a saved fit holds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppl.language.program import sides_key
from ppl.mcmc.plan import Contender, Plan
from ppl.mcmc.problem import ChainState
from ppl.mcmc.request import Abandoned
from ppl.methods.interface import Config
from ppl.methods.registry import METHODS
from ppl.models.bound import Bound
from ppl.results.assembly import Datasets
from ppl.storage import keys
from ppl.storage.schema import (
    FINITE,
    FLAG,
    MOST_COUNTED,
    Field,
    Mismatch,
    OrNone,
    Schema,
    check,
    count,
    floats,
)


@dataclass(frozen=True)
class Progress:
    """How far each chain has come."""

    thin: int
    done: int = 0  # iterations
    pending: int = 0  # draws, to the end of this round
    enough_at: float = math.inf  # the iterations at which the draws first passed
    finished: bool = False


@dataclass(frozen=True)
class Record:
    problem: Mapping[str, Any]  # from `Bound.stored`
    settings: Mapping[str, Any]  # under the keywords of `infer`, which never change
    method: str
    config: Config
    plan: Plan
    abandoned: Sequence[Abandoned]
    tuning_work: float
    progress: Progress
    chains: Sequence[ChainState]
    trace: Mapping[str, Any] | None = None  # from `Bound.stored_trace`
    doubts: Sequence[str] = ()
    extended: bool = False  # then it is no longer the run that its settings describe

    def stored(self) -> dict[str, Any]:
        plan = keys.PLAN.stored(self.plan) | {"compared": [*map(keys.CONTENDER.stored, self.plan.compared)]}
        abandoned = [*map(keys.ABANDONED.stored, self.abandoned)]
        progress = keys.PROGRESS.stored(self.progress)
        return keys.RECORD.stored(self) | {"plan": plan, "abandoned": abandoned, "progress": progress}

    @staticmethod
    def from_stored(stored: Mapping[str, Any]) -> "Record":
        plan = Plan(**keys.PLAN.fields(stored["plan"]))
        compared = tuple(Contender(**keys.CONTENDER.fields(item)) for item in stored["plan"]["compared"])
        return replace(
            Record(**keys.RECORD.fields(stored)),
            plan=replace(plan, compared=compared, notes=tuple(plan.notes)),
            abandoned=[Abandoned(**keys.ABANDONED.fields(item)) for item in stored["abandoned"]],
            progress=Progress(**keys.PROGRESS.fields(stored["progress"])),
        )


def _common_schema(bound: Bound, lead: tuple[int, int]) -> Schema:
    program, rows = bound.program, len(bound.labels.rows)
    times, flags = {"days": floats(rows, within=FINITE)}, Field(np.int64, lead, (0, 1))
    sides = {
        sides_key(name): floats(rows, *program.sizes_of(name), within=(-2, 2))
        for name in bound.sizes.censored
    }
    problem = {
        "data": {item.name: floats(rows, *program.sizes_of(item.name)) for item in program.columns} | sides,
        "fixed": dict.fromkeys(bound.fixed, Field(float, within=FINITE)),
        "categories": {
            name: Field(np.int64, program.sizes_of(name)[:depth], (1, MOST_COUNTED))
            for name, depth in program.coded.items()
        },
        "times": times if program.clock else OrNone(times),
    }
    return {
        "problem": problem,
        "settings": {"states": FLAG},
        "progress": {"thin": count(1), "done": count(1, math.inf), "pending": count(0, math.inf)},
        "trace": {"accepted": flags, "independent": flags, "log_likelihood": floats(*lead)},
    }


def schemas_of(stored: Mapping[str, Any], bound: Bound) -> list[Schema]:
    """What every fit must hold, then what its kind of model needs, and then its method."""
    lead = stored["plan"]["chains"], stored["plan"]["draws"]
    schemas = [_common_schema(bound, lead), bound.schema(stored, lead)]
    if method := METHODS.get(stored["method"]):
        if method.kind != bound.kind:
            raise Mismatch(f"its method is not for a {bound.kind} model")
        schemas.append(method.schema(bound.kernels, len(bound.table), stored))
    return [{"chains": [schema.pop("chain", {})] * lead[0]} | schema for schema in schemas]


def check_fit(stored: Mapping[str, Any], datasets: Datasets, bound: Bound) -> None:
    """Raise a `Mismatch` unless the run can go on from this record."""
    posterior, lead = datasets.posterior, (stored["plan"]["chains"], stored["plan"]["draws"])
    for schema in schemas_of(stored, bound):
        check({**stored, "posterior": {name: posterior[name].to_numpy() for name in posterior}}, schema, "")
    for name in datasets.parameters:
        if (shape := posterior[name].shape[:2]) != lead:
            raise Mismatch(f"posterior.{name} has {shape} chains and draws, where {lead} are needed")
