"""A text table as a matrix: which of its columns are data, and what could be misread."""

import re
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

from .. import tables
from ..entries import Entry, Numeric
from ..errors import Refusal, abridged
from ..tables import TIME_NAME, WHITESPACE, Row, Table, counts, is_date, parse, split, to_array
from ..text import load_text

SUFFIXES = ".csv", ".tsv", ".txt"
# Of the names in TIME_NAME, these could hardly head a sensor's column.
_SURE_TIME_NAME = re.compile(
    r"(t|time|timestamp|index|idx|unnamed: 0)([ _]?[(\[].*|[ _](s|ms|us|ns|sec))?", re.IGNORECASE
)
_TIME_UNIT = re.compile(r"[(\[]?([mµμun]?s|(?i:(milli|micro|nano)?sec(ond)?s?))[)\]]?")
_PART_NAME = re.compile(r"(?<![a-z])(real|imag(?:inary)?|re|im|i|q)(?![a-z])")
_INTEGER = re.compile(r"[-+]?[0-9]+")
# A lone i or j is the imaginary unit among numbers and a letter among labels, so it shows nothing.
_BLANK = re.compile(r"|[ij]|[-+]?(nan|inf)|nat|<?n/?a>?|null|none|#.*|[-?]+", re.IGNORECASE)
# "1.5 V", "$3" and "np.float64(1.5)" are data written in a way that we do not read, not labels.
_MEASUREMENT = re.compile(r"\W*[0-9][0-9 ']*[^0-9]*|.*[0-9][.,][0-9].*|.*\([-+]?[0-9].*\)")


def entries(path: Path, stack: ExitStack) -> list[Entry]:
    """Read the table, of shape (rows, columns), without its dates, times, labels and indices."""
    above, data, width, _ = table = split(load_text(path))
    dropped = {at: kind for at in range(width) if (kind := _kind(data, at))}
    if len(dropped) == width:
        dropped = {}  # Without any numbers, the first bad cell is the best explanation.
    # R writes no name above its row names, and a last column of labels may have none.
    short = [row for row in above if len(row.cells) == width - 1 and {0, width - 1} & set(dropped)]
    short = [row._replace(cells=[""] * (width - 1 not in dropped) + row.cells) for row in short]
    headers = sorted(short + [row for row in above if len(row.cells) == width])

    indexed = False
    for at in range(width):
        if at not in dropped and len(dropped) < width - 1 and headers:
            unnamed = not any(headers[0].cells[: at + 1])
            if at == 0 and unnamed and _counts_rows(data, 0):
                indexed = True  # An index that only counts the rows needs no mention.
            elif (unnamed or _is_timed(headers, at)) and _rises(data, at, 2):
                dropped[at] = "a time or an index"
    kept = [at for at in range(indexed, width) if at not in dropped]
    array = to_array(data, kept)

    notes = []
    if dropped:
        names = {at: f"{headers[0].cell(at)[:40]!r}: " if headers else "" for at in dropped}
        listing = [f"column {at + 1} ({names[at]}{dropped[at]})" for at in sorted(dropped)]
        notes.append(f"dropped {abridged(listing)}; the other columns are read as data")
    notes += _check_names(headers, kept) if headers else _check_unnamed(table, kept)
    notes += _check_first_column(data, kept, bool(headers)) if not indexed else []
    paired = next(filter(None, (_paired(header, kept) for header in headers)), None)
    return [Numeric("", array.shape, lambda: array, notes=notes, paired=paired)]


def _kind(data: list[Row], column: int) -> str | None:
    """What a column without any number holds. One number makes the other cells mistakes."""
    rows = []
    for row in data:
        if not _BLANK.fullmatch(row.cell(column)):
            if parse(row.cell(column)) is not None:
                return None
            rows.append(row)
    words = [row for row in rows if not is_date(row.cell(column))]
    if rows and not words:
        return "dates or times"
    if 2 * len(words) < len(rows):  # A row such as "Total" holds no snapshot.
        raise Refusal(
            f"{words[0].place(column)} is not a date or a time like the rest of its column; "
            "correct it, or start the line with # if it is not data"
        )
    measured = sum(bool(_MEASUREMENT.fullmatch(row.cell(column)[:80])) for row in words)
    # A single row cannot show whether a word is a label or a mistake.
    mostly_words = 2 * (measured + len(rows) - len(words)) < len(rows)
    return "labels" if len(data) > 1 and mostly_words else None


def _is_timed(headers: list[Row], column: int) -> bool:
    """Whether a column has the name of a time or an index, or below its name a unit of time."""
    cells = [header.cell(column) for header in headers]
    return any(map(TIME_NAME.fullmatch, cells)) or any(map(_TIME_UNIT.fullmatch, cells[1:]))


def _rises(data: list[Row], column: int, distinct: int) -> bool:
    values = [parse(row.cell(column)) for row in data if row.cells]
    real = [value for value in values if isinstance(value, float)]
    # A coarse clock repeats its readings, so a step of zero still counts as rising.
    return real == values and all(a <= b for a, b in pairwise(real)) and len(set(real)) >= distinct


