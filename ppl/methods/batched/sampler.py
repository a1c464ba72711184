"""The independence sampler (Tierney 1994), with a batch of proposals scored at once.

A proposal x' from a fixed density q replaces x with probability min(1, w(x') / w(x)), where w is the posterior
density over q. Proposals do not depend on x, so they can be scored before it is known which are accepted. A few
random-walk proposals lead each batch, and keep the chain moving where q is too thin. With a twisted filter the
density is an unbiased estimate, which makes this a pseudo-marginal sampler (Andrieu and Roberts 2009).
"""

import math

import numpy as np

from ppl.likelihoods.batched.likelihood import BatchLikelihood
from ppl.likelihoods.interface import Scores
from ppl.mcmc.batch_proposals import log_densities, propose_batch
from ppl.mcmc.failures import is_mistake
from ppl.mcmc.problem import Chain
from ppl.mcmc.proposing import NEGLIGIBLE_PRIOR
from ppl.mcmc.records import LOG_LIKELIHOOD, LOG_PRIOR, LOG_TARGET, Proposal, Trace
from ppl.mcmc.sampler import StateSpaceSampler
from ppl.runtime import faults
from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.codes import FAILED_SOLVE

BATCHES_A_CALL = 4


def _decide(posteriors: list[float], densities: list[float], thresholds: list[float], local: int) -> Integers:
    """The chain's index after each Metropolis-Hastings decision. Its start is 0, and the proposals count from 1."""
    standing, current = [], 0
    for index, threshold in enumerate(thresholds, 1):
        ratio = posteriors[index] - posteriors[current]
        if threshold < (ratio if index <= local else ratio + densities[current] - densities[index]):
            current = index
        standing.append(current)
    return np.array(standing)


class BatchedPMMH(StateSpaceSampler):
    def __init__(self, likelihood: BatchLikelihood, proposal: Proposal, stride: int) -> None:
        """An iteration is `stride` proposals."""
        self.likelihood, self.proposal, self.stride = likelihood, proposal, stride
        self.work = stride * likelihood.work
        self.grain = math.ceil(BATCHES_A_CALL * likelihood.size / stride)
        self._local = math.ceil((1 - proposal.independence) * likelihood.size)

    def restart(self, chain: Chain, positions: Floats) -> bool:
        """Put the chain at the first of a batch of positions with an estimate above zero, if there is one."""
        scores = self.likelihood.scores(chain, positions)
        for index in np.flatnonzero(scores.log_density > -math.inf)[:1]:
            values, paths = self.likelihood.draw_latents(chain, index[None])
            chain.move_to(positions[index])
            self._settle(chain, scores, index, values[0], paths[0])
        return bool(scores.log_density.max() > -math.inf)

    def _settle(self, chain: Chain, scores: Scores, index: int, values: Floats, path: Floats) -> None:
        chain.z[:], chain.values[:], chain.path[:] = self.likelihood.last_z[index], values, path
        chain.estimate[LOG_TARGET] = scores.log_density[index]
        chain.estimate[LOG_PRIOR] = scores.log_prior[index]
        chain.estimate[LOG_LIKELIHOOD] = scores.log_likelihood[index]

    def _check(self, chain: Chain, scores: Scores) -> None:
        if scores.fault.max() > 0:
            plausible = ~(scores.log_prior < chain.estimate[LOG_PRIOR] - NEGLIGIBLE_PRIOR)
            for index in np.flatnonzero(is_mistake(scores.fault) & plausible):
                raise self.likelihood.error(chain, int(index), int(scores.fault[index]))

    def fill(self, chain: Chain, trace: Trace, kept_steps: Integers, thin: int) -> None:
        likelihood, size, context = self.likelihood, self.likelihood.size, self.likelihood.context(chain)
        points, scratch = np.empty((size + 1, len(chain.position))), np.empty(len(chain.position))
        uniforms, densities = np.empty(2 * size), np.empty(size + 1)
        every, drawn = thin * self.stride, 0
        total, moved_at = len(trace.accepted) * every, -self.stride - 1
        steps = slice(None) if len(kept_steps) == len(chain.path) else kept_steps
        for done in range(0, total, size):
            points[0] = chain.position
            propose_batch(
                chain.stream, self.proposal, chain.position, self._local, points[1:], uniforms, scratch
            )
            log_densities(self.proposal, points, densities, scratch)
            scores = likelihood.score_batch(context, points[1:])
            self._check(chain, scores)
            posteriors = [float(chain.estimate[LOG_TARGET]), *scores.log_density.tolist()]
            thresholds = np.log(uniforms[: min(size, total - done)]).tolist()
            standing = _decide(posteriors, densities.tolist(), thresholds, self._local)

            ends = np.arange((drawn + 1) * every - 1 - done, len(standing), every)
            kept, last = standing[ends], standing[-1]
            trace.accepted[drawn : drawn + len(ends)] = (
                np.where(kept, kept - 1, moved_at - done) > ends - self.stride
            )
            # The first proposal lies near the chain, so it shows whether the posterior's own values overflow.
            trace.overflow[drawn : drawn + len(ends)] = (
                scores.fault[0] if scores.fault[0] % 2 else faults.NONE
            )
            trace.failed_solves[drawn] += np.count_nonzero(scores.fault[: len(standing)] >= FAILED_SOLVE)
            trace.positions[drawn : drawn + len(ends)] = points[kept]
            # The draws before the batch's first acceptance repeat the chain's current state.
            waiting = slice(drawn, drawn + len(kept) - np.count_nonzero(kept))
            if waiting.stop > drawn:
                trace.values[waiting] = chain.values
                trace.z[waiting] = chain.z
                trace.paths[waiting] = chain.path[steps]
                trace.log_likelihood[waiting] = chain.estimate[LOG_LIKELIHOOD]
            drawn += len(ends)
            if last:
                wanted, fresh = np.append(kept[kept > 0], last) - 1, slice(waiting.stop, drawn)
                values, paths = likelihood.draw_in_groups(context, wanted, uniforms[size:])
                trace.values[fresh], trace.paths[fresh] = values[:-1], paths[:-1, steps]
                trace.z[fresh] = likelihood.last_z[wanted[:-1]]
                trace.log_likelihood[fresh] = scores.log_likelihood[wanted[:-1]]
                chain.position[:], moved_at = points[last], done + last - 1
                self._settle(chain, scores, last - 1, values[-1], paths[-1])
