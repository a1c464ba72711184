"""Long tables, and arrays whose axes have names."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from helpers import model, unjudged
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ppl
from ppl.models.binding import bind

LEVEL = "s ~ HalfNormal(1)\nx[1] ~ Normal(0, sd=1)\nx[t] ~ Normal(x[t-1], sd=s * sqrt(dt))\n"
SINGLE = LEVEL + "observe y[t] ~ Normal(x[t], sd=0.3)"
UNTIMED = LEVEL + "dim site\nobserve y[t, j] ~ Normal(x[t], sd=0.3) for j in site"
REPLICATES = "time year\n" + UNTIMED
WITH_INPUTS = (
    REPLICATES.replace("(x[t], sd", "(x[t] + u[t, j] + w[t], sd")
    + "\ninput u[t, j] for j in site\ninput w[t]"
)
YEARS, SITES = np.arange(2001, 2011), ["a", "b", "c"]
ARRAY = xr.DataArray(np.random.default_rng(1).normal(size=(10, 3)), {"year": YEARS, "site": SITES}, name="y")
LONG = ARRAY.to_dataframe().reset_index()
DATED = LONG.assign(date=pd.to_datetime(LONG["year"].astype(str))).drop(columns="year")
FILE_NAME = "long.csv"

FORMS = {
    "long": LONG,
    "by site": LONG.sort_values(["site", "year"]),
    "shuffled": LONG.sample(frac=1, random_state=1),
    "other case": LONG.rename(columns=str.title),
    "two levels of index": LONG.set_index(["site", "year"]),
    "a series": LONG.set_index(["year", "site"])["y"],
    "polars": pl.from_pandas(LONG),
    "lists": LONG.to_dict("list"),
    "pivoted": ARRAY.to_pandas(),
    "pivoted, with a column of years": ARRAY.to_pandas().reset_index(),
    "dates in a level of the index": DATED.set_index(["site", "date"]).iloc[::-1],
    "pivoted the other way": ARRAY.T.to_pandas(),
    "array": ARRAY,
    "transposed array": ARRAY.T,
    "transposed dataset": ARRAY.T.to_dataset(),
    "transposed in a mapping": {"y": ARRAY.T},
    "another name for the axis": ARRAY.T.rename(site="station"),
}


@pytest.mark.parametrize("text", [REPLICATES, UNTIMED], ids=["timed", "untimed"])
@pytest.mark.parametrize("form", FORMS)
def test_each_arrangement_gives_the_same_values(form, text):
    np.testing.assert_array_equal(bind(model(text), FORMS[form]).values["y"], ARRAY)


def test_a_long_file_has_the_exact_likelihood_and_its_labels(file):
    steps = np.repeat(np.arange(10), 3)
    covariance = 1 + 0.25 * np.minimum.outer(steps, steps) + 0.09 * np.eye(30)
    exact = stats.multivariate_normal(cov=covariance).logpdf(LONG["y"])
    for data in (file(LONG.to_csv(index=False)), ARRAY.T):
        result = ppl.particle_filter(model(REPLICATES), data, {"s": 0.5}, filter="exact", seed=1)
        assert result.log_likelihood == pytest.approx(exact)
        labels = bind(model(REPLICATES), data).labels
        assert (list(labels.rows), list(labels.axes["site"])) == (list(YEARS), SITES)


@given(rows=st.lists(st.integers(0, 29), min_size=8, unique=True), title=st.sampled_from(["year", "day"]))
def test_any_rows_of_a_long_table_find_their_cells(rows, title):
    part = LONG.iloc[rows].assign(site=lambda table: table["site"].map({"a": 10, "b": 9, "c": 2}))
    if part["site"].nunique() > 1:
        found = bind(model(REPLICATES.replace("year", title)), part.rename(columns={"year": title})).values[
            "y"
        ]
        np.testing.assert_array_equal(found, part.pivot(index="year", columns="site", values="y"))


@pytest.mark.parametrize("statement", ["", "time month\n", "time year\n"])
@pytest.mark.parametrize("turn", [12, 9])
def test_a_long_table_may_have_its_times_in_two_columns(statement, turn):
    months = np.repeat(np.arange(6, 16), 3)
    table = LONG.assign(year=2001 + (months >= turn), month=months % 12 + 1).sort_values(
        "site", kind="stable"
    )
    np.testing.assert_array_equal(bind(model(statement + UNTIMED), table).values["y"], ARRAY)


def test_a_long_table_may_have_two_axes_and_other_names():
    text = "dim site\ndim kind\nobserve y[t, j, k] ~ Normal(0, 1) for j in site for k in kind"
    cube = xr.concat([ARRAY, -ARRAY], pd.Index(["p", "q"], name="species"))
    for data in (cube, cube.to_dataframe().reset_index()):
        found = bind(model(text), data, {"kind": "species"}).values["y"]
        np.testing.assert_array_equal(found, cube.transpose("year", "site", "species"))


@pytest.mark.parametrize("slip", ["north ridge", "Nrth ridge", "North-ridge"])
def test_a_label_that_looks_misspelt_gets_a_warning(slip):
    table = LONG.replace({"a": "North ridge", "b": "South ridge", "c": "North ridge 2"})
    assert bind(model(REPLICATES), table).doubts == {}
    with pytest.warns(ppl.DataWarning, match=f"'{slip}'.* never share a time"):
        bind(model(REPLICATES), table.assign(site=table["site"].mask(table.index == 3, slip)))


def test_a_mixture_matches_the_rows_of_a_long_table_by_their_id():
    text = "dim site\nx[i] ~ CRP(1)\nm[c] ~ Normal(0, 1) for c in x\nobserve y[i, j] ~ Normal(m[x[i]], 1) for j in site"
    bound = bind(model(text), LONG.rename(columns={"year": "id"}).drop(index=4))
    np.testing.assert_array_equal(bound.values["y"].ravel(), LONG["y"].mask(LONG.index == 4))
    assert list(bound.labels.rows) == list(YEARS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: pd.concat([table, table[4:5]]), r"row 31 \(line 32\) repeats the year and site"),
        (
            lambda table: table.assign(y=table["y"].astype(object).mask(table.index == 7, "x")),
            r"row 8 \(line 9\)",
        ),
        (lambda table: table.assign(site=table["site"].mask(table.index == 7)), "site, row 8 .* no label"),
        (lambda table: table.assign(w=range(30)), "column w, row 2 .* holds .1., and row 1"),
        (lambda table: table.drop(index=4), r"u\[2\], which has no row at the time of row 5, is missing"),
    ],
)
def test_a_fault_in_a_long_table_is_named_by_its_own_line(change, message, file):
    text = WITH_INPUTS.replace("x[t-1],", "x[t-1] + sum(u[t]),")
    with pytest.raises(ppl.DataError, match=message):
        bind(model(text), file(change(LONG.assign(u=1, w=2)).to_csv(index=False)))


@pytest.mark.parametrize("statement", ["", "time year\n"])
@pytest.mark.parametrize("form", ["long", "by site", "shuffled", "two levels of index", "a series"])
def test_a_long_table_is_refused_by_a_model_with_no_such_axis(form, statement):
    with pytest.raises(ppl.DataError, match=r'a series for each site.*groupby\("site"\).*`dim site`'):
        bind(model(statement + SINGLE), FORMS[form])


@pytest.mark.parametrize(
    "table",
    [
        DATED,
        DATED.set_index(["site", "date"]),
        pd.DataFrame({"site": np.repeat([1, 2], 12), "month": [*range(1, 13)] * 2, "y": 0.5}),
    ],
)
def test_a_long_table_is_known_by_dates_or_by_months_too(table):
    with pytest.raises(ppl.DataError, match="a series for each site"):
        bind(model(SINGLE), table)


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        (SINGLE, ARRAY.T, "no axis for site.*`dim site`"),
        (UNTIMED, ARRAY[0], "none for the rows"),
        (
            WITH_INPUTS,
            xr.Dataset({"y": ARRAY[:3], "u": ARRAY[:3], "w": ARRAY[0].drop_vars("year")}),
            "w lies along site",
        ),
    ],
)
def test_an_array_with_the_wrong_axes_is_refused(text, data, message):
    with pytest.raises(ppl.DataError, match=message):
        bind(model(text), data)


def test_axes_that_nothing_identifies_keep_their_order_with_a_warning():
    array = xr.DataArray(ARRAY.values, dims=("p", "q"))
    with pytest.warns(ppl.DataWarning, match='with p as time.*columns={"site": "q"}'):
        np.testing.assert_array_equal(bind(model(UNTIMED), array).values["y"], ARRAY)
    np.testing.assert_array_equal(bind(model(UNTIMED), array.T, {"site": "q"}).values["y"], ARRAY)
    np.testing.assert_array_equal(bind(model(UNTIMED), xr.DataArray(ARRAY.values)).values["y"], ARRAY)


def test_an_array_is_matched_by_name_beside_listed_columns():
    data = {site: ARRAY.sel(site=site).values for site in SITES} | {"u": ARRAY.T, "w": YEARS, "year": YEARS}
    np.testing.assert_array_equal(bind(model(WITH_INPUTS), data, {"y": SITES}).values["u"], ARRAY)


def test_separate_arrays_are_matched_by_their_labels():
    yearly = ARRAY[:, 0].to_series()
    for u in (ARRAY[::-1, ::-1].T, ARRAY[:, ::-1].to_pandas()):
        values = bind(model(WITH_INPUTS), {"y": ARRAY, "u": u, "w": yearly[::-1]}).values
        np.testing.assert_array_equal(values["u"], ARRAY)
        np.testing.assert_array_equal(values["w"], yearly)
    with pytest.warns(ppl.DataWarning, match="y has the label 2001 and w has not"):
        bind(model(WITH_INPUTS), {"y": ARRAY, "u": ARRAY, "w": yearly.set_axis(yearly.index + 1)})


def test_the_inputs_of_a_forecast_are_matched_by_name_too():
    fit = unjudged(WITH_INPUTS, LONG.assign(u=0, w=0), draws=20)
    future = pd.DataFrame({"year": 2012, "site": ["c", "a", "b"], "u": [300, 100, 200], "w": 0})
    for inputs in (
        future,
        future.set_index(["site", "year"]).to_xarray().assign(w=("year", [0])).isel(site=[2, 0, 1]),
    ):
        found = fit.forecast(1, inputs=inputs, seed=1)["y"].median(["chain", "draw"]).sel(time=2012)
        np.testing.assert_allclose(found.sel(site=SITES), [100, 200, 300], atol=5)
    with pytest.raises(ppl.DataError, match="inputs has no site b"):
        fit.forecast(1, inputs=future.replace("b", "d"))


@pytest.mark.filterwarnings("ignore:.*Do not trust this fit")
def test_infer_many_takes_a_groupby():
    groups = {site: ARRAY.sel(site=site).values for site in SITES}
    expected = ppl.infer_many(model(SINGLE), groups, seed=1, draws=20)
    for grouped in (LONG.groupby("site"), LONG.groupby("site")["y"], pl.from_pandas(LONG).group_by("site")):
        fits = ppl.infer_many(model(SINGLE), grouped, seed=1, draws=20)
        assert list(fits) == SITES
        xr.testing.assert_equal(fits["b"].posterior, expected["b"].posterior)
