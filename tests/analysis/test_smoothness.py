import pytest

from ppl.analysis.structure.smoothness import Roughness, roughness
from ppl.language import checker
from ppl.models.stdlib import bundled_models

PRIORS = "a ~ Normal(0, sd=1)\ns ~ HalfNormal(1)\ninput u[t]\n"
SEEN = "\nobserve y[t] ~ Normal(m[t], sd=s)"
CHAIN = "P[k] ~ Dirichlet([1, 1]) for k in K\ndim K = 2\nz[1] ~ Stationary()\nz[t] ~ Categorical(P[z[t-1]])\n"


def rough(text, with_path=True):
    return roughness(checker.check(PRIORS + text + SEEN * ("observe" not in text)), with_path)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("k ~ Poisson(3)\nm[t] = a + k", "k on line 4 is discrete"),
        ("m[t] ~ ZeroInflated(0.5, Normal(a, sd=1))", "on line 4 has a point mass"),
        ("m[t] ~ VonMises(a, 2)", "on line 4 is an angle that wraps around from pi to -pi"),
        ("m[t] = floor(a)", "m[t] on line 4 takes floor of a"),
        ("b = a % 2\nm[t] = b", "b on line 4 takes a remainder of a"),
        ("m[t] = 1 if t > a else 0", "m[t] on line 4 has a condition on a"),
        ("m[t] = 1 if a else 0", "m[t] on line 4 has a condition on a"),
        ("m[-1] = a\nm[0] = 0\nm[t] = round(m[t-2])", "m[t] on line 6 rounds m"),
        ("m[0] = 1\nm'[t] = -m[t] * (t > a)", "on line 5 has a condition on a"),
        ("observe y[t] ~ Uniform(a, a + s)", "y[t] on line 4 has a support that moves with a"),
        ("observe y[t] ~ Normal(0, sd=s) in (a, inf)", "y[t] on line 4 has a support that moves with a"),
        (
            "m[t] ~ Mixture([0.5, 0.5], [Normal(a, sd=1), Beta(2, 2)])",
            "mixes laws that have different supports",
        ),
        (
            "observe y[t] ~ MultivariateNormal([ceil(a), 0], cov=diag([s, s]))",
            "y[t] on line 4 takes ceil of a",
        ),
    ],
)
def test_a_jump_is_named_with_its_line(text, reason):
    assert rough(text).jump.endswith(reason)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("m[t] = abs(a)", "m[t] on line 4 takes abs of a"),
        ("m[t] = sqrt(a^2)", "m[t] on line 4 takes abs of a"),
        ("m[t] = logsumexp([max(a, u[t]), 0])", "m[t] on line 4 takes max of a"),
        ("b ~ Laplace(0, 1)\nm[t] = a + b", "b on line 4 has a Laplace density"),
        ("observe y[t] ~ Laplace(a, s)", "y[t] on line 4 has a Laplace density"),
    ],
)
def test_a_kink_is_named_with_its_line(text, reason):
    assert rough(text) == Roughness(kink=reason)


@pytest.mark.parametrize(
    "text",
    [
        "m[t] = a * floor(u[t]) + (a if t % 2 == 0 else abs(u[t]))",
        "m[t] = a + max(s, 0)",
        "m[t] = a\nsign = a > 0\nsize[t] = abs(m[t])",
        "observe y[t] ~ Laplace(u[t], s + a^2)",
        "m[t] = softmax([a, u[t]]) @ [1, 2] + logsumexp([a, s])",
        "b ~ Uniform(a, a + s)\nm[t] ~ Normal(b, sd=1) in (a, inf)",
        "w ~ Dirichlet([s, 1, 2])\nobserve y[t] ~ Multinomial(5, softmax(a * w))",
        "V ~ Wishart(3, diag([s, 1]))\nobserve y[t] ~ MultivariateStudentT(4, [a, 0], V)",
        "m[1] ~ Stationary()\nm[t] ~ Normal(a * m[t-1], sd=1)",
        "m[1] ~ Stationary()\nm[t] ~ Normal(a * m[t-1] + s * m[t-2], sd=1)",
        "m[1] ~ Stationary()\nm[t] ~ Normal(0.5 * m[t-1], sd=1)\nobserve y[t] = a * m[t] + s",
        "observe y[t] ~ ZeroInflated(expit(a), Rounded(Gamma(s, rate=1))) censored (-inf, u[t])",
        "b ~ VonMises(a, s)\nobserve y[t] ~ VonMises(b, s)",
    ],
)
def test_what_no_unknown_reaches_and_the_compilers_own_guards_are_smooth(text):
    assert rough(text) == Roughness()


def test_discrete_states_jump_only_if_they_are_sampled():
    text = CHAIN + "m[t] = a if z[t] == 1 else 0"
    assert rough(text, with_path=False) == Roughness()
    assert rough(text).jump.endswith("is discrete")


def test_only_the_bundled_models_with_counts_or_labels_are_rough():
    found = {
        name: roughness(checker.check(path.read_text("utf-8")), with_path=True)
        for name, path in bundled_models().items()
    }
    assert {name for name, each in found.items() if each != Roughness()} == {
        *("gaussian_hmm", "switching_autoregression", "lotka_volterra", "seir", "sir"),
        *("latent_class", "normal_mixture", "poisson_mixture", "population_structure"),
    }
