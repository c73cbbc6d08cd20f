"""A row of units under a table's header."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxshrink.files import read, read_positions

ROWS = "0.1,1.5,2.5\n0.2,3.5,1.5\n0.3,2.5,0.5\n"
VALUES = np.array([[0.1, 1.5, 2.5], [0.2, 3.5, 1.5], [0.3, 2.5, 0.5]])


@pytest.fixture
def table(tmp_path):
    def write(heading, delimiter=","):
        path = tmp_path / "a.csv"
        path.write_text(f"{heading}\n{ROWS}".replace(",", delimiter), "utf-8")
        return path

    return write


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    "heading",
    [
        "time,a,b\ns,V,V",
        "time,a,b\n-,V,V",
        "time,a,b\ns,1/s,1/s",
        "time,a,b\n-,1/s,1/s",
        "time,a,b\ns,1,1",
        "time,a,b\n[s],[1],[-]",
        "time,a,b\ns,n/a,none",
        "time,a,b\n-,widgets,widgets",
        "time,a,b\n-,V,V\nAvg,Smp,Smp",
        "time,101,102\ns,Pa,Pa",
        "x-axis,1,2\nsecond,Volt,Volt",
        "Run_3\nclock,a,b\n(ms),(µV),(µV)",
        "# time,a,b\ns,V,V",
    ],
)
def test_units_are_skipped_and_the_time_is_still_dropped(table, heading, delimiter):
    with pytest.warns(UserWarning) as caught:
        assert_array_equal(read(table(heading, delimiter)), VALUES[:, 1:])
    assert "dropped column 1" in str(caught[0].message)


@pytest.mark.parametrize("units", ["-,-,-", "1,V,V", "1e-6 V,10^-6 V,10⁻⁶ V"])
def test_units_that_resemble_data_are_named(table, units):
    with pytest.warns(UserWarning, match="took line 2 for the columns' units"):
        assert_array_equal(read(table(f"a,b,c\n{units}")), VALUES)


def test_unequal_units_are_named(table):
    assert_array_equal(read(table("a,b,c\nV,V,Pa")), VALUES)
    with pytest.warns(UserWarning, match="columns in V and in mV"):
        assert_array_equal(read(table("a,b,c\n[V],[V],[mV]")), VALUES)


@pytest.mark.parametrize("row", ["1,1,1", "1,1,J", "(inf+0j),(nan+nanj),1", "nan,nan,nan"])
def test_a_first_row_of_data_is_kept(table, row):
    assert read(table(f"a,b,c\n{row}")).shape == (4, 3)


@pytest.mark.parametrize("row", ["1.5 V,2 V,3 V", "V,V,2.5", "-,1,1", "#N/A,#N/A,#N/A"])
def test_a_doubtful_row_is_refused_with_units_as_a_cause(table, row):
    with pytest.raises(ValueError, match=r"line 2, .* row of units"):
        read(table(f"a,b,c\n{row}"))


@pytest.mark.parametrize(
    ("heading", "delimiter", "metres"),
    [
        ("x,y,z\n1,mm,mm", ",", 1e-3),
        ("x,y,z\n-,cm,cm", " ", 1e-2),
        ("x,y,z\n# cm,cm,cm", ",", 1e-2),
        ("x,y,z\n0.1 mm,0.1 mm,0.1 mm", ",", 1e-4),
        ("x,y,z\n10^-3 m,1e-3 m,10⁻³ m", ",", 1e-3),
        ("x (10 cm),y (10 cm),z (10 cm)", ",", 0.1),
        ("# positions in mm\nx,y,z", " ", 1e-3),
    ],
)
def test_positions_take_their_unit(table, heading, delimiter, metres):
    found = read_positions(table(heading, delimiter))
    assert_array_equal(found.of([3]), VALUES)
    assert found.metres == pytest.approx(metres)
