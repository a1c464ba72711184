"""Accumulators that cover another time than they seem to, and states that look like data."""

import numpy as np
import pandas as pd
import pytest
from helpers import model, unjudged

import ppl
from ppl.models.binding import bind

WEEKLY = """time date step 1
rate ~ Gamma(1, rate=0.01)
cases[0] = 0
cases[t] = cases[t-1] + rate * dt
reset cases
observe y[t] ~ Poisson(cases[t])"""
REPORTS = pd.DataFrame({"date": pd.date_range("2024-01-07", periods=4, freq="W"), "y": [70, 68, 73, 69]})
FORGOTTEN = """a ~ Uniform(-1, 1)
x[1] ~ Normal(0, sd=1)
x[t] ~ Normal(a * x[t-1], sd=1)
observe y[t] ~ Normal(x[t], sd=1)
z[t] ~ Normal(x[t], sd=0.1)"""


def starting(start):
    return WEEKLY.replace("step 1", f"step 1 start {start}")


def test_a_short_first_total_gets_the_start_that_gives_the_right_rate():
    with pytest.warns(
        ppl.DataWarning, match="1 day, and the others cover 7 days.*`time date step 1 start 2023-12-31`"
    ):
        bind(model(WEEKLY), REPORTS)
    rate = unjudged(starting("2023-12-31"), REPORTS, draws=500).posterior["rate"]
    assert float(rate.mean()) == pytest.approx(281 / 28.01, abs=0.1)


@pytest.mark.parametrize(
    ("text", "times", "start"),
    [
        (WEEKLY, [3, 10, 17, 24], -4),
        (starting(0), [30, 37, 44, 51], 23),
        (WEEKLY, [5, 8, 20, 27], -2),
        (WEEKLY, pd.date_range("2024-03-01", periods=4, freq="MS"), "2024-02-01"),
        (WEEKLY, pd.date_range("2024-04-30", periods=4, freq="ME"), "2024-03-31"),
        (WEEKLY, [202351, 202401, 202403, 202405], 202349),
        (WEEKLY.replace("[0]", "[1]"), [7, 14, 21, 28], 0),
    ],
)
def test_the_start_that_is_offered_settles_the_doubt(text, times, start):
    with pytest.warns(ppl.DataWarning, match=f"start {start}`"):
        bind(model(text), REPORTS.assign(date=times))
    assert bind(model(starting(start)), REPORTS.assign(date=times)).doubts == {}


@pytest.mark.parametrize("text", [starting("2023-12-31"), WEEKLY.partition("\n")[2]])
def test_empty_rows_between_reports_get_a_warning(text):
    daily = REPORTS.set_index("date").reindex(pd.date_range("2024-01-01", "2024-01-28"))
    with pytest.warns(ppl.DataWarning, match="An empty row resets the accumulator cases") as caught:
        bind(model(text), daily)
    assert len(caught) == 1
    assert bind(model(text), daily, {"time": None}).doubts == {}


def test_empty_weekends_get_a_warning():
    days = pd.date_range("2024-01-01", periods=28)
    with pytest.warns(ppl.DataWarning, match="row 8 follows an empty row"):
        bind(model(WEEKLY), pd.Series(5.0, days).mask(days.day_of_week > 4))


@pytest.mark.parametrize(
    ("text", "data"),
    [
        (WEEKLY.replace(" step 1", ""), REPORTS),
        (WEEKLY, REPORTS.assign(y=[np.nan, 68, 73, 69])),
        (WEEKLY, REPORTS[:1]),
        (starting(0), REPORTS.assign(date=[1, 4, 12, 30])),
        (starting(0), {"date": range(1, 13), "y": [1, None, 2, 3, None, None, 4, 5, 6, None, 7, 8]}),
        (
            WEEKLY + "\nobserve w[t] ~ Normal(rate, 1)",
            {"date": range(9), "y": range(9), "w": [1, None, None] * 3},
        ),
    ],
)
def test_ordinary_totals_raise_no_doubt(text, data):
    assert bind(model(text), data).doubts == {}


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (FORGOTTEN, "z"),
        (FORGOTTEN, "Z"),
        (FORGOTTEN.replace("z[t] ~ Normal(x[t]", "z[1] = 0\nz[t] ~ Normal(z[t-1]"), "z"),
        (FORGOTTEN.replace("z[t] ~ Normal(x[t], sd=0.1)", "z[t] = 2 * x[t]"), "z"),
        (FORGOTTEN.replace("z[t]", "dim K = 2\nz[t, k]") + " for k in K", "z1"),
    ],
)
def test_a_column_named_for_a_state_that_nothing_reads_gets_a_warning(text, column):
    data = {"y": [1, 2], column: [1, 2]}
    with pytest.warns(ppl.DataWarning, match="z is a state, and nothing reads it"):
        bind(model(text), data)
    assert bind(model(text), data, {"z": None}).doubts == {}


def test_states_that_are_read_or_simulated_raise_no_doubt():
    assert bind(model(FORGOTTEN), {"y": [1, 2], "x": [1, 2]}).doubts == {}
    assert bind(model(FORGOTTEN), {"z": [1, 2]}, {"y": "z"}).doubts == {}
    assert bind(model(FORGOTTEN), ppl.simulate(model(FORGOTTEN), 5, seed=1)).doubts == {}
    derived = FORGOTTEN.replace("z[t] ~ Normal(x[t], sd=0.1)", "z[t] = 2 * x[t]")
    assert bind(model(derived), {"y": [1, 2], "x": [1, 2], "z": [2, 4]}).doubts == {}
    with pytest.warns(ppl.DataWarning, match="observe z"):
        bind(model(FORGOTTEN), ppl.simulate(model(FORGOTTEN.replace("z[t]", "observe z[t]")), 5, seed=1))
