"""A method that is added from outside by one registration gets all that the package's own have."""

from dataclasses import replace

import exact
import pytest
from from_prior import FromPrior
from helpers import assert_moments, assert_same, model, unjudged
from saved.make import LEVEL, MIXTURE, Y

import ppl
from ppl.execution import sampling
from ppl.methods import registry

pytestmark = pytest.mark.filterwarnings("ignore:Do not trust this fit")
SETTINGS = {"sampler": "prior", "draws": 60}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    before = dict(registry.METHODS)
    registry.register(FromPrior())
    monkeypatch.setattr(sampling, "SEGMENT_WORK", 2e5)
    yield
    registry.METHODS.clear()
    registry.METHODS.update(before)


def test_it_samples_until_the_draws_are_enough_and_has_a_summary():
    text, data, posterior = exact.autoregression()
    fit = ppl.infer(model(text), data, sampler="prior", ess=1500, seed=1)
    assert_moments(fit, posterior)
    assert fit.summary()["ess_bulk"].min() >= 1500 and "independence sampler from the prior" in repr(fit)
    assert fit.forecast(2).sizes["time"] == 2


def test_threads_and_dask_give_the_same_draws():
    distributed = pytest.importorskip("distributed")
    whole = unjudged(LEVEL, Y, threads=1, **SETTINGS)
    assert_same(unjudged(LEVEL, Y, threads=3, **SETTINGS), whole)
    with distributed.Client(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as client:
        assert_same(unjudged(LEVEL, Y, client=client, **SETTINGS), whole)


def test_a_checkpoint_resumes_to_the_same_draws(tmp_path, monkeypatch):
    segment, path = sampling.Sampling._segment, tmp_path / "run.nc"

    def only_once(self):
        if self.snapshot.progress.done:
            raise KeyboardInterrupt
        segment(self)

    with monkeypatch.context() as patch, pytest.warns(match="stopped before its end"):
        patch.setattr(sampling.Sampling, "_segment", only_once)
        assert unjudged(LEVEL, Y, checkpoint=path, **SETTINGS).plan.draws < 60
    assert_same(unjudged(LEVEL, Y, checkpoint=path, **SETTINGS), unjudged(LEVEL, Y, **SETTINGS))


def test_a_saved_fit_goes_on_with_the_method_and_can_be_read_without_it(tmp_path):
    (fit := unjudged(LEVEL, Y, **SETTINGS)).save(path := tmp_path / "fit.nc")
    summary = fit.summary()
    assert_same(ppl.open(path).extend(10), fit.extend(10))
    del registry.METHODS[FromPrior.name]
    assert ppl.open(path).summary().equals(summary)
    with pytest.raises(ppl.InferenceError, match="'from prior', which is not registered"):
        ppl.open(path).extend(1)


@pytest.mark.parametrize(("cost", "winner"), [(1e-9, "prior"), (1e99, "pmmh")])
def test_auto_takes_the_least_predicted_cost(cost, winner, monkeypatch):
    tune = FromPrior.tune
    monkeypatch.setattr(FromPrior, "tune", lambda *arguments: replace(tune(*arguments), cost=cost))
    monkeypatch.setattr(registry, "_is_good_enough", lambda *_: False)
    monkeypatch.delitem(registry.METHODS, "hamiltonian")
    assert unjudged(LEVEL, Y, draws=5).plan.sampler == winner


def test_a_model_that_no_method_takes_is_refused():
    with pytest.raises(ppl.InferenceError, match=r'No method can fit.*no sampler="prior"'):
        unjudged(MIXTURE, Y, **SETTINGS)
