"""Cells such as <0.05, in every kind of data and through every use of a fit."""

import pickle
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_moments, assert_same, model, unjudged
from scipy import stats

import ppl
from ppl.language.program import sides_key
from ppl.models.binding import bind

FILE_NAME = "censored.csv"
MEAN = "mu ~ Normal(0, sd=2)\nobserve y[t] ~ Normal(mu, sd=1)"
SITES = "dim site\nmu ~ Normal(0, sd=2)\nobserve y[t, j] ~ Normal(mu, sd=1) for j in site"
CELLS = ["<0.05", 0.3, ">1.5", None, "≤ 0.25", ">=-1"]
LIMITS, SIDES = [0.05, 0.3, 1.5, np.nan, 0.25, -1], [-1, 0, 1, 0, -2, 2]


def assert_read(data, text=MEAN, limits=LIMITS, sides=SIDES):
    values = bind(model(text), data).values
    np.testing.assert_array_equal(values["y"], limits)
    np.testing.assert_array_equal(values[sides_key("y")], sides)


def log_likelihood(mu):
    law = stats.norm(mu)
    return law.logcdf(0.05) + law.logpdf(0.3) + law.logsf(1.5) + law.logcdf(0.25) + law.logsf(-1)


@pytest.mark.parametrize(
    "content",
    [
        "id,y\n1,<0.05\n2,0.3\n3,>1.5\n4,\n5,<=0.25\n6,>=-1\n",
        "Samples of 2020\nid;y\n1;<0,05\n2;0,3\n3;> 1,5\n4;NA\n5;≤0,25\n6;≥−1\n",
        "id y\n1 < 0.05\n2 0.3\n3 > 1.5\n4 NA\n5 <= 0.25\n6 >= -1\n",
        "y\n< 0.05\n0.3\n> 1.5\nNA\n<= 0.25\n>= -1\n",
        "y\n<0,05\n0,3\n>1,5\nNA\n<=0,25\n>=-1\n",
        "<0.05\n0.3\n>1.5\n<NA>\n<=.25\n>=-1\n",
    ],
    ids=["commas", "semicolons", "spaces", "one column", "one of decimal commas", "no header"],
)
def test_a_file_gives_limits_and_sides_and_so_does_its_frame(file, content):
    assert_read(file(content))
    assert_read(ppl.read_data(file(content)))


def test_lists_frames_workbooks_arrays_and_long_tables_give_the_same(tmp_path):
    book = openpyxl.Workbook()
    for row in [("id", "y"), *enumerate(CELLS)]:
        book.active.append(row)
    book.save(tmp_path / "cells.xlsx")
    texts = pd.DataFrame({"y": CELLS}, dtype="string")
    for data in (
        CELLS,
        pd.Series(CELLS),
        texts,
        np.array(CELLS, str)[[0, 1, 2, 4, 5]],
        tmp_path / "cells.xlsx",
    ):
        kept = slice(None) if not isinstance(data, np.ndarray) else [0, 1, 2, 4, 5]
        assert_read(data, MEAN, np.array(LIMITS)[kept], np.array(SIDES)[kept])
    wide = np.array(CELLS, object).reshape(3, 2)
    long = pd.DataFrame({"time": [1, 1, 2, 2, 3, 3], "site": [*"ababab"], "y": CELLS}).dropna()
    for data in (
        wide,
        long[::-1],
        {"y1": wide[:, 0], "y2": wide[:, 1]},
        xr.DataArray(wide.T, dims=("site", "time")),
    ):
        assert_read(data, SITES, np.reshape(LIMITS, (3, 2)), np.reshape(SIDES, (3, 2)))


