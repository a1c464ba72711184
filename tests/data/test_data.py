import numpy as np
import pandas as pd
import pytest
from helpers import model
from hypothesis import given
from hypothesis import strategies as st

import ppl
from ppl.data.columns import Wanted, read_columns
from ppl.models.binding import bind

COUNTS = "observe y[t] ~ Binomial(10, 0.5)"


def read(data, **options):
    return read_columns(data, {"y": Wanted()}, **options).values["y"]


def table(text, data):
    return bind(model(text), data).table


FILE_NAME = "data.csv"


@pytest.mark.parametrize(
    "data",
    [
        [1, None, 3],
        np.array([[1], [np.nan], [3]]),
        np.ma.array([1, 2, 3], mask=[0, 1, 0]),
        pd.Series([1, None, 3], dtype="Int64", name="other", index=[9, 8, 7]),
        pd.DataFrame({"note": list("abc"), "y": ["1", "NA", " 3.0 "]}),
        {"y": (1, np.nan, 3), "unused": "text"},
    ],
)
def test_every_container_gives_the_same_column(data):
    np.testing.assert_array_equal(read(data), [1, np.nan, 3])


@pytest.mark.parametrize(
    "content", ['y\n1\n""\n3\n\n', "\ufeffa, y\r\nx, 1\r\nx,\r\nx,3e0", '"","y"\n"1",1\n"2",NA\n"3",3']
)
def test_ordinary_files(content, file):
    np.testing.assert_array_equal(read(file(content)), [1, np.nan, 3])


def test_columns_renames():
    assert read({"y": [0], "flow": [7]}, renamed={"y": "flow"}) == [7]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2", "no column y, and any of a, b could be it.*columns="),
        ("year\n1871\n1872", "no column y. Its columns are: year"),
        ("y\n1\nabc", r"column y, row 2 \(line 3\) holds 'abc'"),
        ("y\n1_0", "row 1 .* not a number"),
        ("y\n1\n2\n-inf", "column y, row 3 .* infinite"),
        ("y\n1e999", "row 1 .* infinite"),
        ("y\n1\n-1", "column y, row 2 .* is -1, but .* a whole number that is at least 0 and at most 10"),
        ("y\n1.5", "row 1 .* is 1.5"),
        ("y\n11\n12", "row 1 .* is 11.* 2 rows"),
        ("", "empty"),
        ("y\n", "empty: column y"),
        ("y,y\n1,2", "2 columns named y"),
        ("y\n1\n\n2", "row 2 .* blank"),
        ("t,y\n1,1,5", "row 1 .* 3 cells"),
        ('y\n"1', "quotation"),
        (b"y\n\0\1\2\3\4\5\6\7\10", "not text"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(content, message, file):
    with pytest.raises(ppl.DataError, match=message):
        ppl.infer(model(COUNTS), file(content))


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        (COUNTS, "absent.csv", "Cannot read"),
        (COUNTS, None, "cannot be NoneType"),
        (COUNTS, [], "empty"),
        (COUNTS, np.ones((3, 2)), "shape"),
        (COUNTS, [[1], [2, 3]], "row 1"),
        (COUNTS, pd.Series(pd.date_range("2020", periods=2)), "not a number"),
        (COUNTS + "\ninput u[t]", [1], "single array"),
        (COUNTS + "\ninput u[t]", {"y": [1], "u": [1, 2]}, "differ in length"),
        ("observe y[t] ~ Gamma(2, rate=1)", [1, 0], "row 2 is 0, .* above 0"),
        ("observe y[t] ~ Normal(0, 1) in (0, 2)", [2, 3], "row 2 is 3"),
        ("input n[t]\nobserve y[t] ~ Binomial(n[t], 0.5)", {"n": [3, 3], "y": [3, 4]}, "row 2 is 4, outside"),
        ("input u[t]\nx[t] = u[t]\n" + COUNTS, {"u": [None], "y": [1]}, "column u, row 1 is missing"),
        ("y[0] = 0\nobserve y[t] ~ Normal(y[t-1], 1)", [1, None, 2], "column y, row 2 is missing"),
    ],
)
def test_bad_data_is_refused_with_its_place(text, data, message):
    with pytest.raises(ppl.DataError, match=message):
        table(text, data)


def test_a_missing_value_that_nothing_needs_is_fine():
    assert len(table("y[0] = 0\nobserve y[t] ~ Normal(y[t-1], 1)", [1, None, None])) == 3


@given(values=st.lists(st.floats(allow_infinity=False), min_size=1))
def test_what_pandas_writes_is_read_back_exactly(values, file):
    np.testing.assert_array_equal(read(file(pd.DataFrame({"y": values}).to_csv(index=False))), values)


@given(content=st.binary() | st.text('y,"\n\r 1.e-NA\0').map(lambda text: f"y\n{text}"))
def test_any_file_is_read_or_refused(content, file):
    try:
        assert not np.isinf(read(file(content))).any()
    except ppl.DataError as error:
        assert "data.csv" in str(error)
