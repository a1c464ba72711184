import random
import re

import pytest
from click.testing import CliRunner
from helpers import ROOT, model
from hypothesis import given, settings
from hypothesis import strategies as st

import ppl
from ppl.cli.commands import main
from ppl.language.catalogue import Mistake
from ppl.language.function_table import FUNCTIONS
from ppl.language.syntax import RESERVED
from ppl.models.model import kernels_of

SEEN = "observe y[t] ~ Normal(0, 1)"
# The mistake is between « and ».
BAD = [
    ("E002", "a ~ Normal(0, 2«x»)", "2 * x"),
    ("E002", "a = 1«;» b = 2", "semicolon"),
    ("E002", "«observed» w[t] ~ Normal(0, 1)", "Did you mean observe?"),
    ("E002", "a ~ «3»", "distribution"),
    ("E002", "a = 1 +«»", "inside brackets"),
    ("E002", "a = __import__(«'»os')", "A statement is"),
    ("E003", "a ~ Normal«(»0, 1", "closing"),
    ("E003", "a = (1«]»", "open it"),
    ("E101", "a ~ «normal»(0, 1)", "Did you mean Normal?"),
    ("E102", "a = «sqr»(2)", "Did you mean sqrt?"),
    ("E102", "a = «Normal»(0, 1)", "after ~"),
    ("E103", "a ~ «Normal(0)»", "sd or var or precision"),
    ("E103", "a ~ Normal(0, sd=1, «var=1»)", "repeats"),
    ("E103", "a ~ Normal(0, «sigma=1»)", "Normal(mean, sd)"),
    ("E103", "a ~ Poisson(1, «2»)", "too many"),
    ("E103", "a = «exp(1, 2)»", "exp(a)"),
    ("E104", "a ~ «Gamma(1, 0.01)»", "Gamma(1, rate=0.01) or Gamma(1, scale=0.01)"),
    ("E104", "a ~ «Exponential(2)»", "rate=2"),
    ("E105", "a ~ Normal(0, var=«-1»)", "positive"),
    ("E105", "a ~ Normal(0, «0»)", "positive"),
    ("E105", "a ~ Normal(«inf», 1)", "finite"),
    ("E105", "a ~ Binomial(«2.5», 0.5)", "whole"),
    ("E105", "a ~ Bernoulli(«1.5»)", "between 0 and 1"),
    ("E106", "a ~ «Uniform(2, 1)»", "lower bound first"),
    ("E106", "a ~ «Gamma(1, rate=1) in (-2, -1)»", "overlap"),
    ("E106", "a ~ «Poisson(1) in (0.2, 0.8)»", "overlap"),
    ("E107", "x[t] ~ «Flat()»", "proper"),
    ("E108", "const a = 9^«9^9^9»", "1e308"),
    ("E108", "a = «log(-1)»", "negative"),
    ("E108", "a = «1 / 0»", "zero"),
    ("E108", "a = exp(«exp(1000)»)", "1e308"),
    ("E201", "sigma ~ HalfNormal(1)\na ~ Normal(0, «sigm»)", "Did you mean sigma?"),
    ("E202", "a = 1\n«a» = 2", "line 1"),
    ("E202", "x[1] = 1\n«x» = 2", "already"),
    ("E203", "«chain» ~ Normal(0, 1)", "another name"),
    ("E203", "«t» = 1", "reserved"),
    ("E203", "«in» = 1", "reserved"),
    ("E204", "«a = b»\nb ~ Normal(a, 1)", "a needs b needs a"),
    ("E204", "x[1] = 0\n«x[t] ~ Normal(x[t], 1)»", "[t-1]"),
    ("E205", "«const n»", "constants="),
    ("E206", "a ~ Normal(0, 1)\nconst b = «a»", "constant"),
    ("E206", "x[t] = 1\na = «x[t]»", "a[t]"),
    ("E206", "x[t] = «y[t]»", "y[t-1]"),
    ("E301", "x[1] = 0\nx[t] = «x[t+1]»", "the future"),
    ("E301", "d ~ Poisson(1)\nx[1] = 0\nx[t] = «x[t-d]»", "whole number that constants and loops decide"),
    ("E301", "x[1] = 0\n«x[2]» = 0\nx[t] = x[t-2]", "x[0], x[-1]"),
    ("E301", "«y[1]» = 0", "before the first row"),
    ("E301", "a[«1:2»] = 0", "one by one"),
    ("E301", "const v = [1, 2, 3]\na = v[«3:1»]", "both ends"),
    ("E301", "const v = [1, 2, 3]\na = v[«2:4»]", "from 1 to 3"),
    ("E302", "x[1] = 0\nx[t] = «x[t-3]»", "values at [0], [-1], and"),
    ("E302", "x[0] = 0\nx[-2] = 0\nx[t] = «x[t-3]»", "a value at [-1]"),
    ("E302", "«x[-1]» = 0\nx[t] = x[t-2]", "a value at [0]"),
    ("E301", "x[t] = sum(y[«t-1:t-3»])", "lower index first"),
    ("E302", "x[0] = [1, 2]\nx[-1, 1] = 7\nx[t] = x[t-1]\nz[0] = «x[-1, 2]»\nz[t] = 1", "only some elements"),
    ("E302", "x[0] ~ Stationary()\nx[t] ~ Normal(0, 1)\nz[0] = «x[-1]»\nz[t] = 1", "Read x[0]"),
    ("E206", "dim L = 2\nx[1-k] = «t» for k in L\nx[t] = x[t-2]", "counter"),
    ("E304", "x[0] = 1\n«z[1]» = 1\nx'[t] = z[t]\nz'[t] = -z[t]", "Start every state"),
    ("E302", "observe w[t] ~ Normal(«w[t-3]», 1)", "presample 3"),
    ("E302", "presample 1\nlet m[t] = «y[t-3]»\nobserve w[t] ~ Normal(m[t], 1)", "presample 3"),
    ("E302", "«x'[t]» = -x[t]", "x[1]"),
    ("E305", "presample «1.5»", "whole number"),
    ("E305", "c[0] = 0\nc[-1] = 0\nc[t] = «c[t-2]»\nreset c", "another state"),
    ("E306", "x[0] = 1\n«x'[t]» ~ Normal(0, 1)", "random state"),
    ("E306", "«x'» = 1", "x'[t]"),
    ("E002", "input u[t] «smooth»", "linear"),
    ("E002", "a = [[1]] %«*»% [1]", "@"),
    ("E002", "«let a ~ Normal(0, 1)»", "let rate ="),
    ("E103", "x[0] ~ «Stationary(1)»\nx[t] ~ Normal(x[t-1] / 2, 1)", "alone"),
    ("E111", "a ~ «Stationary()»", "first value of a state"),
    ("E111", "«x[0] ~ Stationary()»\nx[t] ~ Normal(x[t-1], 1)", "unit root"),
    (
        "E111",
        "a ~ Beta(1, 1)\n«x[0] ~ Stationary()»\nx[t] ~ Normal((1 + a) * x[t-1] - a * x[t-2], 1)",
        "unit root",
    ),
    ("E111", "«x[0] ~ Stationary()»\nx[t] ~ Normal(sin(x[t-1]), 1)", "not linear"),
    ("E111", "«x[0] ~ Stationary()»\nx[t] ~ Normal(x[t-1] / 2 + t, 1)", "changes with time"),
    (
        "E111",
        "«x[0] ~ Stationary()»\nz[0] = 0\nz[t] ~ Normal(z[t-1] / 2, 1)\nx[t] = z[t-1]",
        "z[0] ~ Stationary()",
    ),
    ("E111", "const P = [[1, 0], [0, 1]]\n«s[1] ~ Stationary()»\ns[t] ~ Categorical(P[s[t-1]])", "trapped"),
    ("E111", "«s[1] ~ Stationary()»\ns[t] ~ Poisson(1 + s[t-1] / 2)", "fixed set"),
    ("E112", "x[t] ~ Normal(0, 1)\n«observe w[t] = exp(x[t])»", "some noise"),
    ("E112", "x[t] ~ Poisson(3)\n«observe w[t] = x[t]»", "not Normal"),
    ("E112", "a ~ Normal(0, 1)\n«observe w[t] = a»", "no random state"),
    ("E401", "a = «softmax(1)»", "a vector"),
    ("E401", "dim K = 2\nconst v = [1, 2]\na[k] = «v[1:k]» for k in K", "sum(v[1:k])"),
    ("E301", "x[1] = 0\nx[t] = «x»", "x[t-1]"),
    ("E301", "a = 1\nx[t] = «a[t]»", "no index"),
    ("E301", "«x[t+1]» = 1", "x[t]"),
    ("E301", "observe «w» ~ Normal(0, 1)", "[t]"),
    ("E302", "x[t] ~ Normal(«x[t-1]», 1)", "x[1]"),
    ("E302", "x[1] = 0\nx[t] = 1\nobserve w[t] ~ Normal(«x[t-1]», 1)", "x[0]"),
    ("E302", "x[1] = 0\nx[t] = 1\nd[t] = «x[t-1]»\nobserve w[t] ~ Normal(d[t], 1)", "x[0]"),
    ("E302", "observe w[t] ~ Normal(«w[t-1]», 1)", "w[0]"),
    ("E302", "x[0] = 0\nx[t] = «y[t-1]»", "y[0]"),
    ("E303", "«x[0]» ~ Normal(0, 1)", "transition"),
    ("E303", "x[1] ~ Normal(0, 1)\nz[t] = «x[t]»", "transition"),
    ("E304", "a[0] = 0\n«b[1]» = 0\na[t] = 1\nb[t] = 1", "every state"),
    ("E002", "dim K = 2\nm[k] ~ Normal(0, 1) for k in «1»:K", "dim K = 3"),
    ("E002", "time day «stepp» 1", "Did you mean step?"),
    ("E004", "«dim K = 1e9»", "100,000"),
    ("E004", "dim K = 2000\n«a[j, k] ~ Normal(0, 1) for j in K, k in K»", "elements"),
    ("E004", "dim K = 9999\nconst a = sum(sum(j^k «for j in K») for k in K)", "terms"),
    ("E005", "p ~ «Dirichlet([1, 1]) in (0, 1)»", "Remove the bounds"),
    ("E105", "s ~ Categorical(«[0.5, 0.6]»)", "add up to 1"),
    ("E105", "p ~ Dirichlet(«[1, 0]»)", "positive"),
    ("E105", "v ~ MultivariateNormal(0, cov=«[[1, 2], [2, 1]]»)", "semi-definite"),
    ("E105", "v ~ MultivariateNormal(0, cov=«[[1, 0.5], [0, 1]]»)", "symmetric"),
    ("E104", "v ~ «MultivariateNormal(0, [[1]])»", "cov="),
    ("E201", "m[«k»] ~ Normal(0, 1)", "for k in K"),
    ("E201", "m[k] ~ Normal(0, 1) for k in «K»", "dim K"),
    ("E202", "m[1] = 1\n«m[1]» = 2", "line 1"),
    ("E202", "dim K = 2\nm[k] = 1 for k in K\n«m[2]» = 2", "line 2"),
    ("E204", "dim K = 2\n«m[k] = 0 if k == 2 else m[k+1] for k in K»", "a[k-1]"),
    ("E204", "«const a = b»\nconst b = a", "a needs b needs a"),
    ("E301", "const v = [1, 2]\na = v[«3»]", "from 1 to 2"),
    ("E301", "dim K = 2\nconst v = [1, 2]\na[k] = v[«k - 1»] for k in K", "count from 1"),
    ("E301", "dim K = 2\nm ~ Normal(0, 1) for «k in K»", "among the indices"),
    ("E301", "observe «w[i]» ~ Normal(0, 1)", "CRP"),
    ("E305", "time day step «0»", "positive"),
    ("E305", "time day start «0»\nx[1] = 0\nx[t] = 1", "[0]"),
    ("E305", "a = 1\nreset «a»", "only a state"),
    ("E401", "a = [1, 2] + «[1, 2, 3]»", "lengths agree"),
    ("E401", "a = [[1, 2], [3, 4]] «@» [1, 2, 3]", "2 by 2 matrix"),
    ("E401", "a = «[1, [2, 3]]»", "same shape"),
    ("E401", "m[1] = 1\n«m[3]» = 1", "every element"),
    ("E401", "s ~ Categorical(«1»)", "a vector"),
    ("E401", "«p ~ Dirichlet(1)»", "[1 for k in K]"),
    ("E401", "«dim K»\nm[k] = 1 for k in K", "dim K = 3"),
    ("E401", "«x[1]» = [1, 2]\nx[t] = [1, 2, 3]", "same shape"),
]


