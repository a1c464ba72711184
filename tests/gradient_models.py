"""Models that hold every law and function between them, with their data. Compiling dominates, so each holds many."""

import numpy as np

from ppl.language.function_table import FUNCTIONS

ROWS = 5
NAN = np.nan
RANDOM = np.random.default_rng(16)
SHARES = np.array([0.35, 0.8, NAN, 0.6, 0.25])
COUNTS = np.array([2, 1, NAN, 5, 3])
INPUT = np.array([0.3, -0.4, 0.9, 0.1, -0.2])
# A real number, two positive ones and a probability. Every argument of every law is one of them.
ARGUMENTS = """
m ~ Normal(0, sd=1)
a ~ LogNormal(0.5, sd=1)
b ~ Gamma(2, rate=1)
p ~ Beta(2, 2)
"""
CONTINUOUS = [
    *("Normal(m, sd=a)", "LogNormal(m, var=a)", "HalfNormal(precision=a)", "Gamma(a, rate=b)"),
    *(
        "Exponential(scale=a)",
        "InverseGamma(a, scale=b)",
        "Weibull(a, b)",
        "Beta(a, b)",
        "Uniform(-a, 1 + b)",
    ),
    *("StudentT(a, m, b)", "Cauchy(m, a)", "HalfCauchy(a)", "Laplace(m, a)"),
]
ANGLES = ["VonMises(m, 20 * a)", "WrappedCauchy(m, p)"]
DISCRETE = ["Poisson(a)", "Binomial(7, p)", "NegativeBinomial(a, b)", "Geometric(p)", "BetaBinomial(7, a, b)"]


def observed(*pairs, before=ARGUMENTS, **inputs):
    """An observation for each law, and its column."""
    lines = [f"input {name}[t]" for name in inputs]
    lines += [f"observe y{place}[t] ~ {law}" for place, (law, _) in enumerate(pairs)]
    return before + "\n".join(lines), inputs | {f"y{place}": cells for place, (_, cells) in enumerate(pairs)}


def latent(laws, index=""):
    """A parameter or a state for each law, all of which the data see."""
    lines = [f"x{place}{index} ~ {law}" for place, law in enumerate(laws)]
    seen = " + ".join(f"x{place}{index}" for place in range(len(laws)))
    return observed((f"Cauchy({seen}, 3)", SHARES), before=ARGUMENTS + "\n".join(lines) + "\n")


def each(form, laws, cells):
    return [(form.format(law), cells) for law in laws]


def _formulas():
    one = [f"{name}(p * exp(-u[t]^2))" for name in FUNCTIONS if name not in ("min", "max", "atan2")]
    others = ["min(m, u[t], p)", "max(m, u[t])", "atan2(m, a + u[t])", "abs(m - u[t])", "(7 * a) % (b + 3)"]
    others += ["a^b", "(a + u[t])^2.0", "(2 + m)^u[t]", "(p + 1)^-1.3", "m / b", "sqrt((m - u[t])^2)"]
    others += ["log(u[t] * a) if u[t] > 0 else m", "sqrt(m) if m > 0 and p < 0.6 else -m"]
    return observed((f"Normal({' + '.join(f'({term})' for term in one + others)}, sd=9)", SHARES), u=INPUT)


def _with_holes(rows):
    rows = np.array(rows, float)
    rows[1, 0] = rows[2] = rows[3, 1] = rows[4, 1:] = NAN
    return rows


VECTORS = _with_holes(RANDOM.normal(size=(ROWS, 3)))
TALLIES = _with_holes(RANDOM.multinomial(6, [0.3, 0.3, 0.4], ROWS))
COVARIANCE = "V = diag([a, b, 1]) + outer([m, p, 1], [m, p, 1])\n"
DOSES = np.array([0.0, 1.5, 2.0, 0.0, 0.5])
LIMITS = np.array([0.2, 0.5, NAN, 0.9, 0.7])

