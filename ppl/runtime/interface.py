"""The one interface between a model's kernels and the engines.

An unknown is a parameter or a random first state. Values are the unknowns, then the derived
quantities. Step 0 holds the first states, whether the model starts at [0] or at [1].
"""

from typing import NamedTuple

from ppl.runtime.arrays import Floats, Integers, Stream
from ppl.runtime.jit import FLOAT, INTEGER, INTEGERS, MATRIX, STREAM, VECTOR, caller, record


class Context(NamedTuple):
    """The data, and one chain's state."""

    table: Floats  # (steps, columns): the row, times, observations and inputs, NaN where missing
    roles: Integers  # (unknowns,): how the filter conditions on each; see `codes`
    parents_fixed: Integers  # (unknowns,): 1 if every particle agrees on the unknown's parents
    noise: Floats  # (unknowns,): each pseudo-observation's variance, Gamma shape or number of trials
    centre: Floats  # (unknowns,): a value near each posterior mean, about which sums of squares are taken
    z: Floats  # (unknowns,): each pseudo-observation, or the value itself if EXACT or GIVEN
    values: Floats  # (values,)
    path: Floats  # (steps, states)
    stream: Stream
    scratch: Floats  # for the kernels' own use


class Swarm(NamedTuple):
    """All the particles at one step, with a row for each quantity. A row may be longer than `log_weights`."""

    before: Floats  # (states, particles)
    after: Floats  # (states, particles)
    carried: Floats  # (rows, particles): functions of the parameters, and sufficient statistics
    values: Floats  # (values, particles)
    randoms: Floats  # (normals + uniforms, particles)
    scratch: Floats  # (SCRATCH_ROWS or more, particles)
    log_weights: Floats  # (particles,)
    pinned: int  # conditional SMC's reference particle, which follows the context's values and path; or -1


class MixtureContext(NamedTuple):
    """The data and the state that a mixture's kernels read.

    A summary is the sufficient statistics of a row or a cluster: the real-valued ones, and then counts by category.
    """

    table: Floats  # (rows, columns)
    values: Floats
    stream: Stream
    scratch: Floats
    prior: Floats  # the prior as a summary, and then the concentration of the Chinese restaurant process
    starts: Integers  # where the counts of each Dirichlet begin; the last of them is their total


class Space(NamedTuple):
    """What a gradient's kernels read and write. The last axis of each array from `position` on is CHAIN_LANES.

    `codegen.gradients.storage` says where in these a model's quantities lie.
    """

    table: Floats  # the data, flattened
    constants: Floats  # functions of the data alone
    messages: Floats  # what the rest of the model says of each unknown, which decides how it is centred
    integers: Integers  # the tables of a filter
    position: Floats
    gradient: Floats
    work: Floats  # the values, and then whatever else is computed
    slopes: Floats  # the derivative of the log density by each row of `work`
    features: Floats  # what the messages depend on
    tape: Floats  # a filter's own, which has no slopes and is never cleared
    totals: (
        Floats  # (2, lanes): the log density or a fault, and the part of it that comes from the observations
    )
    steps: int


CONTEXT = record(Context, MATRIX, INTEGERS, INTEGERS, VECTOR, VECTOR, VECTOR, VECTOR, MATRIX, STREAM, VECTOR)
SWARM = record(Swarm, MATRIX, MATRIX, MATRIX, MATRIX, MATRIX, MATRIX, VECTOR, INTEGER)

# kernel(context, swarm, step) acts on every particle.
SWARM_KERNEL = FLOAT(CONTEXT, SWARM, INTEGER)
# kernel(context, unknown) reads the context's own values and path.
PATH_KERNEL = FLOAT(CONTEXT, INTEGER)

MIXTURE_CONTEXT = record(MixtureContext, MATRIX, VECTOR, STREAM, VECTOR, VECTOR, INTEGERS)
# kernel(context, step, first, second): `codegen.mixture_kernels` says what each makes of its arguments.
MIXTURE_KERNEL = FLOAT(MIXTURE_CONTEXT, INTEGER, VECTOR, VECTOR)
# kernel(step, row, fixed, given, out): see `codegen.linear_kernels`.
LANE_KERNEL = FLOAT(INTEGER, VECTOR, VECTOR, VECTOR, VECTOR)
SPACE = record(Space, VECTOR, VECTOR, VECTOR, INTEGERS, *[MATRIX] * 7, INTEGER)
SPACE_KERNEL = FLOAT(SPACE)
SIGNATURES = {
    ("space",): SPACE_KERNEL,
    ("step", "row", "fixed", "given", "out"): LANE_KERNEL,
    ("context", "swarm", "step"): SWARM_KERNEL,
    ("context", "unknown"): PATH_KERNEL,
    ("context", "step", "first", "second"): MIXTURE_KERNEL,
}

call_swarm_kernel = caller(SWARM_KERNEL)
call_lane_kernel = caller(LANE_KERNEL)
call_path_kernel = caller(PATH_KERNEL)
call_space_kernel = caller(SPACE_KERNEL)
call_mixture_kernel = caller(MIXTURE_KERNEL)
