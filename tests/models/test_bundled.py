import numpy as np
import pytest
from bundled import ranks, simulated
from helpers import unjudged
from scipy import stats

import ppl
from ppl.language.advice import advice
from ppl.models.model import kernels_of
from ppl.models.stdlib import bundled_models


@pytest.mark.parametrize("name", bundled_models())
@pytest.mark.slow
def test_a_short_fit_to_a_short_simulation_covers_the_truth(name):
    data = simulated(name, 15, seed=2)
    fit = unjudged(bundled_models()[name].read_text(), data, sampler="pmmh", scheme="parameters", draws=300)
    # So few draws cannot show a rank of 0.997, so the 95% interval is stretched to about 4 sds,
    # on the log scale for what is positive.
    for parameter, truth in data.attrs["params"].items():
        draws = fit.posterior[parameter].to_numpy()
        if draws.min() > 0 and np.min(truth) > 0:
            draws, truth = np.log(draws), np.log(truth)
        low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=(0, 1))
        assert np.all((2 * low - middle < truth) & (truth < 2 * high - middle)), parameter
    assert fit.summary()["r_hat"].max() < 1.3


@pytest.mark.parametrize("name", bundled_models())
def test_each_has_constants_and_draws_no_warning(name):
    program = kernels_of(name).program
    assert program.constants and not advice(program)


@pytest.mark.long
def test_default_fits_converge_and_cover_the_truth():
    """A fit that has not converged warns, which fails the test."""
    found = {}
    for name in bundled_models():
        data = simulated(name, 100, seed=1)
        found[name] = ranks(ppl.infer(name, data, seed=1), data.attrs["params"])
    assert not [name for name, own in found.items() if (abs(own - 0.5) > 0.4995).any()]
    assert stats.kstest(np.concatenate(list(found.values())), "uniform").pvalue > 0.001
