"""Metropolis-Hastings proposals for PMMH: a random walk, and an independence sampler (Tierney 1994).

The random walk proposes x + s L e, for a fitted Cholesky factor L, a standard Normal e and a log-Normal length s. It
is symmetric. The independence sampler draws from a mixture of multivariate Student t's in d dimensions:

    q(x) ∝ Σ_k w_k / det(L_k) × (1 + |L_k⁻¹ (x - m_k)|² / ν)^(-(ν + d) / 2).
"""

import math

from ppl.mcmc.coordinates import to_value
from ppl.mcmc.records import Coordinates, Proposal
from ppl.runtime.arrays import Floats, Stream
from ppl.runtime.jit import internal
from ppl.runtime.resampling import copy, pick
from ppl.runtime.special import log_add
from ppl.runtime.streams import normal, uniform

# A heavy-tailed proposal can land where the model is undefined. If the log prior there is this much below the
# current one, the proposal is rejected, and no mistake is reported.
NEGLIGIBLE_PRIOR = 25.0


@internal
def place(coordinates: Coordinates, position: Floats, z: Floats) -> float:
    """Write the values at a position into z. Returns the log Jacobian."""
    total = 0.0
    for index in range(position.size):
        z[coordinates.unknowns[index]], log_jacobian = to_value(coordinates, index, position[index])
        total += log_jacobian
    return total


@internal
def displace(stream: Stream, origin: Floats, factor: Floats, scale: float, out: Floats) -> None:
    """Draw from a Normal with mean `origin`, whose covariance has the Cholesky factor `scale * factor`."""
    copy(origin, out)
    for column in range(out.size):
        noise = scale * normal(stream)
        for row in range(column, out.size):
            out[row] += factor[row, column] * noise


@internal
def log_independent(proposal: Proposal, position: Floats, scratch: Floats) -> float:
    """The log density of the independence proposal, up to a constant."""
    total = -math.inf
    for component in range(proposal.centres.shape[0]):
        factor = proposal.factors[component]
        squares, log_determinant, determinant = 0.0, 0.0, 1.0
        for row in range(position.size):
            residual = position[row] - proposal.centres[component, row]
            for column in range(row):
                residual -= factor[row, column] * scratch[column]
            scratch[row] = residual / factor[row, row]
            squares += scratch[row] ** 2
            determinant *= factor[row, row]
            if not 1e-100 < determinant < 1e100:
                log_determinant, determinant = log_determinant + math.log(determinant), 1.0
        falloff = (
            0.5
            * (proposal.degrees_of_freedom + position.size)
            * math.log1p(squares / proposal.degrees_of_freedom)
        )
        total = log_add(total, math.log(proposal.shares[component] / determinant) - log_determinant - falloff)
    return total


@internal
def draw_independent(stream: Stream, proposal: Proposal, candidate: Floats) -> None:
    component = pick(proposal.shares, uniform(stream))
    squares = 0.0
    for _ in range(proposal.degrees_of_freedom):
        squares += normal(stream) ** 2
    length = math.sqrt(proposal.degrees_of_freedom / squares)
    displace(stream, proposal.centres[component], proposal.factors[component], length, candidate)


@internal
def propose(
    stream: Stream,
    proposal: Proposal,
    independent: bool,
    position: Floats,
    candidate: Floats,
    scratch: Floats,
) -> float:
    """Fill in the candidate. Returns log q(position | candidate) - log q(candidate | position)."""
    if not independent:
        # A random length keeps the walk moving where the fitted covariance is too wide or too narrow.
        length = math.exp(0.4 * normal(stream))
        displace(stream, position, proposal.step_factor, length, candidate)
        return 0.0
    draw_independent(stream, proposal, candidate)
    back = log_independent(proposal, position, scratch)
    return back - log_independent(proposal, candidate, scratch)
