"""A text table as rows of cells: those above the data, those of the data, and their numbers."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .entries import Array
from .errors import Refusal

WHITESPACE = " "
_SMALL_TABLE, _MOST_PADDING = 2**18, 100  # In cells, and in cells for each one that is filled.
_MOST_COMMENTS = 1000  # Among which a header is looked for.

_PLAIN = str.maketrans("\u2212\u2013\u00a0\u2009\u202f", "--   ", "\u200b\ufeff")
# A spreadsheet's "#N/A", "#DIV/0!" and "####" stand where numbers belong, and are not comments.
_COMMENT = re.compile(r"\s*(%+|//+|#(?!N/A|[A-Z/0]+[!?]|#*[,;\t] *[-+(.0-9])#*) *")
_SPACED_SIGN = re.compile(r" ?([+-]) (?!1/)(?=[-0-9.,]*[0-9]|[ij]\b|inf|nan)", re.IGNORECASE)
# Between spaces, a unit belongs to the name before it, as in "x (mm) y (mm)".
_SPACED_UNIT = re.compile(r'(?<!\S)([^\W\d][^\s"]* [(\[][^\W\d]+[)\]])(?![^ ])')
_THOUSANDS = re.compile(r"(?<![0-9])[1-9][0-9]{0,2},[0-9]{3}(?![0-9eE])")

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]{1,4}([ T_,.].*)?|.*[0-9]:[0-9]{2}.*|[0-9]{8}[T_][0-9].*"
    r"|[0-9]{4}([-/][01][0-9]|-?[QW][0-9]{1,2})|-?[0-9]+ days?"
    rf"|([a-z]+,? )?([0-9]{{1,4}}[-/. ]*{_MONTH}|{_MONTH}[-/ ]+[0-9])[-/, 0-9]*",
    re.IGNORECASE,
)
TIME_NAME = re.compile(
    r"((unix|epoch|utc|gps|elapsed|rel|relative|sample)[ _.]?)?"
    r"(t|times?|time[ _]?stamps?|date|date[ _]?time|epoch|elapsed|sec(ond)?s|index|idx|samples?"
    r"|frame|snapshot|row|unnamed: 0(\.[0-9]+)?|level_0)"
    r"([ _]?[(\[].*|[ _./]*([mµun]?s|sec(ond)?s?|utc|unix|index|idx|id|no\.?|num(ber)?|#))?",
    re.IGNORECASE,
)
_LABEL_NAME = re.compile(r"label|name|id|class|tag|sensor|channel|event|note|comment", re.I)
# A mistyped number, or a spreadsheet's error. A row that has one is data, and so gets its message.
LIKE_DATA = re.compile(r"[-+(\[' .]*[0-9].*|[Ool]?[-+]?[Ool]?[.,][0-9].*|#.+")
SI_UNIT = re.compile(r"[(\[]?([fpnuµμmcdhkMG]?(Pa|Hz|Ohm|Ω|bar|rad|[VAWTNKgms]))[)\]]?")
# With those that begin like numbers: 1, 1/s, 0.1 mV, 1e-6 V and 10^-6 V.
_UNIT = re.compile(
    rf"{SI_UNIT.pattern}(rms|pp|[/^²].*)?|(?i:(volt|sec|second|deg|count)s?|db\w*)|[(\[][^\W\d].*"
    r"|[(\[]?(1|(10*|0[.,]0*1|1(\.0*)?[eE][-+]?[0-9]+|10(\^|\*\*|⁻)\S+)[ /]*[^\W\d].*)[)\]]?"
)
NO_UNIT = re.compile(r"[(\[]? ?(-*|[1#?]|n/?a|none|null) ?[)\]]?", re.IGNORECASE)


class Row(NamedTuple):
    """The stripped cells of a line, without the empty ones at its end."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def place(self, column: int) -> str:
        """A cell's position and value, for a message."""
        value = f" ({cell[:40]!r})" if (cell := self.cell(column)) else ""
        return f"line {self.line}, column {column + 1}{value}"


