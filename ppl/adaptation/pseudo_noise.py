"""Sets the noise of each pseudo-observation z (Fearnhead and Meligkotsidou 2016), and builds the filter for it.

The signal is the function of an unknown that z measures. For tightness k, and a signal with posterior mean m and
variance v, a Normal z has variance k v, a Gamma z has shape 1 / (k v), and a Binomial z has m (1 - m) / (k v) trials.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ppl.analysis.augmentation.pseudo import Noise
from ppl.likelihoods.bootstrap.filter import Filter
from ppl.likelihoods.bootstrap.measurements import observe_draws
from ppl.mcmc.problem import Chain, Problem
from ppl.mcmc.schemes import Conditioning, roles_for
from ppl.runtime import codes
from ppl.runtime.arrays import Floats, Integers

# With a smaller shape z underflows, and with more trials its density loses its accuracy.
LEAST_SHAPE, MOST_SHAPE, MOST_TRIALS = 0.1, 1e20, 1e9
LEAST_VARIANCE, MOST_VARIANCE = 1e-200, 1e200
# Keeps a correlation matrix that was estimated from few draws invertible.
JITTER = 1e-6


def observe(filter: Filter, chain: Chain, values: Floats) -> tuple[Floats, Floats]:
    """The signals and a draw of z, each (draws, unknowns), for values of shape (draws, values)."""
    signals, z = np.zeros((2, len(values), len(chain.z)))
    if not {codes.NOISY, codes.JOINT} & {*filter.roles}:
        return signals, values[:, : len(chain.z)].copy()
    context = filter.context(chain)._replace(values=chain.values.copy(), z=chain.z.copy())
    kernel = filter.problem.kernels.address("observe")
    observe_draws(kernel, filter.joint, context, np.ascontiguousarray(values), signals, z)
    return signals, z


class Spreads:
    """The pilot's estimates of the posterior variances. They are taken within modes, so that z separates those."""

    def __init__(
        self, problem: Problem, values: Floats, labels: Integers, centre: Floats, chain: Chain
    ) -> None:
        self._problem, self._values, self._labels, self._chain = problem, values, labels, chain
        self._centre = centre[: len(problem.pseudos)]
        self._continuous = np.array([pseudo is not None for pseudo in problem.pseudos], bool)
        self._proper = np.array([item.proper for item in problem.program.unknowns], bool)

    def _moments(self, roles: Sequence[int], covariance: Floats | None) -> tuple[Floats, Floats]:
        filter = Filter(self._problem, roles, 1, covariance=covariance)
        signals = np.nan_to_num(observe(filter, self._chain, self._values)[0])
        means = np.array([signals[self._labels == label].mean(axis=0) for label in np.unique(self._labels)])
        offsets = np.clip(signals - means[np.unique(self._labels, return_inverse=True)[1]], -1e100, 1e100)
        covariance = offsets.T @ offsets / len(offsets)
        np.fill_diagonal(covariance, np.maximum(np.diag(covariance), LEAST_VARIANCE) * (1 + JITTER))
        return signals.mean(axis=0), covariance

    @cached_property
    def _signals(self) -> tuple[Floats, Floats]:
        return self._moments(np.where(self._continuous, codes.NOISY, codes.FREE).tolist(), None)

    @cached_property
    def _scores(self) -> Floats:
        scored = self._continuous & self._proper
        return self._moments(np.where(scored, codes.JOINT, codes.FREE).tolist(), np.eye(scored.sum()))[1]

    def _roles(self, conditioning: Conditioning) -> list[int]:
        roles = np.array(roles_for(conditioning.tightness), int)
        return np.where(
            (roles == codes.NOISY) & self._proper & conditioning.correlated, codes.JOINT, roles
        ).tolist()

    def _correlation(self, among: Integers) -> Floats:
        covariance = self._signals[1][np.ix_(among, among)]
        sds = np.sqrt(np.diag(covariance))
        return covariance / sds / sds[:, None]

    def strongest_correlation(self, conditioning: Conditioning) -> float:
        """The largest absolute correlation between two unknowns that could share a correlated pseudo-observation."""
        noisy = np.flatnonzero(np.equal(roles_for(conditioning.tightness), codes.NOISY) & self._proper)
        return float(abs(np.triu(self._correlation(noisy), 1)).max(initial=0.0))

    def unexplained(self, conditioning: Conditioning) -> Floats:
        """The share of each unknown's posterior variance that is left given z, if all were Normal."""
        tightness, roles = np.array(conditioning.tightness), np.array(self._roles(conditioning))
        shares = 1 - 1 / (1 + tightness)
        if len(noisy := np.flatnonzero(roles == codes.NOISY)) > 1:
            precision = np.linalg.inv(self._correlation(noisy)) + np.diag(1 / tightness[noisy])
            shares[noisy] = np.diag(np.linalg.inv(precision))
        return shares

    def filter(self, conditioning: Conditioning, particles: int) -> Filter:
        """The filter in which each z's noise variance is about `tightness` times its signal's posterior variance."""
        roles, noise, covariance = self._roles(conditioning), np.ones(len(self._centre)), None
        for index in np.flatnonzero(np.equal(roles, codes.NOISY)):
            noise[index] = self._noise(int(index), conditioning.tightness[index])
        if len(joint := np.flatnonzero(np.equal(roles, codes.JOINT))):
            scales = np.sqrt(conditioning.tightness)[joint]
            covariance = self._scores[np.ix_(joint, joint)] * np.outer(scales, scales)
        return Filter(self._problem, roles, particles, noise, self._centre, covariance, conditioning.learns)

    def _noise(self, index: int, tightness: float) -> float:
        pseudo, (means, covariance) = self._problem.pseudos[index], self._signals
        assert pseudo
        variance = min(max(tightness * float(covariance[index, index]), LEAST_VARIANCE), MOST_VARIANCE)
        if pseudo.kind is Noise.VARIANCE:
            return variance
        if pseudo.kind is Noise.SHAPE:
            return min(max(1 / variance, LEAST_SHAPE), MOST_SHAPE)
        return max(1, round(min(means[index] * (1 - means[index]) / variance, MOST_TRIALS)))
