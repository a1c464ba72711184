import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import model
from matplotlib import pyplot
from scipy import stats

import ppl
from ppl.api import calibration
from ppl.cli.commands import main
from ppl.likelihoods.batched.likelihood import BatchLikelihood
from ppl.results.calibration import rank_of

PRECISION = "tau ~ Gamma(2, rate=1)\nx[t] ~ Normal(0, precision=tau)\nobserve y[t] ~ Normal(x[t], 1)"
QUICK = {"draws": 100, "ess": 1, "chains": 1, "seed": 1}


@pytest.mark.slow
def test_a_sound_sampler_passes_and_one_that_drops_the_jacobian_fails(monkeypatch):
    result = ppl.calibrate(model(PRECISION), 3, simulations=50, **QUICK)
    assert result.passed and result.verdict.startswith("Passed") and not result.failures
    assert list(result.ranks) == ["tau", "x[1]", "x[2]", "x[3]"] and len(result.ranks) == 50
    figure = result.plot("x")
    assert len(figure.axes) == 3
    pyplot.close(figure)

    def without_jacobian(*arguments, place=BatchLikelihood.place):
        block, z, log_jacobians, log_priors = place(*arguments)
        return block, z, np.where(np.isfinite(log_jacobians), 0.0, log_jacobians), log_priors

    monkeypatch.setattr(BatchLikelihood, "place", without_jacobian)
    result = ppl.calibrate(model(PRECISION), 3, simulations=50, **QUICK)
    assert not result.passed and "that of tau is too low" in str(result)


def judged(scores):
    return ppl.Calibration(pd.DataFrame(stats.norm.cdf(scores)), {}, {})


def test_the_verdict_allows_for_the_number_of_quantities_and_sees_a_wrong_width():
    scores = np.random.default_rng(1).normal(size=(40, 100, 15))
    assert sum(not judged(each).passed for each in scores) <= 1
    assert "is too narrow" in judged(1.5 * scores[0]).verdict
    assert "is too wide" in judged(0.6 * scores[0]).verdict


def test_ties_leave_the_ranks_uniform():
    random = np.random.default_rng(1)
    ranks = [rank_of(row[0], row[1:], random) for row in random.poisson(0.5, (4000, 6))]
    assert stats.kstest(ranks, "uniform").pvalue > 0.01


def test_many_failures_leave_no_verdict():
    result = ppl.Calibration(
        judged(np.random.default_rng(1).normal(size=(20, 1))).ranks, dict.fromkeys(range(5), "why"), {}
    )
    assert not result.passed and "only 20 of 25" in result.verdict and "why" in result.verdict


def test_a_fit_keeps_the_categories_that_its_simulation_did_not_draw(monkeypatch):
    run, seen = calibration.run_inference, []
    monkeypatch.setattr(
        calibration, "run_inference", lambda bound, *rest: seen.append(bound) or run(bound, *rest)
    )
    result = ppl.calibrate("latent_class", 3, sizes={"item": 2, "y": 7}, simulations=10, **QUICK)
    assert list(result.ranks) == ["alpha", "clusters"] and len(result.ranks) == len(seen) == 10
    assert all((bound.sizes.categories["y"] == 7).all() for bound in seen)


def test_the_ranks_are_the_same_on_threads_and_on_dask():
    from distributed import Client

    one = ppl.calibrate(model(PRECISION), 2, simulations=10, threads=1, **QUICK)
    with Client(
        processes=False, dashboard_address="127.0.0.1:0", n_workers=1, threads_per_worker=2
    ) as client:
        assert ppl.calibrate(model(PRECISION), 2, simulations=10, client=client, **QUICK).ranks.equals(
            one.ranks
        )


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("a ~ Flat()\nobserve y[t] ~ Normal(a, 1)", {}, "cannot draw a from its Flat prior"),
        (PRECISION, {"sheme": "pseudo"}, "Did you mean scheme"),
        (PRECISION, {"simulations": 3}, "at least 10"),
        (
            "a ~ Normal(-9, 1)\nobserve y[t] ~ Normal(0, sqrt(a))",
            {"simulations": 10},
            "(?s)No simulation.*line 2",
        ),
    ],
)
def test_what_cannot_be_calibrated_is_refused(text, settings, message):
    with pytest.raises(ppl.InferenceError, match=message):
        ppl.calibrate(model(text), 3, **settings)


def test_the_command_draws_the_ranks_and_its_status_is_the_verdict(tmp_path, monkeypatch):
    (tmp_path / "model.ppl").write_text(PRECISION)
    monkeypatch.chdir(tmp_path)
    command = [
        "calibrate",
        "model.ppl",
        "2",
        "--simulations",
        "10",
        "--draws",
        "100",
        "--chains",
        "1",
        "--seed",
        "1",
        "--plot",
        "ranks.png",
    ]
    result = CliRunner().invoke(main, command)
    assert result.exit_code == 0 and "Passed" in result.stdout
    assert (tmp_path / "ranks.png").read_bytes().startswith(b"\x89PNG")
    monkeypatch.setattr(calibration, "rank_of", lambda *_: 0.999)
    assert CliRunner().invoke(main, command).exit_code == 1
    assert CliRunner().invoke(main, [*command[:-1], "ranks.txt"]).exit_code == 2
    pyplot.close("all")