@pytest.mark.parametrize(("code", "marked", "advice"), BAD)
def test_a_mistake_gets_its_code_a_caret_and_a_remedy(code, marked, advice):
    before, wrong, after = re.split("[«»]", marked)
    with pytest.raises(ppl.ModelError) as caught:
        ppl.parse(f"{before}{wrong}{after}\n{SEEN}")
    heading, _, carets, remedy = str(caught.value).split("\n")
    line, column = before.count("\n") + 1, len(before.rpartition("\n")[2]) + 1
    assert heading.startswith(f"<model>:{line}:{column}: error {code}: ")
    assert carets == " " * (column + 1) + "^" * max(1, len(wrong))
    assert advice in heading + remedy
    assert caught.value.code == code


@pytest.mark.parametrize(
    ("code", "load"),
    [
        ("E001", lambda: ppl.load("local_levl")),
        ("E001", lambda: ppl.load(".")),
        ("E001", lambda: ppl.parse(None)),
        ("E004", lambda: ppl.parse("a = " + "exp(" * 5000 + "1" + ")" * 5000)),
        ("E004", lambda: ppl.parse("#" * 300_000)),
        ("E004", lambda: ppl.parse("a ~ Normal(0, 1)\nb = " + " @ ".join(["[[a, 1], [2, a]]"] * 30))),
        ("E004", lambda: ppl.parse("const a = " + "[" * 12 + "1" + "]" * 12)),
        ("E205", lambda: ppl.load("local_level", {"rate": 1})),
        ("E205", lambda: ppl.load("local_level", {"rate_x": "1"})),
        ("E207", lambda: ppl.parse("")),
        ("E207", lambda: ppl.parse("y[t] ~ Normal(0, 1)")),
    ],
)
def test_mistakes_in_the_model_as_a_whole(code, load):
    with pytest.raises(ppl.ModelError, match=code):
        load()


