"""Checking the tags of a MAT file before SciPy reads it.

SciPy allocates whatever size a tag states, also inside a compressed struct that it cannot list,
and it crashes the interpreter on a damaged type code. All other damage is left to its own errors.
"""

import io
import math
import struct
import zlib
from typing import IO

from ..limits import check_shape

_MATRIX, _COMPRESSED, _COMPLEX_FLAG = 14, 15, 0x800
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHAR, _SPARSE, _LAST_NUMERIC, _OPAQUE = 4, 5, 15, 17  # Cells, structs and objects come first.
_CHUNK = 2**16
_V4_BYTES = 8, 4, 4, 2, 2, 1  # Of a number, by the tens of a version 4 variable's type code.


def check_tags(file: IO[bytes], wanted: str | None) -> None:
    """Check every variable's header, and the contents of the one called `wanted`, or of all."""
    length = file.seek(0, io.SEEK_END)
    file.seek(0)
    header = file.read(128)
    if 0 in header[:4]:
        _check_version_4(file, length, "<" if header[2:4] == b"\0\0" else ">")
        return
    order = "<" if header[126:] == b"IM" else ">"
    while tag := file.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        end, variable = file.tell() + size, _Variable(file, order, kind == _COMPRESSED)
        inner = variable.integers(variable.take(8))[1] if kind == _COMPRESSED else size
        variable.array(inner, wanted)
        file.seek(end)


def _check_version_4(file: IO[bytes], length: int, order: str) -> None:
    """Each variable is five integers, a name and the numbers."""
    position = 0
    while file.seek(position) < length:
        code, rows, columns, imaginary, letters = struct.unpack(f"{order}5I", file.read(20))
        parts = 2 if imaginary == 1 and code % 10 != 2 else 1  # A sparse one has a column for it.
        position += 20 + letters + rows * columns * parts * _V4_BYTES[code // 10 % 10]
        if position > length:
            raise OSError("a variable ends early")


class _Variable:
    """A walk through one variable, which is inflated a little at a time."""

    def __init__(self, file: IO[bytes], order: str, compressed: bool) -> None:
        self._file, self._order, self._position = file, order, 0
        self._inflater = zlib.decompressobj() if compressed else None

    def take(self, count: int) -> bytes:
        """Advance by `count` bytes, and return the first of them."""
        start, end = b"", self._position + count
        while size := min(end - self._position, _CHUNK):
            data = (self._inflater and self._inflater.unconsumed_tail) or self._file.read(size)
            if not data or (self._inflater and self._inflater.eof):
                raise OSError("a variable ends early")
            data = self._inflater.decompress(data, size) if self._inflater else data
            start += data[: 256 - len(start)]
            self._position += len(data)
        return start

    def integers(self, data: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}{len(data) // 4}I", data)

    def element(self, may_nest: bool = False) -> bytes:
        """Check the next element, and return the start of its data."""
        kind, size = self.integers(tag := self.take(8))
        if kind == _MATRIX and may_nest:
            self.array(size, None)
            return b""
        if kind & 0xFFFF not in _DATA_TYPES:
            raise OSError(f"unknown data type {kind & 0xFFFF}")
        # Up to four bytes are packed into the tag itself.
        return tag[4 : 4 + (kind >> 16)] if kind >> 16 else self.take(size + -size % 8)[:size]

    def array(self, size: int, wanted: str | None) -> None:
        if size == 0:
            return
        end, flags = self._position + size, self.integers(self.take(16))[2]
        if (kind := flags & 0xFF) != _OPAQUE:
            shape, name = self.integers(self.element()), self.element().decode("latin1")
            if wanted not in (None, name):
                return
            if kind != _SPARSE:
                check_shape(shape)
            # SciPy makes room for these first. Each takes a byte at least, unless a struct is bare.
            if kind <= _CHAR and math.prod(shape) > size + _CHUNK:
                raise OSError(f"an array of shape {shape} has only {size:,} bytes")
        if _CHAR <= kind <= _LAST_NUMERIC:
            for _ in range((3 if kind == _SPARSE else 1) + bool(flags & _COMPLEX_FLAG)):
                self.element()
            return
        while self._position < end:
            self.element(may_nest=True)
