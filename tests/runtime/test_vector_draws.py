"""The draws that transitions make for a whole row of particles."""

import numpy as np
import pytest
from scipy import stats

from ppl.runtime import codes, streams
from ppl.runtime.vector_variates import draw_row

pytestmark = pytest.mark.kernels

LAWS = {
    codes.BINOMIAL: stats.binom,
    codes.POISSON: lambda rate, _: stats.poisson(rate),
    codes.NEGATIVE_BINOMIAL: lambda mean, size: stats.nbinom(size, size / (size + mean)),
    codes.GAMMA: lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    codes.INVERSE_GAMMA: lambda shape, scale: stats.invgamma(shape, scale=scale),
    codes.BETA: stats.beta,
}
ARGUMENTS = {
    codes.BINOMIAL: [
        (1, 0.3),
        (7, 0.5),
        (763, 0.001),
        (79, 0.5),
        (80, 0.5),
        (100, 0.99),
        (500, 0.8),
        (1e4, 0.00401),
        (1e15, 3e-15),
        (1e12, 0.3),
    ],
    codes.POISSON: [(1e-3, 0), (2.5, 0), (39.9, 0), (40, 0), (300, 0), (1e13, 0)],
    codes.NEGATIVE_BINOMIAL: [(3, 0.2), (100, 20), (1e6, 1.5)],
    codes.GAMMA: [(0.02, 1e-5), (0.5, 2), (1, 1), (7, 1e8), (1e12, 1)],
    codes.INVERSE_GAMMA: [(0.5, 2), (3, 1)],
    codes.BETA: [(0.5, 2), (3, 1e4)],
}


def drawn(code, arguments, rows=1):
    """A row of particles with these arguments, many times."""
    stream, count = streams.new_stream(np.random.SeedSequence(code)), len(arguments)
    scratch, draws = np.full((codes.SCRATCH_ROWS, count + 1), np.nan), np.empty((rows, count))
    for row in draws:
        scratch[:2, :count] = np.transpose(arguments)
        draw_row(stream, code, scratch, count, False)
        row[:] = scratch[codes.DRAWN_ROW, :count]
    return draws


def assert_follows(law, draws):
    """In cells that reach far into both tails."""
    tails = np.array([1e-4, 1e-3, 0.01])
    levels = np.concatenate([tails, np.linspace(0.03, 0.97, 40), 1 - tails])
    edges = np.unique(
        law.ppf(levels)
        if law.mean() < 1e11 or law.mean() == np.inf
        else np.round(law.mean() + law.std() * stats.norm.ppf(levels))
    )
    edges = edges[law.sf(edges) > 5e-5]
    expected = np.diff(law.cdf(edges), prepend=0, append=1) * draws.size
    found = np.bincount(np.searchsorted(edges, draws.ravel()), minlength=len(expected))
    assert stats.chisquare(found, expected).pvalue > 1e-4


@pytest.mark.parametrize("code", ARGUMENTS)
@pytest.mark.parametrize("copies", [1, 500])
@pytest.mark.slow
def test_each_particle_follows_its_own_law_among_others(code, copies):
    cases = ARGUMENTS[code]
    draws = drawn(code, cases * copies, rows=30_000 if copies == 1 else 1000)
    for place, arguments in enumerate(cases):
        assert_follows(LAWS[code](*arguments), draws[:, place :: len(cases)])


def test_the_few_large_draws_that_outlast_the_vector_passes():
    draws = drawn(codes.POISSON, [(0.01, 0)] * 99 + [(30, 0)], rows=30_000)
    assert_follows(stats.poisson(30), draws[:, -1])


def test_certain_and_impossible_arguments():
    np.testing.assert_array_equal(
        drawn(
            codes.BINOMIAL,
            [(0, 0.5), (9, 0), (9, 1), (1e300, 0), (-1, 0.5), (5, 1.5), (np.nan, 0.5), (np.inf, 0.5)],
        )[0],
        [0, 0, 9, 0, *[np.nan] * 4],
    )
    np.testing.assert_array_equal(
        drawn(codes.POISSON, [(0, 0), (-1, 0), (np.inf, 0), (1e300, 0), (1e300, 0)])[0],
        [0, np.nan, np.nan, 1e300, 1e300],
    )
    assert (drawn(codes.GAMMA, [(1e-5, 1)] * 50) > 0).all()
