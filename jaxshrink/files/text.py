"""Decoding text files."""

import codecs
from pathlib import Path

from .errors import Refusal, StrPath, check_readable, reporting
from .limits import check_text_size

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Without a mark, the zero bytes among the first four show the encoding of ASCII characters.
_ZEROS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}


def read_text(path: StrPath) -> str:
    """Read UTF-8, UTF-16 or UTF-32 text, without a byte-order mark and with LF line ends."""
    path = Path(path)
    with reporting(path, "cannot be read", "check the file and its permissions"):
        check_readable(path)
        return load_text(path)


def load_text(path: Path) -> str:
    """`read_text` for callers that are already inside `reporting`."""
    check_text_size(path.stat().st_size)
    return decode(path.read_bytes())


def decode(data: bytes) -> str:
    """Decode the contents of a text file."""
    zeros = "".join("x" if byte else "0" for byte in data[:4])
    marked = (encoding for mark, encoding in _MARKS.items() if data.startswith(mark))
    encoding = next(marked, _ZEROS.get(zeros, "utf-8"))
    try:
        text = _unix_newlines(data.decode(encoding))
    except UnicodeDecodeError as error:
        line = _unix_newlines(data[: error.start].decode(encoding)).count("\n") + 1
        raise Refusal(
            f"line {line} is not {encoding.upper()} text (byte 0x{data[error.start]:02x}); "
            "save the file as UTF-8 text"
        ) from None
    if "\0" in text:
        raise Refusal("holds zero bytes, so it is binary or damaged; save it as UTF-8 text")
    # DOS tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a")


def _unix_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
