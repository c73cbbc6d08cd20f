"""Decoding text files."""

import json
from pathlib import Path

from .errors import Refusal, check_readable
from .limits import check_text_size


def load_text(path: Path) -> str:
    """Read UTF-8, UTF-16 or UTF-32 text, without a byte-order mark and with LF line ends."""
    check_readable(path)
    check_text_size(path.stat().st_size)
    data = path.read_bytes()
    # This rule is exact. A statistical guess takes "x (μm)" in a short UTF-8 file for Chinese.
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = len(data[: error.start + 1].splitlines())
        raise Refusal(f"line {line} is not {encoding.upper()}; save it as UTF-8 text") from None
    if "\0" in text:
        raise Refusal("holds zero bytes, so it is binary or damaged; save it as UTF-8 text")
    # DOS tools end a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
