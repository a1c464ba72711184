"""Pictures, the report, notebooks and ArviZ."""

import functools
import io
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import model, unjudged
from matplotlib import mathtext, pyplot, text
from saved.make import LEVEL, MIXTURE, Y

import ppl
from ppl.cli.commands import main
from ppl.models.stdlib import bundled_models
from ppl.results.pages import KINDS
from ppl.results.report import page

pytestmark = pytest.mark.filterwarnings("ignore:Do not trust this fit")
NAMES = ["<script>", "=1+1", r"$\x$"]


class Tags(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.names, self.sources, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.names.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def words_in(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    pyplot.close(figure)
    return {item.get_text() for item in figure.findobj(text.Text)}


@functools.cache
def fit():
    return unjudged(LEVEL, pd.Series(Y, [*NAMES, "d", "e", "f"]), draws=50)


@pytest.mark.parametrize("kind", KINDS)
def test_each_picture_is_drawn_with_names_as_text(kind):
    words = words_in(fit().plot(kind))
    assert (
        set(NAMES) <= words
        if kind in ("overview", "states", "forecast", "filter")
        else "tau" in "".join(words)
    )


def test_a_state_is_drawn_at_its_median_over_the_data():
    figure = fit().plot("states", names="x")
    median, data = (line.get_ydata() for line in figure.axes[0].lines)
    pyplot.close(figure)
    np.testing.assert_allclose(median, fit().posterior["x"].median(["chain", "draw"]))
    np.testing.assert_array_equal(data, np.array(Y, float))


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("trace", {}, "Did you mean traces"),
        ("states", {"names": "z"}, "no z"),
        ("filter", {"steps": 2}, "no steps"),
    ],
)
def test_a_picture_that_cannot_be_is_refused(kind, options, message):
    with pytest.raises(ppl.InferenceError, match=message):
        fit().plot(kind, **options)


def test_individuals_stay_text(tmp_path):
    unjudged(MIXTURE, pd.Series([0.0, 1, 9], NAMES), draws=30).save(tmp_path / "fit.nc")
    opened = ppl.open(tmp_path / "fit.nc")
    assert opened.coclustering().index.tolist() == NAMES
    assert set(NAMES) <= words_in(opened.plot())
    assert "script" not in Tags(page(opened, "<script>")).names


def test_the_report_stands_alone_and_escapes_what_the_user_wrote(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "<b>.ppl").write_text(f"# </pre><script>\n{LEVEL}")
    (tmp_path / "<i>.csv").write_text("<script>=1+1\n1\n2\n3")
    result = CliRunner().invoke(
        main, ["infer", "<b>.ppl", "<i>.csv", "--draws=30", "--seed=1", "--report=a.html", "-o", "a.nc"]
    )
    assert result.exit_code == 0, result.output
    found = Tags((tmp_path / "a.html").read_text())
    assert not found.names & {"script", "b", "i", "link"}
    assert len(found.sources) == 6 and all(source.startswith("data:image/png") for source in found.sources)
    assert all(words in found.text for words in ("'<script>=1+1'", "Do not trust", "ess_bulk", "sampler"))
    assert CliRunner().invoke(main, ["summary", "a.nc"]).stdout == result.stdout


@pytest.mark.parametrize("flag", ["-o", "--report"])
@pytest.mark.parametrize("target", ["absent/out", "data.csv"])
def test_an_output_that_cannot_be_written_is_refused_first(flag, target, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ppl, "infer", None)
    (tmp_path / "data.csv").write_text("y\n1")
    result = CliRunner().invoke(main, ["infer", "local_level", "data.csv", flag, target])
    assert result.exit_code == 2 and f"Cannot write {target}" in result.stderr


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_takes_the_fit_and_its_file(tmp_path):
    import arviz

    fit().save(tmp_path / "fit.nc")
    for data in (fit().to_arviz(), arviz.from_netcdf(tmp_path / "fit.nc")):
        np.testing.assert_array_equal(data.observed_data["y"], np.array(Y, float))
        assert "accepted" in data.sample_stats
        assert float(arviz.ess(data)["tau"]) == pytest.approx(fit().summary().loc["tau", "ess_bulk"])


def test_a_model_is_typeset_with_the_brackets_that_it_needs():
    typeset = model("a ~ Normal(0, 1)\nobserve y[t] ~ Normal(2 - (a - 1), sd=(a + 1)^2 / 3)")._repr_latex_()
    assert r"2 - \left(a - 1\right)" in typeset and r"\frac{{\left(a + 1\right)}^{2}}{3}" in typeset


@pytest.mark.parametrize("name", bundled_models())
def test_every_bundled_model_prints_as_a_model_and_typesets(name):
    loaded = ppl.load(name)
    assert ppl.parse(str(loaded))._repr_latex_() == loaded._repr_latex_()
    for row in loaded._repr_latex_().split("\n")[2:-2]:
        row = row.removesuffix(r" \\").replace("&", "").replace(r"\le ", r"\leq ").replace(r"\ge ", r"\geq ")
        assert mathtext.MathTextParser("path").parse(f"${row}$").width


def test_a_fit_can_be_built_from_draws_alone():
    built = ppl.Fit(fit().posterior, fit().sample_stats, fit().plan, ("tau",))
    assert repr(built) == repr(fit())
    with pytest.raises(ppl.InferenceError, match="draws alone"):
        built.forecast(1)