@pytest.mark.parametrize(
    ("code", "line", "advice"),
    [
        ("E005", "z[i] ~ CRP(1)", "one CRP"),
        ("E005", "e[i] ~ Normal(0, 1)", "only unknown"),
        ("E203", "clusters = 1", "results"),
        ("E206", "e[i] = x[i]", "no value as a number"),
        ("E206", "e[k] = k for k in x", "no value as a number"),
        ("E206", "a = m[1]", "for k in x"),
        ("E301", "e[i] = m[1]", "put x.i. as index 1"),
        ("E305", "time day", "no order"),
    ],
)
def test_mistakes_in_a_mixture(code, line, advice):
    with pytest.raises(ppl.ModelError, match=f"(?s)^<model>:4:\\d+: error {code}.*{advice}"):
        ppl.parse(f"x[i] ~ CRP(1)\nm[k] ~ Normal(0, 1) for k in x\nobserve y[i] ~ Normal(m[x[i]], 1)\n{line}")


MANY = """a ~ Normal(0, sigm)
sigma ~ Gamma(1, 2)
b = foo(d)
c = e
e = c
x[t] ~ Normal(x[t-1], 1
z[t] ~ Normal(z[t-1], 1)
a = 3
v = [1, 2] + [1, 2, 3]
observe y[t] ~ Normal(x[t] + v[1] + b, sigma)"""


