from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal

from ppl.mcmc import effective_size
from ppl.results.convergence import Watched, judge
from ppl.results.diagnostics import DIAGNOSTICS, MOMENTS, spread_ess, statistics

SHAPES = [(4, 500), (4, 301), (1, 403), (1, 402), (2, 8), (3, 9), (1, 8), (2, 11), (4, 35), (32, 40)]


def quantities(chains, draws):
    """Chains of every speed, with ties of every kind, and chains that disagree."""
    random = np.random.default_rng([chains, draws])

    def autoregression(slope):
        return signal.lfilter([1], [1, -slope], random.normal(size=(chains, draws)))

    smooth = [autoregression(slope) for slope in (-0.95, -0.4, 0, 0, 0.3, 0.6, 0.8, 0.9, 0.97, 1)]
    once = np.zeros((chains, draws))
    once[0, 1] = 1
    return np.array(
        [
            *smooth,
            *(np.round(autoregression(0.5) * scale) for scale in (0.4, 1, 30)),
            np.repeat(autoregression(0.2), 3, axis=1)[:, :draws],
            np.exp(3 * autoregression(0.5)),
            autoregression(0) + np.arange(chains)[:, None],
            autoregression(0) * np.arange(1, chains + 1)[:, None],
            once,
        ]
    )


def by_arviz(draws):
    several = draws if len(draws) > 1 else draws[0, : draws.size // 2 * 2].reshape(2, -1)
    with np.errstate(all="ignore"):
        return [
            draws.mean(),
            draws.std(ddof=1),
            *np.quantile(draws, [0.05, 0.5, 0.95]),
            array_stats.mcse(draws, method="mean"),
            array_stats.ess(draws, method="bulk"),
            array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
            array_stats.rhat(several),
        ]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_diagnostics_are_arvizs(shape):
    series = quantities(*shape)
    np.testing.assert_allclose(statistics(series, MOMENTS + DIAGNOSTICS), [*map(by_arviz, series)], 1e-9)
    for logs, own in ((False, series[:10]), (True, np.exp(series[:10] / 10))):
        standard = [(each - each.mean()) / each.std() for each in (np.log(own) if logs else own)]
        expected = [2 * array_stats.ess(each**2, method="mean") / (each**2).var() for each in standard]
        np.testing.assert_allclose(spread_ess(own, logs=logs), expected, 1e-9)


def test_the_verdict_has_the_worst_of_arvizs_numbers_for_the_rescaled_draws():
    series = quantities(4, 301)[:-1]
    *_, bulk, tail, r_hat = np.transpose([by_arviz((each - each.min()) / np.ptp(each)) for each in series])
    for each, *expected in zip(series, np.minimum(bulk, tail), r_hat, strict=True):
        verdict = judge([Watched("a", each, True), Watched("constant", 0 * each, False)], 400, tails=True)
        assert [verdict.ess, verdict.r_hat] == pytest.approx(expected, rel=1e-9)


def test_a_quantity_that_cannot_be_judged_has_no_diagnostics_and_leaves_its_neighbours_alone():
    series = quantities(4, 50)[:6]
    expected = statistics(series, DIAGNOSTICS)
    series[0], series[2, 1, 7], series[4, 0, 0] = 3.0, np.nan, np.inf
    expected[::2] = np.nan
    np.testing.assert_allclose(statistics(series, DIAGNOSTICS), expected, 1e-12)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(statistics(series, MOMENTS), [by_arviz(each)[:5] for each in series])
    assert np.isinf(spread_ess(series)).tolist() == [True, False] * 3
    assert np.isnan(statistics(series[:, :, :7], DIAGNOSTICS)).all()
    assert statistics([np.ones((1, 1))], MOMENTS)[0, 2:].tolist() == [1, 1, 1]
    assert statistics([], DIAGNOSTICS).shape == (0, 4)


@pytest.mark.parametrize("scale", [2.0**-700, 2.0**700])
def test_the_diagnostics_do_not_depend_on_the_units(scale):
    series = quantities(4, 50)
    found = statistics(series * scale, DIAGNOSTICS) / [scale, 1, 1, 1]
    np.testing.assert_allclose(found, statistics(series, DIAGNOSTICS), 1e-12)


def test_threads_give_the_same_diagnostics_and_leave_the_draws_alone(monkeypatch):
    monkeypatch.setattr(effective_size, "CHUNK_NUMBERS", 1000)
    series = quantities(4, 100)
    with ThreadPoolExecutor(3) as pool:
        assert (statistics(series, DIAGNOSTICS, pool.map) == statistics(series, DIAGNOSTICS)).all()
        assert (spread_ess(series, pool.map) == spread_ess(series)).all()
    assert (series == quantities(4, 100)).all()
