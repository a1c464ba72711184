"""Fits the messages that decide how each unknown is centred: see `codegen.gradients.parameterisation`.

The slope of an unknown, with the positions of the later ones held, is what the rest of the model says of it. By
Fisher's identity, its regression on the unknown and the features, over draws of the posterior, is the best Gaussian
message. Over points around a guess it is a step of policy iteration, as in efficient importance sampling (Richard and
Zhang 2007), and a few such steps converge.
"""

import numpy as np

from ppl.adaptation import constants
from ppl.codegen.gradients.storage import MESSAGES
from ppl.likelihoods.gradients.target import Target
from ppl.runtime.arrays import Floats


def centred_by_messages(target: Target) -> Floats:
    """1 for each coordinate that has a message, and 0 for the others."""
    found = np.zeros(target.size)
    for site in target.kernels.sites:
        found[target.rows_of(site.position)] = site.precision is not None
    return found


def _regress(slopes: Floats, regressors: Floats) -> tuple[Floats, Floats]:
    """The precisions and the weights, for (elements, points) and (elements, 1 + features, points)."""
    means = regressors.mean(axis=2)
    offsets = regressors - means[..., None]
    spreads = np.sqrt((offsets**2).sum(axis=2))
    spreads[~(spreads > 1e-11 * abs(means))] = np.inf
    offsets /= spreads[..., None]
    gram = offsets @ offsets.transpose(0, 2, 1) + constants.MESSAGE_RIDGE * np.eye(means.shape[1])
    fitted = np.linalg.solve(gram, offsets @ slopes[..., None])[..., 0] / spreads
    # Where the rest of the model is not concave, the unknown is left non-centred.
    fitted[~(fitted[:, 0] < 0)] = 0.0
    constant = slopes.mean(axis=1) - (fitted * means).sum(axis=1)
    return -fitted[:, 0], np.column_stack([constant, fitted[:, 1:]])


def refitted(target: Target, positions: Floats) -> Target:
    """The target with messages that are fitted at these (points, size), all of which have a density."""
    sites = [site for site in target.kernels.sites if site.precision is not None]
    rows = [[target.rows_of(array).ravel() for array in (site.free, *site.features)] for site in sites]
    slopes = [np.empty((len(own[0]), len(positions))) for own in rows]
    regressors = [np.empty((len(own[0]), len(own), len(positions))) for own in rows]
    for part, count, space in target.batches(positions):
        if any(site.features for site in sites):
            target.run("locate")
        for (free, *features), slope, found in zip(rows, slopes, regressors, strict=True):
            slope[:, part], found[:, 0, part] = space.slopes[free, :count], space.work[free, :count]
            for place, feature in enumerate(features, 1):
                found[:, place, part] = space.features[feature, :count]
    messages = np.zeros(target.rows(MESSAGES))
    for site, slope, found in zip(sites, slopes, regressors, strict=True):
        precision, weights = _regress(np.nan_to_num(slope), np.nan_to_num(found, posinf=0.0, neginf=0.0))
        usable = np.isfinite(precision + weights.sum(axis=1))
        for array, values in zip((site.precision, *site.weights), (precision, *weights.T), strict=True):
            messages[target.rows_of(array).ravel()] = np.where(usable, values, 0.0)
    return target.with_messages(messages)


def carried_over(old: Target, new: Target, positions: Floats) -> Floats:
    """The positions that give the same values under new messages. One that has none there stays as it is."""
    moved = np.empty_like(positions)
    for part, count, space in old.batches(positions):
        new.run("locate")
        moved[part] = space.position.T[:count]
    return np.where(np.isfinite(moved) & (centred_by_messages(old) > 0), moved, positions)