def test_every_mistake_is_reported_at_once_and_none_is_an_echo():
    with pytest.raises(ppl.ModelError) as caught:
        ppl.parse(MANY)
    found = " ".join(
        f"{line}:{code}" for line, code in re.findall(r"<model>:(\d+):\d+: error (\w+)", str(caught.value))
    )
    assert found == "1:E201 2:E104 3:E102 3:E201 4:E204 6:E003 7:E302 8:E202 9:E401"


@pytest.mark.parametrize(
    ("text", "warned"),
    [
        ("a ~ Normal(0, 1)\nb ~ Normal(a, 1)\nobserve y[t] ~ Normal(a, 1)", ["2 W001"]),
        ("a ~ Normal(0, 1)\nx[1] = a\nx[t] = x[t-1]\nobserve y[t] ~ Normal(x[t], 1)", []),
        ("s ~ Normal(1, 1)\nobserve y[t] ~ Normal(0, s)", ["1 W002"]),
        ("s ~ Normal(1, 1)\nx[t] ~ Normal(0, 1)\nobserve y[t] ~ Normal(0, s * exp(x[t]))", ["1 W002"]),
        ("s ~ Normal([1, 1], 1)\nobserve y[t] ~ Normal(0, s)", ["1 W002"]),
        ("s ~ Normal(1, 1) in (0, inf)\nobserve y[t] ~ Normal(0, s)", []),
        ("p ~ Gamma(1, rate=1)\nq = p / 2\nobserve y[t] ~ Bernoulli(q)", ["1 W002"]),
        ("r ~ Normal(0, 1)\nobserve y[t] ~ Normal(0, var=1 - r^2)", ["1 W002"]),
        ("r ~ Uniform(-1, 1)\nobserve y[t] ~ Normal(0, var=1 - r^2)", []),
        ("a ~ Beta(1, 1)\nb ~ Uniform(0, 1 - a)\nobserve y[t] ~ Bernoulli(b)", []),
    ],
)
def test_check_warns_of_what_is_allowed_but_not_meant(text, warned, tmp_path):
    (tmp_path / "m.ppl").write_text(text)
    result = CliRunner().invoke(main, ["check", str(tmp_path / "m.ppl")])
    assert result.exit_code == 0
    assert [" ".join(pair) for pair in re.findall(r"m.ppl:(\d+):1: warning (\w+)", result.stderr)] == warned