def _check_names(headers: list[Row], kept: list[int]) -> list[str]:
    """Raise, or return notes, if the names and units cast doubt on the `kept` columns."""
    if kept[0] == 0 and not headers[0].cells[0] and not headers[-1].cells[0]:
        raise Refusal(
            f"{headers[0].place(0)} is empty, as above an index, but the column does not count the "
            "rows; delete the column (pandas: index=False) or fill in the cell"
        )
    notes = []
    for row in headers:
        for at in (at for at in kept if len(kept) > 1 and _SURE_TIME_NAME.fullmatch(row.cell(at))):
            cause = f"{row.place(at)} names a time or index column, but its values do not rise"
            if at == kept[0]:
                raise Refusal(f"{cause}; delete the column, or rename it if it is data")
            notes += [f"{cause}, so it is read as data"] * (len(row.cell(at)) > 1)
    for row in headers[1:]:
        cells = filter(None, row.cells)
        if any(tables.LIKE_DATA.fullmatch(c) or tables.NO_UNIT.fullmatch(c) for c in cells):
            notes.append(f"took line {row.line} for the columns' units, and not for data")
        units = filter(None, (tables.SI_UNIT.fullmatch(row.cell(at)) for at in kept))
        for (base, one), (same, other) in pairwise(sorted({(unit[2], unit[1]) for unit in units})):
            note = f"has columns in {one} and in {other}, whose numbers are read as they stand"
            notes += [f"{note}; convert them if they are sensors of one array"] * (base == same)
    return notes


def _paired(header: Row, kept: list[int]) -> str | None:
    """Why the table needs --iq, if its names are those of real and imaginary parts in turn."""
    found = [_PART_NAME.search(header.cell(at).lower()) for at in kept]
    parts = [part[1][:2] if part else "" for part in found]
    if not (set(parts) >= {"re", "im"} or set(parts) >= {"i", "q"}):
        return None
    cause = (
        f"line {header.line} names separate real and imaginary columns; write each number in "
        "one cell like 1+2i, or delete the line to read the columns as real data"
    )
    if parts not in (pair * (len(parts) // 2) for pair in (["re", "im"], ["i", "q"])):
        raise Refusal(cause)
    return f"{cause}, or on the command line pass --iq"


def _check_unnamed(table: Table, kept: list[int]) -> list[str]:
    """Raise, or return notes, if a table without a header could be read in two ways."""
    above, data, width, delimiter = table
    first, cells = data[0], [data[0].cell(at) for at in kept]
    # Names that do not match the data point to row labels or to split decimal commas.
    names = len(above[-1].cells) if above else 0
    if names > 1 and (delimiter != WHITESPACE or names == width - 1):
        raise Refusal(
            f"line {above[-1].line} has {names} names but line {first.line} has {width} values; "
            "name every column, or start the line with # if it is a title"
        )
    if not first.cell(0) and all(row.cell(0) for row in data[1:]):
        raise Refusal(
            f"{first.place(0)} is empty, so the line may be column names or data; start it with # "
            "if it is names, or fill in the cell"
        )
    # pandas numbers unnamed columns from 0, and people from 1.
    from_one = len(cells) > 1 and counts(cells, 1) and not _integers(data, kept)
    if len(data) > 1 and (counts(cells, 0) or from_one):
        raise Refusal(
            f"line {first.line} may be column numbers or data; delete it (pandas: header=False), "
            f"or write its {cells[0]} as {cells[0]}.0 if it is data"
        )

    def every_line(pattern: str) -> bool:
        return all(re.fullmatch(pattern, delimiter.join(map(row.cell, kept)), re.I) for row in data)

    if delimiter == WHITESPACE and every_line(r"([^ ij]+ [-+][0-9.]+(e[-+]?[0-9]+)?[ij]( |$))+"):
        raise Refusal(
            f"{first.place(kept[1])} may be a number or the imaginary part of the one before; "
            "separate the columns with commas"
        )
    halves = every_line(r"[-+]?[0-9]+,[0-9]+(e[-+]?[0-9]+)?") and delimiter == ","
    if halves and (above or not every_line(r"(?!-0,).*,(?!0[0-9]).*")):  # As in -0,5 and 1,05.
        raise Refusal(
            f"line {first.line} ({','.join(cells)!r}) may be two numbers or one with a decimal "
            "comma; use decimal points, or name both columns"
        )
    # Ten samples rise by chance once in millions, but a table of positions (x, y, z) often does.
    if len(kept) > 3 and _rises(data, kept[0], 10) and not _counts_rows(data, kept[0]):
        return [
            f"{first.place(kept[0])} starts a column that rises like a time or an index, and is "
            "read as data; if it is not a sensor, delete it or add a header that calls it time"
        ]
    return []


def _check_first_column(data: list[Row], kept: list[int], named: bool) -> list[str]:
    """Refuse a column of row numbers or, among integers that could count by chance, warn of it."""
    if len(data) <= 2 or not _counts_rows(data, kept[0]):
        return []
    cause = f"{data[0].place(kept[0])} starts a column that counts the rows"
    cell = data[0].cell(kept[0])
    remedy = f"delete the column (pandas: index=False), or write the cell as {cell}.0 if it is data"
    if not _integers(data, kept):
        raise Refusal(f"{cause}; {remedy}")
    return [] if named or len(kept) == 1 else [f"{cause}, and is read as data; {remedy}"]


def _counts_rows(data: list[Row], column: int) -> bool:
    return counts([row.cell(column) for row in data if row.cells], 0, 1)


def _integers(data: list[Row], kept: list[int]) -> bool:
    return all(_INTEGER.fullmatch(row.cell(at)) for row in data for at in kept)
