"""Text tables with columns of dates, times, labels and indices."""

import re

import numpy as np
import pytest

from jaxshrink.files import read

VALUES = np.random.default_rng(3).standard_normal((4, 3)).round(4)
LABELS = {
    "iso": [f"2024-03-0{d}T12:00:00.5+01:00" for d in range(1, 5)],
    "spaced": [f"2024-03-0{d} 12:00:00" for d in range(1, 5)],
    "american": [f"3/{d}/2024 1:05 PM" for d in range(1, 5)],
    "german": [f"0{d}.03.2024" for d in range(1, 5)],
    "month": [f"{d}-Mar-24" for d in range(1, 5)],
    "quoted": [f'"Mar {d}, 2024"' for d in range(1, 5)],
    "clock": [f"12:00:0{d}.250" for d in range(1, 5)],
    "words": ["rest", "left hand", "rest", "Bühne"],
    "letters": ["h", "i", "j", "k"],
    "codes": ["mic1", "mic2", "3f2a", "mic4"],
    "sparse": ["start", "", "", "stop"],
    "flags": ["True", "False", "True", "True"],
}


def table(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    return read(tmp_path / "a.csv")


def with_column(cells, column, name=None, delimiter=","):
    rows = [["a", "b", "c"]] * (name is not None) + [list(map(str, row)) for row in VALUES]
    for row, cell in zip(rows, [name] * (name is not None) + cells, strict=True):
        row.insert(column, str(cell))
    return "\n".join(map(delimiter.join, rows))


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize("column", [0, 1, 3])
@pytest.mark.parametrize(("name", "delimiter"), [(None, ","), ("when", ";"), ("when", "\t")])
def test_labels_are_dropped_and_named(tmp_path, kind, column, name, delimiter):
    with pytest.warns(UserWarning, match=rf"dropped column {column + 1} \('?{name or ''}"):
        array = table(tmp_path, with_column(LABELS[kind], column, name, delimiter))
    np.testing.assert_array_equal(array, VALUES, strict=True)


@pytest.mark.parametrize("name", ["time", "Time (s)", "timestamp_ms", "index", "Sample", "t"])
@pytest.mark.parametrize("column", [0, 3])
def test_a_rising_time_is_not_a_sensor(tmp_path, name, column):
    with pytest.warns(UserWarning, match=re.escape(f"column {column + 1} ({name!r}: a time")):
        array = table(tmp_path, with_column([10, 10.5, 10.5, 12], column, name))
    np.testing.assert_array_equal(array, VALUES)


@pytest.mark.parametrize(("name", "cells"), [("sample", [3, 1, 4, 1]), ("x", [3, 4, 5, 6])])
def test_dropping_numbers_takes_both_a_name_and_a_rise(tmp_path, name, cells):
    np.testing.assert_array_equal(table(tmp_path, with_column(cells, 0, name))[:, 0], cells)


@pytest.mark.parametrize("columns", [None, ["a", "b", "c"]])
@pytest.mark.parametrize("index", ["dates", "deltas", "sliced", "seconds", "named", "two", "plain"])
def test_pandas_round_trip(tmp_path, columns, index):
    pd = pytest.importorskip("pandas")
    dates = pd.date_range("2024-01-01", periods=4, freq="500ms", tz="UTC")
    indices = {
        "dates": dates,
        "deltas": dates - dates[0],
        "sliced": [7, 8, 11, 20],
        "seconds": pd.Index([0, 0.1, 0.2, 0.3], name="time"),
        "named": dates.rename("recorded"),
        "two": pd.MultiIndex.from_arrays([list("aabb"), dates]),
        "plain": None,
    }
    frame = pd.DataFrame(VALUES * (1 + 2j), indices[index], columns)
    for written in [frame.assign(state="on")] + [frame] * (index != "plain"):
        with pytest.warns(UserWarning, match="dropped column"):
            np.testing.assert_array_equal(table(tmp_path, written.to_csv()), VALUES * (1 + 2j))


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-01 12:00:00 1.5 -2\n2024-01-01 12:00:01 3 4",
        "Datum;Zeit;a;b\n01.02.2024;12:00;1,5;-2\n01.02.2024;12:01;3;4",
        '"a" "b"\n"x" 1.5 -2\n"y" 3 4',
        "Run 3\ntime,101,102\n12:00,1.5,-2\n12:01,3,4",
        "label,1,2\nx,1.5,-2\ny,3,4",
        "a,b,note\n1.5,-2,\n3,4,door",
    ],
)
def test_other_layouts(tmp_path, text):
    with pytest.warns(UserWarning, match="dropped column"):
        np.testing.assert_array_equal(table(tmp_path, text), [[1.5, -2], [3, 4]])


def test_a_first_row_is_not_lost_to_its_label(tmp_path):
    with pytest.warns(UserWarning, match="dropped column"):
        np.testing.assert_array_equal(table(tmp_path, "event,5,6\nrest,7,8"), [[5, 6], [7, 8]])


def test_a_doubtful_time_is_kept_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="column 4 .'time'. names a time"):
        assert table(tmp_path, with_column([1, 2, 0, 1], 3, "time")).shape == (4, 4)
    with pytest.warns(UserWarning, match="rises like a time"):
        assert table(tmp_path, "\n".join(f"{i / 8},5,6,7" for i in range(10))).shape == (10, 4)
    assert table(tmp_path, "\n".join(f"{i / 8},0,0" for i in range(10))).shape == (10, 3)


def test_row_numbers_among_integers_give_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="counts the rows, and is read as data"):
        assert table(tmp_path, "0,5\n1,9\n2,-3").shape == (3, 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,1.5,2\ny,oops,3\nz,2.5,4", "line 2, column 2 ('oops') is not a number"),
        ("a,b\n7,err\n5,err\n6,2.5", "line 2, column 2 ('err') is not a number"),
        ("7,1.5 V\n5,2 V", "line 1, column 2 ('1.5 V')"),
        ("7,np.float64(1.5)\n5,np.float64(2)", "line 1, column 2"),
        ("7,#N/A\n5,#N/A", "line 1, column 2"),
        ("12:00,7,8\n12:01,5", "line 2, column 3 is empty"),
        ("12:00,7,8\n12:01,5,6\nTotal,12,14", "line 3, column 1 ('Total') is not a date"),
        (",101,102\n12:00,7,8\n12:01,5,6", "may be column names or data"),
        ("time,I,Q\n12:00,7,8\n12:01,5,6", "real and imaginary columns"),
        ("12:00,a\n12:01,b", "is not a number"),
    ],
)
def test_bad_cells_are_still_refused(tmp_path, text, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        table(tmp_path, text)