def test_a_long_chain_of_definitions_may_be_written_backwards():
    lines = [f"a{number} = a{number + 1} + 1" for number in range(400)]
    assert "a400" in repr(
        ppl.parse("\n".join([*lines, "a400 ~ Normal(0, 1)", "observe y[t] ~ Normal(a0, 1)"]))
    )


def test_the_docs_list_the_catalogue():
    listed = re.findall(r"^\| ([EW]\d+) \| (.*?) \|$", (ROOT / "docs/errors.md").read_text(), re.M)
    assert listed == [mistake.value for mistake in Mistake]


def test_constants_can_be_overridden_and_build_on_each_other():
    text = f"const b = 2 * a\nconst a = 1\nconst c\n{SEEN}"
    assert kernels_of(ppl.parse(text, {"a": 4, "c": 0.5})).program.constants == {"a": 4, "b": 8, "c": 0.5}


def test_line_ends_comments_and_continuations():
    text = "\ufeffa ~ Normal(0,  # (unclosed\r\n\t1)\r\n\r\nobserve y[ t ] ~ Normal(\n a, 1,\n)"
    assert repr(ppl.parse(text)) == "<model>: parameters a; observes y"


TEMPLATE = """{a} ~ Normal(0, 1)
{b} ~ Gamma(2, rate=1)
{x}[1] ~ Normal({a}, 1)
{x}[t] ~ Normal({a} * {x}[t-1], precision={b})
observe {y}[t] ~ Poisson({b} + {x}[t]^2)"""


