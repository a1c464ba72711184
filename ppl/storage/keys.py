"""The keys of a saved fit, spelled out apart from the names of the fields that they hold.

A field may be renamed here freely. A key may change only with a new format version, in `migrations`.
Each method spells out the keys of its own config in its own folder.
"""

from collections.abc import Mapping
from typing import Any


class Keys:
    """The keys of one kind of record. A keyword is a key whose field has another name."""

    def __init__(self, same: str, **renamed: str) -> None:
        self._fields = {key: key for key in same.split()} | renamed

    def stored(self, item: Any) -> dict[str, Any]:
        return {key: getattr(item, name) for key, name in self._fields.items()}

    def fields(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        return {name: stored[key] for key, name in self._fields.items()}


RECORD = Keys(
    "problem settings extended method config plan abandoned tuning_work progress chains trace doubts"
)
PLAN = Keys(
    "scheme sampler filter particles tightness correlated rejuvenate log_likelihood_variance chains warmup draws "
    "thin seed tuning_share compared notes subset sweep split_merges"
)
CONTENDER = Keys("method particles autocorrelation_time cost")
ABANDONED = Keys("filter particles finding")
PROGRESS = Keys("thin done pending enough_at finished")
PROPOSAL = Keys("step_factor independence shares centres factors", freedom="degrees_of_freedom")
TIMES = Keys("days labels")
TIME_CODE = Keys("per_year scale decimal")

CHAIN = Keys("stream z values path position scales origin estimate walkers")
TRACE = Keys(
    "values z positions paths log_likelihood accepted independent overflow failed_solves trajectories"
)
MIXTURE_CHAIN = Keys("values stream labels estimate widths")
MIXTURE_TRACE = Keys(
    "values positions labels clusters log_likelihood accepted independent", togetherness="paired_share"
)
