import random
import re
from pathlib import Path

import pytest
from helpers import model
from hypothesis import given, settings
from hypothesis import strategies as st

import ppl
from ppl.front.model import kernels_of
from ppl.language.catalogue import Mistake
from ppl.language.expressions import FUNCTIONS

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
    ("E301", "x[1] = 0\nx[t] = «x[t-2]»", "keep a copy"),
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
        ("E205", lambda: ppl.load("local_level", {"rate": 1})),
        ("E205", lambda: ppl.load("local_level", {"rate_x": "1"})),
        ("E207", lambda: ppl.parse("")),
        ("E207", lambda: ppl.parse("y[t] ~ Normal(0, 1)")),
    ],
)
def test_mistakes_in_the_model_as_a_whole(code, load):
    with pytest.raises(ppl.ModelError, match=code):
        load()


def test_the_docs_list_the_catalogue():
    listed = re.findall(
        r"^\| (E\d+) \| (.*?) \|$", (Path(__file__).parents[1] / "docs/errors.md").read_text(), re.M
    )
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


@settings(max_examples=300)
@given(transitions)
def test_any_expression_generates_code_or_raises_a_model_error(transition):
    parses_or_is_refused(f"a ~ Normal(0, 1)\nb ~ Gamma(1, rate=1)\nx[1] = 1\nx[t] {transition}\n{SEEN}")
