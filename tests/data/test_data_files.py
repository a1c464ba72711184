"""Files as people and spreadsheets save them."""

import gzip
import logging
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from helpers import model
from hypothesis import given
from hypothesis import strategies as st

import ppl
from ppl.models.binding import bind

PLAIN = "observe y[t] ~ Normal(0, 1)"
TIMED = "time day\nx[0] = 0\nx[t] = x[t-1] + dt\nobserve y[t] ~ Normal(x[t], 1)"
VALUES = [1120.5, np.nan, -3.25, 4.0]
DATES = pd.to_datetime(["2020-03-30", "2020-03-31", "2020-04-01", "2020-04-02"])
CLEAN = "date,y\n2020-03-30,1120.5\n2020-03-31,NA\n2020-04-01,-3.25\n2020-04-02,4\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FRAME = pd.DataFrame({"date": DATES, "y": VALUES})


FILE_NAME = "saved.txt"


def assert_clean(data, **options):
    bound = bind(model(PLAIN), data, **options)
    np.testing.assert_array_equal(bound.values["y"], VALUES)
    assert list(pd.DatetimeIndex(bound.labels.rows)) == list(DATES)


def dated(form):
    return FRAME.assign(date=DATES.strftime(form)).to_csv(index=False)


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "code page": f"Débit à Assouan\n{CLEAN}".encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": EUROPEAN,
    "thousands with points": EUROPEAN.replace("1120", "1.120"),
    "thousands with commas": CLEAN.replace("1120.5", '"1,120.5"'),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": f"River flow\nExported,2021-01-01\n\n{CLEAN}",
    "comments": f"# flow, daily\n{CLEAN}",
    "header in a comment": f"# River flow, daily\n# {CLEAN}",
    "header and units in comments": "# " + CLEAN.replace("y\n", "y\n# day,m3/s\n"),
    "row commented out": CLEAN.replace("NA\n", "NA\n#2020-03-31,7\n"),
    "units": CLEAN.replace("y\n", "y\nday,m3/s\n"),
    "units of one column": CLEAN.replace("y\n", "y\n,-\n"),
    "empty rows": CLEAN.replace("NA\n", "NA\n\n,\n") + "\n,\n",
    "footnote": f"{CLEAN}\nSource: the gauge\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "case and spaces": CLEAN.replace("date,y", " Date , Y "),
    "minus sign": CLEAN.replace(",-", ",\u2212"),
    "Excel's day numbers": FRAME.assign(date=range(43920, 43924)).to_csv(index=False),
    **{word: CLEAN.replace("NA", word) for word in ("", ".", "#N/A", "n/a", "NaN")},
    **{
        form: dated(form)
        for form in (
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%Y",
            "%Y/%m/%d",
            "%Y%m%d",
            "%d-%b-%y",
            "%B %d, %Y",
            "%FT%TZ",
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(form, file):
    assert_clean(file(FORMS[form]))
    assert_clean(ppl.read_data(file(FORMS[form])))


@pytest.mark.parametrize("writer", ["to_excel", "to_parquet"])
def test_workbooks_and_parquet(writer, tmp_path, file):
    path = tmp_path / ("data.xlsx" if writer == "to_excel" else "data.parquet")
    getattr(FRAME, writer)(path, index=False)
    assert_clean(path)
    with pytest.raises(ppl.DataError, match="not a whole"):
        assert_clean(file(path.read_bytes()[:200]))


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("id,y\nA1,1.5\n#2,2.5\nA3,3.5\n#4,1\nA5,2\n", [1.5, 2.5, 3.5, 1, 2]),
        ("id y\n#1 1\nB 2\n#3 NA\n", [1, 2, np.nan]),
        ("colour;y\n#ff0000;1,5\n#00ff00;2\n", [1.5, 2]),
        ("#id,y\n#1,1\n#2,2\n", [1, 2]),
        ("#id,y\n#1,1\nB,2\n", [1, 2]),
        ("id,y\n#NAB,1\nB,2\n", [1, 2]),
        ("id,y\nA,1\n# checked by Ann, 2020\n#id,y\n#so far\n# B,7\nC,2\n", [1, 2]),
        ("#Nasty weather\nyear,y\n2001,1\n#2002,7\n2002,2\n", [1, 2]),
        ("y\n1\n#7\n2\n", [1, 2]),
    ],
)
def test_a_line_that_starts_with_a_hash_is_data_if_it_fits_the_table(content, values, file):
    np.testing.assert_array_equal(bind(model(PLAIN), file(content)).values["y"], values)
    np.testing.assert_array_equal(ppl.read_data(file(content))["y"], values)


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
@pytest.mark.parametrize("header", ["a,y", "a y", "Flows at the dam\na, y"])
def test_the_header_that_numpy_writes_names_the_columns(header, delimiter, tmp_path):
    np.savetxt(path := tmp_path / "a.txt", [[1, 2], [3, 4]], delimiter=delimiter, header=header, footer="end")
    assert ppl.read_data(path).to_dict("list") == {"a": [1, 3], "y": [2, 4]}
    assert ppl.read_data(path, header=header.count("\n") + 1).to_dict("list") == {"a": [1, 3], "y": [2, 4]}
    assert bind(model(PLAIN), path, {"y": "column 1"}).values["y"].tolist() == [1, 3]


