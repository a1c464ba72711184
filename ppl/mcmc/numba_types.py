"""The numba types of the records that every sampler shares. The records themselves do not need numba."""

from ppl.mcmc.records import Coordinates, Proposal, Trace
from ppl.runtime.jit import CUBE, FLOAT, INTEGER, INTEGERS, MATRIX, VECTOR, record

COORDINATES = record(Coordinates, INTEGERS, VECTOR, VECTOR, INTEGERS)
PROPOSAL = record(Proposal, MATRIX, FLOAT, VECTOR, MATRIX, CUBE, INTEGER)
TRACE = record(Trace, MATRIX, MATRIX, MATRIX, CUBE, VECTOR, *[INTEGERS] * 4, MATRIX)