class Table(NamedTuple):
    """`above` the `data` are titles, names and units. `width` is that of the widest row of data."""

    above: list[Row]
    data: list[Row]
    width: int
    delimiter: str


def split(text: str) -> Table:
    """Split a table. A comment that names every column counts as a header, as `np.savetxt`'s."""
    lines, comments = {}, {}
    for number, line in enumerate(text.translate(_PLAIN).split("\n"), start=1):
        if mark := _COMMENT.match(line):
            comments[number] = line[mark.end() : csv.field_size_limit()]
        elif line.strip():
            lines[number] = re.sub(r"(?<=\s)[#%] .*", "", line)
    first = min(lines, default=0)
    if declared := re.fullmatch(r'(?i)"?sep=(.)"?[,;\t ]*', lines.get(first, "")):
        del lines[first]
    delimiter = declared[1] if declared else _delimiter(list(lines.values())[-100:])
    rows = [_row(number, line, delimiter) for number, line in lines.items()]
    while rows and not rows[-1].cells:
        rows.pop()

    above: list[Row] = []
    remarks = _headers_among(comments, delimiter, rows[-1]) if rows else []
    for at, row in enumerate(rows):
        earlier = [remark for remark in remarks if remark.line < row.line]
        named = any(len(header.cells) >= len(row.cells) for header in above[-1:] + earlier)
        if not _is_heading(row, rows[min(at + 1, len(rows) - 1)], rows[-1], named):
            return Table(sorted(above + earlier), rows[at:], _width(rows[at:]), delimiter)
        above += [row] * bool(row.cells)
    raise Refusal("holds no rows of numbers; write one row a line, with cells like 1.5 or 1+2i")


def _delimiter(lines: list[str]) -> str:
    """The first mark that half of the lines of numbers have. Titles can hold any punctuation."""
    lines = [re.sub(r'"[^"]*"', "0", line).strip().rstrip(",;|") for line in lines]
    lines = [line.replace(",\t", ",") for line in lines if re.search(r"[0-9ij]|nan|NaN", line)]
    lines = [line for line in lines if not re.search(r"[^\W\deEijIJ]", line)] or lines
    # The comma comes last because beside another delimiter it is a decimal mark.
    marks = (mark for mark in ";\t|," if 2 * sum(mark in line for line in lines) >= len(lines) > 0)
    return next(marks, WHITESPACE)


def _row(number: int, line: str, delimiter: str) -> Row:
    """One line is one row, so that a stray quote cannot swallow those below it."""
    if delimiter == WHITESPACE:
        line = _SPACED_SIGN.sub(r"\1", " ".join(line.split())).rstrip(",;")
        line = _SPACED_UNIT.sub(r'"\1"', line.replace("( ", "(").replace(" )", ")"))
    reader = csv.reader([line.rstrip()], delimiter=delimiter, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader)]
    while cells and not cells[-1]:
        cells.pop()
    return Row(number, cells)


def _width(data: list[Row]) -> int:
    """Refuse one vast line among many short ones, before any work on all rows times all columns."""
    longest = max(data, key=lambda row: len(row.cells))
    width, filled = len(longest.cells), sum(len(row.cells) for row in data)
    if len(data) * width > max(_SMALL_TABLE, _MOST_PADDING * filled):
        raise Refusal(f"line {longest.line} has far more columns than the others; correct it")
    return width


def _headers_among(comments: dict[int, str], delimiter: str, last: Row) -> list[Row]:
    """`np.savetxt` writes its header as a comment, and leaves the user to match the delimiter."""
    found: list[Row] = []
    for number, text in list(comments.items())[:_MOST_COMMENTS]:
        rows = (_row(number, text, mark) for mark in (delimiter, ","))
        fitting = (row for row in rows if len(row.cells) == len(last.cells) > 1)
        found += [row for row in fitting if _is_heading(row, last, last, bool(found))][:1]
    return found


