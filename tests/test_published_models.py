"""Models as papers give them, against their reference answers, and through the whole product."""

import json

import numpy as np
import pytest
from helpers import model, unjudged
from references import MOST_ERRORS, MOST_SD_ERROR, PUBLISHED, discrepancies, reference_of

import ppl

TOO_LARGE_FOR_PSEUDO = ("drug", "dynamic_factor", "diamonds")
RUNS = [(case, "auto") for case in PUBLISHED] + [
    (case, "pseudo") for case in PUBLISHED if case not in TOO_LARGE_FOR_PSEUDO
]


@pytest.mark.long
@pytest.mark.parametrize(("case", "scheme"), RUNS)
def test_a_default_fit_matches_its_reference(case, scheme, cases):
    files = cases / case / "model.ppl", cases / case / "data.csv"
    fit = ppl.infer(*files, scheme=scheme, seed=1)
    assert fit.plan.filter == ("twisted" if case == "phosphorus" else "exact")
    for name, (error, spread) in discrepancies(fit, reference_of(case)).items():
        if (case, name) == ("huron", "mu"):
            # The reference misses the tail near a unit root. benchmarks/huron.py integrates over it.
            spread = float(fit.posterior["mu"].std()) / 0.656 - 1
        assert abs(error) < MOST_ERRORS and abs(spread) < MOST_SD_ERROR, name
    if known := json.loads((cases / case / "reference.json").read_text()).get("loglik_at"):
        assert ppl.likelihood(*files)(known["params"]) == pytest.approx(known["value"], abs=1e-5)


EVERYTHING = """
time day step 0.5 start 0
dim K = 2
input u[t] linear
S ~ InverseWishart(6, [[1, 0], [0, 1]])
shape ~ Weibull(4, 2)
turn ~ VonMises(0, 2)
p ~ Mixture([0.5, 0.5], [Beta(2, 5), Beta(5, 2)])

v[0] ~ Stationary()
v[t] ~ MultivariateNormal(0.4 * v[t-1] + 0.2 * v[t-2], cov=S)
c[0] = 1
let decay[t] = shape * c[t]
c'[t] = u[t] - decay[t]

observe level[t] = v[t, 1]
observe heading[t] ~ WrappedCauchy(turn, 0.6)
observe count[t] ~ ZeroInflated(p, Geometric(expit(v[t, 2])))
observe dose[t] ~ LogNormal(log(c[t]), sd=0.5) censored (0.4, inf)
observe weight[t] ~ Rounded(Weibull(shape, 3), to=0.5)
"""


@pytest.mark.long
def test_the_additions_work_together_with_both_samplers_and_in_saved_fits(tmp_path):
    inputs = {"u": np.linspace(1, 2, 12)}
    data = ppl.simulate(model(EVERYTHING), 12, inputs=inputs, seed=1)
    assert data["dose"].min() >= 0.4 and (data["weight"] % 0.5 == 0).all() and "decay" not in data
    assert "frac{d}{dt}" in model(EVERYTHING)._repr_latex_() and "Stationary" in model(EVERYTHING).explain()
    summaries = []
    for sampler in ("pmmh", "gibbs"):
        unjudged(EVERYTHING, data, scheme="pseudo", sampler=sampler).save(tmp_path / f"{sampler}.nc")
        fit = ppl.open(tmp_path / f"{sampler}.nc")
        summaries.append(fit.summary())
        np.testing.assert_allclose(fit.posterior["v"][0, -1, :, 0], data["level"], atol=1e-9)
        ahead = fit.forecast(2, inputs={"u": [2, 2]}, seed=1)
        np.testing.assert_allclose(ahead["level"], ahead["v"][..., 0])
        assert ahead["dose"].min() >= 0.4 and np.isfinite(fit.posterior_predictive(seed=1)["count"]).all()
    first, second = summaries
    assert (abs(first["mean"] - second["mean"]) < 5 * np.hypot(first["mcse"], second["mcse"])).all()
