"""Turns the tables that the compiler writes for a linear Gaussian system into the arrays that the engines read."""

import itertools
from collections.abc import Callable, Iterable, Sized
from typing import Any

import numpy as np

from ppl.codegen.coefficients import CoefficientTable
from ppl.codegen.kalman_kernels import KalmanKernels, Observation
from ppl.likelihoods.kalman.records import FLAT_VARIANCE, Coefficients, StateSpace
from ppl.runtime.arrays import Floats, Integers, aligned
from ppl.runtime.codes import LANES

# The test for a steady state costs as much as an observation, and is in vain if P converges slowly.
FEWEST_SETTLING = 4

_joined = itertools.chain.from_iterable


def integer_table(rows: Iterable[Any], width: int) -> Integers:
    return np.array(list(rows), np.int64).reshape(-1, width)


def _bounds(groups: Iterable[Sized], first: int = 0) -> Integers:
    return np.cumsum([first, *map(len, groups)], dtype=np.int64)


def fixed_for(table: CoefficientTable) -> Floats:
    """A new array `fixed`, with its constants in place."""
    fixed = aligned(table.end, LANES)
    fixed[list(table.constants)] = np.array(list(table.constants.values()))[:, None]
    return fixed


def coefficients_of(table: CoefficientTable, address: Callable[[str], int]) -> Coefficients:
    return Coefficients(
        address("prepare"),
        address("vary"),
        integer_table(_joined(table.copies), 2),
        integer_table(_joined(table.products), 4),
        np.array([_bounds([*table.copies, ()]), _bounds(table.products)]),
    )


def settles(kernels: KalmanKernels) -> bool:
    return kernels.invariant and len(kernels.observations[1]) >= FEWEST_SETTLING


def state_space_of(kernels: KalmanKernels, address: Callable[[str], int]) -> StateSpace:
    observations, first = list(_joined(kernels.observations)), kernels.states.first
    vectors = [*kernels.links, *_joined(kernels.loadings), *(direction for _, direction in observations)]
    noises, flat = _bounds(kernels.loadings, kernels.size), dict(first.flat)
    return StateSpace(
        coefficients_of(kernels.table, address),
        address("weigh_rest"),
        address("check_states"),
        np.array(kernels.offsets, np.int64),
        integer_table(_joined(vectors), 2),
        _bounds(vectors),
        noises,
        _bounds(kernels.observations, noises[-1]),
        integer_table((observation for observation, _ in observations), len(Observation._fields)),
        np.array([FLAT_VARIANCE if noise in flat else 1.0 for noise in first.noises], np.float64),
        int(settles(kernels)),
    )