@pytest.mark.parametrize(
    "names",
    [
        "lambda gamma pi S",
        "I i np E",
        "β γ exp const",
        "observe input step context",
        "x_now x_ x __import__",
        "dim reset Normal dt",
    ],
)
def test_names_and_order_do_not_change_the_likelihood(names):
    def likelihood(a, b, x, y, shuffle):
        lines = TEMPLATE.format(a=a, b=b, x=x, y=y).split("\n")
        shuffle(lines)
        return ppl.particle_filter(
            model("\n".join(lines)), {y: [1, 0, 4]}, {a: 0.5, b: 2}, 50, seed=1
        ).log_likelihood

    assert likelihood(*names.split(), random.Random(1).shuffle) == pytest.approx(
        likelihood(*"abxy", list), abs=1e-12
    )


def test_a_models_text_never_reaches_the_generated_source():
    source = ppl.parse("é ~ Normal(0, 1)  # secret\nobserve y[t] ~ Normal(é, 1)").source()
    assert source.isascii()
    assert "secret" not in source


WORDS = "a b x y t 0 1 2.5 1e308 inf ( ) [ ] [t] [t-1] [1] [0] , ~ = + - * / ^ <"
WORDS += " == if else and not in const observe input Normal Gamma rate= log sqrt"
WORDS += " dim time step start reset for k K i [k] [i] @ sum categories CRP Dirichlet Categorical"
expressions = st.recursive(
    st.sampled_from(["a", "b", "x[t-1]", "t", "0", "1", "-1", "0.5", "3", "1e300", "1e-300", "inf"]),
    lambda inner: (
        st.builds(
            "({} {} {})".format,
            inner,
            st.sampled_from(["+", "-", "*", "/", "^", "<", "==", "and", "or"]),
            inner,
        )
        | st.builds("{}({})".format, st.sampled_from([*sorted(FUNCTIONS), "-"]), inner)
        | st.builds("({} if {} else {})".format, inner, inner, inner)
        | st.builds("max({}, {})".format, inner, inner)
    ),
    max_leaves=6,
)
transitions = st.builds(
    str.format,
    st.sampled_from(
        [
            "= {} + {}",
            "~ Normal({}, {})",
            "~ Gamma({}, scale={})",
            "~ Binomial({}, {})",
            "~ Uniform({}, {})",
            "~ Poisson(2) in ({}, {})",
        ]
    ),
    expressions,
    expressions,
)


def parses_or_is_refused(text):
    try:
        parsed = ppl.parse(text)
    except ppl.ModelError as error:
        assert f"error {error.code}: " in str(error)
    else:
        assert parsed.explain()
        compile(parsed.source(), "<kernels>", "exec")


@settings(max_examples=400)
@given(st.text() | st.lists(st.sampled_from([*WORDS.split(), "\n"]), max_size=12).map(" ".join))
def test_any_text_parses_or_raises_a_model_error(text):
    parses_or_is_refused(f"{text}\n{SEEN}")


