"""Files by name, in a folder or in an archive that stays packed."""

import gzip
import io
import lzma
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from ..errors import Refusal
from ..limits import check_archive

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7": lzma.open}


class Member(NamedTuple):
    """A file, and a way to open it that gives each reader a position of its own."""

    name: PurePosixPath
    size: int
    open: Callable[[], Any]


def in_folder(folder: Path, name: PurePosixPath) -> Member | None:
    """The file of this name, whose suffix may be in capitals."""
    # Metadata comes from other people, so the names in it never lead out of its folder.
    if name.is_absolute() or ".." in name.parts:
        return None
    for path in (folder / name, folder / name.with_suffix(name.suffix.upper())):
        if path.is_file():
            return Member(name, path.stat().st_size, partial(path.open, "rb"))
    return None


def in_archive(path: Path, stack: ExitStack, metadata: tuple[str, ...]) -> list[Member]:
    """The files of a tar or zip archive, within its limits. `metadata` are suffixes of text files.

    The first bytes give the compression, as a download may have undone it.
    """
    with path.open("rb") as file:
        magic = file.read(4)
    if magic != b"PK\x03\x04":
        return list(_in_tar(path, _UNPACKERS.get(magic[:2], open), metadata))
    archive = stack.enter_context(zipfile.ZipFile(path))
    files = [info for info in archive.infolist() if not info.is_dir()]
    text = sum(info.file_size for info in files if info.filename.lower().endswith(metadata))
    check_archive(path.stat().st_size, sum(info.file_size for info in files), text)
    # With the other methods, zipfile unpacks without a bound on the memory that it takes.
    if {info.compress_type for info in files} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise Refusal("is not compressed by deflate; unpack it and read the files inside")
    if any(info.flag_bits & 1 for info in files):
        raise Refusal("is encrypted; unpack it and read the files inside")
    return [Member(posix(i.filename), i.file_size, partial(archive.open, i)) for i in files]


def among(members: list[Member]) -> Callable[[PurePosixPath], Member | None]:
    """A way to find an archive's files by name, whose suffix may be in any letter case."""
    by_name = {(m.name.with_suffix(""), m.name.suffix.lower()): m for m in members}
    return lambda name: by_name.get((name.with_suffix(""), name.suffix.lower()))


def posix(name: str) -> PurePosixPath:
    return PurePosixPath(name.replace("\\", "/"))


class _Guarded:
    """A decompressor that refuses a read or a seek before it does too much work."""

    def __init__(self, file: IO[bytes], packed: int) -> None:
        self._file, self._packed, self.tell = file, packed, file.tell

    def read(self, size: int) -> bytes:
        check_archive(self._packed, self.tell(), size)  # tarfile reads an extended header whole.
        return self._file.read(size)

    def seek(self, position: int) -> int:
        check_archive(self._packed, position, 0)
        return self._file.seek(position)


def _in_tar(path: Path, unpack: Any, metadata: tuple[str, ...]) -> Iterator[Member]:
    text, packed = 0, path.stat().st_size
    with unpack(path, "rb") as raw:
        file: Any = _Guarded(raw, packed)
        for info in tarfile.TarFile(fileobj=file):
            is_text = info.name.lower().endswith(metadata)
            text += info.offset_data - info.offset + info.size * is_text
            check_archive(packed, info.size, text)
            if info.isfile() and is_text:  # To come back for it would unpack all before it again.
                yield Member(posix(info.name), info.size, partial(io.BytesIO, file.read(info.size)))
            elif info.isfile():
                yield Member(posix(info.name), info.size, partial(_open_in_tar, path, info))
        while file.read(tarfile.RECORDSIZE):  # The decompressor's own checksum comes last.
            pass


@contextmanager
def _open_in_tar(path: Path, info: tarfile.TarInfo) -> Iterator[Any]:
    """Open the archive anew: streams that shared a decompressor would rewind it at every turn."""
    with tarfile.open(path) as archive:
        yield archive.extractfile(info)
