import exact
import pytest
from helpers import assert_moments, model, unjudged

import ppl
from ppl.likelihoods.bootstrap import filter as particle_filter
from ppl.models.model import kernels_of

SEEN = "\nobserve y[t] ~ Normal(x[t], 1)"


@pytest.mark.parametrize("case", [*exact.CASES, exact.second_order])
@pytest.mark.parametrize(
    ("scheme", "filter", "particles", "threshold"),
    [
        ("parameters", "bootstrap", 2, 2.0),
        ("initial", "bootstrap", 4, 0.8),
        ("pseudo", "bootstrap", 3, 2.0),
        ("none", "learning", 3, 0.8),
    ],
)
@pytest.mark.slow
def test_ancestor_sampling_matches_the_exact_posterior(
    case, scheme, filter, particles, threshold, monkeypatch
):
    monkeypatch.setattr(particle_filter, "RESAMPLE_BELOW", threshold)
    monkeypatch.setattr(particle_filter, "RESAMPLE_BELOW_WITH_ANCESTORS", threshold)
    text, data, posterior = case()
    fit = unjudged(
        text, data, scheme=scheme, sampler="gibbs", filter=filter, particles=particles, draws=8000, thin=6
    )
    assert fit.plan.rejuvenate
    assert_moments(fit, posterior)


@pytest.mark.parametrize("scheme", ["parameters", "pseudo"])
def test_ancestor_sampling_renews_the_start_of_a_long_path(scheme):
    data = ppl.simulate("local_level", 300, {"beta_x": 7e-4, "beta_y": 7e-5}, seed=1)

    def early_renewal(rejuvenate):
        with pytest.warns(ppl.ConvergenceWarning):
            settings = {
                "filter": "bootstrap",
                "particles": 8,
                "draws": 200,
                "seed": 1,
                "rejuvenate": rejuvenate,
            }
            fit = ppl.infer("local_level", data, scheme=scheme, sampler="gibbs", **settings)
        return (fit.posterior["x"].sel(time=20).diff("draw") != 0).mean()

    assert early_renewal(True) > 0.3 > 0.03 > early_renewal(False)


@pytest.mark.parametrize(
    ("text", "steps"),
    [
        ("x[t] ~ Normal(0, 1)" + SEEN, 0),
        ("x[0] = 0\nx[t] ~ Normal(x[t-1], 1)\ntotal[0] = 0\ntotal[t] = total[t-1] + x[t]" + SEEN, 1),
        ("x[0] = 0\nday[0] = 0\nday[t] = day[t-1] + 1\nx[t] ~ Normal(x[t-1] + day[t], 1)" + SEEN, 1),
        ("x[0] = 0\na[0] = 0\nb[0] = 0\na[t] = x[t-1]\nb[t] = a[t-1]\nx[t] ~ Normal(b[t-1], 1)" + SEEN, 3),
        ("x[0] ~ Normal(0, 1)\nx[t] = x[t-1]" + SEEN, None),
        ("x[0] = 0\nw[0] = 0\ne[t] ~ Normal(0, 1)\nx[t] = w[t-1]\nw[t] = x[t-1] + e[t]" + SEEN, None),
    ],
)
def test_the_compiler_knows_how_long_a_parent_is_felt(text, steps):
    assert kernels_of(model(text)).memory.steps == steps


@pytest.mark.kernels
@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("x[0] ~ Normal(0, 1)\nx[t] = x[t-1]" + SEEN, "cannot apply: no transition is random"),
        (
            "x[0] = 0\ne[t] ~ Normal(0, 1)\nx[t] = x[t-1] + e[t]" + SEEN,
            "cannot apply at every step, as x remembers",
        ),
    ],
)
def test_the_plan_says_where_it_cannot_apply(text, note):
    assert note in str(unjudged(text, [0.0] * 20, scheme="parameters", sampler="gibbs", draws=10).plan)
