"""Fits the messages that decide how each unknown is centred: see `codegen.gradients.parameterisation`.

The slope of an unknown, with the positions of the later ones held, is what the rest of the model says of it. By
Fisher's identity, its regression on the unknown and the features, over draws of the posterior, is the best Gaussian
message. Over points around a guess it is a step of policy iteration, as in efficient importance sampling (Richard and
Zhang 2007), and a few such steps converge.
"""

import math
from collections.abc import Iterator

import numpy as np

from ppl.adaptation import constants
from ppl.codegen.gradients.storage import MESSAGES
from ppl.likelihoods.gradients.target import Target
from ppl.runtime.arrays import Floats
from ppl.runtime.codes import CHAIN_LANES


def centred_by_messages(target: Target) -> Floats:
    """1 for each coordinate that has a message, and 0 for the others."""
    found = np.zeros(target.size)
    for site in target.kernels.sites:
        found[target.rows_of(site, site.position)] = site.precision is not None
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


def _fitted(target: Target, positions: Floats) -> Iterator[Floats]:
    """Yields messages: with their features, and then without any."""
    sites = [site for site in target.kernels.sites if site.precision is not None]
    rows = [
        [target.rows_of(site, array) for array in (site.free, site.explained, *site.features)]
        for site in sites
    ]
    slopes = [np.empty((len(own[0]), len(positions))) for own in rows]
    regressors = [np.empty((len(own[0]), len(own) - 1, len(positions))) for own in rows]
    for part, count, space in target.batches(positions):
        target.run("locate")
        for (free, explained, *features), slope, found in zip(rows, slopes, regressors, strict=True):
            slope[:, part] = space.slopes[free, :count] - space.features[explained, :count]
            found[:, 0, part] = space.work[free, :count]
            for place, feature in enumerate(features, 1):
                found[:, place, part] = space.features[feature, :count]
    for used in (None, 1)[: 1 + any(site.features for site in sites)]:
        messages = np.zeros(target.rows(MESSAGES))
        for site, slope, found in zip(sites, slopes, regressors, strict=True):
            precision, weights = _regress(
                np.nan_to_num(slope), np.nan_to_num(found[:, :used], posinf=0.0, neginf=0.0)
            )
            usable = np.isfinite(precision + weights.sum(axis=1))
            for array, values in zip((site.precision, *site.weights), (precision, *weights.T), strict=False):
                messages[target.rows_of(site, array)] = np.where(usable, values, 0.0)
        yield messages


def _misfit(target: Target, positions: Floats) -> float:
    """The mean of sd(position) sd(gradient), where there are messages. It is 1 if they are independent Normals."""
    densities, gradients = target(positions)
    products = positions.std(axis=0) * gradients.std(axis=0)
    found = float(np.average(products, weights=centred_by_messages(target)))
    return found if np.isfinite(densities).all() and found < math.inf else math.inf


def refitted(target: Target, positions: Floats) -> Target:
    """The target with messages that are fitted at these (points, size), all of which have a density.

    Far from a Normal, a fit can make the path unstable. It is then cut back until it does about as well as the old one.
    """
    tried = positions[np.linspace(0, len(positions) - 1, 2 * CHAIN_LANES).astype(int)]
    before, old = _misfit(target, tried), target.space.messages
    for messages in _fitted(target, positions):
        for share in constants.MESSAGE_SHARES:
            new = target.with_messages(old + share * (messages - old))
            if _misfit(new, carried_over(target, new, tried)) < constants.MESSAGE_SLACK * before:
                return new
    return target


def carried_over(old: Target, new: Target, positions: Floats) -> Floats:
    """The positions that give the same values under new messages. One that has none there stays as it is."""
    moved = np.empty_like(positions)
    for part, count, space in old.batches(positions):
        new.run("locate")
        moved[part] = space.position.T[:count]
    return np.where(np.isfinite(moved) & (centred_by_messages(old) > 0), moved, positions)