def workbook_with_formulas(path, rows, calculated):
    """Excel stores a formula that gave "" with the type str and no value, which openpyxl cannot write."""
    pd.DataFrame(rows[1:], columns=rows[0]).to_excel(path, index=False)
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    with zipfile.ZipFile(path, "w") as book:
        for name, content in parts.items():
            book.writestr(name, content.replace(b'"><f>', b'" t="str"><f>') if calculated else content)
    return path


@pytest.mark.parametrize("width", [1, 2])
def test_a_formula_that_gives_nothing_is_missing(width, tmp_path):
    empty = '=IF(TRUE,"",1)'
    rows = [row[:width] for row in (["y", "id"], [1, "a"], [empty, "b"], [3, "c"], [empty, empty])]
    path = workbook_with_formulas(tmp_path / "a.xlsx", rows, calculated=True)
    np.testing.assert_array_equal(bind(model(PLAIN), path).values["y"], [1, np.nan, 3])
    with pytest.raises(ppl.DataError, match="holds '=IF"):
        bind(model(PLAIN), workbook_with_formulas(path, rows, calculated=False))


@given(place=st.integers(10, 66), cut=st.booleans())
def test_a_damaged_gzip_is_called_so(place, cut, file):
    content = bytearray(gzip.compress(CLEAN.encode(), mtime=0))
    content[place] ^= 0x55
    with pytest.raises(ppl.DataError, match="damaged gzip"):
        ppl.read_data(file(bytes(content[:place] if cut else content)))


def test_a_workbook_of_several_sheets_asks_which(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "data.xlsx") as book:
        FRAME.assign(y=0).to_excel(book, sheet_name="old", index=False)
        FRAME.to_excel(book, sheet_name="new", index=False, startrow=2)
    with pytest.raises(ppl.DataError, match=r"sheets old, new.*sheet="):
        assert_clean(path)
    assert_clean(ppl.read_data(path, sheet="new"))


@pytest.mark.parametrize(
    "data",
    [
        FRAME,
        FRAME.set_index("date"),
        FRAME.set_index("date")["y"].rename("flow"),
        FRAME.set_index("date").to_period("D"),
        pl.from_pandas(FRAME),
        pl.from_pandas(FRAME).lazy(),
        xr.DataArray(VALUES, {"time": DATES}),
        FRAME.set_index("date").to_xarray(),
    ],
)
def test_containers_keep_their_dates(data):
    assert_clean(data)