MODELS = {
    "observations": observed(
        *each("{}", CONTINUOUS + ANGLES, SHARES),
        *each("{}", DISCRETE, COUNTS),
        ("Bernoulli(p)", [0, 1, 1, NAN, 0]),
        ("Categorical(softmax([m, a, b]))", [1, 3, 2, NAN, 3]),
    ),
    "priors": latent([*CONTINUOUS, *ANGLES, "Flat()", "Flat() in (m, m + a)", "Gamma(2, rate=3)"]),
    "transitions": latent(CONTINUOUS, "[t]"),
    "angles": latent(ANGLES, "[t]"),
    "truncated observations": observed(
        *each("{} in (p / 5, 0.85 + p / 10)", CONTINUOUS, SHARES), *each("{} in (1, 5.5)", DISCRETE, COUNTS)
    ),
    "truncated on one side": observed(
        *each("{} in (0.1, inf)", CONTINUOUS[::2], SHARES),
        *each("{} in (-inf, 0.8 + a)", CONTINUOUS[1::2], SHARES),
        *each("{} in (1, inf)", DISCRETE, COUNTS),
    ),
    "truncated priors": latent([f"{law} in (p / 5, 0.85 + p / 10)" for law in CONTINUOUS]),
    "censored": observed(
        *each("{} censored (0.2, 0.9)", CONTINUOUS, LIMITS),
        *each("{} censored (1, 5)", DISCRETE, COUNTS),
        ("Gamma(a, rate=b) in (0.1, 2)", ["<0.3", "0.5", ">0.7", "", "1"]),
        ("Poisson(a)", ["<3", "<=2", ">1", ">=4", "1"]),
    ),
    "rounded": observed(
        *each("Rounded({}, to=0.1)", CONTINUOUS, [0.0, 0.5, NAN, 1.0, 0.7]),
        ("Rounded(Poisson(a), to=2)", [0, 2, 4, NAN, 2]),
    ),
    "zero-inflated": observed(
        *each("ZeroInflated(p, {})", CONTINUOUS + ANGLES, [0.0, 0.5, NAN, 0.0, 0.7]),
        *each("ZeroInflated(p, {})", [*DISCRETE, "Poisson(a) in (1, inf)"], [0, 2, NAN, 0, 5]),
    ),
    "mixed": observed(
        (f"Mixture(softmax([m * k / 9 for k in K]), [{', '.join(CONTINUOUS)}])", [-0.3, 0.0, 0.5, 4.0, NAN]),
        (f"Mixture([p / 4, p / 4, p / 4, p / 4, 1 - p], [{', '.join(DISCRETE)}])", [0, 2, 9, NAN, 7]),
        ("Mixture([p, 1 - p], [Poisson(a), Gamma(a, rate=b)]) in (0.5, 6)", [1, 2.5, 6, NAN, 0.7]),
        ("Mixture([p, 1 - p], [Normal(m, sd=a), Weibull(a, b)]) censored (-1, 2)", [-1, 0, 1, 2, NAN]),
        ("Normal(x, sd=1)", SHARES),
        before=f"{ARGUMENTS}dim K = {len(CONTINUOUS)}\n"
        "x ~ Mixture([p, 1 - p], [Gamma(a, rate=b), LogNormal(m, sd=1)])\n",
    ),
    "functions": _formulas(),
    "doses of zero": observed(
        ("Poisson(a * dose[t])", [0, 2, 1, 0, 1]),
        ("Normal(dose[t]^a + (b * dose[t])^p + (p * dose[t])^0.3, sd=1)", SHARES),
        ("Normal(sqrt(mixed[t]) + expit(a * (log(dose[t]) - m)), sd=1)", SHARES),
        ("Normal(sum((log(b * dose[t]) * k if dose[t] > k - 1 else 0) for k in K), sd=1)", SHARES),
        before=ARGUMENTS + "dim K = 2\nmixed[t] = a * dose[t] + b * dose[t]^2\n",
        dose=DOSES,
    ),
    "indices that differ between lanes": observed(
        ("Normal(v[k] + w[k] + v[day[t]] * x[t, k], sd=1)", SHARES),
        before=ARGUMENTS + "const w = [1, 5, 2]\nv ~ Normal(w, sd=1)\nk = 1 + (m > 0) + (p > 0.5)\n"
        "day[t] = t % 3 + 1\nx[t] ~ Normal(v, sd=1)\n",
    ),
    "vector observations": observed(
        ("MultivariateNormal([m, a, u[t]], cov=V)", VECTORS),
        ("MultivariateNormal(m, precision=V * exp(u[t]))", VECTORS),
        ("MultivariateStudentT(a, [m, 0, p], V)", VECTORS),
        before=ARGUMENTS + COVARIANCE,
        u=INPUT,
    ),
    "vectors of counts and shares": observed(
        ("Multinomial(6, softmax([m, a * u[t], 0]))", TALLIES),
        ("DirichletMultinomial(6, [a, b, p])", TALLIES),
        ("EulerMultinomial(9, [a, b * exp(u[t]), p], p)", TALLIES),
        ("Dirichlet([a, b, p])", _with_holes(RANDOM.dirichlet([3, 3, 3], ROWS))),
        u=INPUT,
    ),
    "vector states": observed(
        ("Normal(x[t] + w[t] + z + q, sd=1)", VECTORS),
        before=ARGUMENTS + COVARIANCE + "q ~ Dirichlet([a, b, 2])\nz ~ MultivariateStudentT(3 + a, q, V)\n"
        "x[0] ~ MultivariateNormal(m, precision=V)\nx[t] ~ MultivariateNormal(p * x[t-1], cov=V * (1 + w[t, 1]))\n"
        "w[0] = [0.2, 0.3, 0.5]\nw[t] ~ Dirichlet(1 + a * w[t-1])\n",
    ),
    "matrices": observed(
        ("MultivariateNormal(0, cov=R + S + W)", VECTORS),
        before=ARGUMENTS
        + COVARIANCE
        + "R ~ LKJ(3, eta=a)\nS ~ InverseWishart(3 + b, V)\nW ~ Wishart(3 + a, V)\n",
    ),
    "lags": observed(
        (
            "Normal(season[t] + sum(z[t-2:t]) + m * y0[t-2] + x[t-1, 2] + late[t], sd=a)",
            [0.3, 1, -1, 0.5, 2, 0.1],
        ),
        before=ARGUMENTS + "presample 2\ndim L = 3\ndim K = 2\nseason[1-k] ~ Normal(m, sd=b) for k in L\n"
        "season[t] ~ Normal(-sum(season[t-k] for k in L), sd=p)\nz[-1] = m\nz[0] ~ Normal(z[-1], sd=a)\n"
        "z[t] = p * z[t-2] + tanh(season[t-1])\nx[0] ~ Normal([m, 0], sd=1)\n"
        "x[t, k] ~ Normal(p * x[t-1, k] + (x[t, k-1] if k > 1 else z[t]), sd=b) for k in K\n"
        "late[t] = a * y0[t-1]\n",
    ),
    "a start at the first row": observed(
        ("Normal(x[t] + total[t] + h[t], sd=exp(v[t] / 2))", SHARES),
        before=ARGUMENTS + "x[1] ~ Stationary()\nx[t] ~ Normal(m + p * (x[t-1] - m), sd=b)\n"
        "v[t] ~ StudentT(4, x[t], 0.3)\ntotal[1] = a * u[1]\ntotal[t] = total[t-1] + u[t-1] * v[t-1]\n"
        "h[0] ~ Normal(0, sd=a)\nh[1] ~ Normal(h[0], sd=a)\nh[t] ~ Normal(h[t-1] - p * h[t-2], sd=1) in (-2, 2 + a)\n",
        u=INPUT,
    ),
    "uneven times": (
        ARGUMENTS + "time day step 1 start 0\ninput u[t] linear\ncases[0] = 0\nx[0] = m\nreset cases\n"
        "x[t] ~ Normal(x[t-1] + m * u[t] * dt, sd=a * sqrt(dt))\ncases[t] = cases[t-1] + exp(x[t] / 4) * dt\n"
        "observe y[t] ~ NegativeBinomial(cases[t], b)",
        {"day": [1, 2.5, 3, 5, 5.5], "u": INPUT, "y": COUNTS},
    ),
    "no noise": (
        ARGUMENTS
        + "x[0] ~ Normal(m, sd=b)\nx[t] ~ Normal(p * x[t-1], sd=a)\nobserve y[t] = b * x[t] + m * x[t-1]",
        {"y": SHARES},
    ),
    "bounds and slices": observed(
        (
            "Normal(sum(sum(mu[1:k]) * mu[k] for k in K) + logsumexp(mu[2:4]) + x[t] + sum(A @ transpose(A)), sd=5)",
            SHARES,
        ),
        before=ARGUMENTS
        + "dim K = 4\nmu[k] ~ Normal(m, sd=a) in (mu[k-1] if k > 1 else -inf, inf) for k in K\n"
        "c ~ Normal(0, sd=1) in (-inf, m)\nx[t] ~ Uniform(c, m + exp(u[t]))\n"
        "A = [[a, m], [c, diag(outer(mu, mu)) @ mu / 50]]\n",
        u=INPUT,
    ),
    "design matrices": (
        ARGUMENTS
        + "dim K = 7\ndim J = 2\ninput u[t, k] for k in K\ninput v[t, j, k] for j in J for k in K\ninput g[t]\n"
        "c[k] ~ Normal(m, sd=a) for k in K\nB[j, k] ~ Normal(c[k], sd=b) for j in J for k in K\n"
        "x[0] = 0\nx[t] ~ Normal(p * x[t-1] + c @ u[t], sd=1)\n"
        "observe y[t, j] ~ Normal(B[j] @ u[t] + c @ v[t, j] + B[j] @ v[t, j] + x[t], sd=3) for j in J\n"
        "observe z[t] ~ Normal(sum(B[g[t]] * u[t]) + sum((B @ u[t])^2) / 9 "
        "+ sum(exp(c[k]) * u[t, k]^2 for k in K), sd=9)",
        {
            "u": RANDOM.normal(size=(11, 7)),
            "v": RANDOM.normal(size=(11, 2, 7)),
            "g": RANDOM.integers(1, 3, 11),
            "y": _with_holes(RANDOM.normal(size=(11, 2))),
            "z": RANDOM.normal(size=11),
        },
    ),
}
# The others are marked `long`.
QUICK = ("doses of zero",)
SLOW = ("lags", "design matrices", "indices that differ between lanes")
