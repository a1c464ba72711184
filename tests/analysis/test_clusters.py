"""The compiler's conjugate pairs, against numerical integration; and what a mixture's fit gives."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from exact_mixtures import GENOTYPES, log_joints, partitions
from helpers import model, unjudged
from matplotlib import pyplot
from scipy import special, stats

import ppl
from ppl.cli.commands import main
from ppl.models.stdlib import bundled_models

LEVELS = (np.arange(3000) + 0.5) / 3000
Y = np.array([0.3, 2.5, np.nan, 1.9])
COUNTS, TRIALS = np.array([0, 3, 40, np.nan]), np.array([2, 5, 60, 4])
PAIRS_OF = np.array([[0.3, -1.0], [2.5, np.nan], [0.1, 0.4], [1.9, 0.0]])
WORDS = np.array([[1, 3], [3, 3], [2, np.nan], [1, 1]])


def over(prior):
    return prior.ppf(LEVELS)[:, None]


TAU, SCORE = (
    stats.gamma(3, scale=0.5).ppf(LEVELS[2::5])[:, None, None],
    stats.norm.ppf(LEVELS[2::5])[None, :, None],
)
# The statements, the data, and each factor's log density by (points of its prior, rows).
PAIRS = {
    "normal mean": (
        "m[k] ~ Normal(1, 2) for k in x\nobserve y[i] ~ Normal(m[x[i]], 1.5)",
        {"y": Y},
        lambda: [stats.norm(over(stats.norm(1, 2)), 1.5).logpdf(Y)],
    ),
    "truncated mean": (
        "m[k] ~ HalfNormal(2) for k in x\nobserve y[i] ~ Normal(m[x[i]], 1.5)",
        {"y": Y},
        lambda: [stats.norm(over(stats.halfnorm(0, 2)), 1.5).logpdf(Y)],
    ),
    "slope": (
        (
            "input u[i]\nm[k] ~ Normal(1, 1) for k in x\nline[i] = 0.5 + m[x[i]] * u[i]\n"
            "observe y[i] ~ Normal(line[i], 1.5)"
        ),
        {"y": Y, "u": [0, 2, 1, -1]},
        lambda: [stats.norm(0.5 + over(stats.norm(1, 1)) * [0, 2, 1, -1], 1.5).logpdf(Y)],
    ),
    "log-normal": (
        "m[k] ~ Normal(1, 2) for k in x\nobserve y[i] ~ LogNormal(m[x[i]], 1.5)",
        {"y": Y},
        lambda: [stats.lognorm(1.5, scale=np.exp(over(stats.norm(1, 2)))).logpdf(Y)],
    ),
    "precision": (
        "p[k] ~ Gamma(3, rate=2) for k in x\ns[k] = 1 / sqrt(p[k]) for k in x\nobserve y[i] ~ Normal(1, s[x[i]])",
        {"y": Y},
        lambda: [stats.norm(1, over(stats.gamma(3, scale=0.5)) ** -0.5).logpdf(Y)],
    ),
    "normal-gamma": (
        (
            "p[k] ~ Gamma(3, rate=2) for k in x\nm[k] ~ Normal(1, precision=0.5 * p[k]) for k in x\n"
            "observe y[i] ~ Normal(m[x[i]], precision=p[x[i]])"
        ),
        {"y": Y},
        lambda: [stats.norm(1 + SCORE / np.sqrt(0.5 * TAU), TAU**-0.5).logpdf(Y)],
    ),
    "normal-inverse-gamma, by axis": (
        (
            "dim D\nv[k, d] ~ InverseGamma(3, scale=2) for k in x, d in D\n"
            "m[k, d] ~ Normal(d, var=2 * v[k, d]) for k in x, d in D\n"
            "observe y[i, d] ~ Normal(m[x[i], d], var=v[x[i], d]) for d in D"
        ),
        {"y": PAIRS_OF},
        lambda: [
            stats.norm(d + 1 + SCORE / np.sqrt(0.5 * TAU), TAU**-0.5).logpdf(PAIRS_OF[:, d]) for d in (0, 1)
        ],
    ),
    "replicates": (
        "m[k] ~ Normal(1, 2) for k in x\ndim R = 2\nobserve y[i, r] ~ Normal(m[x[i]], sd=r) for r in R",
        {"y": PAIRS_OF},
        lambda: [np.nansum(stats.norm(over(stats.norm(1, 2))[..., None], [1, 2]).logpdf(PAIRS_OF), axis=-1)],
    ),
    "poisson with exposure": (
        "input n[i]\nr[k] ~ Gamma(2, rate=3) for k in x\nobserve y[i] ~ Poisson(r[x[i]] * n[i])",
        {"y": COUNTS, "n": TRIALS},
        lambda: [stats.poisson(over(stats.gamma(2, scale=1 / 3)) * TRIALS).logpmf(COUNTS)],
    ),
    "exponential": (
        "r[k] ~ Exponential(rate=2) for k in x\nobserve y[i] ~ Exponential(rate=r[x[i]])",
        {"y": Y},
        lambda: [stats.expon(scale=1 / over(stats.expon(scale=0.5))).logpdf(Y)],
    ),
    "binomial": (
        "input n[i]\np[k] ~ Beta(2, 3) for k in x\nobserve y[i] ~ Binomial(n[i], p[x[i]])",
        {"y": COUNTS, "n": TRIALS},
        lambda: [stats.binom(TRIALS, over(stats.beta(2, 3))).logpmf(COUNTS)],
    ),
    "truncated chance": (
        "p[k] ~ Uniform(0.5, 1) for k in x\nobserve y[i] ~ Bernoulli(1 - p[x[i]])",
        {"y": [0, 1, 1, 0]},
        lambda: [stats.bernoulli(1 - over(stats.uniform(0.5, 0.5))).logpmf([0, 1, 1, 0])],
    ),
    "a product, with a column that no cluster enters": (
        "p[k] ~ Beta(2, 3) for k in x\nm[k] ~ Normal(1, 2) for k in x\nobserve b[i] ~ Bernoulli(p[x[i]])\n"
        "observe y[i] ~ Normal(m[x[i]], 1.5)\nobserve w[i] ~ Cauchy(0, 1)",
        {"b": [0, 1, 1, 0], "y": Y, "w": Y},
        lambda: [
            stats.bernoulli(over(stats.beta(2, 3))).logpmf([0, 1, 1, 0]),
            stats.norm(over(stats.norm(1, 2)), 1.5).logpdf(Y),
            stats.cauchy.logpdf(Y)[None],
        ],
    ),
    "a choice of parameter": (
        (
            "input u[i]\na[k] ~ Normal(0, 1) for k in x\nb[k] ~ Normal(2, 1) for k in x\n"
            "observe y[i] ~ Normal(a[x[i]] if u[i] else b[x[i]], 1)"
        ),
        {"y": Y, "u": [1, 0, 1, 0]},
        lambda: [
            stats.norm(over(stats.norm(centre, 1)), 1).logpdf(Y) * used
            for centre, used in ((0, [1, 0, 1, 0]), (2, [0, 1, 0, 1]))
        ],
    ),
}


def exact_filter(text, data):
    """With a particle for every partition, nothing is resampled."""
    return ppl.particle_filter(
        model(f"x[i] ~ CRP(0.8)\n{text}"), data, particles=len(partitions(4)), seed=1
    ).log_likelihood


@pytest.mark.kernels
@pytest.mark.parametrize("name", PAIRS)
def test_each_pair_gives_the_likelihood_of_numerical_integration(name):
    text, data, factors = PAIRS[name]
    densities = [np.nan_to_num(factor, neginf=-np.inf).reshape(-1, 4) for factor in factors()]

    def log_evidence(members):
        return sum(
            special.logsumexp(factor[:, members].sum(axis=1)) - np.log(len(factor)) for factor in densities
        )

    assert exact_filter(text, data) == pytest.approx(
        special.logsumexp(log_joints(4, 0.8, log_evidence)), abs=2e-3
    )
    assert model(f"x[i] ~ CRP(0.8)\n{text}").explain()._repr_markdown_().count("integrated out:") >= 1


@pytest.mark.parametrize("scale", [1e-40, 0.5, 1e9])
@pytest.mark.parametrize("family", ["Categorical", "Multinomial"])
def test_dirichlet_pairs_at_any_concentration(family, scale):
    counts, prior = np.array([[1, 0, 1], [0, 0, 30], [0, 1, 0], [2, 0, 0]]), scale * np.array([1, 2, 3])
    text, data = "dim C = 2\nobserve y[i, c] ~ Categorical(p[x[i]]) for c in C", {"y": WORDS}
    constant = 0.0
    if family == "Multinomial":
        text, data = (
            "input n[i]\nobserve y[i] ~ Multinomial(n[i], p[x[i]])",
            {"y": counts, "n": counts.sum(axis=1)},
        )
        constant = np.log(2)
    else:
        counts[1, 2] = 2

    def log_evidence(members):
        seen = counts[members].sum(axis=0)
        return (
            sum(np.log(a + np.arange(count)).sum() for a, count in zip(prior, seen, strict=True))
            - np.log(prior.sum() + np.arange(seen.sum())).sum()
        )

    found = exact_filter(f"p[k] ~ Dirichlet({prior.tolist()}) for k in x\n{text}", data)
    assert found == pytest.approx(constant + special.logsumexp(log_joints(4, 0.8, log_evidence)), abs=1e-8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "m[k] ~ Normal(0, 1) for k in x\nobserve y[i] ~ Poisson(exp(m[x[i]]))",
            r"m\[k\] ~ Normal and y\[i\] ~ Poisson are not conjugate",
        ),
        (
            "m[k] ~ Gamma(1, rate=1) for k in x\nobserve y[i] ~ Normal(m[x[i]], 1)",
            r"m\[k\] ~ Gamma and y\[i\] ~ Normal",
        ),
        (
            "m[k] ~ Normal(0, 1) for k in x\nobserve y[i] ~ StudentT(4, m[x[i]], 1)",
            "StudentT are not conjugate",
        ),
        ("m[k] ~ Cauchy(0, 1) for k in x\nobserve y[i] ~ Normal(m[x[i]], 1)", "Cauchy is conjugate to no"),
        (
            (
                "m[k] ~ Normal(0, 1) for k in x\np[k] ~ Gamma(1, rate=1) for k in x\n"
                "observe y[i] ~ Normal(m[x[i]], precision=p[x[i]])"
            ),
            "priors are independent",
        ),
        (
            (
                "p[k] ~ Gamma(1, rate=1) for k in x\nm[k] ~ Normal(0, sd=p[k]) for k in x\n"
                "observe y[i] ~ Normal(m[x[i]], 1)"
            ),
            "not a Normal-Gamma pair",
        ),
        (
            "m[k] ~ Normal([0, 0], 1) for k in x\nobserve y[i] ~ Normal(sum(m[x[i]]), 1)",
            "several of its elements",
        ),
        ("m[k] ~ Gamma(1, rate=1) for k in x\nobserve y[i] ~ Uniform(0, m[x[i]])", "bounds"),
        ("p[k] ~ Dirichlet([1, 1]) for k in x\nobserve y[i] ~ Bernoulli(p[x[i], 1])", "Dirichlet and y"),
    ],
)
def test_a_pair_that_is_not_conjugate_is_named_beside_those_that_are(text, message):
    with pytest.raises(ppl.ModelError, match=f"(?s)E109.*{message}.*Beta with Bernoulli"):
        ppl.parse(f"x[i] ~ CRP(1)\n{text}")


TWO_GROUPS = (
    "x[i] ~ CRP(0.5)\nm[k] ~ Normal(0, sd=10) for k in x\n"
    "twice[k] = 2 * m[k] for k in x\nobserve y[i] ~ Normal(m[x[i]], sd=1)"
)
PEOPLE = pd.Series([20.3, -10.0, 20.0, 19.5, -10.4], ["ann", "$\\x$", "cy", "di", "<b>"])


@pytest.fixture(scope="module")
def fit():
    return ppl.infer(model(TWO_GROUPS), PEOPLE, seed=1, ess=2000)


def test_results_are_labelled_by_individual(fit):
    together = fit.coclustering()
    assert list(together.index) == list(together.columns) == list(fit.posterior["row"]) == list(PEOPLE.index)
    assert together.loc["ann", "cy"] > 0.9 and together.loc["ann", "<b>"] == 0
    assert fit.partition().to_dict() == dict(zip(PEOPLE.index, [1, 2, 1, 1, 2], strict=True))
    assert (fit.posterior["x"].max("row") == fit.posterior["clusters"]).all()
    assert list(fit.summary().index) == ["clusters"]


def test_cluster_parameters_are_drawn_given_the_partition(fit):
    drawn = fit.cluster_parameters(2000)
    precisions = np.array([3.01, 2.01])
    scores = (drawn["m"] - np.array([59.8, -20.4]) / precisions) * np.sqrt(precisions)
    assert stats.kstest(scores.to_numpy().ravel(), "norm").pvalue > 1e-3
    np.testing.assert_allclose(drawn["twice"], 2 * drawn["m"])
    assert list(drawn["size"]) == [3, 2]


def test_the_predictive_density_is_a_ratio_of_likelihoods(fit):
    def likelihood(values):
        return np.exp(ppl.particle_filter(model(TWO_GROUPS), values, particles=300).log_likelihood)

    points = [-10.0, 3.0, 21.0]
    exact = [likelihood([*PEOPLE, point]) / likelihood(PEOPLE) for point in points]
    np.testing.assert_allclose(fit.predictive_density(points)["mean"], exact, rtol=0.01)
    assert fit.predictive_density().index.min() < PEOPLE.min()


def test_the_heat_map_is_sorted_and_keeps_names_as_text(fit):
    figure = fit.plot_coclustering()
    figure.canvas.draw()
    assert {label.get_text() for label in figure.axes[0].get_yticklabels()[3:]} == {"$\\x$", "<b>"}
    pyplot.close(figure)


def test_allele_frequencies_are_labelled_by_allele():
    drawn = unjudged(
        bundled_models()["population_structure"].read_text(), 100 + GENOTYPES, draws=50
    ).cluster_parameters(20)
    assert drawn["p"].dims == ("draw", "cluster", "locus", "category")
    np.testing.assert_allclose(drawn["p"].sum("category"), 1)
    np.testing.assert_array_equal(drawn["y"].sel(locus=2), [101, 102, np.nan, np.nan])
    assert (drawn["p"].isnull() == drawn["y"].isnull()).all()


@pytest.mark.parametrize("scheme", ["auto", "pseudo", "parameters"])
@pytest.mark.parametrize(
    "data",
    [GENOTYPES[:1], np.concatenate([GENOTYPES, np.full((6, 1, 2), 7), np.full((6, 1, 2), np.nan)], axis=1)],
    ids=["one individual", "a locus with one allele, and one with none"],
)
def test_thin_data_give_a_converged_fit(data, scheme):
    summary = ppl.infer("population_structure", data, scheme=scheme, seed=1).summary()
    if len(data) == 1:
        assert summary.loc["clusters", "mean"] == 1
        assert abs(summary.loc["alpha", "mean"] - 0.5) < 4 * summary.loc["alpha", "mcse"]
    else:
        same = [
            ppl.particle_filter("population_structure", given, {"alpha": 1, "lam": 2}, 300).log_likelihood
            for given in (data, GENOTYPES)
        ]
        assert same[0] == pytest.approx(same[1])


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("population_structure", {"locus": 12, "copy": 2, "y": [2, 3, 4] * 4}),
        ("latent_class", {"item": 8, "categories": 3}),
        ("normal_mixture", None),
        ("poisson_mixture", None),
    ],
)
def test_a_bundled_mixture_fits_its_own_simulation(name, sizes):
    data = ppl.simulate(name, 40, {"alpha": 1}, seed=2, sizes=sizes)
    fit = ppl.infer(name, data, seed=1)
    truth, found = data["x"].to_numpy(), fit.coclustering().to_numpy()
    same = truth[:, None] == truth
    assert found[same].mean() > found[~same].mean() + 0.1
    assert fit.posterior["clusters"].min() <= truth.max() <= fit.posterior["clusters"].max()


def test_simulated_labels_and_clusters_follow_their_priors():
    frames = [ppl.simulate(model(TWO_GROUPS), 5, seed=seed) for seed in range(600)]
    counts = np.array([frame["x"].max() for frame in frames])
    assert abs(counts.mean() - (0.5 / (0.5 + np.arange(5))).sum()) < 4 * stats.sem(counts)
    assert stats.kstest([frame.attrs["clusters"]["m"][0] / 10 for frame in frames], "norm").pvalue > 1e-3
    residuals = [
        frame["y"].iloc[-1] - frame.attrs["clusters"]["m"][frame["x"].iloc[-1] - 1] for frame in frames
    ]
    assert stats.kstest(residuals, "norm").pvalue > 1e-3


def test_answers_may_be_words_in_columns_of_any_name():
    frame = pd.DataFrame(
        {"id": list("abcd"), "smokes": ["no", "yes", "no", None], "diet": ["fish", "veg", "meat", "fish"]}
    )
    coded = {"y": [[1, 1], [2, 3], [1, 2], [np.nan, 1]]}
    runs = [
        ppl.particle_filter("latent_class", frame, {"alpha": 1}, columns={"y": ["smokes", "diet"]}),
        ppl.particle_filter("latent_class", coded, {"alpha": 1}),
    ]
    assert runs[0].log_likelihood == runs[1].log_likelihood
    assert list(runs[0].filtered["row"]) == list("abcd")


def test_a_partition_that_has_not_mixed_is_reported():
    with pytest.warns(ppl.ConvergenceWarning, match="share a cluster has an error"):
        ppl.infer(model(TWO_GROUPS), [0.0, 2.5, 5.0], scheme="pseudo", particles=1, draws=40, seed=1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scheme": "none"}, "pseudo"),
        ({"tightness": 1}, "subset="),
        ({"subset": -1}, "0 or more"),
        ({"subset": 2, "scheme": "parameters"}, "belongs"),
        ({"scheme": "collapsed", "particles": 5}, "no filter"),
        ({"init": {"m": 1}}, "cannot be given"),
    ],
)
def test_settings_that_do_not_apply_are_refused(settings, message):
    with pytest.raises(ppl.InferenceError, match=message):
        ppl.infer(model(TWO_GROUPS), PEOPLE, **settings)


def test_a_fault_names_its_row():
    text = "x[i] ~ CRP(1)\ninput n[i]\nr[k] ~ Gamma(2, rate=3) for k in x\nobserve y[i] ~ Poisson(r[x[i]] * n[i])"
    with pytest.raises(ppl.InferenceError, match=r"row 2: the rate of Poisson"):
        ppl.infer(model(text), {"y": [1, 1], "n": [1, -1]})


def test_the_command_line_simulates_and_fits_a_mixture(tmp_path):
    path, runner = str(tmp_path / "people.csv"), CliRunner()
    assert (
        runner.invoke(
            main,
            [
                "simulate",
                "population_structure",
                "12",
                "--sizes",
                "locus=4,copy=2,y=3",
                "--seed",
                "1",
                "-o",
                path,
            ],
        ).exit_code
        == 0
    )
    printed = runner.invoke(
        main, ["infer", "population_structure", path, "--subset", "2", "--seed", "1"]
    ).stdout
    assert "the partition of 2 rows" in printed and "\nclusters " in printed
