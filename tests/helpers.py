"""What several test files share."""

import functools
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from references import draws_of

import ppl
from ppl.mcmc.problem import Chain, Problem
from ppl.models.binding import bind
from ppl.results.diagnostics import diagnose

ROOT = Path(__file__).parents[1]
model = functools.cache(ppl.parse)


def problem_and_chain(text, data, seed=1):
    bound = bind(model(text), data)
    problem = Problem(bound.kernels, bound.table)
    return problem, Chain(problem, np.random.SeedSequence(seed))


def unjudged(text, data, seed=1, **settings):
    """A fit whose length the test fixes, and whose errors it measures itself."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Do not trust this fit", ppl.ConvergenceWarning)
        return ppl.infer(model(text), data, seed=seed, **settings)


def assert_moments(fit, exact, most_error=0.04):
    """Means and variances within Monte Carlo error, which must itself be small.

    The suite makes over a thousand such comparisons, and another processor gives other draws. At 5 errors,
    a sound sampler fails one of them on about one machine in a thousand.
    """
    for name, (mean, sd) in exact.items():
        standard = (draws_of(fit, name) - mean) / sd
        assert diagnose(standard).mcse < most_error, f"{name} mixes too slowly to be tested"
        for moment, residual in (("mean", standard), ("variance", standard**2 - 1)):
            errors = residual.mean() / diagnose(residual).mcse
            assert abs(errors) < 5, f"the {moment} of {name} is off by {errors:.1f} Monte Carlo errors"


def assert_same(first, second):
    xr.testing.assert_identical(first.posterior, second.posterior)
    xr.testing.assert_identical(first.sample_stats, second.sample_stats)
    assert repr(first) == repr(second)