def _is_heading(row: Row, following: Row, last: Row, named: bool) -> bool:
    """Whether a row is no data, as the `last` row is. One below `named` columns may be units."""
    numbers = [cell for cell in row.cells if parse(cell) is not None]
    others = {at: cell for at, cell in enumerate(row.cells) if cell and parse(cell) is None}
    words = {at: cell for at, cell in others.items() if not NO_UNIT.fullmatch(cell)}
    if any(LIKE_DATA.fullmatch(c) and not (named and _UNIT.fullmatch(c)) for c in others.values()):
        return False
    if not numbers:
        return bool(words or named or not row.cells)
    if set(numbers) <= set("ijIJ"):  # These may be names, as in "i,x,y" and "I,Q".
        return len(set(row.cells)) > 1 or row.cells[0].isupper()
    if row is last or not all(map(str.isdigit, numbers)) or any(map(is_date, words.values())):
        return False
    if not row.cells[0] and counts(numbers, 0):  # pandas writes ",0,1,2" above its index.
        return True
    # Whole numbers are names, as in "time,101,102", or units, as in "s,1,1", only beside a word
    # that is known, or that could not stand in its column.
    numbered = len(numbers) > 1 and counts(numbers, 0, 1)
    units = named and set(numbers) == {"1"} and all(map(_UNIT.fullmatch, words.values()))
    over_units = all(parse(cell) is None for cell in following.cells)
    for at, word in words.items():
        if (dated := is_date(last.cell(at))) or parse(last.cell(at)) is not None:
            if units or TIME_NAME.fullmatch(word) or (numbered and (dated or over_units)):
                return True
        elif len(word) > 1 and (TIME_NAME.fullmatch(word) or _LABEL_NAME.fullmatch(word)):
            return not named and word != last.cell(at) and (numbered or "." in "".join(last.cells))
    return False


def counts(cells: Sequence[str], *starts: int) -> bool:
    """Whether the cells count up in ones from one of `starts`."""
    return any(all(cell == str(i) for i, cell in enumerate(cells, start)) for start in starts)


def is_date(cell: str) -> bool:
    """Whether a cell is a date or a time."""
    return bool(_DATE.fullmatch(cell[:80]))


def parse(cell: str) -> float | complex | None:
    """The value of a cell, or None if it is not a number."""
    if "_" in cell:  # Python would take the label 1_0 for ten.
        return None
    try:
        # Only complex numbers take brackets: "(2)" is -2 in a spreadsheet.
        if not cell.rstrip(" )").endswith(("i", "j", "I", "J")):
            return float(cell.replace(",", "."))
        cell = re.sub(r" *\+? *([-+]) *", r"\1", cell.replace(",", ".")[:200])
        return complex(re.sub(r"\*?[iI]( *\))?$|\*[jJ]( *\))?$", r"j\1\2", cell))
    except ValueError:
        return None


def to_array(rows: Sequence[Row], columns: Sequence[int]) -> Array:
    """The numbers in these columns."""
    array: Array = np.empty((len(rows), len(columns)))
    for index, row in enumerate(rows):
        values = [parse(row.cell(column)) for column in columns]
        if None in values:
            place = row.place(column := columns[values.index(None)])
            if not row.cell(column):
                raise Refusal(f"{place} is empty; fill it in, or delete its row or column")
            other = "is not data" if index else "is a header or a row of units"
            remedy = f"write it like 1.5 or 1+2i, or start the line with # if it {other}"
            raise Refusal(f"{place} is not a number; {remedy}")
        if array.dtype.kind == "f" and complex in map(type, values):
            array = array.astype(np.complex128)
        array[index] = values
    # A comma is a decimal mark only if it cannot be separating thousands.
    text = " ".join(" ".join(map(row.cell, columns)) for row in rows)
    if "," in text and ("." in text or "," not in _THOUSANDS.sub("", text)):
        place = next(row.place(at) for row in rows for at in columns if "," in row.cell(at))
        raise Refusal(
            f"{place} has a comma that may mark decimals or thousands; write all numbers with "
            "decimal points and no thousands separators"
        )
    return array
