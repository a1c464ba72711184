"""Exact answers for small mixtures: a sum over every partition, with quadrature for the parameters."""

import functools
import math

import numpy as np
from scipy import special, stats

from ppl.results.diagnostics import diagnose

# Six people at three loci, with an allele and a whole genotype missing.
GENOTYPES = np.array(
    [
        [[1, 1], [1, 2], [3, 3]],
        [[1, 1], [1, 1], [3, np.nan]],
        [[2, 3], [2, 2], [1, 1]],
        [[2, 2], [2, 2], [1, 2]],
        [[1, 2], [np.nan, np.nan], [3, 1]],
        [[4, 4], [1, 2], [2, 2]],
    ]
)


@functools.cache
def partitions(rows):
    if rows == 0:
        return [()]
    return [(*earlier, label) for earlier in partitions(rows - 1) for label in range(len({*earlier}) + 1)]


def log_crp(labels, alpha):
    sizes = np.bincount(labels)
    normaliser = special.gammaln(alpha + len(labels)) - special.gammaln(alpha)
    return len(sizes) * np.log(alpha) + special.gammaln(sizes).sum() - normaliser


def log_joints(rows, alpha, log_evidence):
    """For each partition. `log_evidence` takes a cluster's rows."""
    evidence = functools.cache(lambda members: log_evidence(list(members)))
    return [
        log_crp(labels, alpha)
        + sum(evidence(tuple(np.flatnonzero(np.equal(labels, label)))) for label in {*labels})
        for labels in partitions(rows)
    ]


def log_genotypes(members, lam):
    total = 0.0
    for locus in GENOTYPES.transpose(1, 0, 2):
        alleles = np.unique(locus[~np.isnan(locus)])
        counts, each = [(locus[members] == allele).sum() for allele in alleles], lam / len(alleles)
        total += sum(special.gammaln(each + count) - special.gammaln(each) for count in counts)
        total -= special.gammaln(lam + sum(counts)) - special.gammaln(lam)
    return total


def posterior(rows, alpha_prior, name, prior, log_evidence):
    """Means, sds and co-clustering, for a CRP's alpha and one other parameter."""
    levels = (np.arange(600) + 0.5) / 600
    alpha, other = alpha_prior.ppf(levels)[:, None], prior.ppf(levels)[None]
    weights = np.exp(log_joints(rows, alpha, lambda members: log_evidence(members, other)))
    weights /= weights.sum()
    labels = np.array(partitions(rows))
    moments = {}
    for title, values in {
        "alpha": alpha,
        name: other,
        "clusters": labels.max(axis=1)[:, None, None] + 1,
    }.items():
        mean = (weights * values).sum()
        moments[title] = mean, math.sqrt((weights * (values - mean) ** 2).sum())
    return moments, np.tensordot(weights.sum(axis=(1, 2)), labels[:, :, None] == labels[:, None], 1)


@functools.cache
def genotype_posterior():
    return posterior(6, stats.gamma(5, scale=0.1), "lam", stats.gamma(4), log_genotypes)


def assert_coclustering(fit, exact, most_error=0.008, rounding=0.0):
    labels = fit.posterior["x"].to_numpy()
    for first, second in zip(*np.triu_indices(len(exact), 1), strict=True):
        together = (labels[..., first] == labels[..., second]).astype(float)
        error = np.nan_to_num(diagnose(together).mcse)
        assert error < most_error, "the partition mixes too slowly to be tested"
        assert abs(together.mean() - exact[first, second]) < 5 * error + rounding + 1e-4, (first, second)