LINES = """dim K = 2|dim K|dim J = 3|const v = [1, 2]|const v[k] = k for k in J
m[k] ~ Normal(v[k], 1) for k in K|m ~ Normal(v, 1)|m[1] ~ Normal(0, 1)|m[2] = m[1]
m ~ MultivariateNormal(v, cov=A)|A = [[1, 0], [0, a]]|const A = [[1, 0], [0, 1]]|a ~ Beta(1, 1)
A[k] ~ Dirichlet(1) for k in K|m ~ Dirichlet(v)|m ~ Dirichlet(a)|x[0] = 0|x[0] = m
x[1] ~ Categorical(m)|x[0, k] = k for k in K|x[0, 1] = 1|x[0, 2] ~ Normal(0, 1)
x[0] ~ Dirichlet(v)|x[t] = A @ x[t-1]|x[t] ~ Categorical(A[x[t-1]])|x[t] ~ Normal(x[t-1] + m, 1)
x[t, 1] = x[t-1, 2]|x[t, 2] ~ Poisson(dt)|x[t] ~ Multinomial(3, m)|x[t] ~ Dirichlet(x[t-1])
x[t] ~ MultivariateNormal(x[t-1], cov=A)|reset x|time day start 0|input u[t, k] for k in K
observe w[t] ~ Normal(x[t], 1)|observe w[t] ~ Normal(m @ u[t], 1)|w[0] = 0
observe w[t] ~ Categorical(m)|observe w[t, k] ~ Poisson(w[t-1, k]) for k in K
observe w[t] ~ Dirichlet(m)|b = categories(w)"""
OF_MIXTURES = """dim K|dim K = 2|a ~ Gamma(1, rate=1)|m[k] ~ Normal(0, a) for k in x
m[k] ~ Dirichlet(a) for k in x|input u[i]|m[k, j] ~ Beta(1, 1) for k in x, j in K
m[j, k] ~ Dirichlet(1) for k in x, j in K|m[k] ~ Normal(0, precision=s[k]) for k in x
s[k] ~ Gamma(1, rate=1) for k in x|s[k] = a for k in x|e[i] = m[x[i]] * u[i]
observe w[i] ~ Normal(m[x[i]], precision=s[x[i]])|observe w[i] ~ Categorical(m[x[i]])
observe w[i] ~ Bernoulli(m[x[i]])|observe w[i] ~ Multinomial(3, m[x[i]])
observe w[i, j] ~ Categorical(m[j, x[i]]) for j in K|observe w[i] ~ Poisson(e[i])
observe w[i] ~ Normal(e[i], a)"""


def statements(listed):
    return st.lists(
        st.sampled_from(re.split(r"[|\n]", listed)),
        min_size=2,
        max_size=7,
        unique_by=lambda line: re.split("[~=]", line)[0],
    )


@settings(max_examples=400)
@given(
    statements(LINES).map(lambda lines: [*lines, SEEN])
    | statements(OF_MIXTURES).map(lambda lines: [*lines, "x[i] ~ CRP(1)"])
)
def test_any_statements_about_arrays_generate_code_or_raise_a_model_error(lines):
    parses_or_is_refused("\n".join(lines))


ARRAYS = """dim {K} = 3
const {c} = [1, -2, 0.5]
{m}[{k}] ~ Normal({c}[{k}], 1) for {k} in {K}
{x}[0] = {c}
{x}[t, {k}] = 0.5 * {x}[t-1, {k}] + sum({m}) * {k} for {k} in {K}
{e}[t] ~ Normal({m} @ {x}[t], 1)
observe {y}[t] ~ Normal({e}[t], 30)"""
NAMES = st.from_regex(r"[a-zA-Zβ_][a-z0-9_]{0,3}", fullmatch=True).filter(
    lambda name: name not in {*RESERVED, "sum", "row", "time", "draw"}
)


@settings(max_examples=8)
@given(st.lists(NAMES, min_size=7, max_size=7, unique=True), st.permutations(range(7)))
@pytest.mark.slow
def test_any_names_in_any_order_give_the_same_likelihood(names, order):
    def likelihood(names, order):
        named = dict(zip("Kcmkxey", names, strict=True))
        lines = ARRAYS.format(**named).split("\n")
        text = "\n".join(lines[place] for place in order)
        return ppl.particle_filter(
            model(text), {named["y"]: [1, 0, 4]}, {named["m"]: [1, 2, 0]}, 50, seed=1
        ).log_likelihood

    assert likelihood(names, order) == pytest.approx(likelihood("Kcmkxey", range(7)), abs=1e-10)


@settings(max_examples=300)
@given(transitions)
@pytest.mark.slow
def test_any_expression_generates_code_or_raises_a_model_error(transition):
    parses_or_is_refused(f"a ~ Normal(0, 1)\nb ~ Gamma(1, rate=1)\nx[1] = 1\nx[t] {transition}\n{SEEN}")