def test_a_fit_integrates_over_censored_cells_and_keeps_them(tmp_path):
    fit = ppl.infer(model(MEAN), CELLS, seed=1, ess=1500)
    grid = np.linspace(-6, 6, 2001)
    weights = np.exp(log_likelihood(grid)) * stats.norm(0, 2).pdf(grid)
    mean = np.average(grid, weights=weights)
    assert_moments(fit, {"mu": (mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)})
    assert "y has 4 censored cells" in fit.plan.notes
    fit.save(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", group="observed_data") as observed:
        np.testing.assert_array_equal(observed["y"], LIMITS)
        np.testing.assert_array_equal(observed["y"]["y_censored"], SIDES)
    assert_same(ppl.open(tmp_path / "fit.nc").extend(10), fit.extend(10))
    # Predictions are of the true values.
    for drawn in (fit.forecast(2)["y"], fit.posterior_predictive()["y"]):
        assert abs(drawn.mean(["chain", "draw"]) - mean).max() < 0.12
    copy = pickle.loads(pickle.dumps(ppl.likelihood(model(MEAN), CELLS)))
    assert copy({"mu": 0.7}) == pytest.approx(log_likelihood(0.7))


def test_a_checkpoint_does_not_resume_with_another_side(tmp_path):
    unjudged(MEAN, CELLS, draws=20, checkpoint=tmp_path / "fit.nc")
    with pytest.raises(ppl.InferenceError, match="other data"):
        unjudged(MEAN, [">0.05", *CELLS[1:]], draws=20, checkpoint=tmp_path / "fit.nc")


def test_a_limit_need_not_be_a_value_that_the_law_gives():
    text = """
    m ~ Gamma(2, rate=1)
    observe n[t] ~ Poisson(m)
    observe k[t] ~ Binomial(3, 1 / m)
    observe c[t] ~ LogNormal(m, sd=1)
    """
    data = {"n": ["<2.5", "<2", "<=2", ">2", ">-1"], "k": ["<5", ">=3", 1, 1, 1], "c": [">0", ">-1", 1, 1, 1]}
    counts, few = stats.poisson(2), stats.binom(3, 0.5)
    expected = np.log([*counts.cdf([2, 1, 2]), counts.sf(2), few.pmf(3)]).sum()
    expected += 3 * (few.logpmf(1) + stats.norm(2).logpdf(0))
    assert ppl.likelihood(model(text), data)({"m": 2.0}) == pytest.approx(expected)


PRIOR = "m ~ Gamma(2, rate=1)\n"
MIXTURE = "x[i] ~ CRP(1)\nmu[k] ~ Normal(0, sd=3) for k in x\nobserve y[i] ~ Normal(mu[x[i]], sd=1)"


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        ("input u[t]\n" + MEAN, {"y": [1, 2], "u": [1, "<2"]}, "u, row 2 is <2.*Only an observation"),
        ("time day\n" + MEAN, {"y": [1, 2], "day": [1, ">2"]}, "day, row 2 is >2.*time must be exact"),
        (PRIOR + "y[0] = 0\nobserve y[t] ~ Normal(y[t-1], sd=m)", [1, "<2", 1], "row 2 is <2.*line 3.*reads"),
        (PRIOR + "presample 2\nobserve y[t] ~ Normal(y[t-2], sd=m)", ["<2", 1, 1], "row 1 is <2.*reads"),
        (MEAN + "\nobserve z[t] ~ Normal(y[t], sd=1)", {"y": ["<2"], "z": [1]}, r"z\[t\] on line 3.*reads"),
        (
            MEAN + "\nobserve z[t] ~ VonMises(mu, 1)",
            {"y": ["<2", 1], "z": [1, "<1"]},
            "z, row 2 is <1.*VonMises.*cannot be censored",
        ),
        (
            PRIOR + "observe y[t] ~ MultivariateNormal([m, m], cov=[[1, 0], [0, 1]])",
            [[1, "<2"]],
            r"y\[2\], row 1 is <2.*cannot be censored",
        ),
        (PRIOR + "x[t] ~ Normal(0, sd=m)\nobserve y[t] = x[t]", [1, "<2"], "row 2 is <2.*cannot be censored"),
        (MIXTURE, [1, "<2"], "row 2 is <2.*CRP"),
        (PRIOR + "observe y[t] ~ LogNormal(0, sd=m)", [1, "<=0"], "row 2 is <=0.*Correct the limit"),
        (PRIOR + "observe y[t] ~ Poisson(m)", ["<=0", "<0"], "row 2 is <0.*Correct the limit"),
        (
            "input n[t]\nobserve y[t] ~ Binomial(n[t], 0.5)",
            {"n": [3, 3], "y": [">2.5", ">3"]},
            "row 2 is >3, outside the bounds",
        ),
        *(
            (MEAN, [1, cell], "row 2.*write the limit")
            for cell in ("ND", "n.d.", "BDL", "<LOD", "<5 mg/L", "120+")
        ),
    ],
)
def test_a_cell_that_cannot_be_censored_is_named_and_never_called_missing(text, data, message):
    with pytest.raises(ppl.DataError, match=message) as caught:
        bind(model(text), data)
    assert not re.search(r"missing|\bNA\b", str(caught.value))


def test_a_first_row_of_nondetects_is_not_taken_for_units(file):
    with pytest.raises(ppl.DataError, match=r"row 1 .*write the limit"):
        bind(model(SITES), file("y1,y2\nND,ND\n1,2\n3,4\n"))


def test_labels_such_as_age_groups_are_still_categories():
    bound = bind(model("p ~ Dirichlet(1)\nobserve y[t] ~ Categorical(p)"), ["<5", "5-14", ">14"])
    assert not bound.sizes.censored
    with pytest.warns(ppl.DataWarning, match="row 3 is >2.*category of its own"):
        bind(model("p ~ Dirichlet(1)\nobserve y[t] ~ Categorical(p)"), [1, 2, ">2"])


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"v": [1, 2], "w": [1, 2]}, "Rename the ones to use"),
        ({"u1": [1, 2], "u3": [1, 2]}, "Rename them"),
        ({"u": [[1, 2, 3]] * 2}, "Change the length"),
        ({"u": [[1, "<2"]] * 2}, "Only an observation"),
        ({"u": [[1, 2]] * 4, "day": [1, 2, 1, 2], "site": [*"aabb"]}, "long table"),
        ({"u": xr.DataArray(np.ones((2, 2)), dims=("a", "b"))}, "Rename them as in the model"),
    ],
)
def test_remedies_for_the_inputs_of_a_simulation_name_no_keyword_that_it_lacks(inputs, message):
    text = "time day\ndim K = 2\ninput u[t, k] for k in K\nobserve y[t] ~ Normal(sum(u[t]), sd=1)"
    with warnings.catch_warnings(), pytest.raises((ppl.DataError, ppl.DataWarning), match=message) as caught:
        warnings.simplefilter("error", ppl.DataWarning)
        ppl.simulate(model(text), 2, inputs=inputs)
    assert not re.search("columns=|--columns", str(caught.value))


def test_counts_of_a_row_must_fit_its_total():
    data, start = [[1, 2], [2, 2]], "a ~ Gamma(2, rate=1)\nobserve y[t] ~ "
    with pytest.raises(ppl.DataError, match=r"row 1 is in a row that does not add up to n,"):
        bind(model(start + "DirichletMultinomial(4, [a, a])"), data)
    bind(model(start + "EulerMultinomial(4, [a, a], 1)"), data)
    with pytest.raises(ppl.DataError, match="row 2 is in a row that does not add up to n or less"):
        bind(model(start + "EulerMultinomial(3, [a, a], 1)"), data)
