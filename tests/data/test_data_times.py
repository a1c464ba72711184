"""Times that fall, repeat or leave gaps, and the many ordinary ones that do not."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import model, unjudged
from hypothesis import given
from hypothesis import strategies as st
from pandas.tseries.holiday import USFederalHolidayCalendar

import ppl
from ppl.cli.commands import main
from ppl.models.binding import bind, bind_quietly

DECLINE = """r ~ Normal(0, 1)
x[1] ~ Normal(0, sd=10)
x[t] ~ Normal(x[t-1] + r, sd=0.05)
observe y[t] ~ Normal(x[t], sd=0.1)"""
SKIPPING = pd.DataFrame({"year": [2001, 2002, 2006, 2007], "y": [5, 4.5, 2.5, 2]})
DAYS = pd.date_range("2019-01-01", "2021-12-31")
TRADING = pd.bdate_range(DAYS[0], DAYS[-1]).difference(USFederalHolidayCalendar().holidays(DAYS[0], DAYS[-1]))
MONTHS = pd.date_range("2019-01-31", periods=30, freq="ME")
WEEKS = pd.date_range("2019-01-06", periods=170, freq="W")
ISO = WEEKS.isocalendar().astype(int)
HOURS = pd.date_range("2020-01-01", periods=500, freq="h")
FILE_NAME = "times.csv"


def frame(columns):
    table = pd.DataFrame({title: np.asarray(column) for title, column in columns.items()})
    return table.assign(y=np.linspace(0, 1, len(table)))


def timed(statement):
    return model(f"{statement}\nx[0] = 0\nx[t] = x[t-1] + dt\nobserve y[t] ~ Normal(x[t], 1)")


ORDINARY = {
    "years": {"year": range(1990, 2000)},
    "every fifth year": {"Year": range(1950, 2000, 5)},
    "years of two digits": {"year": [97, 98, 99, 0, 1]},
    "a missing year": {"year": [2001, 2002, np.nan, 2004]},
    "one year": {"year": [2020] * 5},
    "an id": {"id": [7, 3, 3, 90, 1]},
    "trading days": {"date": TRADING},
    "trading days in Tokyo": {"date": TRADING.tz_localize("Asia/Tokyo").tz_convert(None)},
    "trading days by number": {"day": (TRADING - TRADING[0]).days},
    "trading days in six digits": {"date": TRADING.strftime("%y%m%d").astype(int)},
    "trading days in three columns": {"year": TRADING.year, "month": TRADING.month, "day": TRADING.day},
    "trading days by year alone": {"year": TRADING.year},
    "a week off at the new year": {"date": TRADING.difference(pd.date_range("2020-01-24", "2020-02-02"))},
    "a weekend of Friday and Saturday": {"date": DAYS[~DAYS.day_of_week.isin([4, 5])]},
    "trading hours": {"time": HOURS[HOURS.hour.isin([9, 10, 11, 13, 14]) & (HOURS.day_of_week < 5)]},
    "no leap day": {"date": DAYS[DAYS != "2020-02-29"]},
    "month ends": {"date": MONTHS},
    "last working days": {"date": pd.date_range("2019", periods=30, freq="BME")},
    "quarters": {"quarter": pd.period_range("2019", periods=9, freq="Q").astype(str)},
    "half months": {"date": pd.date_range("2019", periods=30, freq="SMS")},
    "rounded fractions of a year": {"time": (2000 + np.arange(200) / 52).round(2)},
    "codes of weeks": {"week": ISO.year * 100 + ISO.week},
    "codes of weeks as text": {"week": WEEKS.strftime("%G-W%V")},
    "codes of months": {"period": MONTHS.year * 100 + MONTHS.month},
    "codes of quarters": {"yearqtr": [20193, 20194, 20201, 20202]},
    "codes of days": {"date": DAYS.year * 1000 + DAYS.day_of_year},
    "decimal codes": {"date": MONTHS.year + MONTHS.month / 100},
    "year and month": {"month": MONTHS.month, "year": MONTHS.year},
    "year and month's name": {"year": MONTHS.year, "month": MONTHS.month_name()},
    "fiscal year and month": {"year": MONTHS.year + (MONTHS.month > 9), "month": MONTHS.month},
    "year and week": {"year": ISO.year, "week": ISO.week},
    "calendar year and ISO week": {"year": WEEKS.year, "week": ISO.week},
    "year and season": {"year": [2001, 2001, 2002, 2002], "season": ["spring", "fall"] * 2},
    "day and hour": {"day": HOURS.day, "hour": HOURS.hour},
    "month and day": {"month": DAYS.month, "day": DAYS.day},
    "month alone": {"month": MONTHS.month},
    "month of a daily series": {"month": DAYS.month},
    "year and month of a daily series": {"year": DAYS.year, "month": DAYS.month},
    "day of the week": {"day": TRADING.day_of_week},
    "hours of a working day": {"hour": [*range(9, 16)] * 5},
    "week alone": {"week": ISO.week},
    "hour": {"hour": HOURS.hour},
    "before and after": {"period": [1] * 6 + [2] * 6},
    "a measured time": {"time": [3.1, 2.2, 5.0, 1.2, 4.4, 2.9]},
    "lengths of months": {"days": MONTHS.day},
    "a temperature": {"T": [20, 18, 15, 14]},
}


@pytest.mark.parametrize("case", ORDINARY)
def test_ordinary_times_raise_no_doubt(case, file):
    table = frame(ORDINARY[case])
    assert bind(model(DECLINE), table).doubts == {}
    assert bind(model(DECLINE), file(table.to_csv(index=False))).doubts == {}


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"year": [2005, 2004, 2003]}, "year, row 2 is earlier .* run backwards"),
        ({"t": [1, 2, 3], "Year": [2005, 2004, 2003]}, "Year, row 2 is earlier"),
        ({"year": [2003, np.nan, 2001, 2000]}, "is earlier"),
        ({"day": [5, 4, 3, 2, 1]}, "row 2 is earlier"),
        ({"period": [1, 3, 2, 4]}, "row 3 is earlier"),
        ({"week": [1, 2, 2, 3]}, "row 3 repeats"),
        ({"month": [1, 2, 2, 3]}, "row 3 repeats"),
        ({"time (s)": [0.1, 0.2, 0.3] * 2 + [0.4, 0.5, 0.6]}, "row 4 is earlier"),
        ({"epi_week": [202401, 202352, 202351]}, "row 2 is earlier"),
        ({"year": MONTHS.year[::-1], "month": MONTHS.month[::-1]}, "row 2 is earlier"),
        ({"year": [2001, 2001, 2001, 2002], "month": [11, 12, 12, 1]}, "month, row 3 repeats"),
        ({"year": [2001] * 12 + [2002] * 12, "month": [*range(12, 0, -1)] * 2}, "month, row 2 is earlier"),
    ],
)
def test_numbers_that_fall_or_repeat_are_refused_unless_set_aside(columns, message):
    with pytest.raises(ppl.DataError, match=f"{message}.*columns="):
        bind(model(DECLINE), frame(columns))
    assert bind(model(DECLINE), frame(columns), {"time": None}).doubts == {}


def test_years_that_fall_are_not_taken_for_the_only_numbers():
    with pytest.raises(ppl.DataError, match="run backwards"):
        bind(model(DECLINE), pd.DataFrame({"year": [2003, 2002, 2001], "flow": [1, 3, 2]}))


@pytest.mark.parametrize("name", ["year", None])
def test_an_index_of_years_must_rise_too(name):
    with pytest.raises(ppl.DataError, match="run backwards"):
        bind(model(DECLINE), pd.Series([1.0, 2, 3], pd.Index([2003, 2002, 2001], name=name)))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"year": SKIPPING.year}, "from 2002 to 2006.*`time year`.*`time year step 1`"),
        ({"day": [1, 2, 3, 6, 7, 8, 9, 10]}, "from 3 to 6"),
        ({"Time (s)": [0.5, 1, 2, 4]}, r'columns={"time": "Time \(s\)"}'),
        ({"date": pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-06", "2020-01-07"])}, "`time date`"),
        ({"date": DAYS.delete(100)}, "from 2019-04-10 to 2019-04-12, where most rows are 1 day apart"),
        ({"date": TRADING.delete(range(100, 115))}, "row 101"),
        ({"date": MONTHS.delete(4)}, "from 2019-04-30 to 2019-06-30"),
        ({"date": HOURS.delete(range(24, 48))}, "1 hour apart"),
        (
            {"week": [202351, 202352, 202402, 202403]},
            "from 202352 to 202402, where most rows are 1 week apart",
        ),
        (
            {"year": MONTHS.year.delete(12), "month": MONTHS.month.delete(12)},
            "201912 to 202002.*`time month`",
        ),
        ({"day": HOURS.day.delete(30), "hour": HOURS.hour.delete(30)}, "hour, row 31 goes from 5 to 7"),
        ({"week": [*range(40, 53), *range(1, 21)] * 2}, "row 34 goes from 20 to 40"),
        ({"month": [5, 6, 7, 8, 9] * 3}, "row 6 starts again"),
        ({"year": np.repeat([2001, 2002, 2003], 9)}, "9 rows share each time"),
    ],
)
def test_a_gap_gets_a_warning_unless_set_aside(columns, message):
    with pytest.warns(ppl.DataWarning, match=message) as caught:
        bind(model(DECLINE), frame(columns))
    assert len(caught) == 1
    assert bind(model(DECLINE), frame(columns), {"time": None}).doubts == {}


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("observe y[t] ~ Normal(0, 1)", {"year": [2005, 2001, 2001]}),
        ("input day[t]\n" + DECLINE.replace("+ r", "+ r * day[t]"), {"day": [3, 2, 1, 0]}),
        (
            "input gap[t]\n" + DECLINE.replace("+ r", "+ r * gap[t]"),
            {"year": SKIPPING.year, "gap": [0, 1, 4, 1]},
        ),
        ("input year[t]\n" + DECLINE.replace("+ r", "+ r * (year[t] - year[t-1])"), {"year": SKIPPING.year}),
        (
            "input new[t]\n" + DECLINE.replace("x[t-1] + r", "r if new[t] else x[t-1]"),
            {"year": [2001, 2002, 2003] * 2, "new": [1, 0, 0] * 2},
        ),
    ],
)
def test_a_model_that_needs_no_order_or_is_told_of_it_is_left_alone(text, columns):
    assert bind(model(text), frame(columns)).doubts == {}


def test_the_remedies_give_the_true_drift():
    newest_first = pd.DataFrame({"year": range(2005, 2000, -1), "y": [3, 3.5, 4, 4.5, 5]})
    for text, table in (
        (DECLINE, newest_first.sort_values("year")),
        (f"time year step 1\n{DECLINE}", SKIPPING),
    ):
        drift = unjudged(text, table, draws=300).posterior["r"]
        assert float(drift.mean()) == pytest.approx(-0.5, abs=0.02)


def test_each_call_warns_once_at_the_users_line_and_the_fit_keeps_the_note(tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ppl.DataWarning)
        warnings.simplefilter("ignore", ppl.ConvergenceWarning)
        fit = ppl.infer(model(DECLINE), SKIPPING, seed=1, draws=20)
        for _ in range(2):
            ppl.particle_filter(model(DECLINE), SKIPPING, {"r": 0}, seed=1)
        fits = ppl.infer_many(model(DECLINE), dict.fromkeys("abc", SKIPPING), seed=1, draws=20)
        fit.forecast(2)
        fit.save(tmp_path / "fit.nc")
        opened = ppl.open(tmp_path / "fit.nc")
    assert [(item.category, item.filename) for item in caught] == [(ppl.DataWarning, __file__)] * 4
    assert "Data set 'a'" in str(caught[-1].message) and "'b', 'c'" in str(caught[-1].message)
    assert all("from 2002 to 2006" in own.plan.notes[0] for own in (fit, fits["c"], opened))


def test_the_command_line_shows_the_warning_and_can_settle_it(tmp_path, file):
    (tmp_path / "model.ppl").write_text(DECLINE)
    arguments = ["infer", str(tmp_path / "model.ppl"), str(file(SKIPPING.to_csv())), "--seed=1", "--draws=20"]
    assert "DataWarning: " in CliRunner().invoke(main, arguments).output
    settled = CliRunner().invoke(main, [*arguments, "--columns", "time="])
    assert settled.exit_code == 0 and "2006" not in settled.output.replace("times.csv", "")


@pytest.mark.parametrize(
    ("statement", "columns", "lengths"),
    [
        ("time week", {"week": [202351, 202352, 202401, 202403]}, [1, 1, 1, 2]),
        ("time week", {"week": [202052, 202053, 202101]}, [1, 1, 1]),
        ("time week", {"week": [201452, 201453, 201501]}, [1, 1, 1]),
        ("time week", {"week": ["2023-W52", "2024-W02"]}, [2, 2]),
        ("time week start 202350", {"week": [202402, 202403]}, [4, 1]),
        ("time period", {"period": [202311, 202312, 202401, 202404]}, [1, 1, 1, 3]),
        ("time quarter", {"quarter": [20234, 20241, 20243]}, [1, 1, 2]),
        ("time month start 10", {"year": [2023, 2023, 2024], "month": [11, 12, 2]}, [1, 1, 2]),
        ("time year", {"year": [2023, 2023, 2024], "quarter": [3, 4, 2]}, [0.25, 0.25, 0.5]),
        ("time day", {"year": [2024] * 3, "month": [2, 2, 3], "day": [27, 28, 1]}, [1, 1, 2]),
        ("time day", {"day": [19721, 19724, 19731, 19743]}, [3, 3, 7, 12]),
        ("time year", {"year": [1990.1, 1990.4, 1991.2]}, [0.3, 0.3, 0.8]),
        ("time day", {"year": [2023, 2023, 2024], "day": [1, 2, 3]}, [1, 1, 1]),
    ],
)
def test_a_time_statement_counts_periods_across_the_turn_of_the_year(statement, columns, lengths):
    states = ppl.particle_filter(timed(statement), frame(columns), particles=1, seed=1).filtered["x"]
    np.testing.assert_allclose(np.diff(states.sel(statistic="mean"), prepend=0), lengths)


def test_numbers_that_only_look_like_codes_can_be_taken_as_they_stand():
    bound = bind(timed("time week"), frame({"week": [202352, 202401]}), {"time": None})
    assert np.diff(bound.times.days) == 49


@given(first=st.dates(datetime.date(1950, 1, 1), datetime.date(2050, 1, 1)), step=st.integers(1, 4))
def test_codes_of_weeks_follow_the_calendar(first, step):
    weeks = pd.date_range(first, periods=200, freq=f"{step}W").isocalendar().astype(int)
    codes = (weeks.year * 100 + weeks.week).to_numpy()
    times = bind(timed("time week"), frame({"week": codes[:100]})).times
    assert {*np.diff(times.days)} == {step}
    assert times.code.beyond(times.labels, step, 100).tolist() == codes[100:].tolist()


@given(
    table=st.dictionaries(
        st.sampled_from(["year", "month", "week", "day", "hour", "time", "date", "period", "site"]),
        st.lists(
            st.sampled_from([0, 1, 2, 12, 31, 53, 2001, 2002, 202352, 2023.1, -1, 1e300, np.nan]),
            min_size=4,
            max_size=4,
        ),
        min_size=1,
        max_size=3,
    ),
    rows=st.integers(1, 4),
    statement=st.sampled_from(["", "time year", "time month", "time day"]),
)
def test_any_times_are_read_or_refused(table, rows, statement):
    try:
        assert len(bind_quietly(timed(statement), frame(table)[:rows]).labels.rows) == rows
    except ppl.DataError as error:
        assert "the data" in str(error)


def test_a_saved_fit_forecasts_past_the_turn_of_the_year(tmp_path):
    text = "time month\ninput u[t]\nm ~ Normal(0, 1)\nx[0] = 0\nx[t] = x[t-1] + dt\nobserve y[t] ~ Normal(m * u[t], 1)"
    table = frame({"year": [2022] + [2023] * 2, "month": [12, 1, 2], "u": [1, 1, 1]})
    unjudged(text, table, draws=20).save(tmp_path / "fit.nc")
    with pytest.warns(ppl.ConvergenceWarning):
        fit = ppl.open(tmp_path / "fit.nc")
    future = fit.forecast(11, inputs=np.ones(11))
    assert future["time"].values.tolist()[-2:] == [202312, 202401] and (future["x"][..., -1] == 14).all()
    future = fit.forecast(1, inputs={"year": [2024], "month": [3], "u": [1]})
    assert (future["x"] == 16).all()


def test_a_forecast_warns_of_inputs_that_run_backwards():
    fit = unjudged(
        "input u[t]\n" + DECLINE.replace("+ r", "+ r * u[t]"), {"y": [1, 2], "u": [1, 2]}, draws=20
    )
    with pytest.warns(ppl.DataWarning, match="inputs: .* run backwards") as caught:
        fit.forecast(2, inputs={"year": [2004, 2003], "u": [1, 2]})
    assert [item.filename for item in caught] == [__file__]


def test_a_forecast_warns_of_times_that_skip():
    fit = unjudged(DECLINE, frame({"date": DAYS[:5]}), draws=20)
    assert len(fit.forecast(times=DAYS[5:7])["time"]) == 2
    with pytest.warns(ppl.DataWarning, match="gap before 2019-01-31"):
        fit.forecast(times=DAYS[30:32])
