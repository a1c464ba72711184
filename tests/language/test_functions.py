import numpy as np
import pytest
from helpers import model
from scipy import special

import ppl
from ppl.models.model import kernels_of

V, A = np.array([0.3, -1.2, 2.5, 800.0]), np.array([[1.0, 2.0], [3.5, -4.0]])
EXPRESSIONS = {
    "v % 0.7": V % 0.7,
    "7 % -v": 7 % -V,
    "round(v)": np.round(V),
    "ceil(v)": np.ceil(V),
    "lgamma(abs(v))": special.gammaln(abs(V)),
    "erf(v)": special.erf(V),
    "log(Phi(-10 * v[1:3]))": special.log_ndtr(-10 * V[:3]),
    "softmax(v)": special.softmax(V),
    "softmax(v[:3])": special.softmax(V[:3]),
    "logsumexp(v)": special.logsumexp(V),
    "diag(v[2:3]) @ A": np.diag(V[1:3]) @ A,
    "diag(A)": np.diag(A),
    "transpose(A) @ A[:, 2]": A.T @ A[:, 1],
    "outer(v[3:], A[1])": np.outer(V[2:], A[0]),
    "[sum(v[1:k]) for k in K]": np.cumsum(V),
}


def test_functions_and_slices_agree_with_numpy_in_constants_parameters_and_states():
    def lines(form, v, a):
        renamed = (text.replace("A", a).replace("v", v) for text in EXPRESSIONS)
        return [form.format(count) + text for count, text in enumerate(renamed)]

    text = [f"dim K = 4\nconst u = {V.tolist()}\nconst B = {A.tolist()}\nobserve y[t] ~ Normal(0, sd=1)"]
    text += ["v ~ Normal(u, sd=1)\nA ~ Normal(B, sd=1)\nlet w[t] = v\nlet C[t] = A"]
    text += lines("const c{} = ", "u", "B") + lines("s{}[t] = ", "(w[t])", "(C[t])")
    parsed = ppl.parse("\n".join(text))
    means = ppl.particle_filter(parsed, [0.0, 0.0], {"v": V, "A": A}).filtered.sel(statistic="mean")
    for count, (written, expected) in enumerate(EXPRESSIONS.items()):
        assert kernels_of(parsed).program.constants[f"c{count}"] == pytest.approx(expected, rel=1e-12), (
            written
        )
        assert np.asarray(means[f"s{count}"]) == pytest.approx(np.array([expected] * 2), rel=1e-11), written


def test_a_model_may_use_the_new_words_as_names():
    words = [
        "let",
        "presample",
        "linear",
        "censored",
        "Stationary",
        "round",
        "ceil",
        "erf",
        "Phi",
        "diag",
        "outer",
    ]
    words += ["lgamma", "softmax", "logsumexp", "transpose", "Mixture", "Rounded", "Weibull", "LKJ"]
    states = [f"{word}[t] = {count} * t" for count, word in enumerate(words[:4])]
    parameters = [f"{word} = {count}" for count, word in enumerate(words[4:], 4)]
    total = " + ".join([*(f"{word}[t]" for word in words[:4]), *words[4:]])
    text = "\n".join([*states, *parameters, f"observe y[t] ~ Normal({total}, sd=1)"])
    assert ppl.particle_filter(model(text), [171.0, 177.0], {}).log_likelihood == pytest.approx(
        -np.log(2 * np.pi)
    )
