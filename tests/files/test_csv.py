"""Decoding text and reading tables."""

import re

import numpy as np
import pytest

from jaxshrink.files import limits, read_array
from jaxshrink.files.text import load_text


def table(tmp_path, text, **options):
    path = tmp_path / "a.csv"
    path.write_bytes(text.encode())
    return read_array(path, **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_encodings_and_newlines(tmp_path, encoding, mark):
    path = tmp_path / "a.toml"
    path.write_bytes(f"{mark}a = 1\r\n# µ\rb = 2\n".encode(encoding))
    assert load_text(path) == "a = 1\n# µ\nb = 2\n"


@pytest.mark.parametrize(
    ("data", "cause"), [(b"a\n\xb5V", "line 2 is not UTF-8"), (b"abcd\0\0", "zero bytes")]
)
def test_undecodable_text(tmp_path, data, cause):
    path = tmp_path / "a.csv"
    with pytest.raises(ValueError, match="no such file"):
        read_array(path)
    path.write_bytes(data)
    with pytest.raises(ValueError, match=cause):
        read_array(path)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "  "])
def test_complex_spellings(tmp_path, delimiter):
    cells = ["1+2i", "1+2j", "(1+2j)", "1 + 2i", "-i", "1e-3-2e-3i", "12i", "1e+2J", "3-i", ".5"]
    expected = [*[1 + 2j] * 4, -1j, 1e-3 - 2e-3j, 12j, 100j, 3 - 1j, 0.5]
    np.testing.assert_array_equal(table(tmp_path, delimiter.join(cells)), [expected], strict=True)


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
def test_savetxt_round_trip(tmp_path, delimiter):
    values = np.random.default_rng(2).standard_normal((4, 6)).view(complex)
    np.savetxt(tmp_path / "a.TXT", values, delimiter=delimiter, header="run 1")
    np.testing.assert_array_equal(read_array(tmp_path / "a.TXT"), values, strict=True)


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff1.5,-2\r\n3,4\r\n",
        "1,5;-2\n3;4",
        "1,5\t-2\n3\t4",
        '"1,5","-2"\n"3","4"',
        "  1.5   -2\n  3      4\n",
        "1.5,\t-2\n3,\t4",
        "1.5|\u22122|\n3|4|",
        "sep=;\n1.5;-2\n3;4",
        "Run 3; north array\n\nch1,ch2\n1.5,-2\n\n3,4\n,\n",
        "Run 3,\n,\nch1,ch2,\n1.5,-2,\n3,4,",
        "# 1,2\n% note\n1.5,-2 # first\n3,4",
        ",a,b\n0,1.5,-2\n1,3,4",
        ",0,1\n0,1.5,-2\n1,3,4",
        '"","V1","V2"\n"1",1.5,-2\n"2",3,4',
    ],
)
def test_ordinary_layouts(tmp_path, text):
    np.testing.assert_array_equal(table(tmp_path, text), [[1.5, -2], [3, 4]], strict=True)


@pytest.mark.parametrize("text", ["1,i,-1", "1\ni\n-1", "s\n1\ni\n-1", ",0\n0,1\n1,i\n2,-1"])
def test_vectors_have_one_axis(tmp_path, text):
    np.testing.assert_array_equal(table(tmp_path, text, kind="vector"), [1, 1j, -1], strict=True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1.5,2x\n3,4", "line 1, column 2 ('2x') is not a number"),
        ("x,2\n3,4", "line 1, column 1 ('x') is not a number"),
        ("x,1,2\n3,4,5", "line 1, column 1 ('x') is not a number"),
        ("a,b,c\n1,oops,1\n3,4,5", "line 2, column 2 ('oops') is not a number"),
        ("# note\n-,-\n3,4", "line 2, column 1 ('-') is not a number"),
        ("1.O\n2\n3", "line 1, column 1 ('1.O')"),
        ("O.5\n2\n3", "line 1, column 1 ('O.5')"),
        ("5,6\n#N/A,4", "line 2, column 1 ('#N/A')"),
        ("5,(2.5)\n3,4", "line 1, column 2 ('(2.5)')"),
        ("5,1_0\n3,4", "line 1, column 2 ('1_0')"),
        ("5,,6\n3,4,5", "line 1, column 2 is empty"),
        ("5,6\n\n3,\n", "line 3, column 2 is empty"),
        ("5,6\n,\n3,4", "line 2, column 1 is empty"),
        (",0,1\n7,8,9\n4,5,6", "does not count the rows"),
        ("0,1,2\n7,8,9", "may be column numbers"),
        ("1,2,3\n7.5,8,9", "may be column numbers"),
        ("0,1.5\n1,2.5\n2,3.5", "counts the rows"),
        ("time (s),a\n0.2,2\n0.1,3", "time or index column"),
        ("ch1_re,ch1_im\n5,6\n3,4", "real and imaginary columns"),
        ("I,Q\n5,6\n3,4", "real and imaginary columns"),
        ("a,b\n1,5,2,5\n3,5,4,5", "2 names but line 2 has 4 values"),
        ("1,234;5\n6;7", "decimals or thousands"),
        ("1,5;2.5\n6;7", "decimals or thousands"),
        ("1,05\n2,5", "one with a decimal comma"),
        ("1 -2i\n3 +4i", "imaginary part of the one before"),
        ("a,b\n", "no rows of numbers"),
        ("\n \n", "no rows of numbers"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, text, cause):
    with pytest.raises(ValueError, match=rf"a\.csv: .*{re.escape(cause)}.*; "):
        table(tmp_path, text)


def test_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ELEMENTS", 3)
    with pytest.raises(ValueError, match="7 bytes of text is too large"):
        table(tmp_path, "5,6\n7,8")


@pytest.mark.parametrize("delimiter", [",", " ", "\t", ";"])
@pytest.mark.parametrize("mark", ["# ", "#", "% "])
def test_the_header_of_savetxt_is_a_header(tmp_path, delimiter, mark):
    rows, path = np.array([[0.1, 7, 5], [0.2, 3, 4], [0.3, 6, 1]]), tmp_path / "a.txt"
    for names in (delimiter.join(["time", "a", "b"]), "t (s),a,b", "time,0,1"):
        np.savetxt(path, rows, delimiter=delimiter, header=f"Run 3\n{names}", comments=mark)
        with pytest.warns(UserWarning, match="dropped column 1"):
            np.testing.assert_array_equal(read_array(path), rows[:, 1:])
    np.savetxt(path, rows, delimiter=delimiter, header="made by hand\nin May, once", comments=mark)
    np.testing.assert_array_equal(read_array(path), rows)
    np.savetxt(path, rows[:, 1:], delimiter=delimiter, header="re0,im0", comments=mark)
    with pytest.raises(ValueError, match=r"real and imaginary columns.*--iq"):
        read_array(path)
