"""The numerical parts of tuning by gradients."""

import numpy as np
import pytest
from helpers import problem_and_chain
from hypothesis import given
from hypothesis import strategies as st
from saved.make import LEVEL

from ppl.adaptation.ascent import ascend
from ppl.adaptation.messages import refitted
from ppl.adaptation.metric import Metric, fit_metric, fit_scales, pruned, validated
from ppl.likelihoods.gradients.target import Target


def normal(seed, size):
    """A precision whose scales span ten powers of ten."""
    random = np.random.default_rng(seed)
    root = (random.normal(size=(size, size)) + 2 * np.eye(size)) * 10 ** random.uniform(-5, 5, (size, 1))
    return random, root @ root.T + np.diag((root**2).sum(axis=1)) / 100


@given(st.integers(0, 1000), st.integers(1, 12))
def test_the_metric_of_a_normal_is_exact_from_any_points_that_span_it(seed, size):
    random, precision = normal(seed, size)
    offsets = random.normal(size=(3 * size, size)) / np.sqrt(np.diag(precision))
    gradients = -offsets @ precision
    root = fit_metric(offsets, gradients, fit_scales(offsets, gradients, np.ones(size))).coloured(
        np.eye(size)
    )
    np.testing.assert_allclose(root @ precision @ root.T, np.eye(size), atol=1e-3)


def test_fresh_points_keep_a_true_direction_and_drop_those_that_fitted_noise():
    random = np.random.default_rng(1)
    stiff = np.ones(300) / np.sqrt(300)
    offsets = random.normal(size=(400, 300))
    offsets -= 0.9 * np.outer(offsets @ stiff, stiff)
    gradients = -offsets - 99 * np.outer(offsets @ stiff, stiff) + 0.3 * random.normal(size=offsets.shape)
    fitted = fit_metric(offsets[:100], gradients[:100], np.ones(300))
    metric = pruned(validated(fitted, offsets[100:], gradients[100:]), gradient_work=1e4)
    assert len(metric.variances) <= 8 < len(pruned(fitted, 1e4).variances)
    assert abs(metric.directions[0] @ stiff) > 0.99 and metric.variances[0] < 0.02


@given(st.integers(0, 1000), st.integers(1, 8))
def test_the_ascent_finds_the_peak_of_a_normal_from_a_rough_guess_of_its_scales(seed, size):
    random, precision = normal(seed, size)

    def objective(points):
        return -0.5 * ((points @ precision) * points).sum(axis=1), -points @ precision

    scales = 1 / np.sqrt(np.diag(precision))
    guess = Metric.diagonal(scales * 10 ** random.uniform(-1, 1, size))
    with np.errstate(all="ignore"):
        assert ascend(objective, 30 * random.normal(size=(8, size)) * scales, 1000, 20.0, guess)[1].max() > -1


def test_messages_converge_to_the_backward_filter_and_whiten_the_path():
    problem, chain = problem_and_chain(LEVEL, np.random.default_rng(1).normal(size=30))
    target = Target(problem, "path")
    for _ in range(8):
        points = chain.random.normal(size=(256, target.size))
        points[:, 0] = 1.0
        target = refitted(target, points)
    # The first state has no message, and given it the others are independent standard Normals.
    assert target(points).gradient[:, 2:] == pytest.approx(-points[:, 2:], abs=1e-3)