def test_the_only_numeric_column_is_taken_and_named(file, caplog):
    with caplog.at_level(logging.WARNING, "ppl"):
        assert_clean(file(CLEAN.replace(",y", ",flow")))
    assert "y is read from the column 'flow'" in caplog.text


@pytest.mark.parametrize(("value", "days"), [("0,5", [1001, 1002]), ("0.5", [1.001, 1.002])])
def test_one_column_shows_the_decimal_mark_of_another(value, days, file):
    assert bind(model(TIMED), file(f"day;y\n1.001;{value}\n1.002;2")).times.days.tolist() == days


@pytest.mark.parametrize("form", ["%F", "%Y%m%d"])
def test_dates_count_in_days_across_the_end_of_a_month(form, file):
    assert bind(model(TIMED), file(dated(form))).times.days.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("content", "message", "option", "values"),
    [
        ("date,y\n03/04/2020,1\n04/04/2020,2", "'03/04/2020'.*dayfirst=True", {"dayfirst": True}, [1, 2]),
        ("y\n1\n\n2", r'line 3\) is blank.*blank="missing"', {"blank": "missing"}, [1, np.nan, 2]),
        ("y\n1\n\n2", 'blank="skip"', {"blank": "skip"}, [1, 2]),
        ('t,y\n1,"1,234"\n2,"2,345"', "decimals or for thousands.*decimal=", {"decimal": "."}, [1234, 2345]),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(content, message, option, values, file):
    with pytest.raises(ppl.DataError, match=message):
        bind(model(PLAIN), file(content))
    np.testing.assert_array_equal(
        bind(model(PLAIN), ppl.read_data(file(content), **option)).values["y"], values
    )


@pytest.mark.parametrize(("second", "message"), [("03-30", "repeats the time"), ("03-29", "run backwards")])
def test_dates_out_of_order_are_refused_unless_set_aside(second, message, file):
    path = file(CLEAN.replace("03-31", second))
    with pytest.raises(ppl.DataError, match=f"row 2 .*{message}.*columns="):
        assert_clean(path)
    assert bind(model(PLAIN), path, {"time": None}).labels.rows.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Total,1121.25\n", "line 6 begins 'Total'"),
        (CLEAN.replace("1120.5", "#DIV/0!"), "row 1 .* not a number"),
        (CLEAN.replace("1120.5", "about 1120"), "row 1 .* not a number"),
        (CLEAN.replace("03-31", "13-45"), "row 2 .* not a date"),
    ],
)
def test_a_row_that_is_not_data_is_refused(content, message, file):
    with pytest.raises(ppl.DataError, match=message):
        assert_clean(file(content))


@given(
    values=st.lists(st.floats(allow_infinity=False), min_size=1, max_size=8),
    marks=st.sampled_from([",.", ";,", "\t.", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_dated_file_is_read_back_exactly_or_refused(values, marks, encoding, file):
    frame = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=len(values)), "y": values})
    path = file(frame.to_csv(index=False, sep=marks[0], decimal=marks[1]).encode(encoding))
    try:
        found = bind(model(PLAIN), path).values["y"]
    except ppl.DataError as error:
        assert "decimal=" in str(error)
        found = ppl.read_data(path, decimal=marks[1])["y"]
    np.testing.assert_array_equal(found, values)


@given(
    rows=st.lists(
        st.lists(
            st.sampled_from(["", "y", "date", "1", "2,5", "1/2/20", "2020-01-01", "Total", '"', "#a", "# y"]),
            max_size=3,
        ),
        max_size=7,
    ),
    separator=st.sampled_from(",; \t"),
)
def test_any_grid_is_read_or_refused(rows, separator, file):
    try:
        bound = bind(model(PLAIN), file("\n".join(map(separator.join, rows))))
        assert len(bound.labels.rows) == len(bound.values["y"]) <= len(rows)
    except ppl.DataError as error:
        assert "saved.txt" in str(error)
